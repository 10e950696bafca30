"""One reduction of a symmetric matrix makes every shift of it cheap to invert.

Householder reflections in blocks give M = QBQᵀ, with B block tridiagonal. That takes 4n³/3 operations, nearly all in
matrix products. An eigendecomposition goes on from there to a diagonal B, in steps that memory holds back.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from .products import matmul
from .progress import track
from .threads import numpy_is_allowed, torch_on_one_thread

BLOCK = 192  # at most: larger blocks are faster to reach, and slower to use
_STRIP = 512  # rows that are updated at once on a CPU


def block_size(order: int, is_accelerator: bool) -> int:
    """Return the order of the blocks. An accelerator's are large, which saves launches.

    On a CPU they grow with the matrix, so that a grid of twenty shifts costs about as much as the reduction.
    """
    return 2 * BLOCK if is_accelerator else min(BLOCK, 32 * max(2, order // 1280))


class BandReduction:
    """This is the reduction M = QBQᵀ of a symmetric M, which is left as it is. Q is kept as its reflections."""

    def __init__(self, matrix: Tensor) -> None:
        self.block = size = block_size(len(matrix), not matrix.is_cpu)
        self._is_cpu = matrix.is_cpu
        self._height = _STRIP if matrix.is_cpu else max(_STRIP, len(matrix) // 3 + 1)
        blocks = [slice(start, start + size) for start in range(0, len(matrix), size)]
        work = matrix.clone(memory_format=torch.contiguous_format)
        with self._alternating():
            self._reflections = [
                _reduce_panel(work, rows.start, size, self._height) for rows in track(blocks[1:], "reducing", "block")
            ]
            self._diagonal = [work[rows, rows].clone() for rows in blocks]
            self._below = [work[rows, rows.start - size : rows.start].triu() for rows in blocks[1:]]

    def shifted(self, shift: float | Tensor) -> "BidiagonalFactor":
        """Return the factor of B + shift·I, which is NaN if rounding has made that indefinite.

        Shifts of shape (count, 1, 1) give all that follows from it a leading dimension, and share each launch.
        """
        with self._alternating():
            return BidiagonalFactor(self._diagonal, self._below, shift)

    def rotate(self, right: Tensor) -> Tensor:
        """Return Qᵀ @ right."""
        rotated = right.clone(memory_format=torch.contiguous_format)
        with self._alternating():
            for vectors, scaled in self._reflections:
                rotated[-len(vectors) :] -= matmul(vectors, matmul(scaled.T, rotated[-len(vectors) :]))
        return rotated

    def _alternating(self) -> AbstractContextManager[None]:
        """Return the context for work in which torch's routines and NumPy's products take turns."""
        return torch_on_one_thread(self._is_cpu and numpy_is_allowed())


class BlockTridiagonal(BandReduction):
    """This reduction multiplies out Q, which doubles its cost, so that it can give the inverse itself."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix)
        self._rotation = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
        with self._alternating():
            # Built from the last reflection back, Qᵀ differs from the identity only in a growing corner.
            for _ in track(range(len(self._reflections)), "rotating", "block"):
                vectors, scaled = self._reflections.pop()
                for strip in self._rotation[-len(vectors) :, -len(vectors) :].split(self._height):
                    strip -= matmul(matmul(strip, vectors), scaled.T)

    def rotate(self, right: Tensor) -> Tensor:
        return matmul(self._rotation, right.to(self._rotation.dtype))

    def rotate_back(self, right: Tensor) -> Tensor:
        """Return Q @ right."""
        return matmul(self._rotation.T, right)

    def inverse_root(self, factor: "BidiagonalFactor") -> Iterator[Tensor]:
        """Yield the blocks of rows of R = L⁻¹Qᵀ, for which (M + shift·I)⁻¹ = RᵀR."""
        with self._alternating():
            yield from factor.forward(self._rotation)


