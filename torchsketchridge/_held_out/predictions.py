"""Each row is predicted here by the fits that left it out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, compress, pairwise

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.products import slices
from .._backend.warnings import warn
from .._plan import held_out as plan
from .base import Curve, CVTargets, HeldOutMethod, Residuals
from .coverage import SMALLEST_SHARE
from .split_fits import SplitFit, by_refit, by_spectrum
from .splits import Split, active_places

_CHUNK_ELEMENTS = 1 << 21  # of the float64 predictions that are made at once


def held_out_predictions(method: HeldOutMethod, task: CVTargets, alpha: Array, curve: Curve | None = None) -> Tensor:
    """Return (n, k) predictions in the problem's dtype, given an alpha for each target. A row never held out is NaN."""
    if curve is not None and curve.parts is not None:
        first = int(np.searchsorted(np.unique(curve.alphas), alpha[0]))
        return _from_residuals(method, task, alpha, _picked(curve, alpha), first).to(task.problem.dtype)
    order = np.argsort(alpha, kind="stable")
    # A chunk has enough targets that their work outweighs any factorisation that it must repeat.
    chunks = slices(len(order), max(task.problem.design.gram_order, _CHUNK_ELEMENTS // len(task.y)))
    chunks = [slice(None)] if method.awaits_fit else chunks
    if len(chunks) == 1 and (np.diff(order) > 0).all():
        return _in_order(method, task, order, alpha).to(task.problem.dtype)
    predictions = task.y.new_empty(task.y.shape, dtype=task.problem.dtype)
    for index in (order[some] for some in chunks):
        predictions[:, to_device(index, predictions.device)] = _in_order(method, task, index, alpha[index]).to(
            predictions.dtype
        )
    return predictions


def _in_order(method: HeldOutMethod, task: CVTargets, index: Array, alpha: Array) -> Tensor:
    """Return the predictions of the targets at `index`, whose alphas rise, so that each alpha has a slice of them."""
    distinct, starts = np.unique(alpha, return_index=True)
    task = task.select(index, [slice(start, stop) for start, stop in pairwise([*starts.tolist(), len(alpha)])])
    return _from_residuals(method, task, alpha, method.residuals(task, distinct), 0)


def _from_residuals(
    method: HeldOutMethod, task: CVTargets, alpha: Array, parts: Iterator[Residuals], first: int
) -> Tensor:
    """Average each row's residuals, which have one alpha for each target. `first` is the first target's."""
    design = task.problem.design
    counts = design.weights.new_zeros(design.n_rows, 1)
    sums = design.weights.new_zeros(design.n_rows, len(alpha))
    for part in parts:
        values = part.values[:, 0]
        if part.rows is None:
            sums[:, part.targets] += values
            counts.fill_(1)
            continue
        sums[:, part.targets].scatter_add_(0, part.rows[:, None].expand_as(values), values.double())
        if part.targets.start == 0 and part.alphas.start <= first < part.alphas.stop:  # once for each split
            counts.index_add_(0, part.rows, counts.new_ones(len(part.rows), 1))
    if not np.isfinite(design.to_host(sums.sum())):
        warn(
            "Some held-out predictions are NaN, because float64 cannot settle them at this alpha: a held-out row lies "
            "far outside all the others. Look for outliers or missing-value codes in X, or raise alpha.",
            UserWarning,
        )
    sums.mul_(task.norms)
    at_zero_weight = _beyond_residuals(method, task, alpha, sums)
    predictions = torch.addcdiv(task.active_y, sums, counts * design.weights.sqrt()[:, None], value=-1, out=sums)
    if at_zero_weight is None or task.problem.active is None:
        return predictions
    return at_zero_weight.index_copy_(0, task.problem.active, predictions)


def _picked(curve: Curve, alpha: Array) -> Iterator[Residuals]:
    """Yield the residuals that the curve has kept, each cut down to its target's own alpha."""
    assert curve.parts is not None
    wanted = np.searchsorted(np.unique(curve.alphas), alpha)
    for part in curve.parts:
        own = wanted[part.targets] - part.alphas.start
        device = part.values.device
        is_here = (own >= 0) & (own < part.values.shape[1])
        if is_here.any():
            values = part.values.take_along_dim(to_device(own * is_here, device)[None, None], 1)
            yield replace(part, values=values if is_here.all() else values.where(to_device(is_here, device), 0))


def _beyond_residuals(method: HeldOutMethod, task: CVTargets, alpha: Array, sums: Tensor) -> Tensor | None:
    """Add what lies in the gaps to the sums of weighted residuals, and predict any rows of zero weight.

    Those predictions come back in a matrix for all the rows, which is None if there are no such rows.
    """
    problem = task.problem
    splits = method.splits or [Split(np.empty(0, dtype=int), None, np.flatnonzero(active_places(problem) < 0))]
    wanted = [split for split in splits if len(split.zero_weight) or split.gap is not None]
    # Only a row that is held out once has that split's own residual.
    is_partition = (
        bool(wanted) and np.bincount(np.concatenate([split.test for split in splits]), minlength=1).max() <= 1
    )
    shares = np.array(
        [split.train is None and len(split.test) > 0 and split.share >= SMALLEST_SHARE for split in wanted], bool
    )
    shares &= is_partition and alpha.all() and not problem.is_trivial
    shares &= shares.any() and plan.prefers_spectrum_to_refits(problem.workspace.facts(), int(shares.sum()), len(alpha))
    fits: Iterable[SplitFit] = (by_refit(task, split, alpha) for split in compress(wanted, ~shares))
    if shares.any():
        fits = chain(by_spectrum(task, list(compress(wanted, shares)), alpha, sums), fits)

    totals = None if problem.active is None else sums.new_zeros(problem.storage.n_rows, len(alpha))
    for split, at_zero_weight, in_gap in fits:
        if totals is not None:
            totals.index_add_(0, to_device(split.zero_weight, problem.device), at_zero_weight)
        if in_gap is not None:
            sums.index_add_(0, to_device(split.test, problem.device), in_gap)
    if totals is None:
        return None
    counts = np.bincount(np.concatenate([split.zero_weight for split in splits]), minlength=len(totals))
    return totals.div_(to_device(counts, problem.device)[:, None])
