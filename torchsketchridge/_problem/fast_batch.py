"""This shortcut solves the duals of small problems in one batched Cholesky solve, which the certificate judges."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import native
from .._backend.collectives import ALONE
from .._backend.host import Array, to_device, to_host
from .._backend.precision import chain_rounding, operand_epsilon
from .._backend.products import slices
from .._backend.ranges import MOST_CANCELLATION, SAFE_FACTOR, SAFE_NORM, SAFE_SQUARED_NORM, is_within
from .._backend.speeds import speeds
from .._checks.values import as_tensor, blank_inactive_rows
from .._design import Projector, Rounding, normalise_targets
from .._design.projector import intercept_basis
from .._factorisations.gram import gram_error
from .._solvers import System
from .._solvers.certificate import Sensitivity, check_dual
from .._solvers.system import Errors
from .._storage.blocks import Scratch
from .._storage.matrices import Matrices
from .adjoint import adjoint_prior
from .base import AdjointRHS, Answer

_SUM_LENGTH = 256  # without the kernels, longer sums go in pieces, which float64 adds up


@dataclass(frozen=True)
class Designs:
    """`Designs` treats some consecutive problems as one operator with a leading dimension."""

    matrices: Matrices
    problems: slice
    weights: Tensor
    has_inactive_rows: bool
    projector: Projector
    dtype: torch.dtype
    shift: Tensor | None = None  # (problems, 1, p)
    squared_norm: Array | float = 0.0  # (problems, 1): ‖DZ‖_F²
    sums_in_float64: bool = False  # in products with Z, which the kernels can do without converting it

    to_host = staticmethod(to_host)

    @property
    def roots(self) -> Tensor:
        return self.weights.sqrt()[..., None]

    @cached_property
    def has_kernel(self) -> bool:
        """Return whether the compiled kernels can read these matrices."""
        first = as_tensor(self.matrices[self.problems.start], "X")
        return self.weights.is_cpu and native.accepts(first)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield Z a few problems at a time, each with its slice of the problems."""
        matrices = self.matrices
        start = self.problems.start
        device = self.weights.device
        scratch = Scratch(self.dtype, device)
        for some in slices(len(self.weights), 2 * speeds(device).block_elements // (matrices.n * matrices.p)):
            block = matrices.stack(slice(start + some.start, start + some.stop)).to(device)
            block = blank_inactive_rows(block, self.weights[some]) if self.has_inactive_rows else block
            if self.shift is not None or block.dtype != self.dtype:
                out = scratch.flat(block.numel(), matrices.n * matrices.p).view(block.shape).copy_(block)
                block = out if self.shift is None else out.sub_(self.shift[some])
            yield some, block if block.stride(2) == 1 else block.contiguous()

    def unweighted_gram(self) -> Tensor:
        """Return the (problems, n, n) matrices ZZᵀ, in float64."""
        return torch.cat([block @ block.mT for _, block in self.blocks()]).double()

    def combine_rows(self, vectors: Tensor) -> Tensor:
        """Return Zᵀ @ vectors."""
        vectors = vectors.to(self.dtype)
        out = vectors.new_empty(len(vectors), vectors.shape[2], self.matrices.p)
        for some, block in self.blocks():
            torch.bmm(vectors[some].mT, block, out=out[some])
        return out.mT

    def mean(self) -> Tensor:
        """Return the (problems, p, 1) weighted means of X, or zeros without an intercept."""
        if not self.projector.rank:
            return self.weights.new_zeros(len(self.weights), self.matrices.p, 1, dtype=self.dtype)
        mean = self.combine_rows(self.projector.basis.square())
        return mean if self.shift is None else mean + self.shift.mT

    def holds_exact_values(self) -> Array:
        """Return, as (problems, 1), whether every value is surely one that float64 holds exactly."""
        limit = self.matrices.limit
        lightest = to_host(self.weights.masked_fill(self.weights == 0, 1e300).amin(1))
        shift = 0 if self.shift is None or limit == math.inf else to_host(self.shift.abs().amax(2))
        return (4 * np.asarray(self.squared_norm) < limit**2 * lightest[:, None]) & (2 * shift < limit)

    def stored_times(self, coef: Tensor) -> Tensor:
        """Return Z @ coef in float64. Its sums are kept short, so that float32 can pass the check."""
        out = self.weights.new_zeros(len(coef), coef.shape[2], self.matrices.n)
        for some, block in self.blocks():
            if self.has_kernel:
                for matrix, index in zip(block, range(some.start, some.stop), strict=True):
                    vectors = coef[index].double() if self.sums_in_float64 else coef[index]
                    out[index] = native.Matrix(matrix).times(vectors).T
                continue
            for columns in slices(self.matrices.p, _SUM_LENGTH):
                out[some] += coef[some, columns].mT @ block[:, :, columns].mT
        return out.mT

    def times(self, coef: Tensor) -> Tensor:
        return self.projector(self.roots * self.stored_times(coef))

    def transposed_times(self, vectors: Tensor, dtype: torch.dtype) -> Tensor:
        return self.combine_rows(self.roots * self.projector(vectors))

    def round_trip(self, vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        coef = self.transposed_times(vectors, dtype)
        return coef, self.times(coef)

    def coef_norms(self, coef: Tensor) -> Tensor:
        return torch.linalg.vector_norm(coef, dim=1).double()

    def rounding(self, dtype: torch.dtype) -> Rounding:
        epsilon, (n, p) = operand_epsilon(dtype, self.weights.device), (self.matrices.n, self.matrices.p)
        chain = native.CHAIN + p / 2048 if self.has_kernel else min(p, _SUM_LENGTH) + p / _SUM_LENGTH
        lengths = 1 if self.sums_in_float64 else chain, n  # all of float64's sum errs less than one float32 addition
        norms: Any = np.sqrt(self.squared_norm)  # one for each problem, where a single design has a float
        return Rounding(*(chain_rounding(length, dtype, epsilon) * norms for length in lengths))


@dataclass(frozen=True)
class Grams:
    """`Grams` holds some designs, with their projected (problems, n, n) Gram matrices."""

    designs: Designs
    projected: Tensor
    diagonal: Tensor  # (problems, n), before the projection

    @staticmethod
    def of(
        matrices: Matrices, some: slice, weights: Tensor, is_weighted: bool, has_intercept: bool, dtype: torch.dtype
    ) -> "Grams":
        """Form them from X as it is, and again from X less its means if those have cost too many digits."""
        projector = Projector(intercept_basis(weights, has_intercept))
        designs = Designs(matrices, some, weights, is_weighted and not weights.all(), projector, dtype)
        while True:
            gram = designs.unweighted_gram().mul_(designs.roots).mul_(designs.roots.mT)
            diagonal = gram.diagonal(dim1=1, dim2=2).clone()
            centred = projector.project_gram_(gram).diagonal(dim1=1, dim2=2).sum(1)
            stored, centred = to_host(torch.stack([diagonal.sum(1), centred]))
            if designs.shift is not None or not has_intercept or (stored <= MOST_CANCELLATION * centred).all():
                return Grams(replace(designs, squared_norm=stored[:, None]), gram, diagonal)
            designs = replace(designs, shift=designs.mean().mT)

    def inverses(self, alphas: Array) -> tuple[Tensor, Tensor]:
        """Return (G + alpha·I)⁻¹ for (problems, count) alphas, and a lower bound on the spectrum that each inverts.

        The bound is NaN where rounding has left no Cholesky factor.
        """
        basis, weights = self.designs.projector.basis, self.designs.weights
        # No target has a part along the intercept or in a row of zero weight, so those eigenvalues are free to move.
        null_space = basis @ basis.mT + torch.diag_embed((weights == 0).double())
        gram = self.projected + self.diagonal.sum(1)[:, None, None] * null_space
        identity = torch.eye(weights.shape[1], dtype=torch.float64, device=gram.device)
        lower, failed = torch.linalg.cholesky_ex(
            gram[:, None] + to_device(alphas, gram.device)[..., None, None] * identity
        )
        root = torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False)
        inverse = root.mT @ root
        # The Frobenius norm of an inverse is at least its largest eigenvalue.
        return inverse, inverse.square().sum((2, 3)).rsqrt().masked_fill_(failed != 0, torch.nan)

    def error(self) -> Array:
        """Return, as (problems, 1), how far rounding can have moved an eigenvalue."""
        designs = self.designs
        epsilon = operand_epsilon(designs.dtype, self.projected.device)
        largest = to_host(self.diagonal.amax(1))[:, None]
        return gram_error(designs.squared_norm, largest, designs.matrices.p, designs.dtype, epsilon)


def solve_together(
    grams: Grams, y: Tensor, alpha: Array, adjoint_rhs: AdjointRHS | None, needs_dual: bool, answer: Answer
) -> None:
    """Solve some problems of a batch, and write them to their part of `answer`. One that needs care gets no bound."""
    designs = grams.designs
    some = grams.designs.problems
    device = y.device
    projector, weights = designs.projector, designs.weights
    y = blank_inactive_rows(y, weights) if designs.has_inactive_rows else y
    targets = normalise_targets(y, designs.roots, projector, bool(projector.rank), ALONE)
    right = targets.values * to_device(targets.norms, device)[:, None]
    system = System(right, alpha, None, targets.norms, targets.noise * np.where(targets.norms > 0, targets.norms, 1))
    if adjoint_rhs is not None:
        # A prior lies mostly outside the span of a few rows, so its product with them cancels.
        designs = replace(designs, sums_in_float64=designs.has_kernel and designs.dtype == torch.float32)
        prior = adjoint_prior(adjoint_rhs, designs.mean(), alpha.shape[1])
        system = replace(system, prior=prior)
        right = right - designs.times(prior)

    is_shared = (alpha == alpha[:, :1]).all()
    alphas = alpha[:, :1] if is_shared else alpha
    inverse, smallest_on_device = grams.inverses(alphas)
    solved = inverse @ (right[:, None] if is_shared else right.mT[..., None])
    dual = projector(solved.permute(0, 2, 1, 3).flatten(2))
    check = check_dual(designs, system, dual, designs.dtype)
    assert check.coef is not None

    answer.coef[some] = check.coef
    answer.dual[some] = designs.roots * dual
    answer.intercept[some] = 0
    if projector.rank:
        coef = answer.coef[some]
        shares = projector.basis.square()
        total = weights.sum(1, keepdim=True)
        mean_fit = shares.mT @ designs.stored_times(coef.to(designs.dtype))
        mean_fit += 0 if designs.shift is None else designs.shift.double() @ coef.double()
        answer.intercept[some] = targets.intercept(total, mean_fit[:, 0])
        if adjoint_rhs is not None and adjoint_rhs.intercept is not None:
            answer.dual[some] += shares * adjoint_rhs.intercept[:, None]
            answer.intercept[some] -= to_device(alpha, device) * adjoint_rhs.intercept / total

    smallest = to_host(smallest_on_device)
    squared_norm = np.asarray(designs.squared_norm)
    min_eigenvalue_bound = np.fmax(smallest - alphas - grams.error(), 0)
    errors = check.norms.errors(Sensitivity.of(alpha, min_eigenvalue_bound, 2 * squared_norm), needs_dual)
    # Scales near overflow or underflow, rounded values and alpha = 0 need the care that a problem gets alone.
    is_zero = (targets.norms == 0) & (adjoint_rhs is None)
    is_usual = (smallest > 0) & (alpha > 0) & designs.holds_exact_values()
    is_usual &= is_within(squared_norm, SAFE_SQUARED_NORM[torch.float32])
    is_usual &= is_within(check.norms.coef, SAFE_NORM) | is_zero
    is_usual &= np.abs(to_host(answer.intercept[some])) < SAFE_FACTOR[1]
    lost = np.where(is_usual, torch.finfo(answer.coef.dtype).eps / 2, np.inf)
    answer.errors.assign(some, Errors(errors.bound + lost, errors.estimate + lost, errors.dual))
    answer.conditioning[some] = (squared_norm / min(designs.matrices.n, designs.matrices.p) + alpha) / (
        min_eigenvalue_bound + alpha
    )
