"""The map is as rich as the held-out scores can justify.

It starts as one temperature (Guo et al.). Discriminant analysis and the classes' shares are then mixed in, and logistic
regression corrects the result. The temperature stands alone unless all that is clearly better.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._backend.host import to_device, to_host
from .._backend.warnings import warn
from .affine import Calibration
from .correction import fit_correction
from .discriminant import Discriminant
from .evidence import Classes, HeldOutScores, as_columns
from .log_loss import LogLoss, Point
from .mixture import fit_mixture

_FLATTEST = 1e-3  # the least spread of the logits, which keeps the order of the scores
_UNSEEN_SCORE = 0.1  # of its share: a class whose rows get less of their own score was absent from their fits
_FEWEST_ROWS = 10  # held out; fewer say too little even for a temperature
_MIXTURE_SCORES, _FEWEST_MIXTURE_ROWS = 1 << 18, 1024  # which are enough for six weights
_LEAST_LEVEL = 0.5  # the mean sum of a row's scores, from which it can stand in for an intercept
_MIXED_PARTS = 6  # each of which lowers the summed loss by about one, by chance
_OWN_ROW_LOGIT = 2.5  # times a class's absence: what its held-out rows add to its logit, through its share and offset
_STANDARD_ERRORS = 1.0  # by which a richer map must lower the log loss
_MOST_LOST_ACCURACY = 0.01


def fit_calibration(
    classes: Classes, held_out: HeldOutScores, *, may_correct: bool = True, warns: bool = True
) -> Calibration:
    """Return the map for these scores. `may_correct` is False for scores whose distribution was only assumed."""
    seen = classes.weights.nonzero()[:, 0]
    unseen_logit = -math.log(float(classes.counts.sum()) * len(classes.weights)) * classes.has_intercept
    offsets = classes.weights.new_zeros(len(seen))
    base = Calibration(len(classes.weights), seen, 1.0, offsets, 1.0, classes.has_intercept, unseen_logit)
    spread = _spread(held_out.scores[:, seen])
    if len(seen) < 2 or not spread > 0:
        return base
    classes = classes.take(seen)
    held_out = _of_known_classes(held_out, seen, classes)
    if min(len(held_out.scores), held_out.count) < _FEWEST_ROWS:
        if warns:
            message = "calibrate has too few rows whose class has another, so the probabilities are a guess."
            warn(f"{message} Give more rows.", UserWarning)
        return replace(base, scale=1 / spread, temperature=spread)

    loss = LogLoss.of(held_out.targets, held_out.shares, held_out.count)
    size = max(_FEWEST_MIXTURE_ROWS, _MIXTURE_SCORES // len(seen))
    first = LogLoss.of(held_out.targets[:size], held_out.shares[:size], held_out.count)
    plain = held_out.scores[None, :size] / spread
    sharpness = max(float(fit_mixture(plain, first, np.ones(1), np.full(1, 1e-6))[0]), _FLATTEST)
    tempered = replace(base, scale=sharpness / spread, temperature=spread / sharpness)

    richer, logits = _mix(tempered, classes, held_out, first, spread)
    point = loss.at(logits)
    if may_correct and (correction := fit_correction(point, loss, classes.has_intercept)) is not None:
        mixing, offsets, point = correction
        offsets += richer.offsets * mixing if mixing.ndim == 1 else richer.offsets @ mixing
        richer = replace(richer, mixing=mixing, offsets=offsets)
    if _is_clearly_better(point, loss.at(held_out.scores * tempered.scale), loss, classes.absences):
        return replace(richer, temperature=spread / max(_spread(point.logits), _FLATTEST))
    if warns and sharpness == _FLATTEST:
        message = "calibrate found held-out predictions no better than chance, so the probabilities are nearly uniform."
        warn(f"{message} Give more rows.", UserWarning)
    return tempered


def _spread(scores: Tensor) -> float:
    """Return the root mean square of the scores about each row's mean."""
    return math.sqrt(float((scores - scores.mean(1, keepdim=True)).double().square_().mean()))


