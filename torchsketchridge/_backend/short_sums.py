"""A float32 product rounds far less if it is made as many short sums, which float64 then adds up.

A BLAS may add a product's terms in any order, so only their number bounds its rounding. A batch of short products caps
that number. An accelerator can then check an answer without converting X to float64, in half the traffic.
"""

import torch
from torch import Tensor

from .precision import chain_rounding

_CHAIN = 32  # terms in one product. Twice as many are faster, but round too much for the default tol at 8,000 rows.
_GROUP = 8  # products that are added in float32, since converting each would move more bytes than X has
MOST_VECTORS = 16  # past which the partial sums move nearly as many bytes as float64 would


def short_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` for float32 operands, in float64 unless its sums are short already.

    Each vector needs a thirtieth of `left`'s memory.
    """
    if len(right) <= _CHAIN + _GROUP:
        return left @ right
    chains = len(right) // _CHAIN
    groups, ungrouped = divmod(chains, _GROUP)
    cut = chains * _CHAIN
    vectors, lines = (operand[:cut].unflatten(0, (chains, _CHAIN)) for operand in (right, left.T))
    sums = torch.bmm(vectors.mT, lines)
    total = sums[ungrouped:].unflatten(0, (groups, _GROUP)).sum(1).double().sum(0)
    if ungrouped:
        total += sums[:ungrouped].sum(0)
    if cut < len(right):
        total += right[cut:].T @ left.T[cut:]
    return total.T


def short_rounding(length: int, operand_epsilon: float) -> float:
    """Return the relative error of sums of this length from `short_matmul`, even if they are rounded to float32."""
    in_float32 = chain_rounding(min(length, _CHAIN + _GROUP), torch.float32, operand_epsilon)
    return in_float32 + chain_rounding(length, torch.float64)
