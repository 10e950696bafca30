"""A block of float32 rows is summed in float32, at twice the speed, where the fit is known to bear the rounding.

The rounding is measured, against float64 products with a few probes. A block that would pass the allowance is summed
again in float64, and so are all that follow it.
"""

from dataclasses import dataclass, replace

import torch

from .._backend.factor import cholesky_or_nan, cholesky_solve, fixed_probes, smallest_eigenvalue_bound
from .._backend.products import float64_blocks, gram, matmul
from .moments import PROBES, Moments, Rounding, tallies
from .rows import Rows, are_labels

_FEWEST_COLUMNS = 512  # under this, the probes cost what float32 saves
_SHIFT_ROWS = 32  # whose median is taken off, which leaves a constant column exactly zero


@dataclass(frozen=True)
class Allowance:
    """Rounding may change the coefficients by the fraction `error`, at any alpha from `least_alpha` up."""

    error: float
    least_alpha: float

    def shared(self, parts: int) -> "Allowance":
        """Return the allowance of each of some sums that will be added."""
        return replace(self, error=self.error / parts)

    def admits(self, rounding: Rounding) -> bool:
        return rounding.relative_error(self.least_alpha) <= self.error


def with_rows(moments: Moments, rows: Rows, outputs: int, allowance: Allowance | None) -> Moments:
    """Return the moments with more rows, all of positive weight."""
    device = moments.mean.device
    is_worthwhile = rows.features.itemsize <= 4 and min(rows.features.shape) >= _FEWEST_COLUMNS
    if allowance is None or not is_worthwhile or moments.rounding.is_spent:
        return moments + Moments.of(rows, outputs, device)
    total = moments + _in_float32(rows, outputs, device)
    if not allowance.admits(total.rounding):
        total = replace(total, rounding=replace(total.rounding, floor=_floor(total, allowance.least_alpha)))
    if allowance.admits(total.rounding):
        return total
    total = moments + Moments.of(rows, outputs, device)
    # Fewer rows than columns have no floor yet.
    return replace(total, rounding=replace(total.rounding, is_spent=total.count > 4 * len(total.mean)))


def _floor(moments: Moments, shift: float) -> float:
    """Return a lower bound on the exact scatter's eigenvalues. More rows can only raise them."""
    lower = cholesky_or_nan(moments.scatter, shift)
    bound = smallest_eigenvalue_bound(lambda right: cholesky_solve(lower, right), len(lower), lower.device)
    return max(0.0, float(bound) - shift - moments.rounding.norm)


def _in_float32(rows: Rows, outputs: int, device: torch.device) -> Moments:
    """Return the rows' moments, of which only the scatter is rounded to float32."""
    features, targets = rows.features.to(device), rows.targets.to(device)
    weights = rows.all_weights.to(device)
    weight = float(rows.all_weights.sum())
    roots = weights.sqrt()[:, None]
    has_labels = are_labels(targets)
    if has_labels:
        target_mean = weights.new_zeros(outputs).index_add_(0, targets, weights).div_(weight)
        target_scatter = weight * target_mean * (1 - target_mean)
    else:
        target_mean = targets[0] + weights @ (targets.double() - targets[0]) / weight
        targets = (targets - target_mean) * roots
        target_scatter = targets.square().sum(0)

    shift = features[:: len(features) // _SHIFT_ROWS].float().median(0).values.double()
    probes = fixed_probes(len(shift), PROBES, device)
    rounded = torch.empty(features.shape, dtype=torch.float32, device=device)
    sums = shift.new_zeros(PROBES + 1, len(shift))  # the exact scatter times each probe, and the weighted sum
    cross = shift.new_zeros(outputs, len(shift))
    for part, block in float64_blocks(features):
        block.sub_(shift)
        rounded[part] = block if rows.weights is None else block.mul_(roots[part])
        sums.addmm_(torch.cat([matmul(block, probes), roots[part]], 1).T, block)
        if has_labels:
            cross.index_add_(0, targets[part], block if rows.weights is None else block.mul_(roots[part]))
        else:
            cross.addmm_(targets[part].T, block)

    scatter = gram(rounded.T).double()
    rounding = Rounding(matmul(scatter, probes) - sums[:-1].T)
    offset = sums[-1] / weight
    scatter.addr_(offset, offset, alpha=-weight)
    cross = cross.T.addr_(sums[-1], target_mean, alpha=-float(has_labels))
    parts = shift + offset, target_mean, scatter, cross, target_scatter
    return Moments(len(rows), weight, *parts, *tallies(rows, outputs), rounding)
