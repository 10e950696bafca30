"""Each cost formula is a pure function of a problem's facts, and gives nominal seconds.

The formulas decide only which method runs. Every method is held to the same `tol`, so none of them can make an answer
wrong.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from .._backend.cholesky import PANEL_WIDTH
from .._backend.factor import LARGEST_DEVICE_EIGH, prefers_spectrum
from .._backend.host import Array
from .._backend.memory import ALWAYS_FITS
from .._backend.native import THIN
from .._backend.precision import EPSILON, HALF
from .._backend.speeds import HOST, NOMINAL_CORES, Speeds
from .._backend.tridiagonal import block_size
from .._design import Footprint

_GENERATION_FLOPS = 500  # a guess at the work behind a lazy value, as for a random feature of a few hundred inputs
_FLOAT64_IS_FREE = 2e-4  # seconds of Gram matrix under which float32 saves less than a second attempt would cost
_ROOM_FOR_FLOAT64 = 8  # Gram matrices, so that its memory never rules out a method
_EIGH_STEP, _PANEL_STEP = 1e-5, 6e-7  # seconds for each row on an accelerator
_SMALLEST_ON_TALL = 1e-3  # a guess at the smallest eigenvalue of AᵀA over the mean one
SLOWEST_REFINEMENT = 0.05  # the expected gain of a round, past which a wrong guess at the spectrum would stall it


@dataclass(frozen=True, kw_only=True)
class ProblemFacts:
    """`ProblemFacts` are all that the plan knows of a problem."""

    n_rows: int
    n_columns: int
    is_dual: bool
    precision: torch.dtype
    footprint: Footprint
    speeds: Speeds
    free_bytes: float
    mean_eigenvalue: float  # of AAᵀ
    float64_rounding: float  # of a product with a unit vector
    factorised: torch.dtype | None = None  # the precision of the Gram matrix that is held
    holds_rough_gram: bool = False
    fits_single: bool = True  # whether float32 has the range for X
    has_whole_gram: bool = False  # whether integers give the exact one
    has_reduction: bool = False  # whether a spectrum or a tridiagonal form is held, which serves every alpha
    sketch_size: int | None = None  # of the preconditioner that is held
    expected_solves: int = 1
    has_row_kernel: bool = False  # whether the compiled sweeps can read X
    sweeps_sparse_rows: bool = False  # the footprint cannot say, since only the covariates may be sparse
    threads: int = 2
    avoids_gram: bool = False  # the device has run out of memory, whatever it says is free
    has_columns: bool = True  # as a `Gram` has not

    @property
    def gram_order(self) -> int:
        return self.n_rows if self.is_dual else self.n_columns

    def fits(self, size: float) -> bool:
        """Return whether this many more bytes may be used."""
        return size <= self.free_bytes or (size <= ALWAYS_FITS and not self.avoids_gram)

    def gram_fits(self, dtype: torch.dtype, copies: float) -> bool:
        """Return whether this many Gram matrices fit, once any that is held has been freed."""
        held = self.factorised.itemsize if self.factorised else 0
        return not self.avoids_gram and self.fits((copies * dtype.itemsize - held) * self.gram_order**2)


def smallest_eigenvalue(facts: ProblemFacts, alpha: float) -> float:
    """Guess the smallest eigenvalue of AAᵀ + alpha·I, over the mean one of AAᵀ.

    It stops falling with alpha, and sooner for wider X. The second term follows the lower edge of the Marchenko–Pastur
    law, made smaller for real features.

    """
    aspect = min(1, facts.n_rows / facts.n_columns)
    return (alpha / facts.mean_eigenvalue if facts.mean_eigenvalue else 1) + (1 - math.sqrt(aspect)) ** 4 / 8


@dataclass(frozen=True)
class StepModel:
    """A `StepModel` predicts steps = factor · aspect^a · (n / 2000)^b · targets^c · digits^d · smallest^e.

    `aspect` is n/p, and `smallest` is `smallest_eigenvalue`. With k targets a step adds up to k directions to a shared
    basis, so fewer steps are needed. `benchmarks.calibrate` fits the factor and the exponents.
    """

    factor: float
    exponents: tuple[float, float, float, float, float]

    @staticmethod
    def terms(facts: ProblemFacts, targets: int, alpha: float, tol: float) -> tuple[float, ...]:
        """Return the five terms, each kept within the range that the fit covers."""
        aspect = min(1, facts.n_rows / facts.n_columns)
        smallest = max(smallest_eigenvalue(facts, alpha), 2e-3)
        return max(aspect, 0.02), facts.n_rows / 2000, targets, max(0.1, -math.log10(tol)), smallest

    def __call__(self, facts: ProblemFacts, targets: int, alpha: float, tol: float) -> float:
        powers = zip(self.terms(facts, targets, alpha, tol), self.exponents, strict=True)
        return max(2.0, self.factor * math.prod(term**exponent for term, exponent in powers))


# Fitted on learned and random features, whose spectra fall slowly.
krylov_steps = StepModel(8, (0.3, 0.2, -0.12, 0.85, -0.28))


# Products with X


def read_seconds(facts: ProblemFacts) -> float:
    """Return the time of one pass over X, without its arithmetic."""
    footprint, speeds = facts.footprint, facts.speeds
    traffic = footprint.stored_bytes + 2 * footprint.converted_values * facts.precision.itemsize
    seconds = traffic / speeds.bandwidth + footprint.generated_values * _GENERATION_FLOPS / speeds.rate(facts.precision)
    return seconds + footprint.uploaded_bytes / speeds.upload_bandwidth + footprint.disk_bytes / speeds.disk_bandwidth


def vector_seconds(facts: ProblemFacts) -> float:
    """Return the time of the arithmetic in a product of X with one vector."""
    footprint, speeds = facts.footprint, facts.speeds
    dense = footprint.kernel_values / speeds.thin_share + footprint.blas_values / speeds.blas_thin_share
    return 2 * (dense + footprint.sparse_values / speeds.sparse_share) / speeds.rate(facts.precision)


def round_trip_seconds(facts: ProblemFacts, vectors: int, is_rough: bool = False) -> float:
    """Return the time of a product with Xᵀ and then with X. Many vectors go by the blocked kernel, if it can read X."""
    footprint, speeds = facts.footprint, facts.speeds
    each = vector_seconds(facts)
    if vectors > THIN:
        plain = 2 * footprint.in_place_values / speeds.rate(facts.precision)
        each += plain / (speeds.rough_speed_up if is_rough else 1) - plain / speeds.thin_share
    return footprint.reads_per_step * read_seconds(facts) + 2 * vectors * each


def check_seconds(facts: ProblemFacts, vectors: int) -> float:
    """Return the most time that a check takes.

    Unless short sums will do, which only the answer shows, an accelerator converts X to float64 for it: once if X is
    wide, and twice if tall.
    """
    footprint, speeds = facts.footprint, facts.speeds
    converted = footprint.blas_values * (speeds.is_accelerator and facts.precision == torch.float32)
    extra_bytes = (1 if facts.is_dual else 2) * (4 + 8) + 2 * (8 - 4)  # the conversions, and two wider reads
    return round_trip_seconds(facts, vectors) + converted * extra_bytes / speeds.bandwidth


# Direct methods


def first_dtype(facts: ProblemFacts, vectors: int = 0) -> torch.dtype:
    """Return the precision of the first Gram matrix, in which this many vectors will then be multiplied too."""
    flops = facts.n_rows * (facts.n_columns + 2 * vectors) * facts.gram_order
    saved = flops / facts.speeds.rate(torch.float64) - flops / facts.speeds.rate(torch.float32)
    if facts.factorised:  # a rough one may be narrower than the problem
        return torch.promote_types(facts.factorised, facts.precision)
    is_free = saved < _FLOAT64_IS_FREE and facts.fits(_ROOM_FOR_FLOAT64 * 8 * facts.gram_order**2)
    return torch.float64 if is_free else facts.precision


class RoughErrors(NamedTuple):
    """These are guesses at the effects of a rough Gram matrix."""

    first_solve: float  # the error bound after it
    from_operands: float  # how far their rounding moves the smallest eigenvalue, as a fraction of it
    from_float32: float  # and how far the rounding of the sums and of the factorisation does


def rough_errors(facts: ProblemFacts, alpha: float) -> RoughErrors:
    assert facts.speeds.rough is not None
    tallness = facts.n_rows / facts.n_columns
    smallest = smallest_eigenvalue(facts, alpha) + (0 if facts.is_dual else _SMALLEST_ON_TALL * tallness)
    smallest = max(smallest, EPSILON)
    moved = facts.speeds.rough.typical_roughness / math.sqrt(smallest)
    # The largest eigenvalue, which sets float32's own rounding, is typically a tenth of their sum.
    from_float32 = torch.finfo(torch.float32).eps * facts.n_rows / 10 / smallest
    return RoughErrors(1.5 * moved * math.sqrt(tallness), 2 * moved * (1 + math.sqrt(tallness)), from_float32)


def rough_rounds(facts: ProblemFacts, alpha: float, tol: float) -> float:
    """Return how many solves and checks a rough Gram matrix should need, which is infinite if it may not converge."""
    if facts.speeds.rough is None or not facts.fits_single or facts.has_whole_gram:
        return math.inf
    errors = rough_errors(facts, alpha)
    factor = errors.from_operands + errors.from_float32  # by which a round cuts the error
    if factor > SLOWEST_REFINEMENT:
        return math.inf
    return 1 + math.ceil(math.log(min(1, tol / errors.first_solve)) / math.log(factor))


def gram_seconds(facts: ProblemFacts, dtype: torch.dtype, is_rough: bool = False) -> float:
    """Return the time to form the Gram matrix, which is zero if one as precise is held."""
    if facts.factorised and facts.factorised.itemsize >= dtype.itemsize:
        return 0.0
    footprint, speeds = facts.footprint, facts.speeds
    dense_rate = speeds.flops * speeds.rough_speed_up if is_rough or facts.has_whole_gram else speeds.rate(dtype)
    each = (footprint.kernel_values + footprint.blas_values) / dense_rate
    each += 2 * footprint.sparse_values / speeds.sparse_share / speeds.rate(dtype)
    # Fresh memory, centring and copies. They weigh most at orders of about a thousand.
    handling = (10 if speeds.is_accelerator else 100) * facts.gram_order**2 * dtype.itemsize / speeds.bandwidth
    return 3 * read_seconds(facts) + each * facts.gram_order + handling


def cholesky_seconds(speeds: Speeds, order: int, dtype: torch.dtype, is_rough: bool = False) -> float:
    """Return the time of one factor. On tensor cores a rough matrix takes three products, and waits on its panels."""
    if is_rough and speeds.rough == HALF and order > PANEL_WIDTH:
        return (order**3 / speeds.rough_speed_up + PANEL_WIDTH / 2 * order**2) / speeds.flops + order * _PANEL_STEP
    return order**3 / 3 / (speeds.cholesky_share * speeds.rate(dtype))


def eigh_seconds(speeds: Speeds, order: int, dtype: torch.dtype) -> float:
    """Return the time of an eigendecomposition. An accelerator's is in float64, and memory holds it back."""
    if not speeds.is_accelerator:
        return speeds.eigh_flops * order**3 / speeds.rate(dtype)
    if np.max(order) > LARGEST_DEVICE_EIGH:
        return eigh_seconds(HOST, order, dtype)
    return order**3 * (speeds.eigh_flops / speeds.rate(torch.float64) + 2 / speeds.bandwidth) + order * _EIGH_STEP


