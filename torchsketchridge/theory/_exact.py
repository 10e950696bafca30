"""The exact quantities that the theorems are stated in."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._api.inputs import Inputs
from .._backend.host import to_device
from .._factorisations import Spectrum
from .._solvers import Exact
from .._solvers.sketch.schemes import Sampler, SamplingScheme, check_scheme


class ExactProblem:
    """A problem in float64 and in the design's units, with its factorisation and solution."""

    def __init__(self, inputs: Inputs, y: Any, alpha: Any) -> None:
        self.inputs, caller = inputs, inputs.caller
        call = inputs.call(y, alpha)
        self.call = call = replace(call, y=call.y.detach().clone(), alpha=call.alpha.detach().clone())
        if not call.penalties.all():
            raise ValueError(f"alpha must be positive for {caller}: the theory of the sketch does not cover zero.")
        given = inputs.single
        self.problem = given.with_model(replace(given.model, solver=Exact(), dtype=torch.float64))
        with inputs.working():
            self.design = design = self.problem.design
            if design.energy == 0:
                raise ValueError(f"X has no column that varies, so there is nothing for {caller} to describe.")
            targets = self.problem.targets(call.y)
            self.system = self.problem.system(targets, call.penalties, 1e-8)
            # What takes each target's coefficients, and the norm of a column, to the user's units.
            self.coef_units = to_device(self.problem.scaled_alpha(call.penalties)[1] * targets.norms, design.device)
        self.column_unit = math.sqrt(self.problem.max_weight) / design.range_scale
        self.alpha = to_device(self.system.alpha, design.device)

    def arguments(self) -> dict[str, Any]:
        """Return what `ExactProblem.reopened` needs."""
        y = self.call.y.detach()
        return self.inputs.arguments() | {"y": y[:, 0] if self.call.has_one_target else y, "alpha": self.call.alpha}

    @staticmethod
    def reopened(arguments: dict[str, Any]) -> "ExactProblem":
        return ExactProblem(Inputs.reopened("sketch_covariance", arguments), arguments["y"], arguments["alpha"])

    @cached_property
    def spectrum(self) -> Spectrum:
        with self.inputs.working():
            return self.problem.workspace.factors.accurate_spectrum(float(self.system.alpha.min()))

    @cached_property
    def coef(self) -> Tensor:
        with self.inputs.working():
            coef = self.problem.solve(self.system).coef
        assert coef is not None
        return coef

    def probabilities(self, scheme: SamplingScheme) -> Tensor:
        """Fixed probabilities. Those of `near_optimal` tend to the optimal ones as its pilot grows."""
        comm = self.design.comm
        scheme = comm.raise_on_all_ranks(lambda: check_scheme(scheme))
        sampler = Sampler(
            self.problem.workspace, "optimal" if isinstance(scheme, str) and scheme == "near_optimal" else scheme
        )
        with self.inputs.working():
            probabilities = sampler.probabilities(self.system)
        importance = self.coef.square() * self.design.column_squares[:, None]
        total = comm.all_reduce(importance.sum(0))

        def check() -> None:
            missed = (probabilities == 0) & (importance > 1e-20 * total).any(1)
            if missed.any():
                raise ValueError(
                    f"scheme gives probability zero to column {int(missed.nonzero()[0])}, which the solution depends "
                    "on, so the sketch is biased at any size. Give every such column a positive probability."
                )

        comm.raise_on_all_ranks(check)
        return probabilities

    def importance_ratios(self, probabilities: Tensor) -> Tensor:
        """bᵢ² / πᵢ for each column and target."""
        return torch.where(probabilities[:, None] > 0, self.coef.square() / probabilities[:, None], 0)
