"""A curve becomes a choice here: each target's alpha, with what goes with it."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._backend.host import Array
from .._held_out.base import Curve, CVTargets, HeldOutMethod, best_indices
from .._held_out.predictions import held_out_predictions
from .by_pattern import ByPattern
from .reml import Likelihood


@dataclass
class Outcome:
    """An `Outcome` is each target's alpha, with the curve that it came from and its losses there."""

    curve: Curve
    alpha: Array  # (k,)
    squared: Array  # (k,): the curve's two losses at that alpha, which may lie between its own
    losses: Array
    predictions: Tensor | None = None
    noise_variance: Array | None = None


def choose_on(method: HeldOutMethod, task: CVTargets, curve: Curve, per_target: bool, is_continuous: bool) -> Outcome:
    """Take the best alphas on a curve. With `is_continuous`, a likelihood is maximised between its points."""
    best = best_indices(curve, task.loss, per_target)
    if is_continuous and isinstance(method, Likelihood):
        alpha = method.maximise(task, curve, per_target)
        squared, losses = method.losses(task, alpha[None])
        return Outcome(curve, alpha, squared[0], losses[0])
    squared, losses = (np.take_along_axis(losses, best[None], 0) for losses in (curve.squared, curve.losses))
    return Outcome(curve, curve.alphas[best], squared[0], losses[0])


def predictions_and_variance(
    method: HeldOutMethod, task: CVTargets, alpha: Array, curve: Curve | None
) -> tuple[Tensor, Array | None]:
    """Return the held-out predictions, and the noise variance if the method has one."""
    variance = method.noise_variance(task, alpha) if isinstance(method, Likelihood) else None
    if isinstance(method, ByPattern):
        return method.predictions(task, alpha), variance
    return held_out_predictions(method, task, alpha, curve), variance
