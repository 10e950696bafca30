"""A few sets of logits are mixed, with the weights that give the least log loss.

No weight may be negative. Leaving out a row lowers its own class's score in a way that new rows never show, and a
difference between two nearly equal sets would isolate that trace, and read the label from it.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device, to_host
from .log_loss import LogLoss

_MOST_STEPS = 30
_SETTLED = 1e-4  # the relative fall in the loss that is not worth another step
_CURVATURE_SCORES, _FEWEST_CURVATURE_ROWS = 1 << 16, 128  # a rough Hessian only slows Newton's method a little


def fit_mixture(parts: Tensor, loss: LogLoss, start: Array, penalties: Array) -> Array:
    """Return the weights of (j, m, k) logits by Newton's method, given a quadratic penalty on each."""

    def mixed(weights: Array) -> Tensor:
        return torch.tensordot(to_device(weights.astype(np.float32), parts.device), parts, 1)

    weights, point = start, loss.at(mixed(start))
    for _ in range(_MOST_STEPS):
        descent = to_host(parts.flatten(1) @ loss.residuals(point).flatten()) - penalties * weights
        hessian = _hessian(parts, point.probabilities, loss.weights) + np.diag(penalties)
        change = _nonnegative_minimum(hessian, descent + hessian @ weights) - weights
        if not change @ descent - change @ hessian @ change / 2 > _SETTLED * point.loss:
            break
        point, step = loss.descend(point, mixed(change), penalties @ (weights * change), penalties @ change**2)
        if not step:
            break
        weights = weights + step * change
    return weights


def _hessian(parts: Tensor, probabilities: Tensor, weights: Tensor) -> Array:
    """Return the covariance of the parts under each row's probabilities, summed over the rows or a sample of them."""
    size = max(_FEWEST_CURVATURE_ROWS, _CURVATURE_SCORES // parts.shape[2])
    if size < len(weights):  # rows are drawn by their doubt about their class, since a row that is sure adds nothing
        doubts = (1 - torch.linalg.vector_norm(probabilities, dim=1).square_()).clamp_min_(1e-12) * weights[:, 0]
        step = doubts.sum() / size
        points = (torch.arange(size, dtype=doubts.dtype, device=doubts.device) + 0.5) * step
        rows = torch.searchsorted(doubts.cumsum(0), points).clamp_max_(len(doubts) - 1)
        parts, probabilities, weights = parts[:, rows], probabilities[rows], weights[rows] * step / doubts[rows, None]
    deviations = parts - torch.linalg.vecdot(parts, probabilities)[..., None]
    deviations = deviations.mul_((probabilities * weights).sqrt_()).flatten(1)
    return to_host(deviations @ deviations.T).astype(np.float64)


def _nonnegative_minimum(hessian: Array, linear: Array) -> Array:
    """Return the x ≥ 0 that minimises xᵀHx/2 - linearᵀx. With so few variables, every set of zeros is tried."""
    size = len(linear)
    is_free = np.array(list(itertools.product([False, True], repeat=size)))
    systems = np.where(is_free[:, :, None] & is_free[:, None], hessian * (1 + 1e-6 * np.eye(size)), np.eye(size))
    candidates = np.linalg.solve(systems, (linear * is_free)[..., None])[..., 0]
    return candidates[np.where((candidates >= 0).all(1), candidates @ linear, -np.inf).argmax()]
