"""The candidates for alpha: the default ones, how they follow the loss, and a look past the edge of the user's."""

import math
from functools import partial

import numpy as np

from .._backend.factor import fixed_probes
from .._backend.host import Array
from .._backend.warnings import warn
from .._design.rounding import constant_columns
from .._factorisations import Spectrum
from .._held_out.base import Curve, CVTargets, HeldOutMethod, pooled
from .._held_out.stochastic_loo import NoEstimateError
from .._problem.dwarfing import large_columns
from .._problem.single import DEFAULT_TOL, Problem

_STEP = math.sqrt(10)
EDGE_GAIN = 0.02
_SLOPE = 0.005  # the fall in the loss over one step for which the default grid goes on
_LIKELIHOOD_SLOPE = 0.003  # the same, in units of log likelihood
_MOST_EDGE_TARGETS = 256
# In units of ‖A‖_F². Under the first, float64 cannot confirm a fit to six digits. Over the second, the fit no longer
# changes.
_REACH = 1e-19, 1e3


def default_alphas(mean_square: float) -> Array:
    """The best alpha is roughly `mean_square` times the ratio of noise to signal, whatever the shape of X."""
    if not 1e-280 < mean_square < 1e280 and mean_square != 0:
        raise ValueError("X is too large or too small for a grid of alphas to follow its scale: rescale it.")
    return (mean_square or 1.0) * np.logspace(-6, 3, 19)


def finest_scale(problem: Problem) -> float:
    """An alpha at which X's weakest part begins to be fitted. A few large columns set m, and can hide all the rest.

    The n largest columns may fill the space, so the scale is that of what lies beyond them, or of the smallest column.
    """
    design, factors, squares = problem.design, problem.workspace.factors, _column_squares(problem)
    if not len(squares):
        return math.inf
    count = max(1, len(squares) - design.n_rows)
    scale = np.partition(squares, count - 1)[:count].sum() / min(design.n_rows, count)
    # A large direction that no single column shows, such as a nuisance factor, leaves its mark on the spectrum.
    if isinstance(factors.reduction, Spectrum):
        values = design.comm.to_host(factors.reduction.values)
        scale = values[values > 1e3 * factors.noise].min(initial=scale)
    elif factors.reduction is not None and factors.floor(scale / 1e3) < scale / 1e5 and _has_hidden_bulk(problem):
        factors.spectrum()
        return finest_scale(problem)
    return float(scale) * problem.workspace.alpha_unit


def _column_squares(problem: Problem) -> Array:
    """Return the squared norms of the columns that hold more than rounding."""
    design, moments = problem.design, problem.design.moments
    squares = design.column_squares
    if design.has_intercept:
        deviations = moments.norms / math.sqrt(design.total_weight)
        is_constant = problem.workspace.keep(
            "constant", partial(constant_columns, design.source, deviations, moments.mean)
        )
        squares = squares.masked_fill(is_constant, 0)
    found = design.comm.to_host(design.comm.concatenate(squares, 0))
    return found[found > 0]


def _lowest_alpha(problem: Problem) -> float:
    """Return the least alpha that float64 can settle. Columns that dwarf the rest are solved apart, so do not count."""
    squares, dimension = _column_squares(problem), problem.design.centred_dim
    while (is_large := large_columns(squares, dimension)) is not None:
        squares, dimension = squares[~is_large], dimension - int(is_large.sum())
    return _REACH[0] * (float(squares.sum()) or problem.design.energy) * problem.workspace.alpha_unit


def _has_hidden_bulk(problem: Problem) -> bool:
    """Whether much of the spectrum lies under the default grid, by a trace from a few probes."""
    design, reduction = problem.design, problem.workspace.factors.reduction
    assert reduction is not None
    alpha = 1e-6 * design.energy / design.n_rows
    probes = design.projector(fixed_probes(design.n_rows, 4, design.device))
    return float(design.comm.to_host((probes * reduction.solve(probes, np.full(4, alpha))).mean())) * alpha > 0.25


