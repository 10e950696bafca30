"""Several problems that are solved as one: the matrices of a batch, or groups of targets with their own factors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .single import AdjointRHS, Answer, Problem, ProblemSettings

# An index that picks a member's part of y, of alpha and of each result: `(i,)` in a batch, or `(..., targets)`.
Place = tuple[Any, ...]


class ProblemSet(ABC):
    """Has `Problem`'s `fit` and `fitted`. It solves each of its members, and gathers their answers in one."""

    model: ProblemSettings
    dtype: torch.dtype
    device: torch.device

    @property
    @abstractmethod
    def weights(self) -> Tensor:
        """The (..., n) weights of the rows."""

    @abstractmethod
    def fitted(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """Return the float64 predictions at every row."""

    @abstractmethod
    def _start(
        self, y: Tensor, alpha: Array, tol: float | None, dtype: torch.dtype, loads: AdjointRHS | None, needs_dual: bool
    ) -> Answer:
        """Make room for the whole answer, and fill in what a shortcut can. The rest has an infinite error."""

    @abstractmethod
    def _unsolved(self, answer: Answer, tol: float | None) -> Iterator[tuple[Place, Problem]]:
        """Yield each member that is still to be solved, with its place."""

    def _placed(self, error: ValueError, place: Place) -> ValueError:
        """Return a member's error, with which member it was if the user needs to know."""
        return error

    def fit(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype | None = None,
        *,
        loads: AdjointRHS | None = None,
        needs_dual: bool = False,
    ) -> Answer:
        """Solve for a `y` of shape (..., n, k) and an `alpha` of shape (..., k), with `coef` rounded to `dtype`."""
        y, dtype = y.detach(), dtype or self.dtype
        answer = self._start(y, alpha, tol, dtype, loads, needs_dual)
        histories = []
        for place, problem in self._unsolved(answer, tol):
            on_device = tuple(to_device(part, self.device) if isinstance(part, np.ndarray) else part for part in place)
            own_loads = loads and loads.at(on_device)
            try:
                own = problem.fit(y[on_device], alpha[place], tol, dtype, loads=own_loads, needs_dual=needs_dual)
            except ValueError as error:
                raise self._placed(error, place) from None
            answer.coef[on_device] = own.coef
            answer.intercept[on_device] = own.intercept
            answer.dual[on_device] = own.dual
            answer.include(place, own, tol)
            histories.append((place, own.history))
        answer.history = _padded(histories, answer.errors.estimate)
        return answer


def _padded(histories: list[tuple[Place, Array]], last: Array) -> Array:
    """Return the members' histories as one of shape (..., steps, k). A member that ended early keeps its last error."""
    steps = max([1, *(len(history) for _, history in histories)])
    padded = np.repeat(last[None], steps, 0)
    for place, history in histories:
        padded[(slice(len(history)), *place)] = history
    return np.moveaxis(padded, 0, -2).copy()
