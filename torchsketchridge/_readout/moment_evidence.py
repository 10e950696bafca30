"""Moments give calibration the held-out scores of their sample, or else Gaussian draws in place of such scores."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._backend.host import CPU, Array, to_device, to_host
from .._calibration import Classes, HeldOutScores, absences, sample_size, spaced
from . import sample
from .draws import Draws, class_means, class_row_weights
from .folds import POOL
from .moment_fits import MomentFit, MomentFolds
from .moment_gcv import ResidualSums, kept_shares, mean_squared_share
from .moments import Moments
from .rows import Rows, encode, joined

_MOST_DRAWS = 2048
_LEAST_KEPT = 1e-9  # of 1 - leverage


def evidence_from_moments(
    folds: MomentFolds, sums: ResidualSums, by_class: Tensor | None, coef: Tensor, alpha: Array
) -> tuple[Classes, HeldOutScores]:
    """Return what calibration needs, given the (p, k) coefficients of the whole fit and an alpha for each class."""
    whole, total = folds.whole, folds.total
    weights = total.weight * total.target_mean
    counts = total.class_counts.to(weights.device) if total.class_counts.any() else total.count * total.target_mean
    classes = Classes(weights, counts, _absences(folds, counts), whole.has_intercept, whole.moments.cross.T, coef)
    if folds.sample is not None:
        return classes, _of_sample(folds, folds.sample, coef, alpha)
    draws = Draws.of(total, by_class, coef)
    if folds.numbers:
        return classes, _drawn_from_folds(folds, draws, coef, alpha)
    freedom = float(sums.at(np.median(alpha, keepdims=True))[1][0])
    return classes, _drawn_from_whole(whole, total, draws, freedom, coef)


def _absences(folds: MomentFolds, counts: Tensor) -> Tensor:
    """Return `Classes.absences` for the folds, or for leaving out rows, of which uneven weights make fewer count."""
    total = folds.total
    of_one_row = 1 / (counts * (total.effective_count / total.count)).clamp_min(1)
    if not folds.numbers:
        return of_one_row
    sizes = torch.stack([own.weight * own.target_mean for own in map(folds.by_fold.__getitem__, folds.numbers)]).to(CPU)
    sets, labels = sizes.nonzero().T
    return absences(sets, labels, sizes[sets, labels], len(counts)).to(counts.device).maximum(of_one_row)


def _of_sample(folds: MomentFolds, rows: Rows, coef: Tensor, alpha: Array) -> HeldOutScores:
    """Score sampled rows by the fit without their fold, or by exact leave-one-out if there are no folds."""
    assert rows.groups is not None
    shares = sample.shares(rows, folds.total.count)
    if folds.numbers:
        shares = shares * (rows.groups != POOL)
    index, shares = spaced(shares, rows.targets, sample_size(len(alpha)))
    rows = rows.take(index)
    fitted = folds.whole.predict(rows.features, coef)
    if folds.numbers:
        scores = torch.empty_like(fitted)
        for number, fit in folds.trained():
            own = sample.in_fold(rows, number)
            scores[own.to(coef.device)] = fit.predict_at(rows.take(own).features, alpha)
    else:
        scores = folds.whole.left_out(rows, fitted, folds.whole.leverages(rows, alpha))
    return _held_out(rows, scores, fitted, shares, len(rows))


def _held_out(rows: Rows, scores: Tensor, fitted: Tensor, shares: Tensor, count: float) -> HeldOutScores:
    device = scores.device
    targets = rows.targets.to(device)
    weighted_residuals = (encode(targets, scores.shape[1]) - fitted).mul_(rows.all_weights.to(device)[:, None])
    return HeldOutScores(scores, targets, weighted_residuals, shares.to(device), count)


def _drawn_from_whole(fit: MomentFit, total: Moments, draws: Draws, freedom: float, coef: Tensor) -> HeldOutScores:
    """Draw fitted scores, and undo each row's pull on them by the mean leverage of its class.

    Within a class, I - H keeps of the class's mean what the fit leaves of it, and a share of each other direction.
    """
    counts = to_host(total.class_counts)
    is_seen = counts > 0
    own_scores = (fit.centred(class_means(total)) * coef.T).sum(1) + fit.moments.target_mean
    of_mean = np.where(is_seen, 1 - to_host(own_scores), 0)
    weights = class_row_weights(total)
    of_rest = np.zeros_like(counts)
    rest = np.array([freedom - of_mean.sum()])
    of_rest[is_seen] = kept_shares(counts[is_seen] - 1, weights[is_seen], rest)[0]
    kept = np.maximum((of_mean + (counts - 1) * of_rest) / np.maximum(counts, 1), _LEAST_KEPT)
    # Weights that differ within a class give the rows that matter more leverage than their class's mean.
    by_class = np.average(kept**2, weights=weights * counts)
    kept *= np.sqrt(np.clip(mean_squared_share(total, np.array([freedom]))[0] / by_class, _LEAST_KEPT, 1))

    variances = np.maximum(counts - 1, 0) / np.maximum(counts, 1) * of_rest**2
    rows, deviations = draws.like(total, coef, min(_MOST_DRAWS, sample_size(len(counts))), variances, 0)
    fitted = fit.predict(rows.features, coef).add_(deviations)
    scores = fit.left_out(rows, fitted, to_device(1 - kept[rows.targets.numpy(), None], coef.device))
    return _held_out(
        rows, scores, fitted, torch.ones(len(rows), dtype=torch.float64, device=CPU), total.effective_count
    )


def _drawn_from_folds(folds: MomentFolds, draws: Draws, coef: Tensor, alpha: Array) -> HeldOutScores:
    """Draw rows like each fold's, with their scores from the fit without that fold, and from the whole fit."""
    drawn, scores, fitted = [], [], []
    weight = sum(folds.by_fold[number].weight for number in folds.numbers)
    for number, fit in folds.trained():
        test, own = folds.by_fold[number], fit.coef(alpha)
        counts = to_host(test.class_counts)
        size = max(1, round(min(_MOST_DRAWS, sample_size(len(alpha))) * test.weight / weight))
        rows, deviations = draws.like(test, torch.cat([own, coef], 1), size, 1 - 1 / np.maximum(counts, 1), number)
        scores.append(fit.predict(rows.features, own) + deviations[:, : len(alpha)])
        fitted.append(folds.whole.predict(rows.features, coef) + deviations[:, len(alpha) :])
        drawn.append(replace(rows, features=None))
    rows = joined(drawn)
    order, shares = spaced(torch.ones(len(rows), dtype=torch.float64, device=CPU), rows.targets, len(rows))
    there, count = order.to(coef.device), folds.total.effective_count
    return _held_out(rows.take(order), torch.cat(scores)[there], torch.cat(fitted)[there], shares, count)
