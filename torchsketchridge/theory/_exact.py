"""The exact quantities that the theorems are stated in."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._inputs import Inputs, Options
from .._solvers import Exact
from .._solvers.exact import ExactEngine
from .._solvers.factors import Spectrum
from .._solvers.schemes import Sampler, Scheme, check_scheme


class ExactProblem:
    """A problem in float64 and in the solvers' units, with its factorisation and solution."""

    def __init__(
        self, caller: str, X: Any, y: Any, alpha: Any, fit_intercept: bool, sample_weight: Any, device: Any
    ) -> None:
        self.inputs = inputs = Inputs(X, y, alpha, sample_weight, device, Options(Exact(), None, fit_intercept))
        if (inputs.alpha == 0).any():
            raise ValueError(f"alpha must be positive for {caller}: the theory of the sketch does not cover zero.")
        with inputs.working(False):
            self.problem = inputs.single_problem(caller)
        self.features = self.problem.features
        self.features.precision = torch.float64
        if self.features.moments.energy == 0:
            raise ValueError(f"X has no column that varies, so there is nothing for {caller} to describe.")
        self.engine = ExactEngine(self.features)
        targets = self.problem.targets(inputs.y)
        self.system = self.problem.system(targets, inputs.alpha.detach(), 1e-8)
        self.alpha = self.system.alpha.to(self.features.device)
        # What takes each target's coefficients to the user's units.
        self.units = self.problem.scaled_alpha(inputs.alpha.detach())[1].to(self.features.device) * targets.sizes

    @cached_property
    def spectrum(self) -> Spectrum:
        return self.engine.spectrum(float(self.system.alpha.min()))

    @cached_property
    def coef(self) -> Tensor:
        _ = self.spectrum  # the solve then uses it
        return self.engine.solve(self.system).coef

    def probabilities(self, scheme: Scheme) -> Tensor:
        """Fixed probabilities. Those of `near_optimal` tend to the optimal ones as its pilot grows."""
        scheme = self.features.together(lambda: check_scheme(scheme))
        sampler = Sampler(self.features, "optimal" if isinstance(scheme, str) and scheme == "near_optimal" else scheme)
        sampler.exact, coef = self.engine, self.coef
        probabilities = sampler.probabilities(self.system)
        importance = coef.square() * self.features.moments.squares[:, None]
        total = self.features.total(importance.sum(0))

        def check() -> None:
            missed = (probabilities == 0) & (importance > 1e-20 * total).any(1)
            if missed.any():
                raise ValueError(
                    f"scheme gives probability zero to column {int(missed.nonzero()[0])}, which the solution depends "
                    "on, so the sketch is biased at any size. Give every such column a positive probability."
                )

        self.features.together(check)
        return probabilities

    def importance_ratios(self, probabilities: Tensor) -> Tensor:
        """bᵢ² / πᵢ for each column and target."""
        return torch.where(probabilities[:, None] > 0, self.coef.square() / probabilities[:, None], 0)