def direct_seconds(facts: ProblemFacts, targets: int, alphas: int, rough_rounds: float = 0) -> float:
    """Return the time of one direct solve, with its share of the factorisation. That is rough if it is given rounds."""
    speeds = facts.speeds
    order = facts.gram_order
    dtype = torch.float32 if rough_rounds else first_dtype(facts)
    factorise = alphas * cholesky_seconds(speeds, order, dtype, rough_rounds > 0)
    if prefers_spectrum(alphas, order, speeds.is_accelerator):
        factorise = eigh_seconds(speeds, order, dtype)
    set_up = gram_seconds(facts, dtype, rough_rounds > 0) + (0 if facts.has_reduction else factorise)
    each = 4 * order**2 * targets / speeds.rate(dtype) + check_seconds(facts, targets)
    return set_up / facts.expected_solves + each + max(0, rough_rounds - 1) * (each + speeds.latency)


# Krylov methods


def krylov_step_seconds(facts: ProblemFacts, vectors: int, is_rough: bool = False) -> float:
    """Return the time of one step of PCG. Its preconditioner and basis add about 15% to the products."""
    return 1.15 * round_trip_seconds(facts, vectors, is_rough) + basis_step_seconds(facts, vectors, 0)


def direction_seconds(facts: ProblemFacts, vectors: int) -> float:
    """Return the time that each direction of the basis adds to a step, which makes eight products with it."""
    speeds = facts.speeds
    return 8 * facts.n_rows * (8 / speeds.bandwidth + 2 * vectors / speeds.rate(torch.float64))


