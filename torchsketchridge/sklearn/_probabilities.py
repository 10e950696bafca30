"""A classifier's scores, which fit targets of ±1, become probabilities here by the head's calibration."""

import math

import numpy as np
import torch
from scipy.special import expit, softmax
from torch import Tensor

from .._backend.host import to_host
from .._calibration import Calibration, evidence_from_rows, fit_calibration

Affine = tuple[np.ndarray, np.ndarray]  # the logits are scores @ first + second, or scores * first if that is flat


@torch.autocast("cpu", enabled=False)
def logit_map(
    scores: Tensor,
    signs: Tensor,
    weights: Tensor,
    weighted_residuals: Tensor | None,
    *,
    has_intercept: bool,
    is_multilabel: bool,
    warns: bool = True,
) -> tuple[Affine, float]:
    """Return the map from scores to logits, and its temperature, given held-out scores of the shape of `signs`.

    With two classes, or several labels a row, each score gives the log odds of its own yes or no.
    """
    k = signs.shape[1]
    scores = scores.double()
    if k == 1 or is_multilabel:
        columns = zip(scores.T, signs.T, strict=True)
        maps = [_log_odds(own, answers, weights, has_intercept, warns and k == 1) for own, answers in columns]
        slopes, offsets = np.array(maps).T
        return (slopes, offsets), float(1 / (slopes.mean() or 1))

    def as_one_hot(values: Tensor) -> Tensor:
        """Undo the coding, which is 2·y - 1 for one-hot y. Each row of it adds up to 2 - k times its fit of 1."""
        return (values + values.sum(1, keepdim=True) / (2 - k)) / 2

    residuals = None if weighted_residuals is None else as_one_hot(weighted_residuals)
    facts = evidence_from_rows(as_one_hot(scores), signs.argmax(1), weights, residuals, has_intercept)
    calibration = fit_calibration(*facts, warns=warns)
    basis = as_one_hot(torch.eye(k, dtype=torch.float64, device="cpu"))
    return _as_arrays(calibration, basis), 2 * calibration.temperature


def _log_odds(scores: Tensor, signs: Tensor, weights: Tensor, has_intercept: bool, warns: bool) -> tuple[float, float]:
    """Return the slope and the offset that turn one column of scores into log odds."""
    answers = signs[weights > 0]
    if (answers == answers[0]).all():  # the odds of a label that never varied, by Krichevsky and Trofimov's rule
        return 0.0, math.copysign(math.log(2 * len(answers) + 1), answers[0])
    direction = scores.new_tensor([[-0.5, 0.5]])
    origin = scores.new_full((1, 2), 0.5)
    facts = evidence_from_rows(origin + scores[:, None] * direction, (signs > 0).long(), weights, None, has_intercept)
    calibration = fit_calibration(*facts, warns=warns)
    slope, offset = (
        float(pair[0, 1] - pair[0, 0]) for pair in (calibration.linear_part(direction), calibration(origin))
    )
    return slope, offset


def _as_arrays(calibration: Calibration, basis: Tensor) -> Affine:
    return to_host(calibration.linear_part(basis)), to_host(calibration(torch.zeros_like(basis[:1]))[0])


def logits_of(scores: np.ndarray, affine: Affine) -> np.ndarray:
    """Return the logits of scores from `decision_function`, in their shape and dtype."""
    linear, offsets = affine
    return ((scores * linear if linear.ndim == 1 else scores @ linear) + offsets).astype(scores.dtype, copy=False)


def probabilities(logits: np.ndarray, classes: int, is_multilabel: bool) -> np.ndarray:
    """Return a probability for each class, or for each label if a row may have several."""
    if logits.ndim == 1:
        return np.stack([expit(-logits), expit(logits)], 1) if classes > 1 else np.ones((len(logits), 1))
    return expit(logits) if is_multilabel else softmax(logits, axis=1)
