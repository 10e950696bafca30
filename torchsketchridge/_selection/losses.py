"""Losses on held-out predictions."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Loss(ABC):
    """Scores predictions of shape (rows, alphas, targets). Lower is better."""

    first_wins_ties = False  # rather than the lower squared error
    needs_all_targets = True

    @abstractmethod
    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        """The (alphas, targets) losses. Each row counts by its share."""


class ErrorRate(Loss):
    """The share of rows that get the wrong class: by the largest score if y is one-hot, or else target by target."""

    def __init__(self, y: Tensor, per_target: bool) -> None:
        low, high = (y.amin(0), y.amax(0)) if y.shape[1] == 1 else (y.amin(), y.amax())
        if not ((y == low) | (y == high)).all():
            raise ValueError(
                "loss='error_rate' needs y to hold just two values, as one-hot rows or 0/1 or ±1 labels do. "
                "Encode class indices with torch.nn.functional.one_hot, or use loss='mse'."
            )
        self._threshold = (low.double() + high.double()) / 2
        self._is_one_hot = y.shape[1] > 1 and not per_target and bool(((y == high).sum(1) == 1).all())
        self.needs_all_targets = self._is_one_hot

    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        if self._is_one_hot:
            wrong = (predictions.argmax(2, keepdim=True) != y.argmax(1)[:, None, None]).expand_as(predictions)
        else:
            wrong = (predictions > self._threshold) != (y > self._threshold)[:, None]
        return torch.tensordot(shares, (wrong | predictions.isnan()).double(), 1)
