"""Problems where sketching does not pay: the default call beside scikit-learn's `Ridge` and `RidgeCV`."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.linear_model import Ridge, RidgeCV

from torchsketchridge import ridge, ridge_cv

from . import peers, workloads
from .measure import header, measure, row, worst_error

SETS = ["gasoline", "riboflavin", "cassava", "gisette", "tox_171", "arcene", "nakayama"]
ALPHAS = np.logspace(-3, 3, 10)


def problems(options: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in SETS if options.data else []:
        data = np.load(options.data / f"{name}.npz")
        yield name, data["X"], data["y"].astype(float)
    X, y = workloads.load(options, "rocket", 3000)
    yield "ROCKET", X[:, :10_000].copy(), y
    yield "tall", *workloads.generated(100_000, 200, 1)


def compare(name: str, X: np.ndarray, y: np.ndarray) -> None:
    repeats, exact = 31 if X.size < 5e6 else 5, peers.reference(X, y, 1.0)
    ours, theirs = measure(lambda: ridge(X, y).coef, repeats), measure(lambda: Ridge().fit(X, y).coef_.T, repeats)
    errors = " and ".join(f"{worst_error(run.result, exact):.0e}" for run in (ours, theirs))
    chosen = [
        measure(work, repeats // 4) for work in (lambda: ridge_cv(X, y, ALPHAS), lambda: RidgeCV(ALPHAS).fit(X, y))
    ]
    times = [f"{1e3 * run.seconds:,.1f}" for run in (ours, theirs, *chosen)]
    row(name, f"{X.shape[0]:,} × {X.shape[1]:,}", *times[:2], errors, *times[2:])


def main() -> None:
    options = workloads.parser(__doc__).parse_args()
    warnings.simplefilter("ignore")  # about scikit-learn's conditioning, and the edge of its grid
    header("data", "shape", "`ridge` ms", "`Ridge` ms", "their errors", "`ridge_cv` ms", "`RidgeCV` ms")
    for problem in problems(options):
        compare(*problem)


if __name__ == "__main__":
    main()
