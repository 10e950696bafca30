"""`ridge_cv`: pick a method, take the best alpha, look past the grid's edge, and fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal

import torch
from torch import Tensor

from .._checks import as_tensor, check_alpha, check_flag
from .._inputs import Inputs, Options
from .._problem import DEFAULT_TOL, Problem
from .._ridge import check_differentiable, solve
from .._solution import Solution
from .._solvers import PCG, Exact, Solver
from .._solvers.automatic import AutomaticEngine
from .._solvers.exact import ExactEngine, first_dtype
from .._solvers.factors import gram_fits
from .._solvers.pcg import PCGEngine
from .folds import CV_FORMS, Folds, make_splits
from .grid import default_alphas, look_past_edge
from .iterative import Iterative, NoEstimateError, iterative_seconds
from .leave_one_out import LeaveOneOut, leave_one_out_seconds
from .losses import Curve, ErrorRate, Loss, Method

_ALWAYS_EXACT_SECONDS = 1.0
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


def ridge_cv(
    X: Any,
    y: Any,
    alphas: Any = None,
    *,
    cv: Any = "auto",
    loss: Literal["mse", "error_rate"] = "mse",
    alpha_per_target: bool = False,
    solver: Solver | None = None,
    tol: float | None = None,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> CVResult:
    """Choose alpha by cross-validation, and fit with it.

    If the choice falls at the edge of your `alphas`, and an alpha beyond it lowers the squared error by over 2%,
    a `UserWarning` says so. Gradients flow through the final fit, with the choice held fixed.

    Args:
        X: one matrix, of any kind that `ridge` takes.
        y: `(n,)` or `(n, k)`.
        alphas: the positive candidates. By default, 19 half-decades from 1e-6 to 1e3 times the mean squared norm
            of the centred rows.
        cv: `"loo"` for exact leave-one-out; `"gcv"`; a number of random folds; an iterable of `(train, test)`
            indices; or `"auto"`, which is `"loo"` where that is cheap and an iterative estimate of it elsewhere.
            If the estimate fails its own checks, `"loo"` runs after all, or five folds if it would not fit in memory.
        loss: `"mse"`, or `"error_rate"` for one-hot or two-valued `y`. Squared error breaks its ties.
        alpha_per_target: choose an alpha for each target.
        solver: the solver of the final fit, and of the folds unless it is a `Sketch`. With `Exact()`, `"auto"`
            means `"loo"`.
        tol: as in `ridge`.
        fit_intercept: as in `ridge`. Held-out fits refit the intercept too.
        sample_weight: as in `ridge`. The weights apply to the loss too.
        device: as in `ridge`.
        generator: as in `ridge`; it also draws the folds and the probes.
        progress: as in `ridge`.

    Examples:
        >>> X = torch.randn(100, 500)
        >>> result = ridge_cv(X, X.sum(1) + 20 * torch.randn(100))
        >>> result.cv, result.solution.predict(X).shape
        ('loo', torch.Size([100]))
    """
    inputs = Inputs(X, y, 1.0, sample_weight, device, Options(solver, tol, fit_intercept, generator))
    inputs.require_same(loss=loss)

    def make_loss(targets: Tensor) -> Loss | None:
        if loss not in ("mse", "error_rate"):
            raise ValueError(f"loss must be 'mse' or 'error_rate', got {loss!r}.")
        return ErrorRate(targets, alpha_per_target) if loss == "error_rate" else None

    return choose_and_fit(inputs, alphas, cv, make_loss, alpha_per_target, progress)


def choose_and_fit(
    inputs: Inputs,
    alphas: Any,
    cv: Any,
    make_loss: Callable[[Tensor], Loss | None],
    per_target: bool,
    progress: bool | None,
) -> CVResult:
    check_differentiable(inputs)
    y = inputs.y.detach()
    given = inputs.together(lambda: _check_arguments(alphas, cv, per_target))
    inputs.require_same(
        alphas=given, cv=cv if isinstance(cv, str | Integral) else "splits", alpha_per_target=per_target
    )
    with inputs.working(progress):
        problem = inputs.single_problem("ridge_cv")
        if problem.features.n < 2:
            raise ValueError("X has 1 sample of positive weight, and choosing alpha needs two: give alpha instead.")
        loss = make_loss(problem.features.drop_dead(y))
        grid = default_alphas(problem.mean_square) if given is None else given
        method = _method(cv, problem, len(grid), y.shape[1], per_target)
        if isinstance(method, Folds):
            inputs.require_same(cv=method.splits)
        try:
            curve = method.curve(grid, y, loss)
        except NoEstimateError:
            fallback = "loo" if gram_fits(problem.features, first_dtype(problem.features)) else _FALLBACK_FOLDS
            method = _method(fallback, problem, len(grid), y.shape[1], per_target)
            curve = method.curve(grid, y, loss)
        best = _best(curve, per_target, first_wins_ties=loss is not None and loss.first_wins_ties)
        if given is not None:
            look_past_edge(method, problem, grid, grid[best], y, curve.squared.gather(0, best[None])[0])
        inputs.alpha = grid[best]
        alpha = inputs.alpha if per_target else float(inputs.alpha[0])
        solution = solve(inputs, problem, alpha)
    device = inputs.device
    losses = curve.chosen if per_target else curve.chosen.mean(1)
    alpha = alpha.to(device) if isinstance(alpha, Tensor) else alpha
    return CVResult(alpha, grid.to(device), losses.to(device), curve.resolved.to(device), method.name, solution)


def _check_arguments(alphas: Any, cv: Any, per_target: bool) -> Tensor | None:
    check_flag(per_target, "alpha_per_target")
    if isinstance(cv, str) and cv not in ("auto", "loo", "gcv"):
        raise ValueError(f"{CV_FORMS}; got {cv!r}.")
    if alphas is None:
        return None
    grid = torch.atleast_1d(as_tensor(alphas, "alphas").detach())
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"alphas must be a flat list of at least one candidate, got shape {tuple(grid.shape)}.")
    grid = check_alpha(grid, tuple(grid.shape), "alphas").clone()
    if isinstance(cv, str) and not grid.all():
        raise ValueError("alphas must be positive for leave-one-out and GCV: drop the zero, or use folds.")
    return grid


def _method(cv: Any, problem: Problem, alphas: int, targets: int, per_target: bool) -> Method:
    features = problem.features
    if not isinstance(cv, str):
        return Folds(problem, make_splits(cv, problem), DEFAULT_TOL[problem.dtype])
    if cv == "auto" and not isinstance(problem.settings, Exact):
        exact = leave_one_out_seconds(features, alphas, targets)
        if exact > _ALWAYS_EXACT_SECONDS and features.moments.energy > 0:
            exact = exact if gram_fits(features, torch.float64) else 1e12
            if iterative_seconds(features, targets) < exact:
                return Iterative(problem, _pcg_engine(problem), exact, per_target)
    return LeaveOneOut(problem, _exact_engine(problem), pooled=cv == "gcv")


def _exact_engine(problem: Problem) -> ExactEngine:
    """One that the final fit will use too, where its solver allows."""
    engine = problem.engine
    if isinstance(engine, AutomaticEngine):
        engine.chosen = engine.exact
        return engine.exact
    return engine if isinstance(engine, ExactEngine) else ExactEngine(problem.features)


def _pcg_engine(problem: Problem) -> PCGEngine:
    engine = problem.engine
    if isinstance(engine, AutomaticEngine):
        engine.chosen = engine.pcg
        return engine.pcg
    return engine if isinstance(engine, PCGEngine) else PCGEngine(problem.features, PCG(), problem.generator)


def _best(curve: Curve, per_target: bool, first_wins_ties: bool) -> Tensor:
    """For each target, the index of its alpha."""
    squared, chosen = curve.squared, curve.chosen
    if not per_target:
        squared, chosen = squared.mean(1, keepdim=True), chosen.mean(1, keepdim=True)
    chosen = torch.where(curve.resolved[:, None], chosen, torch.inf)
    lowest = chosen.amin(0)
    if not (lowest < torch.inf).all():
        raise ValueError(
            "No candidate in alphas has a finite held-out loss. Try larger alphas, less extreme weights, or a "
            "smaller scale for y."
        )
    is_tied = chosen <= lowest + 1e-12 * lowest.abs()
    return (
        torch.where(is_tied, squared.clamp_max(0 if first_wins_ties else 1e308), torch.inf)
        .argmin(0)
        .expand(curve.squared.shape[1])
    )
