"""Rows and targets are summed into centred float64 moments."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._backend.host import CPU, Array, send, to_host
from .._backend.products import gram, matmul
from .rows import Rows, are_labels

TENSORS = ("mean", "target_mean", "scatter", "cross", "target_scatter")
WEIGHT_LEVELS = 256  # powers of two around 1, at which the rows' weights are counted
PROBES = 16  # Gaussian vectors Ω. For any E, the Frobenius norm of EΩ is under ‖E‖₂ with probability 6e-8 at most.


@dataclass(frozen=True)
class Rounding:
    """`Rounding` is what float32 sums have done to a scatter matrix. Float64's own is allowed for in every solve."""

    probed: Tensor | None = None  # (p, PROBES): the error times the probes
    floor: float = 0.0  # a lower bound on the exact scatter's eigenvalues
    is_spent: bool = False  # whether float32 has been found too rough for these rows

    @property
    def norm(self) -> float:
        """Return a bound on the spectral norm of the error."""
        return 0.0 if self.probed is None else float(self.probed.norm())

    def relative_error(self, alpha: float) -> float:
        """Return a bound on the relative change in the coefficients, at any alpha from this one up."""
        norm = self.norm
        return norm and (norm / (alpha + self.floor - norm) if norm < alpha + self.floor else math.inf)

    def __add__(self, other: "Rounding") -> "Rounding":
        probed = [part for part in (self.probed, other.probed) if part is not None]
        total = sum(probed[1:], probed[0]) if probed else None
        return Rounding(total, self.floor + other.floor, self.is_spent or other.is_spent)


def weight_level(weights: Tensor) -> Tensor:
    """Return the place of each weight in the histogram of weights."""
    return (weights.log2().round() + WEIGHT_LEVELS // 2).clamp(0, WEIGHT_LEVELS - 1).long()


def tallies(rows: Rows, outputs: int) -> tuple[Tensor, Tensor]:
    """Return the number of rows in each class, which is zero for other targets, and at each level of weight."""
    labels = rows.targets if are_labels(rows.targets) else torch.empty(0, dtype=torch.long, device=CPU)
    levels = weight_level(rows.all_weights)
    return labels.bincount(minlength=outputs).double(), levels.bincount(minlength=WEIGHT_LEVELS).double()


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
    class_counts: Tensor  # (k,), on the host as the next is
    weight_counts: Tensor  # (WEIGHT_LEVELS,)
    rounding: Rounding = field(default_factory=Rounding)

    @staticmethod
    def empty(width: int, device: torch.device) -> "Moments":
        """Return the moments of no rows, which take no memory."""
        zero = torch.zeros((), dtype=torch.float64, device=device)
        counts = torch.zeros(WEIGHT_LEVELS, dtype=torch.float64, device=CPU)
        sums = zero.expand(width, width), zero.expand(width, 0), zero.expand(0)
        return Moments(0, 0.0, zero.expand(width), zero.expand(0), *sums, counts[:0], counts)

    @staticmethod
    def of(rows: Rows, outputs: int, device: torch.device) -> "Moments":
        """Return the moments of rows of positive weight. Labels are never coded one-hot."""
        weight = float(rows.all_weights.sum())
        heaviest = int(rows.all_weights.argmax())
        weights = send(rows.all_weights, device)
        roots = None if rows.weights is None else weights.sqrt()[:, None]

        def centred(values: Tensor) -> tuple[Tensor, Tensor]:
            # Sums about one of the rows give a constant column its exact mean, and exact zeros.
            values = send(values, device).to(torch.float64, copy=True)
            reference_row = values[heaviest].clone()
            offset = weights @ values.sub_(reference_row) / weight
            return reference_row + offset, values.sub_(offset) if roots is None else values.sub_(offset).mul_(roots)

        mean, X = centred(rows.features)
        counts = tallies(rows, outputs)
        if not are_labels(rows.targets):
            target_mean, y = centred(rows.targets)
            return Moments(len(X), weight, mean, target_mean, gram(X.T), matmul(X.T, y), y.square().sum(0), *counts)
        labels = send(rows.targets, device)
        scatter = gram(X.T)
        shares = weights.new_zeros(outputs).index_add_(0, labels, weights).div_(weight)
        cross = X.new_zeros(outputs, len(mean)).index_add_(0, labels, X if roots is None else X.mul_(roots)).T
        return Moments(len(X), weight, mean, shares, scatter, cross, weight * shares * (1 - shares), *counts)

    @property
    def weight_histogram(self) -> tuple[Array, Array]:
        """Return the counts of the rows at each level of weight that has any, and those levels' weights."""
        counts = to_host(self.weight_counts)
        levels = np.flatnonzero(counts)
        return counts[levels], 2.0 ** (levels - WEIGHT_LEVELS // 2)

    @property
    def median_weight(self) -> float:
        """Return the median of the rows' weights, to within a factor of two."""
        counts, weights = self.weight_histogram
        return float(weights[np.searchsorted(counts.cumsum(), self.count / 2)])

    @property
    def effective_count(self) -> float:
        """Return how many rows of equal weight would say as much (Kish)."""
        counts, weights = self.weight_histogram
        return float((counts @ weights) ** 2 / (counts @ weights**2))

    def to(self, device: torch.device) -> "Moments":
        probed = self.rounding.probed
        rounding = replace(self.rounding, probed=None if probed is None else probed.to(device))
        return replace(self, rounding=rounding, **{name: getattr(self, name).to(device) for name in TENSORS})

    def scaled(self, factor: float) -> "Moments":
        """Return the moments of the same rows with every weight times a positive factor. They must be exact."""
        counts, weights = map(torch.from_numpy, self.weight_histogram)
        return replace(
            self,
            weight=self.weight * factor,
            scatter=self.scatter * factor,
            cross=self.cross * factor,
            target_scatter=self.target_scatter * factor,
            weight_counts=weight_level(weights * factor).bincount(counts, WEIGHT_LEVELS),
        )

    def widened(self, outputs: int) -> "Moments":
        """Return these moments with more targets, which have been zero so far."""
        extra = outputs - len(self.target_mean)
        if not extra:
            return self
        names = "target_mean", "cross", "target_scatter", "class_counts"
        padded: dict[str, Any] = {name: F.pad(getattr(self, name), (0, extra)) for name in names}
        return replace(self, **padded)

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
            first.class_counts + second.class_counts,
            first.weight_counts + second.weight_counts,
            first.rounding + second.rounding,
        )

    def about(self, mean: Tensor, target_mean: Tensor) -> "Moments":
        """Return the moments with their sums taken about this point, which then stands as the mean."""
        step = self.mean - mean
        target_step = self.target_mean - target_mean
        scatter = self.scatter.addr(step, step, alpha=self.weight)
        cross = self.cross.addr(step, target_step, alpha=self.weight)
        squares = self.target_scatter + self.weight * target_step.square()
        return replace(self, mean=mean, target_mean=target_mean, scatter=scatter, cross=cross, target_scatter=squares)

    def with_labels_as_values(self) -> "Moments":
        """Return the moments for one target that is the class index, from those for one-hot targets."""
        values = torch.arange(len(self.target_mean), dtype=torch.float64, device=self.mean.device)[:, None]
        mean = self.target_mean @ values
        scatter = self.weight * self.target_mean @ (values - mean).square()
        counts = self.class_counts.new_zeros(1)
        return replace(self, target_mean=mean, cross=self.cross @ values, target_scatter=scatter, class_counts=counts)
