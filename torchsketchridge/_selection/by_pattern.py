"""Targets with different missing rows are each held out on their own rows, and then judged on one grid."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.products import take_columns
from .._held_out.base import Curve, CVTargets, HeldOutMethod, Residuals
from .._held_out.predictions import held_out_predictions
from .._held_out.spec import CVSpec
from .._problem.patterns import PatternProblems, about_target
from .._problem.single import Problem
from .criterion import HeldOutCriterion, usable_curve
from .grid import default_alphas, follow_loss
from .reml import Likelihood, Slopes
from .search import Selection, search


class ByPattern(HeldOutMethod):
    """`ByPattern` passes each target on to the method of its pattern. A task's `columns` say which it has."""

    def __init__(self, problems: PatternProblems, name: str, method_for: Callable[[int], HeldOutMethod]) -> None:
        self.problems = problems
        self.name = name
        self._problem = problems.base
        self._method_for = functools.cache(method_for)

    def each(self, task: CVTargets) -> Iterator[tuple[Array, HeldOutMethod, CVTargets]]:
        """Yield each pattern's places among the task's targets, with its method and its own task."""
        for pattern, own in self.problems.patterns.among(task.columns):
            own_task = _on_rows(task, self.problems.member(pattern), own)
            yield own, self._method_for(pattern), own_task

    def with_problem(self, problem: Problem) -> "ByPattern":
        problems = PatternProblems(problem, self.problems.patterns, keeps=True)
        return type(self)(problems, self.name, lambda own: self._method_for(own).with_problem(problems.member(own)))

    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        raise NotImplementedError

    def curve(self, task: CVTargets, alphas: Array) -> Curve:
        return _gathered([(own, usable_curve(method, part, alphas)) for own, method, part in self.each(task)])

    def predictions(self, task: CVTargets, alpha: Array) -> Tensor:
        """Return the held-out predictions at an alpha for each target, in its missing rows too."""
        found = task.y.new_empty(task.y.shape, dtype=task.problem.dtype)
        for own, method, part in self.each(task):
            found[:, to_device(own, found.device)] = held_out_predictions(method, part, alpha[own])
        return found


class LikelihoodByPattern(ByPattern, Likelihood):
    """This is the product of the patterns' likelihoods."""

    def _likelihoods(self, task: CVTargets) -> Iterator[tuple[Array, Likelihood, CVTargets]]:
        for own, method, part in self.each(task):
            assert isinstance(method, Likelihood)
            yield own, method, part

    def with_problem(self, problem: Problem) -> "LikelihoodByPattern":
        return super().with_problem(problem)  # type: ignore[return-value]

    def losses(self, task: CVTargets, alphas: Array) -> tuple[Array, Array]:
        found = np.empty((2, len(alphas), task.y.shape[1]))
        for own, method, part in self._likelihoods(task):
            found[:, :, own] = method.losses(part, alphas if alphas.shape[1] == 1 else alphas[:, own])
        return found[0], found[1]

    def noise_variance(self, task: CVTargets, alpha: Array) -> Array:
        found = np.empty(len(alpha))
        for own, method, part in self._likelihoods(task):
            found[own] = method.noise_variance(part, alpha[own])
        return found

    def slopes(self, task: CVTargets, lowest: Array) -> Slopes:
        device = task.problem.device
        each = [(to_device(own, device), one.slopes(part, lowest[own])) for own, one, part in self._likelihoods(task)]
        order = torch.cat([own for own, _ in each]).argsort()
        return lambda log_alpha: torch.cat([slopes(log_alpha[own]) for own, slopes in each])[order]


def search_by_pattern(
    task: CVTargets,
    problems: PatternProblems,
    spec_for: Callable[[Problem, Tensor], CVSpec],
    alphas: Array | None,
    per_target: bool,
) -> Selection:
    """Do as `search` does, with the rows that `spec_for` holds out of each pattern's problem and targets."""
    if task.loss is not None and task.loss.compares_targets and len(problems.patterns.masks) > 1:
        raise ValueError("loss='error_rate' compares a row's targets, so they must be missing together: use 'mse'.")
    grid = default_alphas(problems.base.mean_square) if alphas is None else alphas
    methods, curves, has_leakage = {}, [], False
    for pattern, own in problems.patterns.among(task.columns):
        try:
            part = _on_rows(task, problems.member(pattern), own)
            found = search(part, spec_for(part.problem, part.y), grid, per_target, may_estimate=False)
        except ValueError as error:
            raise about_target(error, int(own[0])) from None
        methods[pattern] = found.method
        curves.append((own, Curve(grid, found.curve.squared, found.curve.losses, found.curve.resolved)))
        has_leakage |= found.has_leakage
    kind = LikelihoodByPattern if isinstance(found.method, Likelihood) else ByPattern
    name = max((own.name for own in methods.values()), key=lambda name: name != "loo")  # a guard against leaks shows
    method, curve = kind(problems, name, methods.__getitem__), _gathered(curves)
    if alphas is None:
        curve = follow_loss(HeldOutCriterion(method, task), curve, per_target)
    return Selection(method, task, curve, has_leakage)


def _on_rows(task: CVTargets, problem: Problem, own: Array) -> CVTargets:
    """Return some of the targets as a task for their own problem."""
    y = take_columns(task.y, to_device(own, task.y.device))
    return CVTargets(problem, y, task.loss, shares_alpha=task.shares_alpha, columns=task.columns[own])


def _gathered(curves: list[tuple[Array, Curve]]) -> Curve:
    """Return the curves of some targets, at the same alphas, as that of all."""
    order = np.concatenate([own for own, _ in curves]).argsort()
    squared = np.concatenate([curve.squared for _, curve in curves], 1)[:, order]
    losses = np.concatenate([curve.losses for _, curve in curves], 1)[:, order]
    return Curve(curves[0][1].alphas, squared, losses, np.all([curve.resolved for _, curve in curves], 0))
