"""A classifier's scores become probabilities here."""

import numpy as np
import torch
from scipy.special import expit, softmax
from torch import Tensor

from .._selection.calibration import fit_temperature


def temperature_of(scores: Tensor, signs: Tensor, weights: Tensor, is_multilabel: bool, warns: bool = True) -> float:
    """Fit a temperature to held-out scores, given targets of ±1 with the same shape (rows, k).

    With two classes, or several labels a row, each score is the log odds of its own yes or no.
    """
    if signs.shape[1] > 1 and not is_multilabel:
        return fit_temperature(scores, signs.argmax(1), weights, warns=warns)
    pairs = torch.stack([torch.zeros_like(scores), scores], 2).flatten(0, 1)
    return fit_temperature(pairs, (signs > 0).flatten().long(), weights.repeat_interleave(signs.shape[1]), warns=warns)


def probabilities(logits: np.ndarray, classes: int, is_multilabel: bool) -> np.ndarray:
    """Return a probability for each class, or for each label if a row may have several."""
    if logits.ndim == 1:
        return np.stack([expit(-logits), expit(logits)], 1) if classes > 1 else np.ones((len(logits), 1))
    return expit(logits) if is_multilabel else softmax(logits, axis=1)
