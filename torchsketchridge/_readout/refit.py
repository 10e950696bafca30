"""A fit at the same alpha follows a few more rows by recursive least squares, with no new factorisation.

With the factorisation of M = AᵀA + alpha·I, the inverse after more rows is M⁻¹ - VᵀV, by Woodbury's identity, where V
has a row for each. The recursion only proposes: its answer is checked against the equations, as any solve's is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._backend.factor import cholesky_or_nan
from .._backend.host import Array
from .._backend.products import matmul
from .._solvers.normal_equations import ROUNDING, ScaledCholesky, errors_from_residual
from .moment_fits import MomentFit
from .rows import Rows, encode

_MOST_AT_ONCE = 0.25  # rows for each column: more cost as much as a new factorisation
_MOST_IN_ALL = 0.5  # the same, over all the steps, each of which costs more than the last
_ALWAYS_FEW = 16  # rows


@dataclass(frozen=True)
class Refit:
    """A `Refit` is a fit to the first `samples` rows of a collection, with all that is needed to add more."""

    alpha: float
    fit_intercept: bool
    samples: int
    coef: Tensor
    errors: Array
    weight: float
    mean: Tensor  # zero without an intercept, as the next is
    target_mean: Tensor
    cross: Tensor
    noise: float  # how far rounding can have moved an eigenvalue
    scatter: Tensor  # as it was factorised, without the rows in `added`
    kept: Tensor  # the columns that varied then, which are those in the factorisation
    cholesky: ScaledCholesky
    added: Tensor  # rows whose products complete the scatter. Like `gains`, it is filled only up to `rank`.
    gains: Tensor  # V
    rank: int = 0

    @staticmethod
    def start(fit: MomentFit, alpha: float, samples: int, tol: float) -> "Refit":
        """Solve and factorise, for moments that are not standardised."""
        moments, equations = fit.moments, fit.equations
        width = len(moments.mean)
        coef, errors = fit.checked_coef(np.full(len(moments.target_mean), alpha), tol)
        added, gains = coef.new_empty(2, max(_ALWAYS_FEW, int(_MOST_IN_ALL * width)), width)
        return Refit(
            alpha=alpha,
            fit_intercept=fit.has_intercept,
            samples=samples,
            coef=coef,
            errors=errors,
            weight=moments.weight,
            mean=moments.mean,
            target_mean=moments.target_mean,
            cross=moments.cross,
            noise=equations.noise,
            scatter=moments.scatter,
            kept=fit.kept,
            cholesky=equations.cholesky(alpha),
            added=added,
            gains=gains,
        )

    def can_take(self, count: int, outputs: int) -> bool:
        """Return whether this many more rows are better added than factorised anew."""
        is_few = count <= max(_ALWAYS_FEW, _MOST_AT_ONCE * len(self.mean)) and self.rank + count <= len(self.added)
        return is_few and outputs >= len(self.target_mean)

    def widened(self, outputs: int) -> "Refit":
        """Return the fit with more targets, which have been zero so far."""
        extra = 0, outputs - len(self.target_mean)
        if not extra[1]:
            return self
        coef, cross, mean = (F.pad(part, extra) for part in (self.coef, self.cross, self.target_mean))
        return replace(self, coef=coef, cross=cross, target_mean=mean, errors=np.pad(self.errors, extra))

    def plus(self, rows: Rows) -> "Refit":
        """Return the fit with more rows. It writes only past this one's `rank`, so an interrupt loses nothing."""
        device = self.coef.device
        weights = rows.all_weights.to(device)
        weight = float(rows.all_weights.sum())
        features = rows.features.to(device).double()
        X, mean = self._centred(features, self.mean, weights, weight)
        # Centring rounds at the scale of the values as given, which the residual cannot show.
        rounding = ROUNDING * float(((features * (features != self.mean)).square_().sum(1) @ weights).sqrt())
        y = encode(rows.targets, len(self.target_mean)).to(device).double()
        y, target_mean = self._centred(y, self.target_mean, weights, weight)

        images = self._inverse_times(X.T)
        lower = cholesky_or_nan(matmul(X, images), 1.0)
        gains = torch.linalg.solve_triangular(lower, images.T, upper=False)
        innovations = torch.linalg.solve_triangular(lower, y - matmul(X, self.coef), upper=False)
        rank, size = self.rank + len(rows), float(X.norm())
        self.added[self.rank : rank], self.gains[self.rank : rank] = X, gains
        return replace(
            self,
            samples=self.samples + len(rows),
            coef=self.coef.addmm(gains.T, innovations),
            weight=self.weight + weight,
            mean=mean,
            target_mean=target_mean,
            cross=self.cross.addmm(X.T, y),
            noise=self.noise + (ROUNDING * size + 2 * rounding) * size + rounding**2,
            rank=rank,
        )._checked()

    def _centred(self, values: Tensor, mean: Tensor, weights: Tensor, weight: float) -> tuple[Tensor, Tensor]:
        """Return rows whose products are what these add to the centred moments, and the new mean.

        They are taken about a point between their own mean and the old one, which accounts for the mean's move.
        """
        values = values - mean
        if self.fit_intercept and weight:
            step = weights @ values / weight
            total = self.weight + weight
            values -= step * (1 - math.sqrt(self.weight / total))
            mean = mean + step * (weight / total)
        return values.mul_(weights.sqrt()[:, None]), mean

    def _inverse_times(self, right: Tensor) -> Tensor:
        """Return (AᵀA + alpha·I)⁻¹ @ right for the rows so far."""
        solved = (right / self.alpha).index_copy_(0, self.kept, self.cholesky.solve(right[self.kept]))
        gains = self.gains[: self.rank]
        return solved.addmm_(gains.T, gains @ right, alpha=-1)

    def _checked(self) -> "Refit":
        """Return the fit with the certificate's errors, from the residual of the equations themselves."""
        added = self.added[: self.rank]
        product = matmul(self.scatter, self.coef).addmm_(added.T, added @ self.coef)
        residual = self.cross - product.add_(self.coef, alpha=self.alpha)
        smallest = self.cholesky.min_eigenvalue_bound - self.alpha if len(self.kept) == len(self.mean) else 0.0
        alpha = np.full(len(self.target_mean), self.alpha)
        return replace(self, errors=errors_from_residual(residual, self.coef, alpha, self.noise, smallest))
