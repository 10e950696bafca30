"""Rows and targets are summed into centred float64 moments."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backend.products import gram, matmul
from .rows import Rows, are_labels

TENSORS = ("mean", "target_mean", "scatter", "cross", "target_scatter")


@dataclass(frozen=True)
class Moments:
    """`Moments` are all that a ridge fit needs of some rows. Those of two sets of rows add up to those of both."""

    count: int  # rows of positive weight
    weight: float
    mean: Tensor  # (p,)
    target_mean: Tensor  # (k,)
    scatter: Tensor  # (p, p): Σ w (x - mean)(x - mean)ᵀ
    cross: Tensor  # (p, k): Σ w (x - mean)(y - target_mean)ᵀ
    target_scatter: Tensor  # (k,): Σ w (y - target_mean)²

    @staticmethod
    def empty(width: int, device: torch.device) -> "Moments":
        """Return the moments of no rows, which take no memory."""
        zero = torch.zeros((), dtype=torch.float64, device=device)
        return Moments(0, 0.0, *map(zero.expand, [(width,), (0,), (width, width), (width, 0), (0,)]))

    @staticmethod
    def of(rows: Rows, outputs: int, device: torch.device) -> "Moments":
        """Return the moments of rows of positive weight. Labels are never coded one-hot."""
        weight = float(rows.all_weights.sum())
        heaviest = int(rows.all_weights.argmax())
        weights = rows.all_weights.to(device, non_blocking=True)
        roots = None if rows.weights is None else weights.sqrt()[:, None]

        def centred(values: Tensor) -> tuple[Tensor, Tensor]:
            # Sums about one of the rows give a constant column its exact mean, and exact zeros.
            values = values.to(device, non_blocking=device.type != "cpu").to(torch.float64, copy=True)
            reference_row = values[heaviest].clone()
            offset = weights @ values.sub_(reference_row) / weight
            return reference_row + offset, values.sub_(offset) if roots is None else values.sub_(offset).mul_(roots)

        mean, X = centred(rows.features)
        if not are_labels(rows.targets):
            target_mean, y = centred(rows.targets)
            return Moments(len(X), weight, mean, target_mean, gram(X.T), matmul(X.T, y), y.square().sum(0))
        labels = rows.targets.to(device, non_blocking=True)
        scatter = gram(X.T)
        shares = weights.new_zeros(outputs).index_add_(0, labels, weights).div_(weight)
        cross = X.new_zeros(outputs, len(mean)).index_add_(0, labels, X if roots is None else X.mul_(roots)).T
        return Moments(len(X), weight, mean, shares, scatter, cross, weight * shares * (1 - shares))

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Moments":
        """Return these moments with `change` applied to each tensor."""
        return Moments(self.count, self.weight, *(change(getattr(self, name)) for name in TENSORS))

    def widened(self, outputs: int) -> "Moments":
        """Return these moments with more targets, which have been zero so far."""
        extra = outputs - len(self.target_mean)
        if not extra:
            return self
        mean, cross, squares = (F.pad(part, (0, extra)) for part in (self.target_mean, self.cross, self.target_scatter))
        return replace(self, target_mean=mean, cross=cross, target_scatter=squares)

    def __add__(self, other: "Moments") -> "Moments":
        """Return the moments of both. The gap between the means enters as one more row (Chan, Golub and LeVeque)."""
        outputs = max(len(self.target_mean), len(other.target_mean))
        first = self.widened(outputs)
        second = other.widened(outputs)
        if not (first.count and second.count):
            return first if first.count else second
        weight = first.weight + second.weight
        step = second.mean - first.mean
        target_step = second.target_mean - first.target_mean
        between = first.weight / weight * second.weight
        return Moments(
            first.count + second.count,
            weight,
            first.mean + step * (second.weight / weight),
            first.target_mean + target_step * (second.weight / weight),
            torch.add(first.scatter, second.scatter).addr_(step, step, alpha=between),
            torch.add(first.cross, second.cross).addr_(step, target_step, alpha=between),
            first.target_scatter + second.target_scatter + between * target_step.square(),
        )

    def about(self, mean: Tensor, target_mean: Tensor) -> "Moments":
        """Return the moments with their sums taken about this point, which then stands as the mean."""
        step = self.mean - mean
        target_step = self.target_mean - target_mean
        scatter = self.scatter.addr(step, step, alpha=self.weight)
        cross = self.cross.addr(step, target_step, alpha=self.weight)
        squares = self.target_scatter + self.weight * target_step.square()
        return Moments(self.count, self.weight, mean, target_mean, scatter, cross, squares)

    def with_labels_as_values(self) -> "Moments":
        """Return the moments for one target that is the class index, from those for one-hot targets."""
        values = torch.arange(len(self.target_mean), dtype=torch.float64, device=self.mean.device)[:, None]
        mean = self.target_mean @ values
        scatter = self.weight * self.target_mean @ (values - mean).square()
        return replace(self, target_mean=mean, cross=self.cross @ values, target_scatter=scatter)