def sketch_seconds(facts: ProblemFacts, size: int, vectors: int, steps: float) -> float:
    """Return the time of a solve with a preconditioner of this size, which would take `steps` without one.

    A sketch of n/4 columns saves about a third of the steps, one of n/2 nearly half, and a tiny one none.
    """
    speeds = facts.speeds
    dtype = facts.precision
    order = min(size, facts.n_rows)
    elements = facts.n_rows * size
    share_read = size / facts.n_columns if facts.footprint.generated_values else size > 0
    gather = 1.5 * read_seconds(facts) * share_read + 8 * elements * dtype.itemsize / speeds.bandwidth
    on_tensor_cores = speeds.rough == HALF and dtype == torch.float32
    rate = speeds.rate(dtype) * (speeds.rough_speed_up if on_tensor_cores else 1)
    factorise = 1.2 * (elements * order / rate + cholesky_seconds(speeds, order, dtype, on_tensor_cores))
    apply = 2 * elements * (dtype.itemsize / speeds.bandwidth + 2 * vectors / speeds.rate(dtype))
    return gather + factorise + steps / (1 + 1.8 * size / facts.n_rows) * (round_trip_seconds(facts, vectors) + apply)


# Sweeps


# Fitted on the same features. Sweeps grow neither with n nor with the largest eigenvalues, but faster than PCG's steps
# as alpha falls.
sweeps = StepModel(3.0, (0, 0, 0, 1.05, -0.33))


