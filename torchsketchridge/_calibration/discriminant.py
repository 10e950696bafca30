"""Linear discriminant analysis of the features is an affine map of their ridge scores.

Let D hold the classes' weights, N their total, and G the scatter between the classes that the ridge fit explains. With
P = (D - G)⁻¹, the centred scores s, and the ridge penalty added to the scatter within the classes, the discriminant of
class c is N·(s·P)_c - N/2·(P_cc - 1/D_c). It undoes the masking by which least squares lets rare classes lose.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._backend.factor import shifted_cholesky
from .._backend.products import matmul
from .evidence import Classes

_KEPT = 1 - 1e-4  # of G, so that P exists even if the fit has no residual
_LEAST_PIVOT = 0.05  # of a row's removal, which is only approximate if its scores were not left out one by one


@dataclass(frozen=True)
class Discriminant:
    """A `Discriminant` holds N·P as its part N·D⁻¹, and the rest as `left`, or as `left @ right` if that is smaller."""

    weights: Tensor  # D
    left: Tensor
    right: Tensor | None

    @staticmethod
    def of(classes: Classes) -> "Discriminant | None":
        """Return the discriminant of classes that all have rows, or None if their scatter does not give one."""
        between, right = classes.between, classes.between_right
        if between is None:
            return None
        weights = classes.weights
        total = weights.sum()
        if right is not None and len(right) < len(weights):  # Woodbury's identity
            left = between * (_KEPT / weights[:, None])
            inner = -matmul(right, left)
            inner.diagonal().add_(1)
            solved, failure = torch.linalg.solve_ex(inner, right * (total / weights))
            return Discriminant(weights, left, solved) if failure == 0 else None
        between = between if right is None else matmul(between, right)
        lower, exists = shifted_cholesky((between + between.T).mul_(-_KEPT / 2), weights)
        if not exists:
            return None
        rest = torch.cholesky_inverse(lower).mul_(total)
        rest.diagonal().sub_(total / weights)
        return Discriminant(weights, rest, None)

    @cached_property
    def offsets(self) -> Tensor:
        """Return minus half the squared distance of each class's mean from the origin of the scores."""
        return -0.5 * (self.left.diagonal() if self.right is None else (self.left * self.right.T).sum(1))

    def times(self, rows: Tensor) -> Tensor:
        """Return `rows @ (N·P)` in the rows' dtype, which for centred scores is the discriminant's linear part."""
        product = matmul(rows, self.left.to(rows.dtype))
        product = product if self.right is None else matmul(product, self.right.to(rows.dtype))
        return product.addcmul_(rows, (self.weights.sum() / self.weights).to(rows.dtype))

    def without_own_row(self, centred: Tensor, residuals: Tensor, weighted_residuals: Tensor) -> Tensor:
        """Return the linear parts of centred held-out scores, each from a P that lacks its own row.

        P would otherwise know the label. Leaving out a row takes β·rrᵀ from D - G, where r is its held-out residual
        and β·r is its weighted residual in the full fit. Sherman and Morrison's formula does the rest.
        """
        removed = ((weighted_residuals / self.weights.sum()).float() * residuals).sum(1, keepdim=True)
        removed = (removed / residuals.square().sum(1, keepdim=True)).nan_to_num_(0, 0, 0).clamp_min_(0)
        images = self.times(residuals)
        gains = removed / (1 - removed * (images * residuals).sum(1, keepdim=True)).clamp_min_(_LEAST_PIVOT)
        return self.times(centred).addcmul_(images, gains * (images * centred).sum(1, keepdim=True))
