"""Which rows to hold out and by what method, and the curve that results."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from .._backend.host import Array
from .._problem import Problem
from .._solvers import Exact
from .._solvers.plan import can_factorise
from .._warnings import warn
from . import dependence, plan
from .by_splits import BySplits
from .estimate import Estimate, NoEstimateError
from .fold import SMALLEST_SHARE
from .grid import default_alphas, follow_loss
from .method import Curve, Method, Task
from .shared_factorisation import SharedFactorisation
from .splits import CV_FORMS, Split, active_places, given_splits, group_codes, is_count, one_group_out, random_folds

_FALLBACK_FOLDS = 5
_MOST_ROWS_PER_COLUMN = 20  # past which repeated rows have too little leverage to matter, and are often natural
_CURE = "Use cv='auto'; or give groups, or the covariates themselves in place of regressing them out."


@dataclass(frozen=True)
class Scheme:
    """`cv` and `groups`, checked."""

    name: str  # "auto", "loo", "gcv", or "folds" for `splits`
    groups: Array | None = None  # an integer for each row
    splits: list[Split] | None = None


@dataclass(frozen=True)
class Selection:
    method: Method
    task: Task
    curve: Curve


def read_scheme(cv: Any, groups: Any, X: Any, y: Tensor, problem: Problem) -> Scheme:
    def checked() -> Scheme:
        codes = None if groups is None else group_codes(groups, active_places(problem))
        if isinstance(cv, str) and cv not in ("auto", "loo", "gcv"):
            raise ValueError(f"{CV_FORMS}; got {cv!r}.")
        if isinstance(cv, str) and cv == "gcv" and groups is not None:
            raise ValueError(
                f"cv={cv!r} holds no rows out, so it cannot keep groups apart: use cv='auto', or drop groups."
            )
        if isinstance(cv, str) or is_count(cv):
            return Scheme(cv if isinstance(cv, str) else "folds", codes)
        return Scheme("folds", None, given_splits(cv, X, y, groups, problem))

    scheme = problem.comm.raise_on_all_ranks(checked)
    return replace(scheme, splits=random_folds(int(cv), scheme.groups, problem)) if is_count(cv) else scheme


def search(task: Task, scheme: Scheme, alphas: Array | None, per_target: bool) -> Selection:
    """The curve on `alphas`, or on a default grid that follows it."""
    problem = task.problem
    grid = default_alphas(problem.mean_square) if alphas is None else alphas

    def run(method: Method, curve: Curve | None = None) -> Selection:
        curve = curve or method.curve(task, grid)
        return Selection(method, task, follow_loss(method, task, curve, per_target) if alphas is None else curve)

    if scheme.splits is not None:
        return run(BySplits(problem, scheme.splits, "folds"))
    groups, is_automatic = scheme.groups, scheme.name == "auto"
    may_iterate = is_automatic and not isinstance(problem.model.solver, Exact) and not problem.is_trivial
    smallest = float(problem.scaled_alpha(grid)[0].min())
    steps = may_iterate and plan.estimate_steps(problem.workspace.shape(), len(grid), task.y.shape[1], smallest)
    # On wide X the factorisation shows whether there can be repeats. Otherwise look for them now.
    repeats = (
        _repeats(task) if groups is None and scheme.name != "gcv" and (steps or not problem.design.is_dual) else None
    )
    if repeats is not None and is_automatic and _are_notable(repeats):
        groups = _at_all_rows(repeats, problem)
    if steps and groups is None:
        try:
            selection = run(Estimate(problem, steps, per_target))
            if not _may_be_fooled(selection, per_target):
                return selection
        except NoEstimateError:
            pass
    if may_iterate and steps and not can_factorise(problem.workspace.shape()):
        count = (
            _FALLBACK_FOLDS
            if groups is None
            else min(_FALLBACK_FOLDS, len(np.unique(groups[active_places(problem) >= 0])))
        )
        return run(BySplits(problem, random_folds(min(count, problem.n_active), groups, problem), "folds"))

    method = _leaving_out(problem, groups, scheme.name)
    curve = method.curve(task, grid)
    if groups is not None and scheme.groups is None:
        return run(method, curve)
    fair = _unfooled(task, scheme, method, repeats)
    if fair is None:
        return run(method, curve)
    fair_curve = fair.curve(task, grid)
    if fair.name == "restricted" and not (curve.squared < 0.8 * fair_curve.squared).any():
        return run(method, curve)
    if is_automatic:
        return run(fair, fair_curve)
    cause = (
        "Many rows repeat others"
        if fair.name == "groups"
        else ("X and y share a null direction, as they do after covariates are regressed out or each run is centred")
    )
    warn(
        f"{cause}. So the other rows give a held-out row away, and the loss is too low at small alphas. {_CURE}",
        UserWarning,
    )
    return Selection(method, task, curve)


def _leaving_out(problem: Problem, groups: Array | None, name: str) -> Method:
    """Each group, or else each row."""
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
    return SharedFactorisation(problem, pooled=name == "gcv")


def _unfooled(task: Task, scheme: Scheme, method: Method, repeats: Array | None) -> Method | None:
    """A method that dependent rows do not fool, if they could fool the one that has run."""
    problem, is_singular = task.problem, dependence.has_null_space(task)
    repeats = _repeats(task) if repeats is None and is_singular else repeats
    if scheme.groups is None and repeats is not None and _are_notable(repeats):
        return _leaving_out(problem, _at_all_rows(repeats, problem), "loo")
    count = 0 if repeats is None else len(repeats) - int(repeats.max()) - 1
    maker = dependence.without_shared_null_space(task, count) if is_singular else None
    if maker is None or dependence.holds_whole_sets(maker, _held_out_sets(method)):
        return None
    fair = (
        BySplits(problem, method.splits, "", maker)
        if isinstance(method, BySplits)
        else SharedFactorisation(problem, maker=maker)
    )
    fair.name = "restricted"
    return fair


def _held_out_sets(method: Method) -> list[Array]:
    return [split.test for split in method.splits if len(split.test)] if isinstance(method, BySplits) else []


def _repeats(task: Task) -> Array | None:
    design = task.problem.design
    return dependence.repeated_rows(task) if design.n_rows <= _MOST_ROWS_PER_COLUMN * design.n_columns else None


def _are_notable(repeats: Array) -> bool:
    distinct = repeats.max() + 1
    return 2 < distinct < (1 - dependence.NOTABLE_SHARE) * len(repeats)


def _at_all_rows(labels: Array, problem: Problem) -> Array:
    """The rows of zero weight get one more label."""
    places = active_places(problem)
    return np.where(places >= 0, labels[places], labels.max() + 1)


def _may_be_fooled(selection: Selection, per_target: bool) -> bool:
    """A loss that falls steeply toward the smallest alpha may be a shared null direction's, which needs a spectrum."""
    curve = selection.curve
    order = np.argsort(curve.alphas)
    squared = curve.squared[order] if per_target else curve.squared[order].mean(1, keepdims=True)
    unexplained = selection.task.targets.norms**2 / selection.task.problem.design.total_weight
    return len(order) > 1 and bool((squared[0] < 1e-3 * (unexplained if per_target else unexplained.mean())).any())


def best_indices(curve: Curve, task: Task, per_target: bool) -> Array:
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
    tie_break = 0 if task.loss is not None and task.loss.first_wins_ties else np.minimum(squared, 1e308)
    return np.broadcast_to(np.where(is_tied, tie_break, np.inf).argmin(0), curve.squared.shape[1])
