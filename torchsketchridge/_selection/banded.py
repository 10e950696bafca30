"""Banded ridge finds a factor for each block by a compass search, on a lattice that all targets share.

A point gives each block's share of the model, in decades under the largest share. Each *chooser*, which is a target or
all of them together, tries the neighbours of its best point. A point costs one factorisation, whatever the number of
choosers that try it, so the most wanted points go first. The step halves when no one can improve.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from .._backend.host import Array, to_device
from .._backend.progress import track
from .._held_out.base import TIE, Curve, CVTargets, HeldOutMethod, pooled
from .._plan import held_out as plan
from .._problem.banded import BandedProblems
from .criterion import usable_curve
from .outcome import Outcome, choose_on, predictions_and_variance
from .reml import Likelihood
from .search import Selection

_OFF = 8.0  # decades: the block then has no effect on the fit
_FIRST_STEP = 0.75  # decades: three halvings then reach a share that is known to a quarter of itself
_FINEST_STEP, _FINEST_LIKELIHOOD_STEP = 0.09, 0.01  # a variance component is wanted for itself, so it gets more digits
_POINTS_FOR_ALL = 8  # for each block and chooser: with a smaller budget the choosers must share their points
_FEWEST_WANTING = 1 / 12  # of the choosers, for a shared point to be worth its factorisation
_LEAST_GAIN = 1e-5  # of the loss, for a move to count; less is rounding, or a plateau
Point = tuple[float, ...]


def choose_bands(
    banded: BandedProblems, start: Selection, per_target: bool, is_continuous: bool
) -> tuple[Outcome, Array]:
    """Search for each block's factor, by the method and on the grid of the selection at the starting point.

    Also returns the (blocks, k) multipliers of the base's factors.
    """
    search = _Search(banded, start, per_target, is_continuous and isinstance(start.method, Likelihood))
    search.run()
    return search.outcome, search.multipliers


class _Search:
    """A `_Search` tries points, and keeps each chooser's best in `outcome` and `multipliers`."""

    def __init__(self, banded: BandedProblems, start: Selection, per_target: bool, is_continuous: bool) -> None:
        self._banded = banded
        self._start = start
        self._per_target = per_target
        self._is_continuous = is_continuous
        task, alphas = start.task, start.curve.alphas
        k, traces = task.y.shape[1], banded.traces
        self._free = np.flatnonzero(traces)
        self._choosers = k if per_target else 1
        self._best = np.full((2, self._choosers), np.inf)  # the chosen loss, and the squared error that breaks ties
        self._points: list[Point] = [(0.0,) * len(self._free)] * self._choosers
        self._point_losses = self._best.copy()  # the same, on the lattice alone
        self._tried: dict[Point, set[int]] = defaultdict(set)
        curve = Curve(alphas, np.empty((len(alphas), k)), np.empty((len(alphas), k)), np.ones(len(alphas), dtype=bool))
        variances = np.empty(k) if isinstance(start.method, Likelihood) else None
        predictions = task.problem.weights.new_empty(task.y.shape)
        self.outcome = Outcome(curve, np.empty(k), np.empty(k), np.empty(k), predictions, variances)
        self.multipliers = np.ones((len(traces), k))

    def run(self) -> None:
        """Try the factors that were given, and then as many points as the plan allows."""
        count = len(self._free)
        everyone = np.arange(self._choosers)
        loss = self._start.task.loss
        self._try(None, everyone)
        if count < 2:
            return
        facts = self._banded.base.workspace.facts()
        targets = self._start.task.y.shape[1]
        budget = plan.band_points(facts, count, self._choosers, len(self._start.curve.alphas), targets)
        points = self._proposals(budget, _FINEST_LIKELIHOOD_STEP if self._is_continuous else _FINEST_STEP)
        for _, (point, choosers) in zip(track(range(budget), "choosing bands", "point"), points, strict=False):
            choosers = everyone.tolist() if loss is not None and loss.needs_all_targets else choosers
            self._tried[point].update(choosers)
            self._try(point, np.array(sorted(choosers)))

    def _proposals(self, budget: int, finest: float) -> Iterator[tuple[Point, list[int]]]:
        """Yield each point to try, with the choosers to score there, until the step is under `finest`."""
        count = len(self._free)
        everyone = list(range(self._choosers))
        yield (0.0,) * count, everyone
        for block in range(count):  # with one block ahead, rather than alone, a step still shows what the others add
            yield tuple(_FIRST_STEP * (other != block) for other in range(count)), everyone
        step = _FIRST_STEP
        first = 0  # the block that was moved last: to start again from the first block would cost their number squared
        is_crowded = budget < _POINTS_FOR_ALL * count * self._choosers
        while step >= finest:
            at: dict[Point, set[int]] = defaultdict(set)
            for chooser, point in enumerate(self._points):
                at[point].add(chooser)
            wanted: dict[Point, set[int]] = defaultdict(set)
            blocks: dict[Point, int] = {}
            for point, choosers in at.items():
                for block, neighbour in _neighbours(point, step, is_crowded, first):
                    blocks[neighbour] = block
                    wanted[neighbour] |= choosers - self._tried[neighbour]
            best = max(wanted, key=lambda point: len(wanted[point]), default=None)
            # A few stragglers must not use up the points that the many need for a finer step.
            if best is None or len(wanted[best]) <= is_crowded * _FEWEST_WANTING * self._choosers:
                step /= 2
                continue
            # Also score the choosers whose best point is two steps away, to reuse this point's factorisation.
            adjacent = _neighbours(best, step, True) if is_crowded else ()
            near = {further for _, point in adjacent for _, further in _neighbours(point, step, True)}
            joining = set().union(*(at[point] for point in near))
            first = blocks[best]
            yield best, list(wanted[best] | (joining - self._tried[best]))

    def _multipliers(self, point: Point | None) -> Array:
        """Return a point's multipliers of the factors. They keep the base's m, so that one grid suits every point."""
        multipliers = np.ones(len(self._banded.traces))
        traces = self._banded.traces[self._free]
        if point is not None:
            shares = 10.0 ** -np.array(point)
            multipliers[self._free] = traces / (traces.sum() * shares / shares.sum())
        return multipliers

    def _try(self, point: Point | None, choosers: Array) -> None:
        """Score one set of factors, and keep it where it is better. None stands for the factors as given."""
        start = self._start
        multipliers = self._multipliers(point)
        targets = choosers if self._per_target else np.arange(start.task.y.shape[1])
        method = start.method
        task = start.task
        curve = start.curve
        if point is not None:
            problem = self._banded.member(multipliers)
            method = method.with_problem(problem)
            task = task.with_problem(problem, targets)
            curve = usable_curve(method, task, curve.alphas)
            if not np.isfinite(pooled(curve.losses, self._per_target).min(0)).all():
                return
        here = choose_on(method, task, curve, self._per_target, self._is_continuous)
        found = pooled(np.stack([here.losses, here.squared]), self._per_target)
        if isinstance(method, Likelihood):  # its origin is arbitrary, so gains are judged against its dimension
            unit = np.full(len(choosers), task.problem.design.centred_dim / 1000)
        else:
            unit = np.abs(found[0])
        if point is not None:
            has_moved = _improve(self._point_losses, choosers, found, unit)
            for chooser in choosers[has_moved]:
                self._points[chooser] = point
        has_improved = _improve(self._best, choosers, found, unit)
        own = np.flatnonzero(np.broadcast_to(has_improved, len(targets)))
        if len(own):
            self.multipliers[:, targets[own]] = multipliers[:, None]
            self._record(method, task, here, own, targets[own])

    def _record(self, method: HeldOutMethod, task: CVTargets, here: Outcome, own: Array, winners: Array) -> None:
        """Keep the winners' results while the point's factorisation is at hand. `own` are their places in `task`."""
        outcome = self.outcome
        whole = here.curve if len(own) == len(here.alpha) else None
        outcome.squared[winners], outcome.losses[winners] = here.squared[own], here.losses[own]
        outcome.curve.squared[:, winners] = here.curve.squared[:, own]
        outcome.curve.losses[:, winners] = here.curve.losses[:, own]
        outcome.alpha[winners] = here.alpha[own]
        predictions, variance = predictions_and_variance(method, task.select(own), here.alpha[own], whole)
        assert outcome.predictions is not None
        outcome.predictions.index_copy_(1, to_device(winners, predictions.device), predictions.double())
        if outcome.noise_variance is not None:
            outcome.noise_variance[winners] = variance