def work_between_barriers(facts: ProblemFacts, targets: int, height: int, threads: int) -> float:
    """Return the time that one thread spends on one block of a dense sweep."""
    return NOMINAL_CORES * _sweep_work(facts, targets) * height / facts.n_rows / threads


def barrier_seconds(targets: int, height: int, threads: int) -> float:
    """Return the time that the threads wait at the barrier after a block.

    They queue for one counter. Then each fetches every other's sums, with one cache line for eight sums.
    """
    return (threads > 1) * (5e-7 + threads * (4e-8 + height * targets / 8 * 1e-8))


def _sweep_work(facts: ProblemFacts, targets: int) -> float:
    return read_seconds(facts) + 2 * targets * vector_seconds(facts)


def sweep_seconds(facts: ProblemFacts, targets: int, height: int, threads: int) -> float:
    """Return the time of one sweep with its Galerkin step, as if every thread of the machine were used well."""
    span = 2 * facts.speeds.latency + 30 * facts.n_columns * targets * facts.precision.itemsize / facts.speeds.bandwidth
    if facts.sweeps_sparse_rows:  # a thread takes a few targets, so with fewer than that some are idle
        busy = min(facts.threads, math.ceil(targets / 4))
        return span + _sweep_work(facts, max(targets, 4)) / 3 * facts.threads / busy
    traffic = 1 + targets / (5 * height)  # each block also reads and writes all of coef
    each = traffic * work_between_barriers(facts, targets, height, threads) + barrier_seconds(targets, height, threads)
    return span + each * facts.n_rows / height * facts.threads / NOMINAL_CORES


# Held-out residuals


