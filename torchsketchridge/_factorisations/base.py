"""Every factorisation of the Gram matrix G solves with G + alpha·I, and bounds G's spectrum from below."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device


class Factorisation(ABC):
    """A `Factorisation` of G serves solves at one alpha or at many."""

    @abstractmethod
    def solve(self, right: Tensor, alpha: Array) -> Tensor:
        """Return (G + alpha·I)⁻¹ @ right in float64, with an alpha for each column.

        It is NaN if rounding swamps alpha.
        """

    def quadratic_forms(self, right: Tensor, alphas: Array) -> Tensor:
        """Return bᵀ(G + alpha·I)⁻¹b as (columns, alphas), for each column b of `right`."""
        forms = [(right * self.solve(right, np.full(right.shape[1], alpha))).sum(0) for alpha in alphas.tolist()]
        return torch.stack(forms, 1)

    @abstractmethod
    def smallest_eigenvalue(self, alpha: float) -> Tensor:
        """Return a lower bound on the spectrum of G as it was formed, from a solve at `alpha` if it takes one."""


def by_alpha(alpha: Array, device: torch.device) -> list[tuple[float, Tensor | slice]]:
    """Return each distinct penalty, with the index of the targets that have it."""
    if (alpha == alpha[0]).all():
        return [(float(alpha[0]), slice(None))]
    return [(float(value), to_device(np.flatnonzero(alpha == value), device)) for value in np.unique(alpha)]


def solve_by_alpha(solve: Callable[[Tensor, float], Tensor], right: Tensor, alpha: Array) -> Tensor:
    """Call `solve` once for each distinct alpha, on the columns that have it."""
    groups = by_alpha(alpha, right.device)
    if len(groups) == 1:
        return solve(right, groups[0][0])
    out = torch.empty_like(right)
    for value, columns in groups:
        out[:, columns] = solve(right[:, columns], value)
    return out
