"""Each row is predicted here by the fits that left it out."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.products import slices
from .._backend.warnings import warn
from .._problem import new_rows
from .._problem.base import DEFAULT_TOL
from .._problem.single import Problem
from .._storage import Storage
from .base import Curve, CVTargets, HeldOutMethod, Residuals
from .by_refits import training_problem
from .by_splits import BySplits
from .fold import SMALLEST_SHARE, kept_shares
from .splits import Split, active_places


def held_out_predictions(method: HeldOutMethod, task: CVTargets, alpha: Array, curve: Curve | None = None) -> Tensor:
    """Return (n, k) float64 predictions, given an alpha for each target. A row never held out is NaN."""
    problem, design = task.problem, task.problem.design
    counts = design.weights.new_zeros(design.n_rows, 1)
    sums = design.weights.new_zeros(design.n_rows, len(alpha))
    is_kept = curve is not None and curve.parts is not None
    order = np.arange(len(alpha)) if is_kept else np.argsort(alpha, kind="stable")
    first = np.searchsorted(np.unique(curve.alphas), alpha[0]) if curve is not None and is_kept else 0
    for part in _picked(curve, alpha) if is_kept else _recomputed(method, task, alpha, order):
        values = part.values[:, 0].double()
        if part.rows is None:
            sums[:, part.targets] += values
            counts.fill_(1)
            continue
        sums[:, part.targets].index_add_(0, part.rows, values)
        if part.targets.start == 0 and part.alphas.start <= first < part.alphas.stop:  # once for each split
            counts.index_add_(0, part.rows, counts.new_ones(len(part.rows), 1))
    if not np.isfinite(design.to_host(sums.sum())):
        warn(
            "Some held-out predictions are NaN, because float64 cannot settle them at this alpha: a held-out row lies "
            "far outside all the others. Look for outliers or missing-value codes in X, or raise alpha.",
            UserWarning,
        )
    if (np.diff(order) < 0).any():
        sums = sums.gather(1, to_device(np.argsort(order), sums.device).expand_as(sums))
    sums.mul_(task.norms).div_(counts * design.weights.sqrt()[:, None])
    predictions = torch.sub(task.active_y, sums, out=sums)
    return predictions if problem.active is None else _with_zero_weight_rows(method, task, alpha, predictions)


def _recomputed(method: HeldOutMethod, task: CVTargets, alpha: Array, order: Array) -> Iterator[Residuals]:
    """Yield each target's residuals at its own alpha. With the targets in that order, each alpha has a slice."""
    distinct, starts = np.unique(alpha[order], return_index=True)
    columns = [slice(start, stop) for start, stop in pairwise([*starts.tolist(), len(alpha)])]
    return method.residuals(task.select(order, columns), distinct)


def _picked(curve: Curve | None, alpha: Array) -> Iterator[Residuals]:
    """Yield the residuals that the curve has kept, each cut down to its target's own alpha."""
    assert curve is not None and curve.parts is not None
    wanted = np.searchsorted(np.unique(curve.alphas), alpha)
    for part in curve.parts:
        own = wanted[part.targets] - part.alphas.start
        device = part.values.device
        is_here = (own >= 0) & (own < part.values.shape[1])
        if is_here.any():
            values = part.values.take_along_dim(to_device(own * is_here, device)[None, None], 1)
            yield replace(part, values=values if is_here.all() else values.where(to_device(is_here, device), 0))


def _with_zero_weight_rows(method: HeldOutMethod, task: CVTargets, alpha: Array, predictions: Tensor) -> Tensor:
    """Add the rows of zero weight. They have no residual in the design, so they are predicted as new."""
    problem = task.problem
    splits = [Split(np.empty(0, dtype=int), None, np.flatnonzero(active_places(problem) < 0))]
    if isinstance(method, BySplits):
        splits = [split for split in method.splits if len(split.zero_weight)]
    sums = problem.scatter_active(predictions)
    counts = problem.scatter_active(torch.ones_like(predictions[:, :1]))

    def add(rows: Array, values: Tensor) -> None:
        index = to_device(rows, problem.device)
        sums.index_add_(0, index, values.double())
        counts.index_add_(0, index, counts.new_ones(len(rows), 1))

    # Only a row that is held out once has that split's own prediction.
    every = method.splits if isinstance(method, BySplits) else splits
    is_partition = np.bincount(np.concatenate([split.test for split in every]), minlength=1).max() <= 1
    simple = []
    for split, share in zip(splits, kept_shares(problem.design, splits), strict=True):
        if is_partition and split.train is None and share >= SMALLEST_SHARE:
            simple.append(split)
        else:
            add(split.zero_weight, _predict(training_problem(problem, split), split.zero_weight, task.y, alpha))
    for some in slices(len(simple), 1024 // len(alpha)):
        add(*_from_the_whole_fit(task, simple[some], alpha, predictions))
    return sums.div_(counts)


def _from_the_whole_fit(
    task: CVTargets, splits: list[Split], alpha: Array, predictions: Tensor
) -> tuple[Array, Tensor]:
    """Return the splits' rows of zero weight, and their predictions by each split's fit.

    That fit is the whole fit, once the held-out rows' targets are replaced by their own predictions.
    """
    problem = task.problem
    device = task.problem.device
    count = len(splits)
    y = task.active_y.double()[:, None].repeat(1, count, 1)
    for number, split in enumerate(splits):
        tested = to_device(split.test, device)
        y[tested, number] = predictions[tested].nan_to_num()
    rows = np.concatenate([split.zero_weight for split in splits])
    found = _predict(problem, rows, problem.scatter_active(y.flatten(1)), np.tile(alpha, count))
    owners = to_device(np.repeat(np.arange(count), [len(split.zero_weight) for split in splits]), device)
    return rows, found.view(len(rows), count, -1)[torch.arange(len(rows), device=device), owners]


def _predict(problem: Problem, rows: Array, y: Tensor, alpha: Array) -> Tensor:
    """Predict at some of X's own rows. A row that holds something that is not a number gets NaN."""
    new: Storage = problem.storage.select_rows(to_device(rows, problem.device)).tolerating_nan()
    return new_rows.predict(problem.exactly_solved(), new, y, alpha, DEFAULT_TOL[problem.dtype]).values
