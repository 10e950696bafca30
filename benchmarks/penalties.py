"""Standardising, covariates, banded ridge and REML."""

import argparse
import warnings
from functools import partial

import numpy as np
import torch

from torchsketchridge import ColumnBlocks, RidgeProblem, ridge, ridge_cv

from . import release, workloads
from .held_out import run_splits
from .measure import header, measure, megabytes, row, to_numpy

GRID = np.logspace(-2, 3, 11)  # in units of m


def beside(name: str, ours: partial, prepared: partial) -> None:
    own, copy = release.in_turns(ours, prepared)
    row(name, own.seconds, copy.seconds, own.seconds / copy.seconds, megabytes(own.extra_bytes))


def in_place(options: argparse.Namespace) -> None:
    """Each beside the same fit on a copy that was prepared off the clock."""
    header("fit", "seconds", "on a prepared copy", "ratio", "extra MB")
    X, y = map(torch.from_numpy, workloads.load(options, "resnet50", 8000))
    spread = X.std(0, correction=0)
    copy, alpha = X / torch.where(spread > 0, spread, 1), float((spread > 0).sum())
    beside("standardised", partial(ridge, X, y, alpha, standardize=True), partial(ridge, copy, y, alpha))

    covariates, alpha = torch.randn(len(X), 10), workloads.mean_square(X.numpy())
    basis = torch.linalg.qr(torch.cat([covariates, torch.ones(len(X), 1)], 1)).Q
    torch.addmm(X, basis, basis.T @ X, alpha=-1, out=copy)
    ours = partial(ridge, ColumnBlocks(covariates, X), y, alpha, penalty_factor=[0, 1])
    beside("ten covariates", ours, partial(ridge, copy, y - basis @ (basis.T @ y), alpha))

    rng = np.random.default_rng(0)
    frequencies = rng.uniform(0.05, 0.5, 40_000).astype(np.float32)
    X = torch.from_numpy(sum((rng.random((5000, 40_000), np.float32) < frequencies).view(np.int8) for _ in range(2)))
    copy, y = X.float(), torch.randn(5000)
    ours = partial(ridge, X, y, 4e4, standardize=True, dtype=torch.float32)
    beside("int8 genotypes, standardised", ours, partial(ridge, copy.div_(copy.std(0, correction=0)), y, 4e4))


def by_himalaya(
    blocks: list[np.ndarray], new: list[np.ndarray], y: np.ndarray, runs: np.ndarray, backend: str
) -> object:
    """Predictions after 30 random candidates. The kernels have equal traces, which its search needs."""
    from himalaya.backend import set_backend
    from himalaya.kernel_ridge import MultipleKernelRidgeCV

    set_backend(backend)
    kernels, crossed = [], []
    for block, rows in zip(blocks, new, strict=True):
        mean, unit = block.mean(0), np.float32(workloads.mean_square(block))
        centred = block - mean
        kernels.append(centred @ centred.T / unit)
        crossed.append((rows - mean) @ centred.T / unit)
    settings = {"n_iter": 30, "alphas": GRID, "progress_bar": False}
    model = MultipleKernelRidgeCV("precomputed", solver_params=settings, cv=run_splits(runs), random_state=0)
    return to_numpy(model.fit(np.stack(kernels), y - y.mean(0)).predict(np.stack(crossed))) + y.mean(0)


def compare_bands(blocks: list[np.ndarray], y: np.ndarray, runs: np.ndarray) -> None:
    """The first rows, which `runs` labels, are for training."""
    n = len(runs)
    train, test = ([np.ascontiguousarray(block[rows]) for block in blocks] for rows in (slice(n), slice(n, None)))

    def ours(banded: bool, is_same_grid: bool = False) -> object:
        alphas = GRID * sum(map(workloads.mean_square, train)) if is_same_grid else None
        options = {"groups": runs, "alpha_per_target": True, "alpha_per_block": banded, "progress": False}
        return to_numpy(ridge_cv(ColumnBlocks(*train), y[:n], alphas, **options).solution.predict(ColumnBlocks(*test)))

    header("model", "seconds", "test error", "extra MB")
    works = {"one alpha for all blocks": partial(ours, False), "`alpha_per_block`": partial(ours, True)}
    works["`alpha_per_block`, on himalaya's 11 alphas"] = partial(ours, True, is_same_grid=True)
    works |= {
        f"himalaya on {name}": partial(by_himalaya, train, test, y[:n], runs, name) for name in ("numpy", "torch")
    }
    for name, work in works.items():
        run = measure(work)
        row(name, run.seconds, f"{((run.result - y[n:]) ** 2).mean() / y[n:].var():.4f}", megabytes(run.extra_bytes))


def banded(options: argparse.Namespace) -> None:
    blocks = [workloads.load(options, name, 2000)[0][:, start::12] for start, name in enumerate(workloads.NETWORKS)]
    compare_bands(blocks, workloads.encoding_targets(blocks, 1000), np.arange(1000) // 200)


def haxby(options: argparse.Namespace) -> None:
    """Pictures, head motion and a block of noise; nine runs for training and three for testing."""
    pictures, bold, runs = workloads.haxby(options)
    noise = np.random.default_rng(0).standard_normal((len(runs), 206), dtype=np.float32)
    motion = noise[:, :6] if options.data is None else np.load(options.data / "haxby_slice.npz")["motion"].astype("f4")
    for run in np.unique(runs):
        motion[runs == run] -= motion[runs == run].mean(0)
    compare_bands([pictures, motion / motion.std(0), noise[:, 6:]], bold, runs[runs < np.unique(runs)[9]])


def reml(options: argparse.Namespace) -> None:
    if options.data is None:
        rng = np.random.default_rng(0)
        X, sex = rng.binomial(2, 0.3, (1814, 10_346)).astype(np.int8), rng.integers(2, size=1814)
        y, families = 6 * sex + X @ rng.standard_normal(10_346) / 50 + rng.standard_normal(1814), np.arange(1814) // 10
    else:
        mice = np.load(options.data / "mice.npz")
        X, sex, y, families = mice["X"], np.unique(mice["sex"], return_inverse=True)[1], mice["y"][:, 0], mice["family"]
    settings = {"penalty_factor": [0, 1], "sample_weight": np.isfinite(y), "progress": False}
    ways = {"REML": {"cv": "reml"}, "one mouse out": {"cv": "loo"}, "one family out": {"groups": families}}
    runs = release.in_turns(*(partial(ridge_cv, ColumnBlocks(sex, X), y, **settings, **way) for way in ways.values()))
    header("choice", "seconds", "alpha", "effect of sex", "r in new families")
    for name, run in zip(ways, runs, strict=True):
        held_out = RidgeProblem(ColumnBlocks(sex, X), **settings).held_out(y, run.result.alpha, groups=families)
        effect, known = float(run.result.solution.coef[0]), np.isfinite(y)
        r = np.corrcoef((to_numpy(held_out) - effect * sex)[known], (y - effect * sex)[known])[0, 1]
        row(name, run.seconds, run.result.alpha, effect, r)


def main() -> None:
    parts = {part.__name__: part for part in (in_place, banded, haxby, reml)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chosen alpha")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
