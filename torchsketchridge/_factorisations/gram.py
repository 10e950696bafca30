"""The Gram matrix has two factorisations that need no eigenvectors: Cholesky's, and a tridiagonal form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backend.cholesky import CholeskyFactor
from .._backend.factor import smallest_eigenvalue_bound
from .._backend.host import Array
from .._backend.native_blocked import PANEL
from .._backend.precision import EPSILON, HALF, Precision, operand_epsilon
from .._backend.products import column_norms
from .._backend.tensor_cores import TRUNCATION
from .._backend.tridiagonal import BlockTridiagonal
from .._design import Design
from .base import Factorisation, solve_by_alpha

NULL_SPACE_SHIFT = 1.5  # times the Frobenius norm, which bounds every eigenvalue
_GRAM_BLOCK = 512  # the most terms that a matrix product adds in one chain, before it adds up such blocks


@dataclass(frozen=True)
class Gram:
    """A `Gram` holds AAᵀ or AᵀA, with bounds on its rounding.

    The design makes it singular along known directions, in which no right-hand side has a part: the unpenalised span,
    or the columns of zero scale. Shifting their eigenvalue above all others changes no answer, and marks them.
    """

    matrix: Tensor
    null_space_shift: float
    nullity: int  # how many directions
    noise: float  # how far rounding typically moves an eigenvalue
    error: float  # and a cautious bound on that
    precision: Precision
    # A rough precision gives the Gram matrix of a slightly different A, which moves a small eigenvalue far less than
    # a large one. These say how far that moves a singular value: typically, and at most.
    operand_noise: float
    operand_error: float

    def resolves(self, eigenvalue: float, accuracy: float) -> bool:
        """Return whether rounding typically moves an eigenvalue of this size by at most the fraction `accuracy`."""
        return self.noise + 2 * self.operand_noise * math.sqrt(max(0.0, eigenvalue)) <= accuracy * eigenvalue

    def would_resolve_in_single(self, eigenvalue: float, accuracy: float) -> bool:
        """Return whether it would do so but for a rough precision's rounding of the operands."""
        return self.noise - self.operand_noise**2 <= accuracy * eigenvalue

    def exact_bound(self, smallest: float) -> float:
        """Return a lower bound on the exact matrix's spectrum, given one on this matrix's."""
        return max(0.0, math.sqrt(max(0.0, smallest - self.error)) - self.operand_error) ** 2

    @property
    def dtype(self) -> torch.dtype:
        return self.matrix.dtype

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.noise)


def shift_null_space(matrix: Tensor, design: Design, precision: Precision) -> Gram:
    """Shift the known null space of a matrix from `design.gram`, in place, and bound its rounding."""
    dtype = matrix.dtype
    # Float32 holds these squares but at the very end of its range, and an accelerator is ten times as fast in it.
    norms = column_norms(matrix) if matrix.is_cpu else torch.linalg.vector_norm(matrix, dim=1).double()
    sizes = [norms.norm(), matrix.diagonal().max().double()]
    frobenius, largest_diagonal = design.to_host(torch.stack(sizes)).tolist()
    null_space_shift = NULL_SPACE_SHIFT * frobenius or 1.0
    nullity = 0
    if design.is_dual and design.projector.rank and math.isfinite(null_space_shift):
        basis = design.projector.basis.to(dtype)
        nullity = design.projector.rank
        matrix.addmm_(basis * null_space_shift, basis.T)
    elif not design.is_dual and design.scales is not None:
        is_null = design.scales[:, 0] == 0
        matrix.diagonal().add_(is_null.double() * null_space_shift)
        nullity = int(is_null.sum())

    epsilon = max(design.gathered(operand_epsilon(dtype, design.device)))
    # What the projection took off was there when the products were rounded.
    unprojected = design.squared_norm_of_blocks
    noise = epsilon * (NULL_SPACE_SHIFT * frobenius + max(0.0, unprojected - design.trace))
    length = design.n_columns if design.is_dual else design.n_rows
    error = gram_error(unprojected, largest_diagonal, length, dtype, epsilon) + eigenvalue_perturbation(design)
    error += 2 * TRUNCATION * unprojected * (precision == HALF)  # in forming it, and in factorising it
    operand_noise, operand_error = 0.0, 0.0
    if precision.is_rough:
        # A matrix of independent errors has about the norm of its longest row plus that of its longest column.
        across = design.extreme_squares[1] if design.is_dual else unprojected / design.n_rows
        operand_noise = precision.typical_roughness * (math.sqrt(abs(largest_diagonal)) + math.sqrt(across))
        operand_error = precision.roughness * math.sqrt(unprojected)
        if not design.is_dual:  # what the projection takes off AᵀA was not rounded with it
            error += 2 * operand_error * math.sqrt(max(0.0, unprojected - design.trace))
    return Gram(
        matrix, null_space_shift, nullity, noise + operand_noise**2, error, precision, operand_noise, operand_error
    )


