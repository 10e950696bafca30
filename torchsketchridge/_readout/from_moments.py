"""A head is fitted to moments by cross-validation between their folds, or by GCV, and one solve on their sum."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array, to_host
from .._backend.warnings import warn
from .._calibration import Calibration, fit_calibration
from .._held_out.base import Curve, best_indices
from .._held_out.spec import check_alphas
from .._selection.grid import default_alphas, follow_loss, look_past_edge
from .collection import Collection
from .moment_criterion import MomentCriterion
from .moment_evidence import evidence_from_moments
from .moment_fits import MomentFolds
from .moment_gcv import ResidualSums
from .refit import Refit
from .settings import Fitted, Report, Settings


def folds_of(data: Collection, settings: Settings) -> MomentFolds:
    """Return the fits to a collection whose rows have all been summed, with the head's outputs."""
    if not data.parts or data.digits is None:
        raise ValueError("sample_weight was zero for every row: add rows of positive weight.")
    k = settings.out_features
    holds_out = settings.fixed_alpha is None or settings.calibrates(data.has_labels)
    peak.fit_to_moments(data.store.width, k, holds_out).require(data.store.device)
    by_fold = {part.fold: moments.widened(max(data.outputs, k)) for part, moments in data.parts.items()}
    sample = data.sample
    if data.has_labels and k == 1:
        by_fold = {fold: moments.with_labels_as_values() for fold, moments in by_fold.items()}
        sample = sample and replace(sample, targets=sample.targets.double()[:, None])
    return MomentFolds(by_fold, sample, data.digits, settings)


def fit_moments(data: Collection, settings: Settings, tol: float) -> Fitted:
    """Choose alpha, solve and calibrate."""
    folds = folds_of(data, settings)
    sums = ResidualSums(folds.whole)
    calibrates = settings.calibrates(data.has_labels)
    if calibrates and not data.has_labels:
        if folds.sample is None:
            raise ValueError("calibrate needs classes: give the accumulator integer labels.")
        settings.check_classes(folds.sample.targets)
    fixed = settings.fixed_alpha
    if fixed is None:
        alpha, curve, name = _choose(folds, sums)
    else:
        alpha = to_host(fixed).copy()
    coef, errors = folds.whole.checked_coef(alpha, tol)
    if not (errors <= tol).all():
        warn(
            f"alpha={alpha.min():.3g} is too small for the accumulated moments to confirm tol={tol:g}: "
            "they are nearly singular. Raise alpha, or fit on the rows themselves."
        )
    report = Report(bool((errors <= tol).all()), torch.from_numpy(errors))
    if fixed is None:
        losses = torch.from_numpy(curve.losses if settings.alpha_per_target else curve.losses[:, 0])
        report = replace(report, alphas=torch.from_numpy(curve.alphas), losses=losses, cv=name)
    moments = folds.whole.moments
    fitted = Fitted(coef, moments.target_mean - moments.mean @ coef, settings.reported(alpha), report)
    return fitted.calibrated(_calibration(folds, sums, data, coef, alpha)) if calibrates else fitted


def fitted_by(refit: Refit, settings: Settings) -> Fitted:
    """Return the result of a recursive fit that has met `tol`."""
    alpha = settings.reported(np.full(settings.out_features, refit.alpha))
    report = Report(True, torch.from_numpy(refit.errors.copy()))
    return Fitted(refit.coef, refit.target_mean - refit.mean @ refit.coef, alpha, report)


def _choose(folds: MomentFolds, sums: ResidualSums) -> tuple[Array, Curve, str]:
    """Return the best alpha for each output, the curve of losses, and the name of the method."""
    settings = folds.settings
    per_target = settings.alpha_per_target
    if folds.total.count < 2:
        raise ValueError("The moments are of 1 sample, and choosing alpha needs two: give alpha instead.")
    given = check_alphas(settings.alphas, settings.cv)
    criterion = MomentCriterion(folds, sums, given)
    curve = criterion.curve(default_alphas(criterion.mean_square) if given is None else given)
    if given is None:
        curve = follow_loss(criterion, curve, per_target)
    best = best_indices(curve, None, per_target)
    if given is not None:
        look_past_edge(criterion, given, curve.alphas[best], curve.squared[best, np.arange(len(best))])
    alpha = np.broadcast_to(curve.alphas[best], settings.out_features).copy()
    if settings.is_few_shot(folds.total.class_counts) and criterion.mean_square:
        alpha = np.minimum(alpha, criterion.mean_square)
    return alpha, curve, criterion.name


def _calibration(folds: MomentFolds, sums: ResidualSums, data: Collection, coef: Tensor, alpha: Array) -> Calibration:
    classes, held_out = evidence_from_moments(folds, sums, data.class_sums, coef, alpha)
    return fit_calibration(classes, held_out, may_correct=folds.sample is not None, warns=folds.settings.insists)
