"""The search decides which rows to hold out and by what method, and finds that method's curve."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._backend.peak import SPECTRUM_COPIES
from .._backend.precision import DOUBLE
from .._backend.warnings import warn
from .._held_out.base import Curve, CVTargets, HeldOutMethod, best_indices, pooled
from .._held_out.by_factorisation import ByFactorisation
from .._held_out.by_splits import BySplits
from .._held_out.coverage import SMALLEST_SHARE
from .._held_out.merged import DeduplicatedRows
from .._held_out.predictions import held_out_predictions
from .._held_out.spec import CVSpec
from .._held_out.splits import (
    active_places,
    one_group_out,
    random_folds,
)
from .._held_out.stochastic_loo import NoEstimateError, StochasticLOO
from .._plan import held_out as plan
from .._problem.single import Problem
from .._solvers.attempts import require_definite
from . import leakage
from .copies import equal_rows, equal_targets, notable_copies
from .criterion import HeldOutCriterion, usable_curve
from .grid import default_alphas, follow_loss
from .reml import Likelihood

_FALLBACK_FOLDS = 5  # scikit-learn's default
_LEAK_FREE_SHARE = 0.97  # a loss under this share of the leak-free one has leaked: two sound methods differ by less
_FLOAT32_FLOOR = 1e-7  # of the variance: under this, float32's rounding can move a loss by a part in a thousand
_ROUGH_FLOOR = 1e-4  # the same for a rough Gram matrix
_NOISELESS_ALPHA = 1e-4  # of m: with repeated rows, a likelihood that peaks under this has been drawn to zero noise
# An estimated loss may have leaked if its last step down loses a tenth, or if it explains all but this of the variance.
_PLUNGE, _TOO_GOOD = 0.9, 1e-3
_CAUSES = {
    "groups": "Many rows repeat others",
    "restricted": "X and y share a null direction, as they do after covariates are regressed out or runs are centred",
}
_CURE = (
    "Use cv='auto'; or give groups, or the covariates themselves (penalty_factor=0) in place of regressing them out."
)


@dataclass(frozen=True)
class Selection:
    """A `Selection` is the method that was settled on, with its curve for these targets."""

    method: HeldOutMethod
    task: CVTargets
    curve: Curve
    has_leakage: bool = False  # a warning has said so, and one about the grid's edge would mislead


def search(
    task: CVTargets, spec: CVSpec, alphas: Array | None, per_target: bool, may_estimate: bool = True
) -> Selection:
    """Pick the method for this `spec`, and return its curve on `alphas`, or on a default grid that follows the loss."""
    problem = task.problem
    if problem.n_active < 2:
        raise ValueError("X has 1 sample of positive weight, and choosing alpha needs two: give alpha instead.")
    grid = default_alphas(problem.mean_square) if alphas is None else alphas

    def extended(method: HeldOutMethod, curve: Curve) -> Curve:
        return curve if alphas is not None else follow_loss(HeldOutCriterion(method, task), curve, per_target)

    def select(method: HeldOutMethod, curve: Curve | None = None) -> Selection:
        curve = extended(method, curve or usable_curve(method, task, grid))
        if _is_near_rounding(task, curve, per_target):
            problem.workspace.factorisations.gram(DOUBLE)
            curve = extended(method, usable_curve(method, task, grid))
        return Selection(method, task, curve)

    if spec.splits is not None:
        return select(BySplits.of(problem, spec.splits, "folds"))
    if spec.name == "reml":
        return _warn_of_noiseless_directions(
            select(Likelihood(problem, _leaving_out(problem, None, "loo"))), per_target
        )

    # Where exact leave-one-out is slow, "auto" tries to estimate it. Where it does not even fit, folds take over.
    groups = spec.groups
    steps = _estimate_steps(task, grid) if spec.name == "auto" and may_estimate else 0
    if steps and groups is None:
        copies = notable_copies(problem.design, task.active_y)
        make = partial(StochasticLOO, steps=steps, per_target=per_target)
        with contextlib.suppress(NoEstimateError):
            estimate = make(problem) if copies is None else DeduplicatedRows(problem, copies, make)
            curve = estimate.curve(task, grid)
            if not _may_leak(task, curve, per_target):
                return select(estimate, curve)
        groups = None if copies is None else _at_all_rows(copies, problem)
    if steps and not plan.can_leave_out(problem.workspace.facts()):
        available = problem.n_active if groups is None else len(np.unique(groups[active_places(problem) >= 0]))
        return select(BySplits.of(problem, random_folds(min(_FALLBACK_FOLDS, available), groups, problem), "folds"))

    # The exact method runs first, since its factorisation shows whether other rows give a held-out row away.
    selection = select(_leaving_out(problem, groups, spec.name))
    leak_free = _leak_free_method(task, selection.method, may_group=groups is None)
    if leak_free is None or not _shows_leakage(selection, leak_free, per_target):
        return selection
    if spec.name == "auto":
        return select(leak_free)
    _warn_of_leakage(leak_free)
    return replace(selection, has_leakage=True)


def _is_near_rounding(task: CVTargets, curve: Curve, per_target: bool) -> bool:
    """Return whether the best residuals are so small that float32 has blurred them, and float64 would fit."""
    workspace = task.problem.workspace
    share = _ROUGH_FLOOR if workspace.factorisations.is_rough else _FLOAT32_FLOOR
    floor = share * pooled(task.variances[None], per_target)
    is_near = workspace.factorisations.dtype == torch.float32 and (pooled(curve.squared, per_target) < floor).any()
    return bool(is_near) and workspace.facts().gram_fits(torch.float64, SPECTRUM_COPIES + 1)


def predict_held_out(task: CVTargets, spec: CVSpec, alpha: Array) -> Tensor:
    """Return the held-out predictions at an alpha for each target. A curve is found only if a check needs one."""
    problem = task.problem
    ends = np.unique([alpha.min(), alpha.max()])
    require_definite(problem.workspace, float(problem.units.design_alpha(ends[0])))
    if spec.splits is not None:
        return held_out_predictions(BySplits.of(problem, spec.splits, "folds"), task, alpha)
    if spec.name == "auto":
        selection = search(task, spec, ends, per_target=False)
        curve = selection.curve if np.isin(alpha, ends).all() else None
        return held_out_predictions(selection.method, task, alpha, curve)
    method = _leaving_out(problem, spec.groups, spec.name)
    predictions = held_out_predictions(method, task, alpha)
    leak_free = _leak_free_method(task, method, may_group=spec.groups is None)
    if leak_free is not None and _shows_leakage(Selection(method, task, method.curve(task, ends)), leak_free, False):
        _warn_of_leakage(leak_free)
    return predictions


def _warn_of_leakage(leak_free: HeldOutMethod) -> None:
    message = f"{_CAUSES[leak_free.name]}. So the other rows give a held-out row away, and its loss is too low. {_CURE}"
    warn(message, UserWarning)


def _warn_of_noiseless_directions(selection: Selection, per_target: bool) -> Selection:
    """Warn of a null direction of X along which y is zero too, which REML takes for no noise."""
    task = selection.task
    if not leakage.has_null_space(task):
        return selection
    design = task.problem.design
    distinct = np.unique(equal_rows(design) * design.n_rows + equal_targets(design, task.active_y))
    chosen = selection.curve.alphas[best_indices(selection.curve, task.loss, per_target)]
    has_repeats = len(distinct) < design.n_rows and chosen.min() < _NOISELESS_ALPHA * task.problem.mean_square
    if not has_repeats and leakage.without_shared_null_space(task) is None:
        return selection
    cause = "Some rows repeat others, target included" if has_repeats else _CAUSES["restricted"]
    warn(
        f"{cause}. So the likelihood favours a noise variance of zero. Drop the repeats, and give covariates as "
        "unpenalised columns in place of regressing them out.",
        UserWarning,
    )
    return replace(selection, has_leakage=True)


def _estimate_steps(task: CVTargets, grid: Array) -> int:
    """Return the steps that an estimate of leave-one-out may take, or 0 if the exact method should run."""
    problem = task.problem
    if not problem.settings.solver.may_iterate or problem.is_trivial:
        return 0
    smallest = float(problem.units.design_alpha(grid).min())
    return plan.estimate_steps(problem.workspace.facts(), len(grid), task.y.shape[1], smallest, task.may_pool)


def _leaving_out(problem: Problem, groups: Array | None, name: str) -> HeldOutMethod:
    """Return the method that leaves out each group, or each row if there are no groups."""
    if groups is not None:
        return BySplits.of(problem, one_group_out(groups, active_places(problem)), "groups")
    design = problem.design
    may_lose_a_covariate = name != "gcv" and design.covariates is not None
    if may_lose_a_covariate and design.to_host(design.projector.diagonal.min()) < SMALLEST_SHARE:
        places = active_places(problem)  # a covariate that one row alone determines
        return BySplits.of(problem, one_group_out(np.arange(len(places)), places), "loo")
    return ByFactorisation(problem, is_gcv=name == "gcv")


def _leak_free_method(task: CVTargets, method: HeldOutMethod, may_group: bool) -> HeldOutMethod | None:
    """Return a method in which dependent rows cannot leak, or None if they cannot in this one."""
    problem, leak_free = task.problem, method
    is_singular = leakage.has_null_space(task)
    repeats = None
    if may_group and (is_singular or not leakage.shows_every_repeat(problem.design)):
        repeats = notable_copies(problem.design, task.active_y)
    if repeats is not None:
        leak_free = _leaving_out(problem, _at_all_rows(repeats, problem), "loo")
    splits = leak_free.splits or []
    sets = [split.test for split in splits if len(split.test)]
    maker = leakage.without_shared_null_space(task) if is_singular else None
    if maker is not None and not leakage.holds_whole_sets(maker, sets):
        leak_free = BySplits(problem, splits, "", maker) if splits else ByFactorisation(problem, maker=maker)
        leak_free.name = "restricted"
    return None if leak_free is method else leak_free


def _shows_leakage(selection: Selection, leak_free: HeldOutMethod, per_target: bool) -> bool:
    """Return whether the squared error at the choice is clearly under what the leak-free method finds there."""
    task, curve = selection.task, selection.curve
    distinct, place = np.unique(best_indices(curve, task.loss, per_target), return_inverse=True)
    both = curve.squared[distinct], leak_free.curve(task.select(np.arange(len(place))), curve.alphas[distinct]).squared
    claimed, true = (losses[place, np.arange(len(place))] for losses in both)
    return bool(
        (claimed < _LEAK_FREE_SHARE * true).any() if per_target else claimed.sum() < _LEAK_FREE_SHARE * true.sum()
    )


def _at_all_rows(labels: Array, problem: Problem) -> Array:
    """Extend the labels of the active rows to all rows. Those of zero weight share one more label."""
    places = active_places(problem)
    return np.where(places >= 0, labels[places], labels.max() + 1)


def _may_leak(task: CVTargets, curve: Curve, per_target: bool) -> bool:
    """Return whether an estimated loss plunges at the smallest alpha, as a shared null direction would make it."""
    squared = pooled(curve.squared[np.unique(curve.alphas, return_index=True)[1]], per_target)
    if len(squared) < 2:
        return False
    is_falling = (squared[0] <= squared.min(0)) & (squared[0] < _PLUNGE * squared[1])
    return bool((is_falling | (squared[0] < _TOO_GOOD * pooled(task.variances[None], per_target)[0])).any())
