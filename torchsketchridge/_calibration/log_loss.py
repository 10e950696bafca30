"""Every stage of calibration lowers the same log loss, by steps that are halved until they do."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_MOST_HALVINGS = 12


@dataclass(frozen=True)
class LogLoss:
    """This is the log loss of some rows, summed with weights whose total is the number of rows that they are worth."""

    targets: Tensor  # (m, k)
    weights: Tensor  # (m, 1)

    @staticmethod
    def of(targets: Tensor, shares: Tensor, count: float) -> "LogLoss":
        """Weigh the rows by their shares. The targets are smoothed as Platt's are, so that logits stay finite."""
        shares = shares / shares.sum()
        count = min(count, 1 / float(shares.square().sum()))  # Kish's effective size
        smoothing = 1 / (count + 1)
        return LogLoss(targets * (1 - smoothing) + smoothing / targets.shape[1], (shares * count).float()[:, None])

    @cached_property
    def count(self) -> float:
        return float(self.weights.sum())

    def at(self, logits: Tensor) -> "Point":
        log_probabilities = logits.log_softmax(1)
        by_row = -torch.linalg.vecdot(log_probabilities, self.targets)
        return Point(logits, log_probabilities.exp_(), by_row, float(by_row @ self.weights[:, 0]))

    def residuals(self, point: "Point") -> Tensor:
        """Return minus the gradient of the loss in the logits."""
        return (self.targets - point.probabilities).mul_(self.weights)

    def descend(self, point: "Point", change: Tensor, slope: float, curvature: float) -> tuple["Point", float]:
        """Return a lower point at `logits + step·change`, with the step. It is zero if there is no such point.

        A penalty is counted too, which grows by `slope·step + curvature·step²/2`.
        """
        step = 1.0
        for _ in range(_MOST_HALVINGS):
            trial = self.at(torch.add(point.logits, change, alpha=step))
            if trial.loss + slope * step + curvature * step**2 / 2 <= point.loss:
                return trial, step
            step /= 2
        return point, 0.0


@dataclass(frozen=True)
class Point:
    """A `Point` is some logits, with their probabilities and their loss."""

    logits: Tensor
    probabilities: Tensor
    by_row: Tensor
    loss: float
