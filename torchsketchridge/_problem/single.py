"""A problem owns its design, and all that is computed from it."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array
from .._backend.memory import Need
from .._backend.products import precise_dot
from .._design import Design, Targets, Units, build_design
from .._design.design import gram_order
from .._factorisations import Factorisations
from .._solvers import AUTOMATIC, Fit, Solver, System, Workspace, solve_system
from .._solvers.attempts import zero_fit
from .._solvers.sketch.sampling import Randomness
from .._storage import Storage
from .adjoint import adjoint_system
from .base import AdjointRHS, Answer, ProblemSettings
from .conversion import Conversion, factor_scales, to_answer
from .dwarfing import HIDDEN_ALPHA, Dwarfing


class Problem:
    """A `Problem` is one X with its weights and settings, which never change, and the caches that its solves fill.

    X is first read when `design` is needed, so a refusal can come before that. A problem that shares another's work is
    given its `workspace`.
    """

    def __init__(
        self,
        storage: Storage,
        weights: Tensor | None,
        settings: ProblemSettings,
        randomness: Randomness,
        workspace: Workspace | None = None,
    ) -> None:
        self.storage = storage.in_float32() if settings.dtype == torch.float32 else storage
        self.settings = settings
        self.randomness = randomness
        self.dtype = settings.dtype
        self.device = storage.device
        self.is_weighted = weights is not None
        self._given_weights = None if weights is None else weights.detach()
        self._workspace = workspace
        # The rows of positive weight, unless all are.
        self.active = None if weights is None or weights.all() else weights.nonzero()[:, 0]
        self.n_active = storage.n_rows if self.active is None else len(self.active)

    @cached_property
    def weights(self) -> Tensor:
        """Return the (n,) weights of all the rows, in the user's units."""
        if self._given_weights is None:
            return torch.ones(self.storage.n_rows, dtype=torch.float64, device=self.device)
        return self._given_weights

    def select_active(self, rows: Tensor) -> Tensor:
        """Return the rows of positive weight."""
        return rows if self.active is None else rows.index_select(0, self.active)

    def scatter_active(self, rows: Tensor, fill: float = 0.0) -> Tensor:
        """Undo `select_active`, with `fill` in the rows of zero weight."""
        if self.active is None:
            return rows
        return rows.new_full((self.storage.n_rows, *rows.shape[1:]), fill).index_copy_(0, self.active, rows)

    # Memory

    def solution_need(self, targets: int) -> Need:
        """Return the memory that a solve for this many targets needs, beside the design."""
        return peak.solution(self.storage.n_rows, self.storage.n_local_columns, targets, self.dtype)

    def require_room(self, need: Need) -> None:
        """Refuse a call that needs this beside the design, unless both fit."""
        (need if self.has_design else need + self._design_need).require(self.device, self.storage.comm)

    @cached_property
    def _design_need(self) -> Need:
        """Return the memory that the design needs, with the Gram matrix if the solver is sure to form one."""
        factors = self.settings.penalty_factors
        covariates = 0 if factors is None else len(factors) - int(factors.count_nonzero())
        # More covariates than rows are refused for a better reason than their size.
        need = peak.design(self.n_active, self.storage.n_local_columns, covariates * (covariates < self.n_active))
        if self.settings.solver.may_iterate:
            return need
        return need + peak.gram(gram_order(self.storage, self.n_active), self.dtype)

    # The design, and what is known of it

    @property
    def has_design(self) -> bool:
        """Return whether X has been measured yet."""
        return self._workspace is not None

    @property
    def workspace(self) -> Workspace:
        """Return the design with its caches. The first use reads X."""
        if self._workspace is None:
            self._workspace = self.workspace_for(Factorisations(self._build_design()))
        return self._workspace

    def workspace_for(self, factorisations: Factorisations) -> Workspace:
        """Return a new workspace around these factorisations, with this problem's settings."""
        return Workspace(factorisations, self.randomness, self.settings.expected_solves, self.settings.avoids_gram)

    def _build_design(self) -> Design:
        """Measure X's rows of positive weight."""
        settings = self.settings
        self._design_need.require(self.device, self.storage.comm)
        weights = None if self._given_weights is None else self.select_active(self._given_weights)
        source = self.storage if self.active is None else self.storage.select_rows(self.active)
        return build_design(
            source, weights, settings.fit_intercept, self.dtype, settings.penalty_factors, settings.standardize
        )

    @property
    def design(self) -> Design:
        return self.workspace.design

    @property
    def units(self) -> Units:
        return self.design.units

    @property
    def mean_square(self) -> float:
        """Return the mean squared norm m of A's rows in the user's units, which is the natural unit of alpha."""
        return self.units.user_alpha(self.design.trace / self.design.n_rows)

    @property
    def is_trivial(self) -> bool:
        """Return whether A is zero, and with it the penalised coefficients."""
        design = self.design
        is_explained = design.covariates is not None and design.trace == 0
        return design.centred_dim == 0 or design.estimated_norms.centred == 0 or is_explained

    @cached_property
    def factor_scales(self) -> Tensor | None:
        """Return one over the root of each penalty factor, as (p, 1), or None if all are 1."""
        return factor_scales(self.design, self.settings)

    # Related problems

    def with_settings(self, settings: ProblemSettings, workspace: Workspace | None = None) -> "Problem":
        """Return the problem with the same X and weights, and other settings."""
        return Problem(self.storage, self._given_weights, settings, self.randomness, workspace)

    def with_weights(self, weights: Tensor, solver: Solver) -> "Problem":
        """Return the problem with other weights, in which `standardize` still means this one's variances."""
        return Problem(self.storage, weights, replace(self.fixed_settings(), solver=solver), self.randomness)

    def fixed_settings(self) -> ProblemSettings:
        """Return settings for one solve that state this problem's variances as penalty factors."""
        factors = self.settings.penalty_factors
        if self.settings.standardize:
            assert self.factor_scales is not None
            scaled = self.factor_scales[:, 0] ** -2
            factors = scaled if factors is None else torch.where(factors > 0, scaled, 0)
        return replace(self.settings, penalty_factors=factors, standardize=False, expected_solves=1)

    @property
    def converging_solver(self) -> Solver:
        """Return this problem's solver, or the default in place of one that only estimates."""
        return AUTOMATIC if self.settings.solver.is_estimator else self.settings.solver

    def exactly_solved(self) -> "Problem":
        """Return this problem with its `converging_solver`. The two share their caches."""
        if not self.settings.solver.is_estimator:
            return self
        return self.with_settings(replace(self.settings, solver=AUTOMATIC), self.workspace)

    # Solving in the design's units

    def targets(self, y: Tensor) -> Targets:
        """Return the normalised targets, given the (n, k) y at all rows."""
        return self.design.targets(self.select_active(y.detach()))

    def system(self, targets: Targets, alpha: Array, tol: float | None) -> System:
        """Return the system for these targets, given the user's alpha for each."""
        sizes = targets.norms / (targets.norms.max() or 1)
        return System(targets.values, self.units.design_alpha(alpha), tol, sizes, targets.noise)

    def solve(self, system: System) -> Fit:
        """Solve a system in the design's units. If A is zero, no solver runs."""
        if not self.is_trivial:
            return solve_system(self.workspace, system, self.settings.solver)
        # What the covariates leave of X is rounding, which only a minute alpha would go on to fit.
        rounding = (
            self.design.explained_share * self.design.estimated_norms.centred * (self.design.covariates is not None)
        )
        is_in_doubt = ((system.alpha > 0) & (system.alpha * (system.tol or 1) < rounding)).any()
        fit = zero_fit(self.workspace, system, self.settings.solver, np.inf if is_in_doubt else 0.0)
        fit.advice = "The covariates explain every other column up to rounding, which this alpha would fit: raise it."
        return fit

    # Solving in the user's units

    def solve_targets(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype | None = None,
        *,
        adjoint_rhs: AdjointRHS | None = None,
        needs_dual: bool = False,
    ) -> Answer:
        """Solve for an (n, k) `y` and a (k,) `alpha`, with `coef` rounded to `dtype`.

        If a few columns dwarf the rest, the problem that leaves them unpenalised is tried too. It goes first where it
        is plain that they hide alpha.
        """
        dtype = dtype or self.dtype
        as_given = partial(self._solve_as_given, y, alpha, tol, dtype, adjoint_rhs, needs_dual)
        if tol is None or not alpha.all() or self.settings.solver.is_estimator:
            return as_given()
        answer = None if self.dwarfing(alpha) else as_given()
        if answer is not None and ((answer.errors.estimate <= tol).all() or self._dwarfing is None):
            return answer

        assert self._dwarfing is not None
        freed = self._dwarfing.freed.solve_targets(
            y, alpha, tol / 4, dtype, adjoint_rhs=adjoint_rhs, needs_dual=needs_dual
        )
        freed = self._dwarfing.with_true_errors(freed, alpha)
        if (freed.errors.estimate <= tol).all():
            return freed
        answer = answer or as_given()
        # Estimates over 1 rank nothing, and then the large columns have swamped the plain answer.
        is_plain_better = answer.errors.estimate.max() < min(1, freed.errors.estimate.max())
        return answer if is_plain_better else replace(freed, advice=answer.advice)

    def dwarfing(self, alpha: Array) -> Dwarfing | None:
        """Return the columns that dwarf the rest, if there are such and they hide this alpha."""
        is_hidden = self.units.design_alpha(alpha).min() < HIDDEN_ALPHA * self.design.estimated_norms.centred
        return self._dwarfing if is_hidden else None

    @cached_property
    def _dwarfing(self) -> Dwarfing | None:
        return Dwarfing.of(self)

    def _solve_as_given(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype,
        adjoint_rhs: AdjointRHS | None,
        needs_dual: bool,
    ) -> Answer:
        """Take y and alpha to the design's units, solve, and take the fit back to the user's."""
        targets = self.targets(y)
        rounding = torch.finfo(dtype).eps / 2  # of the result, which tol must cover too
        system = self.system(targets, alpha, tol and max(tol - rounding, rounding))
        system = replace(system, needs_dual=needs_dual)
        if adjoint_rhs is None:
            conversion = Conversion(targets, self.units.coef_factor(alpha) * targets.norms)
        else:
            system, conversion = adjoint_system(self.design, self.settings, system, targets, alpha, adjoint_rhs)
        answer = to_answer(self.design, self.settings, system, self.solve(system), conversion, tol, dtype)
        answer.dual = self.scatter_active(answer.dual)
        answer.passes = self.storage.passes
        return answer

    def fitted(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """Return the float64 predictions at every row of X, also those of zero weight."""
        return self.predict_rows(self.storage, coef.double(), intercept.double())

    def predict_rows(self, rows: Storage, coef: Tensor, intercept: Tensor) -> Tensor:
        """Return `rows @ coef + intercept` in float64, without the loss of digits that large means would cause."""
        design = self.design
        shifted = rows.shifted(design.mean) if design.has_intercept else rows
        offset = intercept.new_zeros(intercept.shape) if shifted.shift is None else precise_dot(shifted.shift, coef)
        fitted = shifted.times(coef.to(torch.promote_types(coef.dtype, design.precision)))
        return fitted + (intercept + design.sum_over_columns(offset))
