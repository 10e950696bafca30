"""A missing value of X is read as its column's mean. X itself is neither changed nor copied."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._backend import native
from .._backend.products import slices

_SLAB = 1 << 18  # values, which stay in the cache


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

    def write(self, block: Tensor, shift: Tensor | None, out: Tensor) -> Tensor:
        """Write a stored block to `out`, filled and less any shift, with no temporary of its size."""
        matrix, is_transposed = self._for_kernels(block, shift)
        target = out.T if is_transposed else out
        if matrix is not None and target.stride(1) == 1 and out.is_cpu and block.itemsize <= out.itemsize:
            matrix.fill(target)
            return out
        wide = block.dtype if block.is_floating_point() else torch.float64  # so that the shift precedes any rounding
        for rows in slices(len(block), _SLAB // max(1, block.shape[1]) if block.is_cpu else len(block)):
            whole = self(block[rows], out.dtype if block.itemsize <= 2 else torch.promote_types(wide, out.dtype))
            out[rows] = whole if shift is None else whole.sub_(shift.to(whole.dtype))
        return out

    def observed_sums(self, block: Tensor, weights: Tensor) -> Tensor:
        """Return each column's weighted sum, and its sum of weights, over the values of a block that are there."""
        as_nan = Filling(self.code, weights.new_full((block.shape[1],), math.nan))
        matrix, is_transposed = as_nan._for_kernels(block, None)
        if matrix is not None:
            return matrix.observed_in_rows(weights) if is_transposed else matrix.observed(weights)
        values = as_nan(block, torch.float64)
        observed = weights @ (values == values).double()
        return torch.stack([weights @ values.nan_to_num_(0, math.inf, -math.inf), observed])

    def _for_kernels(self, block: Tensor, shift: Tensor | None) -> tuple[native.Matrix | None, bool]:
        """Return a block or its transpose as the kernels read it, if they can, and whether it is the transpose."""
        code = self.code_in(block.dtype)
        if native.accepts(block):
            return native.Matrix(block, column_shift=shift, code=code, column_fill=self.values), False
        if native.accepts(block.T):
            return native.Matrix(block.T, row_shift=shift, code=code, row_fill=self.values), True
        return None, False
