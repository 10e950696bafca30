"""This Galerkin method grows one Krylov basis for all targets and all penalties.

Vectors of length n are cheap beside X, so every direction is kept and orthogonalised, and each target takes the best
answer in the whole space. A step is:

    1. Solve the projected system (VᵀAAᵀV + alpha·I) y = Vᵀb, and form the residuals of c = Vy.
    2. Drop the combinations of residuals that are dependent, or small enough already.
    3. Precondition the rest, orthogonalise them against V, multiply them by AAᵀ, and add them to V.

For one alpha that gives block CG's iterates (O'Leary, 1980), without its loss of orthogonality or its breakdown on
dependent targets. The preconditioner may change from step to step. When the basis is full it restarts from the last two
iterates, which hold all that CG's short recurrence remembers.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._backend.factor import cholesky_or_nan, cholesky_solve, eigh, shifted_solves
from ..._backend.host import Array, to_device
from ..._backend.products import matmul, squared_column_norms
from ..._design import Projector
from ..combinations import ToHost, independent_combinations

_NEGLIGIBLE = 0.1  # the squared length, in units of what meets tol, under which a combination gets no direction
_LARGEST_EXCESS = 1e4  # so that the squares of targets that are far off do not drown the others in rounding
_PROGRESS = 0.8  # of the last residual, over which a step has been slow
# The share of a slow step's residual that may lie within the space before rounding gets the blame. Rough products are
# suspected sooner, since float32 can take over from them.
_FLOOR_SHARE, _ROUGH_FLOOR_SHARE = 0.2, 0.01


class KrylovBasis:
    """This holds an orthonormal V in the projector's range, with GV and VᵀGV for a symmetric G."""

    def __init__(self, projector: Projector, capacity: int, to_host: ToHost) -> None:
        self.projector = projector
        self.to_host = to_host
        n = len(projector.basis)
        self.dimension = n - projector.rank
        self.capacity = min(capacity, self.dimension)
        self._basis = projector.basis.new_empty(self.capacity, n)
        self._image = torch.empty_like(self._basis)
        self._projected = self._basis.new_zeros(self.capacity, self.capacity)
        self.size = 0
        self._eigenpairs: tuple[Tensor, Tensor] | None = None

    @property
    def free_slots(self) -> int:
        return self.capacity - self.size

    def coordinates(self, vectors: Tensor, start: int = 0) -> Tensor:
        """Return Vᵀ @ vectors, for the directions from `start` on."""
        return matmul(self._basis[start : self.size], vectors)

    def vectors(self, coordinates: Tensor) -> Tensor:
        """Return V @ coordinates."""
        return matmul(self._basis[: self.size].T, coordinates)

    def images(self, coordinates: Tensor) -> Tensor:
        """Return GV @ coordinates."""
        return matmul(self._image[: self.size].T, coordinates)

    def orthonormalise(self, directions: Tensor) -> Tensor:
        """Make directions orthonormal to V and each other. Two passes serve even for one nearly in V's span."""
        directions = directions[:, : self.free_slots]
        for _ in range(2):
            directions = self.projector(directions)
            if self.size:
                directions = directions - self.vectors(self.coordinates(directions))
            directions = torch.linalg.qr(directions).Q
        return directions

    def append(self, directions: Tensor, image: Tensor) -> None:
        """Add the result of `orthonormalise`, with G times it."""
        new = slice(self.size, self.size + directions.shape[1])
        self._basis[new], self._image[new] = directions.T, image.T
        self.size, self._eigenpairs = new.stop, None
        block = self.coordinates(image)
        self._projected[: self.size, new] = block
        self._projected[new, : self.size] = block.T

    def solve(self, coordinates: Tensor, alpha: Array) -> Tensor:
        """Return the coordinates of the best duals, for targets with these coordinates.

        NaN if rounding has swamped alpha.
        """
        if self._eigenpairs is None and (alpha == alpha[0]).all():
            return cholesky_solve(
                cholesky_or_nan(self._projected[: self.size, : self.size], float(alpha[0])), coordinates
            )
        if self._eigenpairs is None and not coordinates.is_cpu:  # where an eigendecomposition would make the host wait
            return shifted_solves(self._projected[: self.size, : self.size], alpha, coordinates)
        values, vectors = self.eigenpairs()
        shifted = values[:, None] + to_device(alpha, values.device)
        return vectors @ torch.where(shifted > 0, (vectors.T @ coordinates) / shifted, torch.nan)

    def solve_for_each(self, right: Tensor, alphas: Array) -> tuple[Tensor, Tensor]:
        """Return the best duals at every alpha, as (n, alphas, k), and the norms of their residuals."""
        values, vectors = self.eigenpairs()
        penalties = to_device(alphas, right.device)[:, None]
        rotated = (vectors.T @ self.coordinates(right))[:, None] / (values.clamp_min(0)[:, None, None] + penalties)
        coordinates = vectors @ rotated.flatten(1)
        duals, images = (
            part.unflatten(1, rotated.shape[1:]) for part in (self.vectors(coordinates), self.images(coordinates))
        )
        return duals, images.addcmul_(duals, penalties).sub_(right[:, None]).square_().sum(0).sqrt_()

    def least_residuals(self, right: Tensor, alpha: float) -> Tensor:
        """Return the least ‖right - (G + alpha·I)c‖² over the space, as MINRES would find it, for each column."""
        images = torch.add(self._image[: self.size], self._basis[: self.size], alpha=alpha)
        products = matmul(images, images.T)
        # Any c gives an upper bound, so a little regularisation costs nothing but sharpness.
        lower = cholesky_or_nan(products, 1e-14 * products.diagonal().max())
        return squared_column_norms(right - matmul(images.T, cholesky_solve(lower, matmul(images, right))))

    def eigenpairs(self) -> tuple[Tensor, Tensor]:
        """Return the Ritz values, and the coordinates of their vectors."""
        if self._eigenpairs is None:
            self._eigenpairs = eigh(self._projected[: self.size, : self.size].nan_to_num(0, 0, 0))
        return self._eigenpairs

    def shrink(self, coordinates: Tensor) -> Tensor:
        """Keep only the span of these vectors. Returns the map from old coordinates to new ones."""
        kept = torch.linalg.qr(coordinates).Q
        size = kept.shape[1]
        basis = self.vectors(kept)
        image = self.images(kept)
        self._projected[:size, :size] = kept.T @ self._projected[: self.size, : self.size] @ kept
        self._basis[:size], self._image[:size] = basis.T, image.T
        self.size, self._eigenpairs = size, None
        return kept.T


