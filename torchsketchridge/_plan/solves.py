"""These pure functions of a problem's facts list the methods to try, in order. `costs.py` has the formulas."""

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
import torch

from .._backend.host import Array
from .._backend.native import THIN
from .._backend.peak import GRAM_COPIES, QR_COPIES
from .._backend.precision import DEFAULT_TOL, DOUBLE, INTEGER, Precision
from .._backend.ranges import SAFE_SQUARED_NORM, is_within
from . import costs
from .costs import ProblemFacts

# None of these can change an answer by more than `tol`.
MANY_TARGETS = 256  # past this, a spot check saves half of a direct solve
SPOT_MARGIN = 3  # by which a spot check overstates a residual
_ROUGH_STEPS_FLOOR = 5e-4  # the error that one round of them can reach at an alpha of m, on deep features
_STEPS_PER_ROUND = 3  # what a further check costs, with the steps that stall before it
_WORTH_ITERATING = 0.8  # of a direct solve's time, since steps that prove too slow are paid for on top of it
_CLEARLY_FASTER = 0.9  # of the time, which leaves room for a round that was not expected
_MOST_TARGETS_TOGETHER = 256  # that share a Krylov basis
_MOST_DIRECTIONS = 640  # in a Krylov basis, past which its own factorisation shows in each step
_SMALLEST_USEFUL_SKETCH = 64  # columns: fewer save no step
_SKETCH_SIZES = 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 1, 2  # the candidates, as multiples of n
_UNAIDED_STEPS = 1.4  # over those of `costs.krylov_steps`, which were counted with a preconditioner
_KRYLOV_SET_UP_STEPS = 3  # what the preconditioner and the final check cost, in steps
_INSTANT_STEPS = 5  # a direct solve that takes less than the fixed cost of this many steps has no rival
_TREND_STEPS = 4  # over which the rate of convergence is measured
_SPEEDING_UP = 1.3  # by which a trend may overstate the steps that are left
BLOCK_HEIGHTS = 8, 16, 32, 64  # that the compiled sweeps take
_TORCH_BLOCK_HEIGHT = 128  # without them, so that each block repays its calls
_SWEEPS_PER_DOUBLING = 1.06  # of the blocks' height
_MOST_SAMPLED_ROWS = 384  # for deflation, past which the sample costs more than the sweeps that it saves
MIN_MEAN_SQUARED_COSINE = 0.003  # the rows' mean squared cosine in M, under which deflation saves less than it costs


@dataclass(frozen=True)
class Request:
    """A `Request` is all that the plan knows of a system."""

    targets: int
    alpha: float  # the smallest
    tol: float
    alphas: int = 1  # how many are distinct
    may_spot_check: bool = False


class Algorithm(Enum):
    """An `Algorithm` is a way to propose an answer. `_solvers/__init__.py` has the corrector of each."""

    SWEEPS = "sweeps"
    KRYLOV = "krylov"
    GRAM = "gram"
    SPOT_CHECKED_GRAM = "gram, spot-checked"
    QR = "qr"
    TRUNCATED_SVD = "truncated"


@dataclass(frozen=True)
class Attempt:
    """An `Attempt` is one algorithm in one precision, with the sizes that it is to use."""

    algorithm: Algorithm
    precision: Precision
    follows_a_stall: bool = False  # skip it if the attempt before ran out of steps
    first_error: float = math.inf  # a guess at the error bound after one solve with a rough Gram matrix
    # For iterative methods:
    break_even_steps: float = math.inf  # the steps that cost as much as the next method would
    group_size: int = 0  # the targets that are solved together; 0 for all
    capacity: int = 0  # of their basis
    sketch_size: int = 0
    block_height: int = 0  # the rows that a sweep solves for at once
    threads: int = 1  # that share a sweep
    deflation: tuple[tuple[int, int], ...] = ()  # from `deflation_sizes`

    @property
    def dtype(self) -> torch.dtype:
        return self.precision.accumulator


