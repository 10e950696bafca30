"""Calibration learns from a summary of the classes, and from the held-out scores of some rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._backend.host import CPU
from .._backend.products import float64_blocks, matmul

_SCORES = 1 << 20  # in the sample, which keeps calibration cheaper than the fit
_FEWEST_ROWS, _MOST_ROWS = 1024, 16384  # the first settles a few coefficients, and the second a map of many


@dataclass(frozen=True)
class Classes:
    """`Classes` says what a ridge fit to one-hot targets has found out about each of k classes.

    The scatter between the classes is G = YᵀWŶ, for the weights W and the fitted scores Ŷ, less their mean if there is
    an intercept. It is `between`, times `between_right` if that is given, and it is None if Ŷ is not known.
    """

    weights: Tensor  # (k,) the total of each class, in float64
    counts: Tensor  # (k,) its rows
    absences: Tensor  # (k,) the share of its class that a row's held-out fit lacks, beyond its share of all the rows
    has_intercept: bool
    between: Tensor | None = None  # (k, k), or (k, p)
    between_right: Tensor | None = None  # (p, k)

    @property
    def shares(self) -> Tensor:
        return self.weights / self.weights.sum()

    def about_their_sum(self) -> tuple["Classes", Tensor]:
        """Take the sum of the scores out of a fit without an intercept. Return the rest, and each class's part of it.

        That sum is the fit to a constant, so where it is near one, it can do an intercept's work.
        """
        left, right = self.between, self.between_right
        if left is None:
            return self, self.shares
        totals = left.sum(0) if right is None else left.sum(0) @ right
        centre = totals / totals.sum()
        if right is None:
            return replace(self, between=left.addr(left.sum(1), centre, alpha=-1)), centre
        return replace(self, between_right=right.addr(right.sum(1), centre, alpha=-1)), centre

    def take(self, index: Tensor) -> "Classes":
        """Return these facts for some of the classes."""
        left, right = self.between, self.between_right
        if left is not None and len(index) < len(self.weights):
            left, right = (left[index][:, index], None) if right is None else (left[index], right[:, index])
        return Classes(self.weights[index], self.counts[index], self.absences[index], self.has_intercept, left, right)


@dataclass(frozen=True)
class HeldOutScores:
    """These are the scores that m training rows got from fits without them."""

    scores: Tensor  # (m, k)
    targets: Tensor  # (m,) labels, or (m, k) probabilities
    weighted_residuals: Tensor | None  # (m, k): those of the fit to all rows, times each row's weight
    shares: Tensor  # (m,): what each row stands for in a mean over the data
    count: float  # of the real rows, if these are only draws


def are_classes(targets: Tensor) -> bool:
    """Return whether the targets are labels, or rows of probabilities."""
    return targets.ndim == 1 or bool((targets >= 0).all() and ((targets.sum(1) - 1).abs() < 1e-2).all())


def sample_size(classes: int) -> int:
    """Return how many rows to calibrate on."""
    return min(max(_SCORES // classes, _FEWEST_ROWS), _MOST_ROWS)


def spaced(shares: Tensor, targets: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return a sample of at most `size` rows, in a random order, and what each stands for. Both are on the host.

    Rows are drawn at even steps of their cumulative share, class by class, so each class gets its due.
    """
    shares = shares.to(CPU, torch.float64)
    generator = torch.Generator().manual_seed(0x5EED)
    order = shares.nonzero()[:, 0]
    order = order[torch.randperm(len(order), generator=generator, device=CPU)]
    if len(order) <= size:
        return order, shares[order]
    labels = (targets if targets.ndim == 1 else targets.argmax(1)).to(CPU)
    order = order[labels[order].argsort(stable=True)]
    cumulative = shares[order].cumsum(0)
    steps = (torch.arange(size, dtype=torch.float64, device=CPU) + 0.5) * (cumulative[-1] / size)
    rows, repeats = order[torch.searchsorted(cumulative, steps)].unique(return_counts=True)
    shuffled = torch.randperm(len(rows), generator=generator, device=CPU)
    return rows[shuffled], repeats[shuffled].double()


def as_columns(targets: Tensor, classes: int) -> Tensor:
    """Return labels as one-hot rows, and probabilities as they are, in float32."""
    if targets.ndim > 1:
        return targets.float()
    return targets.new_zeros(len(targets), classes, dtype=torch.float32).scatter_(1, targets[:, None], 1)


def class_sums(targets: Tensor, values: Tensor, classes: int) -> Tensor:
    """Return Yᵀ @ values in float64, for the one-hot or soft targets Y."""
    total = values.new_zeros(classes, values.shape[1], dtype=torch.float64)
    for rows, block in float64_blocks(values):
        if targets.ndim == 1:
            total.index_add_(0, targets[rows], block)
        else:
            total += matmul(targets[rows].T, block)
    return total


def absences(sets: Tensor, labels: Tensor, sizes: Tensor, classes: int) -> Tensor:
    """Return `Classes.absences`, given how many rows each pair of a held-out set and a class has."""
    of_classes, of_sets = labels.bincount(sizes, classes), sets.bincount(sizes)
    shares = (sizes / of_classes[labels]).nan_to_num_(0)
    return labels.bincount(shares * (shares - of_sets[sets] / sizes.sum()), classes).clamp_min_(0)


def evidence_from_rows(
    scores: Tensor,
    targets: Tensor,
    weights: Tensor,
    weighted_residuals: Tensor | None,
    has_intercept: bool,
    groups: Tensor | None = None,
) -> tuple[Classes, HeldOutScores]:
    """Summarise the classes of all the training rows, and sample the rows whose held-out `scores` are not NaN.

    `groups` numbers from zero any sets of rows that were held out together.
    """
    device, k = scores.device, scores.shape[1]
    targets, weights = targets.to(device), weights.to(device, torch.float64)
    totals, counts = class_sums(targets, torch.stack([weights, (weights > 0).double()], 1), k).T
    between = None
    if weighted_residuals is not None:
        of_targets = totals.diag() if targets.ndim == 1 else class_sums(targets, targets * weights[:, None], k)
        between = of_targets.sub_(class_sums(targets, weighted_residuals, k))
        between.addr_(totals, totals / totals.sum(), alpha=-float(has_intercept))
    absent = 1 / counts.clamp_min(1)
    if groups is not None:
        labels = (targets if targets.ndim == 1 else targets.argmax(1)).to(CPU)
        pairs, sizes = (groups * k + labels)[weights.to(CPU) > 0].unique(return_counts=True)
        absent = absences(pairs // k, pairs % k, sizes.double(), k).to(device)
    classes = Classes(totals, counts, absent, has_intercept, between)

    index, shares = spaced(weights * scores.sum(1).isfinite(), targets, sample_size(k))
    index = index.to(device)
    residuals = None if weighted_residuals is None else weighted_residuals[index]
    return classes, HeldOutScores(scores[index], targets[index], residuals, shares.to(device), len(index))
