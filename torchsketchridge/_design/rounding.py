"""Telling a column's variation from the rounding of its values."""

import torch
from torch import Tensor

from .._backend.precision import EPSILON
from .._backend.products import slices
from .._storage import Storage

_SINGLE = torch.finfo(torch.float32).eps
_DEVIATIONS_IN_RANGE = 8


def value_epsilons(values: Tensor) -> Tensor:
    """Return the relative rounding in each column of float64 values, judged by the digits that they use.

    The dtype cannot tell: float32 data is often widened, and whole numbers are exact in any dtype that has room.
    """
    fits_single = (values.float() == values).all(0)
    is_whole = (values == values.round()).all(0)
    has_room = values.abs().amax(0) < torch.where(fits_single, 2.0**24, 2.0**53)
    leaves_bits_idle = (torch.frexp(values).mantissa * 2**20 % 1 == 0).all(0)
    is_short = fits_single & leaves_bits_idle
    epsilons = torch.where(fits_single, _SINGLE, torch.full_like(values[0], EPSILON))
    return epsilons.masked_fill_((is_whole & has_room) | is_short, 0)


def is_rounding(deviations: Tensor, means: Tensor, epsilons: Tensor | float) -> Tensor:
    """Return which standard deviations are no more than a short calculation would leave in a constant.

    Float32 gets less room than float64, since real variation comes closer to its last digit.
    """
    room = torch.full_like(means, 4 * _SINGLE).minimum(256 * (epsilons + torch.zeros_like(means)))
    return deviations <= room * means.abs()


def are_constant(values: Tensor, deviations: Tensor, means: Tensor) -> Tensor:
    """Return which columns are constant up to rounding. A light or lone row that truly differs shows in the range."""
    spread = deviations.maximum((values.amax(0) - values.amin(0)) / _DEVIATIONS_IN_RANGE)
    return is_rounding(spread, means, value_epsilons(values))


def constant_columns(source: Storage, deviations: Tensor, means: Tensor) -> Tensor:
    """Return which of this process's columns are constant up to rounding. Only those in doubt are read."""

    def local() -> Tensor:
        is_constant = is_rounding(deviations, means, _SINGLE)
        doubtful = (is_constant & (deviations > 0)).nonzero()[:, 0]
        for part in slices(len(doubtful), source.block_elements() // source.n_rows):
            index = doubtful[part]
            values = source.local_part.columns(index, torch.float64)
            is_constant[index] = are_constant(values, deviations[index], means[index])
        return is_constant

    return source.comm.raise_on_all_ranks(local)
