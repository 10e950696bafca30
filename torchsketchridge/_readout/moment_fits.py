"""Ridge is fitted here to the moments of all the rows, and to those of all but one fold."""

import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import cholesky_or_nan, cholesky_solve
from .._backend.host import Array, to_device
from .._backend.precision import EPSILON
from .._backend.products import matmul
from .._backend.progress import track
from .._design.rounding import epsilons_of, is_rounding
from .._solvers.normal_equations import NormalEquations
from .folds import POOL
from .moments import Moments
from .rows import Rows, encode
from .settings import Settings

CLEAR_OF_NOISE = 100  # an alpha over the rounding of the moments, which then moves a loss by 1% at most
_LEAST_IN_FOLDS = 0.25  # of the rows; with fewer, the folds do not stand for the data


@dataclass(frozen=True)
class MomentFit:
    """A `MomentFit` gives the ridge fits to some moments. Columns of zero scale are left out."""

    moments: Moments  # about the origin, if there is no intercept
    scales: Tensor  # (p,)
    has_intercept: bool

    @cached_property
    def kept(self) -> Tensor:
        """Return the indices of the columns that are fitted."""
        return self.scales.nonzero()[:, 0]

    def scaled(self, moments: Moments) -> tuple[Tensor, Tensor]:
        """Return the scatter and the cross products of some moments, for the kept columns times their scales."""
        scales = self.scales[self.kept, None]
        scatter = moments.scatter
        cross = moments.cross
        if len(self.kept) < len(scatter):
            scatter = scatter[self.kept[:, None], self.kept]
            cross = cross[self.kept]
        return (scatter, cross) if (scales == 1).all() else ((scatter * scales).mul_(scales.T), cross * scales)

    @cached_property
    def equations(self) -> NormalEquations:
        return NormalEquations(*self.scaled(self.moments))

    @property
    def mean_square(self) -> float:
        """Return m, the mean squared norm of the rows as they are fitted."""
        return float(self.equations.scatter.diagonal().sum()) / self.moments.count

    @cached_property
    def rotated(self) -> Tensor:
        """Return AᵀY in the eigenvectors of AᵀA."""
        return self.equations.spectrum.rotate(self.equations.cross)

    def filters(self, alphas: Array) -> Tensor:
        """Return 1 / (λ + alpha) as (rank, alphas), with zeros for the null space."""
        values = self.equations.spectrum.values[:, None]
        return torch.where(values > 0, 1 / (values + to_device(alphas, values.device)), 0)

    def squared_errors(self, test: Moments, alphas: Array, per_target: bool) -> Tensor:
        """Return the test rows' sums of squared errors as (alphas, k), or their total as (alphas, 1)."""
        test = test.about(self.moments.mean, self.moments.target_mean)
        vectors = self.equations.spectrum.vectors
        scatter, cross = self.scaled(test)
        filters = self.filters(alphas)
        linear = test.target_scatter - 2 * filters.T @ (matmul(vectors.T, cross) * self.rotated)
        quadratic = matmul(vectors.T, matmul(scatter, vectors))
        if per_target:
            each = (self.rotated * own[:, None] for own in filters.T)
            return linear + torch.stack([(coef * matmul(quadratic, coef)).sum(0) for coef in each])
        unit = self.equations.spectrum.values[-1].clamp_min(1e-300)  # or the product would hold X's fourth power
        quadratic.div_(unit).mul_(matmul(self.rotated / unit, self.rotated.T))
        return (linear.sum(1) + (filters * unit * (quadratic @ (filters * unit))).sum(0))[:, None]

    def coef(self, alpha: Array) -> Tensor:
        """Return the unchecked (p, k) coefficients, given an alpha for each target."""
        if not self.equations.has_spectrum:
            return self.checked_coef(alpha, 1.0)[0]
        return self._in_own_units(matmul(self.equations.spectrum.vectors, self.rotated * self.filters(alpha)))

    def checked_coef(self, alpha: Array, tol: float) -> tuple[Tensor, Array]:
        """Return the (p, k) coefficients, and the certificate's error for each target."""
        if not len(self.kept):
            return torch.zeros_like(self.moments.cross), np.zeros(len(alpha))
        of_sums = self.moments.rounding.relative_error(float(alpha.min()))
        coef, errors = self.equations.solve(alpha, tol - of_sums)
        return self._in_own_units(coef), errors + of_sums

    def _in_own_units(self, coef: Tensor) -> Tensor:
        """Return coefficients of the kept, scaled columns as those of all the features."""
        whole = coef.new_zeros(len(self.scales), coef.shape[1])
        return whole.index_copy_(0, self.kept, coef * self.scales[self.kept, None])

    def centred(self, features: Tensor) -> Tensor:
        return features.to(self.scales.device).double() - self.moments.mean

    def predict(self, features: Tensor, coef: Tensor) -> Tensor:
        return matmul(self.centred(features), coef).add_(self.moments.target_mean)

    def predict_at(self, features: Tensor, alpha: Array) -> Tensor:
        """Return unchecked predictions. With fewer rows than targets, it solves for the rows and not for `coef`."""
        equations = self.equations
        if equations.has_spectrum or np.ptp(alpha) or not alpha[0] > CLEAR_OF_NOISE * equations.noise:
            return self.predict(features, self.coef(alpha))
        lower, columns = cholesky_or_nan(equations.scatter, float(alpha[0])), self._as_columns(features)
        if len(features) < len(alpha):
            scores = matmul(cholesky_solve(lower, columns).T, equations.cross)
        else:
            scores = matmul(columns.T, cholesky_solve(lower, equations.cross))
        return scores.add_(self.moments.target_mean)

    def _as_columns(self, features: Tensor) -> Tensor:
        """Return the transpose of some rows as the equations see them."""
        columns = self.centred(features).mul_(self.scales).T
        return columns if len(self.kept) == len(columns) else columns[self.kept]

    def leverages(self, rows: Rows, alphas: Array) -> Tensor:
        """Return the leverages of some of the fit's own rows, as (m, alphas), or as (m, 1) if the alphas are equal."""
        columns = self._as_columns(rows.features)
        alphas = alphas if np.ptp(alphas) else alphas[:1]
        if not len(self.kept):
            forms = columns.new_zeros(len(rows), 1)
        elif self.equations.has_spectrum or len(alphas) > 1 or not alphas[0]:
            forms = matmul(self.equations.spectrum.rotate(columns).square_().T, self.filters(alphas))
        else:
            forms = self.equations.cholesky(float(alphas[0])).quadratic_forms(columns)[:, None]
        return (forms + self.has_intercept / self.moments.weight) * rows.all_weights.to(forms.device)[:, None]

    @staticmethod
    def left_out(rows: Rows, fitted: Tensor, leverages: Tensor) -> Tensor:
        """Return the predictions that rows would get without themselves, given those that they get."""
        y = encode(rows.targets.to(fitted.device), fitted.shape[1])
        return (fitted - y).div_(1 - leverages).add_(y)


