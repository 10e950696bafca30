"""Rows that are too many to hold are kept as the moments of a few folds, and a sample.

The folds give exact cross-validation under squared error. The sample serves calibration and the other losses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import CPU
from .._backend.products import slices
from .._design.rounding import digits_used
from .moments import Moments
from .rows import Rows

_BLOCK_ELEMENTS = 1 << 24  # of the float64 copy that is summed at once
_JUDGED_ROWS = 64  # of each batch, for the digits that its columns use


def fold_count(width: int) -> int:
    """Return the number of folds to sum. Past 8,192 features, five would take over 2.5 GiB."""
    return 5 if width <= 8192 else 2


def moment_bytes(width: int, outputs: int, folds: int) -> int:
    return 8 * folds * width * (width + outputs)


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """Hash integers to uniform numbers in (0, 1), by SplitMix64's finaliser. Batch sizes then change nothing."""
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return ((bits >> np.uint64(12)) + 0.5) / 2.0**52


def _hashed_folds(codes: Tensor, folds: int) -> Tensor:
    """Return the sum of the digits in base `folds`, which deals out 0, 1, 2, … evenly, and 0, 10, 20, … too."""
    rest = codes.abs()
    total = torch.zeros_like(codes)
    while rest.any():
        rest, total = rest // folds, total + rest % folds
    return total % folds


GroupFolds = dict[int, int] | None  # from each group's code to its fold; None once the hash decides


def _with_groups(known: GroupFolds, codes: list[int], folds: int) -> GroupFolds:
    """Give each new group a fold of its own, since the hash could put a few groups all in one.

    With more groups than folds the hash takes over, so that ranks and merges agree, as soon as it parts any of them.
    """
    if known is None:
        return None
    every = list(dict.fromkeys([*known, *codes]))
    if len(every) > folds and len(_hashed_folds(torch.tensor(every, device=CPU), folds).unique()) > 1:
        return None
    return {code: place % folds for place, code in enumerate(every)}


def _folds_of(codes: Tensor, known: GroupFolds, folds: int) -> Tensor:
    """Return the fold of each group code."""
    if known is None:
        return _hashed_folds(codes, folds)
    distinct, place = codes.unique(return_inverse=True)
    return torch.tensor([known[code] for code in distinct.tolist()], dtype=torch.long, device=CPU)[place]


@dataclass(frozen=True)
class Sample:
    """A `Sample` keeps the rows of highest priority: weight over a uniform number (Duffield, Lund and Thorup)."""

    rows: Rows  # whose `groups` are their folds
    priorities: Tensor

    def best(self, size: int) -> "Sample":
        """Return the `size` rows of highest priority."""
        index = self.priorities.topk(min(size, len(self.rows))).indices
        return Sample(self.rows.take(index), self.priorities[index])

    def joined(self, other: "Sample | None", size: int) -> "Sample":
        """Return the `size` rows of highest priority in both samples."""
        if other is None:
            return self.best(size)
        if len(other.rows) >= size:  # so that a batch which adds nothing costs nothing
            entering = int((self.priorities > other.priorities.min()).sum())
            if not entering:
                return other
            return self.best(min(entering, size))._with(other).best(size)
        return self.best(size)._with(other).best(size)

    def _with(self, other: "Sample") -> "Sample":
        """Return both samples, one after the other."""
        first, second = other.rows, self.rows
        assert first.groups is not None and second.groups is not None
        rows = Rows(
            torch.cat([first.features, second.features.to(first.features.device)]),
            torch.cat([first.targets, second.targets]),
            torch.cat([first.all_weights, second.all_weights]),
            torch.cat([first.groups, second.groups]),
        )
        return Sample(rows, torch.cat([other.priorities, self.priorities]))

    def weights(self, population: int) -> Tensor:
        """Return weights with which a sum over the sample estimates the weighted sum over all rows."""
        own = self.rows.all_weights
        return own if len(own) >= population else own.maximum(self.priorities.min())


