"""A dense X may have any dtype and layout, and may lie in memory, in a mapped file or on another device."""

import contextlib
import math
import mmap
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import memory, native
from .._backend.host import CPU, upload
from .._backend.native_blocked import PANEL, Lines
from .._backend.native_sweeps import DenseRows
from .._backend.precision import HALF, INTEGER, Precision, chain_rounding, operand_epsilon
from .._backend.products import aligned_slices, has_blas_layout, matmul, slices
from .._backend.progress import track
from .._backend.ranges import MOST_CANCELLATION
from .._backend.short_sums import short_matmul, short_rounding
from .._backend.tensor_cores import half_matmul, has_mixed_product
from .._checks.values import NotFiniteError, can_share, exact_below, not_finite, plain_dtype, share
from .base import Columns, Footprint, Rounding, Storage, compute_dtype, scaled
from .blocks import Scratch, round_trip_in_one_pass
from .missing import Filling
from .moments import SMALLEST_SAFE_SQUARE, ColumnMoments, block_moments, weighted_sums

ALL = slice(None)
_MOST_MEASURED_AGAIN = 1 / 16  # of the columns, past which gathering them costs as much as an exact pass


def open_dense(X: Tensor | np.ndarray, device: torch.device) -> "Dense":
    """Return the storage of an array or tensor, without copying it."""
    limit = exact_below(X.dtype)
    is_mapped = memory_map_of(X) is not None
    if isinstance(X, np.ndarray) and can_share(X):
        X = share(X)
    if isinstance(X, Tensor):
        stored = X.dtype
        strides = X.stride()
        X = X.detach().view(torch.uint8) if stored == torch.bool else X.detach()
    else:
        stored = torch.from_numpy(np.empty(0, plain_dtype(X))).dtype
        strides = X.strides
    return Dense(
        values=X,
        item_bytes=stored.itemsize,
        is_column_major=abs(strides[0]) < abs(strides[1]),
        is_mapped=is_mapped,
        n_rows=X.shape[0],
        n_local_columns=X.shape[1],
        dtype=compute_dtype(stored),
        device=device,
        exact_below=limit,
    )


