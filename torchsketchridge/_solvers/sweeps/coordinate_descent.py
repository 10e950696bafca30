"""`CoordinateDescent` runs block coordinate descent on the dual, with a Galerkin step after each sweep."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._backend.factor import eigh
from ..._backend.host import Array, to_device
from ..._backend.native_sweeps import Terms
from ..._backend.precision import Precision
from ..._backend.products import column_norms, matmul, slices
from ..._checks.values import check_count
from ..._design import Design
from ..._plan import solves as plan
from ..._plan.costs import ProblemFacts
from ..base import Solver
from ..certificate import norms_after
from ..combinations import independent_combinations
from ..iterative import Group, Iterative
from .deflation import ProjectorTerms, Subspace, leading_subspace, projector_terms
from .sweep import Sweeper, make_sweeper

_DEPENDENT = 1e-5  # an eigenvalue of the normalised Galerkin matrix that float32 cannot tell from zero
_ROUNDING = 1e-13  # the same for the targets' correlations, in float64
# The rest decide only when a round ends, and so the speed. The check that follows decides whether the answer stands.
_GOOD_START = 1e-2  # of the first residual
_PROGRESS = 0.9  # of the best earlier residual
# Measured on dense and sparse features. A slow sweep's estimate is rougher, and one more of them costs less than a
# check that fails.
_LAG, _MARGIN = 0.65, 0.35
_MOST_GAIN = {torch.float32: 2e-5, torch.float64: 1e-12}  # of a round, after which rounding has caught up with u


@dataclass(frozen=True, eq=False, kw_only=True)
class CoordinateDescent(Solver):
    """Sweep the rows in small random blocks, and solve exactly for each block's duals.

    A sweep reads X once, where a step of `PCG` reads it twice, and about ten are enough at a useful alpha. It draws no
    columns, and forms no Gram matrix. If alpha is zero or tiny, `Exact` does the work instead, if it fits in memory.
    `LazyColumns` has no rows to read, and is refused.

    Args:
        max_steps: the most sweeps to make before giving up with a warning. None means 5,000.
    """

    max_steps: int | None = None

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            check_count(self.max_steps, "max_steps")

    def list_attempts(self, design: Design, facts: ProblemFacts, request: plan.Request) -> list[plan.Attempt]:
        if not design.reads_rows:
            raise ValueError("solver=CoordinateDescent() reads rows, and LazyColumns has only columns: use PCG().")
        return plan.by_sweeps(facts, request)


class Sweeping(Iterative):
    """`Sweeping` corrects by sweeps, and takes the best combination of their changes after each."""

    @property
    def solver(self) -> CoordinateDescent:
        return self.requested_solver if isinstance(self.requested_solver, CoordinateDescent) else CoordinateDescent()

    @cached_property
    def _stream(self) -> torch.Generator:
        """Return the generator of row permutations, seeded alike on every rank."""
        (seed,) = self.workspace.randomness.seeds(1)
        return torch.Generator().manual_seed(self.design.gathered(seed)[0])

    def _shuffled(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self._stream, device="cpu")

    @cached_property
    def _sweeper(self) -> Sweeper:
        """Return the workspace's rows in blocks of this attempt's height and precision."""
        attempt = self.attempt
        rows = self._shuffled(self.design.n_rows).to(self.design.device)
        make = partial(make_sweeper, self.design, rows, attempt.dtype, attempt.block_height, attempt.threads)
        return self.workspace.keep(Sweeper, make, attempt.dtype, attempt.block_height)  # type: ignore[type-abstract]

    def _operator(self, alpha: float) -> "_Operator":
        """Return the operator to sweep at this alpha: deflated, and with its diagonal blocks inverted."""
        sweeper = self._sweeper
        workspace = self.workspace
        rows = self._sweeper.rows
        left, right = (part[rows] for part in workspace.keep(ProjectorTerms, partial(projector_terms, self.design)))
        blocks = sweeper.grams + sweeper.in_blocks(left) @ sweeper.in_blocks(right).mT
        vectors, coef, factor = workspace.keep(Subspace, partial(self._subspace, blocks, alpha)).at_alpha(alpha)
        vectors, factor = vectors[rows], factor[rows]
        rounding = 8 * torch.finfo(sweeper.dtype).eps * sweeper.grams.diagonal(dim1=1, dim2=2)
        blocks -= sweeper.in_blocks(factor) @ sweeper.in_blocks(factor).mT
        blocks.diagonal(dim1=1, dim2=2).add_(rounding + alpha)
        inverses = torch.linalg.inv_ex(blocks).inverse.contiguous()
        terms = Terms(sweeper.roots, inverses, torch.cat([left, -factor], 1), torch.cat([right, factor], 1))
        return _Operator(alpha, terms, vectors, coef[sweeper.columns].to(sweeper.dtype), factor)

    def _subspace(self, blocks: Tensor, alpha: float) -> Subspace:
        """Return the subspace to deflate. The blocks sample AAᵀ, and show at no cost whether the rows look alike."""
        roots = (blocks.diagonal(dim1=1, dim2=2).clamp_min(0) + alpha).rsqrt()
        cosines = (blocks * roots[:, :, None] * roots[:, None]).triu(1)
        pairs = max(1, self.design.n_rows * (blocks.shape[1] - 1) / 2)
        likeness = float(self.design.to_host(cosines.square().sum())) / pairs
        sizes = self.attempt.deflation if likeness >= plan.MIN_MEAN_SQUARED_COSINE else ()
        return leading_subspace(self.design, self._sweeper.rows, sizes, alpha, self._sweeper.dtype)

    def group_targets(self, count: int) -> list[slice]:
        """Return groups within the runs of equal alphas, since the targets of a sweep share one."""
        edges = [0, *(np.flatnonzero(np.diff(self.system.alpha)) + 1).tolist(), count]
        runs = ((start, slices(stop - start, self.attempt.group_size)) for start, stop in pairwise(edges))
        return [slice(start + part.start, start + part.stop) for start, parts in runs for part in parts]

    def correct(self, group: Group) -> Tensor:
        """Sweep for an orthonormal basis of the residuals, and mix the changes back into one for each target."""
        design = self.design
        rows = self._sweeper.rows
        residual = group.last.residual
        operator = self._operator(float(group.alpha[0]))
        start = torch.zeros_like(residual)
        if group.initial_dual is not None:
            start = design.projector(group.initial_dual)
            residual = residual - design.gram_times(start, Precision.of(self._sweeper.dtype)) - operator.alpha * start
        right, mixing = _orthonormalised(residual[rows], design)
        if not right.shape[1]:
            return start
        exact_part = operator.vectors.T @ right
        span = _Span(self._sweeper, operator, right - operator.factor @ exact_part, self.attempt.capacity)
        change = start
        norms = [design.to_host(column_norms(residual))]
        for _ in group.steps():
            seen = span.sweep(self._shuffled(len(operator.terms.inverses)))
            dual = torch.addmm(span.dual, operator.vectors, exact_part) @ mixing
            proposed = design.projector(start.index_add(0, rows, dual))
            # AAᵀ @ proposed, from the equation that it nearly solves.
            image = torch.add(group.last.residual, proposed, alpha=-operator.alpha)
            measured = [column_norms(seen @ mixing)[None], norms_after(group.last, proposed, image)]
            report = design.to_host(torch.cat(measured))
            if not np.isfinite(report).all():
                break
            change, norms = proposed, [*norms, report[0]]
            remaining = _remaining(norms)
            is_spent = remaining <= _MOST_GAIN[self._sweeper.dtype] * norms[0]
            if ((group.excess(remaining, report[1:], True) <= 1) | is_spent).all() or _has_stalled(norms):
                break
        return change


@dataclass(frozen=True)
class _Operator:
    """This is M at one alpha, in the sweeper's order, with deflation's V, AᵀV and F."""

    alpha: float
    terms: Terms
    vectors: Tensor
    coef: Tensor
    factor: Tensor


def _remaining(norms: list[Array]) -> Array:
    """Return the residual after the last sweep. The one that it saw, row by row, lags that by most of a sweep."""
    rate = np.clip(np.nan_to_num(norms[-1] / norms[-2]), 0.1, 1)
    return norms[-1] * rate**_LAG * (1 + _MARGIN * rate)


def _has_stalled(norms: list[Array]) -> bool:
    """Return whether the later sweeps have gained nothing.

    After a good start that is rounding's limit, which a new round lowers cheaply, so it is called sooner.
    """
    has_started = (norms[-1] <= _GOOD_START * norms[0]).all()
    if len(norms) < (6 if has_started else 16):
        return False
    recent = max(2, len(norms) // (8 if has_started else 2))
    return not (np.min(norms[-recent:], 0) < _PROGRESS * np.min(norms[1:-recent], 0)).any()


def _orthonormalised(right: Tensor, design: Design) -> tuple[Tensor, Tensor]:
    """Return an (n, r) orthonormal basis of the columns of `right`, and the (r, k) mixing that gives them back."""
    products = design.to_host(right.T @ right)
    if not np.isfinite(products).all():
        return right[:, :0], right[:0]
    squares, combinations = independent_combinations(products, 1.0, _ROUNDING * len(products), design.to_host)
    to_basis = combinations / np.sqrt(squares)
    # With N for the columns' norms and (λ, V) for the eigenpairs, to_basis is N⁻¹Vλ^(-1/2) and mixing is λ^(1/2)VᵀN.
    mixing = (combinations * np.sqrt(squares)).T * products.diagonal()
    return right @ to_device(to_basis, right.device), to_device(mixing, right.device)


class _Span:
    """A `_Span` finds the best dual among all combinations of the sweeps' changes, for all targets together.

    For changes Z a sweep has made W = BᵀZ, so ZᵀMZ is WᵀW plus terms of length n, and needs no pass over X. When the
    span is full it restarts from the answer and the last change.
    """

    def __init__(self, sweeper: Sweeper, operator: _Operator, right: Tensor, capacity: int) -> None:
        self._sweeper = sweeper
        self._operator = operator
        self._right = right
        self._terms = operator.terms
        self._alpha = operator.alpha
        k = right.shape[1]
        capacity = max(capacity, 3 * right.shape[1])
        self._changes = right.new_empty(capacity, len(right))  # Zᵀ
        self._images = right.new_empty(capacity, sweeper.width, dtype=sweeper.dtype)  # Wᵀ
        self._matrix = right.new_zeros(capacity, capacity)
        self._size = 0
        self._solution = right.new_zeros(0, k)
        self.dual = torch.zeros_like(right)
        self._u = self._images.new_zeros(k, sweeper.width)

    def sweep(self, order: Tensor) -> Tensor:
        """Sweep the blocks in this order, and update `dual`. Return the residuals that the sweep saw."""
        terms, k = self._terms, self._right.shape[1]
        if self._size + k > len(self._matrix):
            self._restart()
        new = slice(self._size, self._size + k)
        image = self._images[new].copy_(self._u)
        right = torch.add(self._right, self.dual, alpha=-self._alpha)
        change, seen = self._sweeper.sweep(terms, order, right, terms.right.T @ self.dual, image)
        image -= self._u
        if (operator := self._operator).vectors.shape[1]:
            # The part in V changes nothing, but it is large, and would cancel in the Galerkin matrix.
            inside = operator.factor.T @ change
            change = change - operator.vectors @ inside
            image -= matmul(operator.coef, inside.to(image.dtype)).T
        self._changes[new], self._size = change.T, new.stop
        self._measure(new, image)
        self._solve()
        return seen

    def _measure(self, new: slice, image: Tensor) -> None:
        """Add the rows and columns of the `new` changes to the Galerkin matrix ZᵀMZ."""
        terms, change = self._terms, self._changes[new].T
        block = self._sweeper.design.sum_over_columns(matmul(self._images[: self._size], image.T).double())
        block += matmul(
            self._changes[: self._size], torch.addmm(change, terms.left, terms.right.T @ change, beta=self._alpha)
        )
        self._matrix[: self._size, new], self._matrix[new, : self._size] = block, block.T

    def _solve(self) -> None:
        """Solve the Galerkin system, and move `dual` and u to its answer."""
        matrix = self._matrix[: self._size, : self._size]
        changes = self._changes[: self._size]
        scales = torch.where(matrix.diagonal() > 0, matrix.diagonal().rsqrt(), 0)[:, None]
        values, vectors = eigh((matrix * scales * scales.T).nan_to_num(0, 0, 0))
        vectors = vectors * scales
        inverses = torch.where(values > _DEPENDENT, 1 / values, 0)[:, None]
        # As a correction to the last answer, so that dropping a dependent direction never loses ground.
        previous = torch.nn.functional.pad(self._solution, (0, 0, 0, self._size - len(self._solution)))
        residual = matmul(changes, self._right) - matrix @ previous
        step = self._sweeper.design.agreed(vectors @ (inverses * (vectors.T @ residual)))
        self._solution = previous + step
        self.dual = self.dual + matmul(changes.T, step)
        self._u += matmul(self._images[: self._size].T, step.to(self._u.dtype)).T

    def _restart(self) -> None:
        """Keep only the answer and the last change as its sweep made it, since a combination would gather rounding."""
        k = self._right.shape[1]
        last = slice(self._size - self._right.shape[1], self._size)
        for vectors, answer in ((self._changes, self.dual.T), (self._images, self._u)):
            vectors[k : 2 * k], vectors[:k] = vectors[last], answer
        self._size = 2 * k
        self._measure(slice(0, 2 * k), self._images[: 2 * k])
        self._solution = torch.eye(2 * k, k, dtype=self.dual.dtype, device=self.dual.device)
