"""These pure functions of a problem's facts choose a held-out method and its sizes."""

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
import torch

from .._backend.host import Array
from .._backend.peak import GRAM_COPIES, SPECTRUM_COPIES
from .._backend.precision import DEFAULT_TOL
from .._factorisations.cache import SMALLEST_FOR_TRIDIAGONAL
from . import costs
from . import solves as plan
from .costs import ProblemFacts

_ALWAYS_EXACT_SECONDS = 1.0  # an exact method that takes no longer is preferred to any faster approximation
TYPICAL_ESTIMATE_STEPS = 25  # on deep and random features, with the default grid
_MOST_ESTIMATE_STEPS = 1000  # when no exact method fits, after which folds take over
_STAKE_ON_SPARSE = (
    0.03  # of the exact method's time: on text the estimate mostly gives way, and its steps are then lost
)
_PROBED_ENTRIES = 48_000  # rows times probes: a trace then has a relative error of at most √(2 / this)
_MOST_UNSAMPLED_TARGETS, SAMPLED_TARGETS = 20, 12
_BAND_SECONDS = 1.5  # that a search may always take
_TINY_SET = 2  # rows
_TYPICAL_REFIT_STEPS = 15  # of an iterative solve at a chosen alpha
_MOST_FOLD_VECTORS = 256  # in one product
_FOLD_DIRECTIONS = 2560  # in the bases of all the folds that share it


def prefers_tridiagonal(facts: ProblemFacts, alphas: int, targets: int) -> bool:
    """Return whether leave-one-out is faster by a tridiagonal reduction than by the spectrum."""
    arguments = facts, alphas, targets, costs.first_dtype(facts)
    is_large = facts.is_dual and facts.n_rows >= SMALLEST_FOR_TRIDIAGONAL
    return is_large and costs.tridiagonal_seconds(*arguments) < costs.spectrum_seconds(*arguments)


def prefers_pooled_squares(order: int, alphas: int, targets: int) -> bool:
    """Return whether the summed loss of many targets on tall X is clearly cheaper than each one's residuals."""
    return 4 * targets + alphas * order < 1.4 * alphas * targets


def prefers_factored_targets(rows: int, alphas: int, targets: int) -> bool:
    """Return whether to replace targets that share an alpha by a square factor, which costs about ten alphas."""
    return alphas * (targets - rows) > 10 * targets


def prefers_sampled_targets(targets: int) -> bool:
    """Return whether the estimate should take a sample of targets that share an alpha.

    The final fit can then not start from the estimate's basis, so a few targets more than a sample has are cheaper.
    """
    return targets > _MOST_UNSAMPLED_TARGETS


def leave_one_out_seconds(facts: ProblemFacts, alphas: int, targets: int, dtype: torch.dtype) -> float:
    """Return the time of exact leave-one-out by the faster reduction, with its Gram matrix."""
    sweep = costs.tridiagonal_seconds if prefers_tridiagonal(facts, alphas, targets) else costs.spectrum_seconds
    return costs.gram_seconds(facts, dtype) + sweep(facts, alphas, targets, dtype)


