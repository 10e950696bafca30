"""The eigendecomposition of the Gram matrix serves every alpha."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.factor import eigh
from .._backend.host import Array, to_device
from .._backend.products import matmul
from .._design import Design
from .base import Factorisation
from .gram import Gram


@dataclass(frozen=True)
class Spectrum(Factorisation):
    """A `Spectrum` holds the eigenpairs outside the known null space. Its float64 values rise.

    They are zero or more, unless the matrix is a user's own, which may be a little indefinite.
    """

    values: Tensor
    vectors: Tensor

    def solve(self, right: Tensor, alpha: Array, *, truncate: bool = False) -> Tensor:
        """Return (G + alpha·I)⁻¹ @ right. With `truncate`, leave out the eigenvalues that are zero."""
        shifted = self.values[:, None] + to_device(alpha, self.values.device)
        shifted = shifted.masked_fill_(shifted < 0, torch.nan)
        if truncate:
            shifted = torch.where(self.values[:, None] > 0, shifted, torch.inf)
        rotated = self.rotate(right)
        return matmul(self.vectors, rotated.div_(shifted.to(rotated.dtype))).double()

    def quadratic_forms(self, right: Tensor, alphas: Array) -> Tensor:
        inverses = 1 / (self.values[:, None] + to_device(alphas, self.values.device))
        return matmul(self.rotate(right).square_().T, inverses)

    def rotate(self, right: Tensor) -> Tensor:
        """Return the coordinates of `right` in the eigenvectors."""
        return matmul(self.vectors.T, right.to(self.vectors.dtype))

    def smallest_eigenvalue(self, alpha: float) -> Tensor:
        return self.values[:1].sum()


def decompose(gram: Gram, design: Design) -> Spectrum:
    """Return the spectrum of a Gram matrix. Its shifted null space comes last, and is dropped."""
    values, vectors = map(design.agreed, eigh(gram.matrix))
    kept = len(values) - gram.nullity
    values = values[:kept]
    return Spectrum(values.clamp_min(0) if design.has_columns else values, vectors[:, :kept])
