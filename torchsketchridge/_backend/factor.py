"""These routines factorise symmetric matrices, and avoid the copies and waits of torch's own."""

import contextlib
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .host import Array, to_device
from .products import column_norms, on_host, slices
from .threads import numpy_is_worthwhile

LARGEST_DEVICE_EIGH = 22_000  # cuSOLVER fails from about 23,000 rows, whatever the memory
MOST_CHOLESKY_FACTORS = 3  # on a CPU
_MOST_FACTORS_ON_ACCELERATOR = 16  # whose eigendecomposition takes as long as 30 to 70 of them
_FACTORS_AT_ONCE = 16  # in one batch, which bounds its memory


def most_factors(is_accelerator: bool) -> int:
    """Return the most Cholesky factors to keep, past which one eigendecomposition serves better."""
    return _MOST_FACTORS_ON_ACCELERATOR if is_accelerator else MOST_CHOLESKY_FACTORS


def prefers_spectrum(shifts: int, order: int, is_accelerator: bool) -> bool:
    """Return whether solves at this many shifts should share an eigendecomposition, and not have a factor each."""
    return shifts > most_factors(is_accelerator) and not (is_accelerator and order > LARGEST_DEVICE_EIGH)


def shifted_cholesky(matrix: Tensor, shift: float | Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower factor of `matrix + shift·I`, and whether it exists.

    It reads only the upper triangle, writes only to its own copy, and does not wait for the device.
    """
    lower = matrix.clone(memory_format=torch.contiguous_format).T  # the transpose is already in LAPACK's order
    lower.diagonal().add_(shift)
    failure = torch.empty((), dtype=torch.int32, device=matrix.device)
    torch.linalg.cholesky_ex(lower, out=(lower, failure))
    return lower, failure == 0


def cholesky_or_nan(matrix: Tensor, shift: float | Tensor) -> Tensor:
    """Return the factor of `shifted_cholesky`. If none exists, every solve with the result gives NaN."""
    lower, exists = shifted_cholesky(matrix, shift)
    lower.diagonal().masked_fill_(~exists, torch.nan)
    return lower


def cholesky_solve(lower: Tensor, right: Tensor) -> Tensor:
    """Solve as `torch.cholesky_solve` does, without its copy of the factor. The result has `right`'s dtype."""
    half = torch.linalg.solve_triangular(lower, right.to(lower.dtype), upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True).to(right.dtype)


def shifted_solves(matrix: Tensor, shifts: Array, right: Tensor) -> Tensor:
    """Solve each column of `right` with its own shift, without a wait. It is NaN where no factor exists."""
    device = matrix.device
    out = torch.empty_like(right)
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=device)
    distinct, place = np.unique(shifts, return_inverse=True)
    for some in slices(len(distinct), _FACTORS_AT_ONCE):
        lower, failed = torch.linalg.cholesky_ex(matrix + to_device(distinct[some], device)[:, None, None] * identity)
        members = np.flatnonzero((place >= some.start) & (place < some.stop))
        columns = to_device(members, device)
        factors = to_device(place[members] - some.start, device)
        by_each = cholesky_solve(lower, right[:, columns]).masked_fill_(failed[:, None, None] != 0, torch.nan)
        out.index_copy_(1, columns, by_each.take_along_dim(factors[None, None], 0)[0])
    return out


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rising float64 eigenvalues, and the eigenvectors in `matrix`'s dtype. The host is the fallback."""
    if matrix.dtype == torch.float64 and on_host(matrix) and numpy_is_worthwhile(4 * matrix.shape[-1] ** 3):
        found = np.linalg.eigh(matrix.numpy())
        return torch.from_numpy(found[0]), torch.from_numpy(found[1])
    if matrix.is_cpu:
        values, vectors = torch.linalg.eigh(matrix)
        return values.double(), vectors
    if matrix.shape[-1] <= LARGEST_DEVICE_EIGH:
        with contextlib.suppress(RuntimeError):  # no convergence, or no memory for the workspace
            values, vectors = torch.linalg.eigh(matrix.double())  # the float32 routine has failed at low rank
            return values, vectors.to(matrix.dtype)
    values, vectors = eigh(matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the thin SVD. CUDA's default driver is not accurate on the ill-conditioned matrices that come here."""
    if not matrix.is_cpu:
        with contextlib.suppress(RuntimeError):
            return torch.linalg.svd(matrix, full_matrices=False, driver="gesvd" if matrix.is_cuda else None)
    left, singular, right = torch.linalg.svd(matrix.cpu(), full_matrices=False)
    return left.to(matrix.device), singular.to(matrix.device), right.to(matrix.device)


def fixed_probes(rows: int, count: int, device: torch.device) -> Tensor:
    """Return (rows, count) Gaussian vectors. They are the same at every call, so no caller's generator moves."""
    generator = torch.Generator().manual_seed(0x5EED)
    return torch.randn(rows, count, generator=generator, device="cpu", dtype=torch.float32).to(device, torch.float64)


def smallest_eigenvalue_bound(solve: Callable[[Tensor], Tensor], size: int, device: torch.device) -> Tensor:
    """Return a lower bound on the spectrum of the positive definite matrix that `solve` inverts.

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