def band_points(facts: ProblemFacts, blocks: int, choosers: int, alphas: int, targets: int) -> int:
    """Return how many sets of factors banded ridge may try, when each of `choosers` wants its own.

    A few choosers get a large allowance, since their search stops by itself well within it.
    """
    dtype = costs.first_dtype(facts)
    each = (
        costs.spectrum_seconds(replace(facts, has_reduction=False), alphas, targets // 4 + 1, dtype)
        + 10 * facts.speeds.latency
    )
    return int(max(5 * blocks + 1, 80 * blocks * (choosers <= 4), min(80 * blocks * choosers, _BAND_SECONDS / each)))


def probe_count(n_rows: int) -> int:
    """Return enough probes to know the trace to about half a percent, and to give `hidden_loss` a thin tail."""
    return min(64, max(6, math.ceil(_PROBED_ENTRIES / n_rows)))


def can_leave_out(facts: ProblemFacts) -> bool:
    """Return whether the factorisation that exact leave-one-out needs is held, or would fit."""
    return facts.has_reduction or facts.gram_fits(costs.first_dtype(facts), SPECTRUM_COPIES + 1)


def estimate_steps(facts: ProblemFacts, alphas: int, targets: int, smallest_alpha: float, may_pool: bool) -> int:
    """Return the steps after which exact leave-one-out would beat its estimate, or 0 if it does at once."""
    # Float32 must know the smallest eigenvalue to 1%, and the largest is typically a tenth of their sum.
    needs_float64 = (
        costs.smallest_eigenvalue(facts, smallest_alpha) < 10 * torch.finfo(torch.float32).eps * facts.n_rows
    )
    dtype = torch.float64 if needs_float64 and facts.is_dual else costs.first_dtype(facts)
    exact = leave_one_out_seconds(facts, alphas, targets, dtype)
    if not (facts.gram_fits(torch.float64, GRAM_COPIES) and can_leave_out(facts)):
        return _MOST_ESTIMATE_STEPS
    # On tall X most of the spectrum is null, and the estimate cannot reach it at a small alpha.
    is_out_of_reach = facts.n_rows > 1.1 * facts.n_columns and smallest_alpha < 1e-2 * facts.mean_eigenvalue
    if exact <= _ALWAYS_EXACT_SECONDS or facts.has_reduction or is_out_of_reach:
        return 0
    if may_pool and prefers_sampled_targets(targets):  # the final fit is then not the small part that it otherwise is
        final_fit = plan.Request(targets, facts.mean_eigenvalue / 3, DEFAULT_TOL[torch.float32])
        exact += costs.round_trip_seconds(facts, targets) - plan.solve_seconds(facts, final_fit)
        targets = SAMPLED_TARGETS
    steps = exact / costs.krylov_step_seconds(facts, targets + probe_count(facts.n_rows))
    if facts.footprint.sparse_values > facts.footprint.kernel_values + facts.footprint.blas_values:
        steps *= _STAKE_ON_SPARSE
    return int(min(_MOST_ESTIMATE_STEPS, steps)) if steps > TYPICAL_ESTIMATE_STEPS + 5 else 0


def estimate_capacity(facts: ProblemFacts, vectors: int) -> int:
    """Return the size of the estimate's basis. It exceeds a solve's, since a restart loses the other alphas."""
    return max(
        plan.basis_capacity(facts, vectors), int(min(40 * vectors, 1024, facts.free_bytes / (64 * facts.n_rows)))
    )


class Route(Enum):
    """A `Route` is a way to fit all the folds of some splits."""

    FACTORISATION = "factorisation"  # downdate one factorisation of the whole Gram matrix
    GRAM = "gram"  # factorise each fold's part of one Gram matrix
    KRYLOV = "krylov"  # iterate, with passes over X that all folds share
    KRYLOV_ON_GRAM = "krylov on gram"  # iterate, with the Gram matrix in place of X
    REFITS = "refits"  # solve each fold as a problem of its own


@dataclass(frozen=True)
class SplitFacts:
    """`SplitFacts` are all that the plan knows of some splits."""

    sizes: Array  # of the test sets
    are_complements: Array  # for each, whether its training set is the rest of the rows
    unpenalised: int  # the rank of the intercept and the covariates
    alphas: int
    targets: int
    alpha: float  # the smallest
    tol: float
    may_factorise: bool
    may_iterate: bool

    def select(self, mask: Array) -> "SplitFacts":
        return replace(self, sizes=self.sizes[mask], are_complements=self.are_complements[mask])


def prefers_cholesky(facts: ProblemFacts, alphas: int, targets: int) -> bool:
    """Return whether a factor at each alpha costs a fold less than its spectrum."""
    order = facts.gram_order
    dtype = costs.first_dtype(facts)
    each = costs.cholesky_seconds(facts.speeds, order, dtype) + 4 * order**2 * targets / facts.speeds.rate(dtype)
    return alphas * each < costs.eigh_seconds(facts.speeds, order, dtype)


def fold_batches(facts: ProblemFacts, splits: int, targets: int) -> tuple[int, int]:
    """Return how many folds share each product, and the capacity of each one's basis.

    Their memory has a fixed limit.
    """
    directions = min(_FOLD_DIRECTIONS, facts.free_bytes / (48 * facts.n_rows))
    together = int(max(1, min(splits, _MOST_FOLD_VECTORS / targets, directions / (8 * targets))))
    return together, max(4 * targets, int(min(directions / together, 40 * targets + 200)))


def small_sets(facts: ProblemFacts, folds: SplitFacts) -> Array:
    """Return which test sets to leave out by the whole factorisation, whatever route the others take."""
    is_small = (
        folds.are_complements & folds.may_factorise & (_block_seconds(facts, folds) <= _fold_seconds(facts, folds))
    )
    is_tiny = folds.are_complements & folds.may_factorise & (folds.sizes <= _TINY_SET)
    if is_tiny.mean() > 0.5:  # this is leave-one-out in all but name, for which a fit for each split is hopeless
        return is_small | is_tiny
    if is_small.all() or not is_small.any():
        return np.zeros_like(is_small)
    together = min(_route_seconds(facts, folds).values(), default=math.inf)
    small = _route_seconds(facts, folds.select(is_small)).get(Route.FACTORISATION, math.inf)
    large = _route_seconds(replace(facts, factorised=costs.first_dtype(facts)), folds.select(~is_small))
    return is_small & (small + min(large.values(), default=0) < together)


def route_for_splits(facts: ProblemFacts, folds: SplitFacts) -> Route:
    """Return the route that should be fastest, among those that can serve these splits and fit in memory."""
    routes = _route_seconds(facts, folds)
    return min(routes, key=routes.__getitem__, default=Route.REFITS)


def prefers_spectrum_to_refits(facts: ProblemFacts, splits: int, targets: int) -> bool:
    """Return whether to find these many splits' fits from the whole spectrum, in place of solving each again."""
    if facts.has_reduction or facts.factorised is None:
        return facts.has_reduction
    fresh = replace(facts, factorised=None, expected_solves=1)
    refit = min(
        costs.direct_seconds(fresh, targets, 1), _TYPICAL_REFIT_STEPS * costs.krylov_step_seconds(facts, targets)
    )
    spectrum = costs.eigh_seconds(facts.speeds, facts.gram_order, facts.factorised)
    return facts.gram_fits(facts.factorised, SPECTRUM_COPIES + 1) and spectrum < splits * (refit + facts.speeds.latency)


def _block_seconds(facts: ProblemFacts, folds: SplitFacts) -> Array:
    return costs.held_out_block_seconds(facts, folds.sizes, folds.alphas, folds.targets)


def _fold_seconds(facts: ProblemFacts, folds: SplitFacts) -> Array:
    by_cholesky = prefers_cholesky(facts, folds.alphas, folds.targets)
    return costs.fold_seconds(facts, folds.sizes, folds.unpenalised, folds.alphas, folds.targets, by_cholesky)


def _route_seconds(facts: ProblemFacts, folds: SplitFacts) -> dict[Route, float]:
    """Return the time of each route that can serve these splits and fits in memory."""
    dtype = costs.first_dtype(facts)
    count = len(folds.sizes)
    routes: dict[Route, float] = {}
    if folds.may_factorise and (facts.gram_fits(dtype, SPECTRUM_COPIES + 1) or not folds.may_iterate):
        routes[Route.GRAM] = costs.gram_seconds(facts, dtype) + _fold_seconds(facts, folds).sum()
        if folds.are_complements.all():
            whole = leave_one_out_seconds(facts, folds.alphas, folds.targets, dtype)
            routes[Route.FACTORISATION] = whole + _block_seconds(facts, folds).sum()
    if folds.may_iterate and folds.alpha >= plan.smallest_iterative_alpha(facts, folds.tol):
        steps = costs.unaided_steps(facts, folds.targets, folds.alpha, folds.tol)
        together, capacity = fold_batches(facts, count, folds.targets)
        bases = count * steps * costs.basis_step_seconds(facts, folds.targets, min(capacity, steps * folds.targets / 2))
        products = count / together * (steps + folds.alphas)
        routes[Route.KRYLOV] = bases + products * costs.round_trip_seconds(facts, together * folds.targets)
        if folds.may_factorise and facts.is_dual and facts.gram_fits(dtype, GRAM_COPIES):
            product = costs.gram_product_seconds(facts, together * folds.targets)
            routes[Route.KRYLOV_ON_GRAM] = (
                bases + costs.direct_seconds(replace(facts, expected_solves=1), 1, 1) + products * product
            )
        if routes and min(routes.values()) < _ALWAYS_EXACT_SECONDS and Route.GRAM in routes:
            del routes[Route.KRYLOV]
            routes.pop(Route.KRYLOV_ON_GRAM, None)
    return routes
