"""The candidates for alpha: the default ones, and a look past the edge of the user's."""

import math

import torch
from torch import Tensor

from .._problem import Problem
from .._warnings import warn
from .iterative import NoEstimateError
from .losses import Method

_EDGE_GAIN = 0.02
_MOST_EDGE_TARGETS = 256


def default_alphas(mean_square: float) -> Tensor:
    """The best alpha is roughly `mean_square` times the ratio of noise to signal, whatever the shape of X."""
    if not 1e-300 < mean_square < 1e300 and mean_square != 0:
        raise ValueError("X is too large or too small for a grid of alphas to follow its scale: rescale it.")
    return (mean_square or 1.0) * torch.logspace(-6, 3, 19, dtype=torch.float64, device="cpu")


def look_past_edge(
    method: Method, problem: Problem, grid: Tensor, chosen: Tensor, y: Tensor, squared: Tensor | None = None
) -> None:
    """Warn if an alpha beyond the grid beats the `chosen` ones, whose `squared` errors may be known already.

    A grid far from the data's scale has a flat curve, whose slope says nothing, not even which way to look.
    """
    if grid.min() == grid.max():
        return
    for side, edge, direction in (("largest", float(grid.max()), 1), ("smallest", float(grid.min()), -1)):
        at_edge = (chosen == edge).nonzero()[:, 0]
        # With an alpha for each target, some fall at an edge by chance.
        if edge == 0 or len(at_edge) < len(chosen) / 10:
            continue
        sample = at_edge[:: math.ceil(len(at_edge) / _MOST_EDGE_TARGETS)]
        natural = [problem.mean_square * ratio for ratio in (0.03, 1.0)]
        far = [alpha for alpha in natural if alpha > 0 and not grid.min() / 30 < alpha < grid.max() * 30]
        beyond = grid.new_tensor([edge * 4.0**direction, *far])
        if squared is None:
            squared = method.curve(grid.new_tensor([edge]), y, None).squared[0]
        try:
            losses = method.curve(beyond, y[:, sample.to(y.device)], None).squared.mean(1)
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
