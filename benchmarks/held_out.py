"""Groups and splits, beside himalaya on the same splits."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsketchridge import ridge_cv

from . import release, workloads
from .measure import header, measure, megabytes, row, to_numpy


def run_splits(runs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(np.flatnonzero(runs != run), np.flatnonzero(runs == run)) for run in np.unique(runs)]


def on_each_backend(work: Callable[[], Any]) -> list[Callable[[], Any]]:
    from himalaya.backend import set_backend

    return [lambda backend=backend: set_backend(backend) and work() for backend in ("numpy", "torch")]


def beside_himalaya(name: str, X: np.ndarray, y: np.ndarray, runs: np.ndarray, alphas: np.ndarray, turns: int) -> None:
    """Both choose an alpha for each target, and form the coefficients. himalaya runs on both its CPU backends."""
    from himalaya.kernel_ridge import KernelRidgeCV
    from himalaya.ridge import RidgeCV

    def peer() -> np.ndarray:
        settings = {"fit_intercept": True, "cv": run_splits(runs)}
        if len(X) > X.shape[1]:
            return to_numpy(RidgeCV(alphas, **settings).fit(X, y).best_alphas_)
        centred = X - X.mean(0)
        model = KernelRidgeCV(alphas, kernel="precomputed", **settings).fit(centred @ centred.T, y)
        _ = centred.T @ to_numpy(model.dual_coef_)
        return to_numpy(model.best_alphas_)

    own = partial(ridge_cv, X, y, alphas, groups=runs, alpha_per_target=True, progress=False)
    ours, *peers = release.in_turns(own, *on_each_backend(peer), turns=turns)
    theirs = min(peers, key=lambda run: run.seconds)
    same = np.isclose(to_numpy(ours.result.alpha), theirs.result, rtol=1e-3)[y.std(0) > 0].mean()
    memory = f"{megabytes(ours.extra_bytes)} and {megabytes(theirs.extra_bytes)}"
    row(name, ours.seconds, *(run.seconds for run in peers), memory, f"{same:.1%}")


def encoding(options: argparse.Namespace) -> None:
    header("leave one run out", "ours s", "himalaya on NumPy", "on torch", "extra MB", "same alpha")
    beside_himalaya("Haxby, 1,452 × 64, 800 voxels", *workloads.haxby(options), np.logspace(-2, 5, 8), 7)
    X = np.ascontiguousarray(workloads.load(options, "resnet50", 1200)[0][:, ::4])
    y, alphas = workloads.encoding_targets([X], 2000), workloads.mean_square(X) * np.logspace(-2.5, 2, 10)
    beside_himalaya("1,200 × 14,336, 2,000 targets", X, y, np.arange(1200) // 200, alphas, 3)


def folds(options: argparse.Namespace) -> None:
    X, y = workloads.load(options, "resnet50", 8000)
    alphas, splits = workloads.mean_square(X) * np.logspace(-2.5, 2, 10), run_splits(np.arange(8000) % 5)
    header("five folds × ten alphas", "seconds", "extra MB", "alpha")
    others = {"other checkout": release.load(options.other).ridge_cv} if options.other else {}
    for name, choose in {"ours": ridge_cv, **others}.items():
        run = measure(partial(choose, X, y, alphas, cv=splits, progress=False))
        row(name, run.seconds, megabytes(run.extra_bytes), run.result.alpha)


def groups(options: argparse.Namespace) -> None:
    X, y = workloads.load(options, "resnet50", 3000)
    X, rows = np.ascontiguousarray(X[:, ::4]), np.arange(3000)
    mixed = np.repeat(rows, np.random.default_rng(0).integers(2, 51, 3000))[:3000]
    labels = {"1": None, "2": rows // 2, "10": rows // 10, "50": rows // 50, "2 to 50": mixed}
    runs = release.in_turns(*(partial(ridge_cv, X, y, cv="loo", groups=g, progress=False) for g in labels.values()))
    header("rows in a group", "seconds", "over leave-one-out", "extra MB")
    for name, run in zip(labels, runs, strict=True):
        row(name, run.seconds, run.seconds / runs[0].seconds, megabytes(run.extra_bytes))


def memory(options: argparse.Namespace) -> None:
    X = np.ascontiguousarray(workloads.load(options, "resnet50", 1200)[0][:, ::4])
    y = workloads.encoding_targets([X], 2000)
    header("folds", "alphas", "seconds", "extra MB")
    for count, size in ((5, 10), (5, 40), (40, 10)):
        alphas = workloads.mean_square(X) * np.logspace(-2.5, 2, size)
        run = measure(partial(ridge_cv, X, y, alphas, cv=count, alpha_per_target=True, refit=False, progress=False))
        row(count, size, run.seconds, megabytes(run.extra_bytes))


def main() -> None:
    parts = {part.__name__: part for part in (encoding, folds, groups, memory)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    parser.add_argument("--other", type=Path, help="another checkout, whose folds are timed too")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chosen alpha")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
