"""This solve finds the duals alone, a few targets at a time, and never holds the coefficients of many."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array, to_device
from .._backend.products import column_norms, slices
from .._backend.ranges import SAFE_FACTOR, SAFE_NORM, is_within
from .._design import Targets
from .._design.design import is_dual
from .._solvers import Fit, System
from .._solvers.certificate import DualNorms, Sensitivity
from .._solvers.system import Errors
from .._storage.base import scaled
from .base import Answer
from .conversion import conditioning, user_dual
from .dual_model import DualModel
from .sets import Place, padded_histories
from .single import Problem

CHUNK_ELEMENTS = 1 << 23  # of the coefficients that are held at once
_ROUNDING_SHARE = 1 / 3  # of tol, which is kept for the products that later turn the duals into coefficients


def target_chunks(problem: Problem, targets: int, new_rows: int = 0) -> list[slice]:
    """Return the targets to solve at once. Doubtful ones get the full check, which needs their coefficients."""
    longest = max(problem.storage.n_columns, 4 * problem.storage.n_rows, 2 * new_rows)
    return slices(targets, min(max(16, CHUNK_ELEMENTS // longest), 1024))


def may_keep_duals(problem: Problem) -> bool:
    """Return whether X is wide and the solver converges. It reads no value."""
    has_columns = not problem.storage.kernels
    return has_columns and is_dual(problem.storage, problem.n_active) and not problem.settings.solver.is_estimator


def solve_for_duals(
    members: Iterable[tuple[Place, Problem]], y: Tensor, alpha: Array, tol: float, band_penalties: Tensor | None = None
) -> tuple[Answer, DualModel] | None:
    """Return an answer whose `coef` has no rows, and the model that stands in for it.

    The members share an X, and differ by the (blocks, k) `band_penalties`. Return None where duals cannot give the
    coefficients to `tol`, as at an alpha so small that only the solver's extended products can.
    """
    gathered = None
    for place, problem in members:
        gathered = gathered or _Gathered(problem, len(alpha))
        own = np.arange(len(alpha))[place]
        if not _suits_duals(problem, alpha[own]):
            return None
        unpenalised = _Unpenalised.of(problem)
        gathered.note_scales(problem, band_penalties is not None)
        chunks = target_chunks(problem, len(own))
        for index in (own[some] for some in chunks):
            targets = problem.targets(y[:, to_device(index, y.device)])
            system = problem.system(targets, alpha[index], tol * (1 - _ROUNDING_SHARE))
            system = replace(system, needs_coef=False, repeats=len(chunks))
            if not gathered.add(problem, unpenalised, index, alpha[index], targets, system, tol):
                return None
    assert gathered is not None
    return gathered.finished(band_penalties)


def _suits_duals(problem: Problem, alpha: Array) -> bool:
    """Return whether the plain formula for the coefficients holds, with every factor of it in range."""
    design = problem.design
    is_plain = not design.units.rescales_x and design.scale_split == 1 and not problem.is_trivial
    return is_plain and bool(alpha.all()) and problem.dwarfing(alpha) is None


@dataclass(frozen=True)
class _Unpenalised:
    """This finds the unpenalised terms' coefficients from a dual, as `to_answer` does from the coefficients."""

    problem: Problem
    images: Tensor  # (n, 1 + r): A·S times the mean and the covariates' loadings

    @staticmethod
    def of(problem: Problem) -> "_Unpenalised":
        design = problem.design
        loadings = torch.cat([design.mean[None], design.covariate_loadings]).T
        return _Unpenalised(problem, design.times(scaled(loadings, problem.factor_scales)))

    def fit(self, dual: Tensor, coef_factor: Array, targets: Targets) -> tuple[Tensor, Tensor]:
        """Return the coefficients of this process's covariates, and the mean's product with all the coefficients."""
        design = self.problem.design
        products = (self.images.T @ dual).mul_(to_device(coef_factor, dual.device))
        if (covariates := design.covariates) is None:
            return products[:0], products[0]
        coef = covariates.to_basis @ (targets.along[design.has_intercept :] - products[1:])
        return coef[covariates.own], products[0] + covariates.mean @ coef


