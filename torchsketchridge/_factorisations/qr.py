"""The singular values and vectors of A's smaller side, from a QR factorisation of A taken in blocks.

A Gram matrix loses singular values under 1e-8 of the largest. This keeps them down to 1e-16.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.factor import svd
from .._backend.host import Array
from .._backend.precision import EPSILON
from .._design import Design
from .spectrum import Spectrum


@dataclass(frozen=True)
class QRFactorisation:
    """It is exact for a matrix within `error` of A, since Householder QR and the SVD are backward stable."""

    whole: Spectrum  # the squared singular values, as they were computed
    spectrum: Spectrum  # the same, with those under `cutoff` set to zero
    singular: Array  # rising
    cutoff: float  # of the numerical rank, as in numpy.linalg.matrix_rank
    error: float


def factorise_by_qr(design: Design) -> QRFactorisation:
    if design.is_dual:
        blocks = (block.T for _, block in design.column_blocks(torch.float64))
        local = design.comm.raise_on_all_ranks(lambda: _triangle(blocks, design.n_rows, design.device))
        triangle, known_null = design.comm.concatenate(local, 0), design.projector.basis.T
    else:
        triangle = _triangle((block for _, block in design.row_blocks(torch.float64)), design.n_columns, design.device)
        known_null = triangle[:0]
        if design.scales is not None:
            known_null = torch.eye(len(triangle), dtype=triangle.dtype, device=design.device)[design.scales[:, 0] == 0]
    lift = 1.5 * float(triangle.norm()) or 1.0  # as for a Gram matrix
    _, singular, rows = svd(torch.cat([triangle, lift * known_null]))
    singular, rows = (design.comm.broadcast(part)[len(known_null) :].flip(0) for part in (singular, rows))

    values = design.comm.to_host(singular)
    cutoff = float(values.max(initial=0)) * max(design.n_rows, design.n_columns) * EPSILON
    rounding = design.rounding(torch.float64)
    # The blocks are rounded as a product's operands are. Each of the reflections then sums as a product does.
    error = rounding.times + rounding.transposed + 4 * EPSILON * len(triangle) ** 0.5 * lift
    truncated = singular.square().masked_fill(singular <= cutoff, 0)
    return QRFactorisation(Spectrum(singular.square(), rows.T), Spectrum(truncated, rows.T), values, cutoff, error)


def _triangle(blocks: Iterable[Tensor], size: int, device: torch.device) -> Tensor:
    triangle = torch.zeros(size, size, dtype=torch.float64, device=device)
    for block in blocks:
        triangle = torch.linalg.qr(torch.cat([block, triangle]), mode="r").R
    return triangle
