"""Losses on held-out predictions, and the interface of the methods that make those predictions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


class Loss(ABC):
    """Scores residuals of shape (rows, alphas, targets), in y's units, all targets at once. Lower is better."""

    first_wins_ties = False  # rather than the lower squared error

    @abstractmethod
    def __call__(self, residuals: Tensor, y: Tensor, shares: Tensor) -> Tensor:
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

    def __call__(self, residuals: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        scores = y[:, None] - residuals
        if self._is_one_hot:
            wrong = (scores.argmax(2, keepdim=True) != y.argmax(1)[:, None, None]).expand_as(scores)
        else:
            wrong = (scores > self._threshold) != (y > self._threshold)[:, None]
        return torch.tensordot(shares, (wrong | scores.isnan()).double(), 1)


@dataclass(frozen=True)
class Curve:
    """Losses of shape (alphas, targets), on the host. One that could not be computed is infinite."""

    squared: Tensor
    chosen: Tensor  # by the loss that was asked for
    resolved: Tensor  # (alphas,): False where the losses are rough

    @staticmethod
    def of(squared: Tensor, chosen: Tensor | None = None, resolved: Tensor | None = None) -> "Curve":
        squared = squared.cpu().nan_to_num(torch.inf, torch.inf)
        chosen = squared if chosen is None else chosen.cpu().nan_to_num(torch.inf, torch.inf)
        return Curve(
            squared, chosen, squared.new_ones(len(squared), dtype=torch.bool) if resolved is None else resolved
        )


class Method(ABC):
    """A way to estimate the held-out loss."""

    name: str

    @abstractmethod
    def curve(self, alphas: Tensor, y: Tensor, loss: Loss | None) -> Curve:
        """The losses for `y` of shape (rows, targets). `loss=None` means squared error."""


def score(residuals: Tensor, sizes: Tensor, y: Tensor, shares: Tensor, loss: Loss | None) -> tuple[Tensor, Tensor]:
    """Squared error and the chosen loss, from residuals that `sizes` takes to y's units. May overwrite them."""
    chosen = None if loss is None else loss(residuals * sizes, y.double(), shares)
    squared = torch.tensordot(shares.to(residuals.dtype), residuals.square_(), 1) * sizes.square()
    return squared, squared if chosen is None else chosen
