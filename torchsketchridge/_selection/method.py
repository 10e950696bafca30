"""What a held-out method gives, and how that becomes a curve of losses."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._design import Targets
from .._problem import Problem
from .losses import Loss


@dataclass(frozen=True)
class Task:
    """Targets for a problem, with the loss to judge them by. None means squared error."""

    problem: Problem
    y: Tensor  # (rows, k)
    loss: Loss | None = None

    @cached_property
    def targets(self) -> Targets:
        return self.problem.targets(self.y)

    @cached_property
    def active_y(self) -> Tensor:
        return self.problem.select_active(self.y).double()

    @cached_property
    def norms(self) -> Tensor:
        return to_device(self.targets.norms, self.problem.device)

    @property
    def needs_all_targets(self) -> bool:
        return self.loss is not None and self.loss.needs_all_targets


@dataclass(frozen=True)
class Residuals:
    """Held-out residuals of `Targets.values`, so weighted and normalised, at some alphas and targets."""

    alphas: slice
    targets: slice
    values: Tensor  # (rows, alphas, targets)
    rows: Tensor | None = None  # among those of positive weight; None for all, in order


@dataclass(frozen=True)
class Curve:
    """Losses of shape (alphas, targets). One that could not be computed is infinite."""

    squared: Array
    chosen: Array  # by the loss that was asked for
    resolved: Array  # (alphas,): False where the losses are rough


class Method(ABC):
    """A way to find held-out residuals."""

    name: str

    @abstractmethod
    def residuals(self, task: Task, alphas: Array) -> Iterator[Residuals]:
        """For rising alphas. If the loss needs all targets at once, each part has them."""

    def curve(self, task: Task, alphas: Array) -> Curve:
        distinct, place = np.unique(alphas, return_inverse=True)
        totals = Totals(task, len(distinct))
        for part in self.residuals(task, distinct):
            totals.add(part)
        squared, chosen = totals.losses()
        return Curve(squared[place], chosen[place], np.ones(len(alphas), dtype=bool))


class Totals:
    """Weighted means of the losses over the parts."""

    def __init__(self, task: Task, alphas: int) -> None:
        self._task, self._design = task, task.problem.design
        self._sums = self._design.weights.new_zeros(3, alphas, task.y.shape[1])  # the weight, and the two losses

    def add(self, part: Residuals) -> None:
        task, design, values = self._task, self._design, part.values
        weight, squared, chosen = self._sums[:, part.alphas, part.targets]
        weights = design.weights if part.rows is None else design.weights[part.rows]
        weight += weights.sum()
        squared += torch.linalg.vector_norm(values, dim=0).square()
        if task.loss is not None:
            y = (task.active_y if part.rows is None else task.active_y[part.rows])[:, part.targets]
            predictions = y[:, None] - values * (task.norms[part.targets] / weights.sqrt()[:, None])[:, None]
            chosen += task.loss(predictions, y, weights / weights.sum()) * weights.sum()

    def losses(self) -> tuple[Array, Array]:
        weight, squared, chosen = self._design.comm.to_host(self._sums)
        squared = np.nan_to_num(squared / weight * self._task.targets.norms**2, nan=np.inf, posinf=np.inf)
        return squared, squared if self._task.loss is None else np.nan_to_num(
            chosen / weight, nan=np.inf, posinf=np.inf
        )
