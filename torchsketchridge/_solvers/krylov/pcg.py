"""`PCG` runs conjugate gradients on the dual system, preconditioned by a sketch."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._backend.factor import fixed_probes
from ..._checks.values import check_count
from ..._design import Design
from ..._plan import solves as plan
from ..._plan.costs import ProblemFacts
from ..base import Solver
from ..certificate import norms_after
from ..iterative import Group, Iterative
from ..sketch.schemes import SamplingScheme, check_scheme
from .basis import GalerkinIteration, KrylovBasis
from .preconditioner import Preconditioner, preconditioner_for


@dataclass(frozen=True, eq=False)
class PCG(Solver):
    """Solve by conjugate gradients, preconditioned by a sample of X's columns.

    It converges to the ridge solution whatever the sample: the draw changes only the number of steps. Each step
    multiplies by X and by Xᵀ once, for all targets together, and no Gram matrix is formed. If alpha is zero, or
    so small that float64's rounding hides the residual, `Exact` does the work instead, if it fits in memory.

    Args:
        size: the number of columns drawn. None chooses it by cost, and 0 means no preconditioner.
        scheme: the probabilities of the draw; see `sampling_probabilities`.
        max_steps: the most steps to take before giving up with a warning. None means 5,000.
    """

    size: int | None = None
    _: KW_ONLY
    scheme: SamplingScheme = "column_norm"
    max_steps: int | None = None

    may_factorise: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count(self.size, "size", minimum=0)
        if self.max_steps is not None:
            check_count(self.max_steps, "max_steps")
        object.__setattr__(self, "scheme", check_scheme(self.scheme))

    def list_attempts(self, design: Design, facts: ProblemFacts, request: plan.Request) -> list[plan.Attempt]:
        return plan.by_krylov(facts, request, self.size)


class Krylov(Iterative):
    """`Krylov` corrects by preconditioned steps, each of which adds directions to the group's basis."""

    _basis: KrylovBasis | None = None

    @property
    def solver(self) -> PCG:
        return replace(
            self.requested_solver if isinstance(self.requested_solver, PCG) else PCG(), size=self.attempt.sketch_size
        )

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return preconditioner_for(self.workspace, self.solver.scheme, self.attempt.sketch_size, self.system)

    def correct(self, group: Group) -> Tensor:
        """Grow the basis until the group's residuals are small enough, and return the best change within it."""
        design = self.design
        basis = self._basis or KrylovBasis(design.projector, self.attempt.capacity, design.to_host)
        if len(group.alpha) == len(self.system.alpha):  # a lone group keeps its basis for the next round
            self._basis = basis
        iteration = GalerkinIteration(basis, group.last.residual, group.alpha, self.attempt.precision.is_rough)
        precondition = partial(self._preconditioner, alpha=float(np.exp(np.log(group.alpha).mean())))
        initial_dual = group.initial_dual
        steps = group.steps()
        has_stepped = False
        while iteration.evaluate(partial(norms_after, group.last)):
            excess = group.excess(iteration.residual_norm, iteration.measured, has_stepped)
            if iteration.is_finished(excess) or next(steps, None) is None:
                break
            directions = (
                iteration.directions(excess, precondition)
                if initial_dual is None
                else basis.orthonormalise(initial_dual)
            )
            directions = _mixed(directions) if self.attempt.precision.is_rough else directions
            iteration.extend(directions, design.gram_times(directions, self.attempt.precision))
            initial_dual, has_stepped = None, True
        return iteration.dual


def _mixed(directions: Tensor) -> Tensor:
    """Return another orthonormal basis of the same span, without the spikes of one-hot targets that round badly."""
    count = directions.shape[1]
    return directions @ torch.linalg.qr(fixed_probes(count, count, directions.device)).Q
