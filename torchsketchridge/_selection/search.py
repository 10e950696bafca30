"""Which rows to hold out and by what method, and the curve that results."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from .._backend.host import Array
from .._backend.warnings import warn
from .._held_out.base import Curve, CVTargets, HeldOutMethod, best_indices, pooled
from .._held_out.by_factorisation import ByFactorisation
from .._held_out.by_splits import BySplits
from .._held_out.fold import SMALLEST_SHARE
from .._held_out.merged import DeduplicatedRows
from .._held_out.splits import (
    CV_FORMS,
    Split,
    active_places,
    given_splits,
    group_codes,
    is_count,
    one_group_out,
    random_folds,
)
from .._held_out.stochastic_loo import NoEstimateError, StochasticLOO
from .._plan import held_out as plan
from .._problem.single import Problem
from .._solvers import Exact
from . import leakage
from .copies import equal_rows, equal_targets, notable_copies
from .grid import default_alphas, follow_loss
from .reml import Likelihood

_FALLBACK_FOLDS = 5
_FAIR_SHARE = 0.97
_CAUSES = {
    "groups": "Many rows repeat others",
    "restricted": "X and y share a null direction, as they do after covariates are regressed out or runs are centred",
}
_CURE = (
    "Use cv='auto'; or give groups, or the covariates themselves (penalty_factor=0) in place of regressing them out."
)


@dataclass(frozen=True)
class CVSpec:
    """`cv` and `groups`, checked."""

    name: str  # "auto", "loo", "gcv", "reml", or "folds" for `splits`
    groups: Array | None = None  # an integer for each row
    splits: list[Split] | None = None


@dataclass(frozen=True)
class Selection:
    method: HeldOutMethod
    task: CVTargets
    curve: Curve
    has_leakage: bool = False  # a warning has said so, and one about the grid's edge would mislead


def check_cv(cv: Any) -> None:
    """What can be told without the data."""
    is_valid = (
        cv in ("auto", "loo", "gcv", "reml")
        if isinstance(cv, str)
        else hasattr(cv, "split") or isinstance(cv, Iterable)
    )
    if not (is_valid or is_count(cv)):
        raise ValueError(f"{CV_FORMS}; got {cv!r}.")


def read_scheme(cv: Any, groups: Any, X: Any, y: Tensor, problem: Problem) -> CVSpec:
    def checked() -> CVSpec:
        codes = None if groups is None else group_codes(groups, active_places(problem))
        check_cv(cv)
        if isinstance(cv, str) and cv in ("gcv", "reml") and groups is not None:
            raise ValueError(
                f"cv={cv!r} holds no rows out, so it cannot keep groups apart: use cv='auto', or drop groups."
            )
        if isinstance(cv, str) or is_count(cv):
            return CVSpec(cv if isinstance(cv, str) else "folds", codes)
        return CVSpec("folds", None, given_splits(cv, X, y, groups, problem))

    scheme = problem.comm.raise_on_all_ranks(checked)
    return replace(scheme, splits=random_folds(int(cv), scheme.groups, problem)) if is_count(cv) else scheme


def search(
    task: CVTargets, scheme: CVSpec, alphas: Array | None, per_target: bool, may_estimate: bool = True
) -> Selection:
    """The curve on `alphas`, or on a default grid that follows it."""
    problem = task.problem
    grid = default_alphas(problem.mean_square) if alphas is None else alphas

    def run(method: HeldOutMethod, curve: Curve | None = None) -> Selection:
        curve = curve or method.curve(task, grid)
        return Selection(method, task, follow_loss(method, task, curve, per_target) if alphas is None else curve)

    if scheme.splits is not None:
        return run(BySplits(problem, scheme.splits, "folds"))
    if scheme.name == "reml":
        return _by_likelihood(run(Likelihood(problem, _leaving_out(problem, None, "loo"))), per_target)
    steps = _estimate_steps(task, grid) if scheme.name == "auto" and may_estimate else 0
    groups = scheme.groups
    if steps and groups is None:
        repeats = notable_copies(problem.design, task.active_y)
        make = partial(StochasticLOO, steps=steps, per_target=per_target)
        with contextlib.suppress(NoEstimateError):
            estimate = make(problem) if repeats is None else DeduplicatedRows(problem, repeats, make)
            if not _may_leak(task, curve := estimate.curve(task, grid), per_target):
                return run(estimate, curve)
        groups = None if repeats is None else _at_all_rows(repeats, problem)
    if steps and not plan.can_leave_out(problem.workspace.shape()):
        available = problem.n_active if groups is None else len(np.unique(groups[active_places(problem) >= 0]))
        return run(BySplits(problem, random_folds(min(_FALLBACK_FOLDS, available), groups, problem), "folds"))

    selection = run(_leaving_out(problem, groups, scheme.name))
    leak_free = _leak_free_method(task, selection.method, may_group=groups is None)
    if leak_free is None or not _shows_leakage(selection, leak_free, per_target):
        return selection
    if scheme.name == "auto":
        return run(leak_free)
    message = f"{_CAUSES[leak_free.name]}. So the other rows give a held-out row away, and its loss is too low. {_CURE}"
    warn(message, UserWarning)
    return replace(selection, has_leakage=True)


def _by_likelihood(selection: Selection, per_target: bool) -> Selection:
    """A null direction of X along which y is zero too looks like proof that there is no noise."""
    task = selection.task
    if not leakage.has_null_space(task):
        return selection
    design = task.problem.design
    distinct = np.unique(equal_rows(design) * design.n_rows + equal_targets(design, task.active_y))
    chosen = selection.curve.alphas[best_indices(selection.curve, task.loss, per_target)]
    has_repeats = len(distinct) < design.n_rows and chosen.min() < 1e-4 * task.problem.mean_square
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
    problem = task.problem
    if isinstance(problem.model.solver, Exact) or problem.is_trivial:
        return 0
    smallest = float(problem.scaled_alpha(grid)[0].min())
    return plan.estimate_steps(problem.workspace.shape(), len(grid), task.y.shape[1], smallest)


def _leaving_out(problem: Problem, groups: Array | None, name: str) -> HeldOutMethod:
    """Return the method that leaves out each group, or each row if there are no groups."""
    if groups is not None:
        return BySplits(problem, one_group_out(groups, active_places(problem)), "groups")
    design = problem.design
    if (
        name != "gcv"
        and design.covariates is not None
        and design.comm.to_host(design.projector.diagonal.min()) < SMALLEST_SHARE
    ):
        places = active_places(problem)  # a covariate that one row alone determines
        return BySplits(problem, one_group_out(np.arange(len(places)), places), "loo")
    return ByFactorisation(problem, pooled=name == "gcv")


def _leak_free_method(task: CVTargets, method: HeldOutMethod, may_group: bool) -> HeldOutMethod | None:
    """A method that dependent rows do not fool, if they could fool the one that has run."""
    problem, is_singular, leak_free = task.problem, leakage.has_null_space(task), method
    # On wide X the factorisation shows whether there can be repeats.
    repeats = (
        notable_copies(problem.design, task.active_y)
        if may_group and (is_singular or not problem.design.is_dual)
        else None
    )
    if repeats is not None:
        leak_free = _leaving_out(problem, _at_all_rows(repeats, problem), "loo")
    splits = leak_free.splits if isinstance(leak_free, BySplits) else []
    sets = [split.test for split in splits if len(split.test)]
    maker = leakage.without_shared_null_space(task) if is_singular else None
    if maker is not None and not leakage.holds_whole_sets(maker, sets):
        leak_free = BySplits(problem, splits, "", maker) if splits else ByFactorisation(problem, maker=maker)
        leak_free.name = "restricted"
    return None if leak_free is method else leak_free


def _shows_leakage(selection: Selection, leak_free: HeldOutMethod, per_target: bool) -> bool:
    """Whether the squared error at the choice is clearly under what the fair method finds there."""
    task, curve = selection.task, selection.curve
    distinct, place = np.unique(best_indices(curve, task.loss, per_target), return_inverse=True)
    both = curve.squared[distinct], leak_free.curve(task.select(np.arange(len(place))), curve.alphas[distinct]).squared
    claimed, true = (losses[place, np.arange(len(place))] for losses in both)
    return bool((claimed < _FAIR_SHARE * true).any() if per_target else claimed.sum() < _FAIR_SHARE * true.sum())


def _at_all_rows(labels: Array, problem: Problem) -> Array:
    """The rows of zero weight get one more label."""
    places = active_places(problem)
    return np.where(places >= 0, labels[places], labels.max() + 1)


def _may_leak(task: CVTargets, curve: Curve, per_target: bool) -> bool:
    """A loss that plunges toward the smallest alpha may be a shared null direction's, which only a spectrum shows."""
    squared = pooled(curve.squared[np.unique(curve.alphas, return_index=True)[1]], per_target)
    if len(squared) < 2:
        return False
    is_falling = (squared[0] <= squared.min(0)) & (squared[0] < 0.9 * squared[1])
    return bool((is_falling | (squared[0] < 1e-3 * pooled(task.variances[None], per_target)[0])).any())
