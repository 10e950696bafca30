"""A loss scores held-out predictions. Squared error needs no class, since it comes from the residuals alone."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import EPSILON
from .._checks.values import as_tensor


class Loss(ABC):
    """A `Loss` scores predictions of shape (rows, alphas, targets). Lower is better."""

    first_wins_ties = False  # rather than the lower squared error
    needs_all_targets = True
    compares_targets = False  # within a row
    is_additive = False  # a mean over rows; any other loss is taken split by split
    needs_spread = True  # it may say nothing of rows whose targets are all the same
    takes_net_targets = False  # whether it is given y less each split's gap, which class codes cannot be
    weighs_splits_equally = False  # rather than by their rows' weights

    @abstractmethod
    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        """Return the (alphas, targets) losses. Each row counts by its share."""

    def over_splits(self, predictions: Tensor, y: Tensor, weights: Tensor, sizes: Array) -> tuple[Tensor, Tensor | int]:
        """Return the weighted sum of the losses of splits with these many consecutive rows, and the total weight."""
        each = zip(*(part.split(sizes.tolist()) for part in (predictions, y, weights)), strict=True)
        shares = [1 if self.weighs_splits_equally else own.sum() for own in weights.split(sizes.tolist())]
        losses = (self(scores, truth, own / own.sum()) for scores, truth, own in each)
        return functools.reduce(torch.add, map(torch.mul, losses, shares)), sum(shares)


class ErrorRate(Loss):
    """This is the share of rows in the wrong class: by the largest score if y is one-hot, or else for each target."""

    is_additive = True

    def __init__(self, y: Tensor, per_target: bool) -> None:
        low, high = (y.amin(0), y.amax(0)) if y.shape[1] == 1 else (y.amin(), y.amax())
        if not ((y == low) | (y == high)).all():
            raise ValueError(
                "loss='error_rate' needs y to hold just two values, as one-hot rows or 0/1 or ±1 labels do. "
                "Encode class indices with torch.nn.functional.one_hot, or use loss='mse'."
            )
        self._threshold = (low.double() + high.double()) / 2
        self._is_one_hot = y.shape[1] > 1 and not per_target and bool(((y == high).sum(1) == 1).all())
        self.needs_all_targets = self.compares_targets = self._is_one_hot

    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        if self._is_one_hot:
            wrong = (predictions.argmax(2, keepdim=True) != y.argmax(1)[:, None, None]).expand_as(predictions)
        else:
            wrong = (predictions > self._threshold) != (y > self._threshold)[:, None]
        return torch.tensordot(shares, (wrong | predictions.isnan()).double(), 1)


class Correlation(Loss):
    """This loss is 1 - r. A constant has no correlation with anything, so it scores 1."""

    needs_all_targets = False
    takes_net_targets = True

    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        return self._summed(predictions[None], y[None], shares[None])

    def over_splits(self, predictions: Tensor, y: Tensor, weights: Tensor, sizes: Array) -> tuple[Tensor, int]:
        """Score all the splits of one size at once. Each counts the same, whatever its rows weigh."""
        starts = sizes.cumsum() - sizes
        indices = (to_device(starts[sizes == size, None] + np.arange(size), y.device) for size in np.unique(sizes))
        losses = (self._summed(predictions[index], y[index], weights[index]) for index in indices)
        return functools.reduce(torch.add, losses), len(sizes)

    @staticmethod
    def _summed(predictions: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """Return the sum of some splits' losses. Each argument has the splits first, and then their rows."""
        shares = (weights / weights.sum(1, keepdim=True))[:, None]

        def mean(values: Tensor) -> Tensor:
            return (shares @ values.flatten(2)).view(len(values), 1, *values.shape[2:])

        def centred(values: Tensor) -> Tensor:
            values = values - values[:, :1]
            return values.sub_(mean(values))

        found = centred(predictions)
        truth = centred(y[:, :, None])
        spread, true_spread = (mean(values.square()).sqrt() for values in (found, truth))
        # Predictions are y less a residual, so constant ones still carry its rounding.
        is_constant = (true_spread == 0) | (spread <= 100 * EPSILON * y.abs().amax(1)[:, None, None])
        correlations = torch.where(is_constant, 0, mean(found.mul_(truth)) / spread / true_spread)
        return (1 - correlations).sum((0, 1))


class UserLoss(Loss):
    """This calls the user's function once for each alpha, on copies that it may write to."""

    def __init__(self, function: Callable[[Tensor, Tensor], Any], y: Tensor, per_target: bool) -> None:
        self.takes_net_targets = not ((y == y.amin(0)) | (y == y.amax(0))).all()
        self._function = function
        self._per_target = per_target

    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        return torch.stack([self._losses(scores.clone(), y.clone()) for scores in predictions.unbind(1)])

    def _losses(self, predictions: Tensor, y: Tensor) -> Tensor:
        losses = as_tensor(self._function(predictions, y), "the result of loss").detach()
        k = y.shape[1]
        if losses.shape != (k,) and (losses.ndim or (self._per_target and k > 1)):
            raise ValueError(
                f"loss returned shape {tuple(losses.shape)} for predictions of shape {tuple(y.shape)}: it must return "
                f"one loss for each target, with shape ({k},)."
            )
        return losses.to(y.device).double().expand(k)


def is_constant_within(y: Array, sets: list[Array]) -> bool:
    """Return whether most rows lie in sets where a target is constant, as age is over a subject's scans."""
    if not sets:
        return False
    sizes = np.array([len(rows) for rows in sets])
    values = y[np.concatenate(sets)]
    starts = sizes.cumsum() - sizes
    is_constant = np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts)
    low = values.min(0)
    high = values.max(0)
    if ((values == low) | (values == high)).all():  # the columns code classes, and one may simply be rare
        is_constant = is_constant.all(1, keepdims=True)
    return bool(((sizes @ is_constant > sizes.sum() / 2) & (low < high)).any())


def check_loss(loss: Any) -> None:
    if not callable(loss) and (not isinstance(loss, str) or loss not in ("mse", "error_rate", "correlation")):
        raise ValueError(f"loss must be 'mse', 'error_rate', 'correlation' or f(predictions, y); got {loss!r}.")


def make_loss(loss: Any, y: Tensor, per_target: bool) -> Loss | None:
    """Return the loss that the argument names, or None for squared error. `y` has only the active rows."""
    if isinstance(loss, Loss):
        return loss
    if callable(loss):
        return UserLoss(loss, y, per_target)
    check_loss(loss)
    return ErrorRate(y, per_target) if loss == "error_rate" else Correlation() if loss == "correlation" else None
