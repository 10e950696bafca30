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
from .._solvers.sketch.sampling import Randomness, draw_device
from .._storage import open_storage
from .._storage.matrices import Matrices
from .base import AdjointRHS, Answer, ProblemSettings
from .fast_batch import Grams, solve_together
from .sets import Place, Several
from .single import Problem

_MOST_ROWS_TOGETHER = 512  # past this, a problem's own arithmetic outweighs the calls that a batch saves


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

    @property
    def weights(self) -> Tensor:
        return self._weights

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
        """Solve small problems together, first in their own precision and then in float64."""
        count, n, k = y.shape
        p = self._matrices.p
        answer = Answer.unsolved(torch.empty(count, k, p, dtype=dtype, device=self.device).mT, n)
        if tol is None or not self._solves_together(k):
            return answer
        inverses = 1 if (alpha == alpha[:, :1]).all() else k
        elements = max(p * k, 4 * n * max(n * inverses, k))  # of the temporaries of each problem
        groups = slices(count, 8 * speeds(self.device).block_elements // elements)
        for precision in dict.fromkeys([torch.promote_types(dtype, self._matrices.dtype), torch.float64]):
            groups = [some for some in groups if not (answer.errors.worst[some] <= tol).all()]
            for some in groups:
                own_rhs = adjoint_rhs and adjoint_rhs.at(some)
                solve_together(self._grams(some, precision), y[some], alpha[some], own_rhs, needs_dual, answer)
            answer.passes += bool(groups) * (4 if adjoint_rhs is None else 6)
        return answer

    def _solves_together(self, targets: int) -> bool:
        """Return whether the batched shortcut can serve these problems, and would pay."""
        matrices, settings = self._matrices, self.settings
        is_small = max(matrices.n, targets) * matrices.p <= 4 * speeds(self.device).block_elements
        return settings.allows_shortcut and is_small and matrices.n <= _MOST_ROWS_TOGETHER

    def _grams(self, some: slice, dtype: torch.dtype) -> Grams:
        """Return the Gram matrices of some problems."""
        has_intercept = self.settings.fit_intercept
        return Grams.of(self._matrices, some, self.weights[some], self._is_weighted, has_intercept, dtype)

    def _unsolved(self, answer: Answer, tol: float | None) -> Iterator[tuple[Place, Problem]]:
        missed = np.flatnonzero(~(answer.errors.worst <= (tol or 0)).all(1))
        for index in track(missed.tolist(), "solving", "problem"):
            yield (index,), self._member(index)

    def _placed(self, error: ValueError, place: Place) -> ValueError:
        return type(error)(f"In problem {place[0]} of the batch: {error}")

    def _member(self, index: int) -> Problem:
        """Return one problem of the batch. It draws the same at each solve, so that backward passes repeat."""
        if not self._seeds:
            stream = self._randomness.stream()
            self._seeds = torch.randint(
                1 << 62, (self._matrices.count,), generator=stream, device=draw_device(stream)
            ).tolist()
        randomness = Randomness(torch.Generator().manual_seed(self._seeds[index]))
        weights = self.weights[index] if self._is_weighted else None
        return Problem(open_storage(self._matrices[index], self.device), weights, self.settings, randomness)