def tridiagonal_seconds(facts: ProblemFacts, alphas: int, targets: int, dtype: torch.dtype) -> float:
    """Return the time of leave-one-out by a tridiagonal reduction, given the Gram matrix."""
    n = facts.n_rows
    block = block_size(n, facts.speeds.is_accelerator)
    each = 7 * block * n**2 + (2 * n + 8 * block) * n * targets
    launches = facts.speeds.is_accelerator * 3 * n / block * facts.speeds.latency
    return (4 * n**3 * (not facts.has_reduction) + alphas * each) / facts.speeds.rate(dtype) + launches


def spectrum_seconds(facts: ProblemFacts, alphas: int, targets: int, dtype: torch.dtype) -> float:
    """Return the time of leave-one-out by an eigendecomposition, given the Gram matrix."""
    products = 2 * facts.n_rows * facts.gram_order * (alphas * targets + (0 if facts.is_dual else facts.n_columns))
    decompose = 0 if facts.has_reduction else eigh_seconds(facts.speeds, facts.gram_order, dtype)
    return decompose + products / facts.speeds.rate(dtype)


def held_out_block_seconds(facts: ProblemFacts, sizes: Array, alphas: int, targets: int) -> Array:
    """Return the time that leaving out a set of each of these sizes adds to leave-one-out."""
    sizes = sizes.astype(float)
    speeds = facts.speeds
    form = 2 * sizes**2 * (facts.gram_order + targets) / speeds.rate(first_dtype(facts))
    solve = sizes**3 / 3 / (speeds.cholesky_share * speeds.rate(torch.float64))
    return alphas * (form + solve + (150 * sizes**2 + 100 * sizes * targets) / speeds.bandwidth)


def fold_seconds(
    facts: ProblemFacts, sizes: Array, unpenalised: int, alphas: int, targets: int, by_cholesky: bool
) -> Array:
    """Return the time to factorise a fold and predict a test set of each of these sizes, given the Gram matrix."""
    speeds = facts.speeds
    dtype = first_dtype(facts)
    sizes = sizes.astype(float)
    order: Any = facts.n_rows - sizes if facts.is_dual else facts.n_columns
    # A small eigendecomposition runs far under the speed of a large one.
    factorise = eigh_seconds(speeds, order, dtype) + 3000 * order**2 / speeds.bandwidth
    if not facts.is_dual:
        products = 2 * order * (order * (targets + 2 * sizes) + (alphas + 2) * targets * sizes)
        return factorise + (products + 3 * unpenalised**3) / speeds.rate(dtype)
    if by_cholesky:
        factorise = alphas * (cholesky_seconds(speeds, order, dtype) + 4 * order**2 * targets / speeds.rate(dtype))
    products = 2 * order * (order * (targets + sizes + 4 * unpenalised) + alphas * targets * sizes)
    return factorise + products / speeds.rate(dtype) + 2 * speeds.latency


def unaided_steps(facts: ProblemFacts, targets: int, alpha: float, tol: float) -> float:
    """Return the steps of a Krylov method without a preconditioner, which rise steeply at a tiny alpha."""
    below_range = max(1.0, 2e-3 * facts.mean_eigenvalue / alpha) ** 0.15
    return 2 * krylov_steps(facts, targets, alpha, tol) * below_range


def basis_step_seconds(facts: ProblemFacts, vectors: int, size: float) -> float:
    """Return the time of one step's work on a basis of this size."""
    own = 100 * facts.n_rows * vectors**2 / facts.speeds.rate(torch.float64)
    return own + size * direction_seconds(facts, vectors) + facts.speeds.latency


def gram_product_seconds(facts: ProblemFacts, vectors: int) -> float:
    """Return the time to multiply the Gram matrix by this many vectors."""
    dtype = first_dtype(facts)
    speeds = facts.speeds
    return facts.n_rows**2 * (dtype.itemsize / speeds.bandwidth + 2 * vectors / speeds.rate(dtype))


# New rows


def prefers_cross_gram(
    speeds: Speeds, footprint: Footprint, rows: int, columns: int, new_rows: int, targets: int, bands: int = 1
) -> bool:
    """Return whether the products of new rows with fitted ones cost less than all the targets' coefficients.

    The footprint is that of the fitted rows and the new ones together.
    """
    values = footprint.kernel_values + footprint.blas_values + footprint.sparse_values / speeds.sparse_share
    return new_rows * rows * (columns + bands * targets) < targets * values
