"""`ridge_cv`: pick a method, take the best alpha, look past the grid's edge, and fit."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device, to_host
from .._checks import as_tensor, check_alpha, check_flag
from .._fit import check_differentiable, solve
from .._inputs import Inputs
from .._problem import Problem
from .._solution import Solution
from .._solvers import Exact
from .._solvers.plan import can_factorise
from . import plan
from .estimate import Estimate, NoEstimateError
from .grid import default_alphas, look_past_edge
from .losses import ErrorRate, Loss
from .method import Curve, Method, Task
from .refits import CV_FORMS, Folds, make_splits
from .shared_factorisation import LeaveOneOut

_FALLBACK_FOLDS = 5


@dataclass(frozen=True, eq=False)
class CVResult:
    """The result of `ridge_cv`.

    Attributes:
        alpha: the choice: a float, or `(k,)` with `alpha_per_target`.
        alphas: the candidates, in float64, in the order given.
        losses: `(len(alphas),)` in float64, a weighted mean over rows and targets; `(len(alphas), k)` with
            `alpha_per_target`. A loss that float64 cannot settle is infinite.
        resolved: `(len(alphas),)`, all true except with the iterative estimate. That stops solving for smaller
            alphas once the loss has clearly risen; their losses are then rough, and they are not chosen.
        cv: the method that ran: `"loo"`, `"gcv"`, `"iterative"` or `"folds"`.
        solution: the fit on all rows at `alpha`.
    """

    alpha: float | Tensor
    alphas: Tensor = field(repr=False)
    losses: Tensor = field(repr=False)
    resolved: Tensor = field(repr=False)
    cv: str
    solution: Solution


def choose_and_fit(inputs: Inputs, y: Any, alphas: Any, cv: Any, loss: Any, per_target: bool) -> CVResult:
    call, problem = inputs.call(y, 1.0), inputs.single
    check_differentiable(inputs, call)
    given = inputs.comm.raise_on_all_ranks(lambda: _check_arguments(alphas, cv, loss, per_target))
    inputs.require_same(alphas=given, cv=cv if isinstance(cv, str | Integral) else "splits")
    inputs.require_same(loss=loss, alpha_per_target=per_target)
    if problem.n_active < 2:
        raise ValueError("X has 1 sample of positive weight, and choosing alpha needs two: give alpha instead.")
    k = call.y.shape[1]
    problem.require_room_for_answer(k, problem.dtype)
    with inputs.working(k):
        loss = ErrorRate(problem.select_active(call.y.detach()), per_target) if loss == "error_rate" else loss
        task = Task(problem, call.y.detach(), loss if isinstance(loss, Loss) else None)
        grid = default_alphas(problem.mean_square) if given is None else given
        method = _method(cv, problem, len(grid), k, per_target)
        if isinstance(method, Folds):
            inputs.require_same(cv=method.splits)
        try:
            curve = method.curve(task, grid)
        except NoEstimateError:
            fallback = "loo" if can_factorise(problem.workspace.shape()) else _FALLBACK_FOLDS
            method = _method(fallback, problem, len(grid), k, per_target)
            curve = method.curve(task, grid)
        best = _best(curve, per_target, first_wins_ties=task.loss is not None and task.loss.first_wins_ties)
        if given is not None:
            look_past_edge(method, task, grid, grid[best], np.take_along_axis(curve.squared, best[None], 0)[0])
        chosen = torch.from_numpy(grid[best])
        alpha = chosen if per_target else float(chosen[0])
        guess = method.duals[float(chosen[0])] if isinstance(method, Estimate) else None
        solution = solve(inputs, replace(call, alpha=chosen), alpha, guess)
    losses = curve.chosen if per_target else curve.chosen.mean(1)
    alpha = alpha.to(inputs.device) if isinstance(alpha, Tensor) else alpha
    tensors = [to_device(values, inputs.device) for values in (grid, losses, curve.resolved)]
    return CVResult(alpha, tensors[0], tensors[1], tensors[2], method.name, solution)


def _check_arguments(alphas: Any, cv: Any, loss: Any, per_target: bool) -> Array | None:
    check_flag(per_target, "alpha_per_target")
    if not isinstance(loss, Loss) and loss not in ("mse", "error_rate"):
        raise ValueError(f"loss must be 'mse' or 'error_rate', got {loss!r}.")
    if isinstance(cv, str) and cv not in ("auto", "loo", "gcv"):
        raise ValueError(f"{CV_FORMS}; got {cv!r}.")
    if alphas is None:
        return None
    grid = torch.atleast_1d(as_tensor(alphas, "alphas").detach())
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"alphas must be a flat list of at least one candidate, got shape {tuple(grid.shape)}.")
    values = to_host(check_alpha(grid, tuple(grid.shape), "alphas")).copy()
    if isinstance(cv, str) and not values.all():
        raise ValueError("alphas must be positive for leave-one-out and GCV: drop the zero, or use folds.")
    return values


def _method(cv: Any, problem: Problem, alphas: int, targets: int, per_target: bool) -> Method:
    if not isinstance(cv, str):
        return Folds(problem, make_splits(cv, problem))
    may_estimate = cv == "auto" and not isinstance(problem.model.solver, Exact) and not problem.is_trivial
    if may_estimate and (steps := plan.estimate_steps(problem.workspace.shape(), alphas, targets)):
        return Estimate(problem, steps, per_target)
    return LeaveOneOut(problem, pooled=cv == "gcv")


def _best(curve: Curve, per_target: bool, first_wins_ties: bool) -> Array:
    """For each target, the index of its alpha."""
    squared, chosen = curve.squared, curve.chosen
    if not per_target:
        squared, chosen = squared.mean(1, keepdims=True), chosen.mean(1, keepdims=True)
    chosen = np.where(curve.resolved[:, None], chosen, np.inf)
    lowest = chosen.min(0)
    if not (lowest < np.inf).all():
        raise ValueError(
            "No candidate in alphas has a finite held-out loss. Try larger alphas, less extreme weights, or a "
            "smaller scale for y."
        )
    is_tied = chosen <= lowest + 1e-12 * np.abs(lowest)
    tie_break = 0 if first_wins_ties else np.minimum(squared, 1e308)
    return np.broadcast_to(np.where(is_tied, tie_break, np.inf).argmin(0), curve.squared.shape[1])
