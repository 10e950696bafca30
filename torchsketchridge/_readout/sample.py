"""Beside the moments, a sample of the rows serves calibration, and any loss but squared error.

It is a priority sample (Duffield, Lund and Thorup): the rows whose weight over a uniform number is highest. Its
`groups` are its rows' folds.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .rows import Rows, joined

SAMPLE_SIZE = 4096  # rows, which give an error rate to within about 1%


def with_rows(sample: Rows | None, rows: Rows, size: int, classes: int) -> Rows | None:
    """Return the `size` rows of highest priority in both. With `classes`, each class has its own share of the size."""
    priorities = torch.cat([part.all_priorities for part in (rows, sample) if part is not None])
    if classes:
        labels = torch.cat([part.targets for part in (rows, sample) if part is not None])
        order = priorities.argsort(descending=True)
        order = order[labels[order].argsort(stable=True)]
        ranks = torch.arange(len(order), device=order.device) - torch.searchsorted(labels[order], labels[order])
        kept = order[ranks < _quota(size, classes)]
    else:
        kept = priorities.topk(min(size, len(priorities))).indices
    kept = kept[priorities[kept] > 0]
    is_new = kept < len(rows)
    if not is_new.any():
        return sample
    entering = rows.take(kept[is_new])
    return entering if sample is None else joined([sample.take(kept[~is_new] - len(rows)), entering])


def _quota(size: int, classes: int) -> int:
    return max(2, size // classes)


def reweighted(sample: Rows, factors: Tensor, size: int) -> Rows:
    """Turn a sample of each class into one sample of all, whose weights are multiplied by their class's factor."""
    by_row = factors[sample.targets]
    priorities = sample.all_priorities * by_row
    thresholds = torch.zeros_like(factors).scatter_reduce_(0, sample.targets, priorities, "amin", include_self=False)
    has_dropped_rows = sample.targets.bincount(minlength=len(factors)) == _quota(size, len(factors))
    sample = replace(sample, weights=sample.all_weights * by_row, priorities=priorities)
    return sample.take((priorities >= (thresholds * has_dropped_rows).max()).nonzero()[:, 0])


def shares(sample: Rows, population: int) -> Tensor:
    """Return weights with which a sum over the sample estimates the weighted sum over all rows."""
    own = sample.all_weights
    return own if len(own) >= population else own.maximum(sample.all_priorities.min())


def in_fold(sample: Rows, number: int) -> Tensor:
    """Return the indices of the sampled rows that were summed into one fold."""
    assert sample.groups is not None
    return (sample.groups == number).nonzero()[:, 0]