class MomentFolds:
    """`MomentFolds` holds the fit to all the moments, and makes the fits without each fold."""

    def __init__(self, by_fold: dict[int, Moments], sample: Rows | None, digits: Tensor, settings: Settings) -> None:
        self.by_fold = by_fold
        self.sample = sample
        self.settings = settings
        self.total = total = functools.reduce(operator.add, by_fold.values())
        variances = total.scatter.diagonal() / total.weight
        # Only standardising would magnify float32's rounding.
        epsilons = epsilons_of(digits).clamp_max(1 if settings.standardize else EPSILON)
        spreads = (total.scatter.diagonal() / min(total.weight, 2 * total.count * total.median_weight)).sqrt()
        is_constant = is_rounding(spreads, total.mean, epsilons)  # which one very heavy row must not decide
        varies = ~is_constant | ((total.mean != 0) & (not (settings.fit_intercept or settings.standardize)))
        scales = torch.where(varies, variances.rsqrt() if settings.standardize else 1.0, 0).double()
        self.whole = self._fit_to(total, scales)
        held = sorted(by_fold.keys() - {POOL})
        self.are_in_folds = sum(by_fold[number].count for number in held) >= _LEAST_IN_FOLDS * total.count
        can_hold_out = self.are_in_folds and len(by_fold) > 1 and len(self.whole.kept) and settings.cv != "gcv"
        self.numbers = held if can_hold_out else []  # of the folds to hold out
        self._kept: dict[int, MomentFit] = {}

    def _fit_to(self, moments: Moments, scales: Tensor) -> MomentFit:
        """Return the fit to some moments, which are taken about the origin if there is no intercept."""
        origin = map(torch.zeros_like, (moments.mean, moments.target_mean))
        has_intercept = self.settings.fit_intercept
        return MomentFit(moments if has_intercept else moments.about(*origin), scales, has_intercept)

    def trained(self) -> Iterator[tuple[int, MomentFit]]:
        """Yield each fold's number, with the fit to the other folds. They are kept only if their spectra will serve."""
        will_reuse = self.settings.loss != "mse" or self.settings.alpha_per_target
        for number in track(self.numbers, "cross-validating", "fold"):
            fit = self._kept.get(number)
            if fit is None:
                others = (moments for other, moments in self.by_fold.items() if other != number)
                fit = self._fit_to(functools.reduce(operator.add, others), self.whole.scales)
            if will_reuse:
                self._kept[number] = fit
            yield number, fit
