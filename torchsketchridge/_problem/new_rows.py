"""Predictions at new rows can go through the dual, and then the coefficients are never formed."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array
from .._backend.speeds import speeds
from .._plan import costs
from .._solvers.system import Errors
from .._storage import Storage
from .duals import may_keep_duals, solve_for_duals, target_chunks
from .single import Problem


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
    if tol is not None and _prefers_duals(problem, rows, k):
        found = solve_for_duals([((...,), problem)], y, alpha, tol)
        if found is not None:
            answer, model = found
            return Predictions(
                model.predict(problem.storage, rows, answer.intercept.to(problem.dtype)),
                answer.errors.estimate,
                answer.advice,
            )
    out = Predictions(torch.empty(m, k, dtype=problem.dtype, device=problem.device), np.empty(k))
    is_estimator = problem.settings.solver.is_estimator  # whose one draw serves all the targets
    for some in [slice(0, k)] if is_estimator else target_chunks(problem, k, m):
        answer = problem.solve_targets(y[:, some], alpha[some], tol)
        out.values[:, some], out.diverged = problem.predict_rows(rows, answer.coef, answer.intercept), answer.diverged
        out.record(some, answer.errors, answer.advice, tol)
    return out


def _prefers_duals(problem: Problem, rows: Storage, targets: int) -> bool:
    """Return whether the products of new rows with old ones cost less than the coefficients, made a few at a time."""
    design = problem.design
    footprint = design.footprint() + rows.footprint(design.precision)
    sizes = design.n_rows, design.n_columns, rows.n_rows, targets
    return may_keep_duals(problem) and costs.prefers_cross_gram(speeds(design.device), footprint, *sizes)
