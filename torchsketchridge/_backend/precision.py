"""These functions say how much rounding to expect of a product.

An addition errs by at most ε/2 of its partial sum, so a chain of L additions errs by at most L·ε/2 of Σ|terms|.
Rounding the two operands, and subtracting a shift, adds 2ε. By Cauchy–Schwarz, a product Zv then errs by at most
(2 + L/2)·ε·‖Z‖_F·‖v‖, and float32 is allowed all of that.

Float64 is allowed L/8 in place of L/2, so that tolerances near its limit stay in reach. That still covers a sum of
equal terms, where the errors all fall one way: they average half their limit, and the partial sums half the total.
"""

import contextlib
import functools
from dataclasses import dataclass

import torch

EPSILON = torch.finfo(torch.float64).eps
DEFAULT_TOL = {torch.float32: 1e-3, torch.float64: 1e-6}  # about half of each precision's digits
_REDUCED_EPSILON = {"tf32": 2.0**-10, "bf16": 2.0**-7}
_PROBE_VALUE = 1 + 2.0**-9 + 2.0**-12 + 2.0**-22  # bfloat16 drops the second term, and TF32 the third


@dataclass(frozen=True)
class Precision:
    """A `Precision` says how a product is computed. Where a rough one is not to be had, its accumulator serves."""

    operands: torch.dtype  # the format that they are rounded to
    accumulator: torch.dtype  # that of the totals, and of the result
    roughness: float = 0.0  # a bound on the change to an operand over its norm, if float32 would make less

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
# The caller scales the operands by `half_scale`, which leaves a little underflow beside the rounding.
HALF = Precision(torch.float16, torch.float32, 1.001 * 2.0**-11)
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
    if device.type == "cpu":
        return _measured_epsilon(device)
    return _accelerator_epsilon(device, torch.backends.cuda.matmul.fp32_precision)


@functools.cache
def _accelerator_epsilon(device: torch.device, flag: str) -> float:
    """Measure once for each value of the flag, since it makes the host wait."""
    return max(_measured_epsilon(device), _REDUCED_EPSILON.get(flag, 0))


def _measured_epsilon(device: torch.device) -> float:
    """Return the epsilon of the operands' format, from a product that is large enough for a library's fast path."""
    values = torch.full((192, 128), _PROBE_VALUE, dtype=torch.float32, device=device)
    product = values @ torch.eye(128, 32, dtype=torch.float32, device=device)
    lost = abs(float(product[0, 0]) - _PROBE_VALUE)
    if lost == 0:
        return torch.finfo(torch.float32).eps
    return _REDUCED_EPSILON["tf32" if lost < 2.0**-10 else "bf16"]


def without_autocast(device: torch.device) -> contextlib.ExitStack:
    """Turn off any autocast on the host and on this device, since it would lower every product's precision."""
    stack = contextlib.ExitStack()
    for kind in {"cpu", device.type}:
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack
