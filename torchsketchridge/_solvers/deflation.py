"""The low-rank terms of the operator that is swept: the projector's, and deflation's.

A few very large eigenvalues make all rows look alike, and slow a sweep. So a subspace V that holds them is solved for
exactly, and the sweep runs on the Schur complement M - FFᵀ, where F = MV(VᵀMV)^(-1/2). This is Lok and Rebrova's
subspace-constrained coordinate descent. V comes from a sample of the rows, so that F costs one product with X.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.factor import eigh
from .._backend.products import matmul
from .._design import Design


def projector_terms(design: Design) -> tuple[Tensor, Tensor]:
    """(left, right), for which BBᵀ + left @ right.T is AAᵀ, with Q lifted so that it is no slow direction.

    They are empty where X is centred as it is read.
    """
    basis = design.projector.basis
    is_centred = design.energies.stored <= (1 + 1e-9) * design.energies.centred
    if not design.projector.rank or (is_centred and design.covariates is None):
        return basis[:, :0], basis[:, :0]
    half = design.unprojected_gram_times(basis, torch.float64)
    half -= basis @ (basis.T @ half) / 2 + basis * (design.energy / design.n_rows / 2)
    return -torch.cat([basis, half], 1), torch.cat([half, basis], 1)


@dataclass(frozen=True)
class Subspace:
    """V, with AᵀV and AAᵀV. It does not depend on alpha."""

    vectors: Tensor
    coef: Tensor
    image: Tensor

    def factors(self, alpha: float) -> tuple[Tensor, Tensor, Tensor]:
        """V, rescaled so that VᵀMV = I; AᵀV; and F = MV."""
        if not self.vectors.shape[1]:
            return self.vectors, self.coef, self.image
        image = torch.add(self.image, self.vectors, alpha=alpha)
        values, rotation = eigh(self.vectors.T @ image)
        rotation = rotation * values.clamp_min(alpha).rsqrt()
        return self.vectors @ rotation, matmul(self.coef, rotation.to(self.coef.dtype)), image @ rotation


def leading_subspace(design: Design, sample: Tensor, most: int, ratio: float, dtype: torch.dtype) -> Subspace:
    """The directions of the sampled rows whose eigenvalues are over `ratio` times the median."""
    empty = design.weights.new_zeros(design.n_rows, 0)
    nothing = Subspace(empty, empty.new_zeros(design.n_local_columns, 0, dtype=dtype), empty)
    if not most:
        return nothing
    rows, basis = design.storage.select_rows(sample).uncounted(), design.projector.basis[sample]
    roots = design.weights[sample].sqrt()[:, None]
    # Combinations that are free of the unpenalised span give rows of A, with no further projection.
    free = torch.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
    gram = rows.row_gram(dtype, design.scales).double() * roots * roots.T
    if not design.comm.all(bool(gram.isfinite().all())):  # it overflowed float32, and a later attempt is in float64
        return nothing
    values, vectors = map(design.comm.broadcast, eigh(free.T @ gram @ free))
    found = design.comm.to_host(values)
    count = min(most, int((found > ratio * found[len(found) // 2]).sum())) if len(found) else 0
    if not count:
        return nothing
    combinations = matmul(free, vectors[:, -count:])
    coef = rows.transposed_times((roots * combinations).to(dtype))
    coef = coef if design.scales is None else coef * design.scales.to(dtype)
    whole = empty.new_zeros(design.n_rows, count).index_copy_(0, sample, combinations)
    return Subspace(whole, coef, design.times(coef))
