"""`penalty_factor` is checked here."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backend.host import move
from . import limits
from .values import as_tensor


@dataclass(frozen=True)
class PenaltyFactors:
    """`PenaltyFactors` keep the form in which they were given, and are still joined to the autograd graph."""

    values: Tensor  # in float64: (columns,), (blocks,) or (blocks, k)
    widths: tuple[int, ...] | None  # of the blocks, if there is one row for each

    @property
    def is_per_target(self) -> bool:
        return self.values.ndim == 2

    def by_column(self) -> Tensor:
        """Return the factors as (columns,), or as (columns, k) if each target has its own."""
        return self.values if self.widths is None else for_each_column(self.values, self.widths)


def for_each_column(by_block: Tensor, widths: tuple[int, ...]) -> Tensor:
    """Repeat each block's row of values once for each of its columns."""
    return torch.cat([row.expand(width, *row.shape) for row, width in zip(by_block, widths, strict=True)])


def check_penalty_factor(
    penalty_factor: Any, columns: int, widths: tuple[int, ...] | None, device: torch.device
) -> PenaltyFactors | None:
    """Return float64 factors on the device, given one for each column or, with `widths`, for each block."""
    if penalty_factor is None:
        return None
    values = as_tensor(penalty_factor, "penalty_factor")
    is_per_block = widths is not None and values.ndim in (1, 2) and len(values) == len(widths) and values.numel() > 0
    if not is_per_block and values.shape != (columns,):
        forms = f"or for each of its {len(widths)} blocks, or (blocks, targets)" if widths else "or pass ColumnBlocks"
        raise ValueError(
            f"penalty_factor has shape {tuple(values.shape)}: give one number for each of X's {columns} "
            f"columns, {forms}."
        )
    if is_per_block and values.shape == (columns,) and widths != (1,) * columns:
        raise ValueError("penalty_factor could be for X's columns or for its blocks: drop the blocks that are empty.")
    limits.TARGETS.check(math.prod(values.shape[1:]), "penalty_factor")
    values = move(values, device, torch.float64)
    if not (values >= 0).all():
        kind = "NaN" if values.isnan().any() else "a negative number"
        raise ValueError(
            f"penalty_factor holds {kind}, at index {(~(values >= 0)).nonzero()[0].tolist()}: use 1 for the usual "
            "penalty, 0 for none, and infinity to leave a column out."
        )
    return PenaltyFactors(values, widths if is_per_block else None)
