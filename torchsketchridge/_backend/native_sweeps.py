"""These classes call the compiled sweeps. `_solvers/sweeps/sweep.py` says what a sweep does."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .native import STORED_TYPES, Matrix, launch, packed

_TILE_ROWS = 8  # that the kernels multiply at once


@dataclass(frozen=True)
class Terms:
    """`Terms` hold all of the dual operator but X, in float64, for rows in the order of the blocks."""

    roots: Tensor  # (n, 1)
    inverses: Tensor  # (blocks, height, height), of the operator's diagonal blocks
    left: Tensor  # (n, rank): the operator has the term left @ right.T
    right: Tensor


def _job(terms: Terms, order: Tensor, right: Tensor, state: Tensor, outputs: Tensor) -> list[Tensor | int | None]:
    """Return the fields that both jobs end with."""
    inputs = [packed(part, torch.float64) for part in (terms.roots, terms.left, terms.right, right, state)]
    return [right.shape[1], terms.left.shape[1], packed(order, torch.int64), terms.inverses, *inputs, *outputs]


@dataclass(frozen=True)
class DenseRows:
    """`DenseRows` are swept in blocks, with all threads sharing each block's columns."""

    matrix: Matrix

    def in_order(self, rows: Tensor) -> "DenseRows":
        """Return these rows in another order, without moving them."""
        index = self.matrix.row_index
        return DenseRows(replace(self.matrix, row_index=rows if index is None else index[rows]))

    def _fields(self, height: int, squared_scales: Tensor | None, dtype: torch.dtype) -> list[Tensor | int | None]:
        assert height % _TILE_ROWS == 0  # the kernels write whole tiles
        scales = None if squared_scales is None else packed(squared_scales, dtype)
        return [*self.matrix.fields(dtype), height, -(-self.matrix.shape[0] // height), scales]

    def block_grams(self, height: int, squared_scales: Tensor | None, dtype: torch.dtype) -> Tensor:
        """Return the (blocks, height, height) inner products within each block of scaled rows, in float64."""
        out = torch.zeros(-(-self.matrix.shape[0] // height), height, height, dtype=torch.float64, device="cpu")
        fields = [*self._fields(height, squared_scales, dtype), None, 0, 0, None, out, *[None] * 7]
        launch("sweep", fields, dtype, torch.get_num_threads())
        return out

    def squares(self, squared_scales: Tensor | None, dtype: torch.dtype) -> Tensor:
        """Return the squared norm of each scaled row, in float64."""
        grams = self.block_grams(_TILE_ROWS, squared_scales, dtype)
        return grams.diagonal(dim1=1, dim2=2).flatten()[: self.matrix.shape[0]]

    def sweep(
        self,
        terms: Terms,
        order: Tensor,
        right: Tensor,
        state: Tensor,
        coef: Tensor,
        scales: Tensor | None,
        threads: int,
    ) -> Tensor:
        """Update the (k, p) `coef`. Return the change to the dual and the residuals that were seen, as (2, n, k)."""
        assert coef.is_contiguous() and coef.shape == (right.shape[1], self.matrix.shape[1])
        outputs = right.new_empty(2, *right.shape)
        fields = [*self._fields(terms.inverses.shape[1], scales, coef.dtype), coef]
        launch("sweep", fields + _job(terms, order, right, state, outputs), coef.dtype, threads)
        return outputs


@dataclass(frozen=True)
class SparseRows:
    """`SparseRows` are compressed, with int32 indices and float32 or float64 values."""

    starts: Tensor
    index: Tensor
    values: Tensor
    _scratch: dict[object, Tensor] = field(default_factory=dict)  # kept, since fresh memory is slow to touch

    def sweep(
        self,
        terms: Terms,
        order: Tensor,
        right: Tensor,
        state: Tensor,
        coef: Tensor,
        scales: Tensor | None,
        threads: int,
    ) -> Tensor:
        """Sweep as `DenseRows` do, but a row at a time. Each thread takes `width` of the targets."""
        k, columns = coef.shape
        width = 1 if k == 1 else 4 if k <= 4 * threads else 8 if k <= 8 * threads or coef.itemsize == 8 else 16
        shape = -(-k // width), columns, width
        if (shape, coef.dtype) not in self._scratch:
            self._scratch.clear()
            self._scratch[shape, coef.dtype] = coef.new_empty(shape)
        outputs = right.new_empty(2, *right.shape)
        scales = None if scales is None else packed(scales, coef.dtype)
        arrays = [packed(part, part.dtype) for part in (self.starts, self.index, self.values)]
        sizes = [STORED_TYPES[self.values.dtype], len(right), columns, width]
        fields = [*arrays, *sizes, self._scratch[shape, coef.dtype], scales, coef]
        launch("sparse_sweep", fields + _job(terms, order, right, state, outputs), coef.dtype, threads)
        return outputs
