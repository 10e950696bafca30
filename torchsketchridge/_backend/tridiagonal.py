"""One reduction of a symmetric matrix that makes every shift of it cheap to invert.

Householder reflections in blocks give M = QBQᵀ, with B block tridiagonal. That takes 8n³/3 operations, nearly all in
matrix products. An eigendecomposition goes on from there to a diagonal B, in steps that memory holds back.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from .._progress import track
from .factor import cholesky_or_nan
from .products import matmul
from .threads import numpy_is_allowed, torch_on_one_thread

BLOCK = 192  # larger blocks are faster to reach, and slower to use
_STRIP = 512  # rows that are updated at once


class BlockTridiagonal:
    """M = QBQᵀ, from a symmetric M that is left as it is."""

    def __init__(self, matrix: Tensor) -> None:
        blocks = [slice(start, start + BLOCK) for start in range(0, len(matrix), BLOCK)]
        self._rotation = work = matrix.clone(memory_format=torch.contiguous_format)
        with self._alternating():
            reflections = [_reduce_panel(work, rows.start) for rows in track(blocks[1:], "reducing", "block")]
            self._diagonal = [work[rows, rows].clone() for rows in blocks]
            self._below = [work[rows, rows.start - BLOCK : rows.start].triu() for rows in blocks[1:]]
            # Built from the last reflection back, Qᵀ differs from the identity only in a growing corner.
            work.zero_().diagonal().fill_(1)
            for _ in track(range(len(reflections)), "rotating", "block"):
                vectors, scaled = reflections.pop()
                for strip in work[-len(vectors) :, -len(vectors) :].split(_STRIP):
                    strip -= matmul(matmul(strip, vectors), scaled.T)

    def shifted(self, shift: float) -> "BidiagonalFactor":
        """The factor of B + shift·I, which is NaN if rounding has made that indefinite."""
        with self._alternating():
            return BidiagonalFactor(self._diagonal, self._below, shift)

    def rotate(self, right: Tensor) -> Tensor:
        """Qᵀ @ right."""
        return matmul(self._rotation, right.to(self._rotation.dtype))

    def rotate_back(self, right: Tensor) -> Tensor:
        return matmul(self._rotation.T, right)

    def inverse_root(self, factor: "BidiagonalFactor") -> Iterator[Tensor]:
        """The blocks of rows of R = L⁻¹Qᵀ, for which (M + shift·I)⁻¹ = RᵀR."""
        with self._alternating():
            yield from factor.forward(self._rotation)

    def _alternating(self) -> AbstractContextManager[None]:
        return torch_on_one_thread(self._rotation.is_cpu and numpy_is_allowed())


class BidiagonalFactor:
    """The block bidiagonal Cholesky factor L of B + shift·I, with its diagonal blocks inverted."""

    def __init__(self, diagonal: list[Tensor], below: list[Tensor], shift: float) -> None:
        self._inverses: list[Tensor] = []
        self._couplings: list[Tensor] = []
        for index, block in enumerate(diagonal):
            identity = torch.eye(len(block), dtype=block.dtype, device=block.device)
            if index:
                self._couplings.append(coupling := matmul(below[index - 1], self._inverses[-1].T))
                block = block - matmul(coupling, coupling.T)
            lower = cholesky_or_nan(block.T, shift)  # the reduction keeps up only the block's lower triangle
            self._inverses.append(torch.linalg.solve_triangular(lower, identity, upper=False))

    def forward(self, right: Tensor) -> Iterator[Tensor]:
        """The blocks of rows of L⁻¹ @ right."""
        first, *others = right.split(BLOCK)
        yield (solved := matmul(self._inverses[0], first))
        for inverse, coupling, block in zip(self._inverses[1:], self._couplings, others, strict=True):
            yield (solved := matmul(inverse, block - matmul(coupling, solved)))

    def solve(self, right: Tensor) -> Tensor:
        """(B + shift·I)⁻¹ @ right."""
        blocks = list(self.forward(right))
        for index in reversed(range(len(blocks))):
            blocks[index] = matmul(self._inverses[index].T, blocks[index])
            if index:
                blocks[index - 1] -= matmul(self._couplings[index - 1].T, blocks[index])
        return torch.cat(blocks)


def _reduce_panel(work: Tensor, start: int) -> tuple[Tensor, Tensor]:
    """Reflect the rows and columns from `start` on, so that the block column before them ends in a triangle.

    Returns V and VT, where the reflection is I - VTVᵀ. Only the lower triangle and the strips' own squares are kept up.
    """
    panel = work[start:, start - BLOCK : start]
    packed, scales = torch.geqrf(panel)
    panel[:BLOCK] = packed[:BLOCK]
    vectors = packed[:, : len(scales)].tril(-1).contiguous()
    vectors.diagonal().fill_(1)
    overlaps = scales[:, None] * matmul(vectors.T, vectors)
    scaled = matmul(vectors, torch.linalg.solve_triangular(overlaps, scales.diag(), upper=True, unitriangular=True))

    rest = work[start:, start:]
    edges = range(-(start % _STRIP), len(rest), _STRIP)
    strips = [(max(edge, 0), edge + _STRIP) for edge in edges]
    images = torch.empty_like(vectors)
    for low, high in strips:
        images[low:high] = matmul(rest[low:high, :high], scaled[:high])
        if low:
            images[:low] += matmul(rest[low:high, :low].T, scaled[low:high])
    images -= matmul(vectors, matmul(scaled.T, images) / 2)
    left, right = torch.cat([vectors, images], 1), torch.cat([images, vectors], 1)
    for low, high in strips:
        rest[low:high, :high] -= matmul(left[low:high], right[:high].T)
    return vectors, scaled
