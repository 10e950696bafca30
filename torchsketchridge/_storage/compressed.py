"""Work on a matrix in compressed rows goes a panel of rows at a time, so that no temporary has its size."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.host import to_device
from .._backend.products import slices
from .._backend.speeds import speeds

_FEWEST_PANELS = 48  # a sort of one panel makes about 60 bytes of temporaries for each entry
_SMALLEST_PANEL = 1 << 12  # entries, so that each panel repays its calls


@dataclass(frozen=True, eq=False)
class Compressed:
    """This holds compressed sparse rows, each with sorted, distinct entries. `starts` and `index` share a dtype."""

    starts: Tensor
    index: Tensor
    values: Tensor
    width: int
    transpose: "Compressed | None" = None  # the same matrix by columns, if the user gave that

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def _host_starts(self) -> np.ndarray:
        return self.starts.cpu().numpy()

    @cached_property
    def longest_row(self) -> int:
        return int(np.diff(self._host_starts).max(initial=0))

    def panels(self, entries: int | None = None) -> Iterator[tuple[slice, slice]]:
        """Yield slices of consecutive rows with about this many entries, each with the slice of those entries."""
        starts, top = self._host_starts, 0
        entries = entries or max(_SMALLEST_PANEL, len(self.values) // _FEWEST_PANELS)
        while top < self.height:
            bottom = max(top + 1, int(starts.searchsorted(min(int(starts[top]) + entries, starts[-1]), "right")) - 1)
            yield slice(top, bottom), slice(int(starts[top]), int(starts[bottom]))
            top = bottom

    def owners(self, rows: slice, entries: slice) -> Tensor:
        """Return the row of each entry of a panel."""
        counts = self.starts[rows.start : rows.stop + 1].diff().long()
        return torch.repeat_interleave(counts, output_size=entries.stop - entries.start).add_(rows.start)

    def times(self, dense: Tensor) -> Tensor:
        """Return `self @ dense`, in `dense`'s dtype."""
        dense = dense.contiguous()
        out = dense.new_zeros(self.height, dense.shape[1])
        most = speeds(dense.device).block_elements if self.values.dtype != dense.dtype else len(self.values)
        for rows, entries in self.panels(min(most, max(_SMALLEST_PANEL, len(self.values) // 8))):
            if entries.start == entries.stop:
                continue
            starts = self.starts[rows.start : rows.stop + 1] - entries.start
            arrays = starts, self.index[entries], self.values[entries].to(dense.dtype)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
                shape = rows.stop - rows.start, self.width
                panel = torch.sparse_csr_tensor(*arrays, shape, device=dense.device, check_invariants=False)
            out[rows] = (panel @ dense[:, 0])[:, None] if dense.shape[1] == 1 else panel @ dense
        return out

    def column_counts(self) -> Tensor:
        """Return the number of entries in each column."""
        counts = self.starts.new_zeros(self.width)
        for _, entries in self.panels():
            counts.index_add_(0, self.index[entries], torch.ones_like(self.index[entries]))
        return counts

    def transposed(self) -> "Compressed":
        """Return the transpose, which is made by a counting sort."""
        if self.transpose is not None:
            return self.transpose
        starts = torch.nn.functional.pad(self.column_counts().cumsum(0, dtype=self.starts.dtype), (1, 0))
        free = starts[:-1].clone()  # the next place in each column
        index = torch.empty_like(self.index)
        values = torch.empty_like(self.values)
        for rows, entries in self.panels():
            columns, order = self.index[entries].sort(stable=True)
            places = torch.arange(len(columns), device=columns.device) - torch.searchsorted(columns, columns)
            places += free[columns]
            index[places] = self.owners(rows, entries)[order].to(index.dtype)
            values[places] = self.values[entries][order]
            free.index_add_(0, columns, torch.ones_like(columns))
        return Compressed(starts, index, values, self.height, self)

    def select(self, rows: slice | Tensor) -> "Compressed":
        """Return a copy of some rows."""
        first = self.starts[:-1][rows]
        starts = torch.nn.functional.pad((self.starts[1:][rows] - first).cumsum(0, dtype=first.dtype), (1, 0))
        size = int(starts[-1])
        chosen = Compressed(starts, self.index.new_empty(size), self.values.new_empty(size), self.width)
        moves = first - starts[:-1]
        for some, entries in chosen.panels(max(1 << 16, size // _FEWEST_PANELS)):
            source = (
                torch.arange(entries.start, entries.stop, device=first.device) + moves[chosen.owners(some, entries)]
            )
            chosen.index[entries], chosen.values[entries] = self.index[source], self.values[source]
        return chosen

    def by_length(self, longest: int, pairs: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the rows of up to `longest` entries, in groups of one length with about this many pairs.

        Each group is the rows' numbers, and their (rows, length) indices and values.
        """
        lengths = np.diff(self._host_starts)
        order = np.argsort(lengths, kind="stable")
        distinct, firsts, counts = np.unique(lengths[order], return_index=True, return_counts=True)
        for length, first, count in zip(distinct.tolist(), firsts.tolist(), counts.tolist(), strict=True):
            for some in slices(count, pairs // length**2) if 0 < length <= longest else ():
                rows = to_device(order[first:][some], self.starts.device)
                entries = self.starts[rows][:, None] + torch.arange(length, device=rows.device)
                yield rows, self.index[entries].long(), self.values[entries]

    def dense_transposed(self, dtype: torch.dtype) -> Tensor:
        """Return the transpose as a dense (width, height) matrix."""
        out = torch.zeros(self.width, self.height, dtype=dtype, device=self.values.device)
        for rows, entries in self.panels(1 << 18):
            out[self.index[entries], self.owners(rows, entries)] = self.values[entries].to(dtype)
        return out

    def is_canonical(self) -> bool:
        """Return whether the indices rise within each row."""
        for rows, entries in self.panels():
            if ((self.index[entries].diff() <= 0) & (self.owners(rows, entries).diff() == 0)).any():
                return False
        return True

    def to(self, device: torch.device) -> "Compressed":
        return Compressed(self.starts.to(device), self.index.to(device), self.values.to(device), self.width)