@dataclass(frozen=True)
class Summary:
    """A `Summary` is the folds' moments, with a sample of the rows. Each change gives a new value."""

    folds: tuple[Moments, ...]
    unassigned: Moments  # of a format 1 state, whose rows belong to no fold
    digits: Tensor  # for each column, the code of `digits_used`, since the rows will not be there to ask
    sample_size: int
    sample: Sample | None = None
    group_folds: GroupFolds = None

    @staticmethod
    def empty(width: int, folds: int, sample_size: int, device: torch.device) -> "Summary":
        peak.moments(width, 0, folds).require(device)
        nothing = Moments.empty(width, device)
        digits = torch.zeros(width, dtype=torch.uint8, device=device)
        return Summary((nothing,) * folds, nothing, digits, sample_size, group_folds={})

    @property
    def count(self) -> int:
        return sum(part.count for part in (*self.folds, self.unassigned))

    def mapped(self, change: Callable[[Moments], Moments]) -> "Summary":
        """Return the summary with `change` applied to each of its moments."""
        return replace(self, folds=tuple(map(change, self.folds)), unassigned=change(self.unassigned))

    def _moves(self, group_folds: GroupFolds) -> list[tuple[int, int]]:
        """Return each known group's fold here, and its fold by these `group_folds`."""
        known = self.group_folds or {}
        codes = torch.tensor(list(known), dtype=torch.long, device=CPU)
        return list(zip(known.values(), _folds_of(codes, group_folds, len(self.folds)).tolist(), strict=True))

    def _regrouped(self, group_folds: GroupFolds) -> "Summary":
        """Move each fold to where these `group_folds` put the groups that it holds."""
        moves = {old: new for old, new in self._moves(group_folds) if old != new}
        if not moves:
            return replace(self, group_folds=group_folds)
        places = [moves.get(number, number) for number in range(len(self.folds))]
        folds = [Moments.empty(len(self.unassigned.mean), self.unassigned.mean.device)] * len(places)
        for place, fold in zip(places, self.folds, strict=True):
            folds[place] += fold
        sample = self.sample
        if sample is not None:
            moved = torch.tensor(places, device=CPU)[sample.rows.groups]
            sample = replace(sample, rows=replace(sample.rows, groups=moved))
        return replace(self, folds=tuple(folds), sample=sample, group_folds=group_folds)

    def plus(self, rows: Rows, outputs: int, first_row: int) -> "Summary":
        """Return the summary with more rows.

        A group stays in one fold, and other rows go by their place in the stream.
        """
        count = len(self.folds)
        places = 2 * np.arange(first_row, first_row + len(rows))
        if rows.groups is None:
            return self._dealt(rows, outputs, torch.from_numpy((_scrambled(places) * count).astype(np.int64)), places)
        is_active = rows.all_weights > 0
        group_folds = _with_groups(self.group_folds, rows.groups[is_active].unique().tolist(), count)
        fold_of = torch.zeros_like(rows.groups)
        fold_of[is_active] = _folds_of(rows.groups[is_active], group_folds, count)
        return self._regrouped(group_folds)._dealt(rows, outputs, fold_of, places)

    def _dealt(self, rows: Rows, outputs: int, fold_of: Tensor, places: np.ndarray) -> "Summary":
        """Add each row to the moments of its fold, and offer it to the sample."""
        device = self.unassigned.mean.device
        count = len(self.folds)
        weights = rows.all_weights
        folds = list(self.folds)
        peak.moments(rows.features.shape[1], outputs, len(fold_of.unique())).require(device)
        for number in range(count):
            own = ((fold_of == number) & (weights > 0)).nonzero()[:, 0]
            for part in slices(len(own), _BLOCK_ELEMENTS // max(rows.features.shape[1], rows.targets[0].numel())):
                folds[number] += Moments.of(rows.take(own[part]), outputs, device)
        sample = self.sample
        if self.sample_size and weights.any():
            priorities = weights / torch.from_numpy(_scrambled(places + 1))
            new = Sample(replace(rows, groups=fold_of), priorities)
            sample = (new if weights.all() else new.best(int(weights.count_nonzero()))).joined(sample, self.sample_size)
        judged = rows.features[:: 1 + len(rows) // _JUDGED_ROWS].to(device).double()
        return replace(self, folds=tuple(folds), sample=sample, digits=self.digits.maximum(digits_used(judged)))

    def __add__(self, other: "Summary") -> "Summary":
        group_folds = None
        if other.group_folds is not None:
            group_folds = _with_groups(self.group_folds, list(other.group_folds), len(self.folds))
            moves = other._moves(group_folds)
            if len(set(moves)) > len(dict(moves)):  # it would part groups whose moments are summed already
                group_folds = None
        return self._regrouped(group_folds)._joined(other.to(self.unassigned.mean.device)._regrouped(group_folds))

    def _joined(self, other: "Summary") -> "Summary":
        """Add two summaries, fold by fold, once they agree on the folds of their groups."""
        mean = self.unassigned.mean
        outputs = max(len(fold.target_mean) for fold in (*self.folds, *other.folds))
        peak.moments(len(mean), outputs, len(self.folds)).require(mean.device)
        folds = tuple(mine + theirs for mine, theirs in zip(self.folds, other.folds, strict=True))
        sample, size = self.sample, self.sample_size
        if other.sample is not None and size:
            sample = other.sample.joined(sample, size)
        elif any(fold.count for fold in other.folds):  # a sample of only some of the data would mislead
            sample, size = None, 0
        digits = self.digits.maximum(other.digits)
        return Summary(folds, self.unassigned + other.unassigned, digits, size, sample, self.group_folds)

    def to(self, device: torch.device) -> "Summary":
        sample = self.sample
        if sample is not None:
            sample = replace(sample, rows=replace(sample.rows, features=sample.rows.features.to(device)))
        moved = self.mapped(lambda part: part.mapped(lambda tensor: tensor.to(device)))
        return replace(moved, sample=sample, digits=self.digits.to(device))

    def refuse_overflow(self) -> None:
        sizes = sum(part.scatter.diagonal().sum() + part.target_scatter.sum() for part in self.folds)
        if not torch.as_tensor(sizes).to(CPU).isfinite():
            raise ValueError("features or targets are so large that their squares overflow float64: scale them down.")
