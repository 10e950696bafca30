"""Ridge is fitted here to the moments of all the rows, and to those of all but one fold."""

import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import EPSILON
from .._backend.products import matmul
from .._backend.progress import track
from .._design.rounding import epsilons_of, is_rounding
from .._solvers.normal_equations import NormalEquations
from .moments import Moments
from .rows import Rows
from .settings import Settings
from .summary import Summary

_MOST_UNASSIGNED = 0.25  # of the rows; past this the folds do not stand for the data


@dataclass(frozen=True)
class MomentFit:
    """A `MomentFit` gives the ridge fits to some moments. Columns of zero scale are left out."""

    moments: Moments  # about the origin, if there is no intercept
    scales: Tensor  # (p,)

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

    @cached_property
    def rotated(self) -> Tensor:
        """Return AᵀY in the eigenvectors of AᵀA."""
        return self.equations.spectrum.rotate(self.equations.cross)

    def filters(self, alphas: Array) -> Tensor:
        """Return 1 / (λ + alpha) as (rank, alphas), with zeros for the null space."""
        values = self.equations.spectrum.values[:, None]
        return torch.where(values > 0, 1 / (values + to_device(alphas, values.device)), 0)

    def squared_errors(self, test: Moments, alphas: Array) -> Tensor:
        """Return the squared error at each alpha, summed over the test rows and the targets."""
        test = test.about(self.moments.mean, self.moments.target_mean)
        vectors = self.equations.spectrum.vectors
        scatter, cross = self.scaled(test)
        filters = self.filters(alphas)
        linear = (matmul(vectors.T, cross) * self.rotated).sum(1)
        unit = self.equations.spectrum.values[-1].clamp_min(1e-300)  # or the product would hold X's fourth power
        quadratic = matmul(vectors.T, matmul(scatter, vectors)).div_(unit)
        quadratic *= matmul(self.rotated / unit, self.rotated.T)
        fitted_squares = (filters * unit * (quadratic @ (filters * unit))).sum(0)
        return test.target_scatter.sum() - 2 * linear @ filters + fitted_squares

    def coef(self, alpha: Array) -> Tensor:
        """Return the unchecked (p, k) coefficients from the spectrum, given an alpha for each target."""
        return self._in_own_units(matmul(self.equations.spectrum.vectors, self.rotated * self.filters(alpha)))

    def checked_coef(self, alpha: Array, tol: float) -> tuple[Tensor, Array]:
        """Return the (p, k) coefficients, and the certificate's error for each target."""
        if not len(self.kept):
            return torch.zeros_like(self.moments.cross), np.zeros(len(alpha))
        coef, errors = self.equations.solve(alpha, tol)
        return self._in_own_units(coef), errors

    def _in_own_units(self, coef: Tensor) -> Tensor:
        """Return coefficients of the kept, scaled columns as those of all the features."""
        whole = coef.new_zeros(len(self.scales), coef.shape[1])
        return whole.index_copy_(0, self.kept, coef * self.scales[self.kept, None])

    def predict(self, features: Tensor, coef: Tensor) -> Tensor:
        return matmul(features.to(coef.device).double() - self.moments.mean, coef) + self.moments.target_mean


class MomentFolds:
    """`MomentFolds` holds the fit to a whole summary, and makes the fits without each of its folds."""

    def __init__(self, summary: Summary, settings: Settings) -> None:
        self.summary = summary
        self.settings = settings
        total = functools.reduce(operator.add, summary.folds, summary.unassigned)
        if not total.count:
            raise ValueError("sample_weight was zero for every row: add rows of positive weight.")
        variances = total.scatter.diagonal() / total.weight
        # Only standardising would magnify float32's rounding.
        epsilons = epsilons_of(summary.digits).clamp_max(1 if settings.standardize else EPSILON)
        is_constant = is_rounding(variances.sqrt(), total.mean, epsilons)
        varies = ~is_constant | ((total.mean != 0) & (not (settings.fit_intercept or settings.standardize)))
        scales = torch.where(varies, variances.rsqrt() if settings.standardize else 1.0, 0).double()
        self.whole = self._fit_to(total, scales)
        held = [number for number, fold in enumerate(summary.folds) if fold.count]
        are_representative = len(held) > 1 and summary.unassigned.count <= _MOST_UNASSIGNED * total.count
        self.numbers = held if are_representative and len(self.whole.kept) else []  # of the folds to hold out
        self._kept: dict[int, MomentFit] = {}

    def _fit_to(self, moments: Moments, scales: Tensor) -> MomentFit:
        """Return the fit to some moments, which are taken about the origin if there is no intercept."""
        origin = map(torch.zeros_like, (moments.mean, moments.target_mean))
        return MomentFit(moments if self.settings.fit_intercept else moments.about(*origin), scales)

    def trained(self) -> Iterator[tuple[int, MomentFit]]:
        """Yield each fold's number, with the fit to the other folds. They are kept only if they will be used again."""
        will_reuse = self.settings.calibrate or self.settings.loss != "mse"
        for number in track(self.numbers, "cross-validating", "fold"):
            fit = self._kept.get(number)
            if fit is None:
                others = (fold for other, fold in enumerate(self.summary.folds) if other != number)
                fit = self._fit_to(functools.reduce(operator.add, others, self.summary.unassigned), self.whole.scales)
            if will_reuse:
                self._kept[number] = fit
            yield number, fit

    def sampled(self, number: int) -> Rows:
        """Return the fold's rows in the sample, weighted to stand for all."""
        sample = self.summary.sample
        assert sample is not None and sample.rows.groups is not None
        rows = replace(sample.rows, weights=sample.weights(sum(fold.count for fold in self.summary.folds)))
        return rows.take((sample.rows.groups == number).nonzero()[:, 0])