class BidiagonalFactor:
    """This is the block bidiagonal Cholesky factor L of B + shift·I, with its diagonal blocks inverted."""

    def __init__(self, diagonal: list[Tensor], below: list[Tensor], shift: float | Tensor) -> None:
        self._inverses: list[Tensor] = []
        self._couplings: list[Tensor] = []
        first, failures = diagonal[0], []
        identity = torch.eye(len(first), dtype=first.dtype, device=first.device)
        shifts = (identity * shift).to(first.dtype)
        for index, block in enumerate(diagonal):
            size = len(block)
            block = block + shifts[..., :size, :size]
            if index:
                self._couplings.append(coupling := _times(below[index - 1], self._inverses[-1].mT))
                block -= _times(coupling, coupling.mT)
            lower, failure = torch.linalg.cholesky_ex(block)  # the reduction keeps up only the lower triangle
            failures.append(failure)
            self._inverses.append(torch.linalg.solve_triangular(lower, identity[:size, :size], upper=False))
        self._inverses[0].masked_fill_(torch.stack(failures).any(0)[..., None, None], torch.nan)

    def forward(self, right: Tensor) -> Iterator[Tensor]:
        """Yield the blocks of rows of L⁻¹ @ right."""
        first, *others = right.split(self._inverses[0].shape[-1])
        yield (solved := _times(self._inverses[0], first))
        for inverse, coupling, block in zip(self._inverses[1:], self._couplings, others, strict=True):
            yield (solved := _times(inverse, block - _times(coupling, solved)))

    def solve(self, right: Tensor) -> Tensor:
        """Return (B + shift·I)⁻¹ @ right."""
        blocks = list(self.forward(right))
        for index in reversed(range(len(blocks))):
            blocks[index] = _times(self._inverses[index].mT, blocks[index])
            if index:
                blocks[index - 1] -= _times(self._couplings[index - 1].mT, blocks[index])
        return torch.cat(blocks, -2)

    def inverse_trace(self) -> Tensor:
        """Return the trace of (B + shift·I)⁻¹, from its diagonal blocks by Takahashi's recurrence."""
        block = _times(self._inverses[-1].mT, self._inverses[-1])
        trace = block.diagonal(dim1=-2, dim2=-1).sum(-1)
        for inverse, coupling in zip(self._inverses[-2::-1], self._couplings[::-1], strict=True):
            carried = _times(coupling, inverse)
            block = _times(inverse.mT, inverse) + _times(carried.mT, _times(block, carried))
            trace = trace + block.diagonal(dim1=-2, dim2=-1).sum(-1)
        return trace


def _times(left: Tensor, right: Tensor) -> Tensor:
    return matmul(left, right) if left.ndim == right.ndim == 2 else left @ right


def _reduce_panel(work: Tensor, start: int, size: int, height: int) -> tuple[Tensor, Tensor]:
    """Reflect the rows and columns from `start` on, so that the block column before them ends in a triangle.

    Returns V and VT, where the reflection is I - VTVᵀ. Only the lower triangle and the strips' own squares are kept up.
    """
    panel = work[start:, start - size : start]
    packed, scales = torch.geqrf(panel)
    panel[:size] = packed[:size]
    vectors = packed[:, : len(scales)].tril(-1).contiguous()
    vectors.diagonal().fill_(1)
    overlaps = scales[:, None] * matmul(vectors.T, vectors)
    scaled = matmul(vectors, torch.linalg.solve_triangular(overlaps, scales.diag(), upper=True, unitriangular=True))

    rest = work[start:, start:]
    edges = range(-(start % height), len(rest), height)
    strips = [(max(edge, 0), edge + height) for edge in edges]
    images = torch.empty_like(vectors)
    for low, high in strips:
        images[low:high] = matmul(rest[low:high, :high], scaled[:high])
        if low:
            images[:low] += matmul(rest[low:high, :low].T, scaled[low:high])
    images -= matmul(vectors, matmul(scaled.T, images) / 2)
    left = torch.cat([vectors, images], 1)
    right = torch.cat([images, vectors], 1)
    for low, high in strips:
        rest[low:high, :high] -= matmul(left[low:high], right[:high].T)
    return vectors, scaled