def gram_error(trace: Any, largest_diagonal: Any, length: int, dtype: torch.dtype, epsilon: float) -> Any:
    """Return a bound on the norm of the error in a Gram matrix with this trace, whose entries sum `length` terms.

    Rounding the operands, and factorising, each cost 2ε of the trace. Entry (i, j) also errs by up to
    (chain/8)·ε·√(GᵢᵢGⱼⱼ), with signs that differ between entries, and such a matrix has the norm of two rows of it.
    """
    chain = min(length, _GRAM_BLOCK) + length / PANEL
    return 4 * epsilon * trace + chain / 4 * torch.finfo(dtype).eps * abs(largest_diagonal * trace) ** 0.5


def eigenvalue_perturbation(design: Design) -> float:
    """Return how far the design's own inexactness can move an eigenvalue."""
    squared_norms = design.squared_norms
    relative = design.projector.error + design.scale_error
    return 2 * (relative * squared_norms.stored + EPSILON * math.sqrt(squared_norms.inexact * squared_norms.stored))


class _ShiftedSolves(Factorisation):
    """A factorisation of this kind does some work for each alpha."""

    order: int
    device: torch.device

    def inverse(self, alpha: float) -> Callable[[Tensor], Tensor]:
        """Return a function that multiplies by (G + alpha·I)⁻¹."""
        raise NotImplementedError

    def solve(self, right: Tensor, alpha: Array) -> Tensor:
        return solve_by_alpha(lambda columns, value: self.inverse(value)(columns), right, alpha)

    def smallest_eigenvalue(self, alpha: float) -> Tensor:
        return smallest_eigenvalue_bound(self.inverse(alpha), self.order, self.device) - alpha


class Cholesky(_ShiftedSolves):
    """`Cholesky` solves with one factor for each alpha, which it gets from `factor`."""

    def __init__(self, gram: Gram, factor: Callable[[float], CholeskyFactor]) -> None:
        self.order = len(gram.matrix)
        self.device = gram.matrix.device
        self._factor = factor

    def inverse(self, alpha: float) -> Callable[[Tensor], Tensor]:
        return self._factor(alpha).solve


class Tridiagonal(_ShiftedSolves):
    """`Tridiagonal` reduces G once to block tridiagonal form, which then serves every alpha."""

    def __init__(self, gram: Gram) -> None:
        self.order = len(gram.matrix)
        self.device = gram.matrix.device
        self._dtype = gram.dtype
        self.reduction = BlockTridiagonal(gram.matrix)
        self.null_space_shift = gram.null_space_shift

    def inverse(self, alpha: float) -> Callable[[Tensor], Tensor]:
        reduction = self.reduction
        factor = self.reduction.shifted(alpha)
        return lambda right: reduction.rotate_back(factor.solve(reduction.rotate(right))).to(right.dtype)

    def smallest_eigenvalue(self, alpha: float) -> Tensor:
        """Bound the spectrum of the tridiagonal form, which is G's, without a rotation."""
        factor = self.reduction.shifted(alpha)
        return (
            smallest_eigenvalue_bound(
                lambda right: factor.solve(right.to(self._dtype)).double(), self.order, self.device
            )
            - alpha
        )