def _of_known_classes(held_out: HeldOutScores, seen: Tensor, classes: Classes) -> HeldOutScores:
    """Keep the seen classes' columns, in float32, and the rows whose class their own fit knew.

    A class of one row, or within one group, is never predicted when held out. New rows of that class will be.
    """
    scores = held_out.scores[:, seen].float()
    targets = as_columns(held_out.targets, held_out.scores.shape[1])[:, seen]
    own_scores = (scores * targets).abs_().sum(0) / targets.sum(0)
    is_unknown = (classes.counts <= 1) | (own_scores < _UNSEEN_SCORE * classes.shares * classes.has_intercept)
    kept = ((targets * is_unknown).sum(1) < 0.5).nonzero()[:, 0]
    residuals = None if held_out.weighted_residuals is None else held_out.weighted_residuals[kept[:, None], seen]
    return HeldOutScores(scores[kept], targets[kept], residuals, held_out.shares[kept], held_out.count)


def _mix(
    tempered: Calibration, classes: Classes, held_out: HeldOutScores, loss: LogLoss, spread: float
) -> tuple[Calibration, Tensor]:
    """Return the best mixture for the rows of `loss`, and the held-out logits that it gives to all the rows.

    Its parts are the scores, the log of each class's share, and the discriminant with and without its offsets. Small
    classes' means are noisy, so the discriminant has one weight for them and another for large classes.
    """
    size = len(loss.targets)
    scores = held_out.scores
    centre, levels = classes.shares, torch.ones_like(scores[:, :1])
    if not classes.has_intercept:
        levels = scores.sum(1, keepdim=True)
        classes, centre = classes.about_their_sum() if levels.mean() > _LEAST_LEVEL else (classes, 0 * centre)
    has_offsets = bool(centre.any())
    zeros, ones = torch.zeros_like(centre), torch.ones_like(centre)
    log_shares = classes.weights.log() * has_offsets
    rows = [(zeros, zeros), (zeros, log_shares - log_shares.mean())]  # each part's discriminant scales, and offsets
    discriminant = None if held_out.weighted_residuals is None else Discriminant.of(classes)
    linear = scores
    if discriminant is not None and held_out.weighted_residuals is not None:
        linear = discriminant.without_own_row(
            scores - levels * centre.float(), held_out.targets - scores, held_out.weighted_residuals
        )
        largeness = classes.counts / (classes.counts + classes.counts.median())
        for scales in (largeness, 1 - largeness) if largeness.min() < largeness.max() else (ones,):
            rows += [(scales, zeros)] + [(scales, scales * discriminant.offsets)] * has_offsets
    scales, offsets = (torch.stack(side) for side in zip(*rows, strict=True))

    parts = (offsets.float()[:, None] * levels[:size]).addcmul_(scales.float()[:, None], linear[:size])
    parts[0] = scores[:size]
    units = np.array([spread, 1.0, *(_spread(part) or 1.0 for part in parts[2:])])
    parts /= to_device(units.astype(np.float32), parts.device)[:, None, None]
    start, penalties = np.zeros(len(parts)), np.ones(len(parts))
    start[0], penalties[0] = tempered.scale * spread, 1e-6
    weights = fit_mixture(parts, loss, start, penalties) / units

    scale = float(weights[0])
    scales, offsets = (to_device(weights, centre.device) @ side for side in (scales, offsets))
    logits = (offsets.float() * levels).addcmul_(scales.float(), linear).add_(scores, alpha=scale)
    if discriminant is not None:
        offsets -= scales * discriminant.times(centre[None])[0]
    mixture = replace(tempered, scale=scale, offsets=offsets, discriminant=discriminant, discriminant_scales=scales)
    return mixture, logits


def _is_clearly_better(richer: Point, tempered: Point, loss: LogLoss, absences: Tensor) -> bool:
    """Return whether the richer map keeps the accuracy, and lowers the log loss by more than it would for nothing.

    Its offsets come from all the rows, so they flatter a held-out row, by as much as its class was absent.
    """
    shares = loss.weights[:, 0] / loss.count
    gains = tempered.by_row - richer.by_row
    hits = [loss.targets.gather(1, point.logits.argmax(1, keepdim=True))[:, 0] for point in (richer, tempered)]
    flattery = (1 - (-tempered.by_row).exp()) * (loss.targets @ (_OWN_ROW_LOGIT * absences).float())
    means = torch.stack([gains, gains.square(), hits[0] - hits[1], flattery]) @ shares
    gain, square, more_hits, unearned = to_host(means).tolist()
    by_chance = _MIXED_PARTS / loss.count + _STANDARD_ERRORS * math.sqrt(max(0.0, square - gain**2) / loss.count)
    return gain > unearned + by_chance and more_hits >= -_MOST_LOST_ACCURACY
