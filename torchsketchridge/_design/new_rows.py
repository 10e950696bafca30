"""Rows that were not fitted are put in the design's terms here."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._backend.precision import DOUBLE
from .._backend.products import matmul, slices
from .._storage import Storage
from .._storage.kernel import Kernel
from .design import Design

_PART_ELEMENTS = 1 << 23  # of each temporary


class NewRows:
    """`NewRows` are treated as the design's own are: less what the unpenalised terms explain, and scaled."""

    def __init__(self, design: Design, rows: Storage) -> None:
        self.design = design
        self.rows = rows
        self._shifted = rows.shifted(design.mean) if design.has_intercept else rows
        self._offset = design.mean if self._shifted.shift is None else design.mean - self._shifted.shift
        ones = torch.ones(rows.n_rows, int(design.has_intercept), dtype=torch.float64, device=design.device)
        self.coordinates = ones / math.sqrt(design.total_weight)  # the rows that Q would have, at a weight of 1
        self.are_undetermined = ones.new_zeros(rows.n_rows, dtype=torch.bool)
        if (covariates := design.covariates) is not None:
            values = design.all_columns(rows.columns(covariates.index, torch.float64), 1)
            self.coordinates = torch.cat([self.coordinates, (values - covariates.mean) @ covariates.to_basis], 1)
            self.are_undetermined = covariates.are_undetermined(values)

    def columns(self, index: slice | Tensor, dtype: torch.dtype) -> Tensor:
        """Return these rows at some of this process's columns."""
        design = self.design
        block = self._shifted.local_part.columns(index, dtype).sub_(self._offset[index].to(dtype))
        if design.covariates is not None:
            block -= (self.coordinates[:, design.has_intercept :] @ design.covariate_loadings[:, index]).to(dtype)
        return block if design.scales is None else block.mul_(design.scales[index].T.to(dtype))

    def cross_gram(self, dtype: torch.dtype) -> Tensor:
        """Return these rows times Aᵀ."""
        design = self.design
        with design.local_work():
            cross = torch.zeros(self.rows.n_rows, design.n_rows, dtype=dtype, device=design.device)
            for columns, block in design.column_blocks(dtype):
                cross += matmul(self.columns(columns, dtype), block.T)
        return design.sum_over_columns(cross)

    def squared_norms(self, dual: Tensor | None = None) -> Tensor:
        """Return ‖a - Aᵀ·dual‖² for each new row a, with a column of the (n, m) `dual` for each."""
        design = self.design
        squares = design.weights.new_zeros(self.rows.n_rows)
        with design.local_work():
            for columns in slices(design.n_local_columns, design.block_width):
                block = self.columns(columns, torch.float64)
                if dual is not None:
                    block -= matmul(dual.T, design.local_columns(columns, torch.float64))
                squares += block.square_().sum(1)
        return design.sum_over_columns(squares)


class _WithKernels(NewRows):
    """The columns of a `Gram` hold the new rows' products with the fitted ones, so they need no second factor."""

    def _spans(self) -> Iterator[tuple[slice, Storage | None, Storage | None]]:
        """Yield some columns at a time, with their fitted and new `Gram` if they are one."""
        start, fitted = 0, self.design.source.kernels
        for (span, kernel), (_, new) in zip(fitted, self.rows.kernels, strict=True):
            yield from ((part, None, None) for part in self._parts(start, span.start))
            yield span, kernel, new
            start = span.stop
        yield from ((part, None, None) for part in self._parts(start, self.design.n_columns))

    def _parts(self, start: int, stop: int) -> Iterator[slice]:
        parts = slices(stop - start, self.design.block_width) if stop > start else []
        return (slice(start + part.start, start + part.stop) for part in parts)

    def _scale(self, span: slice) -> Tensor | float:
        return 1.0 if self.design.scales is None else self.design.scales[span.start, 0]

    def cross_gram(self, dtype: torch.dtype) -> Tensor:
        design = self.design
        cross = design.weights.new_zeros(design.n_rows, self.rows.n_rows)
        for span, kernel, _ in self._spans():
            new = self.columns(span, torch.float64).T
            if isinstance(kernel, Kernel):
                cross += design.projector(design.weighted(kernel.at_own_rows(new) * self._scale(span)))
            else:
                cross += matmul(design.local_columns(span, torch.float64), new)
        return cross.T.to(dtype)

    def squared_norms(self, dual: Tensor | None = None) -> Tensor:
        design = self.design
        squares = design.weights.new_zeros(self.rows.n_rows)
        for span, kernel, new in self._spans():
            block = self.columns(span, torch.float64)
            if not (isinstance(kernel, Kernel) and isinstance(new, Kernel)):
                squares += block.square_().sum(1)
                continue
            # A new row x has lost Xᵀv, which leaves x·x - 2·v·(Xx) + v·Kv.
            lost, scale = design.weighted(design.projector.basis) @ self.coordinates.T, self._scale(span)
            products = kernel.at_own_rows((new.columns(slice(None), torch.float64) * scale + block).T)
            squares += scale * (scale * new.given_diagonal() - (products * lost).sum(0))
        if dual is not None:
            squares += (dual * (design.gram_times(dual, DOUBLE) - 2 * self.cross_gram(torch.float64).T)).sum(0)
        return squares.clamp_min_(0)


def in_parts(design: Design, rows: Storage) -> Iterator[tuple[slice, NewRows]]:
    """Yield the new rows so few at a time that their blocks, and their products with A, stay small."""
    widest = max(design.n_rows, design.block_width)
    parts = slices(rows.n_rows, max(design.n_rows, _PART_ELEMENTS // widest))
    kind = NewRows if design.has_columns else _WithKernels
    for part in parts:
        index = torch.arange(part.start, part.stop, device=design.device)
        yield part, kind(design, rows if len(parts) == 1 else rows.select_rows(index))
