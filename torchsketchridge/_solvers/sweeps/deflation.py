"""The operator that is swept has two terms of low rank: the projector's, and deflation's.

A few very large eigenvalues make all rows look alike, and slow a sweep. So a subspace V that holds them is solved for
exactly, and the sweep runs on the Schur complement M - FFᵀ, where F = MV(VᵀMV)^(-1/2). This is Lok and Rebrova's
subspace-constrained coordinate descent. V comes from a sample of the rows, so that F costs one product with X.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backend.factor import eigh
from ..._backend.host import Array
from ..._backend.products import matmul
from ..._design import Design
from ..._plan.solves import MIN_MEAN_SQUARED_COSINE

_STANDING_OUT = 2  # an eigenvalue of the sample over their median


class ProjectorTerms(NamedTuple):
    """With these (n, rank) matrices, BBᵀ + left @ right.T is AAᵀ, with Q shifted so that it is not slow."""

    left: Tensor
    right: Tensor


def projector_terms(design: Design) -> ProjectorTerms:
    """Return the projector's terms, which are empty where X is centred as it is read."""
    basis = design.projector.basis
    is_centred = design.squared_norms.stored <= (1 + 1e-9) * design.squared_norms.centred
    if not design.projector.rank or (is_centred and design.covariates is None):
        return ProjectorTerms(basis[:, :0], basis[:, :0])
    half = design.span_image(torch.float64)
    half -= basis @ (basis.T @ half) / 2 + basis * (design.trace / design.n_rows / 2)
    return ProjectorTerms(-torch.cat([basis, half], 1), torch.cat([half, basis], 1))


@dataclass(frozen=True)
class Subspace:
    """A `Subspace` holds V, AᵀV and AAᵀV. It does not depend on alpha."""

    vectors: Tensor
    coef: Tensor
    image: Tensor

    def at_alpha(self, alpha: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return V, rescaled so that VᵀMV = I, and then AᵀV and F = MV."""
        if not self.vectors.shape[1]:
            return self.vectors, self.coef, self.image
        image = torch.add(self.image, self.vectors, alpha=alpha)
        values, rotation = eigh(self.vectors.T @ image)
        rotation = rotation * values.clamp_min(alpha).rsqrt()
        return self.vectors @ rotation, matmul(self.coef, rotation.to(self.coef.dtype)), image @ rotation


def leading_subspace(
    design: Design, order: Tensor, sizes: tuple[tuple[int, int], ...], alpha: float, dtype: torch.dtype
) -> Subspace:
    """Return the leading directions of the first rows in `order`, taking the first of `sizes` that is enough."""
    empty = design.weights.new_zeros(design.n_rows, 0)
    sample, combinations = order[:0], empty
    for size, most in sizes:
        sample = order[:size].sort().values
        combinations, rest = _leading_combinations(design, sample, most, dtype)
        if np.square(rest - rest.mean()).sum() <= MIN_MEAN_SQUARED_COSINE * (rest.sum() + size * alpha) ** 2:
            break
    if not combinations.shape[1]:
        return Subspace(empty, empty.new_zeros(design.n_local_columns, 0, dtype=dtype), empty)
    weighted = design.weights[sample].sqrt()[:, None] * combinations
    coef = design.rows.select(sample).transposed_times(weighted.to(dtype))
    whole = empty.new_zeros(design.n_rows, combinations.shape[1]).index_copy_(0, sample, combinations)
    return Subspace(whole, coef, design.times(coef))


def _leading_combinations(design: Design, sample: Tensor, most: int, dtype: torch.dtype) -> tuple[Tensor, Array]:
    """Return the sample's eigenvectors whose eigenvalues stand out, and the eigenvalues that are left."""
    basis = design.projector.basis[sample]
    roots = design.weights[sample].sqrt()[:, None]
    # Combinations that are free of the unpenalised span give rows of A, with no further projection.
    free = torch.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
    gram = design.rows.select(sample).gram(dtype).double() * roots * roots.T
    # If it overflowed float32, a later attempt is in float64.
    if not (design.everywhere(bool(gram.isfinite().all())) and free.shape[1]):
        return free[:, :0], np.full(1, np.nan)
    values, vectors = map(design.agreed, eigh(free.T @ gram @ free))
    found = design.to_host(values)
    first = len(found) - min(most, len(found) - 1, int((found > _STANDING_OUT * found[len(found) // 2]).sum()))
    return matmul(free, vectors[:, first:]), found[:first]