def by_default(facts: ProblemFacts, request: Request) -> list[Attempt]:
    """List the attempts for `solver=None`.

    The first is a direct solve, sweeps or PCG, whichever should be fastest. An iterative one gives way to the next if
    it proves slow.
    """
    direct = _direct_seconds(facts, request)
    is_instant = direct < _INSTANT_STEPS * facts.speeds.latency and can_factorise(facts)
    if is_instant or request.alpha < smallest_iterative_alpha(facts, request.tol):
        return directly(facts, request)
    step, krylov = _krylov_seconds(facts, request)
    fallback = _direct_seconds(replace(facts, expected_solves=1), request)
    direct *= _WORTH_ITERATING
    if not can_factorise(facts):
        direct = math.inf
        rest = by_krylov(facts, request, None)
    elif krylov >= direct:
        rest = directly(facts, request)
    else:
        rest = [replace(attempt, break_even_steps=fallback / step) for attempt in _krylov(facts, request, None)]
        rest += directly(facts, request)
    if not (facts.has_row_kernel and request.alphas == 1 and facts.is_dual):
        return rest
    first = _sweeps(facts, request)
    sweep = costs.sweep_seconds(facts, first.group_size, first.block_height, first.threads)
    sweep *= request.targets / first.group_size
    count = costs.sweeps(facts, request.targets, request.alpha, request.tol) * _height_penalty(first.block_height)
    if (count + 1) * sweep + step >= min(direct, krylov):
        return rest
    return [replace(first, break_even_steps=min(fallback, 2 * krylov) / sweep), *rest]


def _krylov_seconds(facts: ProblemFacts, request: Request) -> tuple[float, float]:
    """Return the time of one step of PCG, and of the whole solve."""
    step = costs.krylov_step_seconds(facts, request.targets, steps_roughly(facts, request))
    steps = costs.krylov_steps(facts, request.targets, request.alpha, request.tol) + _KRYLOV_SET_UP_STEPS
    conversion = costs.check_seconds(facts, request.targets) - costs.round_trip_seconds(facts, request.targets)
    return step, steps * step + conversion


def solve_seconds(facts: ProblemFacts, request: Request) -> float:
    """Return the time of a solve for many targets, which sweeps do not suit."""
    return min(_direct_seconds(facts, request), _krylov_seconds(facts, request)[1])


def by_sweeps(facts: ProblemFacts, request: Request) -> list[Attempt]:
    """List the attempts for `CoordinateDescent`. A direct solve takes over only what it cannot confirm."""
    if request.alpha < smallest_iterative_alpha(facts, request.tol):
        return directly(facts, request)
    first = _sweeps(facts, request)
    later = [replace(first, precision=DOUBLE)] * (first.dtype != torch.float64)
    later += directly(facts, request) if can_factorise(facts) else []
    return [first, *(replace(attempt, follows_a_stall=True) for attempt in later)]


def _sweeps(facts: ProblemFacts, request: Request) -> Attempt:
    """Return the attempt that sweeps, with its groups of targets, its blocks and its deflation."""
    dtype = step_dtype(facts)
    # The span holds a vector of length p for each direction, within an eighth of X or a few tens of megabytes.
    room = min(facts.free_bytes / 4, max(facts.footprint.stored_bytes / 8, 5e7))
    directions = room / (facts.n_columns * dtype.itemsize + 8 * facts.n_rows)
    group = max(1, int(min(request.targets, _MOST_TARGETS_TOGETHER / 2, directions / 4)))
    group = math.ceil(request.targets / math.ceil(request.targets / group))
    capacity = 5 * group if facts.sweeps_sparse_rows else int(min(directions, 24 * group, 320))
    height, threads = sweep_layout(facts, group)
    first = Attempt(
        Algorithm.SWEEPS, Precision.of(dtype), group_size=group, capacity=capacity, block_height=height, threads=threads
    )
    sweeps = costs.sweeps(facts, request.targets, request.alpha, request.tol)
    return replace(first, deflation=deflation_sizes(facts.n_rows, sweeps, directions))


def _height_penalty(height: int) -> float:
    """Return the factor by which blocks of this height raise the number of sweeps."""
    return _SWEEPS_PER_DOUBLING ** math.log2(max(1, height / BLOCK_HEIGHTS[0]))


def sweep_layout(facts: ProblemFacts, targets: int) -> tuple[int, int]:
    """Return the blocks' height, and the threads to use. Taller blocks meet less often, but need more sweeps."""
    if not facts.has_row_kernel:
        return _TORCH_BLOCK_HEIGHT, 1
    if facts.sweeps_sparse_rows:
        return 1, facts.threads
    teams = {max(1, facts.threads >> halvings) for halvings in range(9)}
    layouts = [(height, threads) for height in BLOCK_HEIGHTS for threads in sorted(teams)]
    return min(layouts, key=lambda layout: costs.sweep_seconds(facts, targets, *layout) * _height_penalty(layout[0]))


