"""The default grid follows the data's scale and the loss. A user's grid is checked past its edge."""

import math

import numpy as np

from .._backend.host import Array
from .._backend.warnings import warn
from .._held_out.base import Curve, pooled
from .criterion import Criterion

_LOWEST_DEFAULT, _HIGHEST_DEFAULT = -6, 3  # the powers of ten, times m, that the default grid spans
_STEP = math.sqrt(10)  # a loss is flat enough near its minimum that half a decade costs well under 1% of it
_STEPS_UP, _STEPS_DOWN = 4, 6  # that one extension adds
_HIGHEST_ALPHA = 1e3  # of ‖A‖_F²: past it the fit is within 0.1% of a constant
_UNDER_FINEST = 100  # this far under the finest scale, 99% of even that part of X is fitted
_SLOPE = 0.005  # the fall in the loss over one step for which the default grid goes on: less is within its own noise
_LIKELIHOOD_SLOPE = 0.003  # the same, in units of log likelihood
_HIDDEN_COLUMNS = 0.25  # the share of the columns that may lie under the grid's reach without a warning
EDGE_GAIN = 0.02  # of the squared error, from which a better alpha past the user's grid is worth a warning
_AT_EDGE_BY_CHANCE = 0.1  # the share of the targets that may choose an edge, when each has its own alpha
_MOST_EDGE_TARGETS = 256  # a sample this large shows a gain of 2%
_USUAL_ALPHAS = 0.03, 1, 30  # of m: where the best alpha lies for clean targets, noisy ones, and nearly pure noise
_FAR_UNDER_M = 1e-3  # a finest scale under this much of m is tried too
_PAST_EDGE, _JUST_PAST_EDGE = 4.0, 1.5  # the factors beyond an edge; the second is for a likelihood's narrow peak
_NEAR_GRID = 30  # an alpha within this factor of the grid is judged by the step past its edge


def default_alphas(mean_square: float) -> Array:
    """Return 19 half-decades around m. The best alpha is roughly m times the ratio of noise to signal."""
    if not 1e-280 < mean_square < 1e280 and mean_square != 0:
        raise ValueError("X is too large or too small for a grid of alphas to follow its scale: rescale it.")
    return (mean_square or 1.0) * np.logspace(
        _LOWEST_DEFAULT, _HIGHEST_DEFAULT, 2 * (_HIGHEST_DEFAULT - _LOWEST_DEFAULT) + 1
    )


def reachable_alphas(criterion: Criterion, given: Array | None) -> Array:
    """Return, in order, every alpha that the rules here can ask for, for a criterion that must find all at once."""
    if given is not None:
        return np.unique(np.r_[given, _past_edge(criterion, given, 1), _past_edge(criterion, given, -1)])
    grid = default_alphas(criterion.mean_square)
    if criterion.is_trivial:
        return grid
    down = math.ceil(math.log(grid[0] / criterion.lowest_alpha(), _STEP))
    up = math.ceil(math.log(_highest_alpha(criterion) / grid[-1], _STEP)) + _STEPS_UP
    return np.r_[grid[0] / _STEP ** np.arange(down, 0, -1), grid, grid[-1] * _STEP ** np.arange(1, up + 1)]


def _highest_alpha(criterion: Criterion) -> float:
    return _HIGHEST_ALPHA * criterion.mean_square * criterion.n_rows


def follow_loss(criterion: Criterion, curve: Curve, per_target: bool) -> Curve:
    """Extend the default grid while the loss falls at an edge, or while part of X is under its reach.

    The extension is kept only if it lowers a loss.
    """
    if criterion.is_trivial:
        return curve
    extended = curve
    while extended.alphas[-1] < _highest_alpha(criterion) and _falls(criterion, extended, -1, per_target):
        extended = extended.joined(criterion.curve(extended.alphas[-1] * _STEP ** np.arange(1, _STEPS_UP + 1)))
    lowest = criterion.lowest_alpha()
    while True:
        finest = criterion.finest_scale() / _UNDER_FINEST  # anew, since a more exact factorisation sees further
        more = extended.alphas[0] / _STEP ** np.arange(_STEPS_DOWN, 0, -1)
        more = more[more >= lowest]
        is_wanted = extended.alphas[0] > finest or _falls(criterion, extended, 0, per_target)
        if not (is_wanted and len(more) and np.isfinite(extended.squared[0]).all()):
            break
        extended = extended.joined(criterion.curve(more))
    if criterion.has_columns:
        _warn_if_cut_short(criterion, extended, finest, per_target)
    else:
        _warn_if_indefinite(criterion, extended, per_target)
    if criterion.is_likelihood:  # its maximum is sought between the points, so every one may count
        return extended
    before = pooled(curve.losses, per_target).min(0)
    after = pooled(extended.losses, per_target).min(0)
    return extended if (after < before - _SLOPE * np.abs(before)).any() else curve


