"""Missing values, kernels and the planning of sketches, each beside what a user would otherwise run."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg
import torch
from scipy.optimize import minimize_scalar
from sklearn.kernel_ridge import KernelRidge

from torchsketchridge import ColumnBlocks, Exact, Gram, ridge, ridge_cv, sketch_covariance

from . import release, workloads
from .jobs import features
from .measure import header, megabytes, row

Case = tuple[str, partial, partial]


def missing_x(options: argparse.Namespace) -> Iterator[Case]:
    """The rival is our own call on a copy that has been filled already."""
    rng = np.random.default_rng(0)
    calls = torch.from_numpy(rng.binomial(2, rng.uniform(0.05, 0.5, 50_000), (3000, 50_000)).astype("int8"))
    is_missing, y = torch.rand(calls.shape) < 0.05, torch.randn(3000)
    holed = calls.float().masked_fill_(is_missing, torch.nan)
    filled = torch.where(is_missing, holed.nanmean(0), holed)
    forms = {"NaN in float32": (holed, torch.nan), "-9 in int8": (calls.masked_fill_(is_missing, -9), -9)}
    for name, (X, code) in forms.items():
        for job, call in {"`ridge`": partial(ridge, y=y, alpha=2e4), "REML": partial(ridge_cv, y=y, cv="reml")}.items():
            ours = partial(call, X, missing="X", missing_value=code, dtype=torch.float32)
            yield f"{job}, {name}", ours, partial(call, filled)


def _reml_by_hand(genotypes: np.ndarray, covariates: np.ndarray, Y: np.ndarray) -> list[float]:
    values = genotypes.astype("float32")
    kinship, alphas = (values @ values.T).astype(float), []
    for y in Y.T:
        rows = np.isfinite(y)
        contrasts = scipy.linalg.null_space(covariates[rows].T)
        eigenvalues, vectors = np.linalg.eigh(contrasts.T @ kinship[np.ix_(rows, rows)] @ contrasts)
        squares = np.square(y[rows] @ contrasts @ vectors)

        def deviance(log_alpha: float, eigenvalues: np.ndarray = eigenvalues, squares: np.ndarray = squares) -> float:
            variances = eigenvalues + np.exp(log_alpha)
            return len(squares) * np.log(squares @ (1 / variances)) + np.log(variances).sum()

        alphas.append(np.exp(minimize_scalar(deviance, bounds=(0, 22)).x))
    return alphas


def missing_y(options: argparse.Namespace) -> Iterator[Case]:
    """The rival cuts each trait's rows from one kinship, and finds only alpha. It needs `--data`."""
    if options.data is not None:
        mice = np.load(options.data / "mice.npz")
        genotypes, Y, sex = mice["X"], mice["y"].astype(float), (mice["sex"] == mice["sex"][0]).astype(float)
        settings = {"cv": "reml", "penalty_factor": [0, 1], "alpha_per_target": True, "missing": "y"}
        ours = partial(ridge_cv, ColumnBlocks(sex, genotypes), Y, **settings)
        yield "REML for 15 traits", ours, partial(_reml_by_hand, genotypes, np.c_[np.ones(len(sex)), sex], Y)


def kernels(options: argparse.Namespace) -> Iterator[Case]:
    from himalaya.backend import set_backend
    from himalaya.kernel_ridge import KernelRidgeCV

    X, alphas = features(5000, 300).double(), np.logspace(-3, 3, 13)
    y = (X[:, :10] + X[:, 10:20] * X[:, 20:30]).numpy()
    for dtype in ("float64", "float32"):
        K = torch.cdist(X, X).square_().div_(-2 * X.var(0).sum()).exp_().numpy().astype(dtype)
        K, targets = (K + K.T) / 2, y.astype(dtype)
        ours = partial(ridge, Gram(K), targets, 0.1, fit_intercept=False)
        yield f"`KernelRidge`, {dtype}", ours, partial(KernelRidge(0.1, kernel="precomputed").fit, K, targets)
        K, targets = K[:3000, :3000].copy(), targets[:3000]
        set_backend("torch")
        ours = partial(ridge_cv, Gram(K), targets, alphas, cv=5, alpha_per_target=True, fit_intercept=False)
        yield f"himalaya, {dtype}", ours, partial(KernelRidgeCV(alphas, kernel="precomputed", cv=5).fit, K, targets)


def planning(options: argparse.Namespace) -> Iterator[Case]:
    """The rival is one exact solve in float64."""
    X = features(1000, 20_000).double()
    alpha = 30 * float(X.var(0).sum())

    def size_for(y: torch.Tensor) -> int:
        return sketch_covariance(X, y, alpha, size=10**6).size_for(0.1)

    for count in (1, 10, 100, 1000):
        y = X[:, :count] + torch.randn(1000, count)
        yield f"`size_for`, k = {count:,}", partial(size_for, y), partial(ridge, X, y, alpha, solver=Exact())


def main() -> None:
    parts = {part.__name__: part for part in (missing_x, missing_y, kernels, planning)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("job", "ours, s", "rival, s", "ratio", "our extra MB", "its extra MB")
    for name in options.parts:
        for job, *works in parts[name](options):
            ours, rival = release.in_turns(*works)
            sizes = map(megabytes, (ours.extra_bytes, rival.extra_bytes))
            row(job, ours.seconds, rival.seconds, ours.seconds / rival.seconds, *sizes)


if __name__ == "__main__":
    main()
