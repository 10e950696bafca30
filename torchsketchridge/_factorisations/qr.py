"""A QR factorisation of A, taken in blocks, gives the singular values and vectors of its smaller side.

A Gram matrix loses singular values under 1e-8 of the largest. This keeps them down to 1e-16, and further where it is
only the columns' scales that make them small.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.factor import svd
from .._backend.graded import graded_svd
from .._backend.host import Array
from .._backend.precision import EPSILON
from .._design import Design
from .gram import NULL_SPACE_SHIFT
from .spectrum import Spectrum

_FAINT = 1e-18  # a column's square over the largest, under which an ordinary SVD leaves it few digits


@dataclass(frozen=True)
class QRFactorisation:
    """This is the SVD of a matrix within `error` of A, since Householder QR and the SVD are backward stable."""

    whole: Spectrum  # the squared singular values, as they were computed
    spectrum: Spectrum  # the same, with those past the numerical rank set to zero
    singular: Array  # rising
    is_dropped: Array  # for each, whether it is past the numerical rank
    cutoff: float  # of that rank, as in numpy.linalg.matrix_rank; the lowest, if each direction has its own
    error: float


def factorise_by_qr(design: Design) -> QRFactorisation:
    """Reduce A or Aᵀ to a triangle in one pass, and return the SVD of that."""
    if design.is_dual:
        blocks = (block.T for _, block in design.column_blocks(torch.float64))
        with design.local_work():
            local = _triangle(blocks, design.n_rows, design.device)
        triangle = design.all_columns(local, 0)
        known_null = design.projector.basis.T
    else:
        triangle = _triangle((block for _, block in design.row_blocks(torch.float64)), design.n_columns, design.device)
        known_null = triangle[:0]
        if design.scales is not None:
            known_null = torch.eye(len(triangle), dtype=triangle.dtype, device=design.device)[design.scales[:, 0] == 0]
    null_space_shift = NULL_SPACE_SHIFT * float(triangle.norm()) or 1.0
    _, singular, rows = svd(torch.cat([triangle, null_space_shift * known_null]))
    singular, rows = (design.agreed(part)[len(known_null) :].flip(0) for part in (singular, rows))

    largest = float(design.to_host(singular).max(initial=0))
    length = max(design.n_rows, design.n_columns)
    vectors = rows.T
    cutoffs = torch.full_like(singular, largest * length * EPSILON)
    least, greatest = design.extreme_squares
    if len(singular) and least < _FAINT * greatest:
        singular, vectors, sizes = _graded(design, triangle, vectors)
        cutoffs = cutoffs.minimum(sizes * length * EPSILON)

    rounding = design.rounding(torch.float64)
    # The blocks are rounded as a product's operands are. Each of the reflections then sums as a product does.
    error = rounding.times + rounding.transposed + 4 * EPSILON * len(triangle) ** 0.5 * null_space_shift
    whole = Spectrum(singular.square(), vectors)
    truncated = Spectrum(whole.values.masked_fill(singular <= cutoffs, 0), vectors)
    values, cutoffs_found = design.to_host(torch.stack([singular, cutoffs]))
    cutoff = float(cutoffs_found.min()) if len(values) else 0.0
    return QRFactorisation(whole, truncated, values, values <= cutoffs_found, cutoff, error)


def _graded(design: Design, triangle: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Factorise again for columns of wild scales. Also return the size of the columns that bear on each direction."""
    if design.is_dual:
        # In the basis that has just been found, the large columns of A fill only the first few directions.
        basis = vectors.flip(1)
        blocks = (block.T @ basis for _, block in design.column_blocks(torch.float64))
        with design.local_work():
            local = _triangle(blocks, basis.shape[1], design.device)
        singular, rotation = graded_svd(_triangle([design.all_columns(local, 0)], len(local), design.device))
        vectors = basis @ rotation
        squares = design.all_columns(design.column_squares, 0)
        beyond = squares.sort().values.cumsum(0).flip(0).sqrt()  # all but the largest 0, 1, 2, … columns
        sizes = beyond[torch.arange(len(singular), device=design.device).clamp_max(len(beyond) - 1)]
        sizes = sizes.masked_fill(sizes == 0, math.inf)
    else:
        used = torch.ones_like(triangle[0], dtype=torch.bool) if design.scales is None else design.scales[:, 0] != 0
        singular, rotation = graded_svd(_triangle([triangle[:, used]], vectors.shape[1], design.device))
        vectors = torch.zeros_like(vectors).index_copy_(0, used.nonzero()[:, 0], rotation)
        stored = torch.hypot(design.moments.norms, math.sqrt(design.total_weight) * design.moments.mean)
        offsets = (stored - design.moments.norms) / design.n_rows  # a mean costs its own rounding, and no sum's
        sizes = (design.scaled((design.moments.norms + offsets)[:, None]) * vectors.abs()).sum(0)
    parts = singular.flip(0), vectors.flip(1), sizes.flip(0)
    singular, vectors, sizes = map(design.agreed, parts)
    return singular, vectors, sizes


def _triangle(blocks: Iterable[Tensor], size: int, device: torch.device) -> Tensor:
    """Return the (size, size) triangle R of the QR factorisation of these blocks, stacked."""
    triangle = torch.zeros(0, size, dtype=torch.float64, device=device)
    for block in blocks:
        triangle = torch.linalg.qr(torch.cat([block, triangle]), mode="r").R
    return torch.nn.functional.pad(triangle, (0, 0, 0, size - len(triangle)))