def _warn_if_indefinite(criterion: Criterion, curve: Curve, per_target: bool) -> None:
    """Warn if the loss is still falling at the least alpha that a `Gram` allows."""
    first = int(np.isfinite(curve.losses).all(1).argmax())
    if first < len(curve.alphas) - 1 and _falls(criterion, curve, first, per_target):
        warn(
            f"The loss is still falling at alpha={curve.alphas[first]:.3g}, but not far under that K + alpha·I is no "
            "longer clearly positive definite. Give K more digits, or check that it is a kernel.",
            UserWarning,
        )


def _falls(criterion: Criterion, curve: Curve, edge: int, per_target: bool) -> bool:
    """Return whether some best loss is at this edge and still falling, and is not yet too small to matter."""
    losses = pooled(curve.losses, per_target)
    squared = pooled(curve.squared, per_target)
    inner = edge + (1 if edge >= 0 else -1)
    fall = np.maximum(losses[inner] - losses[edge], 0)
    is_best = losses[edge] - 3 * fall <= losses.min(0)  # or would be after three more such steps
    if criterion.is_likelihood:  # which has no natural origin, so only its differences count
        is_falling = losses[edge] < losses[inner] - _LIKELIHOOD_SLOPE
    else:
        is_falling = squared[edge] < (1 - _SLOPE) * squared[inner]
    is_noticeable = squared[edge] > pooled(criterion.negligible_errors()[None], per_target)[0]
    return bool((is_best & is_falling & is_noticeable).any())


def _warn_if_cut_short(criterion: Criterion, curve: Curve, finest: float, per_target: bool) -> None:
    """Warn if the grid had reason to go on down, and float64 stopped it."""
    settled = np.flatnonzero(np.isfinite(curve.squared).all(1))
    if len(settled) < 2:
        return
    smallest = curve.alphas[settled[0]]
    is_hidden = smallest > finest and (criterion.column_squares() < smallest).mean() > _HIDDEN_COLUMNS
    if is_hidden or _falls(criterion, curve, int(settled[0]), per_target):
        cause = "Many columns are too small to count" if is_hidden else "The held-out loss is still falling"
        cure = criterion.advice_on_scales() or " If y has no noise, this alpha will serve."
        warn(
            f"{cause} at alpha={smallest:.3g}, the smallest that float64 can settle for this X, so the best alpha may "
            f"be past the edge of the grid.{cure}",
            UserWarning,
        )


def look_past_edge(criterion: Criterion, grid: Array, chosen: Array, squared: Array | None = None) -> None:
    """Warn if an alpha beyond the grid beats the (k,) `chosen` ones, whose `squared` errors may be known already."""
    if grid.min() == grid.max():
        return
    # A variance component is wanted for itself, so half a unit of log likelihood counts.
    least_gain = min(EDGE_GAIN, 1 / criterion.dimension) if criterion.is_likelihood else EDGE_GAIN
    for side, edge, direction in (("largest", float(grid.max()), 1), ("smallest", float(grid.min()), -1)):
        at_edge = np.flatnonzero(chosen == edge)
        if edge == 0 or len(at_edge) < _AT_EDGE_BY_CHANCE * len(chosen):
            continue
        sample = at_edge[:: math.ceil(len(at_edge) / _MOST_EDGE_TARGETS)]
        beyond = _past_edge(criterion, grid, direction)
        # A curve for targets that share an alpha may know only their total, so a sample is scored at the edge too.
        is_known = squared is not None and len(sample) == len(at_edge)
        if (errors := criterion.squared_errors(sample, beyond if is_known else np.r_[beyond, edge])) is None:
            continue
        losses = errors.mean(1)[: len(beyond)]
        at_choice = squared[sample].mean() if is_known and squared is not None else errors[-1].mean()
        share = len(at_edge) / len(chosen) if squared is None else squared[at_edge].sum() / squared.sum()
        gain = float((1 - losses.min() / at_choice) * share)
        if gain > least_gain:
            effect = f"lowers the held-out squared error by {gain:.0%}"
            warn(
                f"The chosen alpha, {edge:.3g}, is the {side} of alphas, at the edge of the grid, and "
                f"{beyond[losses.argmin()]:.3g} {'has a higher likelihood' if criterion.is_likelihood else effect}. "
                "Widen alphas, or pass alphas=None for a grid that follows the data's scale.",
                UserWarning,
            )


def _past_edge(criterion: Criterion, grid: Array, direction: int) -> Array:
    """Return the alphas to try beyond the grid's top, if `direction` is 1, or beyond its bottom, if it is -1.

    A grid far from the data's scale has a flat curve, whose slope says nothing, not even which way to look. So the
    alphas that usually suit such data are tried too.
    """
    edge = grid.max() if direction > 0 else grid.min()
    usual = [share * criterion.mean_square for share in _USUAL_ALPHAS]
    if not criterion.is_trivial and (finest := criterion.finest_scale()) < _FAR_UNDER_M * criterion.mean_square:
        usual.append(finest)
    far = [alpha for alpha in usual if alpha > 0 and not grid.min() / _NEAR_GRID < alpha < grid.max() * _NEAR_GRID]
    near = [edge * _JUST_PAST_EDGE**direction] if criterion.is_likelihood else []
    return np.array([edge * _PAST_EDGE**direction, *far, *near])
