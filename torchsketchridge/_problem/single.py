"""One X with its weights and penalties: the owner of its design and caches, and the only code that changes units."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array, to_device
from .._backend.memory import Need
from .._backend.products import precise_dot, slices
from .._design import Design, Targets, build_design
from .._design.design import is_dual
from .._factorisations import Factorisations
from .._solvers import Exact, Fit, Sketch, Solver, System, Workspace, solve_system
from .._solvers.refine import zero_fit
from .._solvers.sketch.sampling import Randomness
from .._solvers.system import Errors
from .._storage import Storage
from .dwarfing import HIDDEN_ALPHA, Dwarfing

DEFAULT_TOL = {torch.float32: 1e-3, torch.float64: 1e-6}
# Past this multiple of ‖A‖_F², coef is proportional to 1 / alpha to thirty digits, and solving would only underflow.
_LARGEST_ALPHA = 1e30
_SMALLEST_ALPHA = 1e-300
_RESCALED_AT_ONCE = 1 << 21
_UNEVEN_SQUARES = 1e-4  # between columns, from which standardising would change the conditioning much


@dataclass(frozen=True)
class ProblemSettings:
    """All that defines a problem beside X and its weights."""

    fit_intercept: bool
    solver: Solver | None
    dtype: torch.dtype
    penalty_factors: Tensor | None = None  # (p,) in float64
    standardize: bool = False
    expected_solves: int = 1
    avoids_gram: bool = False  # whether to do without Gram matrices where any method can


@dataclass(frozen=True)
class AdjointRHS:
    """The right-hand sides f and h of the system in `_gradients/implicit.py`. None stands for zero."""

    coef: Tensor | None
    intercept: Tensor | None

    def at(self, index: Any) -> "AdjointRHS":
        """Return the right-hand sides of some problems of a batch, or of some targets."""
        return AdjointRHS(*(None if part is None else part[index] for part in (self.coef, self.intercept)))


@dataclass
class Answer:
    """A solve in the user's units, with targets last. Only `coef` may be float32."""

    coef: Tensor
    intercept: Tensor
    dual: Tensor
    errors: Errors
    history: Array
    solver: Solver
    passes: float  # over X since it was opened
    conditioning: Array  # the mean eigenvalue of the system over a lower bound on its smallest
    advice: str = ""
    diverged: bool = False
    draws: list[tuple[Solver, list[tuple[Tensor, Tensor]]]] = field(default_factory=list)  # each problem's Sketch's

    def include(self, place: Any, part: "Answer", tol: float | None) -> None:
        """Take in the report of a solve that gave this part of the answer."""
        self.errors.assign(place, part.errors)
        self.conditioning[place] = part.conditioning
        if part.diverged or not (self.diverged or (part.errors.worst <= (tol or 0)).all()):
            self.advice = part.advice
        self.solver, self.passes = part.solver, max(self.passes, part.passes)
        self.diverged |= part.diverged
        self.draws += part.draws


