"""Rows that come in groups are summed into a few folds, each group into one, so that it can be held out."""

import numpy as np
import torch
from torch import Tensor

from .._backend.host import CPU, Array

POOL = -1  # in place of a fold, for rows that are summed without groups
GroupFolds = dict[int, int] | None  # from each group's code to its fold; None once the hash decides


def fold_count(width: int) -> int:
    """Return the number of folds to sum. Past 8,192 features, five would take over 2.5 GiB."""
    return 5 if width <= 8192 else 2


def scrambled(numbers: Array) -> Tensor:
    """Hash integers to uniform numbers in (0, 1), by SplitMix64's finaliser. Batch sizes then change nothing."""
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return torch.from_numpy(((bits >> np.uint64(12)) + 0.5) / 2.0**52)


def dealt(places: Array, folds: int) -> Tensor:
    """Return a fold for each row that has no group, from its place in the stream."""
    return (scrambled(places) * folds).long()


def _hashed_folds(codes: Tensor, folds: int) -> Tensor:
    """Return the sum of the digits in base `folds`, which deals out 0, 1, 2, … evenly, and 0, 10, 20, … too."""
    rest = codes.abs()
    total = torch.zeros_like(codes)
    while rest.any():
        rest, total = rest // folds, total + rest % folds
    return total % folds


def with_groups(known: GroupFolds, codes: list[int], folds: int) -> GroupFolds:
    """Give each new group a fold of its own, since the hash could put a few groups all in one.

    With more groups than folds the hash takes over, so that ranks and merges agree, as soon as it parts any of them.
    """
    if known is None:
        return None
    every = list(dict.fromkeys([*known, *codes]))
    if len(every) > folds and len(_hashed_folds(torch.tensor(every, device=CPU), folds).unique()) > 1:
        return None
    return {code: place % folds for place, code in enumerate(every)}


def folds_of(codes: Tensor, known: GroupFolds, folds: int) -> Tensor:
    """Return the fold of each group code."""
    if known is None:
        return _hashed_folds(codes, folds)
    distinct, place = codes.unique(return_inverse=True)
    return torch.tensor([known[code] for code in distinct.tolist()], dtype=torch.long, device=CPU)[place]


def moves(old: GroupFolds, new: GroupFolds, folds: int) -> set[tuple[int, int]]:
    """Return the pairs of a known group's old fold and its new one."""
    codes = torch.tensor(list(old or ()), dtype=torch.long, device=CPU)
    return set(zip((old or {}).values(), folds_of(codes, new, folds).tolist(), strict=True))


def agreed(mine: GroupFolds, theirs: GroupFolds, folds: int) -> GroupFolds:
    """Return folds for the groups of two streams, which part no groups that either has summed together."""
    if theirs is None:
        return None
    both = with_groups(mine, list(theirs), folds)
    pairs = moves(theirs, both, folds)
    return both if len(pairs) == len(dict(pairs)) else None
