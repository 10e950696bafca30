"""Which methods to try, and in what order: pure functions from a problem's shape. `costs.py` has the formulas."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from .._backend.host import Array
from .._factorisations.cache import GRAM_COPIES, QR_COPIES
from . import costs
from .costs import Shape
from .system import System

_MANY_TARGETS = 256  # past this, a spot check saves half of a direct solve
_MOST_TARGETS_TOGETHER = 256  # that share a Krylov basis
_MOST_DIRECTIONS = 640
_SMALLEST_USEFUL_SKETCH = 64
_TREND_STEPS = 4


@dataclass(frozen=True)
class Request:
    """All that the plan knows of a system."""

    targets: int
    alpha: float  # the smallest
    tol: float
    alphas: int = 1  # how many are distinct
    may_spot_check: bool = False

    @staticmethod
    def of(system: System) -> "Request":
        assert system.tol is not None
        alpha, k = system.alpha, len(system.alpha)
        is_plain = system.prior is None and not system.needs_dual
        may_spot_check = is_plain and (k > _MANY_TARGETS or not system.needs_coef)
        return Request(k, float(alpha.min()), system.tol, len(set(alpha.tolist())), may_spot_check)


@dataclass(frozen=True)
class Attempt:
    method: str  # a key of `Method.by_name`
    dtype: torch.dtype
    follows_a_stall: bool = False  # skip it if the attempt before ran out of steps
    # For iterative methods:
    patience: float = math.inf  # the steps that cost as much as the next method would
    group_size: int = 0  # the targets that are solved together
    capacity: int = 0  # of their basis
    sketch_size: int = 0


def by_default(shape: Shape, request: Request) -> list[Attempt]:
    """A direct solve or PCG, whichever should be faster, with a change of course if PCG proves slow."""
    direct = costs.direct_seconds(shape, request.targets, request.alphas)
    if direct < 5 * shape.speeds.latency or request.alpha < smallest_iterative_alpha(shape, request.tol):
        return directly(shape, request)
    if not can_factorise(shape):
        return by_krylov(shape, request, None)
    step = costs.krylov_step_seconds(shape, request.targets)
    if (costs.krylov_steps(shape, request.targets, request.alpha, request.tol) + 3) * step >= direct:
        return directly(shape, request)
    patience = costs.direct_seconds(replace(shape, expected_solves=1), request.targets, request.alphas) / step
    return [replace(attempt, patience=patience) for attempt in _krylov(shape, request, None)] + directly(shape, request)


def directly(shape: Shape, request: Request) -> list[Attempt]:
    """From the cheapest factorisation to the most accurate. Those after the first are left out if they do not fit."""
    first = costs.first_dtype(shape)
    attempts = [Attempt("gram, spot-checked", first)] if request.may_spot_check and shape.is_dual else []
    attempts.append(Attempt("gram", first))
    if first != torch.float64 and shape.gram_fits(torch.float64, GRAM_COPIES):
        attempts.append(Attempt("gram", torch.float64))
    if shape.gram_fits(torch.float64, QR_COPIES):
        attempts += [Attempt("qr", torch.float64), Attempt("truncated", torch.float64)]
    return attempts


def by_krylov(shape: Shape, request: Request, size: int | None) -> list[Attempt]:
    """PCG as the user asked for it. A direct solve takes over only what PCG cannot confirm."""
    if request.alpha < smallest_iterative_alpha(shape, request.tol):
        return directly(shape, request)
    fallback = directly(shape, request) if can_factorise(shape) else []
    return _krylov(shape, request, size) + [replace(attempt, follows_a_stall=True) for attempt in fallback]


def _krylov(shape: Shape, request: Request, size: int | None) -> list[Attempt]:
    # A group holds about twenty vectors of length n for each target, with its basis and that basis's image.
    group = max(1, int(min(request.targets, _MOST_TARGETS_TOGETHER, shape.free_bytes / (320 * shape.n_rows))))
    if size is None:
        unaided_steps = 1.4 * costs.krylov_steps(shape, request.targets, request.alpha, request.tol)
        size = sketch_size(shape, group, unaided_steps)
    first = Attempt(
        "krylov", step_dtype(shape), group_size=group, capacity=basis_capacity(shape, group), sketch_size=size
    )
    return [first] + [replace(first, dtype=torch.float64, follows_a_stall=True)] * (first.dtype != torch.float64)


def step_dtype(shape: Shape) -> torch.dtype:
    """Float32 even for sparse float64 data, whose products then take half the time."""
    is_sparse = shape.footprint.sparse_values > 0
    return torch.float32 if is_sparse and 1e-12 < shape.mean_eigenvalue * shape.n_rows < 1e18 else shape.precision


def can_factorise(shape: Shape) -> bool:
    return shape.gram_fits(costs.first_dtype(shape), GRAM_COPIES)


def smallest_iterative_alpha(shape: Shape, tol: float) -> float:
    """Under this, float64's rounding times the gain 1 / (2√alpha) hides the residual, and only a floor can help."""
    return (shape.float64_rounding / (2 * max(tol, 1e-6))) ** 2 or math.ulp(0)


def sketch_size(shape: Shape, vectors: int, unaided_steps: float) -> int:
    """The size that minimises the expected time, within a tenth of X's memory."""
    if shape.sketch_size is not None:
        return shape.sketch_size
    sizes = [int(min(part * shape.n_rows, shape.n_columns / 10)) for part in (1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 1, 2)]
    bytes_each = 4 * shape.n_rows * shape.precision.itemsize
    sizes = [size for size in sizes if size >= _SMALLEST_USEFUL_SKETCH and shape.fits(size * bytes_each)]
    return min([0, *sizes], key=lambda size: costs.sketch_seconds(shape, size, vectors, unaided_steps))


def basis_capacity(shape: Shape, vectors: int) -> int:
    """As many directions as can be kept while the work on them stays well under the work on X."""
    step = costs.round_trip_seconds(shape, vectors) + shape.speeds.latency
    affordable = min(0.5 * step / costs.direction_seconds(shape, vectors), shape.free_bytes / (64 * shape.n_rows))
    return max(4 * vectors, min(32, shape.n_rows), int(min(affordable, _MOST_DIRECTIONS)))


def is_too_slow(history: list[Array], tol: float, patience: float) -> bool:
    """Whether an iterative method should stop, given that the next costs as much as `patience` steps.

    It speeds up as it goes, so an early trend is not trusted.
    """
    if len(history) <= max(_TREND_STEPS, patience / 4):
        return False
    earlier, latest = float(np.max(history[-1 - _TREND_STEPS])), float(np.max(history[-1]))
    if len(history) > 2 * patience or not 0 < latest < earlier < math.inf:
        return len(history) > patience / 2
    return _TREND_STEPS * math.log(latest / tol) / math.log(earlier / latest) > 1.3 * patience


def estimates_trace(shape: Shape, probes: int) -> bool:
    """Whether random probes beat an eigendecomposition that would take seconds."""
    exact = costs.gram_seconds(shape, torch.float64) + costs.eigh_seconds(shape.speeds, shape.gram_order, torch.float64)
    is_slow = exact > max(2, 20 * costs.krylov_step_seconds(shape, probes))
    return is_slow or not shape.gram_fits(torch.float64, GRAM_COPIES)
