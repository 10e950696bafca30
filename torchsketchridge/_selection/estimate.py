"""An estimate of leave-one-out that factorises nothing of order n.

The residual of row i is (M⁻¹Y)ᵢ / (M⁻¹)ᵢᵢ. One search space gives the numerators for every alpha. A few random
probes, solved beside the targets, guide a model of the denominators, and then test it. Where it fails, the estimate
gives way to an exact method.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._backend.products import squared_column_norms
from .._problem import Problem
from .._progress import track
from .._solvers import PCG, System
from .._solvers import plan as solver_plan
from .._solvers.krylov import GalerkinIteration, KrylovBasis
from .._solvers.preconditioner import preconditioner_for
from .._solvers.sampling import random_signs
from . import plan
from .leverage import Leverage, misfit
from .method import Curve, Method, Residuals, Task, Totals

_CLEAR_RISE = 1.03  # of the squared error over its minimum, after which smaller alphas are not pursued
_STEPS_PAST_THE_RISE = 2
_MOST_MISFIT = 0.03  # which biases a loss by about as much
_MOST_UNEVEN_NORMS = 10  # the mean fourth power of the row norms over the squared mean square


class NoEstimateError(Exception):
    """The estimate used up its steps, or cannot be trusted on this X."""


class Estimate(Method):
    name = "iterative"

    def __init__(self, problem: Problem, steps: int, per_target: bool) -> None:
        self._problem, self._design, self._per_target = problem, problem.design, per_target
        self._steps = track(range(steps), "choosing", "step")
        self._probes = random_signs(self._design, plan.probe_count(problem.n_active), problem.randomness.stream())
        self._basis: KrylovBasis | None = None
        self.duals: dict[float, Tensor] = {}

    def _start(self, system: System) -> None:
        design, workspace, vectors = self._design, self._problem.workspace, len(system.alpha)
        squares = design.row_squares()
        # A few very long rows rule the loss, and their residuals are ratios of two numbers too small to estimate.
        # So is the residual of a row that holds most of the weight, although centring makes that row short.
        is_even = (squares / squares.mean()).square().mean() <= _MOST_UNEVEN_NORMS
        if not design.comm.to_host(is_even & (design.projector.diagonal.min() > 0.5)):
            raise NoEstimateError
        solver, shape = self._problem.model.solver, workspace.shape()
        settings = solver if isinstance(solver, PCG) else PCG()
        # `Leverage` eigendecomposes the sketch, which about doubles its set-up cost. The plan does not know that, so
        # we halve the step count that it balances against.
        size = solver_plan.sketch_size(shape, vectors, plan.TYPICAL_ESTIMATE_STEPS / 2)
        self._preconditioner = preconditioner_for(
            workspace, settings.scheme, size if settings.size is None else settings.size, system
        )
        self._leverage = Leverage(design, self._preconditioner, squares)
        self._basis = KrylovBasis(design.projector, solver_plan.basis_capacity(shape, vectors), design.comm)

    def residuals(self, task: Task, alphas: Array) -> Iterator[Residuals]:
        raise NotImplementedError

    def curve(self, task: Task, alphas: Array) -> Curve:
        design, k = self._design, task.y.shape[1]
        scaled = self._problem.scaled_alpha(alphas)[0]
        right = torch.cat([task.targets.values, self._probes], 1)
        # Start where choices usually fall: that space already serves the larger alphas. Then walk down.
        usual = design.energy / design.n_rows / 3
        descending = np.argsort(-scaled).tolist()
        first = descending.index(int(np.abs(np.log(scaled / usual)).argmin()))
        if self._basis is None:
            self._start(System.of(right, scaled[descending[first]], None))

        squared, chosen = np.full((2, len(alphas), k), np.inf)
        resolved, misfits = np.zeros(len(alphas), dtype=bool), np.zeros(len(alphas))
        limits: tuple[Array, Array] | None = None
        spare_steps = _STEPS_PAST_THE_RISE
        for index in descending[first::-1] + descending[first + 1 :]:
            alpha = float(scaled[index])
            duals, resolved[index], steps = self._solve_at(right, alpha, None if limits is None else spare_steps)
            self.duals.setdefault(float(alphas[index]), duals[:, :k])
            measured = duals[:, k:] * self._probes * (alpha * design.centred_dim / self._probes.square().sum(0))
            complement = self._leverage.complement(alpha, measured)
            residuals = alpha * duals[:, :k] / complement
            misfits[index] = design.comm.to_host(misfit(complement, measured, residuals.square().sum(1)))
            totals = Totals(task, 1)
            totals.add(Residuals(slice(1), slice(None), residuals[:, None]))
            squared[index], chosen[index] = np.concatenate(totals.losses())
            if limits is not None:
                spare_steps -= steps
                if not resolved[index]:  # an unfinished solve looks better than it is
                    squared[index], chosen[index] = (
                        np.maximum(squared[index], limits[0]),
                        np.maximum(chosen[index], limits[1]),
                    )
            elif scaled[index] < scaled[descending[first]] and _has_risen(squared, chosen, index, self._per_target):
                limits = squared[index].copy(), chosen[index].copy()
        curve = Curve(squared, chosen, resolved)
        if not _is_trusted(curve, misfits, descending, self._per_target):
            raise NoEstimateError
        return curve

    def _solve_at(self, right: Tensor, alpha: float, most_steps: int | None) -> tuple[Tensor, bool, int]:
        """The duals at `alpha`, whether they are good enough for a loss, and the steps that were taken."""
        assert self._basis is not None
        iteration = GalerkinIteration(self._basis, right, np.full(right.shape[1], alpha))
        precondition = partial(self._preconditioner, alpha=alpha)
        steps = 0
        while iteration.evaluate(lambda dual, _: squared_column_norms(dual)[None]):
            # The dual is then within a tenth of its norm at worst, and the loss's error is of second order in that.
            excess = iteration.residual_norm / np.maximum(0.1 * alpha * np.sqrt(iteration.measured[0]), 0.005)
            if iteration.is_finished(excess) or steps == most_steps:
                return iteration.dual, bool((excess <= 1).all()), steps
            if next(self._steps, None) is None:
                raise NoEstimateError
            directions = iteration.directions(excess, precondition)
            iteration.extend(directions, self._design.gram_times(directions, self._design.precision))
            steps += 1
        return torch.full_like(right, torch.nan), False, steps


def _is_trusted(curve: Curve, misfits: Array, descending: list[int], per_target: bool) -> bool:
    """Whether the best alpha was judged fairly, and the next smaller one lost by more than its misfit explains.

    A misfit mostly makes a loss look too low, so it seldom hides a better alpha.
    """
    losses = np.where(curve.resolved[:, None], curve.chosen, np.inf)[descending]
    losses, misfits = losses if per_target else losses.mean(1, keepdims=True), np.abs(misfits[descending])
    lowest, best = losses.min(0), losses.argmin(0)
    smaller = np.minimum(best + 1, len(losses) - 1)
    is_close = np.take_along_axis(losses, smaller[None], 0)[0] < lowest + misfits[smaller] / 4 * np.abs(lowest)
    is_doubtful = (misfits[best] > _MOST_MISFIT) | (is_close & (misfits[smaller] > _MOST_MISFIT))
    return bool(np.isfinite(lowest).all() and not is_doubtful.any())


def _has_risen(squared: Array, chosen: Array, index: int, per_target: bool) -> bool:
    if not per_target:
        squared, chosen = squared.mean(1), chosen.mean(1)
    return bool(((squared[index] >= _CLEAR_RISE * squared.min(0)) & (chosen[index] >= chosen.min(0))).all())
