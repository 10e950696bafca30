"""Residuals do not tell all that a split's fit predicts.

They say nothing of tested rows of zero weight, and they are net of any gap, where a real refit would give the
covariates their coefficients of least norm. Both follow from one fact: a split's fit is the whole fit, once the
residuals of its test rows have been taken off their targets.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import DEFAULT_TOL
from .._backend.products import matmul, slices
from .._design.new_rows import in_parts
from .._factorisations import SingularVectors, singular_vectors
from .._factorisations.hat import PIECE_ELEMENTS
from .._problem import new_rows
from .._problem.single import Problem
from .._storage import Storage
from .base import CVTargets
from .by_factorisation import EIGENVALUE_ACCURACY
from .by_refits import training_problem
from .splits import Split


class SplitFit(NamedTuple):
    """This is what one split's fit adds to the predictions that its residuals give, in the units of y."""

    split: Split
    at_zero_weight: Tensor  # (rows, k): the predictions at `split.zero_weight`
    in_gap: Tensor | None  # (test rows, k): the part of the weighted residuals that lies in the gap


def by_refit(task: CVTargets, split: Split, alpha: Array) -> SplitFit:
    """Solve on the split's training rows, which serves any split."""
    problem = task.problem
    fitted = (
        training_problem(problem, split) if len(split.test) or split.train is not None else problem.exactly_solved()
    )
    count = len(split.zero_weight)
    rows = to_device(split.zero_weight, problem.device)
    test = to_device(split.test, problem.device)
    if split.gap is not None:
        rows = torch.cat([rows, test if problem.active is None else problem.active[test]])
    found = new_rows.predict(
        fitted, _own_rows(problem, rows), task.y, alpha, DEFAULT_TOL[problem.dtype]
    ).values.double()
    if split.gap is None:
        return SplitFit(split, found, None)
    roots = problem.design.weights[test].sqrt()[:, None]
    weighted = (task.active_y[test] - found[count:]) * roots
    return SplitFit(split, found[:count], weighted - split.gap.net(weighted))


def by_spectrum(task: CVTargets, splits: list[Split], alpha: Array, residuals: Tensor) -> Iterator[SplitFit]:
    """Yield the fits of splits that each leave out their own rows, given those rows' (n, k) weighted `residuals`."""
    problem, design = task.problem, task.problem.design
    workspace = problem.workspace
    targets = task.targets
    scaled = problem.units.design_alpha(alpha)
    accuracy = EIGENVALUE_ACCURACY * min(split.share for split in splits)
    smallest = float(scaled.min())
    workspace.factorisations.accurate_to(smallest, accuracy, workspace.first_precision(smallest, accuracy))
    svd = singular_vectors(design, workspace.factorisations.spectrum())
    whole = svd.rotated_targets(targets.values) * task.norms
    filters = 1 / (svd.values[:, None] + to_device(scaled, design.device))
    mean_rows = 1 + sum(len(split.test) + len(split.zero_weight) for split in splits) // len(splits)
    for some in slices(len(splits), PIECE_ELEMENTS // (len(filters) + 1) // mean_rows):
        batch = splits[some]
        each = _left_out(svd, batch, residuals), _new_rows(problem, svd, batch), _least_norm_maps(problem, svd, batch)
        for split, lost, (coordinates, rotated), maps in zip(batch, *each, strict=True):
            test = to_device(split.test, design.device)
            basis = design.projector.basis[test]
            dual = (whole - lost) * filters
            along = targets.along - basis.T @ residuals[test]
            in_gap = None
            if maps is not None and split.gap is not None:
                from_along, from_dual = maps
                change = to_device(split.gap.directions, design.device) @ (from_dual @ dual - from_along @ along)
                along = along + change
                in_gap = -basis @ change
            yield SplitFit(split, targets.reference_row + coordinates @ along + rotated @ dual, in_gap)


def _left_out(svd: SingularVectors, splits: list[Split], residuals: Tensor) -> Iterator[Tensor]:
    """Yield Uᵀ times each split's residuals. The rows of U are made a piece at a time, wherever the splits end."""
    index = to_device(np.concatenate([split.test for split in splits]), residuals.device)
    pieces = iter(index.split(max(1, PIECE_ELEMENTS // (len(svd.values) + 1))))
    rows = left = index[:0]
    for split in splits:
        total = residuals.new_zeros(len(svd.values), residuals.shape[1])
        wanted = len(split.test)
        while wanted:
            if not len(rows):
                rows = next(pieces)
                left = svd.left_rows(rows)
            taken = min(wanted, len(rows))
            total += matmul(left[:taken].T, residuals[rows[:taken]])
            rows, left, wanted = rows[taken:], left[taken:], wanted - taken
        yield total


def _new_rows(problem: Problem, svd: SingularVectors, splits: list[Split]) -> Iterator[tuple[Tensor, Tensor]]:
    """Return for each split the coordinates in Q of its rows of zero weight, and their products with AᵀU."""
    design = problem.design
    index = to_device(np.concatenate([split.zero_weight for split in splits]), design.device)
    coordinates = design.weights.new_empty(len(index), design.projector.rank)
    rotated = design.weights.new_empty(len(index), len(svd.values))
    for part, new in in_parts(design, _own_rows(problem, index)) if len(index) else ():
        coordinates[part], rotated[part] = new.coordinates, svd.rotated_rows(new)
    sizes = [len(split.zero_weight) for split in splits]
    return zip(coordinates.split(sizes), rotated.split(sizes), strict=True)


def _least_norm_maps(
    problem: Problem, svd: SingularVectors, splits: list[Split]
) -> Iterator[tuple[Tensor, Tensor] | None]:
    """Yield for each split the two matrices that say how far to move along its gap, or None if it has none.

    The covariates' coefficients are γ = T·(along - L·coef), for their loadings L. A step t along the gap's directions W
    adds T·W·t, so their norm is least at t = -(TW)⁺γ.
    """
    design, covariates = problem.design, problem.design.covariates
    gaps = [split.gap for split in splits if split.gap is not None]
    if covariates is None or not gaps:
        yield from [None] * len(splits)
        return
    # Combinations that vanish on every row are free to take their least norm too.
    null = torch.linalg.qr(covariates.null).Q
    to_coef = covariates.to_basis - null @ (null.T @ covariates.to_basis)
    to_coef = design.to_host(torch.nn.functional.pad(to_coef, (int(design.has_intercept), 0)))
    steps = [np.linalg.pinv(to_coef @ gap.directions, 0) @ to_coef for gap in gaps]
    from_along = to_device(np.concatenate(steps), design.device)
    loadings = design.covariate_loadings.T @ from_along[:, design.has_intercept :].T
    from_dual = svd.rotated_coef(design.scaled(loadings)).T
    sizes = [len(step) for step in steps]
    maps = zip(from_along.split(sizes), from_dual.split(sizes), strict=True)
    for split in splits:
        yield None if split.gap is None else next(maps)


def _own_rows(problem: Problem, index: Tensor) -> Storage:
    """Return some of X's own rows as new ones. A row that holds something that is not a number gets NaN."""
    return problem.storage.select_rows(index).tolerating_nan()
