"""`Sketch` runs Algorithms 1 and 2 of Li & Niu. The first is the second with one step."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._backend.host import Array, to_device
from ..._backend.precision import Precision
from ..._backend.products import column_norms
from ..._backend.progress import track
from ..._checks import limits
from ..._checks.values import check_count, check_flag
from ..._design import Design
from ..._factorisations.woodbury import SketchInverse
from ..base import Solver, Workspace
from ..certificate import Check, DualNorms, Sensitivity, check_dual, rounding_is_affordable
from ..system import Fit, System
from .schemes import Sampler, SamplingScheme, check_scheme, sketch_dtype

_HOPELESS_GROWTH = 1e8  # of the error bound, at which diverging steps end before they overflow
# Sound steps are random, and may lose a little ground. Diverging ones soon pass both of these.
_OBJECTIVE_SLACK, _DISTANCE_SLACK = 1e-2, 10
_NEWTON_STEPS = 30  # for the debiasing factor: a fixed number, so that the device is never waited for


@dataclass(frozen=True, eq=False)
class Sketch(Solver):
    """Estimate the solution as the paper does, with a sample of the columns in place of XXᵀ.

    It gives a random *estimate* of the ridge solution. Each further step draws a fresh sample to correct the
    residual, which multiplies the error by about `√(d / size)`, where `d` is the effective dimension. With
    `size` under about `5·d` the paper's steps can diverge, and they are then taken again with the safeguard. If
    `ridge` is given a `tol`, the steps stop once it is met.

    Args:
        size: the number of columns drawn, with replacement, at each step: the paper's r.
        scheme: the probabilities; see `sampling_probabilities`. A tensor gives one for each column.
        steps: the paper's m. One step is Algorithm 1, and more are Algorithm 2.
        pilot_size: the size of the pilot sketch of `"near_optimal"`: the paper's r₀. `size` by default.
        safeguard: mix the probabilities half and half with `"column_norm"`, and choose each step's length by
            an exact line search. The steps then cannot diverge. None uses it only if several plain steps diverge.
            False never does, and a divergence then raises a `ConvergenceWarning`.
        debias: divide the sketched Gram matrix by `1 - d / size`, with `d` estimated from the sketch. This
            removes most of a small sketch's bias.
    """

    size: int
    _: KW_ONLY
    scheme: SamplingScheme = "near_optimal"
    steps: int = 1
    pilot_size: int | None = None
    safeguard: bool | None = None
    debias: bool = False

    is_estimator: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count(self.size, "size")
        check_count(self.steps, "steps")
        limits.STEPS.check(self.steps, "Sketch")
        if self.pilot_size is not None:
            check_count(self.pilot_size, "pilot_size")
        if self.safeguard is not None:
            check_flag(self.safeguard, "safeguard")
        check_flag(self.debias, "debias")
        object.__setattr__(self, "scheme", check_scheme(self.scheme))


def solve_by_sketch(workspace: Workspace, system: System, sketch: Sketch) -> Fit:
    """Return the paper's estimate, taken again with the safeguard if several plain steps diverge."""
    has_pilot = isinstance(sketch.scheme, str) and sketch.scheme == "near_optimal"
    settings = replace(sketch, pilot_size=sketch.pilot_size or sketch.size) if has_pilot else sketch
    fit = _estimate(workspace, system, settings)
    if fit.diverged and sketch.safeguard is None and sketch.steps > 1:
        return _estimate(workspace, system, replace(settings, safeguard=True))
    return fit


def debiasing_factor(eigenvalues: Tensor, alpha: Tensor, size: int) -> Tensor:
    """Return 1 - d/r for each alpha, given the eigenvalues of the sketch's Gram matrix.

    A sketch at the penalty s acts like the full matrix at s / (1 - d/r), where d is its own effective dimension
    at s. So the factor f solves f = 1 - d(f·alpha) / r. The right side is concave and rising in f, so Newton's
    method falls to the largest root from 1.
    """
    values = eigenvalues.clamp_min(0)[:, None]
    factor = torch.ones_like(alpha)
    for _ in range(_NEWTON_STEPS):
        shifted = values + factor * alpha
        gap = factor - 1 + (values / shifted).sum(0) / size
        slope = 1 - (values * alpha / shifted.square()).sum(0) / size
        factor = (factor - gap / slope.clamp_min(1e-6)).clamp(1 / size, 1)
    return factor


