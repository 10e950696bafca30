"""The candidates for alpha: the default ones, and a look past the edge of the user's."""

import math

import numpy as np

from .._backend.host import Array, to_device
from .._warnings import warn
from .estimate import NoEstimateError
from .method import Method, Task

_EDGE_GAIN = 0.02
_MOST_EDGE_TARGETS = 256


def default_alphas(mean_square: float) -> Array:
    """The best alpha is roughly `mean_square` times the ratio of noise to signal, whatever the shape of X."""
    if not 1e-300 < mean_square < 1e300 and mean_square != 0:
        raise ValueError("X is too large or too small for a grid of alphas to follow its scale: rescale it.")
    return (mean_square or 1.0) * np.logspace(-6, 3, 19)


def look_past_edge(method: Method, task: Task, grid: Array, chosen: Array, squared: Array | None = None) -> None:
    """Warn if an alpha beyond the grid beats the `chosen` ones, whose `squared` errors may be known already.

    A grid far from the data's scale has a flat curve, whose slope says nothing, not even which way to look.
    """
    problem, y = task.problem, task.y
    if grid.min() == grid.max():
        return
    for side, edge, direction in (("largest", float(grid.max()), 1), ("smallest", float(grid.min()), -1)):
        at_edge = np.flatnonzero(chosen == edge)
        # With an alpha for each target, some fall at an edge by chance.
        if edge == 0 or len(at_edge) < len(chosen) / 10:
            continue
        sample = at_edge[:: math.ceil(len(at_edge) / _MOST_EDGE_TARGETS)]
        natural = [problem.mean_square * ratio for ratio in (0.03, 1.0)]
        far = [alpha for alpha in natural if alpha > 0 and not grid.min() / 30 < alpha < grid.max() * 30]
        beyond = np.array([edge * 4.0**direction, *far])
        if squared is None:
            squared = method.curve(Task(problem, y), np.array([edge])).squared[0]
        try:
            losses = method.curve(Task(problem, y[:, to_device(sample, y.device)]), beyond).squared.mean(1)
        except NoEstimateError:
            continue
        gain = float((squared[sample].mean() - losses.min()) * len(at_edge) / squared.sum())
        if gain > _EDGE_GAIN:
            warn(
                f"The chosen alpha, {edge:.3g}, is the {side} of alphas, at the edge of the grid, and "
                f"{float(beyond[losses.argmin()]):.3g} lowers the held-out squared error by {gain:.0%}. "
                "Widen alphas, or pass alphas=None for a grid that follows the data's scale.",
                UserWarning,
            )