class Problem:
    """One X with its weights and settings, which never change, and the caches that its solves fill.

    X is first read when `design` is needed, so a refusal can come before that.
    """

    def __init__(
        self, storage: Storage, weights: Tensor | None, model: ProblemSettings, randomness: Randomness
    ) -> None:
        storage = storage.in_float32() if model.dtype == torch.float32 else storage
        self.storage, self.model, self.randomness = storage, model, randomness
        self.dtype, self.device, self.comm = model.dtype, storage.device, storage.comm
        self.is_weighted = weights is not None
        self._given_weights = None if weights is None else weights.detach()
        self.active: Tensor | None = None  # the rows of positive weight, unless all are
        self.max_weight = 1.0
        if self._given_weights is not None:
            self.max_weight = float(self._given_weights.max())
            self.active = None if self._given_weights.all() else self._given_weights.nonzero()[:, 0]
        self.n_active = storage.n_rows if self.active is None else len(self.active)

    @property
    def weights(self) -> Tensor:
        if self._given_weights is None:
            return torch.ones(self.storage.n_rows, dtype=torch.float64, device=self.device)
        return self._given_weights

    def _design_need(self) -> Need:
        factors = self.model.penalty_factors
        covariates = 0 if factors is None else len(factors) - int(factors.count_nonzero())
        # More covariates than rows are refused for a better reason than their size.
        need = peak.design(self.n_active, self.storage.n_local_columns, covariates * (covariates < self.n_active))
        if not isinstance(self.model.solver, Exact):
            return need
        order = self.n_active if is_dual(self.storage, self.n_active) else self.storage.n_columns
        return need + peak.gram(order, self.dtype)

    def require_room(self, need: Need) -> None:
        """Refuse a call that needs this beside the design, unless both fit."""
        (need if "design" in vars(self) else need + self._design_need()).require(self.device, self.comm)

    def solution_need(self, targets: int) -> Need:
        return peak.solution(self.storage.n_rows, self.storage.n_local_columns, targets, self.dtype)

    @cached_property
    def design(self) -> Design:
        model, roots = self.model, None
        self._design_need().require(self.device, self.comm)
        if self._given_weights is not None:
            roots = self.select_active(self._given_weights).sqrt()[:, None] / math.sqrt(self.max_weight)
        source = self.storage if self.active is None else self.storage.select_rows(self.active)
        return build_design(source, roots, model.fit_intercept, self.dtype, model.penalty_factors, model.standardize)

    @cached_property
    def workspace(self) -> Workspace:
        design, model = self.design, self.model
        alpha_unit = self.max_weight / design.range_scale / design.range_scale
        return Workspace(
            design, Factorisations(design), self.randomness, alpha_unit, model.expected_solves, model.avoids_gram
        )

    def fixed_model(self, solver: Solver | None) -> ProblemSettings:
        """The model for a fit on some of the rows, in which `standardize` still means this problem's variances."""
        factors = self.model.penalty_factors
        if self.model.standardize:
            assert self.factor_scales is not None
            scaled = self.factor_scales[:, 0] ** -2
            factors = scaled if factors is None else torch.where(factors > 0, scaled, 0)
        return replace(self.model, solver=solver, penalty_factors=factors, standardize=False, expected_solves=1)

    def exactly_solved(self) -> "Problem":
        """This problem, with the default solver in place of a `Sketch`. It shares the caches."""
        if not isinstance(self.model.solver, Sketch):
            return self
        _, twin = self.workspace, copy.copy(self)
        twin.model = replace(self.model, solver=None)
        return twin

    def with_model(self, model: ProblemSettings) -> "Problem":
        return Problem(self.storage, self._given_weights, model, self.randomness)

    def with_factors(self, penalty_factors: Tensor, design: Design, factors: Factorisations) -> "Problem":
        """Return this problem with other penalty factors, given the design and factorisations that they make."""
        other = self.with_model(replace(self.model, penalty_factors=penalty_factors))
        vars(other).update(design=design, workspace=replace(self.workspace, design=design, factors=factors, _kept={}))
        return other

    def select_active(self, rows: Tensor) -> Tensor:
        return rows if self.active is None else rows.index_select(0, self.active)

    def scatter_active(self, rows: Tensor, fill: float = 0.0) -> Tensor:
        if self.active is None:
            return rows
        return rows.new_full((self.storage.n_rows, *rows.shape[1:]), fill).index_copy_(0, self.active, rows)

    # From the user's units

    @property
    def mean_square(self) -> float:
        """m: the mean squared norm of A's rows in the user's units, which is the natural unit of alpha."""
        design = self.design
        return design.energy / design.n_rows * self.max_weight / design.range_scale / design.range_scale

    @property
    def is_trivial(self) -> bool:
        """Whether A is zero, and with it the penalised coefficients."""
        design = self.design
        is_explained = design.covariates is not None and design.energy == 0
        return design.centred_dim == 0 or design.guess.centred == 0 or is_explained

    def targets(self, y: Tensor) -> Targets:
        return self.design.targets(self.select_active(y.detach()))

    def scaled_alpha(self, alpha: Array) -> tuple[Array, Array]:
        """The design's alpha, and the factor that takes its coefficients to the user's, before the penalty factors."""
        scale = self.design.range_scale
        scaled = np.maximum(alpha * scale / self.max_weight * scale, _SMALLEST_ALPHA * (alpha > 0))
        cap = _LARGEST_ALPHA * self.design.guess.centred or math.inf
        return np.minimum(scaled, cap), np.where(scaled > cap, cap * self.max_weight / scale / alpha, scale)

    @cached_property
    def factor_scales(self) -> Tensor | None:
        """(p, 1): one over the root of each penalty factor, or None if all are 1."""
        design, model = self.design, self.model
        if design.scales is None or (model.penalty_factors is None and not model.standardize):
            return None
        return design.scales / design.range_scale

    def system(self, targets: Targets, alpha: Array, tol: float | None) -> System:
        sizes = targets.norms / (targets.norms.max() or 1)
        return System(targets.values, self.scaled_alpha(alpha)[0], tol, sizes, targets.noise)

    # Solving

    def solve(self, system: System) -> Fit:
        solver = self.model.solver
        if not self.is_trivial:
            return solve_system(self.workspace, system, solver)
        # What the covariates leave of X is rounding, which only a minute alpha would go on to fit.
        rounding = self.design.explained_share * self.design.guess.centred * (self.design.covariates is not None)
        is_in_doubt = ((system.alpha > 0) & (system.alpha * (system.tol or 1) < rounding)).any()
        fit = zero_fit(self.workspace, system, solver or Exact(), np.inf if is_in_doubt else 0.0)
        fit.advice = "The covariates explain every other column up to rounding, which this alpha would fit: raise it."
        return fit

    def fit(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype | None = None,
        *,
        loads: AdjointRHS | None = None,
        needs_dual: bool = False,
        guess: Tensor | None = None,
    ) -> Answer:
        """Solve for `y` of shape (rows, k), with `coef` rounded to `dtype`."""
        dtype = dtype or self.dtype
        as_given = partial(self._fit, y, alpha, tol, dtype, loads, needs_dual, guess)
        if tol is None or not alpha.all() or isinstance(self.model.solver, Sketch):
            return as_given()
        answer = None if self.dwarfing(alpha) else as_given()
        if answer is not None and ((answer.errors.estimate <= tol).all() or self._dwarfing is None):
            return answer

        assert self._dwarfing is not None
        freed = self._dwarfing.freed.fit(y, alpha, tol / 4, dtype, loads=loads, needs_dual=needs_dual)
        freed = self._dwarfing.with_true_errors(freed, alpha)
        if (freed.errors.estimate <= tol).all():
            return freed
        answer = answer or as_given()
        # Estimates over 1 rank nothing, and then the large columns have swamped the plain answer.
        is_plain_better = answer.errors.estimate.max() < min(1, freed.errors.estimate.max())
        return answer if is_plain_better else replace(freed, advice=answer.advice)

    def dwarfing(self, alpha: Array) -> Dwarfing | None:
        """Return the columns that dwarf the rest, if there are such and they hide this alpha."""
        is_hidden = self.scaled_alpha(alpha)[0].min() < HIDDEN_ALPHA * self.design.guess.centred
        return self._dwarfing if is_hidden else None

    @cached_property
    def _dwarfing(self) -> Dwarfing | None:
        return Dwarfing.of(self)

    def _fit(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype,
        loads: AdjointRHS | None,
        needs_dual: bool,
        guess: Tensor | None,
    ) -> Answer:
        design, targets = self.design, self.targets(y)
        rounding = torch.finfo(dtype).eps / 2
        system = self.system(targets, alpha, tol and max(tol - rounding, rounding))
        system = replace(system, needs_dual=needs_dual, guess=guess)
        factor, along, unpenalised_dual = self.scaled_alpha(alpha)[1] * targets.norms, targets.along, None
        if loads is not None:
            system, factor, unpenalised_dual, on_constants = self._with_loads(system, targets, alpha, loads)
            along = along - unpenalised_dual * to_device(alpha / self.max_weight, self.device)
        fit = self.solve(system)
        assert fit.coef is not None

        coef = _rescale(fit.coef, factor, self.factor_scales, dtype)
        if loads is not None and on_constants is not None:
            coef += on_constants
        intercept = self._fit_unpenalised(coef, targets.anchor[0], along)
        lost = self._rounding_of_result(fit, factor, system, dtype)
        if not fit.diverged and loads is None:  # a loss scaler expects a gradient to overflow
            self._refuse_overflow(coef, intercept, fit.coef_norm * factor)
        dual = design.projector(self.comm.broadcast(fit.dual)) * to_device(factor * design.range_scale, self.device)
        if unpenalised_dual is not None:
            dual += design.projector.basis @ unpenalised_dual
        dual = self.scatter_active(dual if design.roots is None else dual * design.roots)

        errors = Errors(
            np.where(alpha > 0, fit.errors.bound + lost, np.inf), fit.errors.estimate + lost, fit.errors.dual
        )
        history = np.stack(fit.history) + lost if fit.history else np.zeros((0, len(alpha)))
        mean_eigenvalue = design.guess.centred / min(design.n_rows, design.n_columns)
        conditioning = (mean_eigenvalue + system.alpha) / (fit.floor + system.alpha)
        advice = self._advice(fit, lost, tol, dtype, targets)
        report = fit.solver, self.storage.passes, conditioning, advice, fit.diverged, [(fit.solver, fit.draws)]
        return Answer(coef, intercept, dual, errors, history, *report)

    def _with_loads(
        self, system: System, targets: Targets, alpha: Array, loads: AdjointRHS
    ) -> tuple[System, Array, Tensor, Tensor | None]:
        """Meet the constraints on the dual by a part in the unpenalised span. What is left of `f` is a prior.

        Returns the system, its coefficients' factor, that part's coordinates in Q, and the coefficients of any
        constant columns that the design leaves out, which keep their prior.
        """
        design, covariates, k = self.design, self.design.covariates, len(alpha)
        f = targets.values.new_zeros(design.n_local_columns, k) if loads.coef is None else loads.coef.double()
        h = f.new_zeros(1, k) if loads.intercept is None else loads.intercept.double()[None]
        prior = design.mean[:, None] * h - f
        coordinates = (h / math.sqrt(design.total_weight))[: int(design.has_intercept)]
        if covariates is not None:
            on_covariates = -covariates.to_basis.T @ prior[covariates.index]
            prior += design.covariate_loadings.T @ on_covariates
            coordinates = torch.cat([coordinates, on_covariates])
        on_constants = None
        if design.scales is not None:
            factors = 1.0 if self.model.penalty_factors is None else self.model.penalty_factors[:, None]
            is_left_out = (design.scales == 0) & (factors > 0) & (not self.model.standardize)
            on_constants = torch.where(is_left_out, prior / factors, 0)
            prior = prior * (design.scales / design.range_scale) / design.range_scale

        largest = self.comm.to_host(prior.abs().amax(0))
        norms = np.maximum(targets.norms, largest * (math.sqrt(design.guess.centred) or 1))
        divisors = np.where(norms > 0, norms, 1)
        share = targets.norms / divisors
        scale = design.range_scale
        system = replace(
            system,
            targets=targets.values * to_device(share, self.device),
            noise=system.noise * share,
            alpha=np.clip(alpha * scale / self.max_weight * scale, _SMALLEST_ALPHA, 1e300),
            prior=prior / to_device(divisors, self.device),
        )
        return system, scale * norms, coordinates, on_constants

    def _fit_unpenalised(self, coef: Tensor, anchor: Tensor, along: Tensor) -> Tensor:
        """Fill in the covariates' coefficients, and return the intercept: the best ones for `coef` as it is rounded."""
        design, covariates = self.design, self.design.covariates
        if covariates is not None:
            rest = along[design.has_intercept :] - self.comm.all_reduce(precise_dot(design.covariate_loadings, coef))
            coef[covariates.index] = (covariates.to_basis @ rest)[covariates.own].to(coef.dtype)
        if not design.has_intercept:
            return anchor
        return anchor + along[0] / math.sqrt(design.total_weight) - self.comm.all_reduce(precise_dot(design.mean, coef))

    def _rounding_of_result(self, fit: Fit, factor: Array, system: System, dtype: torch.dtype) -> Array:
        """Rounding to the result's dtype is an error like any other, and a large one near underflow."""
        limits, spread = torch.finfo(dtype), math.sqrt(self.design.n_columns)
        if self.factor_scales is not None:
            roots = torch.where(self.factor_scales > 0, 1 / self.factor_scales, 0)
            spread *= max(self.comm.all_gather(float(roots.max()) if len(roots) else 0.0))
        underflow = spread * limits.tiny / (fit.coef_norm * factor) * limits.eps
        is_capped = system.alpha == _LARGEST_ALPHA * self.design.guess.centred
        capping = self.design.energies.centred / system.alpha * is_capped if is_capped.any() else 0
        lost = limits.eps / 2 + underflow + capping
        # The result's own norm may be that much less than the fit's, and errors are relative to it.
        lost = np.where(
            lost < 0.5, lost * (1 + 2 * (lost + np.where(underflow > limits.eps, fit.errors.bound, 0))), np.inf
        )
        return np.where(fit.coef_norm > 0, lost, 0)

    def _refuse_overflow(self, coef: Tensor, intercept: Tensor, norms: Array) -> None:
        def refuse() -> None:
            extremes = coef.aminmax() if coef.numel() else ()  # a mask of the whole would double the memory
            if not all(part.isfinite().all() for part in (*extremes, intercept.to(coef.dtype))):
                raise ValueError(
                    f"The coefficients or intercept overflow {coef.dtype}: scale y down, scale X up, or use float64."
                )

        limit = torch.finfo(coef.dtype).max
        is_safe = self.factor_scales is None and (norms < limit).all()
        if not (is_safe and (np.abs(self.comm.to_host(intercept)) < limit).all()):
            self.comm.raise_on_all_ranks(refuse)

    def _advice(self, fit: Fit, lost: Array, tol: float | None, dtype: torch.dtype, targets: Targets) -> str:
        if tol is None or (fit.errors.worst + lost <= tol).all():
            return fit.advice
        if (lost > tol / 2).any():
            return f"{dtype} cannot hold the coefficients that exactly. Use float64, rescale y, or raise tol."
        if self.design.energies.inexact:
            return (
                "X holds values that float64 rounds, such as integers past 2⁵³. Subtract an offset from those columns."
            )
        if (targets.noise > tol / 10).any():
            return (
                "What the unpenalised terms leave of y is lost in its rounding, or y holds integers past 2⁵³. "
                "Subtract an offset from y, or raise tol."
            )
        return fit.advice + self.advice_on_scales

    @property
    def advice_on_scales(self) -> str:
        """Return the cure for columns of very different scales, if that fits this call."""
        least, greatest = self.design.extreme_squares
        is_cure = least < _UNEVEN_SQUARES * greatest and not self.model.standardize
        return " The columns differ widely in scale: try standardize=True." if is_cure else ""

    def predict_rows(self, rows: Storage, coef: Tensor, intercept: Tensor) -> Tensor:
        """`rows @ coef + intercept` in float64, without the loss of digits that large means would cause."""
        shifted = rows.shifted(self.design.mean) if self.design.has_intercept else rows
        offset = intercept.new_zeros(intercept.shape) if shifted.shift is None else precise_dot(shifted.shift, coef)
        return shifted.times(coef.to(torch.promote_types(coef.dtype, self.design.precision))) + (
            intercept + self.comm.all_reduce(offset)
        )

    def fitted(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """The predictions at every row, also those of zero weight."""
        return self.predict_rows(self.storage, coef.double(), intercept.double())


def _rescale(coef: Tensor, factor: Array, scales: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Take the coefficients to the user's units and dtype, in place if they have its form already."""
    is_moderate = ((factor == 0) | ((factor > 1e-30) & (factor < 1e30))).all()
    work = coef.dtype if dtype == torch.float32 and scales is None and is_moderate else torch.float64
    multipliers = to_device(factor, coef.device).to(work)
    out = coef if coef.dtype == dtype and coef.is_contiguous() else coef.new_empty(coef.shape, dtype=dtype)
    for rows in slices(len(coef), _RESCALED_AT_ONCE // len(factor)):
        block = coef[rows].to(work)
        out[rows] = (block if scales is None else block.mul_(scales[rows])).mul_(multipliers)
    return out