def _improve(best: Array, choosers: Array, found: Array, unit: Array) -> Array:
    """Take the losses that are clearly lower, and say which they are."""
    gain = best[0, choosers] - found[0]
    is_tied = np.abs(gain) <= TIE * unit
    is_better = (gain > _LEAST_GAIN * unit) | (is_tied & (found[1] < (1 - _LEAST_GAIN) * best[1, choosers]))
    best[:, choosers[is_better]] = found[:, is_better]
    return is_better


def _neighbours(point: Point, step: float, is_coarse: bool, first: int = 0) -> Iterator[tuple[int, Point]]:
    """Yield each block, from `first` round, with the points that move it up, down or off.

    A block that is off comes back well above that level, since small steps would not show there.

    With `is_coarse`, the first steps switch off any block that falls two of them behind.
    """
    is_first = step == _FIRST_STEP
    lowest = 2 * step if is_coarse and is_first else _OFF
    for block in (*range(first, len(point)), *range(first)):
        level = point[block]
        levels = [level - step, level + step] + [_OFF] * (not is_coarse)
        if level == _OFF:
            levels = [_FIRST_STEP * count for count in (1, 2, 3) if 2 * step >= _FIRST_STEP]
        for moved in levels:
            others = [*point[:block], moved, *point[block + 1 :]]
            top = min(others)
            found = tuple(other - top if other < _OFF and other - top < lowest else _OFF for other in others)
            if top < _OFF and found != point:
                yield block, found