def follow_loss(method: HeldOutMethod, task: CVTargets, curve: Curve, per_target: bool) -> Curve:
    """Extend the default grid while the loss falls at an edge, or while part of X is under its reach."""
    problem = task.problem
    if problem.is_trivial:
        return curve
    lowest, highest = _lowest_alpha(problem), _REACH[1] * problem.mean_square * problem.n_active
    falls = partial(_falls, task=task, per_target=per_target, is_likelihood=method.name == "reml")
    extended = curve
    while extended.alphas[-1] < highest and falls(extended, -1):
        extended = extended.joined(method.curve(task, extended.alphas[-1] * _STEP ** np.arange(1, 5)))
    finest = finest_scale(problem) / 100
    while falls(extended, 0) or extended.alphas[0] > max(finest, lowest * _STEP):
        more = extended.alphas[0] / _STEP ** np.arange(6, 0, -1)
        if not (more >= lowest).any() or not np.isfinite(extended.squared[0]).all():
            break
        extended = extended.joined(method.curve(task, more[more >= lowest]))
        finest = finest_scale(problem) / 100  # a more exact factorisation may have been made, which sees further
    settled = np.flatnonzero(np.isfinite(extended.squared).all(1))
    smallest = extended.alphas[settled[0]] if len(settled) > 1 else 0
    is_hidden = smallest > finest and (_column_squares(problem) * problem.workspace.alpha_unit < smallest).mean() > 0.25
    if smallest and (is_hidden or falls(extended, int(settled[0]))):
        cause = "Many columns are too small to count" if is_hidden else "The held-out loss is still falling"
        warn(
            f"{cause} at alpha={smallest:.3g}, the smallest that float64 can settle for this X, so the best alpha may "
            f"be past the edge of the grid.{problem.advice_on_scales or ' If y has no noise, this alpha will serve.'}",
            UserWarning,
        )
    if method.name == "reml":  # its maximum is sought between the points, so every one may count
        return extended
    before, after = (pooled(part.chosen, per_target).min(0) for part in (curve, extended))
    return extended if (after < before - _SLOPE * np.abs(before)).any() else curve


def _falls(curve: Curve, edge: int, *, task: CVTargets, per_target: bool, is_likelihood: bool) -> bool:
    """Whether some best loss is at this edge and still falling, and is not yet under what `tol` could notice."""
    chosen, squared = pooled(curve.chosen, per_target), pooled(curve.squared, per_target)
    variance = pooled(task.variances[None], per_target)[0]
    inner = edge + (1 if edge >= 0 else -1)
    is_best = chosen[edge] - 3 * np.maximum(chosen[inner] - chosen[edge], 0) <= chosen.min(0)  # or soon would be
    is_falling = squared[edge] < (1 - _SLOPE) * squared[inner]
    if is_likelihood:  # a log likelihood has no natural origin, so only its differences count
        is_falling = chosen[edge] < chosen[inner] - _LIKELIHOOD_SLOPE
    is_noticeable = squared[edge] > (DEFAULT_TOL[task.problem.dtype] / 10) ** 2 * variance
    return bool((is_best & is_falling & is_noticeable).any())


def look_past_edge(
    method: HeldOutMethod, task: CVTargets, grid: Array, chosen: Array, squared: Array | None = None
) -> None:
    """Warn if an alpha beyond the grid beats the `chosen` ones, whose `squared` errors may be known already.

    A grid far from the data's scale has a flat curve, whose slope says nothing, not even which way to look.
    """
    problem = task.problem
    if grid.min() == grid.max():
        return
    # A variance component is wanted for itself, so half a unit of log likelihood counts.
    is_likelihood = method.name == "reml"
    least_gain = min(EDGE_GAIN, 1 / problem.design.centred_dim) if is_likelihood else EDGE_GAIN
    for side, edge, direction in (("largest", float(grid.max()), 1), ("smallest", float(grid.min()), -1)):
        at_edge = np.flatnonzero(chosen == edge)
        # With an alpha for each target, some fall at an edge by chance.
        if edge == 0 or len(at_edge) < len(chosen) / 10:
            continue
        sample = at_edge[:: math.ceil(len(at_edge) / _MOST_EDGE_TARGETS)]
        natural = [problem.mean_square * ratio for ratio in (0.03, 1.0)]
        if not problem.is_trivial and (finest := finest_scale(problem)) < 1e-3 * problem.mean_square:
            natural.append(finest)
        far = [alpha for alpha in natural if alpha > 0 and not grid.min() / 30 < alpha < grid.max() * 30]
        beyond = np.array([edge * 4.0**direction, *far] + [edge * 1.5**direction] * is_likelihood)
        if squared is None:
            squared = method.curve(task.select(np.arange(len(chosen))), np.array([edge])).squared[0]
        try:
            losses = method.curve(task.select(sample), beyond).squared.mean(1)
        except NoEstimateError:
            continue
        gain = float((squared[sample].mean() - losses.min()) * len(at_edge) / squared.sum())
        if gain > least_gain:
            effect = "has a higher likelihood" if is_likelihood else f"lowers the held-out squared error by {gain:.0%}"
            warn_of_edge(edge, side, float(beyond[losses.argmin()]), effect)


def warn_of_edge(edge: float, side: str, better: float, effect: str) -> None:
    warn(
        f"The chosen alpha, {edge:.3g}, is the {side} of alphas, at the edge of the grid, and {better:.3g} {effect}. "
        "Widen alphas, or pass alphas=None for a grid that follows the data's scale.",
        UserWarning,
    )
