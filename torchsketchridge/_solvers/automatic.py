"""The default: Exact or PCG, whichever should be faster, with a change of course if PCG proves slow."""

import math

import torch
from torch import Tensor

from .._features import Features
from .._linalg.speeds import speeds
from .base import Engine, Fit, Solver, System
from .exact import ExactEngine, exact_seconds, first_dtype
from .factors import gram_fits
from .pcg import PCG, PCGEngine
from .preconditioner import expected_steps

_TREND_STEPS = 4


def step_seconds(features: Features, vectors: int) -> float:
    speed = speeds(features.device)
    search_space = 100 * features.n * vectors**2 / speed.rate(torch.float64)
    return 1.15 * features.cost().step(vectors) + search_space + speed.latency


class AutomaticEngine(Engine):
    def __init__(self, features: Features, generator: torch.Generator | None) -> None:
        self.features = features
        self.exact, self.pcg = ExactEngine(features), PCGEngine(features, PCG(), generator)
        self.chosen: ExactEngine | PCGEngine | None = None

    @property
    def solver(self) -> Solver:
        return (self.chosen or self.exact).solver

    def solve(self, system: System) -> Fit:
        assert system.tol is not None
        features, k, tol = self.features, len(system.alpha), system.tol
        exact = exact_seconds(features, k, len(system.alpha.unique()))
        if self.chosen is self.exact or exact < 5 * speeds(features.device).latency:
            self.chosen = self.exact
            return self.exact.solve(system)
        step, can_factorise = step_seconds(features, k), gram_fits(features, first_dtype(features))
        steps = expected_steps(features, system)
        history: list[Tensor] = []
        if self.chosen is self.pcg or not can_factorise or (steps + 3) * step < exact:
            self.chosen = self.pcg
            self.pcg.give_up = lambda errors: can_factorise and _is_slow(errors, tol, exact / step)
            fit = self.pcg.solve(system)
            if fit.meets(tol) or not can_factorise:
                return fit
            history = fit.history
        self.chosen = self.exact
        fit = self.exact.solve(system)
        fit.history[:0] = history
        return fit


def _is_slow(history: list[Tensor], tol: float, exact_steps: float) -> bool:
    """Whether PCG should stop, given that Exact costs as much as `exact_steps` steps.

    CG speeds up as it goes, so an early trend is not trusted.
    """
    if len(history) <= max(_TREND_STEPS, exact_steps / 4):
        return False
    earlier, latest = float(history[-1 - _TREND_STEPS].max()), float(history[-1].max())
    if len(history) > 2 * exact_steps or not latest < earlier < math.inf:
        return len(history) > exact_steps / 2
    return _TREND_STEPS * math.log(latest / tol) / math.log(earlier / latest) > 1.3 * exact_steps
