"""Every stream of rows goes into a collection, which holds them while they are few, and then sums them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import CPU
from .._backend.products import slices
from .._checks import limits
from .._design.rounding import digits_used
from . import class_sums, folds, group_codes, sample
from .folds import POOL, GroupFolds
from .moments import Moments
from .names import ColumnNames
from .policy import Policy
from .rough_sums import with_rows
from .rows import Rows, are_labels, balancing_weights
from .store import Store

_BLOCK_ELEMENTS = 1 << 24  # of the float64 copy that is summed at once
_JUDGED_ROWS = 64  # of each block, for the digits that its columns use
_LARGEST_SAFE = 1e80  # a value or weight under this cannot make a sum of weighted squares overflow


class Part(NamedTuple):
    """A `Part` names the rows that share one set of moments."""

    fold: int
    label: int | None = None  # only while the classes' weights are still to come


@dataclass(frozen=True)
class Collection:
    """A `Collection` is the batches so far. Each change gives a new value, so that an interrupt loses nothing.

    Rows enter the store. Once they cost more than moments, they only wait there until they fill a block, so that a
    small batch never costs a pass over the moments.
    """

    policy: Policy
    store: Store  # the latest rows, which are all of them while `parts` is None
    parts: Mapping[Part, Moments] | None = None  # the moments of the earlier rows
    sample: Rows | None = None  # of the rows in `parts`
    class_sums: Tensor | None = None  # likewise
    digits: Tensor | None = None  # for each column, the code of `digits_used`, since the rows will not be there to ask
    group_folds: GroupFolds = field(default_factory=dict)
    samples: int = 0
    outputs: int = 0  # classes so far, or the width of the targets
    has_labels: bool = False
    sequences: int = 0  # a number past that of every sequence so far
    names: ColumnNames = field(default_factory=ColumnNames)

    def named(self, names: ColumnNames) -> "Collection":
        """Check the names of more rows against those so far, and keep any that are new."""
        return replace(self, names=self.names + names)

    def expecting(self, count: int, outputs: int) -> "Collection":
        """Return a collection that will put this many rows in one block, unless they are to be summed."""
        is_kept = not self.policy.prefers_moments(count, self.store.width, outputs, 4)
        return replace(self, store=replace(self.store, expected_rows=count * is_kept))

    def plus(self, rows: Rows) -> "Collection":
        """Return the collection with one more batch."""
        data = self._admitting(rows)
        store, samples = data.store, data.samples + len(rows)
        if data.parts is None:
            if not data.policy.prefers_moments(samples, store.width, data.outputs, rows.features.itemsize):
                return replace(data, store=store.plus(rows), samples=samples)
            data = data.summed()
        if len(rows) >= data.store.expected_rows or _may_overflow(rows):
            return replace(data.summed()._adding(rows, data.samples), samples=samples)
        if data.store.count + len(rows) > data.store.expected_rows:
            data = data.summed()
        return replace(data, store=data.store.plus(rows), samples=samples)

    def _admitting(self, rows: Rows) -> "Collection":
        """Check a batch's targets against those so far, and note its classes and sequences."""
        has_labels = are_labels(rows.targets)
        outputs = max(self.outputs, int(rows.targets.max()) + 1) if has_labels else rows.targets.shape[1]
        self._check_kind(has_labels, outputs)
        if outputs > self.outputs:
            peak.head(self.store.width + 1, outputs, 8).require(self.store.device)  # a fit solves for them in float64
            limits.TARGETS.check(outputs, "targets")
        sequences = max(self.sequences, 0 if rows.groups is None else group_codes.next_number(rows.groups))
        return replace(self, outputs=outputs, has_labels=has_labels, sequences=sequences)

    def _check_kind(self, has_labels: bool, outputs: int) -> None:
        """Refuse targets of another kind or width than those so far."""

        def describe(labels: bool, width: int) -> str:
            return "integer class labels" if labels else f"floating-point values of width {width}"

        if self.samples and (has_labels != self.has_labels or (not has_labels and outputs != self.outputs)):
            raise ValueError(
                f"targets holds {describe(has_labels, outputs)}, but earlier batches held "
                f"{describe(self.has_labels, self.outputs)}: keep to one kind."
            )

    # Summing

    def summed(self) -> "Collection":
        """Return a collection in which every row has joined the moments."""
        store = self.store
        if self.parts is None:
            peak.moments(store.width, self.outputs, 1).require(store.device)
        data = replace(self, parts=self.parts or {})
        if store.count:
            data = data._adding(store.merged(), self.samples - store.count)
        room = self.policy.waiting_rows(store.width, len(data.parts or ()))
        return replace(data, store=Store(store.width, store.device, room))

    def settled(self) -> "Collection":
        """Return a collection that is either all rows or all moments."""
        return self if self.parts is None else self.summed()

    def _adding(self, rows: Rows, first_row: int) -> "Collection":
        """Add rows to the moments, and offer them to the sample. `first_row` is their place in the stream."""
        policy, store = self.policy, self.store
        places = 2 * np.arange(first_row, first_row + len(rows))
        data, fold_of = self._dealing(rows, places)
        members = _members(rows, fold_of, bool(policy.separate_classes))
        largest_block = min(_BLOCK_ELEMENTS, store.width * max(map(len, members.values()), default=0))
        peak.moments(store.width, self.outputs, len(members), largest_block).require(store.device)
        parts = dict(data.parts or {})
        for part, own in members.items():
            allowance = policy.rounding and policy.rounding.shared(1 if part.fold == POOL else 2 * policy.folds)
            for block in slices(len(own), _BLOCK_ELEMENTS // max(store.width, rows.targets[0].numel())):
                moments = parts.get(part) or Moments.empty(store.width, store.device)
                index = block if len(own) == len(rows) else own[block]
                parts[part] = with_rows(moments, rows.take(index), self.outputs, allowance)
        judged = digits_used(rows.features[:: 1 + len(rows) // _JUDGED_ROWS].to(store.device).double())
        offered = replace(rows, groups=fold_of, priorities=rows.all_weights / folds.scrambled(places + 1))
        data = data._with(parts, offered, judged)
        if not (policy.sums_classes and self.has_labels):
            return data
        dealt = torch.where(fold_of == POOL, folds.dealt(places, policy.folds), fold_of)
        sums = class_sums.of_rows(rows, dealt, self.outputs, policy.folds, store.device)
        return replace(data, class_sums=class_sums.added(self.class_sums, sums))

    def _dealing(self, rows: Rows, places: np.ndarray) -> tuple["Collection", Tensor]:
        """Return the collection with the folds that these rows' groups call for, and the fold of each row."""
        count = self.policy.folds
        if rows.groups is not None:
            is_active = rows.all_weights > 0
            group_folds = folds.with_groups(self.group_folds, rows.groups[is_active].unique().tolist(), count)
            fold_of = torch.zeros_like(rows.groups)
            fold_of[is_active] = folds.folds_of(rows.groups[is_active], group_folds, count)
            return self._regrouped(group_folds), fold_of
        if self.policy.deals_lone_rows or any(part.fold != POOL for part in self.parts or ()):
            return self, folds.dealt(places, count)
        return self, torch.full((len(rows),), POOL, device=CPU)

    def _regrouped(self, group_folds: GroupFolds) -> "Collection":
        """Move each fold to where these `group_folds` put the groups that it holds."""
        moves = dict(folds.moves(self.group_folds, group_folds, self.policy.folds))
        parts = _gathered((Part(moves.get(fold, fold), label), own) for (fold, label), own in self._items())
        rows = self.sample
        if rows is not None and rows.groups is not None and moves:
            moved = torch.tensor([moves.get(fold, fold) for fold in rows.groups.tolist()], device=CPU)
            rows = replace(rows, groups=moved)
        return replace(self, parts=parts, sample=rows, group_folds=group_folds)

    def _with(self, parts: dict[Part, Moments], offered: Rows | None, digits: Tensor | None) -> "Collection":
        """Take new moments, unless they have overflowed, with what their new rows add to the sample and the digits."""
        sizes = sum(own.scatter.diagonal().sum() + own.target_scatter.sum() for own in parts.values())
        if not torch.as_tensor(sizes, device=CPU).isfinite():
            raise ValueError("features or targets are so large that their squares overflow float64: scale them down.")
        rows, policy = self.sample, self.policy
        if offered is not None and policy.sample_size:
            rows = sample.with_rows(rows, offered, policy.sample_size, policy.separate_classes)
        rows = rows and replace(rows, features=rows.features.to(self.store.device))
        if digits is not None and self.digits is not None:
            digits = digits.maximum(self.digits)
        return replace(self, parts=parts, sample=rows, digits=self.digits if digits is None else digits)

    def _items(self) -> list[tuple[Part, Moments]]:
        return list((self.parts or {}).items())

    # Joining

    def __add__(self, other: "Collection") -> "Collection":
        if not other.samples:
            return self
        self._check_kind(other.has_labels, other.outputs)
        mine = self.named(other.names)
        if other.parts is None:
            rows = other.store.merged()
            if rows.groups is not None:  # its sequences are not this one's
                rows = replace(rows, groups=group_codes.renumbered(rows.groups, self.sequences))
            return mine.plus(rows)
        mine, theirs = mine.summed(), other.summed().to(self.store.device)
        group_folds = folds.agreed(mine.group_folds, theirs.group_folds, self.policy.folds)
        mine, theirs = mine._regrouped(group_folds), theirs._regrouped(group_folds)
        outputs = max(self.outputs, other.outputs)
        peak.moments(self.store.width, outputs, len(theirs._items())).require(self.store.device)
        if theirs.parts:  # a sample can stand for both only as far as the smaller one reaches
            size = min(mine.policy.sample_size, theirs.policy.sample_size)
            mine = replace(mine, policy=replace(mine.policy, sample_size=size), sample=mine.sample if size else None)
        both = mine._with(_gathered(mine._items() + theirs._items()), theirs.sample, theirs.digits)
        both = replace(both, class_sums=class_sums.added(mine.class_sums, theirs.class_sums))
        return replace(both, samples=self.samples + other.samples, outputs=outputs, has_labels=other.has_labels)

    def to(self, device: torch.device) -> "Collection":
        """Return a collection whose rows have all been summed, on another device."""
        parts = {part: own.to(device) for part, own in self._items()}
        rows = self.sample and replace(self.sample, features=self.sample.features.to(device))
        digits, sums = (None if tensor is None else tensor.to(device) for tensor in (self.digits, self.class_sums))
        store = replace(self.store, device=device)
        return replace(self, store=store, parts=parts, sample=rows, class_sums=sums, digits=digits)

    def balanced(self) -> "Collection":
        """Join the moments of separate classes, with the weights that give each class the same total."""
        totals = torch.zeros(self.policy.separate_classes, dtype=torch.float64, device=CPU)
        for part, own in self._items():
            totals[part.label] += own.weight
        factors = balancing_weights(totals)
        parts = _gathered((Part(fold), own.scaled(float(factors[label]))) for (fold, label), own in self._items())
        rows = self.sample and sample.reweighted(self.sample, factors, self.policy.sample_size)
        return replace(self, policy=replace(self.policy, separate_classes=0), parts=parts, sample=rows)


def _members(rows: Rows, fold_of: Tensor, separates_classes: bool) -> dict[Part, Tensor]:
    """Return the indices of each part's rows of positive weight."""
    active = rows.all_weights.nonzero()[:, 0]
    members: dict[Part, Tensor] = {}
    for fold in fold_of[active].unique().tolist():
        own = active[fold_of[active] == fold]
        if separates_classes:
            labels = rows.targets[own]
            members |= {Part(fold, label): own[labels == label] for label in labels.unique().tolist()}
        else:
            members[Part(fold)] = own
    return members


def _gathered(items: Iterable[tuple[Part, Moments]]) -> dict[Part, Moments]:
    """Return the sum of the moments that have each name."""
    parts: dict[Part, Moments] = {}
    for part, moments in items:
        parts[part] = parts[part] + moments if part in parts else moments
    return parts


def _may_overflow(rows: Rows) -> bool:
    """Return whether a batch must be summed at once, so that if it overflows, it is the one to be refused."""
    wide = (part for part in (rows.features, rows.targets, rows.weights) if part is not None)
    return any(part.dtype == torch.float64 and part.abs().max() > _LARGEST_SAFE for part in wide)
