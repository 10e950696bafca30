"""`ridge_cv` finds the curve of losses, takes the best alpha, and refits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import to_device
from .._checks.penalties import PenaltyFactors, for_each_column
from .._held_out.base import Curve, CVTargets, pooled
from .._held_out.by_splits import BySplits
from .._held_out.losses import make_loss
from .._held_out.predictions import held_out_predictions
from .._problem.banded import BandedProblems, ByTarget
from .._problem.patterns import ByRows, PatternProblems
from .._problem.sets import ProblemSet, Single
from .._problem.single import Problem
from .._selection.banded import choose_bands
from .._selection.by_pattern import ByPattern, search_by_pattern
from .._selection.criterion import HeldOutCriterion
from .._selection.grid import look_past_edge
from .._selection.outcome import Outcome, choose_on, predictions_and_variance
from .._selection.search import Selection, predict_held_out, search
from .._selection.shares import variance_shares
from .arguments import Arguments, Call
from .cv_options import CVOptions, Predict
from .execution import Conditions
from .results import CVResult
from .solve import keeps_duals, solution_at

_USUAL_ALPHAS = 25  # the default grid, with some extension of it


@dataclass(frozen=True)
class _Chosen:
    """This is the end of a search, with what is needed to refit at its choice."""

    outcome: Outcome
    method_name: str
    problems: ProblemSet
    factors: PenaltyFactors | None
    awaiting: Selection | None = None  # whose predictions are best made from the refit


def choose_and_fit(
    arguments: Arguments, problems: ProblemSet, call: Call, cv_options: CVOptions, working: Conditions
) -> CVResult:
    """Choose alpha, and with `alpha_per_block` the blocks' factors. Then fit on all rows, if that is wanted."""
    earlier_passes = problems.passes
    chosen = (_choose_bands if cv_options.alpha_per_block else _choose_alpha)(
        arguments, problems.only, call, cv_options
    )
    outcome = chosen.outcome
    curve = chosen.outcome.curve
    device = arguments.device
    alphas = torch.from_numpy(outcome.alpha)
    alpha = alphas.to(device) if cv_options.alpha_per_target else float(outcome.alpha[0])
    if not cv_options.alpha_per_target and alpha not in curve.alphas:  # REML's lies between the candidates
        curve = curve.joined(Curve(outcome.alpha[:1], outcome.squared[None], outcome.losses[None], np.ones(1, bool)))

    predictions = noise_variance = solution = shares = share_errors = None
    if outcome.noise_variance is not None:
        flags = cv_options.alpha_per_target, cv_options.alpha_per_block
        found = variance_shares(chosen.problems, call.y.detach(), outcome.alpha, *flags)
        by_block = (part if arguments.format.block_widths else part[0] for part in found)
        shares, share_errors = (arguments.format.restore(part, call.has_one_target) for part in by_block)
        noise_variance = arguments.format.restore(outcome.noise_variance, call.has_one_target)
    if cv_options.refit:
        with_factors = replace(arguments, factors=chosen.factors)
        solution = solution_at(
            with_factors, chosen.problems, replace(call, alpha=alphas), alpha, working, earlier_passes
        )
    if chosen.awaiting is not None:
        method, task = chosen.awaiting.method, chosen.awaiting.task
        if solution is not None and solution.converged and not arguments.solver.is_estimator:
            method.take_fit(task, float(outcome.alpha[0]), solution.dual.detach().to(device))
        outcome.predictions = held_out_predictions(method, task, outcome.alpha)
    if outcome.predictions is not None:
        predictions = arguments.format.restore(outcome.predictions.movedim(1, -1), call.has_one_target)
        predictions = predictions if call.has_one_target else predictions.movedim(-1, 1)
    return CVResult(
        alpha=alpha,
        alphas=to_device(curve.alphas, device),
        losses=to_device(curve.losses if cv_options.alpha_per_target else curve.losses.mean(1), device),
        resolved=to_device(curve.resolved, device),
        cv=chosen.method_name,
        solution=solution,
        predictions=predictions,
        penalty_factor=None if chosen.factors is None else chosen.factors.values.detach().clone(),
        noise_variance=noise_variance,
        variance_share=shares,
        variance_share_error=share_errors,
        _loss=_loss_name(cv_options.loss, chosen.method_name),
        _losses_at_choice=torch.from_numpy(pooled(outcome.losses[None], cv_options.alpha_per_target)[0].copy()),
        _chose_factors=cv_options.alpha_per_block,
        _target_names=call.names,
    )


def _loss_name(loss: Any, method_name: str) -> str:
    """Return what to call the losses in a repr or on an axis."""
    if method_name == "reml":
        return "negative log likelihood"
    names = {"mse": "mean squared error", "error_rate": "error rate", "correlation": "1 - correlation"}
    return f"held-out {names[loss] if isinstance(loss, str) else 'loss'}"


