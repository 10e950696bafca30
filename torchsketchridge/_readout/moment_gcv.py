"""Without folds, leave-one-out is estimated from the moments, as generalised cross-validation does.

GCV gives every row the same leverage. A heavy row has more: its residual keeps about the share 1 / (1 + weight·τ) of
its held-out residual, where τ makes these shares add up to the residual's degrees of freedom.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device, to_host
from .._backend.products import slices
from .._backend.tridiagonal import BandReduction
from .moment_fits import MomentFit
from .moments import Moments

_LARGEST_SPECTRUM = 1000  # columns, past which a reduction to a band is cheaper on a CPU
_BAND_ELEMENTS = 1 << 23  # of the solutions at all the alphas that are tried at once
_BISECTIONS = 60


class ResidualSums:
    """`ResidualSums` gives a fit's residual sum of squares, and its degrees of freedom, at any alpha."""

    def __init__(self, fit: MomentFit) -> None:
        self._fit = fit

    def at(self, alphas: Array) -> tuple[Array, Array]:
        """Return the (alphas, k) weighted sums of squared residuals, and the (alphas,) values of tr(I - H)."""
        fit = self._fit
        moments = fit.moments
        order, k = fit.equations.cross.shape
        freedom = moments.count - fit.has_intercept
        if not order:
            return np.tile(to_host(moments.target_scatter), (len(alphas), 1)), np.full(len(alphas), freedom)
        is_large = order > max(_LARGEST_SPECTRUM, 2 * k) and moments.mean.is_cpu
        if fit.equations.has_spectrum or fit.equations.is_graded or not is_large:
            squares, fitted = self._by_spectrum(alphas)
        else:
            parts = [self._by_band(alphas[some]) for some in slices(len(alphas), _BAND_ELEMENTS // (order * k))]
            squares, fitted = (torch.cat(side) for side in zip(*parts, strict=True))
        return to_host(squares), freedom - to_host(fitted)

    def _by_spectrum(self, alphas: Array) -> tuple[Tensor, Tensor]:
        fit = self._fit
        values = fit.equations.spectrum.values[:, None]
        explained = torch.where(values > 0, fit.rotated.square() / values, 0)
        fitted = values * fit.filters(alphas)
        outside = (fit.moments.target_scatter - explained.sum(0)).clamp_min(0)
        return outside + (1 - fitted).square().T @ explained, fitted.sum(0)

    @cached_property
    def _band(self) -> tuple[BandReduction, Tensor]:
        """Return the reduction of AᵀA, and AᵀY in its basis."""
        reduction = BandReduction(self._fit.equations.scatter)
        return reduction, reduction.rotate(self._fit.equations.cross)

    def _by_band(self, alphas: Array) -> tuple[Tensor, Tensor]:
        """Return both as upper bounds, since near interpolation they are differences that rounding could win."""
        reduction, cross = self._band
        noise = self._fit.equations.noise
        shifts = to_device(alphas, cross.device)
        factor = reduction.shifted(shifts[:, None, None])
        coef = factor.solve(cross)
        explained = torch.linalg.vecdot(coef, cross, dim=1) + (shifts[:, None] - noise) * coef.square_().sum(1)
        squares = (self._fit.moments.target_scatter - explained).clamp_min(0)
        return squares, len(cross) - (shifts - noise) * factor.inverse_trace()


def kept_shares(counts: Array, weights: Array, freedom: Array) -> Array:
    """Return 1 - leverage, as (len(freedom), kinds), for kinds of rows with these counts and weights."""
    logs = np.log(weights)
    low, high = (np.full((len(freedom), 1), bound) for bound in (-logs.max() - 50, -logs.min() + 50))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        shares = np.exp(-np.logaddexp(0, middle + logs))
        is_low = (shares @ counts > freedom)[:, None]
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return shares


def mean_squared_share(moments: Moments, freedom: Array) -> Array:
    """Return the weighted mean of (1 - leverage)² over the rows, for each of these degrees of freedom."""
    counts, weights = moments.weight_histogram
    if len(counts) == 1:
        return (freedom / moments.count) ** 2
    return kept_shares(counts, weights, freedom) ** 2 @ (counts * weights) / (counts @ weights)


def generalised_cv(fit: MomentFit, sums: ResidualSums, alphas: Array, heeds_weights: bool) -> Array:
    """Return the estimate of the (alphas, k) held-out mean squared errors. It is infinite where none can be made."""
    moments = fit.moments
    squares, freedom = sums.at(alphas)
    squared_shares = mean_squared_share(moments, freedom) if heeds_weights else (freedom / moments.count) ** 2
    return np.where(freedom[:, None] > 0, squares / moments.weight / squared_shares[:, None], np.inf)
