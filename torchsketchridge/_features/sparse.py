"""A sparse X, from SciPy or torch. It is kept by rows and by columns, with its empty columns left out."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import as_tensor, check_tensor, not_finite
from .._linalg.speeds import speeds
from .._progress import track
from .base import Columns, Cost, Features, Moments, compute_dtype
from .blocks import slices


class _Compressed:
    """A matrix in compressed rows, from entries that are sorted by row and distinct."""

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        index_dtype = torch.int32 if max(len(values), *shape) < 2**31 else torch.int64
        self.starts = torch.searchsorted(rows, torch.arange(shape[0] + 1, device=rows.device)).to(index_dtype)
        self.columns, self.values, self.shape = columns.to(index_dtype), values, shape
        self._tensors: dict[torch.dtype, Tensor] = {}

    def set_values(self, values: Tensor) -> None:
        self.values, self._tensors = values, {}

    def times(self, dense: Tensor) -> Tensor:
        if dense.dtype not in self._tensors:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
                self._tensors[dense.dtype] = torch.sparse_csr_tensor(
                    self.starts, self.columns, self.values.to(dense.dtype), self.shape, check_invariants=False
                )
        matrix = self._tensors[dense.dtype]
        return (matrix @ dense[:, 0].contiguous())[:, None] if dense.shape[1] == 1 else matrix @ dense.contiguous()

    def dense_rows_transposed(self, index: Columns, dtype: torch.dtype) -> Tensor:
        starts = self.starts[:-1][index].long()
        counts = self.starts[1:][index] - starts
        owner = torch.repeat_interleave(counts)
        entry = torch.arange(len(owner), device=owner.device) + (starts - counts.cumsum(0) + counts)[owner]
        out = torch.zeros(self.shape[1], len(starts), dtype=dtype, device=owner.device)
        out[self.columns[entry].long(), owner] = self.values[entry].to(dtype)
        return out


def _entries(X: Any) -> Tensor:
    """X as a coalesced COO tensor in the dtype of the computation."""
    if isinstance(X, Tensor):
        check_tensor(X, "X")
        if X.dense_dim():
            raise ValueError("X is a hybrid sparse tensor, with a dense dimension: pass X.to_dense().")
        coo = X.detach().to_sparse_coo()
        indices, values = coo._indices(), coo._values()
    else:
        coo = X.tocoo()
        indices = torch.stack([as_tensor(coo.row, "X").long(), as_tensor(coo.col, "X").long()])
        values = as_tensor(coo.data, "X")
    shape = tuple(X.shape)
    if len(values) and ((indices < 0).any() or (indices.amax(1).cpu() >= torch.tensor(shape, device="cpu")).any()):
        raise ValueError(f"X holds indices outside its shape {shape}: rebuild the sparse matrix.")
    dtype = compute_dtype(values.dtype)
    entries = torch.sparse_coo_tensor(indices, values.to(dtype), shape, check_invariants=False).coalesce()
    if values.dtype == torch.bool:  # a repeated True is still True
        entries.values().clamp_(max=1)
    return entries


def _with_common_columns_filled(entries: Tensor) -> Tensor:
    """Store the zeros of columns that are mostly nonzero, so that a large mean can be taken off them."""
    counts, n = entries.indices()[1].bincount(), entries.shape[0]
    common = ((2 * counts >= n) & (counts < n)).nonzero()[:, 0]
    if not len(common):
        return entries
    zeros = torch.cartesian_prod(torch.arange(n, device=common.device), common).T
    indices, values = torch.cat([entries.indices(), zeros], 1), F.pad(entries.values(), (0, zeros.shape[1]))
    return torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=False).coalesce()


class Sparse(Features):
    reads_rows = True

    def __init__(self, X: Any, device: torch.device) -> None:
        entries = _with_common_columns_filled(_entries(X)).to(device)
        (rows, columns), self._values = entries.indices(), entries.values()
        sorted_columns, self._column_order = columns.sort(stable=True)
        self._used, packed, self._counts = sorted_columns.unique_consecutive(return_inverse=True, return_counts=True)
        packed_by_row = torch.empty_like(packed).scatter_(0, self._column_order, packed)
        n, used = X.shape[0], len(self._used)
        self._by_rows = _Compressed(rows, packed_by_row, self._values, (n, used))
        self._by_columns = _Compressed(packed, rows[self._column_order], self._values[self._column_order], (used, n))
        super().__init__((n, X.shape[1]), self._values.dtype, device)

    @property
    def step_precision(self) -> torch.dtype:
        """Float32 even for float64 data: a copy of the values is small, and the products take half the time."""
        return torch.float32 if self._in_range(self.moments, torch.float32) else torch.float64

    def _unpack(self, packed: Tensor) -> Tensor:
        if len(self._used) == self.p:
            return packed
        return packed.new_zeros(self.p, *packed.shape[1:]).index_copy_(0, self._used, packed)

    def stored_times(self, coef: Tensor) -> Tensor:
        self.passes += 1
        return self._by_rows.times(coef if len(self._used) == self.p else coef[self._used])

    def stored_transposed_times(self, vectors: Tensor) -> Tensor:
        self.passes += 1
        return self._unpack(self._by_columns.times(vectors))

    def stored_gram_times(self, vectors: Tensor) -> Tensor:
        self.passes += 2
        return self._by_rows.times(self._by_columns.times(vectors))

    def _blocks(self, count: int, length: int) -> Iterator[slice]:
        self.passes += 1
        return track(slices(count, 4 * speeds(self.device).block_elements // max(1, length)), "reading X", "block")

    def stored_row_gram(self, dtype: torch.dtype) -> Tensor:
        gram = torch.empty(self.rows, self.rows, dtype=dtype, device=self.device)
        for rows in self._blocks(self.rows, max(len(self._used), self.rows)):
            gram[:, rows] = self._by_rows.times(self._by_rows.dense_rows_transposed(rows, dtype))
        return gram

    def stored_row_squares(self, dtype: torch.dtype) -> Tensor:
        self.passes += 1
        squares = self._by_columns.values.square().to(dtype)
        return squares.new_zeros(self.rows).index_add_(0, self._by_columns.columns.long(), squares)

    def column_gram(self, dtype: torch.dtype) -> Tensor:
        gram = torch.zeros(self.p, self.p, dtype=dtype, device=self.device)
        for columns, block in self.column_blocks(dtype):
            weighted = self.restore_dead(block.mul_(self.root.to(dtype)))
            gram[:, columns] = self._unpack(self._by_columns.times(weighted))
        return gram

    def stored_columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        out = torch.zeros(self.rows, len(index), dtype=dtype, device=self.device)
        used = torch.isin(index, self._used)
        out[:, used] = self._by_columns.dense_rows_transposed(torch.searchsorted(self._used, index[used]), dtype)
        return out

    def stored_column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        for columns in self._blocks(len(self._used), self.rows):
            yield self._used[columns], self._by_columns.dense_rows_transposed(columns, dtype)

    def row_blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        for rows in self._blocks(self.rows, self.p):
            block = self._unpack(self._by_rows.dense_rows_transposed(rows, dtype) - self._offset.to(dtype)[:, None]).T
            yield rows, block * self.weights[rows, None].sqrt().to(dtype)

    def _measure(self, dtype: torch.dtype) -> Moments:
        self.passes += 1
        owner = self._by_rows.columns.long()
        weights = self.weights.repeat_interleave(self._by_rows.starts.diff().long())

        def column_sums(terms: Tensor) -> Tensor:
            return terms.new_zeros(len(self._used)).index_add_(0, owner, terms)

        values = self._values.double() * self.scale
        shift = values.new_zeros(len(self._used))
        if self.centre:
            # A mean that dwarfs a column's spread costs digits. Shifting a full column fills nothing in.
            full = self._counts == self.rows
            shift = torch.where(full, column_sums(weights * values) / self.total_weight, 0)
            values -= shift[owner]
        self._by_rows.set_values(values)
        self._by_columns.set_values(values[self._column_order])
        stored = column_sums(weights * values.square())
        offset = column_sums(weights * values) / self.total_weight * self.centre
        self._offset = offset
        has_gaps = column_sums((weights > 0).double()) < self.n
        gap_weight = (self.total_weight - column_sums(weights)).clamp_min_(0) * has_gaps
        squares = column_sums(weights * (values - offset[owner]).square()) + gap_weight * offset.square()
        mean = self._unpack((shift + offset) / self.scale)
        return Moments(mean, self._unpack(squares), float(squares.sum()), float(stored.sum()))

    def _largest_magnitude(self) -> float:
        if not self._values.isfinite().all():
            raise not_finite("X", self._values)
        return float(self._values.abs().max()) if len(self._values) else 0.0

    def cost(self) -> Cost:
        speed, entries = speeds(self.device), len(self._values)
        vector = 2 * (entries + 4 * len(self._used)) / (0.06 * speed.rate(self.precision))
        return Cost(24 * entries / speed.bandwidth, vector, min(self.rows, self.p) * vector)
