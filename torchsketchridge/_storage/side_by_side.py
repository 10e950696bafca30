"""The storage of `ColumnBlocks` does each operation on every block."""

import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._backend.native_sweeps import DenseRows, SparseRows
from .._backend.precision import EPSILON, Precision
from .._backend.products import slices
from .._checks.values import NotFiniteError
from .base import Columns, Footprint, Rounding, Storage
from .forms import spans
from .missing import Filling
from .moments import ColumnMoments


def side_by_side(parts: list[Storage]) -> "SideBySide":
    """Return the storage that joins these, in the widest of their dtypes."""
    held = [part for part in parts if part.n_columns] or parts
    shifts = [
        torch.zeros(part.n_columns, dtype=torch.float64, device=part.device) if part.shift is None else part.shift
        for part in parts
    ]
    return SideBySide(
        parts=tuple(parts),
        n_rows=parts[0].n_rows,
        n_local_columns=sum(part.n_columns for part in parts),
        dtype=functools.reduce(torch.promote_types, (part.dtype for part in held)),
        device=parts[0].device,
        shift=None if all(part.shift is None for part in parts) else torch.cat(shifts),
        exact_below=min(part.exact_below for part in held),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SideBySide(Storage):
    """`SideBySide` is Z = [Z₁ Z₂ …]. Its passes are those of its widest block."""

    parts: tuple[Storage, ...]

    @property
    def block_widths(self) -> tuple[int, ...]:
        return tuple(part.n_columns for part in self.parts)

    def block(self, number: int) -> Storage:
        return self.parts[number]

    @cached_property
    def _placed(self) -> list[tuple[slice, Storage]]:
        """Return each block with the slice of its columns."""
        return list(zip(spans(self.block_widths), self.parts, strict=True))

    @property
    def _widest(self) -> Storage:
        return max(self.parts, key=lambda part: part.n_columns)

    @property
    def passes(self) -> float:
        return self._widest.passes

    @property
    def reads_rows(self) -> bool:
        return all(part.reads_rows for part in self.parts)

    @property
    def has_cheap_rows(self) -> bool:
        return all(part.has_cheap_rows or part.n_columns < self.n_columns / 100 for part in self.parts)

    @property
    def kernels(self) -> list[tuple[slice, Storage]]:
        placed = ((span.start, *kernel) for span, part in self._placed for kernel in part.kernels)
        return [(slice(start + own.start, start + own.stop), kernel) for start, own, kernel in placed]

    def shift_is_free(self, in_products: bool) -> bool:
        return all(part.shift_is_free(in_products) or part.n_columns < self.n_columns / 100 for part in self.parts)

    # Views

    def select_rows(self, index: Tensor) -> "SideBySide":
        return side_by_side([part.select_rows(index) for part in self.parts])

    def shifted(self, means: Tensor) -> "SideBySide":
        return side_by_side([part.shifted(means[span]) for span, part in self._placed])

    def tolerating_nan(self) -> "SideBySide":
        return side_by_side([part.tolerating_nan() for part in self.parts])

    def filled(self, filling: Filling) -> "SideBySide":
        return side_by_side([part.filled(filling.of_columns(span)) for span, part in self._placed])

    def observed_means(self, weights: Tensor, code: float) -> Tensor:
        return torch.cat([part.observed_means(weights, code) for part in self.parts])

    def symmetrised(self, active: Tensor | None) -> "SideBySide":
        return side_by_side([part.symmetrised(active) for part in self.parts]) if self.kernels else self

    def resident(self) -> "SideBySide":
        return side_by_side([part.resident() for part in self.parts])

    def in_float32(self) -> "SideBySide":
        return side_by_side([part.in_float32() for part in self.parts])

    def in_short_sums(self) -> "SideBySide":
        return replace(self, parts=tuple(part.in_short_sums() for part in self.parts))

    def uncounted(self) -> "SideBySide":
        return replace(self, parts=tuple(part.uncounted() for part in self.parts))

    # Products

    def _sum(self, term: Callable[[Storage, Tensor | None], Tensor], by_column: Tensor | None) -> Tensor:
        """Add up `term(block, its part of by_column)` over the blocks."""
        terms = (term(part, _cut(by_column, span)) for span, part in self._placed)
        return functools.reduce(Tensor.add_, terms)

    def times(self, coef: Tensor) -> Tensor:
        return functools.reduce(Tensor.add_, (part.times(coef[span]) for span, part in self._placed))

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return torch.cat([part.transposed_times(vectors) for part in self.parts])

    def adjoint_times(self, vectors: Tensor) -> Tensor:
        return torch.cat([part.adjoint_times(vectors) for part in self.parts])

    def sizes_of_coef(self, coef: Tensor) -> Tensor:
        return torch.cat([part.sizes_of_coef(coef[span]) for span, part in self._placed]) if self.kernels else coef

    def sizes_of_products(self, products: Tensor, vectors: Tensor) -> Tensor:
        if not self.kernels:
            return products
        return torch.cat([part.sizes_of_products(products[span], vectors) for span, part in self._placed])

    def round_trip(self, vectors: Tensor, scales: Tensor | None) -> tuple[Tensor, Tensor]:
        coefs, fitted = zip(*(part.round_trip(vectors, _cut(scales, span)) for span, part in self._placed), strict=True)
        return torch.cat(coefs), functools.reduce(Tensor.add_, fitted)

    def gram_times(self, vectors: Tensor, scales: Tensor | None, precision: Precision) -> Tensor:
        return self._sum(lambda part, own: part.gram_times(vectors, own, precision), scales)

    def row_kernel(self, scales: Tensor | None) -> tuple[DenseRows | SparseRows, Columns] | None:
        """Return the kernel of the penalised block, if there is just one, as there is beside covariates."""
        placed = self._penalised(scales)
        if len(placed) != 1 or (found := placed[0][1].row_kernel(_cut(scales, placed[0][0]))) is None:
            return None
        return found[0], _moved(found[1], placed[0][0].start)

    def count_pass(self, count: float = 1) -> None:
        self._widest.count_pass(count)

    def rounding(self, dtype: torch.dtype) -> Rounding:
        """Return the worst block's rounding, which holds for all by Cauchy–Schwarz. Float64 adds the blocks up."""
        each = [part.rounding(dtype) for part in self.parts]
        return Rounding(max(own.times for own in each) + len(each) * EPSILON, max(own.transposed for own in each))

    def _penalised(self, scales: Tensor | None) -> list[tuple[slice, Storage]]:
        """Return the blocks that have a column whose scale is not zero."""
        return [(span, part) for span, part in self._placed if scales is None or scales[span].any()]

    def row_gram(self, precision: Precision, scales: Tensor | None) -> Tensor:
        placed = self._penalised(scales) or self._placed
        return functools.reduce(Tensor.add_, (part.row_gram(precision, _cut(scales, span)) for span, part in placed))

    def has_whole_gram(self, is_dual: bool, depth_scales: Tensor | None) -> bool:
        return is_dual and all(
            part.has_whole_gram(True, _cut(depth_scales, span)) for span, part in self._penalised(depth_scales)
        )

    def row_squares(self, dtype: torch.dtype, scales: Tensor | None) -> Tensor:
        return self._sum(lambda part, own: part.row_squares(dtype, own), scales)

    def column_moments(self, weights: Tensor, per_column_accuracy: bool) -> ColumnMoments:
        moments = ColumnMoments.zeros(self.n_columns, self.device)
        for number, (span, part) in enumerate(self._placed):
            try:
                moments.assign(span, part.column_moments(weights, per_column_accuracy))
            except ValueError as error:
                placed = type(error)(f"In block {number}: {error}")
                if (
                    isinstance(error, NotFiniteError)
                    and isinstance(placed, NotFiniteError)
                    and error.column is not None
                ):
                    placed.column = span.start + error.column
                raise placed from None
        return moments

    # Blocks

    def columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        if isinstance(index, slice):
            start, stop, _ = index.indices(self.n_columns)
            wanted: list[Columns] = [
                slice(max(start, span.start) - span.start, min(stop, span.stop) - span.start)
                for span, _ in self._placed
            ]
        else:
            wanted = [index[(index >= span.start) & (index < span.stop)] - span.start for span, _ in self._placed]
        pieces = [
            part.columns(own, dtype)
            for own, part in zip(wanted, self.parts, strict=True)
            if (own.start < own.stop if isinstance(own, slice) else len(own))
        ]
        pieces = pieces or [torch.empty(self.n_rows, 0, dtype=dtype, device=self.device)]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)

    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        for span, part in self._placed:
            for own, block in part.column_blocks(dtype):
                yield _moved(own, span.start), block

    def row_blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        self.count_pass()
        for rows in slices(self.n_rows, self.gram_block_length(self.n_columns, self.n_rows)):
            view = self.select_rows(torch.arange(rows.start, rows.stop, device=self.device))
            yield rows, view.columns(slice(None), dtype)

    def footprint(self, dtype: torch.dtype) -> Footprint:
        return functools.reduce(operator.add, (part.footprint(dtype) for part in self.parts))


def _moved(columns: Columns, start: int) -> Columns:
    """Return a block's own columns as columns of the whole."""
    return slice(columns.start + start, columns.stop + start) if isinstance(columns, slice) else columns + start


def _cut(by_column: Tensor | None, span: slice) -> Tensor | None:
    return None if by_column is None else by_column[span]
