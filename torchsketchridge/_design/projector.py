"""The intercept and any covariates span what is not penalised. Fitting that freely equals projecting it out."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import svd
from .._backend.host import to_device
from .._backend.precision import EPSILON
from .._storage import Storage
from .._storage.moments import block_moments
from .rounding import are_constant, digits_used, epsilons_of

_MOST_COLLINEAR = 1e-4  # a combination of unit columns that is larger than this is never taken for rounding
_SLACK = 1e-6  # relative; it covers new rows that were rounded to float32


@dataclass(frozen=True)
class Projector:
    """This is I - QQᵀ, for an orthonormal Q of shape (n, rank). An intercept is its first column, ∝ √weights."""

    basis: Tensor
    error: float = 0.0  # the angle between Q's span and the exact one, beyond plain rounding

    @property
    def rank(self) -> int:
        return self.basis.shape[-1]

    @property
    def diagonal(self) -> Tensor:
        """Return the (n, 1) diagonal. It is near zero for a row that the unpenalised terms fit alone."""
        return 1 - self.basis.square().sum(-1, keepdim=True)

    def coordinates(self, vectors: Tensor) -> Tensor:
        """Return Qᵀ @ vectors."""
        return self.basis.mT @ vectors

    def __call__(self, vectors: Tensor) -> Tensor:
        if not self.rank:
            return vectors
        subtract = torch.addcmul if self.rank == 1 else torch.addmm  # the first is one pass, where the BLAS makes two
        return subtract(vectors, self.basis, -self.coordinates(vectors))

    def project_gram_(self, gram: Tensor) -> Tensor:
        """Replace G by PGP, which is G - QHᵀ - HQᵀ with H = GQ - Q(QᵀGQ)/2."""
        if not self.rank:
            return gram
        basis = self.basis.to(gram.dtype)
        half = gram @ basis
        half -= basis @ (basis.mT @ half) / 2
        return gram.addmm_(torch.cat([basis, half], -1), torch.cat([half, basis], -1).mT, alpha=-1)


def intercept_basis(weights: Tensor, has_intercept: bool) -> Tensor:
    """Return Q for the intercept alone, given weights of shape (n,)."""
    if not has_intercept:
        return weights.new_empty(*weights.shape, 0)
    return (weights / weights.sum(-1, keepdim=True)).sqrt_()[..., None]


@dataclass(frozen=True)
class Covariates:
    """`Covariates` are the d unpenalised columns of X, which every rank holds whole."""

    index: Tensor  # of this rank's, among its columns
    own: slice  # their places among all d
    values: Tensor  # (n, d), as stored
    mean: Tensor  # zero without an intercept
    to_basis: Tensor  # (d, r): D·(values - mean) times this is their part of Q
    null: Tensor  # (d, d - r): the combinations of them that vanish on every row, less the mean
    null_slack: Tensor  # (d - r,): how far from zero rounding may leave each of those

    def are_undetermined(self, values: Tensor) -> Tensor:
        """Return which new rows need a combination of coefficients that the fitted rows say nothing of."""
        centred = values - self.mean
        return ((centred @ self.null).abs() > self.null_slack + _SLACK * (centred.abs() @ self.null.abs())).any(1)


def widen_by_covariates(
    source: Storage, index: Tensor, weights: Tensor, roots: Tensor | None, projector: Projector, standardize: bool
) -> tuple[Projector, Covariates]:
    """Add X's columns at `index` to the span. If they are collinear, their coefficients get the least norm."""
    comm = source.comm
    counts = comm.all_gather(len(index))
    if sum(counts) + projector.rank >= source.n_rows:
        raise ValueError(
            f"penalty_factor leaves {sum(counts)} columns unpenalised{' beside the intercept' * projector.rank}, and X "
            f"has {source.n_rows} rows of positive weight, which they would fit exactly. Use zero for only a few."
        )
    values = comm.concatenate(source.columns(index, torch.float64), 1)
    moments = block_moments(values, weights)
    mean = moments.mean * projector.rank
    centred = (values - moments.reference_row).sub_(moments.offset) if projector.rank else values
    centred = projector(centred if roots is None else centred * roots)
    norms = moments.norms if projector.rank else torch.hypot(moments.norms, weights.sum().sqrt() * moments.mean)
    epsilons = epsilons_of(digits_used(values))
    root_weight = weights.sum().sqrt()
    varies = ~are_constant(values, norms / root_weight, mean)
    inverse_norms = torch.where(varies, 1 / norms, 0)[:, None]
    left, singular, right = map(comm.broadcast, svd(centred * inverse_norms.T))

    # Columns that are dependent up to their own rounding, as float32 proportions are, count as collinear.
    roundings = epsilons * (1 + mean.abs() * root_weight * inverse_norms[:, 0])
    cutoffs = (right.abs() @ roundings).clamp_max(_MOST_COLLINEAR) + len(values) * EPSILON * singular[0]
    is_kept = comm.to_host(singular > cutoffs) > 0
    kept, dropped = (to_device(np.flatnonzero(mask), values.device) for mask in (is_kept, ~is_kept))
    to_basis = inverse_norms * right[kept].T / singular[kept]
    if len(dropped) and not standardize:
        null = torch.linalg.qr(torch.where(varies[:, None], inverse_norms, 1) * right[dropped].T).Q
        to_basis -= null @ (null.T @ to_basis)

    # A constant has no spread to measure a new value by, so its own size serves.
    units = torch.where(varies, inverse_norms[:, 0], 1 / mean.abs().clamp_min(1e-100))
    null_slack = 4 * cutoffs[dropped] + _SLACK * (right[dropped].abs() @ (~varies).double() + 1e-3)
    error = 4 * EPSILON * float(singular[0] / singular[kept[-1]]) if len(kept) else 0.0
    basis = torch.cat([projector.basis, projector(left[:, kept])], 1)
    start = sum(counts[: comm.rank])
    own = slice(start, start + len(index))
    covariates = Covariates(index, own, values, mean, to_basis, units[:, None] * right[dropped].T, null_slack)
    return Projector(basis, error), covariates
