"""The weighted means and spreads of columns are found accurately, whatever their offset and scale."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._backend import native
from .._backend.precision import EPSILON, chain_rounding

SMALLEST_SAFE_SQUARE = 1e-250  # under this, the terms of a sum of squares may have underflowed


@dataclass(frozen=True)
class ColumnMoments:
    """`ColumnMoments` are held in float64. A mean is kept in two parts, since it can dwarf the spread."""

    reference_row: Tensor  # the heaviest row, about which the sums are taken; a constant column then gives exact zeros
    offset: Tensor  # the mean less the reference row
    norms: Tensor  # √Σ w (x - mean)²
    # From float32 sums, each is good to about a millionth of its column's spread, and `reference_row` may be the mean.
    in_float32: bool = field(default=False, kw_only=True)

    @property
    def mean(self) -> Tensor:
        return self.reference_row + self.offset

    def beyond(self, shift: Tensor | None) -> Tensor:
        """Return the mean less `shift`."""
        return self.mean if shift is None else (self.reference_row - shift).add_(self.offset)

    def norm_errors(self, weights: Tensor) -> Tensor:
        """Return a bound on the relative error of each norm, which grows with the offset."""
        cancelled = (self.offset / self.norms).square_().mul_(weights.sum()).nan_to_num_(0, 0)
        return cancelled.add_(1).mul_(chain_rounding(len(weights), torch.float64, EPSILON))

    def assign(self, columns: slice | Tensor, other: "ColumnMoments") -> None:
        """Fill in some columns, while these moments are still being made."""
        self.reference_row[columns], self.offset[columns], self.norms[columns] = (
            other.reference_row,
            other.offset,
            other.norms,
        )

    @staticmethod
    def zeros(columns: int, device: torch.device) -> "ColumnMoments":
        return ColumnMoments(*torch.zeros(3, columns, dtype=torch.float64, device=device))

    @staticmethod
    def from_sums(reference_row: Tensor, sums: Tensor, weights: Tensor) -> "ColumnMoments":
        """Return the moments from the (2, columns) sums of `X - reference_row` and of its square."""
        first, second = sums
        offset = first / weights.sum()
        return ColumnMoments(reference_row, offset, second.addcmul(first, offset, value=-1).clamp_min_(0).sqrt_())


def weighted_sums(block: Tensor, weights: Tensor, reference_row: Tensor, are_ones: bool = False) -> Tensor:
    """Return the weighted column sums of `block - reference_row` and of its square, as (2, columns) in float64.

    If the weights `are_ones`, one reduction gives both, which halves the bytes that an accelerator moves.
    """
    if native.accepts(block):
        return native.Matrix(block, column_shift=reference_row).moments(weights)
    centred = (
        block - reference_row if block.dtype in (torch.float32, torch.float64) else block.double().sub_(reference_row)
    )
    if are_ones:
        variances, means = torch.var_mean(centred, 0, correction=0)
        return torch.stack([means, variances.addcmul_(means, means)]).mul_(len(block))
    return torch.stack([weights @ centred, weights @ centred.square_()])


def block_moments(block: Tensor, weights: Tensor) -> ColumnMoments:
    """Return the moments of whole, finite columns."""
    unit = None
    if block.dtype == torch.float64:  # a power of two scales exactly, and keeps the squares in range
        unit = block.abs().amax(0).log2_().floor_().clamp_(-1000, 1000).exp2_()
        block = block / unit
    reference_row = block.index_select(0, weights.argmax()[None])[0].double()
    moments = ColumnMoments.from_sums(reference_row, weighted_sums(block, weights, reference_row), weights)
    return moments if unit is None else ColumnMoments(reference_row * unit, moments.offset * unit, moments.norms * unit)
