"""A stream of batches is kept as rows while they are few, and as their summary once that costs less."""

from dataclasses import dataclass, field, replace
from typing import Any

from .._backend import peak
from .._checks import limits
from . import group_codes
from .names import ColumnNames
from .rows import Rows, are_labels
from .store import Store
from .summary import Summary, moment_bytes

_FEWEST_ROWS_PER_COLUMN = 4  # under this, folds would judge alpha on too little of the data
_BYTES_PER_TARGET = 40  # that a fit on rows takes, for each row
_WAITING_ROWS = 1024  # for each fold: products with fewer are slow


@dataclass(frozen=True)
class Policy:
    """A `Policy` says when to turn from rows to a summary, and what that summary holds."""

    folds: int
    sample_size: int
    free_bytes: float = 0  # of rows that are always kept; infinite to keep them all
    keeps_rows: bool = True

    def prefers_summary(self, count: int, width: int, outputs: int, item_bytes: int) -> bool:
        """Return whether this many rows should be kept as a summary."""
        cost = count * (width * item_bytes + _BYTES_PER_TARGET * outputs)
        is_dearer = cost > max(self.free_bytes, moment_bytes(width, outputs, self.folds))
        return not self.keeps_rows or (count >= _FEWEST_ROWS_PER_COLUMN * width and is_dearer)


@dataclass(frozen=True)
class Collection:
    """A `Collection` is the batches so far. Each change gives a new value, so that an interrupt loses nothing."""

    policy: Policy
    store: Store  # with a summary, the rows that are waiting to join it
    summary: Summary | None = None
    samples: int = 0
    outputs: int = 0  # classes so far, or the width of the targets
    has_labels: bool = False
    sequences: int = 0  # a number past that of every sequence so far
    names: ColumnNames = field(default_factory=ColumnNames)

    def named(self, names: ColumnNames) -> "Collection":
        """Check the names of more rows against those so far, and keep any that are new."""
        return replace(self, names=self.names + names)

    def expecting(self, count: int, outputs: int) -> "Collection":
        """Return a collection that will put this many rows in one block, unless they are to be summarised."""
        is_kept = not self.policy.prefers_summary(count, self.store.width, outputs, 4)
        return replace(self, store=replace(self.store, expected_rows=count * is_kept))

    def _check_kind(self, has_labels: bool, outputs: int) -> None:
        """Refuse targets of another kind or width than those so far."""

        def describe(labels: bool, width: int) -> str:
            return "integer class labels" if labels else f"floating-point values of width {width}"

        if self.samples and (has_labels != self.has_labels or (not has_labels and outputs != self.outputs)):
            raise ValueError(
                f"targets holds {describe(has_labels, outputs)}, but earlier batches held "
                f"{describe(self.has_labels, self.outputs)}: keep to one kind."
            )

    def plus(self, rows: Rows) -> "Collection":
        """Return the collection with one more batch, which is stored, or else summed with any rows that wait."""
        has_labels = are_labels(rows.targets)
        store = self.store
        outputs = max(self.outputs, int(rows.targets.max()) + 1) if has_labels else rows.targets.shape[1]
        self._check_kind(has_labels, outputs)
        if outputs > self.outputs:
            peak.head(store.width + 1, outputs, 8).require(store.device)  # a fit solves for them in float64
            limits.TARGETS.check(outputs, "targets")
        sequences = self.sequences
        if rows.groups is not None:
            sequences = max(sequences, group_codes.next_number(rows.groups))
        grown = replace(self, outputs=outputs, has_labels=has_labels, sequences=sequences)
        if self.summary is None:
            must_wait = not self.policy.prefers_summary(
                self.samples + len(rows), store.width, outputs, rows.features.itemsize
            )
        else:
            room = min(_WAITING_ROWS, store.width) * self.policy.folds * self.policy.keeps_rows
            must_wait = store.count + len(rows) <= room
        if must_wait:
            return replace(grown, store=store.plus(rows), samples=self.samples + len(rows))
        if self.summary is not None and len(rows) < store.count:
            return replace(grown, store=store.plus(rows), samples=self.samples + len(rows)).summarised()
        return grown.summarised()._summing(rows)

    def summarised(self) -> "Collection":
        """Return a collection in which every waiting row has joined the summary."""
        store, policy = self.store, self.policy
        summary = self.summary or Summary.empty(store.width, policy.folds, policy.sample_size, store.device)
        if store.count:
            summary = summary.plus(store.merged(), self.outputs, self.samples - store.count)
        waiting = min(_WAITING_ROWS, store.width) * policy.folds
        return replace(self, summary=summary, store=Store(store.width, store.device, waiting))

    def settled(self) -> "Collection":
        """Return a collection that is either all rows or all summary."""
        return self if self.summary is None else self.summarised()

    def _summing(self, rows: Rows) -> "Collection":
        """Return the collection with a batch added straight to its summary."""
        assert self.summary is not None
        summary = self.summary.plus(rows, self.outputs, self.samples)
        return replace(self, summary=summary, samples=self.samples + len(rows))

    def __add__(self, other: "Collection") -> "Collection":
        if not other.samples:
            return self
        self._check_kind(other.has_labels, other.outputs)
        named = self.named(other.names)
        if other.summary is None:
            rows = other.store.merged()
            if rows.groups is not None:  # its sequences are not this one's
                rows = replace(rows, groups=group_codes.renumbered(rows.groups, self.sequences))
            return named.plus(rows)
        mine = named.summarised()
        theirs = other.summarised()
        assert mine.summary is not None and theirs.summary is not None
        totals: dict[str, Any] = {"samples": self.samples + other.samples, "outputs": max(self.outputs, other.outputs)}
        return replace(mine, summary=mine.summary + theirs.summary, has_labels=other.has_labels, **totals)
