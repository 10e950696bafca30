"""A head is fitted to rows through a `RidgeProblem`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._api.problem import SingleUseProblem
from .._backend.collectives import Comm
from .._selection.calibration import fit_temperature
from .rows import Rows, encode
from .settings import Fitted, Report, Settings


def fit_rows(rows: Rows, settings: Settings, ranks: Comm, **options: Any) -> Fitted:
    """Fit through a `RidgeProblem`. `rows.groups` may be the user's own labels, and `options` are those of `ridge`."""
    with ranks.failing_together():
        y = encode(rows.targets, settings.out_features)
    fixed = settings.fixed_alpha
    ranks.require_same(**{"Whether alpha is 'auto'": fixed is None}, calibrate=settings.calibrate)
    problem = SingleUseProblem(
        "SketchedRidgeHead.fit",
        rows.features,
        solver=settings.solver,
        tol=settings.tol,
        fit_intercept=settings.fit_intercept,
        sample_weight=rows.weights,
        standardize=settings.standardize,
        **options,
    )
    result, predictions = None, None
    if fixed is None:
        result = problem.cv(y, settings.alphas, cv=settings.cv, groups=rows.groups, loss=settings.loss)
        solution, predictions = result.solution, result.predictions
    else:
        if settings.calibrate:
            predictions = problem.held_out(y, fixed, cv=_holding_out(settings.cv, fixed, rows), groups=rows.groups)
        solution = problem.solve(y, settings.alpha)
    assert solution is not None
    report = Report(solution.converged, solution.error_bound.cpu())
    if result is not None:
        report = replace(report, alphas=result.alphas.cpu(), losses=result.losses.cpu(), cv=result.cv)
    if settings.calibrate and predictions is not None:
        device = problem.arguments.device
        temperature = fit_temperature(predictions.to(device), rows.targets.to(device), rows.all_weights.to(device))
        report = replace(report, temperature=ranks.all_gather(temperature)[0])
    return Fitted(ranks.concatenate(solution.coef, 0), solution.intercept, solution.alpha, report)


def _holding_out(cv: Any, alpha: Tensor, rows: Rows) -> Any:
    """Return the `cv` that gives held-out predictions at a fixed alpha. Leave-one-out needs a positive one."""
    if not isinstance(cv, str):
        return cv
    if torch.all(alpha > 0):
        return "loo" if cv == "reml" else cv
    is_active = rows.all_weights > 0
    return min(5, int(is_active.sum()) if rows.groups is None else len(rows.groups[is_active].unique()))
