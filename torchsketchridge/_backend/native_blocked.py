"""The blocked kernel multiplies two large operands, in floats or in 16-bit integers. This module plans its blocks."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import native
from .precision import Precision

_FLOATS, _ROUNDED_INTEGERS, _WHOLE_NUMBERS = range(3)
_GRAIN = 96  # the lines that the kernel lays out at once
# A larger block lays out each value less often, but its totals take longer to touch for the first time.
_LEAST_SIDE, _MOST_SIDE = 480, 1152
_DEPTH_PER_SIDE = 8
_TASKS_PER_THREAD = 4  # so that none is left idle for long at the end
_LEAST_DEPTH = 1536  # of one part of a sum


@dataclass(frozen=True)
class Lines:
    """`Lines` are the rows of a matrix with scaled rows and columns, or the rows of its transpose."""

    matrix: native.Matrix
    is_transposed: bool = False
    row_scale: Tensor | None = None
    column_scale: Tensor | None = None

    @staticmethod
    def of(tensor: Tensor) -> "Lines":
        """Return the rows of a tensor, which is read in place if it lies by rows or by columns."""
        if tensor.stride(0) == 1 and tensor.stride(1) != 1 and native.is_plain(tensor):
            return Lines(native.Matrix(tensor.T), is_transposed=True)
        is_readable = tensor.stride(1) == 1 and native.is_plain(tensor)
        return Lines(native.Matrix(tensor if is_readable else native.packed(tensor, tensor.dtype)))

    @property
    def T(self) -> "Lines":  # noqa: N802
        return replace(self, is_transposed=not self.is_transposed)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of lines, and their depth."""
        return self.matrix.shape[::-1] if self.is_transposed else self.matrix.shape

    def fields(self, dtype: torch.dtype) -> list[Tensor | int | None]:
        scales = (None if scale is None else native.packed(scale, dtype) for scale in (self.row_scale, self.column_scale))
        return [*self.matrix.fields(dtype), self.is_transposed, *scales]


def inner_products(left: Lines, right: Lines, precision: Precision, out: Tensor, accumulates: bool = False) -> Tensor:
    """Set `out` to `left @ right.T`, or add that to it. If the two are one object, half of the work is saved."""
    (height, depth), (width, _) = left.shape, right.shape
    assert right.shape[1] == depth and out.shape == (height, width) and native.is_plain(out)
    threads = torch.get_num_threads()
    block_height, block_width, parts = _plan_blocks(height, width, depth, left is right, threads)
    results = out if parts == 1 else out.new_empty(parts, height, width, dtype=precision.accumulator)
    is_integer = not precision.operands.is_floating_point
    is_whole = is_integer and precision.accumulator == torch.float64
    number_format = _WHOLE_NUMBERS if is_whole else _ROUNDED_INTEGERS if is_integer else _FLOATS
    dtype = torch.float32 if is_integer else precision.operands
    job = [*left.fields(dtype), *right.fields(dtype), left is right, number_format, native.has_vnni()]
    job += [precision.accumulator == torch.float64, block_height, block_width, parts]
    job += [results, native.STORED_TYPES[results.dtype], *results.stride()[-2:], accumulates and parts == 1]
    native.launch("blocked", job, dtype, threads)
    if parts == 1:
        return out
    return out.add_(results.sum(0)) if accumulates else out.copy_(results.sum(0))


def _plan_blocks(height: int, width: int, depth: int, is_symmetric: bool, threads: int) -> tuple[int, int, int]:
    """Return the shape of a block of the result, and the parts to cut the depth into, so that every thread has work."""
    side = min(max(depth // _DEPTH_PER_SIDE, _LEAST_SIDE), _MOST_SIDE)
    most_parts = max(1, min(depth // _LEAST_DEPTH, depth // (8 * min(height, width))))
    wanted = _TASKS_PER_THREAD * threads if threads > 1 else 1
    while True:
        down, across = math.ceil(height / side), math.ceil(width / side)
        blocks = down * (down + 1) // 2 if is_symmetric else down * across
        if blocks * most_parts >= wanted or side <= _GRAIN:
            break
        side = max(_GRAIN, side * 3 // 4)
    block_height, block_width = (_GRAIN * math.ceil(size / count / _GRAIN) for size, count in ((height, down), (width, across)))
    parts = 1 if blocks >= wanted else min(most_parts, threads * math.ceil(wanted / blocks / threads))
    return block_height, block_width, parts
