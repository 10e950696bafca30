"""Conjugate gradients on the dual system, preconditioned by a sketch."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from .._checks import check_count
from .._features import Features
from .._linalg.speeds import speeds
from .._progress import track
from .base import Check, Engine, Fit, Solver, System, check_dual, gain, relative_errors
from .exact import ExactEngine
from .factors import gram_fits
from .preconditioner import Preconditioner, choose_size, expected_steps
from .schemes import Sampler, Scheme, check_scheme
from .search_space import Descent, SearchSpace

_DEFAULT_MAX_STEPS = 5000
_MOST_TARGETS = 256  # that share a search space
_MOST_DIRECTIONS = 640


@dataclass(frozen=True, eq=False)
class PCG(Solver):
    """Conjugate gradients, preconditioned by a sample of X's columns.

    It converges to the ridge solution whatever the sample: the draw changes only the number of steps. Each step
    multiplies by X and by Xᵀ once, for all targets together, and no Gram matrix is formed. If alpha is zero, or
    so small that float64's rounding hides the residual, `Exact` does the work instead.

    Args:
        size: the number of columns drawn. None chooses it by cost, and 0 means no preconditioner.
        scheme: the probabilities of the draw; see `sampling_probabilities`.
        max_steps: the most steps to take before giving up with a warning. None means 5,000.
    """

    size: int | None = None
    _: KW_ONLY
    scheme: Scheme = "column_norm"
    max_steps: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count(self.size, "size", minimum=0)
        if self.max_steps is not None:
            check_count(self.max_steps, "max_steps")
        object.__setattr__(self, "scheme", check_scheme(self.scheme))

    def _start(self, features: Features, generator: torch.Generator | None) -> "PCGEngine":
        return PCGEngine(features, self, generator)


def direction_capacity(features: Features, vectors: int) -> int:
    """As many directions as can be kept while the work on them stays well under the work on X."""
    speed = speeds(features.device)
    per_direction = 8 * features.n * (8 / speed.bandwidth + 2 * vectors / speed.rate(torch.float64))
    affordable = int(0.5 * (features.cost().step(vectors) + speed.latency) / per_direction)
    return max(4 * vectors, min(32, features.n), min(affordable, _MOST_DIRECTIONS))


class PCGEngine(Engine):
    def __init__(self, features: Features, settings: PCG, generator: torch.Generator | None) -> None:
        self.features, self._settings = features, settings
        self._sampler = Sampler(features, settings.scheme, settings.size, generator)
        self._preconditioner: Preconditioner | None = None
        self._exact: ExactEngine | None = None
        self.give_up: Callable[[list[Tensor]], bool] = lambda history: False
        self.head_start: SearchSpace | None = None  # a space that the next solve takes over

    @property
    def solver(self) -> Solver:
        return self._settings if self._exact is None else self._exact.solver

    def preconditioner(self, system: System, steps: float) -> Preconditioner:
        if self._preconditioner is None:
            size = self._settings.size
            if size is None:
                size = choose_size(self.features, min(len(system.alpha), _MOST_TARGETS), steps)
            self._settings = replace(self._settings, size=size)
            self._preconditioner = Preconditioner(self.features, self._sampler, size, system)
        return self._preconditioner

    def solve(self, system: System) -> Fit:
        assert system.tol is not None
        is_unbounded = self.features.rounding(torch.float64) * float(gain(system.alpha).max()) > max(system.tol, 1e-6)
        if self._exact is not None or is_unbounded:
            self._exact = self._exact or ExactEngine(self.features)
            return self._exact.solve(system)
        unaided_steps = 1.4 * expected_steps(self.features, system)
        preconditioner, k = self.preconditioner(system, unaided_steps), len(system.alpha)
        space, self.head_start = self.head_start, None
        fits = []
        for start in range(0, k, _MOST_TARGETS):
            group = system.select(slice(start, start + _MOST_TARGETS))
            run = _Run(self.features, group, preconditioner, self._settings.max_steps, self.give_up)
            fits.append(run.solve(space))
            space = None
            has_stalled = not (fits[-1].meets(system.tol) or run.is_out_of_steps)
            if has_stalled and gram_fits(self.features, torch.float64):
                self._exact = ExactEngine(self.features)
                return self._exact.solve(system)
        return fits[0] if len(fits) == 1 else _join(fits)


class _Run:
    """Rounds of iterative refinement. Each solves for a correction, and ends with a check against X.

    Within a round the residual comes from a recurrence, which rounding can fool. The check cannot be fooled,
    and the first one nearly always passes.
    """

    def __init__(
        self,
        features: Features,
        system: System,
        preconditioner: Preconditioner,
        max_steps: int | None,
        give_up: Callable[[list[Tensor]], bool],
    ) -> None:
        assert system.tol is not None
        self.features, self.system, self.tol = features, system, system.tol
        self.preconditioner, self.give_up = preconditioner, give_up
        self.steps = track(range(max_steps or _DEFAULT_MAX_STEPS), "solving", "step")
        self.history: list[Tensor] = []
        self.is_out_of_steps = False

    def solve(self, space: SearchSpace | None) -> Fit:
        features, system, alpha = self.features, self.system, self.system.alpha
        capacity = direction_capacity(features, len(alpha))
        if space is None or space.capacity < min(4 * len(alpha), features.freedom):
            space = SearchSpace(features, capacity, features.step_precision)
        dual, check_dtype = torch.zeros_like(system.targets), features.precision
        checked: Check | None = None
        best: Fit | None = None
        while True:
            dual = dual + self._correction(space, dual, checked)
            if features.rounding(check_dtype) * float(gain(alpha).max()) > self.tol / 10:
                check_dtype = torch.float64
            checked = check_dual(features, system, dual, check_dtype)
            fit = Fit(checked.coef, dual, checked.coef_norm, *checked.errors(alpha), self.history)
            has_gained = best is None or float(fit.bound.max()) < 0.7 * float(best.bound.max())
            if best is None or has_gained or fit.meets(self.tol):
                best = fit
            if fit.meets(self.tol) or self.is_out_of_steps or (not has_gained and space.dtype == torch.float64):
                break
            check_dtype = torch.float64
            if not has_gained or not fit.bound.isfinite().all():
                space = SearchSpace(features, capacity, torch.float64)
            if not fit.bound.isfinite().all() or float(fit.bound.max()) > 1:
                dual, checked = torch.zeros_like(dual), None
        self.steps.close()
        if self.history:
            self.history[-1] = best.error
        best.trouble = (
            f"PCG ran out of steps after {len(self.history)}. Raise max_steps or alpha, or use Exact()."
            if self.is_out_of_steps
            else "alpha is too small beside the scale of X for PCG to confirm an answer, and Exact() would not fit in "
            "memory. Raise alpha or tol."
        )
        return best

    def _correction(self, space: SearchSpace, dual: Tensor, checked: Check | None) -> Tensor:
        """Step until the recurrence says that `tol` is met, or that this space can do no better."""
        alpha, amplification = self.system.alpha, gain(self.system.alpha)
        descent = Descent(space, self.system.targets if checked is None else checked.residual, alpha)
        fitted, has_stepped = 0 if checked is None else checked.fitted, False

        def squared_coef_norm(correction: Tensor, image: Tensor) -> Tensor:
            return ((dual + correction) * (image + fitted)).sum(0)

        while descent.evaluate(squared_coef_norm):
            error = relative_errors(descent.residual_norm * amplification, descent.measured.clamp_min(0).sqrt())[1]
            if has_stepped:
                self.history.append(error)
            urgency = error / (0.85 * self.tol)  # the rest of tol is for rounding
            if descent.is_finished(urgency):
                break
            if self.give_up(self.history) or next(self.steps, None) is None:
                self.is_out_of_steps = True
                break
            descent.step(urgency, self.preconditioner)
            has_stepped = True
        return descent.dual


def _join(fits: list[Fit]) -> Fit:
    steps = max(len(fit.history) for fit in fits)
    histories = [fit.history + [fit.error] * (steps - len(fit.history)) for fit in fits]
    return Fit(
        torch.cat([fit.coef for fit in fits], 1),
        torch.cat([fit.dual for fit in fits], 1),
        torch.cat([fit.size for fit in fits]),
        torch.cat([fit.bound for fit in fits]),
        torch.cat([fit.error for fit in fits]),
        [torch.cat(errors) for errors in zip(*histories, strict=True)],
        max(fits, key=lambda fit: float(fit.error.max())).trouble,
    )
