"""A store holds each row once."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import CPU, may_send_early
from .._backend.memory import fits
from .rows import Rows, joined

_SEGMENT_BYTES = 1 << 26  # the most that is allocated ahead of the rows
_MOST_BATCHES = 256  # whose labels are kept apart, so that a small batch never copies a long list


@dataclass(frozen=True)
class Store:
    """A `Store` keeps features in a few large segments.

    `plus` writes only past the end of this store's rows, and returns another. So an interrupt leaves this one whole.
    """

    width: int
    device: torch.device
    expected_rows: int = 0
    count: int = 0
    segments: list[Tensor] = field(default_factory=list)  # the used part of each
    spare: Tensor | None = None  # the whole of the last segment
    labels: tuple[Rows, ...] = ()  # each batch, without its features

    def plus(self, rows: Rows) -> "Store":
        """Return a store with a copy of one more batch."""
        size = len(rows)
        dtype = rows.features.dtype
        segments = self.segments
        spare = self.spare
        if spare is not None and spare.dtype == dtype and len(segments[-1]) + size <= len(spare):
            start = len(segments[-1])
            segments = segments[:-1]
        else:
            row_bytes = self.width * dtype.itemsize
            capacity = max(size, self.expected_rows - self.count, min(4 * self.count, _SEGMENT_BYTES // row_bytes))
            held = self.count * row_bytes
            if not fits(capacity * row_bytes, self.device, held):  # then do without room to spare
                capacity = max(size, self.expected_rows - self.count)
                peak.features(capacity, self.width, dtype).require(self.device, held=held)
            start = 0
            spare = torch.empty(capacity, self.width, dtype=dtype, device=self.device)
        spare[start : start + size].copy_(rows.features, non_blocking=may_send_early(rows.features, self.device))
        segments = [*segments, spare[: start + size]]
        labels = self.labels if len(self.labels) < _MOST_BATCHES else (joined(self.labels),)
        labels = (*labels, replace(rows, features=None))
        return replace(self, count=self.count + size, segments=segments, spare=spare, labels=labels)

    @property
    def dtype(self) -> torch.dtype:
        return functools.reduce(torch.promote_types, {segment.dtype for segment in self.segments})

    def drain(self) -> Iterator[Tensor]:
        """Hand over the segments, keeping no reference to them."""
        object.__setattr__(self, "spare", None)
        while self.segments:
            yield self.segments.pop(0)

    def merged(self) -> Rows:
        """Return all the rows, in the store's own memory. Each segment is freed once it has been moved."""
        if len(self.segments) > 1:
            self.segments[:] = [self._joined()]
        return replace(joined(self.labels), features=self.segments[0])

    def latest(self, count: int) -> Rows:
        """Return a copy of the last rows, without their groups, in a time that does not depend on the others."""
        features = [segment[start:] for segment, start in _tails(self.segments, count)]
        labels = [replace(batch.take(slice(start, None)), groups=None) for batch, start in _tails(self.labels, count)]
        return replace(joined(labels), features=torch.cat([part.to(self.device) for part in features]))

    def make_room(self) -> None:
        """Make room for a second copy. The host commits memory only as it is written, but an accelerator at once."""
        object.__setattr__(self, "spare", None)
        if self.device != CPU and sum(segment.nbytes for segment in self.segments) > _SEGMENT_BYTES:
            for index in range(len(self.segments)):
                self.segments[index] = self.segments[index].to(CPU)

    def _joined(self) -> Tensor:
        """Move the segments into one new block, and return it."""
        segments = self.segments
        device = self.device
        dtype = self.dtype
        start = 0
        self.make_room()
        whole = torch.empty(self.count, self.width, dtype=dtype, device=device)
        for index in range(len(segments)):  # the store is whole after each turn, even if interrupted
            part = whole[start : start + len(segments[index])]
            segments[index], start = part.copy_(segments[index]), start + len(part)
        return whole


def _tails(pieces: Sequence[Any], count: int) -> list[tuple[Any, int]]:
    """Return the pieces that hold the last `count` rows, each with the place where those begin in it."""
    tails = []
    for piece in reversed(pieces):
        if count <= 0:
            break
        tails.append((piece, max(0, len(piece) - count)))
        count -= len(piece)
    return tails[::-1]
