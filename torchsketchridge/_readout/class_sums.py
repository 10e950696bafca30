"""Where no row is kept, each class's rows are summed in a few folds, whose means show how that class varies.

The moments give only the scatter that the classes share. On real features a class varies far more along its own score
than the other classes do, and a calibration that overlooked this would be overconfident.

The sums are (classes, folds, p + 1): those of the weighted features, and then of the weights. They need not cover every
row.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backend.products import float64_blocks
from .rows import Rows


def of_rows(rows: Rows, fold_of: Tensor, classes: int, folds: int, device: torch.device) -> Tensor:
    """Return the sums of labelled rows."""
    places, weights = (rows.targets * folds + fold_of).to(device), rows.all_weights.to(device)
    sums = weights.new_zeros(classes * folds, rows.features.shape[1] + 1)
    sums[:, -1].index_add_(0, places, weights)
    for part, block in float64_blocks(rows.features.to(device)):
        sums[:, :-1].index_add_(0, places[part], block * weights[part, None])
    return sums.view(classes, folds, -1)


def widened(sums: Tensor, classes: int) -> Tensor:
    """Return the sums with more classes, which have no rows."""
    return sums if len(sums) == classes else F.pad(sums, (0, 0, 0, 0, 0, classes - len(sums)))


def added(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Return the sums of both sets of rows."""
    if first is None or second is None:
        return second if first is None else first
    classes = max(len(first), len(second))
    return widened(first, classes) + widened(second, classes)


def covariance_roots(sums: Tensor, row_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return (classes, folds, p) vectors whose products estimate each class's covariance, and its degrees of freedom.

    `row_weights` holds the mean weight of each class's rows.
    """
    totals, weights = sums[..., :-1], sums[..., -1:]
    freedom = (weights[..., 0].count_nonzero(1) - 1).clamp_min(0)
    means = totals.sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    scales = (weights * (row_weights * freedom)[:, None, None]).rsqrt_()
    return torch.addcmul(totals, weights, means, value=-1).mul_(scales).nan_to_num_(0, 0, 0), freedom
