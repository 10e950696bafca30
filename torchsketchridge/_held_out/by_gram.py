"""On wide X, one Gram matrix serves any splits: each fold factorises the block at its training rows."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from .._backend.factor import cholesky_or_nan, cholesky_solve, eigh
from .._backend.host import Array, to_device
from .._backend.products import matmul, take_columns
from .._backend.progress import track
from .._factorisations import Gram
from .._factorisations.shelf import Shelf
from .._plan import held_out as plan
from .base import CVTargets, Residuals
from .by_factorisation import EIGENVALUE_ACCURACY
from .by_refits import refit_residuals
from .fold import Fold
from .splits import Split, fingerprint

# From some alphas and blocks of targets: the (test rows, alphas, targets) fitted values of each block.
Predictor = Callable[[slice, list[slice]], Iterator[Tensor]]


def accurate_gram(task: CVTargets, splits: list[Split], alpha: float) -> Gram | None:
    """Return a Gram matrix that is accurate enough for these splits at the design's `alpha`, if there is one."""
    workspace = task.problem.workspace
    accuracy = EIGENVALUE_ACCURACY * min(split.share / split.most_repeats for split in splits)
    return workspace.factorisations.accurate_gram(
        alpha, accuracy, workspace.first_precision(alpha, accuracy, task.y.shape[1])
    )


def gram_residuals(task: CVTargets, splits: list[Split], alphas: Array) -> Iterator[Residuals]:
    """Yield each split's residuals. If no Gram matrix can settle them, the splits are refitted."""
    problem = task.problem
    workspace = problem.workspace
    scaled = problem.units.design_alpha(alphas)
    # One Gram matrix serves every fold, since a fold's block has no smaller eigenvalue than the whole.
    gram = accurate_gram(task, splits, float(scaled[0]))
    if gram is None:
        yield from refit_residuals(task, splits, alphas)
        return
    shelf = workspace.factorisations.shelf("folds", fingerprint(splits))
    prefers_cholesky = plan.prefers_cholesky(workspace.facts(), len(alphas), task.y.shape[1])
    for number, split in enumerate(track(splits, "cross-validating", "split")):
        fold = Fold.of(problem.design, split)
        block = _Block(fold, gram, may_be_indefinite=not problem.design.has_columns)
        right = fold.restrict(task.targets.values).to(gram.dtype)
        if prefers_cholesky and number not in shelf:
            # Only a problem that is kept will ask for the same alphas again.
            predict = _by_cholesky(block, right, scaled, shelf, number, keeps=workspace.expected_solves > 1)
        else:
            predict = _by_spectrum(*shelf.get(number, block.spectrum), right, scaled)
        del block
        unexplained = fold.unexplained(task.targets.values).to(gram.dtype)
        for some, blocks in task.batches(len(alphas), max(len(fold.test), len(gram.matrix))):
            for columns, fitted in zip(blocks, predict(some, blocks), strict=True):
                yield Residuals(
                    some,
                    columns,
                    torch.sub(unexplained[:, None, columns], fitted, out=fitted),
                    fold.test,
                    gaps=split.gaps,
                )


class _Block:
    """This is a fold's own Gram matrix, which is cut from the whole one only if nothing that is kept can serve."""

    def __init__(self, fold: Fold, gram: Gram, may_be_indefinite: bool) -> None:
        self._may_be_indefinite = may_be_indefinite
        self._fold = fold
        self._gram = gram

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        """Return the products of the training rows with themselves, and those of the test rows with them."""
        fold, gram = self._fold, self._gram
        roots = fold.roots.to(gram.dtype)
        basis = fold.projector.basis.to(gram.dtype)
        columns = take_columns(gram.matrix, fold.train).mul_(roots.T)
        cross = fold.unexplained(columns)
        cross.addmm_(cross @ basis, basis.T, alpha=-1)
        matrix = fold.projector.project_gram_(columns[fold.train].mul_(roots))
        return matrix.addmm_(basis * gram.null_space_shift, basis.T), cross

    def spectrum(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the eigenvalues, the eigenvectors, and the test rows' products in those."""
        matrix, cross = self._matrices
        values, vectors = eigh(matrix)
        return values if self._may_be_indefinite else values.clamp_min(0), vectors, matmul(cross, vectors)

    def cholesky(self, alpha: float) -> tuple[Tensor, Tensor]:
        """Return the factor at this alpha, and the test rows' products."""
        matrix, cross = self._matrices
        return cholesky_or_nan(matrix, alpha), cross


def _by_cholesky(block: _Block, right: Tensor, alphas: Array, shelf: Shelf, number: int, keeps: bool) -> Predictor:
    def predict(some: slice, blocks: list[slice]) -> Iterator[Tensor]:
        wanted = right[:, blocks[0].start : blocks[-1].stop]
        factors = (shelf.get((number, alpha), partial(block.cholesky, alpha), keeps) for alpha in alphas[some].tolist())
        fitted = torch.stack([matmul(cross, cholesky_solve(lower, wanted)) for lower, cross in factors], 1)
        return iter(fitted.split([columns.stop - columns.start for columns in blocks], 2))

    return predict


def _by_spectrum(values: Tensor, vectors: Tensor, cross: Tensor, right: Tensor, alphas: Array) -> Predictor:
    rotated = matmul(vectors.T, right)

    def predict(some: slice, blocks: list[slice]) -> Iterator[Tensor]:
        filters = (values[:, None] + to_device(alphas[some], values.device)).reciprocal().to(rotated.dtype)
        for columns in blocks:
            filtered = rotated[:, None, columns] * filters[:, :, None]
            yield matmul(cross, filtered.flatten(1)).unflatten(1, filtered.shape[1:])

    return predict
