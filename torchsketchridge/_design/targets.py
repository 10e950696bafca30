"""Solvers are given targets that are weighted, projected and of unit norm."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend.collectives import Comm
from .._backend.host import Array, to_device
from .._backend.precision import EPSILON
from .._backend.products import column_norms, take_columns
from .._checks.values import exact_below
from .projector import Projector

_SAFE_NORMS = 1e-120, 1e120  # of a float64 target, within which its squares and their rounding stay in range


@dataclass(frozen=True)
class Targets:
    """`Targets` hold y as D·(y - reference_row) = Q·along + values·norms. Each column of `values` has norm 1 or 0."""

    values: Tensor  # (n, k)
    norms: Array  # (k,)
    reference_row: Tensor  # (1, k): the heaviest row, or zero without an intercept
    along: Tensor  # (rank, k)
    noise: Array  # (k,): a bound on the rounding error in `values`

    def select(self, index: Array) -> "Targets":
        """Return the targets at these indices."""
        places = to_device(index, self.values.device)
        values, reference_row, along = (
            take_columns(part, places) for part in (self.values, self.reference_row, self.along)
        )
        return Targets(values, self.norms[index], reference_row, along, self.noise[index])

    def intercept(self, total_weight: float | Tensor, mean_fit: Tensor) -> Tensor:
        """Return the (k,) intercepts, mean(y) - mean(X)·coef, given the second term."""
        return self.reference_row[0] + self.along[0] / total_weight**0.5 - mean_fit


def normalise_targets(
    y: Tensor, roots: Tensor | None, projector: Projector, has_intercept: bool, comm: Comm, unit: Tensor | None = None
) -> Targets:
    """Weight, project and normalise a y of shape (n, k), after dividing it by the powers of two in `unit`."""
    values = y.to(torch.float64, copy=True) if unit is None else y / unit
    if not has_intercept:
        reference_row = values.new_zeros(1, values.shape[-1])
    elif roots is None:
        reference_row = values[:1].clone()
    else:
        reference_row = values.take_along_dim(roots.argmax(-2, keepdim=True), -2)
    values -= reference_row  # which makes a constant target exactly zero
    if roots is not None:
        values *= roots
    along = projector.coordinates(values)
    (values.addcmul_ if projector.rank == 1 else values.addmm_)(projector.basis, -along)
    if projector.rank > 1:  # covariates may explain nearly all of y, and leave mostly rounding along Q
        values = projector(values)
    lengths = column_norms(values)
    report = comm.to_host(torch.cat([lengths.unsqueeze(-2), reference_row, along], -2))
    norms = report[0]
    reference_sizes = np.abs(report[1])
    before = np.sqrt(norms**2 + np.square(report[2:]).sum(-2))
    if unit is None and y.dtype == torch.float64 and not ((norms > _SAFE_NORMS[0]) & (before < _SAFE_NORMS[1])).all():
        unit = y.abs().amax(-2, keepdim=True).log2_().floor_().clamp_(-1000, 1000).exp2_()
        return normalise_targets(y, roots, projector, has_intercept, comm, unit)

    # Half an epsilon for each of eight operations, here and in a residual; and values that float64 lacks.
    noise = (4 * EPSILON + projector.error) * before
    noise = noise + EPSILON * np.sqrt(y.shape[-2]) * reference_sizes * (
        reference_sizes + before >= exact_below(y.dtype)
    )
    divisors = np.where(norms > 0, norms, 1)
    values /= to_device(divisors, values.device).unsqueeze(-2)
    if unit is not None:
        norms = norms * comm.to_host(unit)[0]
        reference_row = reference_row * unit
        along = along * unit
    return Targets(values, norms, reference_row, along, noise / divisors)
