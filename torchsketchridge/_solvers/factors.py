"""Factorisations of the smaller side of A, from the cheapest to the most accurate."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from .._features import Features
from .._linalg.banded import Banded
from .._linalg.factor import cholesky_or_nan, cholesky_solve, eigh, fixed_probes, smallest_eigenvalue_floor
from .._linalg.precision import product_rounding
from .._linalg.products import column_norms, matmul
from .._memory import fits, require
from .base import by_alpha

SMALLEST_FOR_BAND = 1000
_MOST_CHOLESKY_FACTORS = 3  # for more penalties than this, one eigendecomposition serves them all
_GRAM_COPIES = 3  # the matrix, its factor, and a block of X
_SPECTRUM_COPIES = 5
_LIFT = 1.5  # times the Frobenius norm, which bounds every eigenvalue
_SAMPLED_ROWS = 256
_CURE = "Use solver=PCG() with a positive alpha, which needs no Gram matrix, or use fewer rows."


@dataclass(frozen=True)
class Spectrum:
    """The eigenpairs of AAᵀ on the centred space, or of AᵀA. Values are float64, and never negative."""

    values: Tensor
    vectors: Tensor

    def solve(self, right: Tensor, alpha: Tensor, *, truncate: bool = False) -> Tensor:
        """Apply (Gram + alpha·I)⁻¹. `truncate` leaves out the null space."""
        rotated = matmul(self.vectors.T, right.to(self.vectors.dtype))
        shifted = self.values[:, None].to(rotated) + alpha.to(rotated)
        rotated /= torch.where(self.values[:, None] > 0, shifted, torch.inf) if truncate else shifted
        return matmul(self.vectors, rotated).double()


def gram_fits(features: Features, dtype: torch.dtype) -> bool:
    return features.everywhere(fits(_bytes(features, dtype, _GRAM_COPIES), features.device))


def _bytes(features: Features, dtype: torch.dtype, copies: int) -> int:
    return copies * (features.rows if features.uses_dual else features.p) ** 2 * dtype.itemsize


def _require(features: Features, dtype: torch.dtype, copies: int) -> None:
    purpose = f"factorising a {features.side:,} × {features.side:,} Gram matrix in {dtype}"
    features.together(lambda: require(_bytes(features, dtype, copies), features.device, purpose, _CURE))


def _eigenvalue_noise(largest: float, dtype: torch.dtype, device: torch.device) -> float:
    """Rounding moves every eigenvalue by a few epsilons of the largest one."""
    return product_rounding(dtype, device) * largest / 4


def sample_rules_out(features: Features, dtype: torch.dtype, alpha: float, accuracy: float) -> bool:
    """Whether a few rows already show that `Gram.resolves` would fail, which saves forming that matrix.

    More rows only lower the smallest eigenvalue, not counting the zero that centring makes.
    """
    stride = features.n // _SAMPLED_ROWS
    if stride < 8 or not features.uses_dual:
        return False
    sample = features.sample_gram(torch.arange(0, features.n, stride, device=features.device), dtype)
    if sample is None:
        return False
    sample = sample.double()
    smallest = eigh(sample)[0][int(features.centre)]
    on_diagonal = sample.diagonal().square().sum()
    frobenius = (stride**2 * (sample.square().sum() - on_diagonal) + stride * on_diagonal).sqrt()
    return _eigenvalue_noise(float(frobenius), dtype, features.device) > accuracy * (alpha + float(smallest))


class Gram:
    """The smaller Gram matrix, with Cholesky factors, a banded form or eigenvectors as they are needed."""

    def __init__(self, features: Features, dtype: torch.dtype) -> None:
        _require(features, dtype, _GRAM_COPIES)
        self.features, self.dtype = features, dtype
        self.matrix = features.row_gram(dtype) if features.uses_dual else features.column_gram(dtype)
        # Centring makes AAᵀ singular along one known direction, which no target has a part in. Lifting that
        # eigenvalue above all the others changes no answer, and marks it as the one to drop.
        self.lift = 0.0
        if features.uses_dual and features.centre:
            self.lift = _LIFT * float(column_norms(self.matrix).norm()) or 1.0
            unit = features.unit.to(dtype)
            self.matrix.addcmul_(unit * self.lift, unit.T)
        self._factors: dict[float, Tensor] = {}
        self._band: Banded | None = None
        self._spectrum: Spectrum | None = None
        self._floor: float | None = None

    @cached_property
    def is_finite(self) -> bool:
        return bool(self.features.agree(self.matrix.diagonal().sum().isfinite()))

    def _cholesky(self, alpha: float) -> Tensor:
        """The factor of Gram + alpha·I, or NaN if rounding has made that indefinite."""
        if alpha not in self._factors:
            if len(self._factors) == _MOST_CHOLESKY_FACTORS or not fits(2 * self.matrix.nbytes, self.matrix.device):
                self._factors.clear()
            self._factors[alpha] = cholesky_or_nan(self.matrix, alpha)
        return self._factors[alpha]

    @property
    def has_band(self) -> bool:
        return self._band is not None

    def band(self) -> Banded:
        if self._band is None:
            self._factors.clear()
            self._band = Banded(self.matrix)
        return self._band

    @property
    def has_spectrum(self) -> bool:
        return self._spectrum is not None

    def spectrum(self) -> Spectrum:
        if self._spectrum is None:
            self._factors.clear()
            self._band = None
            _require(self.features, self.dtype, _SPECTRUM_COPIES - 1)
            values, vectors = map(self.features.agree, eigh(self.matrix))
            kept = self.features.freedom if self.features.uses_dual else self.features.p
            self._spectrum = Spectrum(values[:kept].clamp_min(0), vectors[:, :kept])
        return self._spectrum

    def solve(self, right: Tensor, alpha: Tensor) -> Tensor:
        if self.has_spectrum or (not self.has_band and len(alpha.unique()) > _MOST_CHOLESKY_FACTORS):
            return self.spectrum().solve(right, alpha)
        out = torch.empty_like(right)
        for value, columns in by_alpha(alpha, right.device):
            out[:, columns] = self._inverse(value)(right[:, columns])
        return out

    def _inverse(self, alpha: float) -> Callable[[Tensor], Tensor]:
        if (band := self._band) is None:
            return partial(cholesky_solve, self._cholesky(alpha))
        factor = band.shifted(alpha)
        return lambda right: band.rotate_back(factor.solve(band.rotate(right))).to(right.dtype)

    def floor(self, alpha: float) -> float:
        """A lower bound on the spectrum of the exact Gram matrix, found from the factor at `alpha`."""
        if self._floor is None:
            noise = self.features.rounding(self.dtype) * math.sqrt(self.features.moments.energy)
            self._floor = max(0.0, self._smallest(alpha) - noise)
        return self._floor

    def resolves(self, alpha: float, accuracy: float) -> bool:
        """Whether rounding moves no eigenvalue of Gram + alpha·I by more than the fraction `accuracy`."""
        if not self.is_finite:
            return False
        noise = _eigenvalue_noise(self.lift or float(column_norms(self.matrix).norm()), self.dtype, self.matrix.device)
        if self.features.everywhere(noise <= accuracy * alpha):
            return True
        if len(self.matrix) < SMALLEST_FOR_BAND:
            self.spectrum()  # it is wanted next anyway, and saves a search for the smallest eigenvalue
        return self.features.everywhere(noise <= accuracy * (alpha + self._smallest(alpha)))

    def _smallest(self, alpha: float) -> float:
        if self._spectrum is not None:
            smallest = self._spectrum.values[:1].sum()
        else:
            smallest = smallest_eigenvalue_floor(self._inverse(alpha), len(self.matrix), self.matrix.device) - alpha
        return float(self.features.agree(smallest))


class Orthogonal:
    """The singular values and vectors of A's smaller side, from a QR factorisation of A taken in blocks.

    A Gram matrix loses singular values under 1e-8 of the largest. This keeps them down to 1e-16.
    """

    def __init__(self, features: Features) -> None:
        _require(features, torch.float64, _SPECTRUM_COPIES + 2)
        self.features = features
        triangle = self._dual_triangle() if features.uses_dual else self._primal_triangle()
        is_lifted = features.uses_dual and features.centre
        if is_lifted:
            triangle = torch.cat([triangle, (_LIFT * float(triangle.norm()) or 1.0) * features.unit.T])
        _, singular, rows = torch.linalg.svd(triangle, full_matrices=False)
        singular, rows = features.agree(singular)[is_lifted:], features.agree(rows)[is_lifted:]
        self.cutoff = float(singular[:1].sum()) * max(features.n, features.p) * torch.finfo(torch.float64).eps
        is_noise = singular <= self.cutoff
        self.largest_dropped = float(torch.where(is_noise, singular, 0).max())
        self.drops_any = bool(is_noise.any())
        self._spectrum = Spectrum(singular.square().masked_fill(is_noise, 0).flip(0), rows.flip(0).T)

    def spectrum(self) -> Spectrum:
        return self._spectrum

    def _triangle(self, blocks: Iterable[Tensor], size: int) -> Tensor:
        triangle = torch.zeros(size, size, dtype=torch.float64, device=self.features.device)
        for block in blocks:
            triangle = torch.linalg.qr(torch.cat([block, triangle]), mode="r").R
        return triangle

    def _dual_triangle(self) -> Tensor:
        features = self.features
        blocks = (block.T for _, block in features.column_blocks(torch.float64))
        local = features.together(lambda: self._triangle(blocks, features.n))
        return features.join_columns(local.T).T

    def _primal_triangle(self) -> Tensor:
        features = self.features
        blocks = features.row_blocks(torch.float64)
        if not features.centre:
            return self._triangle((block for _, block in blocks), features.p)
        # With the intercept as the first column, the rest of the triangle belongs to the centred matrix.
        unit = features.restore_dead(features.unit)
        return self._triangle((torch.cat([unit[rows], block], 1) for rows, block in blocks), features.p + 1)[1:, 1:]


def sketched_residual_norms(features: Features, targets: Tensor, coef: Tensor) -> Tensor:
    """A bound on the norms of `targets - A @ coef` that needs no product with all of `coef`.

    Sixty-four Gaussian projections understate a norm threefold with probability under 1e-18.
    """
    probes = fixed_probes(features.n, 64, features.device) / 8
    seen = features.total(matmul(features.transposed_times(probes, coef.dtype).T, coef).double())
    return 3 * column_norms(matmul(features.project(probes).T, targets) - seen)
