"""A head is fitted to rows through a `RidgeProblem`."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._api.cv_options import CVOptions, Predict
from .._api.problem import SingleUseProblem
from .._api.results import Solution, weighted_residuals
from .._backend.collectives import Comm
from .._backend.precision import without_autocast
from .._calibration import evidence_from_rows, fit_calibration
from .._checks.values import as_tensor
from .._held_out.base import TIE
from .._held_out.splits import group_codes
from .rows import Rows, are_labels, encode
from .settings import Fitted, Report, Settings


def fit_rows(rows: Rows, settings: Settings, ranks: Comm, **options: Any) -> Fitted:
    """Fit through a `RidgeProblem`. `rows.groups` may be the user's own labels, and `options` are those of `ridge`."""
    with ranks.failing_together():
        y = encode(rows.targets, settings.out_features)
    fixed = settings.fixed_alpha
    calibrates = settings.calibrates(are_labels(rows.targets))
    ranks.require_same(**{"Whether alpha is 'auto'": fixed is None}, calibrate=calibrates)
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
    result = None
    if fixed is None:
        cv_options = CVOptions(
            alphas=settings.alphas,
            cv=settings.cv,
            groups=rows.groups,
            loss=settings.loss,
            alpha_per_target=settings.alpha_per_target,
            predict=Predict.AT_BEST if calibrates else Predict.AT_NONE,
        )
        result = problem.choose(y, cv_options)
        solution, predictions = result.solution, result.predictions
        if (alpha := _few_shot_alpha(problem, rows, settings, result.alpha)) is not None:
            solution, predictions = _at_alpha(problem, y, rows, settings, alpha, calibrates)
    else:
        solution, predictions = _at_alpha(problem, y, rows, settings, settings.alpha, calibrates)
    assert solution is not None
    report = Report(solution.converged, solution.error_bound.cpu())
    if result is not None:
        report = replace(report, alphas=result.alphas.cpu(), losses=result.losses.cpu(), cv=result.cv)
    fitted = Fitted(ranks.concatenate(solution.coef, 0), solution.intercept, solution.alpha, report)
    if predictions is None:
        return fitted
    device = problem.arguments.device
    with ranks.failing_together(), without_autocast(device):
        residuals = weighted_residuals(solution, device)
        groups = None if rows.groups is None else torch.from_numpy(group_codes(rows.groups, np.full(len(rows), -1)))
        facts = evidence_from_rows(
            predictions.to(device), rows.targets, rows.all_weights, residuals, settings.fit_intercept, groups
        )
        fitted = fitted.calibrated(fit_calibration(*facts, warns=settings.insists))
    return fitted.agreed(ranks)


def _at_alpha(
    problem: SingleUseProblem, y: Tensor, rows: Rows, settings: Settings, alpha: Any, holds_out: bool
) -> tuple[Solution, Tensor | None]:
    """Return the solution at an alpha, and the held-out predictions there if they are wanted."""
    predictions = None
    if holds_out:
        cv = _holding_out(settings.cv, as_tensor(alpha, "alpha"), rows)
        predictions = problem.held_out(y, alpha, cv=cv, groups=rows.groups)
    return problem.solve(y, alpha), predictions


def _few_shot_alpha(problem: SingleUseProblem, rows: Rows, settings: Settings, chosen: float | Tensor) -> Any:
    """Return the alpha to use in place of one that was chosen above m from a few rows of each class, or else None."""
    if not (are_labels(rows.targets) and settings.is_few_shot(rows.targets[rows.all_weights > 0].bincount())):
        return None
    with problem.opened() as inner:
        limit = inner.mean_square
    if not 0 < limit * (1 + TIE) < float(as_tensor(chosen, "alpha").max()):
        return None
    return chosen.clamp_max(limit) if isinstance(chosen, Tensor) else limit


def _holding_out(cv: Any, alpha: Tensor, rows: Rows) -> Any:
    """Return the `cv` that gives held-out predictions at a fixed alpha. Leave-one-out needs a positive one."""
    if not isinstance(cv, str):
        return cv
    if torch.all(alpha > 0):
        return "loo" if cv == "reml" else cv
    is_active = rows.all_weights > 0
    return min(5, int(is_active.sum()) if rows.groups is None else len(rows.groups[is_active].unique()))
