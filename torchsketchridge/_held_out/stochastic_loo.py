"""This estimate of leave-one-out factorises nothing of order n.

The residual of row i is (M⁻¹Y)ᵢ / (M⁻¹)ᵢᵢ. One Krylov basis gives the numerators for every alpha. A few random probes,
solved beside the targets, guide a model of the denominators, and then test it.

A loss can rise and then fall again, when the signal lies in directions far weaker than the rest. So no alpha is ruled
out by the shape of the curve. The probes bound the share of the spectrum that the basis has not reached, since no step
can shrink their part in it. Only when that share is small does a loss that is clearly high, although an unfinished
solve makes it look lower than it is, rule its alpha out. Every other alpha is solved for. Where that takes too long, or
the model fails its test, the estimate gives way to an exact method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import Precision
from .._backend.products import column_norms
from .._backend.progress import track
from .._backend.ranges import SAFE_NORM, is_within
from .._plan import held_out as plan
from .._plan import solves as solver_plan
from .._problem.single import Problem
from .._solvers import PCG, System
from .._solvers.krylov.basis import GalerkinIteration, KrylovBasis
from .._solvers.krylov.preconditioner import preconditioner_for
from .._solvers.sketch.sampling import random_signs
from .._solvers.system import Guess
from .base import Curve, CVTargets, HeldOutMethod, Residuals, Totals, pooled
from .leverage import Leverage, hidden_loss, model_errors
from .pooling import sample_of

# These limits aim at an alpha whose exact loss is within 2% of the best. `tests/campaign/estimates.py` measures that on
# random designs.
_MOST_UNREACHED = 0.1  # of the spectrum, under which a high loss may rule its alpha out
_CLEAR_RISE = 1.05  # of the squared error over its minimum: more than the model's errors and the solves' together
# A residual over the size of the held-out residuals. A loss then errs by about its square: 0.5% and 1.5%.
_CONTENDER_RESIDUAL, _OTHER_RESIDUAL = 0.07, 0.12
_MOST_MISFIT = 0.03  # the mean squared relative error of the denominators, which biases a loss by about as much
_MOST_HIDDEN = 0.03  # of the loss, in rows whose leverage the model has missed altogether
_TIE = 0.01  # losses this close need not be told apart
_MOST_UNEVEN_NORMS = 10  # the mean fourth power of the row norms over the squared mean square; Gaussian rows give 1
_MOST_WEIGHT_IN_ONE_ROW = 0.5  # as its leverage under the unpenalised terms alone
_PREDICTION_TOL = 0.02  # of the solve behind predictions, whose denominators err by more

# These decide only the speed.
_USEFUL_START = 0.3  # the residual of a unit target under which a start is worth taking
_STEPS_BETWEEN_SURVEYS = 3
_SHARE_FOR_REACHING = 0.6  # of the steps, which leaves the rest for solving at the alphas that are not ruled out


class NoEstimateError(Exception):
    """The estimate used up its steps, or cannot be trusted on this X."""


@dataclass
class _SpectrumSurvey:
    """A survey holds what the basis says at each alpha."""

    squared: Array
    losses: Array
    residual: Array  # relative, as for `_CONTENDER_RESIDUAL`
    bias: Array  # of the model of the denominators
    misfit: Array
    hidden: Array

    def keep_better(self, later: "_SpectrumSurvey") -> None:
        """Take a later survey wherever its residual is smaller, since a restart of the basis can lose ground."""
        is_better = later.residual <= self.residual
        for name, values in vars(self).items():
            values[is_better] = getattr(later, name)[is_better]


class StochasticLOO(HeldOutMethod):
    """This estimates leave-one-out in at most `steps` products with X, or raises `NoEstimateError`."""

    name = "iterative"

    def __init__(self, problem: Problem, steps: int, per_target: bool) -> None:
        self._problem = problem
        self._design = problem.design
        self._per_target = per_target
        self._steps = track(range(steps), "choosing", "step")
        self._break_even_steps = steps
        self._probes = random_signs(self._design, plan.probe_count(problem.n_active), problem.randomness.stream())
        self._probe_weights = (self._probes * (self._design.centred_dim / self._probes.square().sum(0)))[:, None]
        self._is_started = False
        self._sample: CVTargets | None = None  # which stands in for many targets that share an alpha
        self._fitted: dict[float, Tensor] = {}  # all the targets' duals, by the design's alpha

    def _start(self, right: Tensor) -> None:
        """Draw the preconditioner, and make the basis and the leverage models. Give up if the rows are too uneven."""
        design = self._design
        workspace = self._problem.workspace
        vectors = right.shape[1]
        squares = design.row_squares()
        # A few very long rows rule the loss, and their residuals are ratios of two numbers too small to estimate.
        # So is the residual of a row that holds most of the weight, although centring makes that row short.
        is_even = (squares / squares.mean()).square().mean() <= _MOST_UNEVEN_NORMS
        if not design.to_host(is_even & (design.projector.diagonal.min() > 1 - _MOST_WEIGHT_IN_ONE_ROW)):
            raise NoEstimateError
        solver = self._problem.settings.solver
        facts = workspace.facts()
        settings = solver if isinstance(solver, PCG) else PCG()
        # `Leverage` eigendecomposes the sketch, which about doubles its set-up cost. The plan does not know that, so
        # we halve the step count that it balances against.
        size = settings.size
        if size is None:
            size = solver_plan.sketch_size(facts, vectors, plan.TYPICAL_ESTIMATE_STEPS / 2)
        system = System.of(right, design.trace / design.n_rows / 3, None)
        self._preconditioner = preconditioner_for(workspace, settings.scheme, size, system)
        self._leverage = Leverage(design, self._preconditioner, squares)
        self._basis = KrylovBasis(design.projector, plan.estimate_capacity(facts, vectors), design.to_host)
        self._is_started = True

    def curve(self, task: CVTargets, alphas: Array) -> Curve:
        """Grow the basis until every alpha is solved for or ruled out, and return the losses if they can be trusted."""
        if task.may_pool and plan.prefers_sampled_targets(task.y.shape[1]):
            self._sample = self._sample or self._sample_of(task)
            return self.curve(self._sample, alphas).pooled_for(task.y.shape[1])
        distinct, place = np.unique(alphas, return_inverse=True)
        scaled = self._problem.units.design_alpha(distinct)
        right = torch.cat([task.targets.values, self._probes], 1)
        if not self._is_started:
            self._start(right)
        self._reach_spectrum(right, float(scaled[0]))
        survey = self._survey(task, right, scaled)
        while (survey.residual > (wanted := self._wanted_residuals(survey))).any():
            is_unmet = survey.residual > wanted
            self._solve_downwards(right, scaled[is_unmet], wanted[is_unmet])
            survey.keep_better(self._survey(task, right, scaled))
        resolved = survey.residual <= np.where(np.isfinite(wanted), wanted, _CONTENDER_RESIDUAL)
        if not self._is_trusted(survey, resolved):
            raise NoEstimateError
        resolved &= np.abs(survey.misfit) <= _MOST_MISFIT
        if self._sample is None:
            self._problem.workspace.offer_guess(self._guess)
        return Curve(alphas, survey.squared[place], survey.losses[place], resolved[place])

    def _sample_of(self, task: CVTargets) -> CVTargets:
        """Return a few targets that stand in for the task's."""
        generator = torch.Generator().manual_seed(*self._problem.randomness.seeds(1))
        return task.stand_ins(partial(sample_of, generator=generator))

    def _guess(self, system: System) -> Guess | None:
        """Return the best duals in the basis, from which the final fit can start, or None if they are of no use."""
        iteration = GalerkinIteration(self._basis, system.targets, system.alpha)
        is_near = iteration.evaluate(lambda dual, _: dual[:0]) and (iteration.residual_norm < _USEFUL_START).all()
        return Guess(iteration.dual, iteration.image) if is_near else None

    @property
    def awaits_fit(self) -> bool:
        return self._sample is not None

    def take_fit(self, task: CVTargets, alpha: float, dual: Tensor) -> None:
        problem, design, units = self._problem, self._design, self._problem.units
        norms = design.to_host(column_norms(dual))
        if dual.dtype == torch.float32 and not (is_within(norms, SAFE_NORM) | (task.targets.norms == 0)).all():
            return  # some of it may have left that dtype's range
        alphas = np.array([alpha])
        factors = to_device(units.dual_factor(units.coef_factor(alphas) * task.targets.norms), design.device)
        dual = problem.select_active(dual) / torch.where(factors > 0, factors, 1)
        self._fitted[float(units.design_alpha(alphas)[0])] = dual if design.roots is None else dual / design.roots

    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        scaled = self._problem.units.design_alpha(alphas)
        for index, alpha in enumerate(scaled.tolist()):
            some = slice(index, index + 1)
            columns = task.target_slices[index] if task.target_slices else slice(0, task.y.shape[1])
            duals = self._duals(task.targets.values[:, columns], alpha)
            yield Residuals(some, columns, self._held_out(duals[:, None], scaled[some])[0])

    def _duals(self, targets: Tensor, alpha: float) -> Tensor:
        """Return the duals of the targets and of the probes. The basis has the targets' unless a sample stood in."""
        if self._sample is None:
            return self._solve(torch.cat([targets, self._probes], 1), alpha, _OTHER_RESIDUAL, None)[0]
        duals = self._fitted.get(alpha)
        if duals is None:
            system = replace(System.of(targets, alpha, _PREDICTION_TOL), needs_coef=False)
            duals = self._problem.exactly_solved().solve(system).dual
        return torch.cat([duals, self._solve(self._probes, alpha, _OTHER_RESIDUAL, None)[0]], 1)

    # Growing the basis

    def _iteration(self, right: Tensor, alpha: float) -> GalerkinIteration:
        return GalerkinIteration(self._basis, right, np.full(right.shape[1], alpha))

    def _evaluate(self, iteration: GalerkinIteration, right: Tensor) -> Array:
        """Return the relative residual of each right-hand side."""
        if not iteration.evaluate(lambda dual, _: torch.stack([dual.square().sum(0), (dual * right).sum(0)])):
            raise NoEstimateError
        return self._relative_residuals(iteration.residual_norm, *iteration.measured)

    def _relative_residuals(self, residual: Array, squared_dual: Array, along_right: Array) -> Array:
        """Return each solve's residual over the size of the held-out residuals that it gives.

        A held-out residual is the dual over the mean of M⁻¹'s diagonal. A probe's own norm is about 1.
        """
        k = residual.shape[-1] - self._probes.shape[1]
        sizes = np.ones_like(residual)
        sizes[..., :k] = np.sqrt(squared_dual[..., :k]) / along_right[..., k:].mean(-1, keepdims=True)
        return np.where(residual == 0, 0, np.nan_to_num(residual / sizes, nan=np.inf, posinf=np.inf))

    def _step(self, iteration: GalerkinIteration, excess: Array) -> None:
        """Add one block of preconditioned directions to the basis."""
        if next(self._steps, None) is None or iteration.is_finished(excess):
            raise NoEstimateError
        # A nearby shift preconditions as well, and saves a factorisation.
        shift = self._preconditioner.shift
        alpha = shift * (2 ** np.round(np.log2(1 + iteration.alpha[0] / shift)) - 1) if shift else iteration.alpha[0]
        directions = iteration.directions(excess, partial(self._preconditioner, alpha=float(alpha)))
        iteration.extend(directions, self._design.gram_times(directions, Precision.of(self._design.precision)))

    def _solve(self, right: Tensor, alpha: float, wanted: float, most_steps: int | None) -> tuple[Tensor, int]:
        """Step until each relative residual is under `wanted`. Return the duals, and the steps that they took."""
        iteration = self._iteration(right, alpha)
        steps = 0
        while (excess := self._evaluate(iteration, right) / wanted).max() > 1 and steps != most_steps:
            self._step(iteration, excess)
            steps += 1
        return iteration.dual, steps

    def _solve_downwards(self, right: Tensor, alphas: Array, wanted: Array) -> None:
        """Solve from the largest alpha, whose directions serve those under it, until it is time for a survey."""
        # A restart of the basis would lose what no survey has seen.
        steps_left = max(_STEPS_BETWEEN_SURVEYS, self._basis.free_slots // right.shape[1])
        taken = 0
        for alpha, residual in zip(alphas[::-1].tolist(), wanted[::-1].tolist(), strict=True):
            if residual == _CONTENDER_RESIDUAL:  # a few steps may show that the rest have lost
                steps_left = min(steps_left, _STEPS_BETWEEN_SURVEYS)
            steps = self._solve(right, alpha, residual, steps_left)[1]
            steps_left = steps_left - steps
            taken = taken + steps
            if not steps_left:
                break
        if not taken:  # rounding has made the survey and the iteration disagree, and the next survey would too
            raise NoEstimateError

    def _reach_spectrum(self, right: Tensor, alpha: float) -> None:
        """Step at the smallest alpha, until it is solved for or the probes show that little is left unreached."""
        iteration = self._iteration(right, alpha)
        unreached = [np.ones(1)]
        while (excess := self._evaluate(iteration, right) / _OTHER_RESIDUAL).max() > 1:
            if self._basis.size:
                found = self._design.to_host(self._basis.least_residuals(self._probes, alpha).mean(0, keepdim=True))
                unreached.append(np.fmin(found, unreached[-1]))
            if unreached[-1] <= _MOST_UNREACHED:
                return
            if solver_plan.is_too_slow(unreached, _MOST_UNREACHED, self._break_even_steps * _SHARE_FOR_REACHING):
                raise NoEstimateError
            self._step(iteration, excess)

    # Reading it

    def _held_out(self, duals: Tensor, alphas: Array) -> tuple[Tensor, Tensor, Tensor]:
        """Return the held-out residuals, and 1 - leverage both as modelled and as probed.

        The duals have the shape (n, alphas, targets and probes).
        """
        penalties = to_device(alphas, duals.device)[:, None]
        k = duals.shape[2] - self._probes.shape[1]
        scaled = duals * penalties
        measured = scaled[:, :, k:] * self._probe_weights
        complement = self._leverage.complement(alphas, measured)
        return scaled[:, :, :k] / complement[:, :, None], complement, measured

    def _survey(self, task: CVTargets, right: Tensor, alphas: Array) -> _SpectrumSurvey:
        """Read the losses, residuals and model errors at every alpha from the basis as it stands."""
        totals = Totals(task, len(alphas))
        reports = []
        for some, _ in task.batches(
            len(alphas), self._design.n_rows, self._design.n_rows * (self._probes.shape[1] + 16)
        ):
            duals, residual_norms = self._basis.solve_for_each(right, alphas[some])
            held_out, complement, measured = self._held_out(duals, alphas[some])
            importance = held_out.square().sum(2).clamp_min(1e-300)
            errors = *model_errors(complement, measured, importance), hidden_loss(complement, measured)
            totals.add(Residuals(some, slice(None), held_out))
            sums = [residual_norms, duals.square().sum(0), (duals * right[:, None]).sum(0)]
            reports.append(torch.stack([*sums, *(part[:, None].expand_as(sums[0]) for part in errors)]))
        report = self._design.to_host(torch.cat(reports, 1))
        squared, losses = totals.losses()
        return _SpectrumSurvey(squared, losses.copy(), self._relative_residuals(*report[:3]).max(1), *report[3:, :, 0])

    def _pooled(self, losses: Array) -> Array:
        return pooled(losses, self._per_target)

    def _wanted_residuals(self, survey: _SpectrumSurvey) -> Array:
        """Return the relative residual that each alpha needs, which is infinite for one that is ruled out."""
        squared = self._pooled(survey.squared)
        losses = self._pooled(survey.losses)
        is_high = ((squared >= _CLEAR_RISE * squared.min(0)) & (losses >= losses.min(0)) & np.isfinite(squared)).all(1)
        is_under_every_best = np.arange(len(squared)) < losses.argmin(0).min()
        return np.where(is_high, np.where(is_under_every_best, np.inf, _OTHER_RESIDUAL), _CONTENDER_RESIDUAL)

    def _is_trusted(self, survey: _SpectrumSurvey, resolved: Array) -> bool:
        """Return whether the model fits at the best alpha, and the others lost by more than its errors explain."""
        losses = np.where(resolved[:, None], self._pooled(survey.losses), np.inf)
        squared = self._pooled(survey.squared)
        best = losses.argmin(0)
        corrected = squared * _correction(survey.bias, survey.misfit)[:, None]
        at_best = np.take_along_axis(corrected, best[None], 0)
        is_overtaken = (corrected < (1 - _TIE) * at_best) & (squared > np.take_along_axis(squared, best[None], 0))
        return bool(
            np.isfinite(losses.min(0)).all()
            and (np.abs(survey.misfit[best]) <= _MOST_MISFIT).all()
            and (survey.hidden[best] <= _MOST_HIDDEN).all()
            and not is_overtaken.any()
        )


def _correction(bias: Array, misfit: Array) -> Array:
    """Return the true loss over the modelled one, if some share of it lies in rows whose denominators all err alike."""
    positive = np.maximum(bias, 1e-9)
    error = np.maximum(misfit / positive, positive)
    return np.where(bias > 0, 1 - bias / error * (1 - (1 + error) ** -2), 1 - 2 * bias)
