"""The effective dimension."""

import math
from typing import Any, Literal

import torch

from .._inputs import NO_TARGETS, Inputs, Options
from .._linalg.speeds import speeds
from .._problem import Problem
from .._sampling import random_signs
from .._solvers import PCG, System
from .._solvers.automatic import step_seconds
from .._solvers.exact import ExactEngine
from .._solvers.factors import gram_fits
from .._solvers.pcg import PCGEngine
from .._warnings import warn

_PROBES = 32
_PROBE_TOL = 0.03  # the trace's error is of second order in this


@torch.no_grad()
def effective_dimension(
    X: Any,
    alpha: float = 1.0,
    *,
    method: Literal["auto", "exact", "estimate"] = "auto",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> float:
    """d = tr(XXᵀ(XXᵀ + alpha·I)⁻¹): the number of directions that the fit uses, and the unit of a sketch's size.

    Args:
        X: one matrix, of any kind that `ridge` takes.
        alpha: one number. Zero gives the numerical rank.
        method: `"exact"` factorises. `"estimate"` solves for 32 random probes, and has a relative standard error
            of at most `1 / (4·√d)`. `"auto"` estimates where that is faster and the exact way takes seconds.
        fit_intercept: whether X is centred. The intercept itself is not counted.
        sample_weight: as in `ridge`.
        device: as in `ridge`.
        generator: as in `ridge`.
        progress: as in `ridge`.
    """
    if method not in ("auto", "exact", "estimate"):
        raise ValueError(f"method must be 'auto', 'exact' or 'estimate', got {method!r}.")
    inputs = Inputs(X, NO_TARGETS, alpha, sample_weight, device, Options(None, None, fit_intercept, generator))
    if method == "estimate" and inputs.alpha[0] == 0:
        raise ValueError("alpha must be positive for method='estimate'. For the rank, use method='exact'.")
    with inputs.working(progress):
        problem = inputs.single_problem("effective_dimension")
        features, penalty = problem.features, float(problem.scaled_alpha(inputs.alpha)[0])
        if features.moments.energy == 0:
            return 0.0
        if method == "auto" and penalty > 0:
            exact = 2 * features.cost().gram + speeds(features.device).eigh_seconds(features.side, torch.float64)
            is_slow = exact > max(2, 20 * step_seconds(features, _PROBES))
            method = "estimate" if is_slow or not gram_fits(features, torch.float64) else "exact"
        if method == "estimate":
            return _estimate(problem, penalty)
        values = ExactEngine(features).spectrum(penalty).values
        return float(torch.where(values > 0, values / (values + penalty), 0).sum())


def _estimate(problem: Problem, alpha: float) -> float:
    features = problem.features
    probes = random_signs(features, _PROBES, problem.generator)
    penalties = torch.full((_PROBES,), alpha, dtype=torch.float64, device="cpu")
    fit = PCGEngine(features, PCG(), problem.generator).solve(
        System(probes, penalties, _PROBE_TOL, probes.new_ones(_PROBES))
    )
    if not fit.meets(_PROBE_TOL):
        warn(f"The estimate of the effective dimension did not converge. {fit.trouble}")
    # zᵀ(z - alpha·c) = zᵀAAᵀM⁻¹z, whose mean is d / n.
    return math.fsum((probes * (probes - alpha * fit.dual)).sum(0).tolist()) * features.n / _PROBES
