"""A real refit, on the same X with its other rows weighted zero, serves any split. It is the slowest method."""

from collections.abc import Iterator

import numpy as np
import torch

from .._backend.host import Array, to_device
from .._backend.precision import DEFAULT_TOL
from .._backend.progress import track
from .._backend.warnings import warn
from .._problem.single import Problem
from .base import CVTargets, Residuals
from .splits import Split


def training_problem(whole: Problem, split: Split) -> Problem:
    """Return the problem on a split's training rows. With `standardize` it keeps the variances of all rows."""
    rows, counts = split.training_rows(whole.n_active)
    weights = whole.design.weights.new_zeros(whole.n_active)
    weights[to_device(rows, whole.device)] = to_device(counts * 1.0, whole.device)
    return whole.with_weights(whole.weights * whole.scatter_active(weights), whole.converging_solver)


def refit_residuals(task: CVTargets, splits: list[Split], alphas: Array) -> Iterator[Residuals]:
    """Yield each split's residuals from a problem of its own, which takes several alphas as more targets."""
    whole = task.problem
    design = task.problem.design
    tol = DEFAULT_TOL[task.problem.dtype]
    advice = None
    for split in track(splits, "cross-validating", "split"):
        fold = training_problem(whole, split)
        rows = to_device(split.test, whole.device)
        held_out = design.source.select_rows(rows)
        units = design.weights[rows].sqrt()[:, None] * torch.where(task.norms > 0, 1 / task.norms, 0)
        for some, blocks in task.batches(len(alphas), max(design.n_columns, whole.storage.n_rows) // 8 + 1):
            count = len(alphas[some])
            for columns in blocks:
                y = task.y[:, columns]
                answer = fold.solve_targets(y.repeat(1, count), np.repeat(alphas[some], y.shape[1]), tol, torch.float64)
                advice = advice if (answer.errors.estimate <= tol).all() else answer.advice
                predictions = fold.predict_rows(held_out, answer.coef, answer.intercept).unflatten(1, (count, -1))
                errors = (task.active_y[rows, None, columns] - predictions) * units[:, None, columns]
                yield Residuals(
                    some, columns, errors if split.gap is None else split.gap.net(errors), rows, gaps=split.gaps
                )
    if advice is not None:
        warn_of_miss(tol, advice)


def warn_of_miss(tol: float, advice: str) -> None:
    warn(f"A fit on a fold missed tol={tol:g}, so some losses are inexact. {advice}")
