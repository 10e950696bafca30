"""A call solves one problem, or several that are solved as one.

The several may be the matrices of a batch, or groups of targets with their own penalty factors or their own rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._storage.dense import Dense
from . import small
from .base import AdjointRHS, Answer, ProblemSettings
from .single import Problem

# An index that picks a member's part of y, of alpha and of each result: `(i,)` in a batch, or `(..., targets)`.
Place = tuple[Any, ...]


class ProblemSet(ABC):
    """A `ProblemSet` is some problems with one answer, which by default are all on the X of `plain`.

    A batch has no such X, and puts one leading dimension on every tensor.
    """

    def __init__(self, settings: ProblemSettings, device: torch.device) -> None:
        self.settings = settings
        self.device = device

    @property
    def weights(self) -> Tensor:
        """Return the (..., n) weights of the rows."""
        return self.plain.weights

    @property
    def passes(self) -> float:
        """Return the reads of X so far, from which an answer's `passes` counts on."""
        return self.plain.storage.passes

    @property
    def only(self) -> Problem:
        """Return the one problem, for a caller that has refused the other kinds."""
        raise NotImplementedError

    @property
    def plain(self) -> Problem:
        """Return a problem on the one X that all members share, for a caller that has refused a batch."""
        return self.only

    @abstractmethod
    def members(self) -> Iterator[tuple[Place, Problem]]:
        """Yield each problem, with its place."""

    def require_room(self, targets: int) -> None:
        """Refuse a solve for this many targets unless it fits in memory."""
        self.plain.require_room(self.plain.solution_need(targets))

    @abstractmethod
    def solve_targets(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype | None = None,
        *,
        adjoint_rhs: AdjointRHS | None = None,
        needs_dual: bool = False,
    ) -> Answer:
        """Solve for a `y` of shape (..., n, k) and an `alpha` of shape (..., k), with `coef` rounded to `dtype`."""

    def fitted(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """Return the float64 predictions at every row, also those of zero weight."""
        return self.plain.fitted(coef, intercept)

    def where_observed(self, values: Tensor) -> Tensor:
        """Return values that are shaped like y, with zeros where y is missing."""
        return values

    def on_device(self, place: Place) -> Place:
        """Return a place as an index for tensors."""
        return tuple(to_device(part, self.device) if isinstance(part, np.ndarray) else part for part in place)


class Single(ProblemSet):
    """`Single` is one problem. If that is small, `SmallTasks` is tried first."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.settings, problem.device)
        self._problem = problem

    @property
    def only(self) -> Problem:
        return self._problem

    def members(self) -> Iterator[tuple[Place, Problem]]:
        yield (...,), self._problem

    def solve_targets(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype | None = None,
        *,
        adjoint_rhs: AdjointRHS | None = None,
        needs_dual: bool = False,
    ) -> Answer:
        problem = self._problem
        storage = problem.storage
        is_fresh = problem.settings.expected_solves == 1 and not problem.has_design
        values = storage.values if type(storage) is Dense and storage.filling is None else None
        is_at_hand = isinstance(values, Tensor) and values.device == self.device
        if is_fresh and is_at_hand and tol and small.is_small(storage.n_rows, storage.n_columns, alpha, self.settings):
            rhs = adjoint_rhs and adjoint_rhs.at(None)
            answer = self._task.solve(y.detach()[None], alpha[None], tol, dtype or problem.dtype, rhs, needs_dual)
            if (answer.errors.worst <= tol).all():
                answer.passes += storage.passes
                return answer.only()
        return problem.solve_targets(y, alpha, tol, dtype, adjoint_rhs=adjoint_rhs, needs_dual=needs_dual)

    @cached_property
    def _task(self) -> small.SmallTasks:
        problem = self._problem
        assert isinstance(problem.storage, Dense)
        weights = problem.weights[None] if problem.is_weighted else None
        return small.SmallTasks(problem.storage.values[None], weights, self.settings.fit_intercept)


class Several(ProblemSet):
    """`Several` solves each of its members, and gathers their answers in one."""

    @abstractmethod
    def _start(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype,
        adjoint_rhs: AdjointRHS | None,
        needs_dual: bool,
    ) -> Answer:
        """Make room for the whole answer, and fill in what a shortcut can. The rest has an infinite error."""

    def _unsolved(self, answer: Answer, tol: float | None) -> Iterator[tuple[Place, Problem]]:
        """Yield each member that is still to be solved, with its place."""
        return self.members()

    def _placed(self, error: ValueError, place: Place) -> ValueError:
        """Return a member's error, with which member it was if the user needs to know."""
        return error

    def solve_targets(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype | None = None,
        *,
        adjoint_rhs: AdjointRHS | None = None,
        needs_dual: bool = False,
    ) -> Answer:
        y = y.detach()
        dtype = dtype or self.settings.dtype
        answer = self._start(y, alpha, tol, dtype, adjoint_rhs, needs_dual)
        histories = []
        for place, problem in self._unsolved(answer, tol):
            index = self.on_device(place)
            own_rhs = adjoint_rhs and adjoint_rhs.at(index)
            try:
                own = problem.solve_targets(
                    y[index], alpha[place], tol, dtype, adjoint_rhs=own_rhs, needs_dual=needs_dual
                )
            except ValueError as error:
                raise self._placed(error, place) from None
            answer.coef[index] = own.coef
            answer.intercept[index] = own.intercept
            answer.dual[index] = own.dual
            answer.include(place, own, tol)
            histories.append((place, own.history))
        answer.history = padded_histories(histories, answer.errors.estimate)
        return answer


class OnOneX(Several):
    """These are groups of targets, each with a problem of its own on the X of `plain`."""

    def __init__(self, plain: Problem) -> None:
        super().__init__(plain.settings, plain.device)
        self._plain = plain

    @property
    def plain(self) -> Problem:
        return self._plain

    def _start(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype,
        adjoint_rhs: AdjointRHS | None,
        needs_dual: bool,
    ) -> Answer:
        coef = torch.empty(self._plain.storage.n_local_columns, len(alpha), dtype=dtype, device=self.device)
        return Answer.unsolved(coef, len(y))


def padded_histories(histories: list[tuple[Place, Array]], last: Array) -> Array:
    """Return the members' histories as one of shape (..., steps, k). A member that ended early keeps its last error."""
    steps = max([1, *(len(history) for _, history in histories)])
    padded = np.repeat(last[None], steps, 0)
    for place, history in histories:
        padded[(slice(len(history)), *place)] = history
    return np.moveaxis(padded, 0, -2).copy()
