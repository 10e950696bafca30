"""A row is left out with all its copies by merging them into one row that has their total weight."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch

from .._backend.host import Array, to_device
from .._problem.single import Problem
from .base import Curve, CVTargets, HeldOutMethod, Residuals


class DeduplicatedRows(HeldOutMethod):
    """This runs a method that holds out single rows on the problem whose copies have been merged."""

    def __init__(self, whole: Problem, labels: Array, make: Callable[[Problem], HeldOutMethod]) -> None:
        """Take the `labels` of `notable_copies`, and a function that makes the method for the merged problem."""
        first = to_device(np.unique(labels, return_index=True)[1][labels], whole.device)
        own = whole.select_active(whole.weights)
        totals = torch.zeros_like(own).index_add_(0, first, own)
        self._problem = whole.with_weights(whole.scatter_active(totals), whole.settings.solver)
        self._method = make(self._problem)
        self.name = self._method.name
        self._place = ((totals > 0).cumsum(0) - 1)[first]
        self._roots = (whole.design.weights / self._problem.design.weights[self._place]).sqrt()

    def curve(self, task: CVTargets, alphas: Array) -> Curve:
        merged = CVTargets(self._problem, task.y, task.loss, task.target_slices, shares_alpha=task.shares_alpha)
        return replace(self._method.curve(merged, alphas), parts=None)

    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        merged = CVTargets(self._problem, task.y, task.loss, task.target_slices)
        units = torch.where(task.norms > 0, merged.norms / task.norms, 0)
        for part in self._method.residuals(merged, alphas):
            yield replace(part, values=part.values[self._place] * self._roots[:, None, None] * units[part.targets])
