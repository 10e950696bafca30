"""From `ridge_cv`'s arguments to its result: pick a method, find the curve, take the best alpha, and fit."""

from collections.abc import Iterator, Sized
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array, to_device, to_host
from .._checks import limits
from .._checks.values import as_tensor, check_alpha, check_flag
from .._held_out.base import Curve, CVTargets
from .._held_out.losses import make_loss
from .._held_out.predictions import held_out_predictions
from .._held_out.splits import listed
from .._held_out.stochastic_loo import StochasticLOO
from .._problem.penalties import BlockGramCache, ByTarget, PenaltyFactors, for_each_column
from .._problem.single import Problem
from .._selection.banded import choose_bands
from .._selection.grid import look_past_edge
from .._selection.outcome import Outcome, choose_on, predictions_and_variance
from .._selection.search import CVSpec, Selection, read_scheme, search
from .inputs import Call, Inputs
from .results import Solution
from .solve import check_differentiable, solve

LossName = Literal["mse", "error_rate", "correlation"]
_USUAL_ALPHAS = 25  # the default grid, with some extension of it


@dataclass(frozen=True, eq=False)
class CVResult:
    """The result of `ridge_cv`.

    Attributes:
        alpha: the choice: a float, or `(k,)` with `alpha_per_target`.
        alphas: the candidates, in float64: yours in the order given, or the default grid with any extension of it.
        losses: `(len(alphas),)` in float64, a weighted mean over rows and targets; `(len(alphas), k)` with
            `alpha_per_target`. A loss that float64 cannot settle is infinite. With `cv="reml"` it is the negative log
            likelihood. With `alpha_per_block` it is at the chosen factors.
        resolved: `(len(alphas),)`, all true except with the iterative estimate. That does not finish solving for the
            small alphas that it can rule out; their losses are rough, and they are not chosen.
        cv: the method that ran: `"loo"`, `"iterative"`, `"groups"`, `"folds"`, `"gcv"`, `"reml"`, or
            `"restricted"` for leave-one-out within the span of rows that depend on each other.
        solution: the fit on all rows at `alpha`. None with `refit=False`.
        predictions: shaped like `y`: each row's prediction, at `alpha`, by the fit that left it out. NaN for a row
            that is never held out, and the mean for one that is held out several times. From `"iterative"` and
            `"gcv"` they are approximate. From `"restricted"` they are those of fits with the lost covariates restored.
            From `"reml"` they are leave-one-out's.
        penalty_factor: in float64. With `alpha_per_block` it is the choice: `(blocks,)`, or `(blocks, k)` with
            `alpha_per_target`. Otherwise it is the one that was given, or None.
        noise_variance: with `cv="reml"`, the variance of the noise in a row of weight 1, for each target.
    """

    alpha: float | Tensor
    alphas: Tensor = field(repr=False)
    losses: Tensor = field(repr=False)
    resolved: Tensor = field(repr=False)
    cv: str
    solution: Solution | None
    predictions: Tensor | None = field(default=None, repr=False)
    penalty_factor: Tensor | None = field(default=None, repr=False)
    noise_variance: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The arguments of `ridge_cv` that `ridge` lacks."""

    alphas: Any = None
    cv: Any = "auto"
    groups: Any = None
    loss: Any = "mse"
    alpha_per_target: bool = False
    alpha_per_block: bool = False
    refit: bool = True


def select(inputs: Inputs, call: Call, choice: Choice) -> Selection:
    """Check the arguments, and find the curve. Call it within `inputs.run`."""
    problem, y = inputs.single, call.y.detach()

    def checked() -> tuple[Array | None, CVTargets]:
        check_flag(choice.alpha_per_target, "alpha_per_target")
        check_flag(choice.refit, "refit")
        if isinstance(choice.cv, str) and choice.cv == "reml" and choice.loss != "mse":
            raise ValueError("cv='reml' chooses by likelihood, so loss has no effect: drop it, or use cv='auto'.")
        loss = make_loss(choice.loss, problem.select_active(y), choice.alpha_per_target)
        return check_alphas(choice.alphas, choice.cv), CVTargets(problem, y, loss)

    alphas, task = inputs.comm.raise_on_all_ranks(checked)
    inputs.require_same(alphas=alphas, loss=type(task.loss).__name__, alpha_per_target=choice.alpha_per_target)
    inputs.require_same(refit=choice.refit, alpha_per_block=choice.alpha_per_block)
    if problem.n_active < 2:
        raise ValueError("X has 1 sample of positive weight, and choosing alpha needs two: give alpha instead.")
    refit = problem.solution_need(y.shape[1]) if choice.refit else None
    problem.require_room(peak.search(len(y), y.shape[1], _USUAL_ALPHAS if alphas is None else len(alphas), refit))
    scheme = _scheme(inputs, problem, y, choice.cv, choice.groups)
    return search(task, scheme, alphas, choice.alpha_per_target, may_estimate=not choice.alpha_per_block)


def choose_and_fit(inputs: Inputs, y: Any, choice: Choice) -> CVResult:
    call = inputs.call(y, 1.0)
    if choice.refit:
        check_differentiable(inputs, call)
    inputs.comm.raise_on_all_ranks(lambda: _check_bands(inputs, choice))
    choice = replace(choice, cv=_repeatable(inputs, choice.cv))

    def choose(inputs: Inputs) -> CVResult:
        if choice.alpha_per_block:
            return _choose_bands_and_fit(inputs, call, choice)
        return refit_best(inputs, call, choice, select(inputs, call, choice))

    return inputs.run(choose, call.y.shape[-1])


def _repeatable(inputs: Inputs, cv: Any) -> Any:
    """`Inputs.run` may start again, and a generator of splits cannot."""
    return inputs.comm.raise_on_all_ranks(lambda: listed(cv) if isinstance(cv, Iterator) else cv)


def refit_best(inputs: Inputs, call: Call, choice: Choice, selection: Selection, predicts: bool = True) -> CVResult:
    method, task, curve = selection.method, selection.task, selection.curve
    outcome, guess = choose_on(method, task, curve, choice.alpha_per_target, choice.alphas is None), None
    if predicts:
        outcome.predictions, outcome.noise_variance = predictions_and_variance(method, task, outcome.alpha, curve)
    if choice.refit and isinstance(method, StochasticLOO) and not choice.alpha_per_target:
        guess = next(method.duals(task, outcome.alpha[:1]))[2][:, : len(outcome.alpha)]
    if choice.alphas is not None and not selection.has_leakage:
        look_past_edge(method, task, curve.alphas, outcome.alpha, outcome.squared)
    return _result(inputs, call, choice, outcome, method.name, guess)


def _result(
    inputs: Inputs, call: Call, choice: Choice, outcome: Outcome, name: str, guess: Tensor | None = None
) -> CVResult:
    curve, chosen = outcome.curve, outcome.alpha
    if not choice.alpha_per_target and chosen[0] not in curve.alphas:
        curve = curve.joined(Curve(chosen[:1], outcome.squared[None], outcome.chosen[None], np.ones(1, dtype=bool)))
    alpha = torch.from_numpy(chosen) if choice.alpha_per_target else float(chosen[0])
    predictions, variance = (
        None if values is None else inputs.restore(values, call.has_one_target)
        for values in (outcome.predictions, outcome.noise_variance)
    )
    return CVResult(
        alpha=alpha.to(inputs.device) if isinstance(alpha, Tensor) else alpha,
        alphas=to_device(curve.alphas, inputs.device),
        losses=to_device(curve.chosen if choice.alpha_per_target else curve.chosen.mean(1), inputs.device),
        resolved=to_device(curve.resolved, inputs.device),
        cv=name,
        predictions=predictions,
        penalty_factor=None if inputs.factors is None else inputs.factors.values.detach().clone(),
        noise_variance=variance,
        solution=solve(inputs, replace(call, alpha=torch.from_numpy(chosen)), alpha, guess) if choice.refit else None,
    )


def _check_bands(inputs: Inputs, choice: Choice) -> None:
    check_flag(choice.alpha_per_block, "alpha_per_block")
    if choice.alpha_per_block and inputs.block_widths is None:
        raise ValueError("alpha_per_block needs to know the blocks: pass X as ColumnBlocks(first, second, ...).")
    if choice.alpha_per_block:
        limits.BANDS.check(len(inputs.block_widths or ()), "alpha_per_block")
    if choice.alpha_per_block and choice.alpha_per_target and inputs.factors and inputs.factors.widths is None:
        raise ValueError(
            "With alpha_per_block and alpha_per_target, penalty_factor must hold one number for each block: give the "
            "columns that differ a block of their own."
        )


def _choose_bands_and_fit(inputs: Inputs, call: Call, choice: Choice) -> CVResult:
    widths, base = inputs.block_widths, inputs.single
    assert widths is not None
    given = inputs.factors or PenaltyFactors(base.weights.new_ones(len(widths)), widths)
    if inputs.factors is None:
        base = base.with_model(replace(base.model, penalty_factors=given.by_column()))
    family = BlockGramCache(base)
    start = select(inputs.with_penalties(given, family.member(np.ones(len(widths)))), call, choice)
    outcome, multipliers = choose_bands(family, start, choice.alpha_per_target, choice.alphas is None)

    distinct, place, counts = np.unique(multipliers.T, axis=0, return_inverse=True, return_counts=True)
    commonest = family.member(distinct[counts.argmax()])
    if choice.alphas is not None and not start.has_leakage:
        own = np.flatnonzero(place.ravel() == counts.argmax())
        arguments = outcome.curve.alphas, outcome.alpha[own], outcome.squared[own]
        look_past_edge(start.method.on(commonest), start.task.on(commonest, own), *arguments)
    chosen = to_device(multipliers, inputs.device)
    if choice.alpha_per_target:
        problem = ByTarget(base.storage, inputs.weights, base.model, base.randomness, chosen, family)
        inputs = inputs.with_penalties(replace(given, values=given.values[:, None] * chosen), problem)
    else:
        shared = chosen[:, 0] if given.widths else for_each_column(chosen[:, 0], widths)
        inputs = inputs.with_penalties(replace(given, values=given.values * shared), commonest)
    return _result(inputs, call, choice, outcome, start.method.name)


def held_out(inputs: Inputs, y: Any, alpha: Any, cv: Any, groups: Any) -> Tensor:
    call = inputs.call(y, alpha)
    if isinstance(cv, str) and cv == "reml":
        raise ValueError("cv='reml' holds no rows out: use cv='loo', at the alpha that REML chose.")
    if isinstance(cv, str) and not call.penalties.all():
        raise ValueError("alpha must be positive for leave-one-out and GCV: raise it, or use folds.")
    cv = _repeatable(inputs, cv)

    def predict(inputs: Inputs) -> Tensor:
        peak.search(inputs.n_rows, len(call.alpha), 1).require(inputs.device, inputs.comm)
        predictions, scheme = call.y.new_empty(call.y.shape, dtype=inputs.dtype), None
        for targets, problem in inputs.by_factors(len(call.alpha)):
            if problem.n_active < 2:
                raise ValueError("X has 1 sample of positive weight, and holding one out needs two.")
            scheme = scheme or _scheme(inputs, problem, call.y.detach(), cv, groups)
            places, penalties = to_device(targets, inputs.device), call.penalties[targets]
            task = CVTargets(
                problem, call.y.detach() if len(targets) == len(call.alpha) else call.y.detach()[:, places]
            )
            # The curve at a few of the alphas is only for the checks that choosing a method makes.
            selection = search(task, scheme, np.unique([penalties.min(), penalties.max()]), per_target=False)
            curve = selection.curve if np.isin(penalties, selection.curve.alphas).all() else None
            found = held_out_predictions(selection.method, task, penalties, curve)
            predictions.index_copy_(1, places, found.to(inputs.dtype))
        return inputs.restore(predictions, call.has_one_target)

    return inputs.run(predict, len(call.alpha))


def _scheme(inputs: Inputs, problem: Problem, y: Tensor, cv: Any, groups: Any) -> CVSpec:
    inputs.check_aligned(groups=groups)
    for pair in cv if isinstance(cv, list | tuple) and len(cv) <= limits.SPLITS.most else ():
        for rows in pair if isinstance(pair, list | tuple) else ():
            if str(getattr(rows, "dtype", "")).startswith("bool"):  # a mask, which may have an index of its own
                inputs.check_aligned(cv=rows)
    inputs.require_same(cv=cv if isinstance(cv, str | int) else "splits")
    scheme = read_scheme(cv, groups, inputs.X, y, problem)
    inputs.require_same(
        groups=scheme.groups, cv=scheme.splits and [list(vars(split).values()) for split in scheme.splits]
    )
    return scheme


def check_alpha_count(alphas: Any) -> None:
    if isinstance(alphas, Sized) and getattr(alphas, "ndim", None) != 0:
        limits.ALPHAS.check(len(alphas), "alphas")


def check_alphas(alphas: Any, cv: Any) -> Array | None:
    if alphas is None:
        return None
    check_alpha_count(alphas)
    grid = torch.atleast_1d(as_tensor(alphas, "alphas").detach())
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"alphas must be a flat list of at least one candidate, got shape {tuple(grid.shape)}.")
    values = to_host(check_alpha(grid, tuple(grid.shape), "alphas")).copy()
    if isinstance(cv, str) and not values.all():
        raise ValueError("alphas must be positive for leave-one-out and GCV: drop the zero, or use folds.")
    return values