def _select(arguments: Arguments, problem: Problem, call: Call, cv_options: CVOptions) -> Selection:
    """Return the held-out method that the options call for, with its curve."""
    y = call.y.detach()
    k = call.n_targets
    with arguments.comm.failing_together():
        loss = make_loss(cv_options.loss, problem.select_active(y), cv_options.alpha_per_target)
    count = _USUAL_ALPHAS if cv_options.alphas is None else len(cv_options.alphas)
    is_lazy = keeps_duals(arguments, Single(problem), call)
    refit = peak.duals(len(y), k, problem.dtype) if is_lazy else problem.solution_need(k)
    problem.require_room(peak.search(len(y), k, count, refit if cv_options.refit else None))
    alphas, per_target = cv_options.alphas, cv_options.alpha_per_target
    task = CVTargets(problem, y, loss, shares_alpha=not per_target)
    spec_for = partial(cv_options.spec, arguments)
    if call.patterns is not None:
        return search_by_pattern(
            task, PatternProblems(problem, call.patterns, keeps=True), spec_for, alphas, per_target
        )
    return search(task, spec_for(problem, y), alphas, per_target, may_estimate=not cv_options.alpha_per_block)


def _choose_alpha(arguments: Arguments, problem: Problem, call: Call, cv_options: CVOptions) -> _Chosen:
    """Take the best alpha on the curve, with the held-out predictions there."""
    selection = _select(arguments, problem, call, cv_options)
    method = selection.method
    task = selection.task
    curve = selection.curve
    outcome = choose_on(method, task, curve, cv_options.alpha_per_target, is_continuous=cv_options.alphas is None)
    awaits_fit = cv_options.predict == Predict.AT_BEST and method.awaits_fit
    if cv_options.predict == Predict.AT_BEST and not awaits_fit:
        outcome.predictions, outcome.noise_variance = predictions_and_variance(method, task, outcome.alpha, curve)
    elif cv_options.predict == Predict.AT_EVERY:
        each = [held_out_predictions(method, task, np.full(call.n_targets, alpha), curve) for alpha in curve.alphas]
        outcome.predictions = torch.stack(each, 2)
    if cv_options.alphas is not None and not selection.has_leakage:
        look_past_edge(HeldOutCriterion(method, task), curve.alphas, outcome.alpha, outcome.squared)
    problems: ProblemSet = Single(problem)
    if isinstance(method, ByPattern):
        problems = ByRows(problems, method.problems.patterns, method.problems)
    return _Chosen(outcome, method.name, problems, arguments.factors, selection if awaits_fit else None)


def _choose_bands(arguments: Arguments, problem: Problem, call: Call, cv_options: CVOptions) -> _Chosen:
    """Search for a multiplier of each block's factors, starting from the curve at the factors that were given."""
    widths = arguments.format.block_widths
    assert widths is not None
    given = arguments.factors or PenaltyFactors(problem.weights.new_ones(len(widths)), widths)
    if arguments.factors is None:
        problem = problem.with_settings(replace(problem.settings, penalty_factors=given.by_column()))
    banded = BandedProblems(problem)
    start = _select(arguments, banded.member(np.ones(len(widths))), call, cv_options)
    outcome, multipliers = choose_bands(
        banded, start, cv_options.alpha_per_target, is_continuous=cv_options.alphas is None
    )

    distinct, place, counts = np.unique(multipliers.T, axis=0, return_inverse=True, return_counts=True)
    commonest = banded.member(distinct[counts.argmax()])
    if cv_options.alphas is not None and not start.has_leakage:
        own = np.flatnonzero(place.ravel() == counts.argmax())
        criterion = HeldOutCriterion(start.method.with_problem(commonest), start.task.with_problem(commonest, own))
        look_past_edge(criterion, outcome.curve.alphas, outcome.alpha[own], outcome.squared[own])

    by_target = to_device(multipliers, arguments.device)
    if cv_options.alpha_per_target:
        factors = replace(given, values=given.values[:, None] * by_target)
        return _Chosen(outcome, start.method.name, call.on_own_rows(ByTarget(problem, by_target, banded)), factors)
    shared = by_target[:, 0] if given.widths else for_each_column(by_target[:, 0], widths)
    factors = replace(given, values=given.values * shared)
    return _Chosen(outcome, start.method.name, call.on_own_rows(Single(commonest)), factors)


def hold_out(arguments: Arguments, problems: ProblemSet, call: Call, cv_options: CVOptions) -> Tensor:
    """Return each row's prediction, at the call's alpha, by the fits that `cv_options.cv` makes without it."""
    y = call.y.detach()
    dtype = arguments.format.dtype
    peak.search(len(y), call.n_targets, 1).require(arguments.device, arguments.comm)
    predictions = y.new_empty(y.shape, dtype=dtype)
    spec = None
    for place, problem in call.on_own_rows(problems).members():
        if problem.n_active < 2:
            raise ValueError("X has 1 sample of positive weight, and holding one out needs two.")
        if spec is None or call.patterns is not None:
            spec = cv_options.spec(arguments, problem, y)
        index = problems.on_device(place)
        predictions[index] = predict_held_out(CVTargets(problem, y[index]), spec, call.host_alpha[place])
    return arguments.format.restore(predictions, call.has_one_target)


def check_edge(arguments: Arguments, problems: ProblemSet, call: Call, cv_options: CVOptions) -> None:
    """Warn if the call's alpha, which was chosen elsewhere from these alphas, is beaten past their edge."""
    y = call.y.detach()
    problem = problems.only
    splits = cv_options.spec(arguments, problem, y).splits
    assert splits is not None
    criterion = HeldOutCriterion(BySplits.of(problem, splits, "folds"), CVTargets(problem, y))
    look_past_edge(criterion, cv_options.alphas, call.host_alpha)
