"""These tests tell a column's variation from the rounding of its values."""

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._backend.precision import EPSILON
from .._backend.products import slices
from .._storage import Storage

_SINGLE = torch.finfo(torch.float32).eps
_DEVIATIONS_IN_RANGE = 8  # rounding errors seldom span more standard deviations than this
_SINGLE_ROOM, _DOUBLE_ROOM = 1.5, 256  # in epsilons; `is_rounding` says why they differ
_SHORT_MANTISSA = 20  # bits: a value that needs no more was not rounded to float32's 24
EXACT, SINGLE, DOUBLE = range(3)
FAINT = 1e-12  # a column's square over another's, under which a float64 spectrum leaves it few digits
_MOST_IDLE = 0.02  # of the columns


def digits_used(values: Tensor) -> Tensor:
    """Return for each column of float64 values whether it is `EXACT`, or rounded to `SINGLE` or `DOUBLE` precision.

    The dtype cannot tell, since float32 data is often widened, and dates and counts are exact in any dtype. The code of
    several sets of rows together is the greatest of theirs.
    """
    fits_single = (values.float() == values).all(0)
    leaves_bits_idle = (torch.frexp(values).mantissa * 2**_SHORT_MANTISSA % 1 == 0).all(0)
    is_whole = ((values == values.round()) & (values.abs() < 2.0**53)).all(0)
    return torch.where(fits_single, SINGLE, DOUBLE).masked_fill_(is_whole | leaves_bits_idle, EXACT).to(torch.uint8)


def epsilons_of(digits: Tensor) -> Tensor:
    """Return the relative rounding that each code of `digits_used` stands for."""
    return (digits == SINGLE).double() * _SINGLE + (digits == DOUBLE).double() * EPSILON


def is_rounding(deviations: Tensor, means: Tensor, epsilons: Tensor | float) -> Tensor:
    """Return which standard deviations are no more than a short calculation would leave in a constant.

    Float32 gets far less room than float64. Real variation, as of coordinates or times, comes close to its last digit,
    and noise of that size does little harm if it is kept.
    """
    room = torch.full_like(means, _SINGLE_ROOM * _SINGLE).minimum(_DOUBLE_ROOM * (epsilons + torch.zeros_like(means)))
    return deviations <= room * means.abs()


def are_constant(values: Tensor, deviations: Tensor, means: Tensor) -> Tensor:
    """Return which columns are constant up to rounding. A light or lone row that truly differs shows in the range."""
    spread = deviations.maximum((values.amax(0) - values.amin(0)) / _DEVIATIONS_IN_RANGE)
    return is_rounding(spread, means, epsilons_of(digits_used(values)))


def constant_columns(source: Storage, deviations: Tensor, means: Tensor) -> Tensor:
    """Return which of this process's columns are constant up to rounding. Only those in doubt are read."""
    with source.comm.failing_together():
        is_constant = is_rounding(deviations, means, _SINGLE)
        doubtful = (is_constant & (deviations > 0)).nonzero()[:, 0]
        for part in slices(len(doubtful), source.block_elements() // source.n_rows):
            index = doubtful[part]
            values = source.local_part.columns(index, torch.float64)
            is_constant[index] = are_constant(values, deviations[index], means[index])
    return is_constant


def idle_columns(squares: Array) -> Array:
    """Return a mask of the columns, given their squared norms, that are too faint and too few to look for.

    A network's output often has some. No alpha could fit them without leaving all the others unpenalised.
    """
    varying = squares[squares > 0]
    is_faint = (squares > 0) & (squares < FAINT * (np.median(varying) if len(varying) else 0))
    return is_faint & (is_faint.sum() <= _MOST_IDLE * len(varying))