def _estimate(workspace: Workspace, system: System, settings: Sketch) -> Fit:
    """Take the sketch's steps. They define the estimator, so no stall ends them and none is undone."""
    if not system.alpha.all():
        raise ValueError("alpha must be positive for Sketch, which divides by it. For alpha = 0 use Exact().")
    design = workspace.design
    sampler = Sampler(workspace, settings.scheme, settings.pilot_size)
    alpha = to_device(system.alpha, design.device)
    dual = torch.zeros_like(system.targets)
    residual = system.targets
    dtype = _first_check_dtype(design, system)
    history = []
    draws = []
    objectives = []
    distances = []
    for _ in track(range(settings.steps), "sketching", "step"):
        sample = sampler.draw(settings.size, replace(system, targets=residual), defensive=bool(settings.safeguard))
        draws.append((sample.index, sample.multipliers))
        columns = sample.columns(design, sketch_dtype(design, float(system.alpha.min())))
        step = _solve_sketch(design, columns, residual, system.alpha, settings)
        if settings.safeguard:
            curvature = (step * (design.gram_times(step, Precision.of(dtype)) + alpha * step)).sum(0)
            step *= ((step * residual).sum(0) / curvature).nan_to_num(0, 0, 0)
        dual = dual + step
        check = check_dual(design, system, dual, dtype)
        sensitivity = Sensitivity.of(system.alpha, 0.0, design.max_eigenvalue_bound)  # known only after a pass
        if dtype == torch.float32 and not rounding_is_affordable(check.norms, sensitivity, system):
            dtype = torch.float64
            check = check_dual(design, system, dual, dtype)
        residual = check.residual
        errors = check.norms.errors(sensitivity, needs_dual=False)
        distances.append(check.norms.distance(sensitivity))
        # A unit target has no coefficients larger than `residual_to_coef`, so a wild estimate shows as one.
        np.fmax(errors.estimate, distances[-1] / sensitivity.residual_to_coef, out=errors.estimate)
        history.append(errors.estimate)
        objectives.append(_dual_objective(design, system, check))
        is_met = system.tol is not None and (errors.estimate <= system.tol).all()
        if is_met or not (distances[-1] <= _HOPELESS_GROWTH * distances[0]).all():
            break
    diverged = not settings.safeguard and _has_diverged(np.stack(objectives), np.stack(distances))
    fit = Fit(check.coef, dual, check.norms.coef, errors, settings, history)
    return replace(fit, advice=_advice(settings, diverged), diverged=diverged, draws=draws)


def _first_check_dtype(design: Design, system: System) -> torch.dtype:
    """Return float64 if the product with A alone would round too much, since a second check costs a pass."""
    dtype = design.precision
    ones = np.ones_like(system.alpha)
    rounding = design.rounding(dtype, design.estimated_norms)
    least = DualNorms.expected(replace(system, noise=0 * ones), rounding, dtype, 0 * ones, ones, 0 * ones)
    sensitivity = Sensitivity.of(system.alpha, 0.0, 2 * design.estimated_norms.stored)
    return dtype if rounding_is_affordable(least, sensitivity, replace(system, needs_dual=False)) else torch.float64


def _solve_sketch(design: Design, columns: Tensor, right: Tensor, alpha: Array, settings: Sketch) -> Tensor:
    """Return (SSᵀ + alpha·I)⁻¹ @ right for the sketch S = `columns`, with any debiasing."""
    inverse = SketchInverse(columns)
    if settings.debias:
        eigenvalues = torch.linalg.eigvalsh(inverse.gram.double()).cpu()
        factor = design.to_host(debiasing_factor(eigenvalues, to_device(alpha, eigenvalues.device), settings.size))
        step = inverse.solve(right, alpha * factor) * to_device(factor, right.device)
    else:
        step = inverse.solve(right, alpha)
    if not math.isfinite(design.to_host(column_norms(step).sum())):
        raise ValueError(
            "alpha is too small beside the scale of X for Sketch: it is lost in the rounding of the sketched "
            "Gram matrix. Raise alpha, or use the default solver."
        )
    return step


def _dual_objective(design: Design, system: System, check: Check) -> Array:
    """Return ½cᵀMc - cᵀY, which is zero at the start, and which each step of a sound iteration lowers."""
    return design.to_host(-(check.unknown * (system.targets + check.residual)).sum(0) / 2)


def _advice(settings: Sketch, diverged: bool) -> str:
    if not diverged:
        return "Give Sketch more steps or a larger size, or use the default solver."
    pilot = " and pilot_size" if settings.pilot_size else ""
    safeguard = " Several steps also converge with safeguard=True." if settings.steps > 1 else ""
    return (
        f"A sketch of size {settings.size} is too small for this X and alpha. Raise size{pilot} to over 5 times "
        f"theory.effective_dimension(X, alpha), raise alpha, or use the default solver.{safeguard}"
    )


def _has_diverged(objectives: Array, distances: Array) -> bool:
    """Return whether the last iterate is worse than zero, worse than an earlier one, or moving away."""
    best = np.minimum(objectives.min(0), 0)
    is_near_best = objectives[-1] <= best * (1 - _OBJECTIVE_SLACK)
    is_near_closest = distances[-1] <= _DISTANCE_SLACK * distances.min(0)
    return not (is_near_best & is_near_closest).all()


def replay(
    columns: Tensor, targets: Tensor, alpha: Tensor, draws: list[tuple[Tensor, Tensor]], settings: Sketch
) -> Tensor:
    """Return the dual that `_estimate` finds for A = `columns` with these draws, in a way that autograd can follow."""
    dual = torch.zeros_like(targets)
    residual = targets

    def apply(vectors: Tensor) -> Tensor:
        return columns @ (columns.T @ vectors) + alpha * vectors

    for index, multipliers in draws:
        sketch = columns[:, index] * multipliers
        thin = sketch.shape[1] < len(sketch)
        gram = sketch.T @ sketch if thin else sketch @ sketch.T
        factor = torch.ones_like(alpha)
        if settings.debias:
            factor = debiasing_factor(torch.linalg.eigvalsh(gram), alpha, settings.size)
        shift = alpha * factor
        shifted = gram + shift[:, None, None] * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        inner = torch.linalg.solve(shifted, (sketch.T @ residual if thin else residual).T[..., None])[..., 0].T
        step = factor * ((residual - sketch @ inner) / shift if thin else inner)
        if settings.safeguard:
            curvature = (step * apply(step)).sum(0)
            step = step * (step * residual).sum(0) / torch.where(curvature > 0, curvature, 1)
        dual = dual + step
        residual = targets - apply(dual)
    return dual
