"""A head is fitted to a summary by cross-validation between the folds' moments, and one solve on their sum."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import eigh, fixed_probes
from .._backend.host import Array, to_host
from .._backend.precision import DEFAULT_TOL
from .._backend.products import matmul
from .._backend.warnings import warn
from .._held_out.base import Curve, best_indices
from .._held_out.spec import check_alphas
from .._selection.calibration import check_classes, fit_temperature
from .._selection.grid import default_alphas, follow_loss, look_past_edge
from .moment_criterion import MomentCriterion
from .moment_fits import MomentFit, MomentFolds
from .moments import Moments
from .settings import Fitted, Report, Settings
from .summary import Summary

_DRAWS = 4096  # scores to calibrate on, over all the folds


def fit_summary(summary: Summary, has_labels: bool, settings: Settings, dtype: torch.dtype) -> Fitted:
    """Choose alpha, solve and calibrate, given a summary that has the head's outputs."""
    tol = settings.tol or DEFAULT_TOL[dtype]
    folds = MomentFolds(summary, settings)
    fixed = settings.fixed_alpha
    k = settings.out_features
    if settings.calibrate and len(folds.whole.kept):
        _check_calibration(folds, has_labels)
    curve, name = None, None
    if fixed is None:
        best, curve, name = _choose(folds)
        alpha = np.full(k, best)
    else:
        alpha = to_host(fixed).copy()
    coef, errors = folds.whole.checked_coef(alpha, tol)
    if not (errors <= tol).all():
        warn(
            f"alpha={alpha.min():.3g} is too small for the accumulated moments to confirm tol={tol:g}: "
            "they are nearly singular. Raise alpha, or fit on the rows themselves."
        )
    report = Report(bool((errors <= tol).all()), torch.from_numpy(errors), cv=name)
    if curve is not None:
        report = replace(report, alphas=torch.from_numpy(curve.alphas), losses=torch.from_numpy(curve.losses[:, 0]))
    if settings.calibrate:
        temperature = _temperature(folds, alpha) if len(folds.whole.kept) else 1.0
        report = replace(report, temperature=temperature)
    moments = folds.whole.moments
    is_one = fixed is None or not np.ndim(settings.alpha)
    intercept = moments.target_mean - moments.mean @ coef
    return Fitted(coef, intercept, float(alpha[0]) if is_one else torch.from_numpy(alpha), report)


def _choose(folds: MomentFolds) -> tuple[float, Curve, str]:
    """Return the best alpha, the curve of losses, and the name of the method."""
    given = check_alphas(folds.settings.alphas, folds.settings.cv)
    criterion = MomentCriterion(folds, given)
    curve = criterion.curve(default_alphas(criterion.mean_square) if given is None else given)
    if given is None:
        curve = follow_loss(criterion, curve, per_target=False)
    best = best_indices(curve, None, per_target=False)
    if given is not None:
        look_past_edge(criterion, given, curve.alphas[best], curve.squared[best, 0])
    return float(curve.alphas[best[0]]), curve, criterion.name


# Calibrating


def _check_calibration(folds: MomentFolds, has_labels: bool) -> None:
    """Refuse to calibrate without folds or without classes."""
    if not folds.numbers:
        raise ValueError(
            "calibrate needs held-out predictions, and these moments cannot be split: they come from one group, or "
            "mostly from a state of format 1. Add more data, or fit without calibrate."
        )
    if folds.summary.sample is not None:
        check_classes(folds.summary.sample.rows.targets)
    elif not has_labels:
        raise ValueError("calibrate needs classes: give the accumulator integer labels.")


def _temperature(folds: MomentFolds, alpha: Array) -> float:
    """Fit a temperature to each fold's held-out scores: those of its sampled rows, or else Gaussian draws."""
    parts, sample = [], folds.summary.sample
    for number, fit in folds.trained():
        coef = fit.coef(alpha)
        if sample is None:
            parts.append(_gaussian_scores(fit, coef, folds.summary.folds[number], number))
        elif len(rows := folds.sampled(number)):
            parts.append((fit.predict(rows.features, coef), rows.targets.to(coef.device), rows.all_weights.to(coef)))
    scores, targets, weights = (torch.cat(side) for side in zip(*parts, strict=True))
    return fit_temperature(scores, targets, weights, folds.summary.count if sample is None else None)


def _gaussian_scores(fit: MomentFit, coef: Tensor, test: Moments, number: int) -> tuple[Tensor, Tensor, Tensor]:
    """Draw scores, in place of rows, with the fold's true class means and covariance within the classes."""
    present = (test.target_mean > 0).nonzero()[:, 0]
    weights = test.weight * test.target_mean[present]
    offsets = matmul(test.cross[:, present].T, coef) / weights[:, None]
    within = (matmul(coef.T, matmul(test.scatter, coef)) - (offsets.T * weights) @ offsets) / test.weight
    values, vectors = eigh(within * test.count / max(1, test.count - len(present)))
    each = max(2, _DRAWS // 5 // len(present))
    noise = fixed_probes((number + 1) * each * len(present), len(within), coef.device)[-each * len(present) :]
    means = (fit.predict(test.mean[None], coef) + offsets).repeat(each, 1)
    return means + (noise * values.clamp_min(0).sqrt()) @ vectors.T, present.repeat(each), weights.repeat(each)
