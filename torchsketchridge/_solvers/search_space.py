"""One search space for all targets and all penalties.

Vectors of length n are cheap beside X, so every direction is kept and orthogonalised, and each target takes the
best answer in the whole space. For one alpha that is block CG, without its loss of orthogonality or its
breakdown on dependent targets.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._features import Features
from .._linalg.factor import cholesky_solve, eigh, shifted_cholesky
from .._linalg.products import matmul, squared_column_norms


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


class Descent:
    """Solves (AAᵀ + alpha·I) dual = right by growing a space. The caller alternates `evaluate` and `step`."""

    def __init__(self, space: SearchSpace, right: Tensor, alpha: Tensor) -> None:
        self.space, self._right, self._alpha = space, right, alpha
        self._alpha_there = alpha.to(right.device)
        self._coordinates = space.coordinates(right)
        self._solution = self._previous = right.new_zeros(0, len(alpha))
        self.dual = torch.zeros_like(right)

    def evaluate(self, measure: Callable[[Tensor, Tensor], Tensor]) -> bool:
        """Find the best duals in the space, with the step's only wait for the device. False on a breakdown.

        `measure(dual, AAᵀ·dual)` gives one number for each target, which comes to the host as `measured`.
        """
        space = self.space
        dual = image = self.dual
        if space.size:
            self._previous, self._solution = self._solution, space.solve(self._coordinates, self._alpha)
            dual, image = space.vectors(self._solution), space.images(self._solution)
        # Rounding leaves a little along the direction that centring removes, where no step could reach it.
        residual = space.features.project((self._right - image).addcmul_(dual, self._alpha_there, value=-1))
        rows = [measure(dual, image)[None], squared_column_norms(space.coordinates(residual))[None]]
        report = space.features.agree(torch.cat([*rows, matmul(residual.T, residual)])).cpu()
        if not report.isfinite().all():
            return False
        self.dual, self._residual = dual, residual
        self.measured, self._products = report[0], report[2:]
        self.residual_norm = self._products.diagonal().sqrt()
        # In exact arithmetic the residual is orthogonal to the space. What is not, no step can remove.
        self._is_stuck = report[1].sqrt() > self.residual_norm / 2
        return True

    def is_finished(self, urgency: Tensor) -> bool:
        """Whether every residual is small enough, or as small as it will get. See `_useful_combinations`."""
        return bool(((urgency <= 1) | self._is_stuck).all()) or self.space.size == self.space.features.freedom

    def step(self, urgency: Tensor, precondition: Callable[[Tensor, float], Tensor]) -> None:
        space, features = self.space, self.space.features
        combinations = features.agree(_useful_combinations(self._products, urgency))
        if space.room < combinations.shape[1] and space.capacity < features.freedom:
            # The last two iterates hold all that CG's short recurrence remembers.
            change = self._solution.clone()
            change[: len(self._previous)] -= self._previous
            rotation = space.shrink(torch.cat([self._solution, change], 1))
            self._coordinates, self._solution = rotation @ self._coordinates, rotation @ self._solution
        directions = matmul(self._residual, combinations.to(features.device, non_blocking=True))
        start = space.size
        space.extend(precondition(directions, float(self._alpha.log().mean().exp())))
        self._coordinates = torch.cat([self._coordinates, space.coordinates(self._right, start)])


def _useful_combinations(products: Tensor, urgency: Tensor) -> Tensor:
    """Combinations of residuals that are worth a product with X, from their inner products, on the host.

    `urgency` is each residual's size over the size that would do. Weighted by it, combinations with a small norm
    are either dependent, like centred one-hot targets, or already small enough, and one rule drops both.
    """
    norms = products.diagonal().sqrt()
    weights = torch.where(norms > 0, urgency.nan_to_num(1e4).clamp(max=1e4) / norms, 0)
    values, vectors = torch.linalg.eigh(products * weights * weights[:, None])
    keep = values >= values[-1].clamp(max=0.1)
    return (weights[:, None] * vectors[:, keep]).flip(1)