class _Gathered:
    """This gathers the chunks' duals and reports."""

    def __init__(self, problem: Problem, targets: int) -> None:
        problem.require_room(peak.duals(problem.storage.n_rows, targets, problem.dtype))
        self._answer = Answer.unsolved(torch.empty(0, targets, dtype=problem.dtype, device=problem.device), 0)
        self._answer.dual = self._answer.coef.new_empty(problem.storage.n_rows, targets)
        self._at_mean = torch.zeros_like(self._answer.intercept)
        self._active = problem.active
        self._mean = problem.design.mean if problem.design.has_intercept else None
        self._scales: Tensor | None = None
        self._covariates: list[tuple[Tensor, Tensor, Tensor]] = []  # columns, targets and coefficients
        self._histories: list[tuple[Place, Array]] = []

    def note_scales(self, problem: Problem, has_bands: bool) -> None:
        """Take the scales that all targets share, which are any member's without its bands' penalties."""
        scales, factors = problem.factor_scales, problem.settings.penalty_factors
        if has_bands:
            assert scales is not None and factors is not None
            scales = torch.where(scales > 0, scales * factors[:, None].sqrt(), 0)
            scales = scales if self._scales is None else scales.maximum(self._scales)
        self._scales = scales

    def add(
        self,
        problem: Problem,
        unpenalised: _Unpenalised,
        index: Array,
        alpha: Array,
        targets: Targets,
        system: System,
        tol: float,
    ) -> bool:
        """Solve for the targets at `index`. Return False if their duals cannot stand in for their coefficients."""
        design, answer = problem.design, self._answer
        fit = problem.solve(system)
        coef_factor = problem.units.coef_factor(alpha) * targets.norms
        found = _precision_of_products(problem, system, fit, coef_factor, _ROUNDING_SHARE * tol)
        if found is None:
            return False
        dtype, lost = found
        there = to_device(index, design.device)
        answer.dual = answer.dual.to(torch.promote_types(answer.dual.dtype, dtype))
        dual = design.weighted(user_dual(design, fit, coef_factor))
        answer.dual[:, there] = problem.scatter_active(dual.to(answer.dual.dtype))

        covariate_coef, mean_fit = unpenalised.fit(fit.dual, coef_factor, targets)
        if design.covariates is not None:
            self._covariates.append((design.covariates.index, there, covariate_coef))
        if design.has_intercept:
            self._at_mean[there] = targets.intercept(design.total_weight, torch.zeros_like(mean_fit))
        answer.intercept[there] = self._at_mean[there] - mean_fit

        errors = Errors(fit.errors.bound + lost, fit.errors.estimate + lost, fit.errors.dual)
        part = replace(answer, errors=errors, solver=fit.solver, passes=problem.storage.passes, advice=fit.advice)
        answer.include((..., index), replace(part, conditioning=conditioning(design, system, fit)), tol)
        self._histories.append(((..., index), np.stack(fit.history) + lost))
        return True

    def finished(self, band_penalties: Tensor | None) -> tuple[Answer, DualModel]:
        answer = self._answer
        answer.history = padded_histories(self._histories, answer.errors.estimate)
        none = torch.empty(0, dtype=torch.long, device=answer.dual.device)
        covariates = torch.cat([none, *(columns for columns, _, _ in self._covariates)]).unique()
        coef = self._at_mean.new_zeros(len(covariates), len(self._at_mean))
        for columns, targets, own in self._covariates:
            coef[torch.searchsorted(covariates, columns)[:, None], targets] = own
        bands = None if band_penalties is None else torch.where(band_penalties > 0, 1 / band_penalties, 0)
        mean_fit = self._at_mean - answer.intercept.to(answer.coef.dtype)
        model = DualModel(answer.dual, self._active, self._mean, self._scales, bands, covariates, coef, mean_fit)
        return answer, model


def _precision_of_products(
    problem: Problem, system: System, fit: Fit, coef_factor: Array, most: float
) -> tuple[torch.dtype, Array] | None:
    """Return the least precision in which the duals give the coefficients to within `most`, and that error."""
    design = problem.design
    dual_norm = design.to_host(column_norms(fit.dual))
    nothing = np.zeros_like(dual_norm)
    sizes = np.array([dual_norm, fit.coef_norm])[:, dual_norm > 0] * coef_factor[dual_norm > 0]
    if not is_within(sizes, SAFE_FACTOR).all():
        return None
    for dtype in (design.precision if is_within(sizes, SAFE_NORM).all() else torch.float64, torch.float64):
        expected = DualNorms.expected(system, design.rounding(dtype), dtype, nothing, fit.coef_norm, dual_norm)
        lost = expected.shares(Sensitivity(nothing, nothing), needs_dual=False)[1] + torch.finfo(problem.dtype).eps
        if (lost <= most).all():
            return dtype, lost
    return None
