"""An accelerator's tensor cores multiply half-precision operands, and add the products up in float32."""

import math

import torch
from torch import Tensor

ALIGNMENT = 8  # values: the fast kernels want rows of whole 16 bytes
LONGEST_SUM = 8192  # terms in one product. Tensor cores truncate their sums, so their errors all fall one way.
TRUNCATION = LONGEST_SUM / 16 * torch.finfo(torch.float32).eps  # of a sum's terms, which they take 16 at a time
# Root mean squares that need no scaling. From the first, underflow adds under 0.1% to float16's rounding. Up to the
# second, only a value 4,000 times as large overflows, and a Gram matrix that is not finite is formed again in float64.
_SAFE_SIZES = 2.0**-9, 2.0**4


def has_mixed_product(dtype: torch.dtype, device: torch.device) -> bool:
    """Return whether half-precision operands can give a float32 product.

    CUDA refuses bfloat16 on older cards, and float16 if it has been told to add in float16.
    """
    if device.type == "cpu":
        return False
    empty = torch.empty(ALIGNMENT, ALIGNMENT, dtype=dtype, device=device)
    try:
        add_product(torch.empty_like(empty, dtype=torch.float32), empty, empty)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:
        return False
    return True


def half_scale(mean_square: float) -> float:
    """Return the power of two that takes values of this mean square to where float16 rounds them well."""
    size = math.sqrt(mean_square)
    is_safe = _SAFE_SIZES[0] <= size <= _SAFE_SIZES[1]
    return 1.0 if is_safe or not 0 < size < math.inf else 2.0 ** (-4 - math.frexp(size)[1])


def aligned(size: int) -> int:
    """Round a size up to a multiple of `ALIGNMENT`."""
    return size + -size % ALIGNMENT


def aligned_square(lines: Tensor, dtype: torch.dtype) -> Tensor:
    """Return an uninitialised square matrix with aligned rows, one for each of `lines` and on its device."""
    order = len(lines)
    return lines.new_empty(order, aligned(order), dtype=dtype)[:, :order]


def halves_of(block: Tensor) -> Tensor:
    """Return a block in float16, with aligned rows or columns. It may gain columns of zeros."""
    rows, columns = block.shape
    is_by_rows = block.stride(1) == 1
    if (columns if is_by_rows else rows) % ALIGNMENT == 0:
        return block.to(torch.float16)
    if is_by_rows:
        halves = block.new_zeros(rows, aligned(columns), dtype=torch.float16)
    else:
        halves = block.new_empty(columns, aligned(rows), dtype=torch.float16).T[:rows]
    halves[:, :columns] = block
    return halves


def add_product(out: Tensor, left: Tensor, right: Tensor) -> None:
    """Add the product of two half-precision matrices to a float32 one."""
    for start in range(0, len(right), LONGEST_SUM):
        terms = slice(start, start + LONGEST_SUM)
        torch.addmm(out, left[:, terms], right[terms], torch.float32, out=out)


def half_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply a half-precision `left`, as it is, by float32 vectors, to about 16 bits.

    Each vector goes as the sum of two half-precision ones, scaled into float16's range.
    """
    count = right.shape[1]
    units = right.abs().amax(0).clamp_min_(1e-30) / 1024
    right = right / units
    leading = right.to(left.dtype)
    padding = leading.new_zeros(len(right), -2 * count % ALIGNMENT)
    both = torch.mm(left, torch.cat([leading, (right - leading).to(left.dtype), padding], 1), torch.float32)
    return torch.add(both[:, :count], both[:, count : 2 * count]).mul_(units)
