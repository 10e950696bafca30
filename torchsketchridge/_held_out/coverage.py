"""A split's training rows may hold little or nothing of some unpenalised direction.

One that they lack altogether, such as a held-out run's own baseline, is a gap. Nothing could predict its effect, so
every route gives residuals that are net of it. One that they barely hold can be fitted only by a real refit.
"""

from dataclasses import replace

import numpy as np

from .._backend.host import Array
from .._design import Design
from .splits import Gap, Split

# The least share of an unpenalised direction that a training set must keep to fit it from the whole design's
# factorisation, whose rounding is divided by that share.
SMALLEST_SHARE = 1e-8
_VANISHING = 1e-11  # the norm of a unit vector's part in some rows, under which that part is rounding
_PLAINLY_COVERED = 0.5  # a bound on the share that is this high serves as well as the share itself


def with_coverage(design: Design, splits: list[Split]) -> list[Split]:
    """Return the splits with their `share` and `gap` filled in."""
    basis = design.to_host(design.projector.basis)
    roots = np.sqrt(design.to_host(design.weights))[:, None]
    # A test set takes no more of any direction than its rows' leverages add up to, so few splits need a closer look.
    owners = np.repeat(np.arange(len(splits)), [len(split.test) for split in splits])
    leverages = np.square(basis).sum(1)[np.concatenate([split.test for split in splits])]
    bounds = 1 - np.bincount(owners, leverages, len(splits))
    return [
        Split(split.test, None, split.zero_weight, bound)
        if split.train is None and bound >= _PLAINLY_COVERED
        else _examined(design, basis, roots, split)
        for split, bound in zip(splits, bounds.tolist(), strict=True)
    ]


def _examined(design: Design, basis: Array, roots: Array, split: Split) -> Split:
    """Measure each direction's share, from whichever side of the split is listed."""
    if split.train is None:
        _, singular, directions = np.linalg.svd(basis[split.test], full_matrices=False)
        shares = 1 - singular**2
    else:
        singular, directions = _right_singular(basis[np.unique(split.train)])
        shares = singular**2
    is_weak = shares < SMALLEST_SHARE
    share = float(shares[~is_weak].min(initial=1))
    if not is_weak.any():
        return replace(split, share=share)
    gap = None if design.covariates is None else _gap(design, basis, roots, split, directions[is_weak].T)
    is_all_gap = gap is not None and gap.directions.shape[1] == is_weak.sum()
    return replace(split, share=share if is_all_gap else 0.0, gap=gap)


def _gap(design: Design, basis: Array, roots: Array, split: Split, weak: Array) -> Gap | None:
    """Return those of the (rank, count) `weak` directions that vanish on the training rows, or None if none does.

    The weights are taken off first, since a row that is merely light still determines a covariate.
    """
    level = _VANISHING + 10 * design.projector.error
    span = np.linalg.qr(basis @ weak / roots)[0]
    singular, combinations = _right_singular(span[split.training_rows(design.n_rows)[0]])
    lost = span @ combinations[singular <= level].T
    if not lost.shape[1]:
        return None
    left, on_test, _ = np.linalg.svd(lost[split.test], full_matrices=False)
    return Gap(np.linalg.qr(basis.T @ (roots * lost))[0], np.linalg.qr(roots[split.test] * left[:, on_test > level])[0])


def _right_singular(matrix: Array) -> tuple[Array, Array]:
    """Return a singular value for every column, with its right vector as a row, however few rows there are."""
    width = matrix.shape[1]
    return np.linalg.svd(np.r_[matrix, np.zeros((max(0, width - len(matrix)), width))], full_matrices=False)[1:]
