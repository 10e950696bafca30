"""When the rows are gone, ridge is solved from AᵀA and AᵀY alone.

With no X to check against, the certificate is given the residual of these equations, and their own rounding.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import MOST_CHOLESKY_FACTORS, cholesky_or_nan, cholesky_solve, eigh, smallest_eigenvalue_bound
from .._backend.graded import graded_svd
from .._backend.host import Array, to_device, to_host
from .._backend.precision import EPSILON
from .._backend.products import column_norms, matmul
from .._design.rounding import FAINT, idle_columns
from .._factorisations import Spectrum, by_alpha
from .certificate import PrimalNorms, Sensitivity, relative_errors

ROUNDING = 4 * EPSILON  # of the sums, relative to their Frobenius norm: two operands, a shift and a weight
_FEW_COLUMNS = 1024  # up to which the graded spectrum is cheap, and so worth it for even one faint column
_MANY_FAINT = 0.25  # of more columns than that


@dataclass(frozen=True)
class ScaledCholesky:
    """This factorises AᵀA + alpha·I at a unit diagonal, which is the matrix on which rounding acts."""

    scales: Tensor  # (p, 1)
    lower: Tensor
    smallest: float  # a lower bound on the scaled matrix's eigenvalues
    noise: float  # and how far rounding can have moved them

    @staticmethod
    def of(scatter: Tensor, alpha: float) -> "ScaledCholesky":
        scales = (scatter.diagonal() + alpha).sqrt()[:, None]
        matrix = (scatter / scales).div_(scales.T).fill_diagonal_(1)
        lower = cholesky_or_nan(matrix, 0.0)
        smallest = smallest_eigenvalue_bound(lambda right: cholesky_solve(lower, right), len(matrix), matrix.device)
        return ScaledCholesky(scales, lower, float(smallest), ROUNDING * float(column_norms(matrix).norm()))

    @cached_property
    def min_eigenvalue_bound(self) -> float:
        """Return a lower bound on the eigenvalues of AᵀA + alpha·I."""
        return max(0.0, self.smallest - self.noise) * float(self.scales.min()) ** 2

    def solve(self, right: Tensor) -> Tensor:
        return cholesky_solve(self.lower, right / self.scales).div_(self.scales)

    def quadratic_forms(self, right: Tensor) -> Tensor:
        """Return xᵀ(AᵀA + alpha·I)⁻¹x for each column x."""
        return torch.linalg.solve_triangular(self.lower, right / self.scales, upper=False).square_().sum(0)


@dataclass(frozen=True)
class NormalEquations:
    """These are (AᵀA + alpha·I)·coef = AᵀY, where `scatter` is AᵀA and `cross` is AᵀY."""

    scatter: Tensor  # (p, p), in float64
    cross: Tensor  # (p, k)
    _spectra: list[Spectrum] = field(default_factory=list)  # the one spectrum, once it has been asked for
    _factors: dict[float, ScaledCholesky] = field(default_factory=dict)  # the last one

    @cached_property
    def noise(self) -> float:
        """Return how far rounding can have moved an eigenvalue of AᵀA."""
        trace = float(self.scatter.diagonal().sum())  # which bounds the norm where its squares overflow
        return ROUNDING * min(float(column_norms(self.scatter).norm()), trace)

    @property
    def spectrum(self) -> Spectrum:
        """Return the eigenpairs of AᵀA. An eigenvalue under the rounding cannot be told from zero, and is set to it."""
        if not self._spectra:
            self._spectra.append(self._graded_spectrum() if self.is_graded else self._plain_spectrum())
        return self._spectra[0]

    @property
    def has_spectrum(self) -> bool:
        return bool(self._spectra)

    def cholesky(self, alpha: float) -> ScaledCholesky:
        """Return the factorisation at this alpha, which is kept until another is asked for."""
        if alpha not in self._factors:
            self._factors.clear()
            self._factors[alpha] = ScaledCholesky.of(self.scatter, alpha)
        return self._factors[alpha]

    def _plain_spectrum(self) -> Spectrum:
        values, vectors = eigh(self.scatter)
        return Spectrum(torch.where(values > self.noise, values, 0), vectors)

    @cached_property
    def is_graded(self) -> bool:
        """Return whether the rounding of large columns would hide others that matter."""
        squares = to_host(self.scatter.diagonal())
        faint = (squares > 0) & (squares < FAINT * squares.max(initial=0)) & ~idle_columns(squares)
        return bool(faint.any() and (len(squares) <= _FEW_COLUMNS or faint.mean() > _MANY_FAINT))

    def _graded_spectrum(self) -> Spectrum:
        """Return the spectrum, with its rank judged at a unit diagonal, since rounding acts on that matrix."""
        norms = self.scatter.diagonal().sqrt()
        inverses = torch.where(norms > 0, 1 / norms, 0)
        balanced = NormalEquations(self.scatter * inverses * inverses[:, None], self.cross).spectrum
        singular, vectors = graded_svd((balanced.vectors * balanced.values.sqrt()).T * norms)
        is_kept = torch.arange(len(norms), device=norms.device) < balanced.values.count_nonzero()
        return Spectrum((singular.square() * is_kept).flip(0), vectors.flip(1))

    def solve(self, alpha: Array, tol: float) -> tuple[Tensor, Array]:
        """Return the coefficients, and each target's error."""
        groups = by_alpha(alpha, self.cross.device)
        coef = torch.empty_like(self.cross)
        errors = np.full(len(alpha), np.inf)
        if len(groups) > MOST_CHOLESKY_FACTORS or self._spectra:
            coef, errors = self._by_spectrum(alpha)
        for value, targets in groups:
            if not (errors[alpha == value] <= tol).all():
                coef[:, targets], errors[alpha == value] = self._by_cholesky(self.cross[:, targets], value)
        if not (errors < 1).all():
            is_lost = to_device(~(errors < 1), coef.device)
            coef = torch.where(is_lost, self._by_spectrum(alpha)[0], coef)
        return coef, errors

    def _by_spectrum(self, alpha: Array) -> tuple[Tensor, Array]:
        """Return the coefficients and their errors, from one eigendecomposition for all alphas."""
        spectrum = self.spectrum
        coef = spectrum.solve(self.cross, alpha)
        if not (alpha > self.noise).all():
            is_swamped = to_device(alpha <= self.noise, coef.device)
            coef = torch.where(is_swamped, spectrum.solve(self.cross, alpha, truncate=True), coef)
        residual = self._residual(self.cross, coef, alpha)
        return coef, errors_from_residual(residual, coef, alpha, self.noise, float(spectrum.values[0]))

    def _by_cholesky(self, cross: Tensor, alpha: float) -> tuple[Tensor, Array]:
        """Return the coefficients and their errors, which are bounded for the scaled equations."""
        factor = self.cholesky(alpha)
        coef = factor.solve(cross)
        residual = self._residual(cross, coef, np.full(cross.shape[1], alpha)).div_(factor.scales)
        distance = _distance(residual, coef * factor.scales, np.zeros(cross.shape[1]), factor.noise, factor.smallest)
        return coef, relative_errors(distance / float(factor.scales.min()), to_host(column_norms(coef)))[1]

    def _residual(self, cross: Tensor, coef: Tensor, alpha: Array) -> Tensor:
        return cross - matmul(self.scatter, coef) - to_device(alpha, coef.device) * coef


def errors_from_residual(residual: Tensor, coef: Tensor, alpha: Array, noise: float, smallest: float) -> Array:
    """Return each target's relative error, given the rounding of AᵀA and a lower bound on its eigenvalues."""
    return relative_errors(_distance(residual, coef, alpha, noise, smallest), to_host(column_norms(coef)))[1]


def _distance(residual: Tensor, solution: Tensor, alpha: Array, noise: float, smallest: float) -> Array:
    """Return the certificate's bound on the error of a solution of (matrix + alpha·I)·x = right."""
    residual_norm, norm = to_host(torch.stack([column_norms(residual), column_norms(solution)]))
    norms = PrimalNorms(residual_norm, norm, 0 * norm, 0 * norm, noise * norm)
    return norms.distance(Sensitivity.of(alpha, max(0.0, smallest - noise), np.inf))
