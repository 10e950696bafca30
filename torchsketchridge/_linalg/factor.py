"""Factorisations of symmetric matrices."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .products import column_norms, gram, matmul, on_host
from .threads import numpy_is_worthwhile


def shifted_cholesky(matrix: Tensor, shift: float | Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor of `matrix + shift·I`, and whether it exists.

    Reads only the upper triangle, and does not wait for the device.
    """
    diagonal = matrix.diagonal()
    original = diagonal.clone()
    diagonal += shift
    lower, failure = torch.linalg.cholesky_ex(matrix.T)  # the transpose is already in LAPACK's order
    diagonal.copy_(original)
    return lower, failure == 0


def cholesky_or_nan(matrix: Tensor, shift: float) -> Tensor:
    """As `shifted_cholesky`, but a factor that does not exist makes every solve with it NaN."""
    lower, exists = shifted_cholesky(matrix, shift)
    lower.diagonal().mul_(torch.where(exists, 1.0, torch.nan))
    return lower


def cholesky_solve(lower: Tensor, right: Tensor) -> Tensor:
    """`torch.cholesky_solve` without its copy of the factor; the result has `right`'s dtype."""
    half = torch.linalg.solve_triangular(lower, right.to(lower.dtype), upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True).to(right.dtype)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (ascending, in float64) and eigenvectors (in `matrix`'s dtype)."""
    if matrix.dtype == torch.float64 and on_host(matrix) and numpy_is_worthwhile(4 * len(matrix) ** 3):
        values, vectors = np.linalg.eigh(matrix.numpy())
        return torch.from_numpy(values), torch.from_numpy(vectors)
    # CUDA's float32 routine has failed on matrices of low rank.
    values, vectors = torch.linalg.eigh(matrix if matrix.is_cpu else matrix.double())
    return values.double(), vectors.to(matrix.dtype)


def fixed_probes(rows: int, count: int, device: torch.device) -> Tensor:
    """Gaussian test vectors for error checks: the same at every call, so no caller's generator moves."""
    generator = torch.Generator().manual_seed(0x5EED)
    return torch.randn(rows, count, generator=generator, device="cpu", dtype=torch.float32).to(device, torch.float64)


def smallest_eigenvalue_floor(solve: Callable[[Tensor], Tensor], size: int, device: torch.device) -> Tensor:
    """A lower bound on the spectrum of the positive definite matrix that `solve` inverts.

    A Gaussian vector has a component under 0.1 along the smallest eigenvector with probability 0.08, so
    eight of them all fail with probability 2e-9. Taking the root of a power makes the slack small.
    """
    power = 4
    vectors = fixed_probes(size, 8, device)
    growth = torch.full_like(vectors[0], 10 ** (1 / power))
    for _ in range(power):
        vectors = solve(vectors)
        norms = column_norms(vectors)
        vectors /= norms
        growth *= norms ** (1 / power)
    return growth.max().reciprocal().nan_to_num(0.0)


class SketchInverse:
    """(SSᵀ + shift·I)⁻¹ for a matrix S, factorised through its smaller side."""

    def __init__(self, columns: Tensor) -> None:
        self.columns = columns
        self.is_thin = columns.shape[1] < len(columns)
        self.gram = gram(columns.T if self.is_thin else columns)
        self._factor: tuple[float, Tensor] | None = None

    def __call__(self, right: Tensor, shift: float) -> Tensor:
        """Apply the inverse. The result is NaN if `shift` is lost in the rounding of SSᵀ."""
        if self._factor is None or self._factor[0] != shift:
            self._factor = shift, cholesky_or_nan(self.gram, shift)
        lower = self._factor[1]
        if not self.is_thin:
            return cholesky_solve(lower, right)
        inner = cholesky_solve(lower, matmul(self.columns.T, right.to(lower.dtype)))
        return (right - matmul(self.columns, inner)) / shift
