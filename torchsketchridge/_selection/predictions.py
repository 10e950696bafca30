"""Each row's prediction by the fits that left it out."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .. import _new_rows
from .._backend.host import Array, to_device
from .._backend.products import slices
from .._problem import DEFAULT_TOL, Problem
from .._storage import Storage
from .by_splits import BySplits
from .fold import SMALLEST_SHARE, kept_shares
from .method import Curve, Method, Residuals, Task
from .refits import training_problem
from .splits import Split, active_places


def held_out_predictions(method: Method, task: Task, alpha: Array, curve: Curve | None = None) -> Tensor:
    """(rows, k) in float64, with an alpha for each target. NaN for a row that is never held out."""
    problem, design = task.problem, task.problem.design
    sums = design.weights.new_zeros(design.n_rows, len(alpha))
    counts = design.weights.new_zeros(design.n_rows, 1)
    for rows, targets, values, is_first in _at_own_alphas(method, task, alpha, curve):
        if rows is None:
            sums.index_copy_(1, targets, values.double())
            counts.fill_(1)
            continue
        sums.index_put_((rows[:, None], targets), values.double(), accumulate=True)
        counts.index_add_(0, rows, counts.new_full((len(rows), 1), is_first))
    sums *= task.norms
    predictions = torch.sub(task.active_y, sums.div_(counts * design.weights.sqrt()[:, None]), out=sums)
    if problem.active is None:
        return predictions
    return _with_weightless_rows(method, task, alpha, predictions)


def _at_own_alphas(
    method: Method, task: Task, alpha: Array, curve: Curve | None
) -> Iterator[tuple[Tensor | None, Tensor, Tensor, bool]]:
    """Rows, the indices of some targets, their residuals there, and whether those include the first target."""
    device = task.problem.device
    if curve is not None and curve.parts is not None:
        parts: Iterator[Residuals] | list[Residuals] = curve.parts
        order, wanted = np.arange(len(alpha)), np.searchsorted(np.unique(curve.alphas), alpha)
    else:  # with the targets in order of alpha, each alpha has a slice of them
        order = np.argsort(alpha, kind="stable")
        distinct, starts, wanted = np.unique(alpha[order], return_index=True, return_inverse=True)
        columns = [
            slice(start, stop) for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(alpha)], strict=True)
        ]
        y = task.y if len(distinct) == 1 else task.y[:, to_device(order, device)]
        parts = method.residuals(Task(task.problem, y, None, columns), distinct)
    for part in parts:
        own = wanted[part.targets] - part.alphas.start
        kept = np.flatnonzero((own >= 0) & (own < part.values.shape[1]))
        if len(kept):
            targets = order[part.targets][kept]
            values = part.values[:, to_device(own[kept], device), to_device(kept, device)]
            yield part.rows, to_device(targets, device), values, 0 in targets


def _with_weightless_rows(method: Method, task: Task, alpha: Array, predictions: Tensor) -> Tensor:
    """A row of zero weight has no residual in the design, so it is predicted as a new row would be."""
    problem = task.problem
    everything = [Split(np.empty(0, dtype=int), None, np.flatnonzero(active_places(problem) < 0))]
    splits = [
        split
        for split in (method.splits if isinstance(method, BySplits) else everything)
        if split.weightless is not None
    ]
    sums = problem.scatter_active(predictions)
    counts = problem.scatter_active(torch.ones_like(predictions[:, :1]))
    tested = np.concatenate([split.test for split in method.splits]) if isinstance(method, BySplits) else np.empty(0)
    is_partition = len(np.unique(tested)) == len(tested)
    shares = kept_shares(problem.design, splits)
    simple = [
        s
        for s, share in zip(splits, shares, strict=True)
        if is_partition and s.train is None and share >= SMALLEST_SHARE
    ]

    def add(rows: Array, values: Tensor) -> None:
        index = to_device(rows, problem.device)
        sums.index_add_(0, index, values.double())
        counts.index_add_(0, index, counts.new_ones(len(rows), 1))

    # A fit to the others is the whole fit, once the held-out rows' targets are replaced by their own predictions.
    k = len(alpha)
    for some in slices(len(simple), max(1, 1024 // k)):
        y = task.active_y.double().repeat(1, len(simple[some])).view(-1, len(simple[some]), k)
        for number, split in enumerate(simple[some]):
            rows = to_device(split.test, problem.device)
            y[rows, number] = predictions[rows].nan_to_num()
        rows = np.concatenate([split.weightless for split in simple[some]])
        found = _predict(problem, rows, problem.scatter_active(y.flatten(1)), np.tile(alpha, y.shape[1]))
        owners = np.repeat(np.arange(y.shape[1]), [len(split.weightless) for split in simple[some]])
        add(
            rows,
            found.view(len(rows), -1, k)[
                torch.arange(len(rows), device=problem.device), to_device(owners, problem.device)
            ],
        )
    for split in splits:
        if not any(split is other for other in simple):
            add(split.weightless, _predict(training_problem(problem, split), split.weightless, task.y, alpha))
    return sums.div_(counts)


def _predict(problem: Problem, rows: Array, y: Tensor, alpha: Array) -> Tensor:
    """NaN where a row holds something that is not a number."""
    new: Storage = problem.storage.select_rows(to_device(rows, problem.device)).tolerating_nan()
    return _new_rows.predict(problem.exactly_solved(), new, y, alpha, DEFAULT_TOL[problem.dtype]).values
