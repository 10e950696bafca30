"""One Gram matrix serves any splits: a fold takes a block of it on wide X, and subtracts from it on tall X."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import cholesky_or_nan, cholesky_solve, eigh
from .._backend.host import Array, to_device
from .._backend.products import matmul
from .._backend.progress import track
from .._factorisations import Gram
from .._plan import held_out as plan
from .base import CVTargets, Residuals
from .by_factorisation import EIGENVALUE_ACCURACY
from .by_refits import refit_residuals
from .fold import Fold
from .splits import Split


def gram_residuals(task: CVTargets, splits: list[Split], alphas: Array, smallest_share: float) -> Iterator[Residuals]:
    """Yield each split's residuals. A fold that the Gram matrix cannot settle is refitted."""
    problem = task.problem
    design = task.problem.design
    workspace = task.problem.workspace
    scaled = problem.units.design_alpha(alphas)
    for split in track(splits, "cross-validating", "split"):
        fold = Fold.of(design, split)
        accuracy = EIGENVALUE_ACCURACY * smallest_share / float(fold.roots.max()) ** 2
        # One Gram matrix serves every fold, since a fold's block has no smaller eigenvalue than the whole.
        gram = workspace.factorisations.accurate_gram(float(scaled[0]), accuracy, workspace.first_dtype())
        predict = gram and (_from_block if design.is_dual else _from_difference)(task, fold, gram, scaled)
        if gram and not predict and gram.dtype == torch.float32:
            del gram
            predict = _from_difference(task, fold, workspace.factorisations.gram(torch.float64), scaled)
        if not predict:
            yield from refit_residuals(task, [split], alphas)
            continue
        for some, blocks in task.batches(len(alphas), max(len(fold.test), design.gram_order)):
            for columns, values in zip(blocks, predict(some, blocks), strict=True):
                yield Residuals(some, columns, values, fold.test)


# From some alphas and blocks of targets: the (test rows, alphas, targets) residuals of each block.
Predictor = Callable[[slice, list[slice]], Iterator[Tensor]]


def _from_block(task: CVTargets, fold: Fold, gram: Gram, alphas: Array) -> Predictor:
    """Fit a fold from the block of AAᵀ at its training rows, by its spectrum or by a factor at each alpha."""
    roots = fold.roots.to(gram.dtype)
    basis = fold.projector.basis.to(gram.dtype)
    columns = gram.matrix[:, fold.train].mul_(roots.T)
    cross = fold.unexplained(columns)
    cross.addmm_(cross @ basis, basis.T, alpha=-1)
    matrix = fold.projector.project_gram_(columns[fold.train].mul_(roots)).addmm_(
        basis * gram.null_space_shift, basis.T
    )
    right = fold.restrict(task.targets.values).to(gram.dtype)
    unexplained = fold.unexplained(task.targets.values).to(gram.dtype)
    if not plan.prefers_cholesky(task.problem.workspace.facts(), len(alphas), right.shape[1]):
        values, vectors = eigh(matrix)
        at_test_rows = partial(matmul, matmul(cross, vectors))
        return _by_spectrum(values, matmul(vectors.T, right), alphas, at_test_rows, unexplained)

    def predict(some: slice, blocks: list[slice]) -> Iterator[Tensor]:
        wanted = slice(blocks[0].start, blocks[-1].stop)
        lowers = (cholesky_or_nan(matrix, alpha) for alpha in alphas[some].tolist())
        fitted = torch.stack([matmul(cross, cholesky_solve(lower, right[:, wanted])) for lower in lowers], 1)
        return iter((unexplained[:, None, wanted] - fitted).split([block.stop - block.start for block in blocks], 2))

    return predict


def _from_difference(task: CVTargets, fold: Fold, gram: Gram, alphas: Array) -> Predictor | None:
    """Fit a fold by subtracting from the whole Gram matrix, or return None if that leaves too few digits.

    Only the rows that the fold does not count exactly once are read.
    """
    design = task.problem.design
    dtype = gram.dtype
    targets = task.targets.values
    lacking = 1 - fold.embed(fold.roots)  # one less each row's count
    changed = lacking[:, 0].nonzero()[:, 0]
    # A and the targets are orthogonal to Q, so their coordinates in the fold's own basis come from those rows too.
    to_coordinates = -(design.projector.basis[changed] * lacking[changed]) @ fold.from_basis
    matrix = gram.matrix.clone()
    right = task.correlations.to(dtype, copy=True)
    loadings = matrix.new_zeros(design.projector.rank, len(matrix))
    own_targets = targets[changed]
    for part, block in design.row_blocks(dtype, changed) if len(changed) else ():
        weighted = (block * lacking[changed[part]].to(dtype)).T
        matrix -= matmul(weighted, block)
        right -= matmul(weighted, own_targets[part].to(dtype))
        loadings += to_coordinates[part].T.to(dtype) @ block
    coordinates = to_coordinates.T @ own_targets
    values, vectors = eigh(matrix.addmm_(loadings.T, loadings, alpha=-1))
    if gram.noise * float(fold.roots.max()) ** 2 > EIGENVALUE_ACCURACY * (alphas[0] + float(values[0])):
        return None
    rotated = matmul(vectors.T, right.addmm_(loadings.T, coordinates.to(dtype), alpha=-1))
    unexplained = targets[fold.test].addmm_(fold.to_test, coordinates, alpha=-1)

    def at_test_rows(filtered: Tensor) -> Tensor:
        coef = matmul(vectors, filtered)
        fitted = torch.cat([matmul(block, coef) for _, block in design.row_blocks(dtype, fold.test)])
        return fitted.addmm_(fold.to_test.to(dtype), loadings @ coef, alpha=-1)

    return _by_spectrum(values, rotated, alphas, at_test_rows, unexplained.to(dtype))


def _by_spectrum(
    values: Tensor, rotated: Tensor, alphas: Array, at_test_rows: Callable[[Tensor], Tensor], unexplained: Tensor
) -> Predictor:
    """Return the predictor of a fold with these eigenvalues, given its right-hand sides in their eigenvectors."""

    def predict(some: slice, blocks: list[slice]) -> Iterator[Tensor]:
        shifted = values.clamp_min(0)[:, None] + to_device(np.array(alphas[some]), values.device)
        for columns in blocks:
            filtered = rotated[:, None, columns] * shifted.reciprocal().to(rotated.dtype)[:, :, None]
            fitted = at_test_rows(filtered.flatten(1)).unflatten(1, filtered.shape[1:])
            yield torch.sub(unexplained[:, None, columns], fitted, out=fitted)

    return predict
