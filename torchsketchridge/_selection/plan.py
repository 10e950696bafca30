"""Which held-out method to use: pure functions from a problem's shape."""

import math

import torch

from .._factorisations.cache import GRAM_COPIES, SMALLEST_FOR_TRIDIAGONAL
from .._solvers import costs
from .._solvers.costs import Shape

_ALWAYS_EXACT_SECONDS = 1.0
TYPICAL_ESTIMATE_STEPS = 25


def prefers_tridiagonal(shape: Shape, alphas: int, targets: int) -> bool:
    arguments = shape, alphas, targets, costs.first_dtype(shape)
    is_large = shape.is_dual and shape.n_rows >= SMALLEST_FOR_TRIDIAGONAL
    return is_large and costs.tridiagonal_seconds(*arguments) < costs.spectrum_seconds(*arguments)


def leave_one_out_seconds(shape: Shape, alphas: int, targets: int) -> float:
    dtype = costs.first_dtype(shape)
    sweep = costs.tridiagonal_seconds if prefers_tridiagonal(shape, alphas, targets) else costs.spectrum_seconds
    return costs.gram_seconds(shape, dtype) + sweep(shape, alphas, targets, dtype)


def probe_count(n_rows: int) -> int:
    """Enough for the trace to be good to about half a percent."""
    return min(64, max(4, math.ceil(48_000 / n_rows)))


def estimate_steps(shape: Shape, alphas: int, targets: int) -> int:
    """The steps that the iterative estimate may take before exact leave-one-out would be faster; 0 to go exact now."""
    exact = leave_one_out_seconds(shape, alphas, targets)
    if exact <= _ALWAYS_EXACT_SECONDS or shape.reduction:
        return 0
    exact = exact if shape.gram_fits(torch.float64, GRAM_COPIES) else math.inf
    steps = exact / costs.krylov_step_seconds(shape, targets + probe_count(shape.n_rows))
    return int(min(1000, steps)) if steps > TYPICAL_ESTIMATE_STEPS + 5 else 0
