"""The small problems of a batch get a candidate together, and any that this leaves unsolved is solved alone."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array
from .._backend.products import slices
from .._backend.progress import track
from .._backend.speeds import speeds
from .._solvers.sketch.sampling import Randomness
from .._storage import open_storage
from .._storage.matrices import Matrices
from . import small
from .base import AdjointRHS, Answer, ProblemSettings
from .sets import Place, Several
from .single import Problem

_MOST_KEPT_ELEMENTS = 1 << 23  # of the float64 copies that wait for a backward pass


class Batch(Several):
    """A `Batch` holds dense problems of one shape, which share their settings."""

    def __init__(
        self,
        matrices: Matrices,
        weights: Tensor | None,
        settings: ProblemSettings,
        randomness: Randomness,
        device: torch.device,
    ) -> None:
        super().__init__(settings, device)
        self._matrices = matrices
        self._randomness = randomness
        self._is_weighted = weights is not None
        shape = matrices.count, matrices.n
        self._weights = torch.ones(shape, dtype=torch.float64, device=device) if weights is None else weights.detach()
        self._seeds: list[int] = []
        self._kept: dict[tuple[int, int], small.SmallTasks] = {}

    @property
    def weights(self) -> Tensor:
        return self._weights

    @property
    def passes(self) -> float:
        return 0.0

    def members(self) -> Iterator[tuple[Place, Problem]]:
        return (((index,), self._member(index)) for index in range(self._matrices.count))

    def require_room(self, targets: int) -> None:
        matrices = self._matrices
        peak.batch_solution(matrices.count, matrices.n, matrices.p, targets, self.settings.dtype).require(self.device)

    def fitted(self, coef: Tensor, intercept: Tensor) -> Tensor:
        storages = (open_storage(self._matrices[index], self.device) for index in range(self._matrices.count))
        products = [storage.times(own) for storage, own in zip(storages, coef.double(), strict=True)]
        return torch.stack(products) + intercept[:, None]

    def _start(
        self,
        y: Tensor,
        alpha: Array,
        tol: float | None,
        dtype: torch.dtype,
        adjoint_rhs: AdjointRHS | None,
        needs_dual: bool,
    ) -> Answer:
        """Solve small problems together, a few at a time."""
        count, n, k = y.shape
        p = self._matrices.p
        answer = Answer.unsolved(torch.empty(count, k, p, dtype=dtype, device=self.device).mT, n)
        if tol is None or not (self._matrices.holds_plain_values and small.is_small(n, p, alpha, self.settings)):
            return answer
        groups = slices(count, speeds(self.device).block_elements // small.elements_of(n, p, alpha))
        for some in groups:
            own_rhs = adjoint_rhs and adjoint_rhs.at(some)
            part = self._tasks(some).solve(y[some], alpha[some], tol, dtype, own_rhs, needs_dual)
            if len(groups) == 1:  # which saves copying it
                return part
            answer.coef[some], answer.intercept[some], answer.dual[some] = part.coef, part.intercept, part.dual
            answer.include(some, part, tol)
        return answer

    def _tasks(self, some: slice) -> small.SmallTasks:
        """Return some of the problems in float64. The first few are kept, with their factors."""
        matrices = self._matrices
        key = some.start, some.stop
        tasks = self._kept.get(key)
        if tasks is None:
            weights = self.weights[some] if self._is_weighted else None
            tasks = small.SmallTasks(matrices.stack(some).to(self.device), weights, self.settings.fit_intercept)
            if (len(self._kept) + 1) * (some.stop - some.start) * matrices.n * matrices.p <= _MOST_KEPT_ELEMENTS:
                self._kept[key] = tasks
        return tasks

    def _unsolved(self, answer: Answer, tol: float | None) -> Iterator[tuple[Place, Problem]]:
        missed = np.flatnonzero(~(answer.errors.worst <= (tol or 0)).all(1))
        for index in track(missed.tolist(), "solving", "problem"):
            yield (index,), self._member(index)

    def _placed(self, error: ValueError, place: Place) -> ValueError:
        return type(error)(f"In problem {place[0]} of the batch: {error}")

    def _member(self, index: int) -> Problem:
        """Return one problem of the batch. It draws the same at each solve, so that backward passes repeat."""
        if not self._seeds:
            self._seeds = self._randomness.seeds(self._matrices.count)
        randomness = Randomness(torch.Generator().manual_seed(self._seeds[index]))
        weights = self.weights[index] if self._is_weighted else None
        return Problem(open_storage(self._matrices[index], self.device), weights, self.settings, randomness)
