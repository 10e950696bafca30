"""A Cholesky factor is kept here for repeated solves, in the form that suits its device.

An accelerator factorises slowly beside its tensor cores, and its triangular solve takes one row after another. So there
a rough matrix gets both by blocks, which loses only digits that it never had.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import tensor_cores
from .factor import cholesky_or_nan, cholesky_solve
from .products import strips

_INVERTED_BLOCK = 512  # rows: the most that cuBLAS inverts as a batch
_SMALLEST_BATCH = 9  # under which torch inverts one block at a time
_PANEL = 4  # inverted blocks, whose columns are eliminated at once
_DIAGONAL = 2.0**26  # the largest after scaling, so that the factor's entries fill float16's range


class CholeskyFactor:
    """A `CholeskyFactor` solves with `matrix + shift·I`, and gives NaN if that has no factor."""

    def __init__(self, matrix: Tensor, shift: float) -> None:
        self._lower = cholesky_or_nan(matrix, shift)

    @property
    def exists(self) -> Tensor:
        """Return whether the shifted matrix is positive definite, without a wait."""
        return self._lower[0, 0].isfinite()

    def solve(self, right: Tensor) -> Tensor:
        """Return (matrix + shift·I)⁻¹ @ right, in `right`'s dtype."""
        return cholesky_solve(self._lower, right)


def factorise(matrix: Tensor, shift: float, is_rough: bool) -> CholeskyFactor:
    """Return the factor of `matrix + shift·I`. A matrix that `is_rough` must be float32."""
    is_large = len(matrix) > _PANEL * _INVERTED_BLOCK
    if is_rough and is_large and tensor_cores.has_mixed_product(torch.float16, matrix.device):
        return _BlockedFactor(matrix, shift)
    return CholeskyFactor(matrix, shift)


class _Block(NamedTuple):
    """A `_Block` is the inverse of a diagonal block of L, with views of what lies above it in Lᵀ and below it in L."""

    rows: slice
    inverse: Tensor
    above: Tensor
    below: Tensor


class _BlockedFactor(CholeskyFactor):
    """This factorises a scaled copy on tensor cores, and solves by matrix products alone."""

    def __init__(self, matrix: Tensor, shift: float) -> None:
        self._scale = (_DIAGONAL / (matrix.diagonal().max() + shift)).log2_().floor_().exp2_()
        work = torch.mul(matrix, self._scale, out=tensor_cores.aligned_square(matrix, torch.float32))
        work.diagonal().add_(self._scale * shift)
        self._lower = _factorise_by_panels(work)
        self._blocks = _inverted_blocks(self._lower)

    def solve(self, right: Tensor) -> Tensor:
        rest = right.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        half = torch.empty_like(rest)
        size = len(self._blocks[0].inverse)
        pieces = list(zip(self._blocks, rest.split(size), half.split(size), strict=True))
        for block, own_rest, own_half in pieces:
            torch.mm(block.inverse, own_rest, out=own_half)
            rest[block.rows.stop :].addmm_(block.below, own_half, alpha=-1)
        for block, solved, own_half in reversed(pieces):  # the solution overwrites `rest`
            torch.mm(block.inverse.T, own_half, out=solved)
            half[: block.rows.start].addmm_(block.above, solved, alpha=-1)
        return rest.to(right.dtype).mul_(self._scale)


def _factorise_by_panels(work: Tensor) -> Tensor:
    """Overwrite the lower triangle with its factor, whose diagonal is NaN if there is none.

    Each panel updates the rest as the sum of two float16 matrices, which together have nearly float32's digits.
    """
    width, failures = _PANEL * _INVERTED_BLOCK, []
    for start in range(0, len(work), width):
        stop = start + width
        corner, failure = torch.linalg.cholesky_ex(work[start:stop, start:stop])
        work[start:stop, start:stop] = corner
        failures.append(failure)
        if stop >= len(work):
            break
        panel, rest = work[stop:, start:stop], work[stop:, stop:]
        panel.copy_(torch.linalg.solve_triangular(corner, panel.T, upper=False).T)
        high = panel.half()
        low = (panel - high).half()
        left, right = torch.cat([low, high, high], 1).neg_(), torch.cat([high, low, high], 1)
        for rows in strips(rest):
            tensor_cores.add_product(rest[rows, : rows.stop], left[rows], right[: rows.stop].T)
    work.diagonal().masked_fill_(torch.stack(failures).any(), torch.nan)
    return work


def _inverted_blocks(lower: Tensor) -> list[_Block]:
    """Invert all the diagonal blocks in one batch, in which the identity fills up the last."""
    order = len(lower)
    size = _INVERTED_BLOCK if order > (_SMALLEST_BATCH - 1) * _INVERTED_BLOCK else _INVERTED_BLOCK // 2
    ranges = [slice(start, min(order, start + size)) for start in range(0, order, size)]
    identity = torch.eye(size, dtype=lower.dtype, device=lower.device)
    *whole, last = (lower[rows, rows] for rows in ranges)
    filled = identity.clone()
    filled[: len(last), : len(last)] = last
    *inverses, filled = torch.linalg.solve_triangular(torch.stack([*whole, filled]), identity, upper=False)
    inverses.append(filled[: len(last), : len(last)])
    return [
        _Block(rows, inverse, lower[rows, : rows.start].T, lower[rows.stop :, rows])
        for rows, inverse in zip(ranges, inverses, strict=True)
    ]
