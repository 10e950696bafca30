"""Floating point is safe only within certain sizes, which are all derived here.

Float32 holds 1e-38 to 1e38, with seven digits. A solve squares its values once, in a Gram matrix or a norm, and a term
that is 1e-10 of a sum can still matter. Every limit below keeps such terms and squares in range. None of them changes
an answer: outside them the work is rescaled, or moves to float64.
"""

from typing import Any

import torch

# The sum of the squares of X. Its root, 1e-6 to 1e10, leaves room for a target's norm and for alpha on either side.
SAFE_SQUARED_NORM = {torch.float32: (1e-12, 1e20), torch.float64: (1e-60, 1e60)}
# One column's scale or size. It is applied twice in a product with AAᵀ, which leaves 14 decades to spare.
SAFE_SCALE = 1e12
# The norm of the coefficients or of the dual. A scale can take 12 decades from it, and a small term 10 more.
SAFE_NORM = 1e-15, 1e15
# A number that is only multiplied in or stored, and never squared.
SAFE_FACTOR = 1e-30, 1e30
# Products may be made before the means are subtracted if that magnifies their rounding by no more than this, which is
# a digit. The factor is ‖X‖_F / ‖X - mean‖_F for a product with a vector, and its square for a Gram matrix.
MOST_CANCELLATION = 10


def is_within(values: Any, limits: tuple[float, float]) -> Any:
    """Return whether a number, or each of an array's, lies strictly between the limits. NaN does not."""
    return (limits[0] < values) & (values < limits[1])
