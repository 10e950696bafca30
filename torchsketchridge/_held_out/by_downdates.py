"""On tall X, a fold's Gram matrix is the whole one less the rows that it leaves out.

Only the rows that a fold does not count exactly once are read, and small folds go together, so all the folds of a
partition cost a few passes over X. A and the targets are orthogonal to Q, so their products with Q over the training
rows come from those rows too.
"""

from collections.abc import Iterator
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import eigh
from .._backend.host import Array, to_device
from .._backend.precision import DOUBLE
from .._backend.products import slices
from .._backend.progress import track
from .._design import Design
from .._factorisations import Gram
from .._factorisations.hat import PIECE_ELEMENTS
from .base import CVTargets, Residuals
from .buckets import Bucket, in_buckets, layout
from .by_factorisation import EIGENVALUE_ACCURACY
from .by_gram import accurate_gram
from .by_refits import refit_residuals
from .splits import Split, fingerprint


class _Spectra(NamedTuple):
    """These describe some folds, whatever the targets. The folds come first in each shape."""

    values: Tensor  # (folds, p)
    vectors: Tensor  # (folds, p, p)
    to_own: Tensor  # (folds, rank, rank): Q times this is orthonormal on the training rows
    loadings: Tensor  # (folds, rank, p): the coordinates of A in that basis


def downdate_residuals(task: CVTargets, splits: list[Split], alphas: Array) -> Iterator[Residuals]:
    """Yield each split's residuals. A fold for which the subtraction leaves too few digits is refitted."""
    design = task.problem.design
    factorisations = task.problem.workspace.factorisations
    scaled = task.problem.units.design_alpha(alphas)
    gram = accurate_gram(task, splits, float(scaled[0]))
    if gram is None:
        yield from refit_residuals(task, splits, alphas)
        return
    key = "downdates", fingerprint(splits)
    width = design.n_columns + design.projector.rank
    buckets = in_buckets(splits, design.device)
    pieces = [part for bucket in buckets for part in bucket.pieces(_most_rows(bucket, width))]
    for number, piece in enumerate(track(pieces, "cross-validating", "piece")):
        repeats = piece.splits[0].most_repeats
        while True:
            spectra = factorisations.shelf("folds", key).get(number, partial(_spectra, design, gram, piece))
            smallest = scaled[0] + design.to_host(spectra.values[:, 0])
            is_settled = gram.noise * repeats <= EIGENVALUE_ACCURACY * smallest
            if is_settled.all() or gram.dtype == torch.float64:
                break
            del gram, spectra
            gram = factorisations.gram(DOUBLE)
        if not is_settled.all():
            yield from refit_residuals(task, list(compress(piece.splits, ~is_settled)), alphas)
            if not is_settled.any():
                continue
            piece = Bucket.of(list(compress(piece.splits, is_settled)), design.device)
            spectra = _Spectra(*(part[to_device(is_settled, design.device)] for part in spectra))
        yield from _residuals(task, piece, spectra, scaled)


def _most_rows(bucket: Bucket, width: int) -> int:
    """Return the rows of a piece, so that neither they nor their folds' matrices take much memory."""
    return PIECE_ELEMENTS // width * bucket.size // max(bucket.size, width)


