"""Temperature scaling (Guo et al.) is fitted here to held-out scores."""

import math

import torch
from torch import Tensor

from .._backend.host import to_host
from .._backend.products import slices
from .._backend.warnings import warn

_MOST_STEPS = 40  # far more than Newton's method takes, and enough for bisection alone
_LARGEST_MOVE = 2.0  # of the logarithm of 1 / T in one step, since the loss is nearly flat far from its minimum
_HIGHEST_TEMPERATURE = 1e3  # of the scores' spread: the probabilities are then uniform to about 0.1%


def check_classes(targets: Tensor) -> None:
    """Refuse floating-point targets whose rows are not probabilities."""
    if targets.ndim > 1 and not ((targets >= 0).all() and ((targets.sum(1) - 1).abs() < 1e-2).all()):
        raise ValueError("calibrate needs classes: pass integer labels, or rows of probabilities that sum to one.")


def fit_temperature(
    scores: Tensor, targets: Tensor, weights: Tensor, count: int | None = None, warns: bool = True
) -> float:
    """Return the T > 0 for which softmax(scores / T) has the least log loss. Rows with NaN scores are left out.

    `targets` are labels or probabilities. They are smoothed by one part in `count`, the number of real rows, as Platt
    did, so that scores which never err still get a finite answer.
    """
    active = (scores.isfinite().all(1) & (weights > 0)).nonzero()[:, 0]
    if not len(active):
        raise ValueError("calibrate found no held-out prediction to fit to: give more rows, or other splits.")
    scores = scores[active].double()
    targets = targets[active]
    shares = weights[active] / weights[active].sum()
    scores -= scores.mean(1, keepdim=True)
    spread = math.sqrt(float(shares @ scores.square().mean(1)))
    if not spread > 0:
        return 1.0
    scores /= spread
    right = scores.gather(1, targets[:, None])[:, 0] if targets.ndim == 1 else (scores * targets).sum(1)
    wanted = float(shares @ right) * (1 - 1 / ((count or len(active)) + 1))
    if wanted <= 0:  # a large positive T still keeps the order of the scores
        if warns:
            warn(
                "calibrate found held-out predictions no better than chance, as they are with one row for each class. "
                "So the probabilities are nearly uniform. Give more rows.",
                UserWarning,
            )
        return _HIGHEST_TEMPERATURE * spread

    # The loss is convex in s = 1 / T, with the slope E[score] - wanted. Newton's method, kept within a bracket.
    low = 0.0
    high = math.inf
    sharpness = 1.0
    for _ in range(_MOST_STEPS):
        mean, variance = _moments(scores, shares, sharpness)
        low, high = (sharpness, high) if mean < wanted else (low, sharpness)
        step = (wanted - mean) / max(variance, 1e-300)
        if abs(step) < 1e-6 * sharpness:
            break
        sharpness = min(sharpness + step, sharpness * math.exp(_LARGEST_MOVE))
        if not low < sharpness < high:
            sharpness = (low + high) / 2
    return spread / max(sharpness, 1 / _HIGHEST_TEMPERATURE)


def _moments(scores: Tensor, shares: Tensor, sharpness: float) -> list[float]:
    """Return the mean and the variance of a row's score under its softmax, averaged over the rows."""
    total = scores.new_zeros(2)
    for rows in slices(len(scores), (1 << 20) // scores.shape[1]):
        weighted = torch.softmax(scores[rows] * sharpness, 1).mul_(scores[rows])
        mean = weighted.sum(1)
        total += shares[rows] @ torch.stack([mean, weighted.mul_(scores[rows]).sum(1) - mean.square()], 1)
    return to_host(total).tolist()
