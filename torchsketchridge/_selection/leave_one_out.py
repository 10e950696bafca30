"""Exact leave-one-out and GCV.

With H the hat matrix of the centred problem and u the unit vector that centring removes, refitting without row
i, intercept included, leaves it the residual (Y - HY)ᵢ / (1 - uᵢ² - Hᵢᵢ). For wide X both parts are computed
divided by alpha, as (M⁻¹Y)ᵢ and (M⁻¹)ᵢᵢ on the centred space, which subtracts nothing. GCV replaces each
denominator by their mean.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._features import Features
from .._features.blocks import slices
from .._linalg.banded import BAND
from .._linalg.products import matmul
from .._linalg.speeds import speeds
from .._problem import Problem
from .._progress import track
from .._solvers.exact import ExactEngine, first_dtype
from .._solvers.factors import SMALLEST_FOR_BAND, Gram, Orthogonal, Spectrum
from .losses import Curve, Loss, Method, score

_EIGENVALUE_ACCURACY = 0.01  # as a worst case; typical rounding is far smaller
_SMALLEST_DENOMINATOR = 1e-13  # a difference from 1 that float64 still knows to about 1%
_CHUNK_ELEMENTS = 1 << 21

# Slices of alphas and targets, with the numerators (n, alphas, targets) and denominators (n, alphas) there.
Parts = Iterator[tuple[slice, slice, Tensor, Tensor]]


def _band_seconds(features: Features, alphas: int, targets: int, dtype: torch.dtype) -> float:
    if not features.uses_dual or features.n < SMALLEST_FOR_BAND:
        return torch.inf
    n = features.n
    each = 7 * BAND * n**2 + (2 * n + 8 * BAND) * n * targets
    return (4 * n**3 + alphas * each) / speeds(features.device).rate(dtype)


def _spectrum_seconds(features: Features, alphas: int, targets: int, dtype: torch.dtype) -> float:
    speed = speeds(features.device)
    sweeps = 2 * features.n * features.side * (alphas * targets + (0 if features.uses_dual else features.p))
    return speed.eigh_seconds(features.side, dtype) + sweeps / speed.rate(dtype)


def leave_one_out_seconds(features: Features, alphas: int, targets: int) -> float:
    cost, dtype = features.cost(), first_dtype(features)
    sweep = min(_band_seconds(features, alphas, targets, dtype), _spectrum_seconds(features, alphas, targets, dtype))
    return cost.read + cost.gram + sweep


class LeaveOneOut(Method):
    def __init__(self, problem: Problem, engine: ExactEngine, *, pooled: bool) -> None:
        self._problem, self._features, self._engine, self._pooled = problem, problem.features, engine, pooled
        self.name = "gcv" if pooled else "loo"

    def curve(self, alphas: Tensor, y: Tensor, loss: Loss | None) -> Curve:
        features, k = self._features, y.shape[1]
        targets, scaled = self._problem.targets(y), self._problem.scaled_alpha(alphas)[0]
        # Rounding is divided by the denominators, so small ones call for more accuracy.
        factor = self._engine.factor_resolving(float(scaled.min()), _EIGENVALUE_ACCURACY * float(features.room.min()))
        width = k if loss is not None else min(k, max(64, _CHUNK_ELEMENTS // features.n))
        chunks = slices(len(alphas), _CHUNK_ELEMENTS // (features.n * width)), slices(k, width)
        if isinstance(factor, Gram) and self._prefers_band(factor, len(alphas), k):
            parts = self._by_band(factor, targets.unit, scaled)
        elif features.uses_dual:
            parts = self._by_dual_spectrum(factor.spectrum(), targets.unit, scaled, *chunks)
        else:
            parts = self._by_primal_spectrum(factor, targets.unit, scaled, *chunks)
        squared, chosen = targets.unit.new_empty(2, len(alphas), k)
        y, shares = features.drop_dead(y), features.unit[:, 0].square()
        for some, columns, numerators, denominators in parts:
            residuals = numerators.div_((self._pool(denominators) * features.root)[:, :, None].to(numerators.dtype))
            losses = score(residuals, targets.sizes[columns], y[:, columns], shares, loss)
            squared[some, columns], chosen[some, columns] = losses
        return Curve.of(features.agree(squared), features.agree(chosen))

    def _pool(self, denominators: Tensor) -> Tensor:
        return denominators.mean(0, keepdim=True) if self._pooled else denominators

    def _prefers_band(self, gram: Gram, alphas: int, targets: int) -> bool:
        if gram.has_band or gram.has_spectrum:
            return gram.has_band
        arguments = self._features, alphas, targets, gram.dtype
        return _band_seconds(*arguments) < _spectrum_seconds(*arguments)

    def _by_band(self, gram: Gram, targets: Tensor, alphas: Tensor) -> Parts:
        features, band = self._features, gram.band()
        rotated = band.rotate(targets)
        for index, alpha in enumerate(track(alphas.tolist(), "leave-one-out", "alpha")):
            factor = band.shifted(alpha)
            duals = band.rotate_back(factor.solve(rotated))
            diagonal = band.inverse_diagonal(factor)[:, None] - features.centre * features.unit**2 / (gram.lift + alpha)
            yield slice(index, index + 1), slice(None), duals[:, None], diagonal

    def _by_dual_spectrum(
        self, spectrum: Spectrum, targets: Tensor, alphas: Tensor, some_alphas: list[slice], some_targets: list[slice]
    ) -> Parts:
        vectors = spectrum.vectors
        filters = 1 / (spectrum.values[:, None] + alphas.to(vectors.device))
        filters = (filters / filters[0]).to(vectors.dtype)  # a factor common to both parts, which keeps them in range
        diagonals = matmul(vectors.square(), filters)
        for columns in track(some_targets, "leave-one-out", "block"):
            rotated = matmul(vectors.T, targets[:, columns].to(vectors.dtype))
            for some in some_alphas:
                filtered = filters[:, some, None] * rotated[:, None]
                duals = matmul(vectors, filtered.flatten(1)).unflatten(1, filtered.shape[1:])
                yield some, columns, duals, diagonals[:, some]

    def _primal_denominators(self, spectrum: Spectrum, alphas: Tensor) -> tuple[Tensor, Tensor]:
        """The filters 1 / (eigenvalue + alpha), and the denominators."""
        features, vectors, values = self._features, spectrum.vectors, spectrum.values[:, None]
        filters = torch.where(values > 0, 1 / (values + alphas.to(vectors.device)), 0)
        leverage = filters.new_empty(features.rows, len(alphas))
        unit, drift = features.restore_dead(features.unit).to(vectors.dtype), None
        if features.centre and vectors.dtype != features.precision:  # the means are less exact than this work
            drift = sum(unit[rows].T @ block for rows, block in features.row_blocks(vectors.dtype))
        for rows, block in features.row_blocks(vectors.dtype):
            block = block if drift is None else block - unit[rows] * drift
            leverage[rows] = matmul(matmul(block, vectors).square_(), filters.to(vectors.dtype))
        return filters, self._pool(features.room - features.drop_dead(leverage))

    def _by_primal_spectrum(
        self,
        factor: Gram | Orthogonal,
        targets: Tensor,
        alphas: Tensor,
        some_alphas: list[slice],
        some_targets: list[slice],
    ) -> Parts:
        """Both parts are differences here, which lose their digits as a row's leverage nears 1."""
        while True:
            filters, denominators = self._primal_denominators(factor.spectrum(), alphas)
            accuracy = _EIGENVALUE_ACCURACY * float(denominators.min())
            if not isinstance(factor, Gram) or factor.resolves(float(alphas.min()), accuracy):
                break
            factor = self._engine.climb()
        features, vectors = self._features, factor.spectrum().vectors
        denominators = torch.where(denominators > _SMALLEST_DENOMINATOR, denominators, torch.nan)
        for columns in track(some_targets, "leave-one-out", "block"):
            rotated = matmul(vectors.T, features.transposed_times(targets[:, columns], vectors.dtype))
            for some in some_alphas:
                filtered = (filters[:, some, None] * rotated[:, None]).to(vectors.dtype)
                fitted = features.times(matmul(vectors, filtered.flatten(1))).unflatten(1, filtered.shape[1:])
                yield some, columns, targets[:, None, columns] - fitted, denominators[:, some]
