"""An estimate of leave-one-out that factorises nothing of order n.

The residual of row i is (M⁻¹Y)ᵢ / (M⁻¹)ᵢᵢ. One search space gives the numerators for every alpha. A few random
probes, solved beside the targets, guide a model of the denominators, and then test it. Where it fails, the estimate
gives way to an exact method.
"""

import math

import torch
from torch import Tensor

from .._features import Features
from .._linalg.products import squared_column_norms
from .._problem import Problem
from .._progress import track
from .._sampling import random_signs
from .._solvers import System
from .._solvers.automatic import step_seconds
from .._solvers.pcg import PCGEngine, direction_capacity
from .._solvers.search_space import Descent, SearchSpace
from .leverage import Leverage, misfit
from .losses import Curve, Loss, Method, score

_TYPICAL_STEPS = 25
_CLEAR_RISE = 1.03  # of the squared error over its minimum, after which smaller alphas are not pursued
_STEPS_PAST_THE_RISE = 2
_MOST_MISFIT = 0.03  # which biases a loss by about as much
_MOST_UNEVEN_NORMS = 10  # the mean fourth power of the row norms over the squared mean square


class NoEstimateError(Exception):
    """The estimate used up its steps, or cannot be trusted on this X."""


def _probe_count(features: Features) -> int:
    """Enough for the trace to be good to about half a percent."""
    return min(64, max(4, math.ceil(48_000 / features.n)))


def iterative_seconds(features: Features, targets: int) -> float:
    return (_TYPICAL_STEPS + 5) * step_seconds(features, targets + _probe_count(features))


class Iterative(Method):
    name = "iterative"

    def __init__(self, problem: Problem, engine: PCGEngine, seconds: float, per_target: bool) -> None:
        self._per_target = per_target
        self._problem, self._features, self._engine, self._seconds = problem, problem.features, engine, seconds
        self._probes = random_signs(problem.features, _probe_count(problem.features), problem.generator)
        self._space: SearchSpace | None = None

    def _start(self, system: System) -> None:
        features, vectors = self._features, len(system.alpha)
        squares = features.row_squares()
        # A few very long rows rule the loss, and their residuals are ratios of two numbers too small to estimate.
        # So is the residual of a row that holds most of the weight, although centring makes that row short.
        is_even = (squares / squares.mean()).square().mean() <= _MOST_UNEVEN_NORMS
        if not features.agree(is_even & (features.room.min() > 0.5)):
            raise NoEstimateError
        # The leverages more than double what a sketch costs, so it is sized as if for half the steps.
        self._preconditioner = self._engine.preconditioner(system, _TYPICAL_STEPS / 2)
        self._leverage = Leverage(features, self._preconditioner, squares)
        self._space = SearchSpace(features, direction_capacity(features, vectors), features.precision)
        self._steps = track(range(min(1000, int(self._seconds / step_seconds(features, vectors)))), "choosing", "step")
        self._engine.head_start = self._space

    def curve(self, alphas: Tensor, y: Tensor, loss: Loss | None) -> Curve:
        features, k = self._features, y.shape[1]
        targets, scaled = self._problem.targets(y), self._problem.scaled_alpha(alphas)[0]
        right = torch.cat([targets.unit, self._probes], 1)
        y, shares = features.drop_dead(y), features.unit[:, 0].square()
        # Start where choices usually fall: that space already serves the larger alphas. Then walk down.
        usual = features.moments.energy / features.n / 3
        descending = scaled.argsort(descending=True).tolist()
        first = descending.index(int((scaled / usual).log().abs().argmin()))
        if self._space is None:
            self._start(
                System(right, scaled[descending[first]].expand(right.shape[1]), None, right.new_ones(len(right.T)))
            )

        squared, chosen = alphas.new_full((2, len(alphas), k), torch.inf)
        resolved = torch.zeros_like(alphas, dtype=torch.bool)
        misfits = torch.zeros_like(alphas)
        limits: tuple[Tensor, Tensor] | None = None
        spare_steps = _STEPS_PAST_THE_RISE
        for index in descending[first::-1] + descending[first + 1 :]:
            alpha = float(scaled[index])
            duals, resolved[index], steps = self._settle(right, alpha, None if limits is None else spare_steps)
            measured = duals[:, k:] * self._probes * (alpha * features.freedom / self._probes.square().sum(0))
            complement = self._leverage.complement(alpha, measured)
            residuals = alpha * duals[:, :k] / complement
            misfits[index] = features.agree(misfit(complement, measured, residuals.square().sum(1))).cpu()
            residuals = residuals / features.root
            losses = torch.cat(score(residuals[:, None], targets.sizes, y, shares, loss))
            squared[index], chosen[index] = features.agree(losses).cpu().nan_to_num(torch.inf, torch.inf)
            if limits is not None:
                spare_steps -= steps
                if not resolved[index]:  # an unfinished solve looks better than it is
                    squared[index], chosen[index] = squared[index].maximum(limits[0]), chosen[index].maximum(limits[1])
            elif scaled[index] < scaled[descending[first]] and _has_risen(squared, chosen, index, self._per_target):
                limits = squared[index].clone(), chosen[index].clone()
        curve = Curve.of(squared, chosen, resolved)
        if not _is_trusted(curve, misfits, descending, self._per_target):
            raise NoEstimateError
        return curve

    def _settle(self, right: Tensor, alpha: float, most_steps: int | None) -> tuple[Tensor, bool, int]:
        """The duals at `alpha`, whether they are good enough for a loss, and the steps that were taken."""
        assert self._space is not None
        descent = Descent(self._space, right, torch.full((right.shape[1],), alpha, dtype=torch.float64, device="cpu"))
        steps = 0
        while descent.evaluate(lambda dual, _: squared_column_norms(dual)):
            # The dual is then within a tenth of its norm at worst, and the loss's error is of second order in that.
            urgency = descent.residual_norm / (0.1 * alpha * descent.measured.sqrt()).clamp_min(0.005)
            if descent.is_finished(urgency) or steps == most_steps:
                return descent.dual, bool((urgency <= 1).all()), steps
            if next(self._steps, None) is None:
                raise NoEstimateError
            descent.step(urgency, self._preconditioner)
            steps += 1
        return torch.full_like(right, torch.nan), False, steps


def _is_trusted(curve: Curve, misfits: Tensor, descending: list[int], per_target: bool) -> bool:
    """Whether the best alpha was judged fairly, and the next smaller one lost by more than its misfit explains.

    A misfit mostly makes a loss look too low, so it seldom hides a better alpha.
    """
    losses = torch.where(curve.resolved[:, None], curve.chosen, torch.inf)[descending]
    losses, misfits = losses if per_target else losses.mean(1, keepdim=True), misfits[descending].abs()
    lowest, best = losses.min(0)
    smaller = (best + 1).clamp_max(len(losses) - 1)
    is_close = losses.gather(0, smaller[None])[0] < lowest + misfits[smaller] / 4 * lowest.abs()
    is_doubtful = (misfits[best] > _MOST_MISFIT) | (is_close & (misfits[smaller] > _MOST_MISFIT))
    return bool(lowest.isfinite().all() and not is_doubtful.any())


def _has_risen(squared: Tensor, chosen: Tensor, index: int, per_target: bool) -> bool:
    if not per_target:
        squared, chosen = squared.mean(1), chosen.mean(1)
    return bool(((squared[index] >= _CLEAR_RISE * squared.amin(0)) & (chosen[index] >= chosen.amin(0))).all())
