"""Rows that were not fitted are put in the design's terms here."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._backend.products import matmul, slices
from .._storage import Storage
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


def in_parts(design: Design, rows: Storage) -> Iterator[tuple[slice, NewRows]]:
    """Yield the new rows so few at a time that their blocks, and their products with A, stay small."""
    widest = max(design.n_rows, design.block_width)
    parts = slices(rows.n_rows, max(design.n_rows, _PART_ELEMENTS // widest))
    for part in parts:
        index = torch.arange(part.start, part.stop, device=design.device)
        yield part, NewRows(design, rows if len(parts) == 1 else rows.select_rows(index))