class GalerkinIteration:
    """This solves (G + alpha·I) dual = right by growing a basis. The caller makes the products with G."""

    def __init__(self, basis: KrylovBasis, right: Tensor, alpha: Array, is_rough: bool = False) -> None:
        self.basis = basis
        self._floor_share = _ROUGH_FLOOR_SHARE if is_rough else _FLOOR_SHARE
        self.residual_norm = np.full(len(alpha), np.inf)
        self._right = right
        self.alpha = alpha
        self._penalties = to_device(alpha, right.device)
        self._coordinates = basis.coordinates(right)
        self._solution = self._previous = right.new_zeros(0, len(alpha))
        self.dual = self.image = torch.zeros_like(right)

    def evaluate(self, measure: Callable[[Tensor, Tensor], Tensor]) -> bool:
        """Find the best duals in the space, with the step's only wait for the device. False on a breakdown.

        `measure(dual, G·dual)` gives rows with a number for each target, which come to the host as `measured`.
        """
        basis = self.basis
        k = len(self.alpha)
        dual = image = self.dual
        if basis.size:
            self._previous, self._solution = self._solution, basis.solve(self._coordinates, self.alpha)
            dual = basis.vectors(self._solution)
            image = basis.images(self._solution)
        # Rounding leaves a little outside the projector's range, where no step could reach it.
        residual = basis.projector((self._right - image).addcmul_(dual, self._penalties, value=-1))
        rows = [
            matmul(residual.T, residual),
            squared_column_norms(basis.coordinates(residual))[None],
            measure(dual, image),
        ]
        report = basis.to_host(torch.cat(rows))
        if not np.isfinite(report).all():
            return False
        self.dual, self.image, self._residual = dual, image, residual
        self._products, self.measured = report[:k], report[k + 1 :]
        earlier, self.residual_norm = self.residual_norm, np.sqrt(self._products.diagonal())
        # In exact arithmetic the residual is orthogonal to the space. What is not, no step can remove, and it can hold
        # up a residual several times its size.
        is_slow = self.residual_norm > _PROGRESS * earlier
        self._is_stuck = np.sqrt(report[k]) > np.where(is_slow, self._floor_share, 1 / 2) * self.residual_norm
        return True

    def is_finished(self, excess: Array) -> bool:
        """Return whether every residual is small enough, or as small as it will get.

        `excess` is each over what would do.
        """
        return bool(((excess <= 1) | self._is_stuck).all()) or self.basis.size == self.basis.dimension

    def directions(self, excess: Array, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the next directions, to be passed to `extend` with G times them."""
        basis = self.basis
        # Scaled by `excess`, a short combination is either dependent or small enough already, and one rule drops both.
        lengths = np.fmin(excess, _LARGEST_EXCESS)
        combinations = independent_combinations(self._products, lengths, _NEGLIGIBLE, basis.to_host)[1][:, ::-1]
        if basis.free_slots < combinations.shape[1] and basis.capacity < basis.dimension:
            change = self._solution.clone()
            change[: len(self._previous)] -= self._previous
            rotation = basis.shrink(torch.cat([self._solution, change], 1))
            self._coordinates, self._solution = rotation @ self._coordinates, rotation @ self._solution
        return basis.orthonormalise(precondition(matmul(self._residual, to_device(combinations, self._right.device))))

    def extend(self, directions: Tensor, image: Tensor) -> None:
        """Add directions to the basis, given G times them."""
        start = self.basis.size
        self.basis.append(directions, image)
        self._coordinates = torch.cat([self._coordinates, self.basis.coordinates(self._right, start)])
