"""Test sets of similar size are padded to one size, so that each step serves them all in one call."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.products import slices
from .splits import Gap, Split

_BUCKET_RATIO = 1.25  # sets whose sizes differ by less share a bucket


@dataclass(frozen=True)
class Bucket:
    """A `Bucket` holds the test sets of some splits. It lists no splits if each row is left out alone."""

    splits: list[Split]
    index: Tensor  # (sets, size), padded by repeating a row
    sizes: Array  # (sets,), without the padding

    @staticmethod
    def of(splits: list[Split], device: torch.device) -> "Bucket":
        sizes = np.array([len(split.test) for split in splits])
        places = np.arange(sizes.max())
        places = (sizes.cumsum() - sizes)[:, None] + places * (places < sizes[:, None])
        return Bucket(splits, to_device(np.concatenate([split.test for split in splits])[places], device), sizes)

    @staticmethod
    def of_each_row(n_rows: int, device: torch.device) -> "Bucket":
        return Bucket([], torch.arange(n_rows, device=device)[:, None], np.ones(n_rows, dtype=int))

    @property
    def size(self) -> int:
        return self.index.shape[1]

    def pieces(self, most_rows: int) -> list["Bucket"]:
        """Cut it into buckets of about this many rows, each of one set at least."""
        parts = slices(len(self.index), most_rows // self.size)
        return [Bucket(self.splits[some], self.index[some], self.sizes[some]) for some in parts]

    @cached_property
    def _mask(self) -> Array | None:
        return None if self.sizes.min() == self.size else np.arange(self.size) < self.sizes[:, None]

    @cached_property
    def is_real(self) -> Tensor | None:
        """Return which of the (sets, size) places hold a row of their own, or None if all do."""
        return None if self._mask is None else to_device(self._mask, self.index.device)

    @cached_property
    def _real_places(self) -> Tensor | None:
        return None if self._mask is None else to_device(np.flatnonzero(self._mask), self.index.device)

    def unpadded(self, values: Tensor) -> Tensor:
        """Return values of shape (sets, size, ...) as (rows, ...), one set after another."""
        values = values.flatten(0, 1)
        return values if self._real_places is None else values.index_select(0, self._real_places)

    @cached_property
    def gaps(self) -> Tensor | None:
        """Return each set's `Gap.on_test`, padded with zeros to (sets, size, count), or None if they have no gaps."""
        if not self.splits or self.splits[0].gap is None:
            return None
        bases = [split.gap.on_test for split in self.splits if split.gap]
        padded = np.zeros((*self.index.shape, max(basis.shape[1] for basis in bases)))
        for out, basis in zip(padded, bases, strict=True):
            out[: len(basis), : basis.shape[1]] = basis
        return to_device(padded, self.index.device)

    def net(self, values: Tensor) -> Tensor:
        """Return values of shape (..., sets, size, columns) less what each set's gap can fit of them."""
        if self.gaps is None:
            return values
        gaps = self.gaps.to(values.dtype)
        return values - gaps @ (gaps.mT @ values)


def in_buckets(splits: list[Split], device: torch.device) -> list[Bucket]:
    """Sort the splits by size, and by whether they have a gap. One that lists its training rows stays alone."""
    buckets = [Bucket.of([split], device) for split in splits if split.train is not None]
    for has_gap in (False, True):
        alike = [split for split in splits if split.train is None and (split.gap is not None) == has_gap]
        alike.sort(key=lambda split: len(split.test))
        sizes = np.array([len(split.test) for split in alike])
        start = 0
        while start < len(alike):
            stop = int(np.searchsorted(sizes, sizes[start] * _BUCKET_RATIO, "right"))
            buckets.append(Bucket.of(alike[start:stop], device))
            start = stop
    return buckets


def layout(buckets: list[Bucket]) -> tuple[Tensor, Array, tuple[tuple[int, Gap], ...]]:
    """Return the `rows`, the `edges` and the `gaps` of these buckets' `Residuals`."""
    rows = torch.cat([bucket.unpadded(bucket.index) for bucket in buckets])
    edges = np.concatenate([[0], *(bucket.sizes for bucket in buckets)]).cumsum()
    splits = (split for bucket in buckets for split in bucket.splits)
    return rows, edges, tuple((int(start), split.gap) for start, split in zip(edges, splits, strict=False) if split.gap)
