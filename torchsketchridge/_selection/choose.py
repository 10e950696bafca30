"""From `ridge_cv`'s arguments to its result: pick a method, find the curve, take the best alpha, and fit."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device, to_host
from .._backend.memory import require
from .._checks import as_tensor, check_alpha, check_flag
from .._fit import check_differentiable, solve
from .._inputs import Call, Inputs
from .._solution import Solution
from .estimate import Estimate
from .grid import look_past_edge
from .losses import make_loss
from .method import Task
from .predictions import held_out_predictions
from .search import Scheme, Selection, best_indices, read_scheme, search


@dataclass(frozen=True, eq=False)
class CVResult:
    """The result of `ridge_cv`.

    Attributes:
        alpha: the choice: a float, or `(k,)` with `alpha_per_target`.
        alphas: the candidates, in float64: yours in the order given, or the default grid with any extension of it.
        losses: `(len(alphas),)` in float64, a weighted mean over rows and targets; `(len(alphas), k)` with
            `alpha_per_target`. A loss that float64 cannot settle is infinite.
        resolved: `(len(alphas),)`, all true except with the iterative estimate. That does not finish solving for the
            small alphas that it can rule out; their losses are rough, and they are not chosen.
        cv: the method that ran: `"loo"`, `"iterative"`, `"groups"`, `"folds"`, `"gcv"`, or `"restricted"` for
            leave-one-out within the span of rows that depend on each other.
        solution: the fit on all rows at `alpha`. None with `refit=False`.
        predictions: shaped like `y`: each row's prediction, at `alpha`, by the fit that left it out. NaN for a row
            that is never held out, and the mean for one that is held out several times. From `"iterative"` and
            `"gcv"` they are approximate. From `"restricted"` they are those of fits with the lost covariates restored.
    """

    alpha: float | Tensor
    alphas: Tensor = field(repr=False)
    losses: Tensor = field(repr=False)
    resolved: Tensor = field(repr=False)
    cv: str
    solution: Solution | None
    predictions: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The arguments of `ridge_cv` that `ridge` lacks."""

    alphas: Any = None
    cv: Any = "auto"
    groups: Any = None
    loss: Any = "mse"
    alpha_per_target: bool = False
    refit: bool = True


def select(inputs: Inputs, call: Call, choice: Choice) -> Selection:
    """Check the arguments, and find the curve. Call it within `inputs.working`."""
    problem, y = inputs.single, call.y.detach()

    def checked() -> tuple[Array | None, Task]:
        check_flag(choice.alpha_per_target, "alpha_per_target")
        check_flag(choice.refit, "refit")
        loss = make_loss(choice.loss, problem.select_active(y), choice.alpha_per_target)
        return _check_alphas(choice.alphas, choice.cv), Task(problem, y, loss)

    alphas, task = inputs.comm.raise_on_all_ranks(checked)
    inputs.require_same(alphas=alphas, loss=type(task.loss).__name__, alpha_per_target=choice.alpha_per_target)
    inputs.require_same(refit=choice.refit)
    if problem.n_active < 2:
        raise ValueError("X has 1 sample of positive weight, and choosing alpha needs two: give alpha instead.")
    _require_room(inputs, 61 if alphas is None else len(alphas), y.shape[1], choice.refit)
    return search(task, _scheme(inputs, y, choice.cv, choice.groups), alphas, choice.alpha_per_target)


def choose_and_fit(inputs: Inputs, y: Any, choice: Choice) -> CVResult:
    call = inputs.call(y, 1.0)
    if choice.refit:
        check_differentiable(inputs, call)
    with inputs.working(call.y.shape[-1]):
        return conclude(inputs, call, choice, select(inputs, call, choice))


def conclude(inputs: Inputs, call: Call, choice: Choice, selection: Selection, predicts: bool = True) -> CVResult:
    method, task, curve = selection.method, selection.task, selection.curve
    best = best_indices(curve, task, choice.alpha_per_target)
    chosen = curve.alphas[best]
    predictions = held_out_predictions(method, task, chosen, curve) if predicts else None
    guess = None
    if choice.refit and isinstance(method, Estimate) and not choice.alpha_per_target:
        guess = next(method.duals(task, chosen[:1]))[2][:, : len(chosen)]
    if choice.alphas is not None and not selection.is_fooled:
        look_past_edge(method, task, curve.alphas, chosen, np.take_along_axis(curve.squared, best[None], 0)[0])
    alpha = torch.from_numpy(chosen) if choice.alpha_per_target else float(chosen[0])
    losses = curve.chosen if choice.alpha_per_target else curve.chosen.mean(1)
    return CVResult(
        alpha=alpha.to(inputs.device) if isinstance(alpha, Tensor) else alpha,
        alphas=to_device(curve.alphas, inputs.device),
        losses=to_device(losses, inputs.device),
        resolved=to_device(curve.resolved, inputs.device),
        cv=method.name,
        predictions=None if predictions is None else inputs.restore(predictions, call.has_one_target),
        solution=solve(inputs, replace(call, alpha=torch.from_numpy(chosen)), alpha, guess) if choice.refit else None,
    )


def held_out(inputs: Inputs, y: Any, alpha: Any, cv: Any, groups: Any) -> Tensor:
    call, problem = inputs.call(y, alpha), inputs.single
    penalties = call.penalties
    if isinstance(cv, str) and not penalties.all():
        raise ValueError("alpha must be positive for leave-one-out and GCV: raise it, or use folds.")
    if problem.n_active < 2:
        raise ValueError("X has 1 sample of positive weight, and holding one out needs two.")
    with inputs.working(len(penalties)):
        _require_room(inputs, 1, len(penalties), refits=False)
        task = Task(problem, call.y.detach())
        scheme = _scheme(inputs, task.y, cv, groups)
        # The curve at a few of the alphas is only for the checks that choosing a method makes.
        selection = search(task, scheme, np.unique([penalties.min(), penalties.max()]), per_target=False)
        curve = selection.curve if np.isin(penalties, selection.curve.alphas).all() else None
        return inputs.restore(held_out_predictions(selection.method, task, penalties, curve), call.has_one_target)


def _scheme(inputs: Inputs, y: Tensor, cv: Any, groups: Any) -> Scheme:
    inputs.require_same(cv=cv if isinstance(cv, str | int) else "splits")
    scheme = read_scheme(cv, groups, inputs.X, y, inputs.single)
    inputs.require_same(
        groups=scheme.groups, cv=scheme.splits and [list(vars(split).values()) for split in scheme.splits]
    )
    return scheme


def _require_room(inputs: Inputs, alphas: int, targets: int, refits: bool) -> None:
    if refits:
        inputs.single.require_room_for_answer(targets, inputs.dtype)
    purpose = f"held-out predictions and losses for {targets:,} targets and {alphas:,} alphas"
    arguments = (
        targets * (40 * inputs.n_rows + 100 * alphas),
        inputs.device,
        purpose,
        "Use fewer targets or alphas at a time.",
    )
    inputs.comm.raise_on_all_ranks(lambda: require(*arguments))


def _check_alphas(alphas: Any, cv: Any) -> Array | None:
    if alphas is None:
        return None
    grid = torch.atleast_1d(as_tensor(alphas, "alphas").detach())
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"alphas must be a flat list of at least one candidate, got shape {tuple(grid.shape)}.")
    values = to_host(check_alpha(grid, tuple(grid.shape), "alphas")).copy()
    if isinstance(cv, str) and not values.all():
        raise ValueError("alphas must be positive for leave-one-out and GCV: drop the zero, or use folds.")
    return values
