"""A sparse X, from SciPy or torch, is read by rows, in the user's own arrays where they are in order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._backend import native, peak
from .._backend.native_sweeps import SparseRows
from .._backend.precision import Precision, chain_rounding
from .._backend.products import slices
from .._backend.progress import track
from .._checks.values import as_tensor, check_tensor, exact_below, not_finite
from .base import Columns, Footprint, Rounding, Storage, compute_dtype, scaled
from .blocks import sum_of_grams
from .compressed import Compressed
from .moments import ColumnMoments

_DENSE_SHARE = 1 / 24  # of a column's entries, from which its products cost less as part of a dense matrix


def open_sparse(X: Any, device: torch.device) -> "Sparse":
    """Return the storage of a sparse matrix in any format."""
    rows, columns = X.shape
    peak.design(rows, columns).require(device)
    matrix, is_by_columns = _from_torch(X) if isinstance(X, Tensor) else _from_scipy(X)
    stored = matrix.values.dtype
    if stored in (torch.uint16, torch.uint32, torch.uint64):  # which torch can do little with
        matrix = replace(matrix, values=matrix.values.double())
    matrix = matrix.to(device).transposed() if is_by_columns else matrix.to(device)
    used = None
    if 2 * len(matrix.values) < columns:  # as after hashing: products then skip the empty columns
        used, packed = matrix.index.unique(return_inverse=True)
        matrix = replace(matrix, index=packed.to(used.dtype), width=len(used), transpose=None)
        used = used.long()
    dtype = compute_dtype(stored)
    limit = exact_below(stored)
    return Sparse(
        by_rows=matrix, used=used, n_rows=rows, n_local_columns=columns, dtype=dtype, device=device, exact_below=limit
    )


def _compressed(starts: Tensor, index: Tensor, values: Tensor, shape: tuple[int, int]) -> Compressed:
    """Return the arrays of a matrix that is compressed along its first dimension, with every index checked."""
    size = int(starts[-1]) if len(starts) == shape[0] + 1 else -1
    is_sound = 0 <= size <= min(len(index), len(values)) and int(starts[0]) == 0 and bool((starts.diff() >= 0).all())
    if not is_sound or (size and not 0 <= int(index[:size].min()) <= int(index[:size].max()) < shape[1]):
        raise ValueError("X holds indices outside its shape: rebuild the sparse matrix.")
    dtype = torch.int32 if max(size, *shape) < 2**31 else torch.int64
    return Compressed(starts.to(dtype).contiguous(), index[:size].to(dtype).contiguous(), values[:size], shape[1])


def _from_scipy(X: Any) -> tuple[Compressed, bool]:
    """Return the matrix with sorted, distinct entries, and whether it is compressed by columns."""
    X = X if getattr(X, "format", None) in ("csr", "csc") else X.tocoo()
    if X.format == "coo":
        if X.nnz and not all(
            0 <= at.min() <= at.max() < size for at, size in zip((X.row, X.col), X.shape, strict=True)
        ):
            raise ValueError("X holds indices outside its shape: rebuild the sparse matrix.")
        ordered = X.tocsr()
        return _from_scipy(ordered if ordered.nnz == X.nnz else _widened(X).tocsr())
    is_by_columns = X.format == "csc"
    starts, index, values = (as_tensor(array, "X") for array in (X.indptr, X.indices, X.data))
    matrix = _compressed(starts, index, values, X.shape[::-1] if is_by_columns else X.shape)
    if matrix.is_canonical():
        return matrix, is_by_columns
    ordered = X.copy()
    ordered.has_sorted_indices = False  # SciPy's own marks may be stale
    ordered.sort_indices()
    if not replace(matrix, index=as_tensor(ordered.indices, "X")).is_canonical():
        ordered = _widened(ordered)
        ordered.has_canonical_format = False
        ordered.sum_duplicates()
    return _from_scipy(ordered)


def _widened(X: Any) -> Any:
    """Return X in a dtype that the sum of repeated entries cannot overflow. A repeated True stays True."""
    if X.dtype.kind not in "iu":
        return X
    wide = X.copy()
    wide.data = X.data.astype("i8" if X.dtype.itemsize < 8 else X.dtype)
    return wide


def _from_torch(X: Tensor) -> tuple[Compressed, bool]:
    """Return the matrix with sorted, distinct entries, and whether it is compressed by columns."""
    check_tensor(X, "X")
    if X.dense_dim():
        raise ValueError("X is a hybrid sparse tensor, with a dense dimension: pass X.to_dense().")
    X, (rows, columns) = X.detach(), X.shape
    if X.layout == torch.sparse_csr:
        matrix = _compressed(X.crow_indices(), X.col_indices(), X.values(), (rows, columns))
    elif X.layout == torch.sparse_csc:
        matrix = _compressed(X.ccol_indices(), X.row_indices(), X.values(), (columns, rows))
    if X.layout in (torch.sparse_csr, torch.sparse_csc) and matrix.is_canonical():
        return matrix, X.layout == torch.sparse_csc
    coo = X.to_sparse_coo()
    indices = coo._indices()
    values = coo._values()
    if len(values) and (int(indices.min()) < 0 or int(indices[0].max()) >= rows or int(indices[1].max()) >= columns):
        raise ValueError("X holds indices outside its shape: rebuild the sparse matrix.")
    if X.layout != torch.sparse_coo or not coo.is_coalesced():
        wide = values.to(compute_dtype(values.dtype) if values.is_floating_point() else torch.int64)
        coo = torch.sparse_coo_tensor(indices, wide, X.shape, device=X.device, check_invariants=False).coalesce()
        indices = coo.indices()
        values = coo.values() > 0 if values.dtype == torch.bool else coo.values()
    starts = torch.searchsorted(indices[0].contiguous(), torch.arange(rows + 1, device=X.device))
    return _compressed(starts, indices[1], values, (rows, columns)), False


@dataclass(frozen=True, eq=False, kw_only=True)
class Sparse(Storage):
    """`Sparse` holds X by rows, and by columns too once a product with Xᵀ needs that."""

    by_rows: Compressed
    used: Tensor | None  # the columns that `by_rows` holds, if it leaves out the empty ones

    @cached_property
    def _by_columns(self) -> Compressed:
        return self.by_rows.transposed()

    def shift_is_free(self, in_products: bool) -> bool:
        return False

    def select_rows(self, index: Tensor) -> "Sparse":
        return replace(self, by_rows=self.by_rows.select(index), n_rows=len(index), pass_share=self._share_of(index))

    def shifted(self, means: Tensor) -> "Sparse":
        """Return X less the means of those columns that have no implicit zeros, since that adds no entries.

        A column with a gap has a spread of at least its mean over √n, so it loses few digits.
        """
        matrix = self.by_rows
        shift = torch.where(matrix.column_counts() == self.n_rows, self._pack(means), 0)
        if not shift.any():
            return self
        values = matrix.values.to(torch.float64, copy=True)
        for _, entries in matrix.panels():
            values[entries] -= shift[matrix.index[entries]]
        return replace(self, by_rows=replace(matrix, values=values, transpose=None), shift=self._unpack(shift))

    def _pack(self, full: Any) -> Any:
        """Return the entries of the columns that are used, from one for each column."""
        return full if self.used is None or full is None else full[self.used]

    def _unpack(self, packed: Tensor) -> Tensor:
        """Undo `_pack`, with zeros for the empty columns."""
        if self.used is None:
            return packed
        return packed.new_zeros(self.n_columns, *packed.shape[1:]).index_copy_(0, self.used, packed)

    # Products

    def times(self, coef: Tensor) -> Tensor:
        self.count_pass()
        return self.by_rows.times(self._pack(coef)).double()

    def transposed_times(self, vectors: Tensor) -> Tensor:
        self.count_pass()
        return self._unpack(self._by_columns.times(vectors))

    def gram_times(self, vectors: Tensor, scales: Tensor | None, precision: Precision) -> Tensor:
        self.count_pass(2)
        scales = self._pack(scales)
        return self.by_rows.times(scaled(scaled(self._by_columns.times(vectors), scales), scales)).double()

    def row_kernel(self, scales: Tensor | None) -> tuple[SparseRows, Columns] | None:
        matrix = self.by_rows
        if not (native.VECTOR_BYTES and native.is_plain(matrix.values) and matrix.index.dtype == torch.int32):
            return None
        return self._kernel_rows, slice(0, self.n_columns) if self.used is None else self.used

    @cached_property
    def _kernel_rows(self) -> SparseRows:
        matrix = self.by_rows
        is_readable = matrix.values.dtype in (torch.float32, torch.float64)
        return SparseRows(matrix.starts, matrix.index, matrix.values if is_readable else matrix.values.to(self.dtype))

    def rounding(self, dtype: torch.dtype) -> Rounding:
        """Return the rounding of sums that are each one chain. No column is longer than X is tall."""
        return Rounding(chain_rounding(self.by_rows.longest_row, dtype), chain_rounding(self.n_rows, dtype))

    def _blocks(self, count: int, length: int) -> Iterator[slice]:
        """Count a pass, and yield slices of `count` lines of this length that are small enough to make dense."""
        self.count_pass()
        return track(slices(count, 4 * self.block_elements() // max(1, length)), "reading X", "block")

    def row_gram(self, precision: Precision, scales: Tensor | None) -> Tensor:
        """Return (ZS)(ZS)ᵀ. Well-filled columns are made dense, and each of the others adds its own few products."""
        dtype = precision.accumulator
        self.count_pass()
        columns = self._by_columns
        scales = self._pack(scales)
        counts = columns.starts.diff()
        few = max(1, int(_DENSE_SHARE * self.n_rows))
        dense_columns = (counts > few).nonzero()[:, 0]
        filled = (
            dense_columns[some]
            for some in slices(len(dense_columns), self.gram_block_length(self.n_rows, self.n_columns))
        )

        def dense(index: Tensor) -> Tensor:
            block = columns.select(index).dense_transposed(dtype)
            return block if scales is None else block.mul_(scales[index].T.to(dtype))

        gram = sum_of_grams(map(dense, filled), self.n_rows, precision, self.device)
        for index, rows, values in columns.by_length(few, self.block_elements()):
            values = values.to(dtype) if scales is None else (values * scales[index]).to(dtype)
            places = rows[:, :, None] * self.n_rows + rows[:, None]
            gram.view(-1).index_add_(0, places.flatten(), (values[:, :, None] * values[:, None]).flatten())
        return gram

    def column_gram(self, precision: Precision, roots: Tensor | None, scales: Tensor | None) -> Tensor:
        dtype = precision.accumulator
        gram = torch.zeros(self.n_columns, self.n_columns, dtype=dtype, device=self.device)
        for columns, block in self.scaled_column_blocks(dtype, scales):
            gram[:, columns] = scaled(self._unpack(self._by_columns.times(scaled(scaled(block, roots), roots))), scales)
        return gram

    def row_squares(self, dtype: torch.dtype, scales: Tensor | None) -> Tensor:
        self.count_pass()
        matrix = self.by_rows
        scales = self._pack(scales)
        squares = torch.zeros(self.n_rows, dtype=torch.float64, device=self.device)
        for rows, entries in matrix.panels():
            values = matrix.values[entries].double()
            values = values if scales is None else values * scales[matrix.index[entries], 0]
            squares.index_add_(0, matrix.owners(rows, entries), values.square())
        return squares

    # Blocks

    def columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        if self.used is None:
            return self._by_columns.select(index).dense_transposed(dtype)
        if isinstance(index, slice):
            index = torch.arange(*index.indices(self.n_columns), device=self.device)
        out = torch.zeros(self.n_rows, len(index), dtype=dtype, device=self.device)
        is_used = torch.isin(index, self.used)
        out[:, is_used] = self._by_columns.select(torch.searchsorted(self.used, index[is_used])).dense_transposed(dtype)
        return out

    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        for columns in self._blocks(self.by_rows.width, self.n_rows):
            block = self._by_columns.select(columns).dense_transposed(dtype)
            yield columns if self.used is None else self.used[columns], block

    def row_blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        for rows in self._blocks(self.n_rows, self.n_columns):
            yield rows, self._unpack(self.by_rows.select(rows).dense_transposed(dtype)).T

    # Measuring

    def _column_units(self) -> Tensor | None:
        """Return powers of two that keep each column's squares in range, if any need that. Refuse NaN or infinity."""
        matrix, is_extreme = self.by_rows, False
        if not matrix.values.is_floating_point():
            return None
        for _, entries in matrix.panels():
            sizes = matrix.values[entries].double().abs()
            if not ((sizes < 1e100) & ((sizes > 1e-100) | (sizes == 0))).all():
                if not (sizes < math.inf).all():
                    raise not_finite("X", sizes)
                is_extreme = True
        if not is_extreme:
            return None
        largest = matrix.values.new_zeros(matrix.width).scatter_reduce_(
            0, matrix.index.long(), matrix.values.abs(), "amax"
        )
        return largest.log2_().floor_().clamp_(-1000, 1000).exp2_()

    def column_moments(self, weights: Tensor, per_column_accuracy: bool) -> ColumnMoments:
        """Sum the stored entries about the heaviest row, and add each column's implicit zeros by their weight."""
        self.count_pass()
        matrix = self.by_rows
        units = self._column_units()
        heaviest = weights.argmax()[None]
        reference_row = matrix.select(heaviest).dense_transposed(torch.float64)[:, 0]
        reference_row = reference_row if units is None else reference_row / units
        # Weights are summed in two parts. The first adds up exactly, so that a light gap is not lost beside them.
        grid = 2.0 ** (52 - math.ceil(math.log2(self.n_rows + 1)))
        coarse = (weights * grid).round_().div_(grid)
        parts = coarse, weights - coarse
        sums = reference_row.new_zeros(4, matrix.width)
        for rows, entries in matrix.panels():
            index = matrix.index[entries]
            owners = matrix.owners(rows, entries)
            values = matrix.values[entries].double()
            values = (values if units is None else values / units[index]) - reference_row[index]
            weighted = weights[owners] * values
            for total, terms in zip(
                sums, (weighted, weighted * values, *(part[owners] for part in parts)), strict=True
            ):
                total.index_add_(0, index, terms)
        gaps = ((parts[0].sum() - sums[2]) + (parts[1].sum() - sums[3])).clamp_min_(0)
        gaps *= matrix.column_counts() < self.n_rows
        sums[0] -= gaps * reference_row
        sums[1] += gaps * reference_row.square()
        moments = ColumnMoments.from_sums(reference_row, sums[:2], weights)
        fields = moments.reference_row, moments.offset, moments.norms
        return ColumnMoments(*(self._unpack(field if units is None else field * units) for field in fields))

    def footprint(self, dtype: torch.dtype) -> Footprint:
        matrix = self.by_rows
        # Each entry also fetches a scattered line of the vectors, and each column is written out.
        return Footprint(stored_bytes=24 * len(matrix.values), sparse_values=len(matrix.values) + 4 * matrix.width)
