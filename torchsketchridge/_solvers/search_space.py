"""One search space for all targets and all penalties.

Vectors of length n are cheap beside X, so every direction is kept and orthogonalised, and each target takes the
best answer in the whole space. For one alpha that is block CG, without its loss of orthogonality or its
breakdown on dependent targets.
"""

import torch
from torch import Tensor

from .._features import Features
from .._linalg.factor import cholesky_solve, eigh, shifted_cholesky
from .._linalg.products import matmul


class SearchSpace:
    """An orthonormal basis Q, with AAᵀQ and QᵀAAᵀQ. For one alpha, nothing here waits for the device."""

    def __init__(self, features: Features, capacity: int, dtype: torch.dtype) -> None:
        self.features, self.dtype = features, dtype
        self.capacity = min(capacity, features.freedom)
        self._basis = features.unit.new_empty(self.capacity, features.n)
        self._image = torch.empty_like(self._basis)
        self._projected = self._basis.new_zeros(self.capacity, self.capacity)
        self.size = 0
        self._eigenpairs: tuple[Tensor, Tensor] | None = None

    @property
    def room(self) -> int:
        return self.capacity - self.size

    def coordinates(self, vectors: Tensor, start: int = 0) -> Tensor:
        return matmul(self._basis[start : self.size], vectors)

    def vectors(self, coordinates: Tensor) -> Tensor:
        return matmul(self._basis[: self.size].T, coordinates)

    def images(self, coordinates: Tensor) -> Tensor:
        """AAᵀ times the vectors with these coordinates."""
        return matmul(self._image[: self.size].T, coordinates)

    def extend(self, directions: Tensor) -> None:
        """Add directions, at the cost of one product with AAᵀ. Any past the capacity are dropped."""
        directions = directions[:, : self.room]
        for _ in range(2):  # twice is enough, even for a direction that was almost in the space
            directions = self.features.project(directions)
            if self.size:
                directions = directions - self.vectors(self.coordinates(directions))
            directions = torch.linalg.qr(directions).Q
        image = self.features.gram_times(directions, self.dtype)
        new = slice(self.size, self.size + directions.shape[1])
        self._basis[new], self._image[new] = directions.T, image.T
        self.size, self._eigenpairs = new.stop, None
        block = self.coordinates(image)
        self._projected[: self.size, new] = block
        self._projected[new, : self.size] = block.T

    def solve(self, coordinates: Tensor, alpha: Tensor) -> Tensor:
        """The coordinates of the best duals, for targets with these coordinates. NaN if rounding has swamped alpha."""
        if self._eigenpairs is None and bool((alpha == alpha[0]).all()):
            lower, exists = shifted_cholesky(self._projected[: self.size, : self.size], float(alpha[0]))
            return torch.where(exists, cholesky_solve(lower, coordinates), torch.nan)
        values, vectors = self.eigenpairs()
        shifted = values[:, None] + alpha.to(values.device)
        return vectors @ torch.where(shifted > 0, (vectors.T @ coordinates) / shifted, torch.nan)

    def eigenpairs(self) -> tuple[Tensor, Tensor]:
        if self._eigenpairs is None:
            self._eigenpairs = eigh(self._projected[: self.size, : self.size].nan_to_num(0, 0, 0))
        return self._eigenpairs

    def shrink(self, coordinates: Tensor) -> Tensor:
        """Keep only the span of these vectors. Returns the map from old coordinates to new ones."""
        kept = torch.linalg.qr(coordinates).Q
        size = kept.shape[1]
        basis, image = self.vectors(kept), self.images(kept)
        self._projected[:size, :size] = kept.T @ self._projected[: self.size, : self.size] @ kept
        self._basis[:size], self._image[:size] = basis.T, image.T
        self.size, self._eigenpairs = size, None
        return kept.T


def useful_combinations(products: Tensor, urgency: Tensor) -> Tensor:
    """Combinations of residuals that are worth a product with X, from their inner products, on the host.

    `urgency` is each residual's size over the size that would do. Weighted by it, combinations with a small norm
    are either dependent, like centred one-hot targets, or already small enough, and one rule drops both.
    """
    norms = products.diagonal().sqrt()
    weights = torch.where(norms > 0, urgency.nan_to_num(1e4).clamp(max=1e4) / norms, 0)
    values, vectors = torch.linalg.eigh(products * weights * weights[:, None])
    keep = values >= values[-1].clamp(max=0.1)
    return (weights[:, None] * vectors[:, keep]).flip(1)
