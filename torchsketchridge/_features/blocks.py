"""Sums over dense blocks of X, shared by the kinds of storage that can hand out columns."""

from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from .._linalg import native
from .._linalg.products import add_lower_gram, gram, matmul, mirror_lower
from .._linalg.speeds import speeds
from .._linalg.threads import numpy_is_allowed, torch_on_one_thread
from .._memory import free_bytes
from .base import Columns, Features


def slices(size: int, step: int) -> list[slice]:
    """`range(size)` in nearly equal pieces of at most `step`."""
    count = -(-size // max(1, step))
    return [slice(size * piece // count, size * (piece + 1) // count) for piece in range(count)]


def weighted_sums(block: Tensor, weights: Tensor, shift: Tensor, scratch: "Scratch") -> Tensor:
    """The weighted column sums of `block - shift` and of its square, as (2, columns) in float64."""
    if native.accepts(block, torch.float64):
        return native.moments(block, weights, shift)
    centred = torch.sub(block, shift.to(block.dtype), out=scratch.like(block))
    weights = weights.to(block.dtype)
    return torch.stack([weights @ centred, weights @ centred.square_()]).double()


def sum_of_grams(
    blocks: Iterator[Tensor], size: int, dtype: torch.dtype, device: torch.device, alone: bool = True
) -> Tensor:
    """Σ block @ block.T. Pass `alone=False` if making the blocks is real work, which needs torch's threads."""
    out = None
    with torch_on_one_thread(alone and device.type == "cpu" and numpy_is_allowed()):
        for block in blocks:
            if out is None:
                out = gram(block)
            else:
                add_lower_gram(out, block)
    return torch.zeros(size, size, dtype=dtype, device=device) if out is None else mirror_lower(out)


class Scratch:
    """One buffer, reused for each block of a pass, because fresh memory is slow to touch."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._buffer = torch.empty(0, dtype=dtype, device=device)

    def flat(self, size: int, spare: int = 0) -> Tensor:
        if len(self._buffer) < size:
            self._buffer = self._buffer.new_empty(size + spare)
        return self._buffer[:size]

    def like(self, block: Tensor) -> Tensor:
        """Uninitialised memory with the block's shape and order."""
        rows, columns = block.shape
        flat = self.flat(rows * columns, spare=rows + columns + 1)  # the next block may be one larger
        return flat.view(columns, rows).T if block.stride(0) < block.stride(1) else flat.view(rows, columns)


class ColumnBlocked(Features):
    """Storage whose products are sums over blocks of whole columns."""

    @abstractmethod
    def _columns_in_blocks(
        self, width: int, dtype: torch.dtype, vectors: int | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """One pass over Z. Given the number of `vectors` in a product, blocks may be read-only views of X."""

    def _block_elements(self, wanted: int = 0) -> int:
        elements = max(wanted, speeds(self.device).block_elements)
        if self.device.type == "cuda":
            return min(elements, int(free_bytes(self.device)) // 64)
        return elements

    def _gram_block_length(self, side: int, length: int) -> int:
        """Long enough that adding to the Gram matrix costs little beside the product, but never all of a large X."""
        return max(1, self._block_elements(side * min(max(side, 4096), length // 4)) // side)

    def _product_blocks(self, vectors: Tensor) -> Iterator[tuple[slice, Tensor]]:
        k = vectors.shape[1]
        width = self._block_elements(self.rows * min(max(256, k), self.p // 8)) // self.rows
        return self._columns_in_blocks(width, vectors.dtype, k)

    def stored_times(self, coef: Tensor) -> Tensor:
        fitted = coef.new_zeros(self.rows, coef.shape[1], dtype=torch.float64)
        for columns, block in self._product_blocks(coef):
            fitted += matmul(block, coef[columns])
        return fitted

    def stored_transposed_times(self, vectors: Tensor) -> Tensor:
        coef = vectors.new_empty(self.p, vectors.shape[1])
        for columns, block in self._product_blocks(vectors):
            coef[columns] = matmul(block.T, vectors)
        return coef

    def stored_round_trip(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        coef = vectors.new_empty(self.p, vectors.shape[1])
        return coef, self._both_products(vectors, coef)

    def stored_gram_times(self, vectors: Tensor) -> Tensor:
        return self._both_products(vectors, None)

    def _both_products(self, vectors: Tensor, coef: Tensor | None) -> Tensor:
        fitted = torch.zeros_like(vectors, dtype=torch.float64)
        for columns, block in self._product_blocks(vectors):
            part = matmul(block.T, vectors)
            fitted += matmul(block, part)
            if coef is not None:
                coef[columns] = part
        return fitted

    def stored_row_gram(self, dtype: torch.dtype) -> Tensor:
        blocks = (block for _, block in self.stored_column_blocks(dtype))
        return sum_of_grams(blocks, self.rows, dtype, self.device, alone=self.reads_rows)

    def stored_row_squares(self, dtype: torch.dtype) -> Tensor:
        squares = torch.zeros(self.rows, dtype=dtype, device=self.device)
        for _, block in self._product_blocks(squares[:, None]):
            squares += torch.linalg.vector_norm(block, dim=1).square()
        return squares

    def stored_column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        return self._columns_in_blocks(self._gram_block_length(self.rows, self.p), dtype)
