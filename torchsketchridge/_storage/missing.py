"""A missing value of X is read as its column's mean. X itself is neither changed nor copied."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Filling:
    """A `Filling` says what to read in place of NaN, and of any other code that marks a missing value."""

    code: float
    values: Tensor  # (p,) in float64

    def of_columns(self, columns: slice | Tensor) -> "Filling":
        return replace(self, values=self.values[columns])

    def code_in(self, dtype: torch.dtype) -> float:
        """Return the code as this dtype holds it, or NaN if no value of that dtype can be it."""
        if dtype.is_floating_point:
            return float(torch.tensor(self.code, dtype=torch.float64, device="cpu").to(dtype))
        limits = torch.iinfo(torch.uint8 if dtype == torch.bool else dtype)
        return self.code if limits.min <= self.code <= limits.max and self.code % 1 == 0 else math.nan

    def marks(self, block: Tensor) -> Tensor:
        """Return a mask of the missing values of a block, as it is stored."""
        if math.isnan(code := self.code_in(block.dtype)):
            return block.isnan()
        return (block == code).logical_or_(block.isnan()) if block.is_floating_point() else block == int(code)

    def __call__(self, block: Tensor, dtype: torch.dtype) -> Tensor:
        """Return a filled copy of a stored block that has these columns last. Gradients flow through it."""
        return torch.where(self.marks(block), self.values.to(block.device, dtype), block.to(dtype))
