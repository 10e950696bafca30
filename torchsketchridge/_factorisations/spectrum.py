"""The eigendecomposition of the Gram matrix."""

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
    """The eigenpairs without the lifted ones. The values rise, are float64, and are never negative."""

    values: Tensor
    vectors: Tensor

    def solve(self, right: Tensor, alpha: Array, *, truncate: bool = False) -> Tensor:
        """`truncate` leaves out the null space."""
        shifted = self.values[:, None] + to_device(alpha, self.values.device)
        if truncate:
            shifted = torch.where(self.values[:, None] > 0, shifted, torch.inf)
        rotated = self.rotate(right)
        return matmul(self.vectors, rotated.div_(shifted.to(rotated.dtype))).double()

    def rotate(self, right: Tensor) -> Tensor:
        return matmul(self.vectors.T, right.to(self.vectors.dtype))

    def smallest_eigenvalue(self, alpha: float) -> Tensor:
        return self.values[:1].sum()


def decompose(gram: Gram, design: Design) -> Spectrum:
    values, vectors = map(design.agreed, eigh(gram.matrix))
    kept = len(values) - gram.nullity
    return Spectrum(values[:kept].clamp_min(0), vectors[:, :kept])
