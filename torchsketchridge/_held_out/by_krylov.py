"""A Krylov method for each fold serves any splits, and the folds share each product with X or its Gram matrix.

No preconditioner is used, so one basis serves every alpha of a fold.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._backend.precision import DEFAULT_TOL, DOUBLE, Precision
from .._backend.products import column_norms, matmul, slices
from .._backend.progress import track
from .._plan import held_out as plan
from .._solvers.certificate import Sensitivity, relative_errors
from .._solvers.krylov.basis import GalerkinIteration, KrylovBasis
from .._solvers.refine import MOST_ROUNDS, has_gained
from .base import CVTargets, Residuals
from .by_factorisation import EIGENVALUE_ACCURACY
from .by_gram import accurate_gram
from .by_refits import refit_residuals, warn_of_miss
from .fold import Fold
from .splits import Split

_AIM = 0.8  # of tol, since a recurrence's residual is not quite the true one
Product = Callable[[Tensor, bool], Tensor]  # AAᵀ @ vectors, and whether to take care over it


class _Solve:
    """This solves one fold's system at one alpha, in rounds of iterative refinement."""

    def __init__(self, fold: Fold, basis: KrylovBasis, targets: Tensor, sensitivity: Sensitivity, alpha: float) -> None:
        self.fold = fold
        self.basis = basis
        self.residual_to_coef = sensitivity.residual_to_coef
        self.alpha = np.full(targets.shape[1], alpha)
        self.targets = targets
        self.right = fold.restrict(targets)
        self.dual = torch.zeros_like(self.right)
        self.fitted = torch.zeros_like(self.right)
        self.residual = self.right
        self.last_errors = np.full(targets.shape[1], np.inf)  # from the last careful check

    def begin(self) -> None:
        """Start a round from the last residual."""
        self.iteration = GalerkinIteration(self.basis, self.residual, self.alpha)

    def errors(self, residual_norm: Array, squared_coef_norm: Array) -> Array:
        """Return the certificate's relative errors for residuals and coefficients of these sizes."""
        return relative_errors(residual_norm * self.residual_to_coef, np.sqrt(np.maximum(squared_coef_norm, 0)))[1]

    def directions(self, tol: float) -> Tensor | None:
        """Return the next search directions, or None once the recurrence says that `tol` is met or cannot be."""
        iteration = self.iteration
        if not iteration.evaluate(lambda change, image: ((self.dual + change) * (self.fitted + image)).sum(0)[None]):
            return None
        excess = self.errors(iteration.residual_norm, iteration.measured[0]) / (_AIM * tol)
        return None if iteration.is_finished(excess) else iteration.directions(excess, lambda residuals: residuals)

    def check(self, image: Tensor) -> Array:
        """Return the errors of the fold's coefficients, and find its held-out residuals, given AAᵀ times its dual."""
        self.held_out, self.fitted = self.fold.unexplained(self.targets - image), self.fold.restrict(image)
        self.residual = self.right - self.fitted - float(self.alpha[0]) * self.dual
        norms = torch.stack([column_norms(self.residual), (self.dual * self.fitted).sum(0)])
        return self.errors(*self.basis.to_host(norms))


def krylov_residuals(task: CVTargets, splits: list[Split], alphas: Array, uses_gram: bool) -> Iterator[Residuals]:
    """Yield each split's residuals, from the largest alpha down, since its basis serves those under it."""
    problem = task.problem
    design = task.problem.design
    k = task.y.shape[1]
    scaled = problem.units.design_alpha(alphas)
    tol = DEFAULT_TOL[problem.dtype]
    min_eigenvalue_bound = 0.0
    gram = accurate_gram(task, splits, float(scaled[0])) if uses_gram else None
    if gram is not None and gram.noise > EIGENVALUE_ACCURACY * scaled[0]:  # the bound has then been found already
        min_eigenvalue_bound = problem.workspace.factorisations.min_eigenvalue_bound(float(scaled[0]))

    def product(vectors: Tensor, with_care: bool) -> Tensor:
        if gram is not None:
            return design.projector(matmul(gram.matrix, vectors.to(gram.dtype)).double())
        return design.gram_times(vectors, DOUBLE if with_care else Precision.of(design.precision))

    together, capacity = plan.fold_batches(problem.workspace.facts(), len(splits), k)
    most_steps = problem.settings.solver.step_limit
    has_missed = False
    for batch in slices(len(splits), together):
        folds = [Fold.of(design, split) for split in splits[batch]]
        bases = [KrylovBasis(fold.projector, capacity, design.to_host) for fold in folds]
        for index in track(range(len(alphas))[::-1], "cross-validating", "alpha"):
            some = slice(index, index + 1)
            columns = task.target_slices[index] if task.target_slices else slice(0, k)
            sensitivity = Sensitivity.of(scaled[some], min_eigenvalue_bound, design.max_eigenvalue_bound)
            pairs = zip(folds, bases, strict=True)
            solves = [_Solve(*pair, task.targets.values[:, columns], sensitivity, scaled[index]) for pair in pairs]
            unmet, is_out_of_steps = _refine(solves, product, tol, most_steps)
            has_missed |= is_out_of_steps and bool(unmet)
            for solve, split in zip(solves, splits[batch], strict=True):
                if solve in unmet and not is_out_of_steps:  # rounding stalled it, which a solve of its own can mend
                    parts = refit_residuals(task.with_target_slices([columns]), [split], alphas[some])
                    yield from (replace(part, alphas=some) for part in parts)
                else:
                    yield Residuals(some, columns, solve.held_out[:, None], solve.fold.test, gaps=split.gaps)
    if has_missed:
        warn_of_miss(tol, f"The folds ran out of steps after {most_steps}. Raise max_steps or the smallest of alphas.")


def _refine(solves: list[_Solve], product: Product, tol: float, most_steps: int) -> tuple[list[_Solve], bool]:
    """Run the solves together. Return those that miss `tol`, and whether that is for want of steps."""
    steps = iter(range(most_steps))

    def multiply(some: list[_Solve], vectors: list[Tensor], with_care: bool) -> tuple[Tensor, ...]:
        embedded = torch.cat([solve.fold.embed(part) for solve, part in zip(some, vectors, strict=True)], 1)
        return product(embedded, with_care).split([part.shape[1] for part in vectors], 1)

    is_out_of_steps, stalled = False, []
    for round_ in range(MOST_ROUNDS):
        for solve in solves:
            solve.begin()
        stepping = solves
        while moves := [(solve, new) for solve in stepping if (new := solve.directions(tol)) is not None]:
            if is_out_of_steps := next(steps, None) is None:
                break
            stepping, directions = (list(side) for side in zip(*moves, strict=True))
            for solve, new, image in zip(stepping, directions, multiply(stepping, directions, False), strict=True):
                solve.iteration.extend(new, solve.fold.restrict(image))
        for solve in solves:
            solve.dual = solve.dual + solve.iteration.dual
        with_care = round_ > 0
        images = multiply(solves, [solve.dual for solve in solves], with_care)
        gaining = []
        for solve, image in zip(solves, images, strict=True):
            errors = solve.check(image)
            is_unmet = ~(errors <= tol)
            if (is_unmet & (has_gained(errors, solve.last_errors) | (not with_care))).any():
                gaining.append(solve)
            elif is_unmet.any():
                stalled.append(solve)
            if with_care:
                solve.last_errors = errors
        solves = gaining
        if not solves or is_out_of_steps:
            break
    return solves + stalled, is_out_of_steps
