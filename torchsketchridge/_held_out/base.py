"""A held-out method yields residuals in parts, which are added up here into a curve of losses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.products import slices, take_columns
from .._design import Targets
from .._plan import held_out as plan
from .._problem.single import Problem
from .losses import Loss
from .pooling import factor_of
from .splits import Gap, Split

_CHUNK_ELEMENTS = 1 << 21  # of the residuals that are made at once
_KEPT_ELEMENTS = 1 << 21  # of residuals, up to which a curve keeps them for the predictions
_WAITING_ELEMENTS = 1 << 26  # of residuals, that are held for a loss that needs all the rows at once
TIE = 1e-12  # relative: losses this close differ only by the order of their sums
FEWEST_ROWS_TO_SCORE = 3  # a correlation on fewer says nothing


class CVTargets:
    """`CVTargets` are (n, k) targets for a problem, with their `loss`, which is None for squared error.

    With `target_slices`, only one slice of the targets is wanted at each alpha. `targets` and `correlations` may be
    given where they have been computed already. With `shares_alpha`, only the sum of their losses need be right.
    `columns` are their places in the caller's y.
    """

    def __init__(
        self,
        problem: Problem,
        y: Tensor,
        loss: Loss | None = None,
        target_slices: list[slice] | None = None,
        targets: Targets | None = None,
        correlations: Tensor | None = None,
        shares_alpha: bool = False,
        columns: Array | None = None,
    ) -> None:
        self.columns = np.arange(y.shape[1]) if columns is None else columns
        self.shares_alpha = shares_alpha
        self.problem = problem
        self.y = y
        self.loss = loss
        self.target_slices = target_slices
        self._targets = targets
        self._correlations = correlations

    @property
    def targets(self) -> Targets:
        """Return the targets in the design's units."""
        if self._targets is None:
            self._targets = self.problem.targets(self.y)
        return self._targets

    @cached_property
    def active_y(self) -> Tensor:
        """Return y at the rows of positive weight."""
        return self.problem.select_active(self.y)

    @cached_property
    def norms(self) -> Tensor:
        """Return the (k,) norms by which the targets were divided, on the device."""
        return to_device(self.targets.norms, self.problem.device)

    @property
    def variances(self) -> Array:
        """Return the (k,) variances of what the unpenalised terms leave of the targets."""
        return self.targets.norms**2 / self.problem.design.total_weight

    @property
    def needs_whole_splits(self) -> bool:
        """Return whether the loss is no mean over rows, so that a split's rows must come in one part."""
        return self.loss is not None and not self.loss.is_additive

    @property
    def may_pool(self) -> bool:
        """Return whether only the targets' sum of squared errors is wanted."""
        return self.shares_alpha and self.loss is None

    def stand_ins(self, narrow: Callable[[Tensor], Tensor]) -> "CVTargets":
        """Return fewer targets with the same mean squared error, given a function of `pooling.py`."""
        design = self.problem.design
        largest = float(self.targets.norms.max()) or 1.0
        fewer = design.agreed(narrow(self.targets.values * (self.norms / largest)).contiguous())
        fewer *= largest * (fewer.shape[1] / self.y.shape[1]) ** 0.5
        return CVTargets(
            self.problem, self.problem.scatter_active(fewer if design.roots is None else fewer / design.roots)
        )

    @cached_property
    def factored(self) -> "CVTargets":
        """Return as many targets as there are rows, which stand in for these exactly."""
        return self.stand_ins(factor_of)

    def values(self, dtype: torch.dtype) -> Tensor:
        """Return `targets.values` in this dtype. They are converted only once."""
        return self.targets.values if dtype == torch.float64 else self._single_values

    @cached_property
    def _single_values(self) -> Tensor:
        return self.targets.values.float()

    def correlations(self, dtype: torch.dtype) -> Tensor:
        """Return the (p, k) product of a tall Aᵀ with the targets, in this precision or better."""
        if self._correlations is None or self._correlations.itemsize < dtype.itemsize:
            self._correlations = self.problem.design.correlations(self.values(dtype)).to(dtype)
        return self._correlations

    def select(self, index: Array, target_slices: list[slice] | None = None) -> "CVTargets":
        """Return some of the targets, to be judged by squared error. They inherit what has been computed."""
        make = partial(CVTargets, self.problem, target_slices=target_slices, columns=self.columns[index])
        if np.array_equal(index, np.arange(self.y.shape[1])):
            return make(self.y, targets=self.targets, correlations=self._correlations)
        places = to_device(index, self.y.device)
        targets = self._targets and self._targets.select(index)
        correlations = None if self._correlations is None else take_columns(self._correlations, places)
        return make(take_columns(self.y, places), targets=targets, correlations=correlations)

    def with_target_slices(self, target_slices: list[slice] | None) -> "CVTargets":
        """Return the same targets, of which these slices are wanted at each alpha."""
        return CVTargets(self.problem, self.y, self.loss, target_slices, self._targets, self._correlations)

    def with_problem(self, problem: Problem, index: Array) -> "CVTargets":
        """Return some of the targets, with the same loss, for a problem that differs only in its column scales."""
        part = self.select(index)
        return CVTargets(problem, part.y, self.loss, targets=part.targets, columns=part.columns)

    def batches(
        self, alphas: int, rows: int, each: int = 0, most_alphas: int = 1 << 30
    ) -> list[tuple[slice, list[slice]]]:
        """Return slices of the alphas, each with its slices of the targets, so that memory follows neither count.

        A target takes `rows` elements at each alpha, and an alpha takes `each` more.
        """
        k = self.y.shape[1]
        is_whole = self.loss is not None and self.loss.needs_all_targets
        saves_launches = self.problem.device.type != "cpu" and not self.problem.settings.avoids_gram
        elements = _CHUNK_ELEMENTS * (8 if saves_launches else 1)
        width = k if is_whole else min(k, max(64, elements // rows))
        if self.target_slices is None:
            height = min(most_alphas, elements // (rows * width + each))
            return [(some, slices(k, width)) for some in slices(alphas, height)]
        batches = []
        for index, own in enumerate(self.target_slices):
            parts = slices(own.stop - own.start, width)
            blocks = [slice(own.start + part.start, own.start + part.stop) for part in parts]
            batches.append((slice(index, index + 1), blocks))
        return batches


@dataclass(frozen=True)
class Residuals:
    """These are held-out residuals of `Targets.values`, and so weighted and normalised, at some alphas and targets.

    They are net of each split's `Gap`.
    """

    alphas: slice
    targets: slice
    values: Tensor  # (rows, alphas, targets)
    rows: Tensor | None = None  # among those of positive weight; None for all, in order
    edges: Array | None = None  # between the rows of different splits, from 0 to the end; None for one split
    gaps: tuple[tuple[int, Gap], ...] = ()  # of those splits that have one, each with its first row here
    is_summary: bool = False  # of shape (1, alphas, 1): the root of a sum of squares, as a mean over the targets


@dataclass(frozen=True)
class Curve:
    """A `Curve` holds losses of shape (alphas, targets). One that could not be computed is infinite."""

    alphas: Array
    squared: Array
    losses: Array  # by the loss that was asked for
    resolved: Array  # (alphas,): False where the losses are rough
    parts: list[Residuals] | None = None  # the residuals at the distinct alphas, if they are few

    def pooled_for(self, targets: int) -> "Curve":
        """Return the curve of this many targets, for which this one's stood in. Each gets the mean loss."""
        mean = self.squared.mean(1, keepdims=True).repeat(targets, 1)
        return Curve(self.alphas, mean, mean, self.resolved)

    def joined(self, other: "Curve") -> "Curve":
        """Return the two curves as one, in order of rising alpha."""
        order = np.argsort(np.r_[self.alphas, other.alphas])
        return Curve(
            alphas=np.r_[self.alphas, other.alphas][order],
            squared=np.r_[self.squared, other.squared][order],
            losses=np.r_[self.losses, other.losses][order],
            resolved=np.r_[self.resolved, other.resolved][order],
        )


class HeldOutMethod(ABC):
    """A `HeldOutMethod` finds held-out residuals. It neither chooses alpha nor refits."""

    name: str  # as `CVResult.cv` reports it
    splits: list[Split] | None = None  # None if each row is held out alone

    def scores_each_split(self, task: CVTargets) -> bool:
        """Return whether a loss that is no mean over rows can be taken split by split. If not, the rows are pooled."""
        return False

    @property
    def awaits_fit(self) -> bool:
        """Return whether `residuals` would solve for all the targets, which `take_fit` can save it."""
        return False

    def take_fit(self, task: CVTargets, alpha: float, dual: Tensor) -> None:
        """Learn the (n, k) dual of the fit on all rows at this alpha, in the user's units."""
        raise NotImplementedError

    @abstractmethod
    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        """Yield the held-out residuals at these rising alphas, in the parts that `task.batches` gives."""

    def with_problem(self, problem: Problem) -> "HeldOutMethod":
        """Return the same method, for a problem that differs only in its column scales."""
        raise NotImplementedError

    def curve(self, task: CVTargets, alphas: Array) -> Curve:
        """Return the losses at these alphas, in their order. The residuals come too, if they are few."""
        distinct, place = np.unique(alphas, return_inverse=True)
        if task.may_pool and plan.prefers_factored_targets(task.problem.n_active, len(distinct), task.y.shape[1]):
            return self.curve(task.factored, alphas).pooled_for(task.y.shape[1])
        totals = Totals(task, len(distinct), self.scores_each_split(task))
        size = 0
        kept: list[Residuals] | None = []
        for part in self._with_all_rows(task, distinct) if totals.pools_rows else self.residuals(task, distinct):
            totals.add(part)
            size += part.values.numel()
            if kept is not None and size <= _KEPT_ELEMENTS and not part.is_summary:
                kept.append(part)
            else:
                kept = None
        squared, losses = totals.losses()
        return Curve(alphas, squared[place], losses[place], np.ones(len(alphas), dtype=bool), kept)

    def _with_all_rows(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        """Yield parts that each have every tested row, for a loss that takes them all at once."""
        for some in slices(len(alphas), _WAITING_ELEMENTS // task.y.numel()):
            waiting = []
            for part in shifted(self.residuals(task, alphas[some]), some.start):
                if part.rows is None:
                    yield part
                else:
                    waiting.append(part)
            if waiting:
                yield from _joined_by_rows(waiting, some, task.y.shape[1])


def _joined_by_rows(parts: list[Residuals], alphas: slice, targets: int) -> Iterator[Residuals]:
    """Yield for each alpha one part that has all the rows and all the targets."""
    for index in range(alphas.start, alphas.stop):
        pieces: dict[int, tuple[Residuals, Tensor]] = {}
        for part in parts:
            if part.alphas.start <= index < part.alphas.stop:
                _, values = pieces.setdefault(id(part.rows), (part, part.values.new_empty(len(part.values), targets)))
                values[:, part.targets] = part.values[:, index - part.alphas.start]
        firsts, values_of_each = zip(*pieces.values(), strict=True)
        starts = accumulate(map(len, values_of_each), initial=0)
        gaps = tuple((start + own, gap) for part, start in zip(firsts, starts, strict=False) for own, gap in part.gaps)
        rows = torch.cat([part.rows for part in firsts])
        yield Residuals(slice(index, index + 1), slice(0, targets), torch.cat(values_of_each)[:, None], rows, gaps=gaps)


class Totals:
    """`Totals` adds up parts of the residuals into weighted means of the losses."""

    def __init__(self, task: CVTargets, alphas: int, may_score_splits: bool = False) -> None:
        self._task = task
        self._design = task.problem.design
        self._by_split = task.needs_whole_splits and may_score_splits
        self.pools_rows = task.needs_whole_splits and not may_score_splits
        self._sums = self._design.weights.new_zeros(4, alphas, task.y.shape[1])  # each loss, with its total weight

    def add(self, part: Residuals) -> None:
        """Add one part's squared errors, and its losses if another loss was asked for."""
        task = self._task
        design = self._design
        values = part.values
        squared, total_weight, losses, loss_weight = self._sums[:, part.alphas, part.targets]
        weights = design.weights if part.rows is None else design.weights[part.rows]
        squared += values.square().sum(0)
        total_weight += weights.sum()
        if task.loss is None:
            return
        y = task.active_y[:, part.targets]
        y = (y if part.rows is None else y[part.rows]).double()
        if part.gaps and task.loss.takes_net_targets:
            y = self._net_targets(y, weights.sqrt()[:, None], part)
        predictions = y[:, None] - values * (task.norms[part.targets] / weights.sqrt()[:, None])[:, None]
        if not self._by_split:
            losses += task.loss(predictions, y, weights / weights.sum()) * weights.sum()
            loss_weight += weights.sum()
            return
        sizes = np.array([len(y)]) if part.edges is None else np.diff(part.edges)
        is_scored = sizes >= FEWEST_ROWS_TO_SCORE
        if not is_scored.all():
            rows = to_device(np.flatnonzero(is_scored.repeat(sizes)), y.device)
            predictions, y, weights = predictions[rows], y[rows], weights[rows]
        if is_scored.any():
            total, count = task.loss.over_splits(predictions, y, weights, sizes[is_scored])
            losses += total
            loss_weight += count

    def _net_targets(self, y: Tensor, roots: Tensor, part: Residuals) -> Tensor:
        """Take the gaps out of y, about its mean. Otherwise a run's own drift would count as predicted."""
        design = self._design
        mean = design.weights[None] @ self._task.active_y[:, part.targets].double() / design.total_weight
        weighted = (y - mean) * roots
        for start, gap in part.gaps:
            rows = slice(start, start + len(gap.on_test))
            weighted[rows] = gap.net(weighted[rows])
        return mean + weighted / roots

    def losses(self) -> tuple[Array, Array]:
        """Return the (alphas, targets) squared errors, and the losses that were asked for."""
        squared, total_weight, losses, loss_weight = self._design.to_host(self._sums)
        squared = _finite_or_inf(squared / total_weight * self._task.targets.norms**2)
        return squared, squared if self._task.loss is None else _finite_or_inf(losses / loss_weight)


def typical_size(sets: list[Array]) -> int:
    """Return the size of the set that holds the median row."""
    sizes = np.sort([len(rows) for rows in sets])
    return int(sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2)])


def pooled(losses: Array, per_target: bool) -> Array:
    """Return one column of losses for each choice of alpha: each target's own, or else their mean."""
    return losses if per_target else losses.mean(1, keepdims=True)


def best_indices(curve: Curve, loss: Loss | None, per_target: bool) -> Array:
    """Return for each target the index of its best alpha on the curve."""
    squared = pooled(curve.squared, per_target)
    losses = pooled(curve.losses, per_target)
    losses = np.where(curve.resolved[:, None], losses, np.inf)
    lowest = losses.min(0)
    if not (lowest < np.inf).all():
        raise ValueError(
            "No candidate in alphas has a finite held-out loss. Try larger alphas, less extreme weights, or a "
            "smaller scale for y."
        )
    is_tied = losses <= lowest + TIE * np.abs(lowest)
    tie_break = 0 if loss is not None and loss.first_wins_ties else np.minimum(squared, 1e308)
    return np.broadcast_to(np.where(is_tied, tie_break, np.inf).argmin(0), curve.squared.shape[1])


def _finite_or_inf(losses: Array) -> Array:
    return np.where(np.isfinite(losses), losses, np.inf)


def shifted(parts: Iterator[Residuals], alphas: int) -> Iterator[Residuals]:
    """Renumber parts that were found for a grid without its first `alphas`."""
    return (replace(part, alphas=slice(part.alphas.start + alphas, part.alphas.stop + alphas)) for part in parts)
