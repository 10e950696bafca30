"""Algorithms 1 and 2 of Li & Niu. The first is the second with one step."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from .._checks import check_count, check_flag
from .._features import Features
from .._linalg.factor import SketchInverse
from .._linalg.products import column_norms
from .._progress import track
from .base import Engine, Fit, Solver, System, check_dual, gain, relative_errors
from .schemes import Sampler, Scheme, check_scheme, sketch_dtype, solve_sketched

_HOPELESS_GROWTH = 1e8


@dataclass(frozen=True, eq=False)
class Sketch(Solver):
    """The paper's estimator: solve with a sample of the columns in place of XXᵀ.

    It gives a random *estimate* of the ridge solution. Each further step draws a fresh sample to correct the
    residual, which multiplies the error by about `√(d / size)`, where `d` is the effective dimension. With
    `size` under about `5·d` the steps can diverge; that raises a `ConvergenceWarning`. If `ridge` is given a
    `tol`, the steps stop once it is met.

    Args:
        size: the number of columns drawn, with replacement, at each step: the paper's r.
        scheme: the probabilities; see `sampling_probabilities`. A tensor gives one for each column.
        steps: the paper's m. One step is Algorithm 1, and more are Algorithm 2.
        pilot_size: the size of the pilot sketch of `"near_optimal"`: the paper's r₀. `size` by default.
        safeguard: mix the probabilities half and half with `"column_norm"`, and choose each step's length by
            an exact line search. The steps then cannot diverge.
        debias: divide the sketched Gram matrix by `1 - d / size`, with `d` estimated from the sketch. This
            removes most of a small sketch's bias.
    """

    size: int
    _: KW_ONLY
    scheme: Scheme = "near_optimal"
    steps: int = 1
    pilot_size: int | None = None
    safeguard: bool = False
    debias: bool = False

    def __post_init__(self) -> None:
        check_count(self.size, "size")
        check_count(self.steps, "steps")
        if self.pilot_size is not None:
            check_count(self.pilot_size, "pilot_size")
        check_flag(self.safeguard, "safeguard")
        check_flag(self.debias, "debias")
        object.__setattr__(self, "scheme", check_scheme(self.scheme))

    def _start(self, features: Features, generator: torch.Generator | None) -> "SketchEngine":
        has_pilot = isinstance(self.scheme, str) and self.scheme == "near_optimal"
        settings = replace(self, pilot_size=self.pilot_size or self.size) if has_pilot else self
        return SketchEngine(features, settings, generator)


def debiasing_factor(eigenvalues: Tensor, alpha: Tensor, size: int) -> Tensor:
    """1 - d/r for each alpha, from the eigenvalues of the sketch's Gram matrix.

    A sketch at the penalty s acts like the full matrix at s / (1 - d/r), where d is its own effective dimension
    at s. So the factor f solves f = 1 - d(f·alpha) / r. The right side is concave and rising in f, so Newton's
    method falls to the largest root from 1.
    """
    values = eigenvalues.clamp_min(0)[:, None]
    factor = torch.ones_like(alpha)
    for _ in range(30):
        shifted = values + factor * alpha
        gap = factor - 1 + (values / shifted).sum(0) / size
        slope = 1 - (values * alpha / shifted.square()).sum(0) / size
        factor = (factor - gap / slope.clamp_min(1e-6)).clamp(1 / size, 1)
    return factor


class SketchEngine(Engine):
    def __init__(self, features: Features, settings: Sketch, generator: torch.Generator | None) -> None:
        self.features, self._settings, self._generator = features, settings, generator

    @property
    def solver(self) -> Sketch:
        return self._settings

    def solve(self, system: System) -> Fit:
        features, settings = self.features, self._settings
        if (system.alpha == 0).any():
            raise ValueError("alpha must be positive for Sketch, which divides by it. For alpha = 0 use Exact().")
        sampler = Sampler(features, settings.scheme, settings.pilot_size, self._generator)
        alpha = system.alpha.to(features.device)
        dual, residual = torch.zeros_like(system.targets), system.targets
        largest_exact = gain(system.alpha) * column_norms(system.targets).cpu()
        history, draws, objectives, distances = [], [], [], []
        for _ in track(range(settings.steps), "sketching", "step"):
            sample = sampler.draw(settings.size, replace(system, targets=residual), defensive=settings.safeguard)
            draws.append((sample.index, sample.multipliers))
            dtype = sketch_dtype(features, float(system.alpha.min()))
            step = self._solve_sketch(sample.columns(features, dtype), residual, system.alpha)
            if settings.safeguard:
                curvature = (step * (features.gram_times(step, features.precision) + alpha * step)).sum(0)
                step *= ((step * residual).sum(0) / curvature).nan_to_num(0, 0, 0)
            dual = dual + step
            checked = check_dual(features, system, dual, features.precision)
            if checked.coef.dtype == torch.float32 and checked.is_too_noisy(system.alpha, system.tol or 0.03):
                features.precision = torch.float64
                checked = check_dual(features, system, dual, features.precision)
            residual = checked.residual
            from_residual, noise = checked.distance(system.alpha)
            bound, error = relative_errors(from_residual + noise, checked.coef_norm, largest_exact)
            history.append(error)
            distances.append(from_residual + noise)
            # The dual objective ½cᵀMc - cᵀY is zero at the start, and each step of a sound iteration lowers it.
            objectives.append(features.agree(-(dual * (system.targets + residual)).sum(0) / 2).cpu())
            fit = Fit(checked.coef, dual, checked.coef_norm, bound, error, history, draws=draws)
            if fit.meets(system.tol) or not (distances[-1] <= _HOPELESS_GROWTH * distances[0]).all():
                break
        fit.diverged = not settings.safeguard and _has_diverged(torch.stack(objectives), torch.stack(distances))
        fit.trouble = self._advice(fit.diverged)
        return fit

    def _solve_sketch(self, columns: Tensor, right: Tensor, alpha: Tensor) -> Tensor:
        inverse = SketchInverse(columns)
        if self._settings.debias:
            eigenvalues = torch.linalg.eigvalsh(inverse.gram.double()).cpu()
            factor = self.features.agree(debiasing_factor(eigenvalues, alpha, self._settings.size))
            step = solve_sketched(inverse, right, alpha * factor) * factor.to(right.device)
        else:
            step = solve_sketched(inverse, right, alpha)
        if not self.features.everywhere(math.isfinite(float(step.sum()))):
            raise ValueError(
                "alpha is too small beside the scale of X for Sketch: it is lost in the rounding of the sketched "
                "Gram matrix. Raise alpha, or use the default solver."
            )
        return step

    def _advice(self, diverged: bool) -> str:
        if not diverged:
            return "Give Sketch more steps or a larger size, or use the default solver."
        pilot = " and pilot_size" if self._settings.pilot_size else ""
        return (
            f"A sketch of size {self._settings.size} is too small for this X and alpha. Pass safeguard=True, raise "
            f"size{pilot} to over 5 times theory.effective_dimension(X, alpha), raise alpha, or use the default solver."
        )


def _has_diverged(objectives: Tensor, distances: Tensor) -> bool:
    """Whether the last iterate is worse than zero, worse than an earlier one, or moving away."""
    best = objectives.amin(0).clamp_max(0)
    return not bool(((objectives[-1] <= best * (1 - 1e-2)) & (distances[-1] <= 10 * distances.amin(0))).all())


def replay(
    columns: Tensor, targets: Tensor, alpha: Tensor, draws: list[tuple[Tensor, Tensor]], settings: Sketch
) -> Tensor:
    """The dual that `SketchEngine` finds for A = `columns` with these draws, in operations that autograd follows."""
    dual, residual = torch.zeros_like(targets), targets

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
