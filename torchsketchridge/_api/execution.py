"""An `Execution` owns a problem's caches, sets the conditions of the work, and starts again if memory runs out."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import torch

from .._backend.precision import without_autocast
from .._backend.progress import showing
from .._backend.threads import Lock
from .._checks.values import NotFiniteError
from .._problem.banded import ByTarget
from .._problem.base import ProblemSettings
from .._problem.batch import Batch
from .._problem.sets import ProblemSet, Single
from .._problem.single import Problem
from .._solvers.sketch.sampling import Randomness
from .._storage.matrices import Matrices
from .arguments import Arguments, Call

Others = ParamSpec("Others")
Result = TypeVar("Result")


class Conditions:
    """All numerical work on one X runs under these conditions, in the forward pass and in the backward."""

    def __init__(self, arguments: Arguments) -> None:
        self._device = arguments.device
        self._progress = arguments.options.progress
        self._lock = Lock()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        """Enter them, one thread at a time, since the work fills caches. Overflow and 0/0 are read from the values."""
        with self._lock(), showing(self._progress), without_autocast(self._device), np.errstate(all="ignore"):
            if not torch.is_inference_mode_enabled():
                yield
                return
            with torch.inference_mode(False), torch.no_grad():  # what is cached must serve calls in any mode
                yield


class Execution:
    """An `Execution` holds the `ProblemSet` that some arguments define, and runs work on it."""

    def __init__(self, arguments: Arguments, expected_solves: int) -> None:
        options, factors = arguments.options, arguments.factors
        self.arguments = arguments
        self.working = Conditions(arguments)
        self.randomness = Randomness(options.generator)
        self._settings = ProblemSettings(
            fit_intercept=bool(options.fit_intercept),
            solver=arguments.solver,
            dtype=arguments.format.dtype,
            penalty_factors=None if factors is None or factors.is_per_target else factors.by_column().detach(),
            standardize=bool(options.standardize),
            expected_solves=expected_solves,
        )
        self._source = source = arguments.source
        if not isinstance(source, Matrices):
            with torch.inference_mode(False), source.comm.failing_together():
                self._source = source.resident()
        self._problems: ProblemSet | None = None

    @property
    def problems(self) -> ProblemSet:
        """Return the problems, with all that has been computed from them. Use them only within `working`."""
        if self._problems is None:
            self._problems = self._new_problems(self._settings)
        return self._problems

    def _new_problems(self, settings: ProblemSettings) -> ProblemSet:
        """Return the kind of `ProblemSet` that the arguments call for."""
        arguments, factors = self.arguments, self.arguments.factors
        if isinstance(self._source, Matrices):
            return Batch(self._source, arguments.weights, settings, self.randomness, arguments.device)
        problem = Problem(self._source, arguments.weights, settings, self.randomness)
        return ByTarget(problem, factors.values) if factors and factors.is_per_target else Single(problem)

    def check_call(self, y: Any, alpha: Any, lazy_coef: bool = False) -> Call:
        """Check `y` and `alpha`. If the device has no room for `y`, what is kept there makes way."""
        try:
            return self.arguments.check_call(y, alpha, lazy_coef)
        except torch.OutOfMemoryError:
            if not self._may_start_again:
                raise
        with self.working():
            self._release()
        return self.arguments.check_call(y, alpha, lazy_coef)

    def run(
        self,
        work: Callable[Concatenate[Arguments, ProblemSet, Others], Result],
        *others: Others.args,
        **options: Others.kwargs,
    ) -> Result:
        """Return `work(arguments, problems, *others)`.

        What a device reports as free can be fragmented, or taken by another process. So if it runs out, the work starts
        again: first without our copy of X there, and then, for this call alone, without Gram matrices.
        """
        with self.working(), self.naming_columns():
            avoids_gram = False
            while True:
                try:
                    return work(self.arguments, self._problems_for(avoids_gram), *others, **options)
                except torch.OutOfMemoryError:
                    if not self._may_start_again:
                        raise
                    had_copy = self._release()
                    if not had_copy and (avoids_gram or not self._may_avoid_gram):
                        raise
                    avoids_gram = not had_copy

    def _problems_for(self, avoids_gram: bool) -> ProblemSet:
        """Return the problems that are kept, or new ones that form no Gram matrix and serve one call."""
        return self._new_problems(replace(self._settings, avoids_gram=True)) if avoids_gram else self.problems

    @property
    def _may_avoid_gram(self) -> bool:
        solver = self._settings.solver
        return solver.may_iterate and not solver.is_estimator

    @property
    def _may_start_again(self) -> bool:
        """Return whether a retry can help. A batch has no leaner method, and a rank cannot start again alone."""
        return not self.arguments.format.batch_shape and self.arguments.comm.size == 1

    def _release(self) -> bool:
        """Drop all that has been computed, and our copy of X on the device. Return whether there was such a copy."""
        given = self.arguments.require_one_matrix()
        dtype = self._settings.dtype
        assert not isinstance(self._source, Matrices)
        had_copy = self._source.footprint(dtype).uploaded_bytes < given.footprint(dtype).uploaded_bytes
        self._source, self._problems = given, None
        return had_copy

    @contextlib.contextmanager
    def naming_columns(self) -> Iterator[None]:
        """Add a column's name to an error about its values, since the code that reads X knows only its number."""
        try:
            yield
        except NotFiniteError as error:
            names = self.arguments.labels.columns
            if error.column is None or names is None or names[error.column] is None:
                raise
            raise ValueError(f"In the column {names[error.column]!r}: {error}") from None
