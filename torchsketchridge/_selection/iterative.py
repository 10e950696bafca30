"""An estimate of leave-one-out that factorises nothing of order n.

The residual of row i is (M⁻¹Y)ᵢ / (M⁻¹)ᵢᵢ. One search space gives the numerators for every alpha. A few random
probes, solved beside the targets, give the trace of M⁻¹, and the preconditioner's sketch says how that trace is
shared among the rows. Sharing it equally, as GCV does, misjudges features whose rows differ much in leverage.
"""

import math

import torch
from torch import Tensor

from .._features import Features
from .._linalg.factor import eigh
from .._linalg.products import matmul, squared_column_norms
from .._problem import Problem
from .._progress import track
from .._sampling import random_signs
from .._solvers import System
from .._solvers.automatic import step_seconds
from .._solvers.pcg import PCGEngine, direction_capacity
from .._solvers.preconditioner import Preconditioner
from .._solvers.search_space import Descent, SearchSpace
from .._solvers.sketch import debiasing_factor
from .losses import Curve, Loss, Method, score

_TYPICAL_STEPS = 25
_CLEAR_RISE = 1.03  # of the squared error over its minimum, after which smaller alphas are not pursued
_STEPS_PAST_THE_RISE = 2


class TooSlowError(Exception):
    """The estimate used up its steps."""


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
        self._preconditioner = self._engine.preconditioner(system, _TYPICAL_STEPS)
        self._leverage = _Leverage(features, self._preconditioner)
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
        limits: tuple[Tensor, Tensor] | None = None
        spare_steps = _STEPS_PAST_THE_RISE
        for index in descending[first::-1] + descending[first + 1 :]:
            alpha = float(scaled[index])
            duals, resolved[index], steps = self._settle(right, alpha, None if limits is None else spare_steps)
            trace = alpha * (duals[:, k:] * self._probes).sum() / self._probes.square().sum() * features.freedom
            residuals = alpha * duals[:, :k] / (self._leverage.complement(alpha, trace) * features.root)
            losses = torch.cat(score(residuals[:, None], targets.sizes, y, shares, loss))
            squared[index], chosen[index] = features.agree(losses).cpu().nan_to_num(torch.inf, torch.inf)
            if limits is not None:
                spare_steps -= steps
                if not resolved[index]:  # an unfinished solve looks better than it is
                    squared[index], chosen[index] = squared[index].maximum(limits[0]), chosen[index].maximum(limits[1])
            elif scaled[index] < scaled[descending[first]] and _has_risen(squared, chosen, index, self._per_target):
                limits = squared[index].clone(), chosen[index].clone()
        return Curve.of(squared, chosen, resolved)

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
                raise TooSlowError
            descent.step(urgency, self._preconditioner)
            steps += 1
        return torch.full_like(right, torch.nan), False, steps


def _has_risen(squared: Tensor, chosen: Tensor, index: int, per_target: bool) -> bool:
    if not per_target:
        squared, chosen = squared.mean(1), chosen.mean(1)
    return bool(((squared[index] >= _CLEAR_RISE * squared.amin(0)) & (chosen[index] >= chosen.amin(0))).all())


class _Leverage:
    """Each row's 1 - leverage, estimated from the sketch."""

    def __init__(self, features: Features, preconditioner: Preconditioner) -> None:
        self._features = features
        self._squares: Tensor | None = None
        if (inverse := preconditioner.inverse) is not None:
            values, vectors = eigh(inverse.gram)
            self._values, self._size = values.clamp_min(0), inverse.columns.shape[1]
            rotated = matmul(inverse.columns, vectors) if inverse.is_thin else vectors * self._values.sqrt().to(vectors)
            self._squares, self._smallest_shift = rotated.square_(), preconditioner.shift / 20

    def complement(self, alpha: float, total: Tensor) -> Tensor:
        """The (n, 1) estimates, which sum to `total`."""
        features = self._features
        room = 1 - features.centre * features.unit**2
        odds = features.root**2
        if self._squares is not None:
            # A sketch at a lower penalty has about the leverages of the full matrix at alpha.
            shift = alpha * debiasing_factor(self._values, self._values.new_full((1,), alpha), self._size)
            filters = 1 / (self._values[:, None] + shift.clamp_min(self._smallest_shift))
            leverage = matmul(self._squares, filters.to(self._squares.dtype)).double().clamp(1e-12, 1 - 1e-6)
            odds = leverage / (1 - leverage)
        # Scale all the odds by one factor to meet the total. Its logarithm is found by bisection.
        odds, exponent = odds / odds.mean(), total.new_zeros(())
        for halving in range(24):
            excess = (room / (1 + exponent.exp() * odds)).sum() - total
            exponent += excess.sign() * 32 / 2**halving
        return room / (1 + exponent.exp() * odds)
