"""These functions say how much rounding to expect of a product.

An addition errs by at most ε/2 of its partial sum, so a chain of L additions errs by at most L·ε/2 of Σ|terms|.
Rounding the two operands, and subtracting a shift, adds 2ε. By Cauchy–Schwarz, a product Zv then errs by at most
(2 + L/2)·ε·‖Z‖_F·‖v‖, and float32 is allowed all of that.

Float64 is allowed L/8 in place of L/2, so that tolerances near its limit stay in reach. That still covers a sum of
equal terms, where the errors all fall one way: they average half their limit, and the partial sums half the total.
"""

import contextlib
from dataclasses import dataclass

import torch
from torch import Tensor

EPSILON = torch.finfo(torch.float64).eps
DEFAULT_TOL = {torch.float32: 1e-3, torch.float64: 1e-6}  # about half of each precision's digits
_REDUCED_EPSILON = {"tf32": 2.0**-10, "bf16": 2.0**-7}
_PROBE_VALUE = 1 + 2.0**-9 + 2.0**-12 + 2.0**-22  # bfloat16 drops the second term, and TF32 the third


@dataclass(frozen=True)
class Precision:
    """A `Precision` says how a product is computed. Where a rough one is not to be had, its accumulator serves."""

    operands: torch.dtype  # the format that they are rounded to
    accumulator: torch.dtype  # that of the totals, and of the result
    roughness: float = 0.0  # a bound on the relative change to a row of an operand, if float32 would make less

    @staticmethod
    def of(dtype: torch.dtype) -> "Precision":
        """Return plain arithmetic in float32 or float64."""
        return DOUBLE if dtype == torch.float64 else SINGLE

    @property
    def is_rough(self) -> bool:
        """Return whether the operands lose digits that float32 holds, so that a product may only propose an answer."""
        return self.roughness > 0

    @property
    def typical_roughness(self) -> float:
        """Return the root mean square of the change that `roughness` bounds."""
        return 0.4 * self.roughness

    def serves(self, wanted: "Precision") -> bool:
        """Return whether this is at least as accurate as another."""
        return self.accumulator.itemsize >= wanted.accumulator.itemsize and self.roughness <= wanted.roughness


DOUBLE = Precision(torch.float64, torch.float64)
SINGLE = Precision(torch.float32, torch.float32)
# On tensor cores. TF32 has the same digits, but its one switch would change the products of every thread.
HALF = Precision(torch.float16, torch.float32, 2.0**-11)
# A row's 384 values in one panel move by at most half a unit each, and their norm is 32,767 units or more. That is
# for a Gram matrix. A product with vectors rounds X up to three times as much, and no bound rests on it.
INTEGER = Precision(torch.int16, torch.float32, 384**0.5 / 2 / 32767)


def chain_rounding(chain: float, dtype: torch.dtype, operand_epsilon: float = 0.0) -> float:
    """Return the relative error of a product whose longest chain of additions has this length.

    Of a BLAS nothing is known, so its chain is the whole length of the sum.
    """
    epsilon = torch.finfo(dtype).eps
    return 2 * max(epsilon, operand_epsilon) + chain * epsilon / (8 if dtype == torch.float64 else 2)


def operand_epsilon(dtype: torch.dtype, device: torch.device) -> float:
    """Return the epsilon to which torch's products round their operands.

    It is measured, because a library can be told to round to bfloat16 behind torch's back, and a CPU can ignore
    torch's flags. cuBLAS picks TF32 shape by shape, so on CUDA the flag counts too.
    """
    if dtype == torch.float64:
        return EPSILON
    values, picker = _probe(device)
    flag = torch.backends.cuda.matmul.fp32_precision if device.type == "cuda" else "none"
    return max(_epsilon_shown_by(values @ picker), _REDUCED_EPSILON.get(flag, 0))


def _probe(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return factors whose product is `_PROBE_VALUE` throughout, and is large enough for a library's fast path."""
    values = torch.full((192, 128), _PROBE_VALUE, dtype=torch.float32, device=device)
    return values, torch.eye(128, 32, dtype=torch.float32, device=device)


def _epsilon_shown_by(product: Tensor) -> float:
    """Return the epsilon of the operands' format, from the digits that the probe's product has lost."""
    lost = abs(float(product.reshape(-1)[0]) - _PROBE_VALUE)
    if lost == 0:
        return torch.finfo(torch.float32).eps
    return _REDUCED_EPSILON["tf32" if lost < 2.0**-10 else "bf16"]


def has_mixed_product(dtype: torch.dtype, device: torch.device) -> bool:
    """Return whether half-precision operands can give a float32 product.

    CUDA refuses bfloat16 on older cards, and float16 if it has been told to add in float16.
    """
    if device.type == "cpu":
        return False
    empty = torch.empty(8, 8, dtype=dtype, device=device)
    try:
        torch.mm(empty, empty, torch.float32)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:
        return False
    return True


def without_autocast(device: torch.device) -> contextlib.ExitStack:
    """Turn off any autocast on the host and on this device, since it would lower every product's precision."""
    stack = contextlib.ExitStack()
    for kind in {"cpu", device.type}:
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack
