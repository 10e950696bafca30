"""A Cholesky factor is kept here for repeated solves, in the form that suits its device.

An accelerator factorises slowly beside its tensor cores, and its triangular solve takes one row after another. So there
a rough matrix gets both by blocks, which loses only digits that it never had.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from . import tensor_cores
from .factor import cholesky_or_nan, cholesky_solve
from .products import strips

_INVERTED_BLOCK = 512  # rows: the most that cuBLAS inverts as a batch
_SMALLEST_BATCH = 9  # under which torch inverts one block at a time
PANEL_WIDTH = 2048  # columns that are eliminated at once
_DIAGONAL = 2.0**26  # the largest after scaling, so that the factor's entries fill float16's range


class CholeskyFactor(Protocol):
    """A `CholeskyFactor` solves with `matrix + shift·I`."""

    @property
    def exists(self) -> Tensor:
        """Return whether that is positive definite, without a wait."""

    def solve(self, right: Tensor) -> Tensor:
        """Return its inverse times `right`, in `right`'s dtype. That is NaN unless the factor exists."""


def cholesky_factor(matrix: Tensor, shift: float, is_rough: bool) -> CholeskyFactor:
    """Return the factor of `matrix + shift·I`."""
    may_round = is_rough and matrix.dtype == torch.float32 and len(matrix) > PANEL_WIDTH
    if may_round and tensor_cores.has_mixed_product(torch.float16, matrix.device):
        return _BlockedFactor(matrix, shift)
    return _PlainFactor(cholesky_or_nan(matrix, shift))


class _PlainFactor(NamedTuple):
    """A `_PlainFactor` is torch's own."""

    lower: Tensor

    @property
    def exists(self) -> Tensor:
        return self.lower[0, 0].isfinite()

    def solve(self, right: Tensor) -> Tensor:
        return cholesky_solve(self.lower, right)


class _Block(NamedTuple):
    """A `_Block` is the inverse of a diagonal block of L, with views of what lies above it in Lᵀ and below it in L."""

    rows: slice
    inverse: Tensor
    above: Tensor
    below: Tensor


class _BlockedFactor:
    """This factorises a scaled copy on tensor cores, and solves by matrix products alone."""

    def __init__(self, matrix: Tensor, shift: float) -> None:
        self._scale = (_DIAGONAL / (matrix.diagonal().max() + shift)).log2_().floor_().exp2_()
        work = torch.mul(matrix, self._scale, out=tensor_cores.aligned_square(matrix, torch.float32))
        work.diagonal().add_(self._scale * shift)
        self.exists = _factorise_by_panels(work)
        work.diagonal().masked_fill_(~self.exists, torch.nan)
        self._blocks = _inverted_blocks(work)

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
    """Overwrite the lower triangle with its factor, and return whether that exists.

    Each panel updates the rest as the sum of two float16 matrices, which together have nearly float32's digits.
    """
    failures = []
    for start in range(0, len(work), PANEL_WIDTH):
        stop = start + PANEL_WIDTH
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
    return ~torch.stack(failures).any()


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
