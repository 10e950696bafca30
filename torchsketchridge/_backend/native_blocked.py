"""The blocked kernel multiplies two large operands, in floats or in 16-bit integers. This module plans its blocks."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from . import native
from .precision import INTEGER, Precision

PANEL = 192  # the terms that a Gram matrix adds up in one chain, before it adds up such sums
_GRAIN = 96  # the lines that the kernel lays out at once
# A larger block lays out each value less often, but its totals take longer to touch for the first time.
_LEAST_SIDE, _MOST_SIDE = 480, 1152
_DEPTH_PER_SIDE = 8
_TASKS_PER_THREAD = 4  # so that none is left idle for long at the end
_LEAST_DEPTH = 1536  # of one part of a sum
_LARGEST_WHOLE_SHIFT = 256  # which keeps a panel's sum of squared bytes within 32 bits


class _Format(IntEnum):
    """These are the ways to multiply, in the order of `simd/jobs.h`."""

    FLOATS = 0
    ROUNDED_INTEGERS = 1
    WHOLE_NUMBERS = 2
    SHORT_SUMS = 3  # of floats, which float64 adds up


def integer_speed_up() -> float:
    """Return how many times as fast as float32 the integer kernel multiplies.

    Without VNNI a product and its sum take two instructions. AVX2 has the ports to overlap them, and AVX-512 has not.
    NEON multiplies no more integers than floats at once.
    """
    return 1.75 if native.has_vnni() else 1.4 if native.VECTOR_BYTES == 32 else 1.0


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

    def scaled(self, of_lines: Tensor | None, of_depth: Tensor | None) -> "Lines":
        """Return these lines with a scale for each of them, and one for each place along them."""
        rows, columns = (of_depth, of_lines) if self.is_transposed else (of_lines, of_depth)
        return replace(self, row_scale=rows, column_scale=columns)

    def fields(self, dtype: torch.dtype) -> list[Tensor | int | None]:
        """Return the fields of an `Operand` in `simd/jobs.h`."""
        scales = [None if own is None else native.packed(own, dtype) for own in (self.row_scale, self.column_scale)]
        return [*self.matrix.fields(dtype), self.is_transposed, *scales]

    def times(self, vectors: Tensor, out: Tensor, precision: Precision) -> Tensor:
        """Set `out` to `lines @ vectors`. Unless it is rough, its chains are no longer than `native.CHAIN`."""
        number_format = _Format.ROUNDED_INTEGERS if precision == INTEGER else _Format.SHORT_SUMS
        # The kernel keeps its left operand in the cache, while the right one streams past.
        return _inner_products(Lines.of(vectors.T), self, number_format, precision.accumulator, out.T).T

    def gram(self, precision: Precision, onto: Tensor | None = None) -> Tensor:
        """Return the inner products of the lines, or add them to a matrix in place."""
        number_format = _Format.ROUNDED_INTEGERS if precision == INTEGER else _Format.FLOATS
        out = self._empty_gram(precision.accumulator) if onto is None else onto
        return _inner_products(self, self, number_format, precision.accumulator, out, accumulates=onto is not None)

    def _empty_gram(self, dtype: torch.dtype) -> Tensor:
        return torch.empty(self.shape[0], self.shape[0], dtype=dtype, device="cpu")

    def has_whole_gram(self, of_depth: Tensor | None) -> bool:
        """Return whether `whole_gram` can serve: these are bytes, and the scales that are not zero are equal."""
        matrix = self.matrix
        shift = matrix.shift
        if matrix.values.itemsize > 1 or matrix.code is not None:
            return False
        if shift is not None and not shift.abs().max() <= _LARGEST_WHOLE_SHIFT:
            return False
        return of_depth is None or bool(((of_depth == 0) | (of_depth == of_depth.max())).all())

    def whole_gram(self, dtype: torch.dtype, of_lines: Tensor | None, of_depth: Tensor | None) -> Tensor:
        """Return the Gram matrix of scaled bytes, whose products are exact in integers.

        The lines are W - abᵀ, where W is the bytes less the nearest whole shift, and a or b is what remains of that.
        """
        matrix = self.matrix
        count, depth = self.shape
        shift = matrix.shift
        mask = torch.ones(depth, dtype=torch.float64, device="cpu") if of_depth is None else (of_depth != 0).double()
        whole = replace(self, matrix=matrix.with_whole_shift())
        whole = whole.scaled(None, mask)
        gram = _inner_products(whole, whole, _Format.WHOLE_NUMBERS, torch.float32, self._empty_gram(dtype))
        if shift is not None:
            rest = shift - shift.round()
            is_along_depth = (matrix.column_shift is not None) != self.is_transposed
            a, b = (mask.new_ones(count), rest * mask) if is_along_depth else (rest, mask)
            product = whole.matrix.transposed_times if self.is_transposed else whole.matrix.times
            half = product(b[:, None])[:, 0] - a * (b @ b) / 2
            gram.addmm_(torch.stack([a, half], 1).to(dtype), torch.stack([half, a]).to(dtype), alpha=-1)
        if of_lines is None and of_depth is None:
            return gram
        factors = (
            (1 if of_lines is None else of_lines) * mask.new_ones(count) * (1 if of_depth is None else of_depth.max())
        )
        return gram.mul_(factors.to(dtype)).mul_(factors[:, None].to(dtype))


def _inner_products(
    left: Lines, right: Lines, number_format: _Format, dtype: torch.dtype, out: Tensor, accumulates: bool = False
) -> Tensor:
    """Set `out` to `left @ right.T`, with the operands read in `dtype`. If they are one object, half is saved."""
    (height, depth), (width, _) = left.shape, right.shape
    assert right.shape[1] == depth and out.shape == (height, width) and native.is_plain(out)
    threads = torch.get_num_threads()
    block_height, block_width, parts = _plan_blocks(height, width, depth, left is right, threads)
    results = out if parts == 1 else out.new_empty(parts, height, width, dtype=torch.float64)
    job = [*left.fields(dtype), *right.fields(dtype), left is right, number_format, native.has_vnni()]
    job += [block_height, block_width, parts]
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
    block_height, block_width = (
        _GRAIN * math.ceil(size / count / _GRAIN) for size, count in ((height, down), (width, across))
    )
    parts = 1 if blocks >= wanted else min(most_parts, threads * math.ceil(wanted / blocks / threads))
    return block_height, block_width, parts
