"""Each matrix product goes to the fastest routine that the device has for its shape."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from . import native
from .native import THIN
from .native_blocked import Lines
from .precision import HALF, Precision, has_mixed_product
from .threads import numpy_is_allowed, numpy_is_worthwhile

_STREAM_MIN_ELEMENTS = 1 << 20  # a smaller matrix stays in cache, so repacking it costs little
_GRAM_TILE = 2048  # rows: a temporary this tall is small, and still multiplies at full speed


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` for two matrices, in `right`'s dtype. It is not differentiable."""
    vectors = right.shape[1]
    if 0 < vectors <= THIN and left.dtype == right.dtype:
        if native.accepts(left):
            return native.Matrix(left).times(right).to(right.dtype)
        if native.accepts(left.T):
            return native.Matrix(left.T).transposed_times(right)
    left = left.to(right.dtype)
    if vectors > THIN or left.numel() < _STREAM_MIN_ELEMENTS or not on_host(left):
        return _general_product(left, right)
    if left.stride(0) == 1 and len(left) >= 4096:
        out = right.new_zeros(vectors, len(left))
        for rows, weights in zip(left.T.split(16), right.split(16), strict=True):
            out.addmm_(weights.T, rows)
        return out.T
    return _general_product(left, right)


def half_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply a half-precision `left`, as it is, by float32 vectors on an accelerator, to about 16 bits.

    Each vector goes as the sum of two half-precision ones, scaled into float16's range.
    """
    units = right.abs().amax(0).clamp_min_(1e-30) / 1024
    right = right / units
    leading = right.to(left.dtype)
    both = torch.mm(left, torch.cat([leading, (right - leading).to(left.dtype)], 1), torch.float32)
    return torch.add(*both.chunk(2, 1)).mul_(units)


def has_blas_layout(matrix: Tensor) -> bool:
    """Return whether a BLAS can read `matrix` without a copy of it."""
    (rows, columns), (down, across) = matrix.shape, matrix.stride()
    return (across == 1 and down >= columns) or (down == 1 and across >= rows)


def numpy_forms_grams(device: torch.device) -> bool:
    """Return whether Gram matrices on this device go to NumPy's BLAS, for want of the kernels."""
    return device.type == "cpu" and not native.VECTOR_BYTES and numpy_is_allowed()


def _suits_gram_kernel(block: Tensor) -> bool:
    return native.accepts(block) or native.accepts(block.T)


def add_lower_gram(out: Tensor, block: Tensor, precision: Precision) -> None:
    """Add `block @ block.T` to the lower triangle of `out`, in half the work of a full product."""
    if _suits_gram_kernel(block):
        Lines.of(block).gram(precision, onto=out)
        return
    products = _row_products(block, precision)
    for start in range(0, len(block), _GRAM_TILE):
        rows = slice(start, start + _GRAM_TILE)
        out[rows, rows].add_(products(rows, rows))
        if start:
            out[rows, :start].add_(products(rows, slice(start)))


def _row_products(block: Tensor, precision: Precision) -> Callable[[slice, slice], Tensor]:
    """Return a function from two ranges of the block's rows to their inner products."""
    if not (precision == HALF and block.numel() and has_mixed_product(torch.float16, block.device)):
        return lambda left, right: _general_product(block[left], block[right].T)
    # Each row is scaled into float16's range alone, since weights may later make a small row count.
    units = torch.linalg.vector_norm(block, torch.inf, 1, keepdim=True).clamp_min_(1e-30) / 256
    width = block.shape[1]
    halves = block.new_zeros(len(block), width + -width % 8, dtype=torch.float16)  # tensor cores want whole eights
    torch.div(block, units, out=halves[:, :width])

    def products(left: slice, right: slice) -> Tensor:
        return torch.mm(halves[left], halves[right].T, torch.float32).mul_(units[left]).mul_(units[right].T)

    return products


def mirror_lower(out: Tensor) -> Tensor:
    """Complete, in place, a matrix that `add_lower_gram` has filled."""
    for start in range(_GRAM_TILE, len(out), _GRAM_TILE):
        rows = slice(start, start + _GRAM_TILE)
        out[:start, rows] = out[rows, :start].T
    return out


def gram(block: Tensor, precision: Precision | None = None) -> Tensor:
    """Return `block @ block.T`, in the block's dtype. A rough precision needs that to be float32."""
    precision = precision or Precision.of(block.dtype)
    if _suits_gram_kernel(block):
        return Lines.of(block).gram(precision)
    if len(block) <= _GRAM_TILE:
        return _row_products(block, precision)(slice(None), slice(None))
    out = block.new_zeros(len(block), len(block))
    add_lower_gram(out, block, precision)
    return mirror_lower(out)


def squared_column_norms(matrix: Tensor) -> Tensor:
    """Return the sum of squares of each column, in float64. A small matrix may have leading dimensions."""
    if matrix.numel() <= _block_elements(matrix) or matrix.ndim > 2:
        return matrix.double().square().sum(-2)
    total = matrix.new_zeros(matrix.shape[1], dtype=torch.float64)
    for _, block in float64_blocks(matrix):
        total += block.square_().sum(0)
    return total


def precise_dot(vector: Tensor, matrix: Tensor) -> Tensor:
    """Return `vector @ matrix` in float64, for one vector or for a few as rows."""
    if matrix.numel() <= _block_elements(matrix):
        return vector @ matrix.double()
    total = vector.new_zeros(*vector.shape[:-1], matrix.shape[1])
    for rows, block in float64_blocks(matrix):
        total += vector[..., rows] @ block
    return total


def _block_elements(matrix: Tensor) -> int:
    """Return a block size that is small enough for a CPU's cache, or large enough to repay a GPU's launch."""
    return 1 << 18 if matrix.is_cpu else 1 << 24


def float64_blocks(matrix: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield copies of blocks of rows, all in one buffer, since fresh ones can fragment the heap."""
    height = max(1, _block_elements(matrix) // matrix.shape[1])
    buffer = torch.empty_like(matrix[:height], dtype=torch.float64)
    for start in range(0, len(matrix), height):
        rows = slice(start, start + height)
        yield rows, buffer[: len(matrix) - start].copy_(matrix[rows])


def column_norms(matrix: Tensor) -> Tensor:
    return squared_column_norms(matrix).sqrt_()


def slices(size: int, step: int) -> list[slice]:
    """Cut `range(size)` into nearly equal pieces of at most `step`."""
    count = -(-size // max(1, step))
    return [slice(size * piece // count, size * (piece + 1) // count) for piece in range(count)]


def on_host(tensor: Tensor) -> bool:
    """Return whether this is an ordinary tensor in host memory, which NumPy can share."""
    return type(tensor) is Tensor and tensor.is_cpu


def _general_product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply by torch, or by NumPy where its BLAS would be faster."""
    is_plain = on_host(left) and 1 in left.stride() and 1 in right.stride()
    if is_plain and numpy_is_worthwhile(2 * left.numel() * right.shape[1], left.data_ptr() == right.data_ptr()):
        with np.errstate(all="ignore"):  # callers detect overflow from the values
            return torch.from_numpy(left.numpy() @ right.numpy())
    return left @ right


def take_columns(matrix: Tensor, index: Tensor) -> Tensor:
    """Return `matrix[..., index]`. On a CPU this is several times as fast as indexing or `index_select`."""
    return matrix.gather(-1, index.expand(*matrix.shape[:-1], -1))