def _changes(design: Design, piece: Bucket, dtype: torch.dtype) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the rows that the folds do not count once, a few at a time, as (folds, rows).

    With their index come their rows of A, and one less each row's count, as (folds, rows, 1).
    """
    train = piece.splits[0].train
    if train is None:
        index = piece.index
        lacking = (torch.ones_like(index) if piece.is_real is None else piece.is_real).double()
    else:
        counts = np.bincount(train, minlength=design.n_rows)
        index = to_device(np.flatnonzero(counts != 1)[None], design.device)
        lacking = to_device(1.0 - counts[counts != 1][None], design.device)
    for some in slices(index.shape[1], PIECE_ELEMENTS // design.n_columns):
        yield index[:, some], design.rows_at(index[:, some], dtype), lacking[:, some, None]


def _spectra(design: Design, gram: Gram, piece: Bucket) -> _Spectra:
    """Subtract each fold's rows and its unpenalised terms from the Gram matrix, and decompose what is left."""
    count, rank = len(piece.splits), design.projector.rank
    identity = torch.eye(rank, dtype=torch.float64, device=design.device)
    matrices = gram.matrix.repeat(count, 1, 1)
    shares = identity.repeat(count, 1, 1)
    products = matrices.new_zeros(count, rank, design.n_columns)
    for index, rows, lacking in _changes(design, piece, gram.dtype):
        basis = design.projector.basis[index]
        matrices.baddbmm_((rows * lacking.to(rows)).mT, rows, alpha=-1)
        shares.baddbmm_((basis * lacking).mT, basis, alpha=-1)
        products.baddbmm_((basis * lacking).mT.to(rows), rows, alpha=-1)
    for own, split in zip(shares, piece.splits, strict=True) if piece.gaps is not None else ():
        assert split.gap is not None
        directions = to_device(split.gap.directions, design.device)
        own += directions @ directions.T  # no training row has a part there, so any share gives the same fit
    to_own = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(shares).L.mT, identity, upper=True)
    loadings = (to_own.mT @ products.double()).to(gram.dtype)
    values, vectors = eigh(matrices.baddbmm_(loadings.mT, loadings, alpha=-1))
    return _Spectra(values, vectors, to_own, loadings)


def _residuals(task: CVTargets, piece: Bucket, spectra: _Spectra, alphas: Array) -> Iterator[Residuals]:
    """Yield the residuals of some folds. Each block of test rows is read once, and serves every alpha."""
    design = task.problem.design
    values, vectors, to_own, loadings = spectra
    dtype = vectors.dtype
    targets = task.values(dtype)
    right = task.correlations(dtype).to(dtype).repeat(len(values), 1, 1)
    coordinates = targets.new_zeros(*to_own.shape[:2], targets.shape[1])
    for index, rows, lacking in _changes(design, piece, dtype):
        own = _rows_of(targets, index)
        right.baddbmm_((rows * lacking.to(dtype)).mT, own, alpha=-1)
        coordinates.baddbmm_(((design.projector.basis[index] * lacking) @ to_own).mT.to(dtype), own, alpha=-1)
    rotated = vectors.mT @ right.baddbmm_(loadings.mT, coordinates, alpha=-1)
    filters = (values.clamp_min(0)[..., None] + to_device(alphas, design.device)).reciprocal_().to(dtype)

    for part in _test_blocks(task, piece):
        to_test = (design.projector.basis[part.index] @ to_own).to(dtype)
        unexplained = part.net(_rows_of(targets, part.index).baddbmm_(to_test, coordinates, alpha=-1))
        rows = part.net(design.rows_at(part.index, dtype).baddbmm_(to_test, loadings, alpha=-1))
        # Either the rows go to the eigenvectors' basis or the coefficients leave it, whichever are fewer.
        rotates_rows = part.size < targets.shape[1] * (len(alphas) if task.target_slices is None else 1)
        rows = rows @ vectors if rotates_rows else rows
        places = layout([part])
        for some, blocks in task.batches(len(alphas), len(values) * max(part.size, design.n_columns)):
            for columns in blocks:
                coef = filters[:, :, some, None] * rotated[:, :, None, columns]
                fitted = rows @ (coef.flatten(2) if rotates_rows else vectors @ coef.flatten(2))
                fitted = fitted.unflatten(2, coef.shape[2:])
                errors = torch.sub(unexplained[:, :, None, columns], fitted, out=fitted)
                yield Residuals(some, columns, part.unpadded(errors), *places)


def _test_blocks(task: CVTargets, piece: Bucket) -> list[Bucket]:
    """Cut one large test set into blocks of rows, unless its gap or the loss needs them all at once."""
    if len(piece.splits) > 1 or piece.gaps is not None or task.needs_whole_splits:
        return [piece]
    parts = piece.index[:, : piece.sizes[0]].split(max(1, PIECE_ELEMENTS // task.problem.design.n_columns), 1)
    return [Bucket([], index, np.array([index.shape[1]])) for index in parts]


def _rows_of(targets: Tensor, index: Tensor) -> Tensor:
    return targets.index_select(0, index.flatten()).view(*index.shape, -1)