def memory_map_of(array: Any) -> mmap.mmap | None:
    """Return the map of the file that an array is a view of, or None."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


@dataclass(frozen=True, eq=False, kw_only=True)
class Dense(Storage):
    """A product takes the first of three ways that can serve: the kernels, one BLAS call, or converted tiles."""

    values: Any  # a tensor, or an array that torch cannot share
    item_bytes: int
    is_column_major: bool
    is_mapped: bool = False
    rows: Tensor | None = None  # those of `values` that are in view
    filling: Filling | None = None
    has_short_sums: bool = False

    def select_rows(self, index: Tensor) -> "Dense":
        rows = index if self.rows is None else self.rows[index]
        return replace(self, rows=rows, n_rows=len(index), pass_share=self._share_of(index))

    def shifted(self, means: Tensor) -> "Dense":
        return replace(self, shift=means.to(self.dtype).double())

    @property
    def _is_elsewhere(self) -> bool:
        """Return whether X lies on another device than the one that works on it."""
        return self.device != (self.values.device if isinstance(self.values, Tensor) else CPU)

    def resident(self) -> "Dense":
        """Move X if it takes at most half of the free memory, so that the work has room."""
        if not self._is_elsewhere or 2 * self.footprint(self.dtype).uploaded_bytes > memory.free_bytes(self.device):
            return self
        with contextlib.suppress(torch.OutOfMemoryError):
            values = torch.empty(
                self.n_rows, self.n_columns, dtype=self._read(slice(1), slice(1)).dtype, device=self.device
            )
            for rows, columns in self._tiles():
                values[rows, columns] = upload(self._read(rows, columns), self.device)
            facts = {field.name: getattr(self, field.name) for field in fields(Storage)}
            facts |= {"item_bytes": self.item_bytes, "filling": self.filling}
            return Dense(values=values, is_column_major=False, **facts)
        return self

    def in_float32(self) -> "Dense":
        narrow = replace(self, dtype=torch.float32) if self.item_bytes <= 2 else self
        return narrow if self.filling is None else narrow.filled(self.filling)

    def in_short_sums(self) -> "Dense":
        """Return that view, unless X is streamed to its device, and so would gain nothing."""
        return self if self._is_elsewhere else replace(self, has_short_sums=True)

    def filled(self, filling: Filling) -> "Dense":
        return replace(self, filling=self._as_stored(filling))

    def _as_stored(self, filling: Filling) -> Filling:
        """Round a filling as X's own values are, so that every product reads the same matrix."""
        code = filling.code_in(self._read(slice(0, 1), slice(0, 1)).dtype)
        return Filling(code, filling.values.to(self.device).to(self.dtype).double())

    def observed_means(self, weights: Tensor, code: float) -> Tensor:
        filling = self._as_stored(Filling(code, weights[:0]))
        if self._kernel is not None and self.rows is None:
            self.count_pass()
            sums, observed = filling.observed_sums(self.values, weights)
        else:
            sums, observed = totals = weights.new_zeros(2, self.n_columns)
            for rows, columns in self._tiles():
                block = upload(self._read(rows, columns), self.device)
                totals[:, columns] += filling.observed_sums(block, weights[rows])
        return sums.div_(observed).nan_to_num_(0, 0, 0)

    @property
    def has_cheap_rows(self) -> bool:
        return not self.is_column_major

    def shift_is_free(self, in_products: bool) -> bool:
        return not in_products or (self._kernel is not None and not self.is_column_major)

    # Reading

    def _read(self, rows: Columns, columns: Columns) -> Tensor:
        """Return a block of X as it is stored, at its rows in view."""
        if self.rows is not None:
            rows = self.rows[rows]
        if isinstance(self.values, np.ndarray):
            at: list[Any] = [part if isinstance(part, slice) else part.cpu().numpy() for part in (rows, columns)]
            both = isinstance(rows, Tensor) and isinstance(columns, Tensor)
            return torch.from_numpy(np.array(self.values[np.ix_(*at) if both else tuple(at)], plain_dtype(self.values)))
        return _gather(self.values, rows, columns)

    def _whole(self, block: Tensor, columns: Columns) -> Tensor:
        """Return a stored block with any missing values filled in."""
        if self.filling is None:
            return block
        return self.filling.of_columns(columns).write(block, None, torch.empty_like(block, dtype=self.dtype))

    def _convert(self, block: Tensor, columns: Columns, out: Tensor) -> Tensor:
        """Write a block of X to `out` as a block of Z."""
        block = upload(block, out.device)
        if self.filling is not None:
            return self.filling.of_columns(columns).write(
                block, None if self.shift is None else self.shift[columns], out
            )
        if self.shift is None:
            return out.copy_(block)
        if not block.is_cpu and block.is_floating_point():  # an accelerator converts as it subtracts, in one pass
            return torch.sub(block, self.shift[columns].to(torch.promote_types(self.dtype, out.dtype)), out=out)
        if self.dtype.itemsize > out.itemsize and block.itemsize > 2:  # subtract before the digits are lost
            return out.copy_(block.double() - self.shift[columns])
        shift = self.shift[columns].to(out.dtype)
        return torch.sub(block, shift, out=out) if block.dtype == out.dtype else out.copy_(block).sub_(shift)

    def _tiles(self, vectors: int = 1) -> Iterator[tuple[slice, slice]]:
        """Yield the rows and columns of each tile of one pass, in the order of storage."""
        self.count_pass()
        elements = self.block_elements(min(vectors << 13, 1 << 24))
        lines, length = (self.n_columns, self.n_rows) if self.is_column_major else (self.n_rows, self.n_columns)
        run = min(length, max(elements // min(lines, 256), 1))
        for outer in track(slices(lines, elements // run), "reading X", "block"):
            for inner in slices(length, run):
                yield (inner, outer) if self.is_column_major else (outer, inner)

    def _converted_tiles(
        self, dtype: torch.dtype, vectors: int, may_view: bool = False
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield each tile of one pass as a block of Z in this dtype, with its rows and columns.

        With `may_view` they are X's own memory, and must not be written to.
        """
        scratch = Scratch(dtype, self.device)
        for rows, columns in self._tiles(vectors):
            block = self._read(rows, columns)
            yield rows, columns, block if may_view else self._convert(block, columns, scratch.like(block))

    def _by_columns(self, width: int, dtype: torch.dtype, may_view: bool = False) -> Iterator[tuple[slice, Tensor]]:
        """Yield blocks of Z of about this width.

        With `may_view` they are X's own memory, and must not be written to.
        """
        self.count_pass()
        scratch = Scratch(dtype, self.device)
        cut = slices if self.device == CPU else aligned_slices
        for columns in track(cut(self.n_columns, width), "reading X", "block"):
            block = self._read(ALL, columns)
            yield columns, block if may_view else self._convert(block, columns, scratch.like(block))

    def columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        if isinstance(index, slice):
            block = self._read(ALL, index)
            return self._convert(block, index, torch.empty(block.shape, dtype=dtype, device=self.device))
        # A large sample of columns touches most pages of each row.
        self.count_pass(not self.is_column_major and len(index) > self.n_columns / 1024)
        out = torch.empty(self.n_rows, len(index), dtype=dtype, device=self.device)
        for rows in slices(self.n_rows, self.block_elements() // max(1, len(index))):
            self._convert(self._read(rows, index), index, out[rows])
        return out

    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        return self._by_columns(self.gram_block_length(self.n_rows, self.n_columns), dtype)

    def row_blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        self.count_pass()
        scratch = Scratch(dtype, self.device)
        height = self.gram_block_length(self.n_columns, self.n_rows)
        for rows in track(slices(self.n_rows, height), "reading X", "block"):
            block = self._read(rows, ALL)
            yield rows, self._convert(block, ALL, scratch.like(block))

    # Products

    @cached_property
    def _kernel(self) -> native.Matrix | None:
        """Return Z as the kernels read it, or Zᵀ if X is stored by columns. Return None if they cannot."""
        if not isinstance(self.values, Tensor) or self.device != CPU:
            return None
        code, fill = (None, None) if self.filling is None else (self.filling.code, self.filling.values)
        if not self.is_column_major:
            matrix = native.Matrix(self.values, self.rows, self.shift, code=code, column_fill=fill)
            return matrix if native.accepts(self.values) else None
        is_readable = self.rows is None and native.accepts(self.values.T)
        return native.Matrix(self.values.T, row_shift=self.shift, code=code, row_fill=fill) if is_readable else None

    def row_kernel(self, scales: Tensor | None) -> tuple[DenseRows, Columns] | None:
        is_readable = self._kernel is not None and not self.is_column_major
        return (DenseRows(self._kernel), slice(0, self.n_columns)) if is_readable and self._kernel else None

    def _is_ready_for_blas(self, dtype: torch.dtype) -> bool:
        """Return whether one BLAS call on X as it is stored can give a product in this dtype."""
        values = self.values
        is_plain = isinstance(values, Tensor) and self.shift is None and self.filling is None
        is_plain = is_plain and values.dtype == dtype and values.device == self.device and has_blas_layout(values)
        return is_plain and self._may_multiply_all_rows

    @cached_property
    def _may_multiply_all_rows(self) -> bool:
        """Return whether the rows out of view are few and finite. Multiplying them by zero then beats a gather."""
        if self.rows is None or 2 * self.n_rows < len(self.values):
            return self.rows is None
        if not self.values.is_floating_point():
            return True
        is_out = torch.ones(len(self.values), dtype=torch.bool, device=self.device).index_fill_(0, self.rows, False)
        pieces = is_out.nonzero()[:, 0].split(max(1, self.block_elements() // self.n_columns))
        return bool(torch.stack([_gather(self.values, piece, ALL).isfinite().all() for piece in pieces]).all())

    @cached_property
    def _with_all_rows(self) -> "Dense | None":
        """Return the view of every stored row, if X lies by columns and only that view suits the kernels."""
        if self.rows is None or not (self.is_column_major and isinstance(self.values, Tensor)):
            return None
        every = replace(self, rows=None, n_rows=len(self.values))
        return every if every._kernel is not None and self._may_multiply_all_rows else None

    def _at_all_rows(self, vectors: Tensor) -> Tensor:
        """Return the vectors with zeros at the rows that are out of view."""
        if self.rows is None:
            return vectors
        return vectors.new_zeros(len(self.values), vectors.shape[1]).index_add_(0, self.rows, vectors)

    def _in_view(self, fitted: Tensor) -> Tensor:
        """Return the rows that are in view, in float64."""
        return (fitted if self.rows is None else fitted[self.rows]).double()

    @property
    def _lines(self) -> Lines:
        """Return the rows of Z, as the blocked kernel reads them."""
        assert self._kernel is not None
        return Lines(self._kernel, is_transposed=self.is_column_major)

    def _by_kernel(self, vectors: Tensor, transposed: bool, precision: Precision | None = None) -> Tensor:
        """Return Z @ vectors, or Zᵀ @ vectors, from the kernels."""
        assert self._kernel is not None
        self.count_pass()
        vectors = vectors.double() if self.item_bytes == 8 else vectors
        if vectors.shape[1] <= native.THIN:
            multiply = self._kernel.times if transposed == self.is_column_major else self._kernel.transposed_times
            return multiply(vectors)
        lines = self._lines.T if transposed else self._lines
        out = vectors.new_empty(lines.shape[0], vectors.shape[1], dtype=vectors.dtype if transposed else torch.float64)
        return lines.times(vectors, out, precision or Precision.of(vectors.dtype))

    def _sums_are_short(self, dtype: torch.dtype) -> bool:
        return self.has_short_sums and dtype == torch.float32

    def _takes_one_call(self, dtype: torch.dtype) -> bool:
        """Return whether a product is one BLAS call. Short sums go by blocks, which bound their memory."""
        return self._is_ready_for_blas(dtype) and not self._sums_are_short(dtype)

    def _multiply(self, block: Tensor, vectors: Tensor) -> Tensor:
        """Return the product of a block with vectors, to within `rounding`."""
        return (short_matmul if self._sums_are_short(vectors.dtype) else matmul)(block, vectors)

    def times(self, coef: Tensor) -> Tensor:
        if self._kernel is not None:
            return self._by_kernel(coef, transposed=False).double()
        if self._with_all_rows is not None:
            return self._in_view(self._with_all_rows.times(coef))
        if self._takes_one_call(coef.dtype):
            self.count_pass()
            return self._in_view(matmul(self.values, coef))
        fitted = coef.new_zeros(self.n_rows, coef.shape[1], dtype=torch.float64)
        may_view = self._is_ready_for_blas(coef.dtype)
        for rows, columns, block in self._converted_tiles(coef.dtype, coef.shape[1], may_view):
            fitted[rows] += self._multiply(block, coef[columns])
        return fitted

    def transposed_times(self, vectors: Tensor) -> Tensor:
        if self._kernel is not None:
            return self._by_kernel(vectors, transposed=True).to(vectors.dtype)
        if self._with_all_rows is not None:
            return self._with_all_rows.transposed_times(self._at_all_rows(vectors))
        if self._takes_one_call(vectors.dtype):
            self.count_pass()
            return matmul(self.values.T, self._at_all_rows(vectors))
        is_short = self._sums_are_short(vectors.dtype)
        if is_short and self.n_rows <= self.n_columns:  # whole columns spare a wide X the float64 totals below
            coef = vectors.new_empty(self.n_columns, vectors.shape[1])
            for columns, block in self._whole_columns(vectors):
                coef[columns] = short_matmul(block.T, vectors)
            return coef
        coef = vectors.new_zeros(vectors.shape[1], self.n_columns, dtype=torch.float64 if is_short else None).T
        may_view = self._is_ready_for_blas(vectors.dtype)
        for rows, columns, block in self._converted_tiles(vectors.dtype, vectors.shape[1], may_view):
            coef[columns] += self._multiply(block.T, vectors[rows])
        return coef.to(vectors.dtype)

    def _whole_columns(self, vectors: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield blocks of Z's columns to multiply by these vectors. They must not be written to."""
        width = self.block_elements(self.n_rows * min(max(256, vectors.shape[1]), self.n_columns // 8)) // self.n_rows
        return self._by_columns(width, vectors.dtype, may_view=self._is_ready_for_blas(vectors.dtype))

    def _one_pass_serves_both(self, dtype: torch.dtype) -> bool:
        """Return whether to finish both products on each block of columns, and so read X once."""
        if self.n_rows > self.n_columns or self.is_mapped:
            return self.is_mapped and self.is_column_major and self.n_rows <= self.n_columns
        return self._kernel is None and self._with_all_rows is None and not self._takes_one_call(dtype)

    def round_trip(self, vectors: Tensor, scales: Tensor | None) -> tuple[Tensor, Tensor]:
        if not self._one_pass_serves_both(vectors.dtype):
            return super().round_trip(vectors, scales)
        coef = vectors.new_empty(self.n_columns, vectors.shape[1])
        return coef, round_trip_in_one_pass(self._whole_columns(vectors), vectors, scales, coef, self._multiply)

    def gram_times(self, vectors: Tensor, scales: Tensor | None, precision: Precision) -> Tensor:
        """Return Z·S²·Zᵀ @ vectors. An accelerator may multiply half-precision X as it is.

        The lost digits are safe, since the final check uses `round_trip`.
        """
        if precision == INTEGER and self._rounds_in_place:
            coef = scaled(self._by_kernel(vectors, True, precision), scales)
            return self._by_kernel(scaled(coef, scales), False, precision).double()
        if not self._multiplies_halves(vectors.dtype):
            return super().gram_times(vectors, scales, precision)
        self.count_pass(2)
        coef = scaled(half_matmul(self.values.T, self._at_all_rows(vectors)), scales)
        return self._in_view(half_matmul(self.values, scaled(coef, scales)))

    def _multiplies_halves(self, dtype: torch.dtype) -> bool:
        """Return whether X is in half precision, and tensor cores can multiply it as it is by vectors of this dtype."""
        X = self.values
        is_half = isinstance(X, Tensor) and X.dtype in (torch.float16, torch.bfloat16) and dtype == torch.float32
        return is_half and has_mixed_product(X.dtype, self.device) and self._is_ready_for_blas(X.dtype)

    @property
    def _rounds_in_place(self) -> bool:
        """Return whether the integer kernel can read X for a product, at no more passes than floats would take."""
        return self._kernel is not None and self.item_bytes < 8 and not self._one_pass_serves_both(torch.float32)

    def row_gram(self, precision: Precision, scales: Tensor | None) -> Tensor:
        gram = self._gram_in_place(True, precision, None, scales)
        return super().row_gram(precision, scales) if gram is None else gram

    def column_gram(self, precision: Precision, roots: Tensor | None, scales: Tensor | None) -> Tensor:
        gram = self._gram_in_place(False, precision, scales, roots)
        return super().column_gram(precision, roots, scales) if gram is None else gram

    def _operand_dtype(self, precision: Precision) -> torch.dtype:
        return torch.float16 if precision == HALF and self._is_plain_on_accelerator else precision.accumulator

    @property
    def _is_plain_on_accelerator(self) -> bool:
        """Return whether X is floats on an accelerator, with no missing values."""
        is_there = isinstance(self.values, Tensor) and self.values.device == self.device != CPU
        return is_there and self.values.is_floating_point() and self.filling is None

    def has_whole_gram(self, is_dual: bool, depth_scales: Tensor | None) -> bool:
        return self._kernel is not None and self._lines.has_whole_gram(depth_scales)

    def _gram_in_place(
        self, is_dual: bool, precision: Precision, line_scales: Tensor | None, depth_scales: Tensor | None
    ) -> Tensor | None:
        """Return the Gram matrix of the rows or of the columns from the kernel, or None if X must go by blocks.

        The kernel reads X once for each block of the result, which a file that memory cannot hold would not allow.
        """
        dtype = precision.accumulator
        is_narrowed = self.dtype.itemsize > dtype.itemsize and self.item_bytes > 2  # which must wait for the shift
        if self._kernel is None or is_narrowed or self.footprint(dtype).disk_bytes:
            return None
        self.count_pass()
        lines = self._lines if is_dual else self._lines.T
        of_lines, of_depth = (None if own is None else own[:, 0] for own in (line_scales, depth_scales))
        if lines.has_whole_gram(of_depth):
            return lines.whole_gram(dtype, of_lines, of_depth)
        return lines.scaled(of_lines, of_depth).gram(precision)

    def rounding(self, dtype: torch.dtype) -> Rounding:
        if self._sums_are_short(dtype):
            epsilon = operand_epsilon(dtype, self.device)
            return Rounding(short_rounding(self.n_columns, epsilon), short_rounding(self.n_rows, epsilon))
        if self._kernel is None or self._one_pass_serves_both(dtype):
            return super().rounding(dtype)
        chains = [native.CHAIN, native.TRANSPOSED_CHAIN][:: -1 if self.is_column_major else 1]
        lengths = self.n_columns, self.n_rows
        # Float64 adds up the short sums, each of which has a panel of terms or more.
        pairs = zip(chains, lengths, strict=True)
        return Rounding(
            *(chain_rounding(chain, dtype) + chain_rounding(size / PANEL, torch.float64) for chain, size in pairs)
        )

    def row_squares(self, dtype: torch.dtype, scales: Tensor | None) -> Tensor:
        if (found := self.row_kernel(scales)) is not None and self.item_bytes <= dtype.itemsize:
            self.count_pass()
            return found[0].squares(None if scales is None else scales[:, 0].square(), dtype)
        squares = torch.zeros(self.n_rows, dtype=torch.float64, device=self.device)
        for rows, columns, block in self._converted_tiles(dtype, 1):
            block = block if scales is None else block.mul_(scales[columns].T.to(dtype))
            squares[rows] += torch.linalg.vector_norm(block, dim=1).square()
        return squares

    # Measuring

    def column_moments(self, weights: Tensor, per_column_accuracy: bool) -> ColumnMoments:
        """Sum about the heaviest row in one pass, and then measure again any column whose squares left the range."""
        if self._with_all_rows is not None and self.item_bytes == 1:  # whose squares are all in range
            return Dense.column_moments(self._with_all_rows, self._at_all_rows(weights[:, None])[:, 0], False)
        reference_row = self._whole(self._read(weights.argmax()[None], ALL).to(self.device), ALL)[0].double()
        if self._kernel is not None and not self.is_column_major:
            self.count_pass()
            sums = replace(self._kernel, column_shift=reference_row).moments(weights)
        else:
            sums = reference_row.new_zeros(2, self.n_columns)
            are_ones = self.device != CPU and bool((weights == 1).all())
            for rows, columns in self._tiles():
                block = self._whole(upload(self._read(rows, columns), self.device), columns)
                sums[:, columns] += weighted_sums(block, weights[rows], reference_row[columns], are_ones)
        moments = ColumnMoments.from_sums(reference_row, sums, weights)
        total = float(sums[1].sum())
        may_underflow = self.item_bytes == 8 and (per_column_accuracy or total < 1e50 * SMALLEST_SAFE_SQUARE)
        if may_underflow or not total < math.inf:
            is_safe = (sums[1] < math.inf) & (sums[1] >= SMALLEST_SAFE_SQUARE * may_underflow)
            self._measure_again((~is_safe).nonzero()[:, 0], weights, moments)
        return moments

    def float32_moments(self) -> ColumnMoments | None:
        """Return them for floats on an accelerator, where they move a fifth of the bytes of the exact ones.

        The few columns whose mean dwarfs their spread are measured again in float64. Many make this give up.
        """
        if not self._is_plain_on_accelerator or self.item_bytes > 4 or self.rows is not None or self.kernels:
            return None
        self.count_pass()
        width = self.n_columns if self.item_bytes == 4 else max(1, self.block_elements() // self.n_rows)
        parts = [torch.var_mean(block.float(), 0, correction=0) for block in self.values.split(width, 1)]
        variances, means = (torch.cat(part).double() for part in zip(*parts, strict=True))
        doubtful = (means.square() > MOST_CANCELLATION**2 * variances).nonzero()[:, 0]
        if len(doubtful) > _MOST_MEASURED_AGAIN * self.n_columns:
            return None
        moments = ColumnMoments(means, torch.zeros_like(means), variances.mul_(self.n_rows).sqrt_(), in_float32=True)
        self._measure_again(doubtful, means.new_ones(self.n_rows), moments)
        return moments

    def _measure_again(self, index: Tensor, weights: Tensor, moments: ColumnMoments) -> None:
        """Measure the columns whose squares left float64's range, and refuse those with a value that is not finite."""
        for part in slices(len(index), self.block_elements() // self.n_rows):
            block = self._whole(self._read(ALL, index[part]).to(self.device), index[part]).double()
            if not block.isfinite().all():
                raise self._not_finite(block, index[part])
            moments.assign(index[part], block_moments(block, weights))

    def _not_finite(self, block: Tensor, index: Tensor) -> NotFiniteError:
        """Return the error that names the first bad value in a block of the columns at `index`."""
        row, place = (~block.isfinite()).nonzero()[0].tolist()
        stored_row = row if self.rows is None else int(self.rows[row])
        column = int(index[place])
        error = not_finite("X", block[row, place], f" at row {stored_row}, column {column}")
        if len(block) > 1 and block[:, place].isnan().all():
            error = NotFiniteError(f"X contains NaN in every row of column {column}: drop that column.")
        error.column = column
        return error

    def footprint(self, dtype: torch.dtype) -> Footprint:
        values = self.n_rows * self.n_columns
        stored = values * self.item_bytes
        has_kernel = self._kernel is not None or (self.device == CPU and native.VECTOR_BYTES > 0)
        by_halves = self._multiplies_halves(dtype)
        is_converted = self._kernel is None and not self._is_ready_for_blas(dtype) and not by_halves
        return Footprint(
            stored_bytes=stored,
            uploaded_bytes=stored if self._is_elsewhere else 0,
            disk_bytes=stored
            if self.is_mapped and not memory.fits(stored, CPU)
            else 0,  # past what the page cache keeps
            converted_values=values if is_converted else 0,
            kernel_values=values if has_kernel else 0,
            in_place_values=values if self._rounds_in_place else 0,
            blas_values=0 if has_kernel else values,
            reads_per_step=1 if self._one_pass_serves_both(dtype) and not by_halves else 2,
        )


def _gather(values: Tensor, rows: Columns, columns: Columns) -> Tensor:
    """Return `values` at these rows and columns, by the fastest indexing that its layout allows."""
    if isinstance(rows, slice) and isinstance(columns, slice):
        return values[rows, columns]
    if values.dtype in _SIGNED_TWIN:  # CUDA cannot index these
        return _gather(values.view(_SIGNED_TWIN[values.dtype]), rows, columns).view(values.dtype)
    if isinstance(columns, slice):
        return values[:, columns].index_select(0, rows.to(values.device))  # type: ignore[union-attr]
    columns = columns.to(values.device)
    if isinstance(rows, Tensor):
        return values[rows.to(values.device)[:, None], columns]
    return values[rows].T[columns].T if values.stride(0) < values.stride(1) else values[rows][:, columns]


_SIGNED_TWIN = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
