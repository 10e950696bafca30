"""The effective dimension is found exactly, or estimated from random probes."""

import math
from typing import Any, Literal

import torch

from .._api.arguments import NO_TARGETS
from .._api.problem import SingleUseProblem
from .._backend.memory import refusing_exhaustion
from .._backend.warnings import warn
from .._plan import solves as plan
from .._solvers import PCG, System, Workspace, solve_system
from .._solvers.sketch.sampling import random_signs

_PROBES = 32  # which give a relative standard error of at most 1 / (4·√d)
_PROBE_TOL = 0.03  # the trace's error is of second order in this


@refusing_exhaustion
@torch.no_grad()
def effective_dimension(
    X: Any,
    alpha: float = 1.0,
    *,
    method: Literal["auto", "exact", "estimate"] = "auto",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_factor: Any = None,
    standardize: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | int | None = None,
    progress: bool | None = None,
) -> float:
    """Return d = tr(XXᵀ(XXᵀ + alpha·I)⁻¹), the number of directions that the fit uses.

    It is the unit of a sketch's size.

    Args:
        X: one matrix, of any kind that `ridge` takes.
        alpha: one number. Zero gives the numerical rank.
        method: `"exact"` factorises. `"estimate"` solves for 32 random probes, and has a relative standard error
            of at most `1 / (4·√d)`. `"auto"` estimates where that is faster and the exact way takes seconds.
        fit_intercept: whether X is centred. The intercept itself is not counted.
        sample_weight: as in `ridge`.
        penalty_factor: as in `ridge`.
        standardize: as in `ridge`.
        dtype: as in `ridge`.
        device: as in `ridge`.
        generator: as in `ridge`.
        progress: as in `ridge`.
    """
    if method not in ("auto", "exact", "estimate"):
        raise ValueError(f"method must be 'auto', 'exact' or 'estimate', got {method!r}.")
    given = SingleUseProblem(
        "effective_dimension",
        X,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        penalty_factor=penalty_factor,
        standardize=standardize,
        dtype=dtype,
        device=device,
        generator=generator,
        progress=progress,
    )
    penalties = given.arguments.check_call(NO_TARGETS, alpha).host_alpha
    if method == "estimate" and penalties[0] == 0:
        raise ValueError("alpha must be positive for method='estimate'. For the rank, use method='exact'.")
    with given.opened() as problem:
        workspace = problem.workspace
        penalty = float(problem.units.design_alpha(penalties)[0])
        if problem.is_trivial:
            return 0.0
        if method == "estimate" or (method == "auto" and penalty and plan.estimates_trace(workspace.facts(), _PROBES)):
            return _estimate(workspace, penalty)
        values = workspace.factorisations.accurate_svd(penalty).values
        return float(torch.where(values > 0, values / (values + penalty), 0).sum())


def _estimate(workspace: Workspace, alpha: float) -> float:
    """Return Hutchinson's estimate, which uses that zᵀ(z - alpha·M⁻¹z) = zᵀAAᵀM⁻¹z has the mean d / n."""
    probes = random_signs(workspace.design, _PROBES, workspace.randomness.stream())
    fit = solve_system(workspace, System.of(probes, alpha, _PROBE_TOL), PCG())
    if len(fit.unmet(_PROBE_TOL)):
        warn(f"The estimate of the effective dimension did not converge. {fit.advice}")
    return math.fsum((probes * (probes - alpha * fit.dual)).sum(0).tolist()) * len(probes) / _PROBES
