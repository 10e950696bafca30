"""Predictions at new rows can go through the dual, and then the coefficients are never formed."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array, to_device
from .._backend.products import column_norms, matmul, slices
from .._design.new_rows import NewRows, in_parts
from .._plan import costs
from .._solvers import Fit
from .._solvers.certificate import DualNorms, Sensitivity, rounding_is_affordable
from .._solvers.system import Errors
from .._storage import Storage
from .base import Answer
from .single import Problem

_CHUNK_ELEMENTS = 1 << 23  # of the coefficients that are held at once


@dataclass
class Predictions:
    """`Predictions` are values at new rows, with the report of the solves behind them."""

    values: Tensor  # (m, k)
    estimate: Array  # of the error in each target's coefficients
    advice: str = ""
    diverged: bool = False

    def record(self, targets: slice, errors: Errors, advice: str, tol: float | None) -> None:
        """Take in the errors of some targets, and the advice if they missed `tol`."""
        self.estimate[targets] = errors.estimate
        if tol is None or not (errors.estimate <= tol).all():
            self.advice = advice


def predict(problem: Problem, rows: Storage, y: Tensor, alpha: Array, tol: float | None) -> Predictions:
    """Solve for the (n, k) `y`, and predict at `rows`. Only a few targets' coefficients are ever held."""
    m, k = rows.n_rows, len(alpha)
    problem.require_room(peak.predictions(m, k, problem.dtype))
    design = problem.design
    out = Predictions(torch.empty(m, k, dtype=problem.dtype, device=problem.device), np.empty(k))
    # Doubtful targets get the full check, which needs their coefficients, so only a few are solved at once.
    longest = max(design.n_columns, 4 * problem.storage.n_rows, 2 * m)
    chunks = slices(k, min(max(16, _CHUNK_ELEMENTS // longest), 1024))
    if tol is not None and _prefers_dual(problem, rows, k) and problem.dwarfing(alpha) is None:
        for part, new in in_parts(design, rows):
            cross_gram = functools.cache(new.cross_gram)
            for some in chunks:
                values, found = _through_dual(problem, new, cross_gram, y[:, some], alpha[some], tol)
                out.values[part, some] = values
                out.record(some, found.errors, found.advice, tol)
        return out
    for some in [slice(0, k)] if problem.settings.solver.is_estimator else chunks:  # one draw serves all targets
        answer = problem.solve_targets(y[:, some], alpha[some], tol)
        out.values[:, some], out.diverged = problem.predict_rows(rows, answer.coef, answer.intercept), answer.diverged
        out.record(some, answer.errors, answer.advice, tol)
    return out


def _through_dual(
    problem: Problem, new: NewRows, cross_gram: Callable[[torch.dtype], Tensor], y: Tensor, alpha: Array, tol: float
) -> tuple[Tensor, Fit | Answer]:
    """Return the predictions (new rows · Aᵀ)·dual plus the unpenalised terms, and the fit behind them."""
    design = problem.design
    targets = problem.targets(y)
    system = replace(problem.system(targets, alpha, tol), needs_coef=False)
    fit = problem.solve(system)
    # Rounding in the products of rows acts as it would on coefficients that were formed from this dual.
    dual_norm = design.to_host(column_norms(fit.dual))
    for dtype in (design.precision, torch.float64):
        expected = DualNorms.expected(system, design.rounding(dtype), dtype, 0 * alpha, fit.coef_norm, dual_norm)
        if rounding_is_affordable(expected, Sensitivity(0 * alpha, 0 * alpha), system):
            break
    else:  # the dual is so large that only the solver's extended products can turn it into coefficients
        answer = problem.solve_targets(y, alpha, tol)
        return problem.predict_rows(new.rows, answer.coef, answer.intercept), answer
    factor = to_device(problem.units.design_coef(problem.units.coef_factor(alpha)) * targets.norms, problem.device)
    penalised = matmul(cross_gram(dtype), design.projector(fit.dual).to(dtype))
    return torch.addmm(targets.reference_row, new.coordinates, targets.along).addcmul_(penalised, factor), fit


def _prefers_dual(problem: Problem, rows: Storage, targets: int) -> bool:
    """Return whether the products of new rows with old ones cost less than the coefficients, made a few at a time."""
    if problem.is_trivial or problem.settings.solver.is_estimator:
        return False
    footprint = rows.footprint(problem.design.precision)
    return costs.prefers_cross_gram(problem.workspace.facts(), rows.n_rows, footprint, targets)
