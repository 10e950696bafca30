"""A few columns may dwarf the rest, as timestamps and long ids do.

Their rounding hides every residual, so no answer could be confirmed. But alpha is next to nothing beside them, so the
problem that leaves them unpenalised has nearly the same answer, and projects them out exactly.

Write b for their coefficients in that problem, σ for their least singular value, and E for ‖A‖_F² over the other
columns. Restoring their penalty moves the coefficients by alpha·H⁻¹b, which is at most ‖b‖·min(1, √(E + alpha) / σ).
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import svd
from .._backend.host import Array
from .._solvers.certificate import relative_errors
from .._solvers.system import Errors
from .base import Answer

if TYPE_CHECKING:
    from .single import Problem

HIDDEN_ALPHA = 1e-16  # of ‖A‖_F²; a smaller alpha is lost in the rounding of a float64 Gram matrix
_LARGE = 1e-8  # the share of ‖A‖_F² from which a column is set free: half of the digits that hide alpha


def large_columns(squares: Array, dimension: int) -> Array | None:
    """Return a mask of the columns that dwarf the others, if there are others and room is left for them."""
    is_large = squares > _LARGE * squares.sum()
    return is_large if squares[~is_large].any() and is_large.sum() < dimension else None


@dataclass(frozen=True)
class Dwarfing:
    """This holds the problem that leaves the large columns unpenalised, and what bounds its distance from the whole."""

    freed: "Problem"  # with the large columns as covariates
    is_large: Tensor  # (p, 1)
    roots: Tensor  # (p, 1), of the penalty factors; zero for a column that has no penalised coefficient
    least_singular: float  # of the large columns, in the units of alpha's root
    other_trace: float
    are_independent: bool

    @staticmethod
    def of(problem: "Problem") -> "Dwarfing | None":
        """Return the problem's `Dwarfing`, or None if no columns dwarf the rest."""
        design = problem.design
        if not design.has_columns or design.extreme_squares[0] > _LARGE * design.trace:
            return None
        squares = design.to_host(design.all_columns(design.column_squares, 0))
        covariates = 0 if design.covariates is None else design.covariates.values.shape[1]  # collinear ones count too
        found = large_columns(squares, design.n_rows - design.has_intercept - covariates)
        if found is None:
            return None
        is_large = design.column_squares > squares[~found].max()
        settings = problem.fixed_settings()
        factors = torch.ones_like(design.mean) if settings.penalty_factors is None else settings.penalty_factors
        freed = problem.with_settings(replace(settings, penalty_factors=factors.masked_fill(is_large, 0)))
        singular = design.to_host(svd(design.columns(is_large.nonzero()[:, 0], torch.float64))[1])
        return Dwarfing(
            freed=freed,
            is_large=is_large[:, None],
            roots=factors.sqrt().nan_to_num(0, 0)[:, None],
            least_singular=design.units.user_norm(float(singular[-1])),
            other_trace=design.units.user_alpha(float(squares[~found].sum())),
            are_independent=freed.design.projector.rank == design.projector.rank + len(singular),
        )

    def coupling(self, alpha: Array) -> Array:
        """Return √(E + alpha) / σ, which says how much the large columns' penalty matters."""
        return np.sqrt(self.other_trace + alpha) / self.least_singular

    def with_true_errors(self, answer: Answer, alpha: Array) -> Answer:
        """Return an answer to the freed problem, with its errors as an answer to the whole one."""
        design = self.freed.design
        coupling = self.coupling(alpha)
        coef = answer.coef * self.roots
        norms = [design.coef_norms(coef * self.is_large), design.coef_norms(coef * ~self.is_large)]
        large, others = design.to_host(torch.stack(norms))
        limits = torch.finfo(answer.coef.dtype)
        underflow = limits.tiny * float(design.to_host(design.coef_norms(self.roots * self.is_large))[0])
        # The large columns' coefficients follow from the others', with their errors, and are rounded in turn.
        distance = answer.errors.bound * others * (1 + coupling) + max(underflow * limits.eps, math.ulp(0))
        rounding = limits.eps + 4 * design.projector.error
        distance += large * (np.minimum(coupling, 1) + rounding) + 4 * design.projector.error * coupling * others
        bound, estimate = relative_errors(distance + (0 if self.are_independent else np.inf), np.hypot(large, others))
        return replace(answer, errors=Errors(bound, estimate, answer.errors.dual))
