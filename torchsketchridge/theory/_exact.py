"""The theorems are stated in terms of these exact quantities."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._api.problem import SingleUseProblem
from .._backend.host import to_device
from .._factorisations import SingularVectors
from .._solvers import Exact
from .._solvers.sketch.schemes import Sampler, SamplingScheme, check_scheme

_TOL = 1e-8  # far under any sketch's error
_NO_PART = 1e-20  # the share of Σ bᵢ²‖aᵢ‖² under which a column's is the rounding of a zero


class ExactSolution:
    """This holds a problem's solution and singular vectors, in float64 and in the design's units."""

    def __init__(self, given: SingleUseProblem, y: Any, alpha: Any) -> None:
        self.given = given
        caller = given.arguments.caller
        call = given.arguments.check_call(y, alpha)
        self.call = call = replace(call, y=call.y.detach().clone(), alpha=call.alpha.detach().clone())
        if not call.host_alpha.all():
            raise ValueError(f"alpha must be positive for {caller}: the theory of the sketch does not cover zero.")
        with given.opened() as problem:
            self.problem = problem.with_settings(replace(problem.settings, solver=Exact(), dtype=torch.float64))
            self.design = design = self.problem.design
            if design.trace == 0:
                raise ValueError(f"X has no column that varies, so there is nothing for {caller} to describe.")
            targets = self.problem.targets(call.y)
            self.system = self.problem.system(targets, call.host_alpha, _TOL)
            # These take each target's coefficients, and its dual, to the user's units.
            self.coef_factor = to_device(design.units.coef_factor(call.host_alpha) * targets.norms, design.device)
            self.dual_factor = design.units.dual_factor(self.coef_factor)
        self.alpha = to_device(self.system.alpha, design.device)

    def saved(self) -> dict[str, Any]:
        """Return what `ExactSolution.reopened` needs."""
        y = self.call.y[:, 0] if self.call.has_one_target else self.call.y
        return self.given.saved() | {"y": y, "alpha": self.call.alpha}

    @staticmethod
    def reopened(saved: dict[str, Any]) -> "ExactSolution":
        return ExactSolution(SingleUseProblem.reopened("sketch_covariance", saved), saved["y"], saved["alpha"])

    @cached_property
    def svd(self) -> SingularVectors:
        """Return the decomposition of A, which is accurate at the smallest alpha."""
        with self.given.opened():
            return self.problem.workspace.factorisations.accurate_svd(float(self.system.alpha.min()))

    @cached_property
    def coef(self) -> Tensor:
        """Return the (p, k) coefficients b."""
        with self.given.opened():
            coef = self.problem.solve(self.system).coef
        assert coef is not None
        return coef

    def probabilities(self, scheme: SamplingScheme) -> Tensor:
        """Return a scheme's (p,) probabilities. Those of `near_optimal` tend to the optimal ones as its pilot grows."""
        design = self.design
        with design.local_work():
            scheme = check_scheme(scheme)
        if isinstance(scheme, str) and scheme == "near_optimal":
            scheme = "optimal"
        with self.given.opened():
            probabilities = Sampler(self.problem.workspace, scheme).probabilities(self.system)
        total = design.sum_over_columns(design.column_squares @ self.coef.square())
        missed = probabilities == 0
        importance = self.coef[missed].square() * design.column_squares[missed, None]
        missed[missed.clone()] = (importance > _NO_PART * total).any(1)
        with design.local_work():
            if missed.any():
                raise ValueError(
                    f"scheme gives probability zero to column {int(missed.nonzero()[0])}, which the solution depends "
                    "on, so the sketch is biased at any size. Give every such column a positive probability."
                )
        return probabilities

    def importance_ratios(self, probabilities: Tensor) -> Tensor:
        """Return bᵢ² / πᵢ for each column and target."""
        return self.coef.square().mul_(torch.where(probabilities > 0, 1 / probabilities, 0)[:, None])
