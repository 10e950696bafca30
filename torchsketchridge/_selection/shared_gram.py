"""Any splits, from one Gram matrix: a fold takes a block of it on wide X, and subtracts from it on tall X."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import cholesky_or_nan, cholesky_solve, eigh
from .._backend.host import Array, to_device
from .._backend.products import matmul
from .._factorisations import Gram
from .._problem import Problem
from .._progress import track
from .._solvers import costs
from . import plan
from .fold import Fold
from .method import Residuals, Task
from .refits import refit_residuals
from .shared_factorisation import EIGENVALUE_ACCURACY
from .splits import Split


def resolving_gram(problem: Problem, alpha: float, accuracy: float) -> Gram | None:
    """None if even float64's does not resolve alpha. A fold's block has no smaller eigenvalue than the whole."""
    factors = problem.workspace.factors
    dtype = factors.dtype or factors.first_hopeful(alpha, accuracy, costs.first_dtype(problem.workspace.shape()))
    for precision in () if factors.has_qr else (dtype, torch.float64):
        factors.gram(precision)
        if factors.resolves(alpha, accuracy, wants_spectrum=False):
            return factors.gram(precision)
    return None


def gram_residuals(task: Task, splits: list[Split], alphas: Array, smallest_share: float) -> Iterator[Residuals]:
    problem, design = task.problem, task.problem.design
    scaled = problem.scaled_alpha(alphas)[0]
    for split in track(splits, "cross-validating", "split"):
        fold = Fold.of(design, split)
        accuracy = EIGENVALUE_ACCURACY * smallest_share / float(fold.roots.max()) ** 2
        gram = resolving_gram(problem, float(scaled[0]), accuracy)
        predict = gram and (_from_block if design.is_dual else _from_difference)(task, fold, gram, scaled)
        if gram and not predict and gram.dtype == torch.float32:
            del gram
            predict = _from_difference(task, fold, problem.workspace.factors.gram(torch.float64), scaled)
        if not predict:
            yield from refit_residuals(task, [split], alphas)
            continue
        unexplained = fold.unexplained(task.targets.values)
        for some, blocks in task.cells(len(alphas), max(len(fold.test), design.gram_order)):
            for columns, fitted in zip(blocks, predict(some, blocks), strict=True):
                yield Residuals(some, columns, unexplained[:, None, columns].to(fitted.dtype) - fitted, fold.test)


# From some alphas and blocks of targets: the penalised part of the (test rows, alphas, targets) predictions.
Predictor = Callable[[slice, list[slice]], Iterator[Tensor]]


def _from_block(task: Task, fold: Fold, gram: Gram, alphas: Array) -> Predictor:
    roots, basis = fold.roots.to(gram.dtype), fold.projector.basis.to(gram.dtype)
    columns = gram.matrix[:, fold.train].mul_(roots.T)
    cross = fold.unexplained(columns)
    cross.addmm_(cross @ basis, basis.T, alpha=-1)
    matrix = fold.projector.project_gram_(columns[fold.train].mul_(roots)).addmm_(basis * gram.lift, basis.T)
    right = fold.restrict(task.targets.values).to(gram.dtype)
    if not plan.prefers_cholesky(task.problem.workspace.shape(), len(alphas), right.shape[1]):
        values, vectors = eigh(matrix)
        rotated = matmul(cross, vectors)
        return _by_spectrum(values, matmul(vectors.T, right), alphas, lambda coef: matmul(rotated, coef))

    def predict(some: slice, blocks: list[slice]) -> Iterator[Tensor]:
        wanted = slice(blocks[0].start, blocks[-1].stop)
        factors = (cholesky_or_nan(matrix, alpha) for alpha in alphas[some].tolist())
        fitted = torch.stack([matmul(cross, cholesky_solve(lower, right[:, wanted])) for lower in factors], 1)
        return iter(fitted.split([block.stop - block.start for block in blocks], 2))

    return predict


def _from_difference(task: Task, fold: Fold, gram: Gram, alphas: Array) -> Predictor | None:
    """None if the subtraction leaves too few digits."""
    design, dtype = task.problem.design, gram.dtype
    lacking = 1 - fold.embed(fold.roots)[:, 0]  # one less each row's count
    changed = lacking.nonzero()[:, 0]
    loadings = design.transposed_times(fold.embed(fold.projector.basis), dtype).T if design.projector.rank else None
    matrix = gram.matrix.clone() if loadings is None else gram.matrix.addmm(loadings.T, loadings, alpha=-1)
    for part, block in design.row_blocks(dtype, changed) if len(changed) else ():
        matrix -= matmul(block.T, block * lacking[changed[part], None].to(dtype))
    values, vectors = eigh(matrix)
    if gram.noise * float(fold.roots.max()) ** 2 > EIGENVALUE_ACCURACY * (alphas[0] + float(values[0])):
        return None
    right = design.transposed_times(fold.embed(fold.restrict(task.targets.values)), dtype)

    def at_test_rows(rotated: Tensor) -> Tensor:
        coef = matmul(vectors, rotated)
        fitted = torch.cat([matmul(block, coef) for _, block in design.row_blocks(dtype, fold.test)])
        return fitted if loadings is None else fitted.addmm_(fold.to_test.to(dtype), loadings @ coef, alpha=-1)

    return _by_spectrum(values, matmul(vectors.T, right), alphas, at_test_rows)


def _by_spectrum(values: Tensor, rotated: Tensor, alphas: Array, at_test_rows: Callable[[Tensor], Tensor]) -> Predictor:
    def predict(some: slice, blocks: list[slice]) -> Iterator[Tensor]:
        shifted = values.clamp_min(0)[:, None] + to_device(np.array(alphas[some]), values.device)
        for columns in blocks:
            filtered = rotated[:, None, columns] * shifted.reciprocal().to(rotated.dtype)[:, :, None]
            yield at_test_rows(filtered.flatten(1)).unflatten(1, filtered.shape[1:])

    return predict
