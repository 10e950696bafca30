"""Fitting a head to rows."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._api.cv import Choice, choose_and_fit, held_out
from .._api.inputs import Inputs, Options
from .._api.solve import check_and_solve
from .._backend.collectives import Comm
from .._selection.calibration import fit_temperature
from .rows import Rows, encode
from .settings import Fitted, Report, Settings


def fit_rows(rows: Rows, settings: Settings, ranks: Comm, **options: Any) -> Fitted:
    """`rows.groups` may be the user's own labels. `options` are those of `ridge`."""
    y = ranks.raise_on_all_ranks(lambda: encode(rows.targets, settings.out_features))
    fixed = settings.fixed_alpha
    ranks.require_same(**{"Whether alpha is 'auto'": fixed is None}, calibrate=settings.calibrate)
    options |= {name: getattr(settings, name) for name in ("solver", "tol", "fit_intercept", "standardize")}
    inputs = Inputs("SketchedRidgeHead.fit", rows.features, Options(sample_weight=rows.weights, **options))
    choice = Choice(alphas=settings.alphas, cv=settings.cv, groups=rows.groups, loss=settings.loss)
    if fixed is not None and settings.calibrate:
        choice = replace(choice, alphas=fixed[:1], loss="mse", cv=_holding_out(settings.cv, fixed, rows))

    result, predictions = None, None
    if fixed is None or (settings.calibrate and (fixed == fixed[0]).all()):
        result = choose_and_fit(inputs, y, choice)
        solution, predictions = result.solution, result.predictions
    else:
        if settings.calibrate:
            predictions = held_out(inputs, y, fixed, choice.cv, choice.groups)
        solution = check_and_solve(inputs, y, settings.alpha)
    assert solution is not None
    report = Report(solution.converged, solution.error_bound.cpu())
    if fixed is None and result is not None:
        report = replace(report, alphas=result.alphas.cpu(), losses=result.losses.cpu(), cv=result.cv)
    if settings.calibrate and predictions is not None:
        on_device = (part.to(inputs.device) for part in (predictions, rows.targets, rows.all_weights))
        report = replace(report, temperature=ranks.all_gather(fit_temperature(*on_device))[0])  # type: ignore[arg-type]
    return Fitted(ranks.concatenate(solution.coef, 0), solution.intercept, solution.alpha, report)


def _holding_out(cv: Any, alpha: Tensor, rows: Rows) -> Any:
    """Leave-one-out needs a penalty."""
    if not isinstance(cv, str):
        return cv
    if torch.all(alpha > 0):
        return "loo" if cv == "reml" else cv
    is_active = rows.all_weights > 0
    return min(5, int(is_active.sum()) if rows.groups is None else len(rows.groups[is_active].unique()))
