"""What keeping a `RidgeProblem` saves, and what keeping no coefficients does."""

import pickle

import numpy as np

from torchsketchridge import RidgeProblem, ridge_cv
from torchsketchridge.sklearn import RidgeCV

from . import workloads
from .measure import header, measure, megabytes, row
from .release import in_turns


def second_target(options: object) -> None:
    X, y = workloads.load(options, "resnet50", 2000)
    X = X[:, :30_000].copy()
    alpha, problem = workloads.mean_square(X), RidgeProblem(X)
    first, second = (measure(lambda column=column: problem.solve(y[:, column], alpha)).seconds for column in (0, 1))
    header("2,000 × 30,000", "first y, s", "second y, s", "ratio")
    row("`solve`", first, second, first / second)


def many_predictions(options: object) -> None:
    from himalaya.kernel_ridge import KernelRidge

    whole = workloads.load(options, "resnet50", 1200)[0][:, ::4].copy()
    X, new, alpha = whole[:900], whole[900:], workloads.mean_square(whole)
    y = np.random.default_rng(0).standard_normal((900, 10_000), dtype=np.float32)
    ours, theirs = in_turns(
        lambda: RidgeProblem(X).predict(new, y, alpha),
        lambda: KernelRidge(alpha, fit_intercept=True).fit(X, y).predict(new),
        turns=5,
    )
    distance = np.linalg.norm(ours.result.numpy() - theirs.result) / np.linalg.norm(theirs.result)
    header("900 × 14,336, 10,000 targets, 300 new rows", "seconds", "extra MB, with the result")
    row("`predict`", ours.seconds, megabytes(ours.extra_bytes))
    row("himalaya `KernelRidge`", theirs.seconds, megabytes(theirs.extra_bytes))
    print(f"\nThe predictions differ by {distance:.0e}.")


def without_coefficients(options: object) -> None:
    from himalaya.kernel_ridge import KernelRidgeCV

    X = workloads.load(options, "resnet50", 1500)[0][:, -30_000:].copy()
    y, alphas = workloads.encoding_targets([X[:, ::16]], 10_000), workloads.mean_square(X) * np.logspace(-2, 2.5, 10)
    fits = {
        "`ridge_cv`": lambda: ridge_cv(X, y, alphas, alpha_per_target=True).solution,
        "… with `lazy_coef`": lambda: ridge_cv(X, y, alphas, alpha_per_target=True, lazy_coef=True).solution,
        "… and five folds": lambda: ridge_cv(X, y, alphas, cv=5, alpha_per_target=True, lazy_coef=True).solution,
        "`RidgeCV` with `lazy_coef`": lambda: RidgeCV(alphas, alpha_per_target=True, lazy_coef=True).fit(X, y),
        "himalaya `KernelRidgeCV`, five folds": lambda: KernelRidgeCV(alphas, fit_intercept=True).fit(X, y),
    }
    header("1,500 × 30,000, an alpha for each of 10,000 targets", "seconds", "extra MB", "saved MB")
    for name, run in zip(fits, in_turns(*fits.values()), strict=True):
        row(name, run.seconds, megabytes(run.extra_bytes), f"{len(pickle.dumps(run.result)) / 1e6:,.1f}")


if __name__ == "__main__":
    options = workloads.parser(__doc__).parse_args()
    second_target(options)
    many_predictions(options)
    without_coefficients(options)
