"""Every kind of problem is given `ProblemSettings`, and returns an `Answer`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._solvers import AUTOMATIC, Exact, Solver
from .._solvers.system import Errors

Draws = list[tuple[Tensor, Tensor]]  # for each step of a sketch, its columns and their multipliers


@dataclass(frozen=True)
class ProblemSettings:
    """These settings are all that defines a problem beside X and its weights."""

    fit_intercept: bool
    solver: Solver
    dtype: torch.dtype
    penalty_factors: Tensor | None = None  # (p,) in float64
    standardize: bool = False
    expected_solves: int = 1
    avoids_gram: bool = False  # whether to do without Gram matrices where any method can

    @property
    def allows_shortcut(self) -> bool:
        """Return whether one Cholesky solve on the centred X may propose the answer."""
        is_direct = self.solver is AUTOMATIC or not self.solver.may_iterate
        return is_direct and self.penalty_factors is None and not self.standardize


@dataclass(frozen=True)
class AdjointRHS:
    """These are the right-hand sides f and h of the system in `_gradients/implicit.py`. None stands for zero."""

    coef: Tensor | None
    intercept: Tensor | None

    def at(self, index: Any) -> "AdjointRHS":
        """Return the right-hand sides of some problems of a batch, or of some targets."""
        return AdjointRHS(*(None if part is None else part[index] for part in (self.coef, self.intercept)))


@dataclass
class Answer:
    """An `Answer` is a solve in the user's units, with targets last. Only `coef` may be float32."""

    coef: Tensor
    intercept: Tensor
    dual: Tensor
    errors: Errors
    history: Array  # (..., steps, k)
    solver: Solver
    passes: float  # over X since it was opened
    conditioning: Array  # the mean eigenvalue of the system over a lower bound on its smallest
    advice: str = ""
    diverged: bool = False
    draws: list[tuple[Solver, Draws]] = field(default_factory=list)  # each problem's Sketch's
    sampled: Draws | None = None  # the same for one problem, with scales that apply to X's own columns

    @staticmethod
    def unsolved(coef: Tensor, n_rows: int) -> "Answer":
        """Return room for the answer with this (..., p, k) `coef`. Every error is infinite so far."""
        *batch, _, k = coef.shape
        return Answer(
            coef=coef,
            intercept=coef.new_empty(*batch, k, dtype=torch.float64),
            dual=coef.new_empty(*batch, n_rows, k, dtype=torch.float64),
            errors=Errors.uniform(np.inf, (*batch, k)),
            history=np.empty(0),
            solver=Exact(),
            passes=0,
            conditioning=np.ones((*batch, k)),
        )

    def only(self) -> "Answer":
        """Return the answer to a batch of one problem, without the batch's dimension."""
        errors = Errors(self.errors.bound[0], self.errors.estimate[0], self.errors.dual[0])
        parts = self.coef[0], self.intercept[0], self.dual[0], errors, self.history[0]
        return Answer(*parts, self.solver, self.passes, self.conditioning[0])

    def include(self, place: Any, part: "Answer", tol: float | None) -> None:
        """Take in the report of a solve that gave this part of the answer."""
        self.errors.assign(place, part.errors)
        self.conditioning[place] = part.conditioning
        if part.diverged or not (self.diverged or (part.errors.worst <= (tol or 0)).all()):
            self.advice = part.advice
        self.solver, self.passes = part.solver, max(self.passes, part.passes)
        self.diverged |= part.diverged
        self.draws += part.draws
