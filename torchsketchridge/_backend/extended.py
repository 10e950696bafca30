"""Float64 products alone can give a product with far more digits than float64 has.

Each operand is cut into slices so short that the product of two of them has no rounding error, in whatever order the
BLAS sums. The method is from Ozaki, Ogita, Oishi and Rump, "Error-free transformations of matrix multiplication".
"""

import math

import torch
from torch import Tensor

from .precision import EPSILON, chain_rounding


def extended_transposed_times(matrix: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `matrix.T @ vectors`, and two factors of its error.

    Beside the rounding of the result, entry (j, t) errs by at most the first factor at j times the second at t.
    """
    length = len(matrix)
    bits = (52 - math.ceil(math.log2(max(2, length)))) // 2
    left, left_unit = _sliced(matrix, bits)
    right, right_unit = _sliced(vectors, bits)
    exact = left[0].T @ right[0] + (left[0].T @ right[1] + left[1].T @ right[0])
    # These terms are 4^-bits of the largest, so their rounding is that much smaller too.
    rest = left[0].T @ right[2] + left[1].T @ (right[1] + right[2]) + left[2].T @ sum(right)
    error = 3 * length * 4.0**-bits * chain_rounding(length, torch.float64, EPSILON)
    return (exact + rest) * left_unit[:, None] * right_unit, error * left_unit, right_unit


def _sliced(matrix: Tensor, bits: int) -> tuple[list[Tensor], Tensor]:
    """Split each column, over a power of two, into two slices of `bits` bits and a rest. Also return the powers."""
    largest = matrix.abs().amax(0)
    unit = largest.log2().ceil_().clamp_(-1022, 1023).exp2_()
    rest, parts = matrix / unit, []
    for grid in (2.0**bits, 4.0**bits):
        parts.append((rest * grid).round_().div_(grid))
        rest -= parts[-1]
    return [*parts, rest], unit * (largest > 0)
