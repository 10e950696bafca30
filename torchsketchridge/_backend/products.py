"""Each matrix product goes to the fastest routine that the device has for its shape."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from . import native, tensor_cores
from .native import THIN
from .native_blocked import Lines
from .precision import HALF, Precision
from .threads import numpy_is_allowed, numpy_is_worthwhile

_STREAM_MIN_ELEMENTS = 1 << 20  # a smaller matrix stays in cache, so repacking it costs little
_LARGE_ON_ACCELERATOR = 1 << 25  # elements, whose product takes longer than a few launches
_FEWEST_VECTORS = 8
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
    if not left.is_cpu and left.numel() >= _LARGE_ON_ACCELERATOR and 1 < vectors <= THIN and left.itemsize == 4:
        return _thin_on_accelerator(left, right)
    if vectors > THIN or left.numel() < _STREAM_MIN_ELEMENTS or not on_host(left):
        return _general_product(left, right)
    if left.stride(0) == 1 and len(left) >= 4096:
        out = right.new_zeros(vectors, len(left))
        for rows, weights in zip(left.T.split(16), right.split(16), strict=True):
            out.addmm_(weights.T, rows)
        return out.T
    return _general_product(left, right)


def _thin_on_accelerator(left: Tensor, right: Tensor) -> Tensor:
    """Multiply by a few vectors. cuBLAS can be four times as slow unless there are eight, stored by columns."""
    count = right.shape[1]
    vectors = right.new_zeros(max(count, _FEWEST_VECTORS), len(right))
    vectors[:count] = right.T
    return (left @ vectors.T)[:, :count].contiguous()


def has_blas_layout(matrix: Tensor) -> bool:
    """Return whether a BLAS can read `matrix` without a copy of it."""
    (rows, columns), (down, across) = matrix.shape, matrix.stride()
    return (across == 1 and down >= columns) or (down == 1 and across >= rows)


def numpy_forms_grams(device: torch.device) -> bool:
    """Return whether Gram matrices on this device go to NumPy's BLAS, for want of the kernels."""
    return device.type == "cpu" and not native.VECTOR_BYTES and numpy_is_allowed()


def _suits_gram_kernel(block: Tensor) -> bool:
    return native.accepts(block) or native.accepts(block.T)


def strips(gram: Tensor) -> list[slice]:
    """Return the ranges of rows in which a Gram matrix is formed.

    Short ones waste less work above the diagonal. So an accelerator's are half as tall, until there would be over 32.
    """
    height = _GRAM_TILE
    if not gram.is_cpu:
        shortest = _GRAM_TILE // 2
        height = shortest * (1 + len(gram) // (32 * shortest))
    return [slice(start, start + height) for start in range(0, len(gram), height)]


def zero_gram(block: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the matrix to which `add_lower_gram` can add blocks like this."""
    if block.is_cpu:
        return block.new_zeros(len(block), len(block), dtype=dtype)
    return tensor_cores.aligned_square(block, dtype).zero_()


def add_lower_gram(out: Tensor, block: Tensor, precision: Precision) -> None:
    """Add `block @ block.T` to the lower triangle of `out`, in half the work of a full product.

    For `HALF` the block must have been scaled by `half_scale`, and may be float16 already.
    """
    if _suits_gram_kernel(block):
        Lines.of(block).gram(precision, onto=out)
    elif block.is_cpu:
        for rows in strips(out):
            out[rows, rows].add_(_general_product(block[rows], block[rows].T))
            if rows.start:
                out[rows, : rows.start].add_(_general_product(block[rows], block[: rows.start].T))
    else:
        is_half = precision == HALF and tensor_cores.has_mixed_product(torch.float16, block.device)
        block = tensor_cores.halves_of(block) if is_half else block.to(out.dtype)
        add_product = tensor_cores.add_product if is_half else Tensor.addmm_
        for rows in strips(out):
            add_product(out[rows, : rows.stop], block[rows], block[: rows.stop].T)


def mirror_lower(out: Tensor) -> Tensor:
    """Complete, in place, a matrix that `add_lower_gram` has filled, and return it with contiguous rows."""
    for rows in strips(out)[1:]:
        out[: rows.start, rows] = out[rows, : rows.start].T
    return out.contiguous()


def gram(block: Tensor, precision: Precision | None = None) -> Tensor:
    """Return `block @ block.T`, in the block's dtype. A rough precision needs that to be float32."""
    precision = precision or Precision.of(block.dtype)
    if _suits_gram_kernel(block):
        return Lines.of(block).gram(precision)
    if len(block) <= _GRAM_TILE and precision != HALF:
        return _general_product(block, block.T)
    out = zero_gram(block, block.dtype)
    unit = tensor_cores.half_scale(float(block.norm()) ** 2 / max(1, block.numel())) if precision == HALF else 1
    add_lower_gram(out, block if unit == 1 else block * unit, precision)
    return mirror_lower(out if unit == 1 else out.div_(unit**2))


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


def aligned_slices(size: int, step: int) -> list[slice]:
    """Cut as `slices` does, but only at multiples of 64 if the step allows, which an accelerator reads fastest."""
    unit = 64 if step >= 256 else 1
    return [slice(unit * own.start, min(size, unit * own.stop)) for own in slices(-(-size // unit), step // unit)]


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