def deflation_sizes(n_rows: int, sweeps: float, room: float) -> tuple[tuple[int, int], ...]:
    """Return (rows to sample, most directions to take) pairs, each larger in case the last is not enough.

    A sample's cost grows with its square, and what it saves with the sweeps that are expected.
    """
    if n_rows < 64 or room < 1:
        return ()
    first = int(min(max(n_rows / 24, 64), 256) * math.sqrt(max(1, sweeps / 9)))
    sizes = {min(size, _MOST_SAMPLED_ROWS, n_rows // 4) for size in (first, _MOST_SAMPLED_ROWS)}
    return tuple((size, int(min(size // 4, room))) for size in sorted(sizes))


def _direct_seconds(facts: ProblemFacts, request: Request) -> float:
    """Return the time of the direct solve that `directly` begins with."""
    rounds = _rough_rounds(facts, request) if starts_roughly(facts, request) else 0
    return costs.direct_seconds(facts, request.targets, request.alphas, rounds)


def _rough_rounds(facts: ProblemFacts, request: Request) -> float:
    return costs.rough_rounds(facts, request.alpha, request.tol / (SPOT_MARGIN if request.may_spot_check else 1))


def starts_roughly(facts: ProblemFacts, request: Request) -> bool:
    """Return whether a direct solve is clearly faster from a rough Gram matrix, with the refinement that it needs."""
    if facts.factorised:
        return facts.holds_rough_gram
    plain = costs.direct_seconds(facts, request.targets, request.alphas)
    if plain < _INSTANT_STEPS * facts.speeds.latency or (rounds := _rough_rounds(facts, request)) == math.inf:
        return False
    return costs.direct_seconds(facts, request.targets, request.alphas, rounds) < _CLEARLY_FASTER * plain


def unchecked_precision(facts: ProblemFacts, alpha: float, accuracy: float, vectors: int) -> Precision:
    """Return the first precision for a Gram matrix whose results no check against X will follow, as held-out ones.

    A rough one must be expected to move no eigenvalue by over the fraction `accuracy`, and to suit the final fit too.
    On tall X it would save little, since the rows' leverages cost more.
    """
    plain = Precision.of(costs.first_dtype(facts, vectors))
    rough = facts.speeds.rough
    if rough is None or plain == DOUBLE or not facts.is_dual:
        return plain
    final_fit = Request(vectors, alpha, DEFAULT_TOL[torch.float32], may_spot_check=vectors > MANY_TARGETS)
    is_accurate = facts.holds_rough_gram or costs.rough_errors(facts, alpha).from_operands <= accuracy / 2
    return rough if is_accurate and starts_roughly(facts, final_fit) else plain


def directly(facts: ProblemFacts, request: Request) -> list[Attempt]:
    """List the factorisations from the cheapest to the most accurate. Later ones that do not fit are left out."""
    plain = Precision.of(costs.first_dtype(facts))
    double_fits = facts.gram_fits(torch.float64, GRAM_COPIES)
    first = facts.speeds.rough if facts.speeds.rough and facts.has_columns and starts_roughly(facts, request) else plain
    # Where a rough matrix cannot be refined, float32's own rounding is nearly always to blame.
    last = DOUBLE if double_fits else plain
    attempts = [Attempt(Algorithm.SPOT_CHECKED_GRAM, first)] if request.may_spot_check and facts.is_dual else []
    first_error = costs.rough_errors(facts, request.alpha).first_solve if first.is_rough else math.inf
    attempts += [Attempt(Algorithm.GRAM, first, first_error=first_error)]
    attempts += [Attempt(Algorithm.GRAM, last)] if last != first else []
    if facts.has_columns and facts.gram_fits(torch.float64, QR_COPIES):
        attempts += [Attempt(Algorithm.QR, DOUBLE), Attempt(Algorithm.TRUNCATED_SVD, DOUBLE)]
    return attempts


def by_krylov(facts: ProblemFacts, request: Request, size: int | None) -> list[Attempt]:
    """List the attempts for `PCG`. A direct solve takes over only what it cannot confirm."""
    if request.alpha < smallest_iterative_alpha(facts, request.tol):
        return directly(facts, request)
    fallback = directly(facts, request) if can_factorise(facts) else []
    return _krylov(facts, request, size) + [replace(attempt, follows_a_stall=True) for attempt in fallback]


def _krylov(facts: ProblemFacts, request: Request, size: int | None) -> list[Attempt]:
    """List PCG from the cheapest precision up to float64. A `size` of None is chosen by cost."""
    # A group holds about twenty vectors of length n for each target, with its basis and that basis's image.
    group = max(1, int(min(request.targets, _MOST_TARGETS_TOGETHER, facts.free_bytes / (320 * facts.n_rows))))
    if size is None:
        unaided_steps = _UNAIDED_STEPS * costs.krylov_steps(facts, request.targets, request.alpha, request.tol)
        size = sketch_size(facts, group, unaided_steps)
    plain = Precision.of(step_dtype(facts))
    first, *later = dict.fromkeys([INTEGER if steps_roughly(facts, request) else plain, plain, DOUBLE])
    attempt = Attempt(
        Algorithm.KRYLOV, first, group_size=group, capacity=basis_capacity(facts, group), sketch_size=size
    )
    return [attempt, *(replace(attempt, precision=precision, follows_a_stall=True) for precision in later)]


def steps_roughly(facts: ProblemFacts, request: Request) -> bool:
    """Return whether PCG's steps should multiply in integers, although that may take more rounds."""
    if request.targets <= THIN or facts.precision != torch.float32 or not request.alpha:
        return False
    floor = _ROUGH_STEPS_FLOOR * math.sqrt(max(1, facts.mean_eigenvalue / request.alpha))
    if floor > costs.SLOWEST_REFINEMENT:
        return False
    extra_rounds = max(0, math.ceil(math.log(request.tol) / math.log(floor)) - 1)
    plain, rough = (costs.krylov_step_seconds(facts, request.targets, is_rough) for is_rough in (False, True))
    steps = costs.krylov_steps(facts, request.targets, request.alpha, request.tol)
    return steps * rough + extra_rounds * _STEPS_PER_ROUND * plain < steps * plain


def step_dtype(facts: ProblemFacts) -> torch.dtype:
    """Return the precision of the steps. Sparse float64 data gets float32 too, which halves its products' time."""
    is_sparse = facts.footprint.sparse_values > 0
    is_in_range = is_within(facts.mean_eigenvalue * facts.n_rows, SAFE_SQUARED_NORM[torch.float32])
    return torch.float32 if is_sparse and is_in_range else facts.precision


def can_factorise(facts: ProblemFacts) -> bool:
    """Return whether the first Gram matrix and its factor would fit in memory."""
    return facts.gram_fits(costs.first_dtype(facts), GRAM_COPIES)


def smallest_iterative_alpha(facts: ProblemFacts, tol: float) -> float:
    """Return the alpha under which only a factorisation can confirm an answer.

    A residual moves the coefficients by up to 1 / (2√alpha) times its norm, so there float64's rounding alone would
    exceed `tol`.
    """
    return (facts.float64_rounding / (2 * max(tol, 1e-6))) ** 2 or math.ulp(0)


def sketch_size(facts: ProblemFacts, vectors: int, unaided_steps: float) -> int:
    """Return the size that minimises the expected time, within a tenth of X's memory."""
    if facts.sketch_size is not None:
        return facts.sketch_size
    sizes = [int(min(part * facts.n_rows, facts.n_columns / 10)) for part in _SKETCH_SIZES]
    bytes_each = 4 * facts.n_rows * facts.precision.itemsize
    sizes = [size for size in sizes if size >= _SMALLEST_USEFUL_SKETCH and facts.fits(size * bytes_each)]
    return min([0, *sizes], key=lambda size: costs.sketch_seconds(facts, size, vectors, unaided_steps))


def basis_capacity(facts: ProblemFacts, vectors: int) -> int:
    """Return how many directions can be kept while the work on them stays well under the work on X."""
    step = costs.round_trip_seconds(facts, vectors) + facts.speeds.latency
    affordable = min(0.5 * step / costs.direction_seconds(facts, vectors), facts.free_bytes / (64 * facts.n_rows))
    return max(4 * vectors, min(32, facts.n_rows), int(min(affordable, _MOST_DIRECTIONS)))


def is_too_slow(history: list[Array], tol: float, break_even_steps: float) -> bool:
    """Return whether an iterative method should stop, given that the next costs as much as `break_even_steps` steps.

    It speeds up as it goes, so an early trend is not trusted.
    """
    if len(history) <= max(_TREND_STEPS, break_even_steps / 4):
        return False
    earlier = float(np.max(history[-1 - _TREND_STEPS]))
    latest = float(np.max(history[-1]))
    if len(history) > 2 * break_even_steps or not 0 < latest < earlier < math.inf:
        return len(history) > break_even_steps / 2
    return _TREND_STEPS * math.log(latest / tol) / math.log(earlier / latest) > _SPEEDING_UP * break_even_steps


def estimates_trace(facts: ProblemFacts, probes: int) -> bool:
    """Return whether random probes beat an eigendecomposition that would take seconds."""
    exact = costs.gram_seconds(facts, torch.float64) + costs.eigh_seconds(facts.speeds, facts.gram_order, torch.float64)
    is_slow = exact > max(2, 20 * costs.krylov_step_seconds(facts, probes))
    return is_slow or not facts.gram_fits(torch.float64, GRAM_COPIES)
