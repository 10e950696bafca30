"""A stream names each row's group by one int64 code, which means the same in every batch and process.

The codes are in saved states, so their ranges must not move:

    an integer label     the label itself, so that consecutive ones spread evenly over the folds
    any other label      2⁶¹ plus 56 bits of its hash
    a sequence           -2⁶² plus 2⁴⁰ for each rank before this one, plus its number, which is under 2³⁹
    a lone row           -2⁶² plus 2³⁹ plus its place, among rows of which some have groups

The last two are *implied*: the user did not give them, so they may be dropped where they would only cost time. A
sample that a loader draws more than once is numbered as a sequence is.
"""

import hashlib
from typing import Any

import torch
from torch import Tensor

from .._backend.host import CPU

_HASHED = 2**61
_IMPLIED = -(2**62)
_PER_RANK = 2**40
_LONE = 2**39


def of_label(label: Any) -> int:
    """Return the code of a group that the user has named."""
    if isinstance(label, int | float) and abs(label) < 2**63 and label == int(label):
        return int(label)
    return _HASHED + int.from_bytes(hashlib.blake2b(repr(label).encode(), digest_size=7).digest(), "little")


def of_numbers(numbers: Tensor, rank: int = 0) -> Tensor:
    """Return the codes of the sequences, or the samples, that have these numbers on this rank."""
    return numbers + (_IMPLIED + rank * _PER_RANK)


def of_lone_rows(count: int) -> Tensor:
    """Return codes that put each of this many rows in a group of its own."""
    return of_numbers(torch.arange(_LONE, _LONE + count, device=CPU))


def are_implied(codes: Tensor) -> Tensor:
    """Return which codes stand for no label of the user's."""
    return codes < _IMPLIED // 2


def next_number(codes: Tensor) -> int:
    """Return a number past that of the last sequence among these codes, or zero if there is none."""
    implied = codes[are_implied(codes)]
    return int(implied.max() - _IMPLIED) % _LONE + 1 if len(implied) else 0


def renumbered(codes: Tensor, start: int) -> Tensor:
    """Return the codes with each sequence's number raised by `start`."""
    return codes + start * are_implied(codes)
