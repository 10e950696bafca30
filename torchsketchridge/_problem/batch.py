"""A batch of dense problems. Small ones get a candidate together; any that the certificate refuses is solved alone."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import native, peak
from .._backend.collectives import ALONE
from .._backend.host import Array, move, to_device, to_host
from .._backend.precision import chain_rounding, operand_epsilon
from .._backend.products import slices
from .._backend.progress import track
from .._backend.speeds import speeds
from .._checks.values import as_tensor, blank_inactive_rows, can_share, exact_below, share
from .._design import Projector, normalise_targets
from .._design.projector import intercept_basis
from .._factorisations.gram import gram_error
from .._solvers import Exact, System
from .._solvers.certificate import Sensitivity, check_dual
from .._solvers.sketch.sampling import Randomness, draw_device
from .._solvers.system import Errors
from .._storage import compute_dtype, open_storage
from .._storage.base import Rounding
from .._storage.blocks import Scratch
from .sets import Place, ProblemSet
from .single import AdjointRHS, Answer, Problem, ProblemSettings

_MOST_ROWS_TOGETHER = 512
# Subtract the means before multiplying when ‖X‖_F² is over this multiple of the centred one, or float32 loses digits.
_MOST_UNCENTRED_ENERGY = 16
_SUM_LENGTH = 256  # without the kernels, longer sums go in pieces, which float64 adds up


class Matrices:
    """X with any leading dimensions, as a list of matrices. It is never copied whole, whatever its strides."""

    def __init__(self, X: Tensor | np.ndarray) -> None:
        self.limit = exact_below(X.dtype)
        X = share(X) if isinstance(X, np.ndarray) and can_share(X) else X
        self._X: Any = X
        self.count, self.n, self.p = math.prod(X.shape[:-2]), int(X.shape[-2]), int(X.shape[-1])
        if isinstance(X, Tensor):
            self._X = X = X.detach()
            with contextlib.suppress(RuntimeError):  # raised if the leading dimensions cannot be joined in place
                self._X = X.view(self.count, self.n, self.p)
        self.dtype = compute_dtype(as_tensor(self[0][:1, :1], "X").dtype)

    def __getitem__(self, index: int) -> Any:
        return self._X[tuple(map(int, np.unravel_index(index, self._X.shape[:-2])))]

    def stack(self, some: slice) -> Tensor:
        if self._X.ndim == 3:
            return as_tensor(self._X[some], "X")
        return torch.stack([as_tensor(self[index], "X") for index in range(some.start, some.stop)])


@dataclass(frozen=True)
class _Designs:
    """The designs of some consecutive problems, as one operator with a leading dimension."""

    matrices: Matrices
    problems: slice
    weights: Tensor
    has_dead_rows: bool
    projector: Projector
    dtype: torch.dtype
    shift: Tensor | None = None  # (problems, 1, p)
    energy: Array | float = 0.0  # (problems, 1): ‖DZ‖_F²
    sums_in_float64: bool = False  # in products with Z, which the kernels can do without converting it
    comm = ALONE

    @property
    def roots(self) -> Tensor:
        return self.weights.sqrt()[..., None]

    @cached_property
    def has_kernel(self) -> bool:
        first = as_tensor(self.matrices[self.problems.start], "X")
        return self.weights.is_cpu and native.accepts(first)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Z, a few problems at a time."""
        matrices, start, device = self.matrices, self.problems.start, self.weights.device
        scratch = Scratch(self.dtype, device)
        for some in slices(len(self.weights), 2 * speeds(device).block_elements // (matrices.n * matrices.p)):
            block = matrices.stack(slice(start + some.start, start + some.stop)).to(device)
            block = blank_inactive_rows(block, self.weights[some]) if self.has_dead_rows else block
            if self.shift is not None or block.dtype != self.dtype:
                out = scratch.flat(block.numel(), matrices.n * matrices.p).view(block.shape).copy_(block)
                block = out if self.shift is None else out.sub_(self.shift[some])
            yield some, block if block.stride(2) == 1 else block.contiguous()

    def unweighted_gram(self) -> Tensor:
        return torch.cat([block @ block.mT for _, block in self.blocks()]).double()

    def combine_rows(self, vectors: Tensor) -> Tensor:
        """Zᵀ @ vectors."""
        vectors = vectors.to(self.dtype)
        out = vectors.new_empty(len(vectors), vectors.shape[2], self.matrices.p)
        for some, block in self.blocks():
            torch.bmm(vectors[some].mT, block, out=out[some])
        return out.mT

    def stored_times(self, coef: Tensor) -> Tensor:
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
        norms: Any = np.sqrt(self.energy)  # one for each problem, where a single design has a float
        return Rounding(*(chain_rounding(length, dtype, epsilon) * norms for length in lengths))


class Batch(ProblemSet):
    """The problems of a batch, with one leading dimension on every tensor. Small ones are first tried together."""

    def __init__(
        self,
        matrices: Matrices,
        weights: Tensor | None,
        model: ProblemSettings,
        randomness: Randomness,
        device: torch.device,
    ) -> None:
        self._matrices, self._is_weighted, self._randomness = matrices, weights is not None, randomness
        self.model, self.dtype, self.device = model, model.dtype, device
        shape = matrices.count, matrices.n
        self._weights = torch.ones(shape, dtype=torch.float64, device=device) if weights is None else weights.detach()
        self._kept: dict[tuple[int, int, torch.dtype], tuple[_Designs, Tensor, Tensor]] = {}  # for the backward pass
        self._seeds: list[int] = []

    @property
    def weights(self) -> Tensor:
        return self._weights

    def _start(
        self, y: Tensor, alpha: Array, tol: float | None, dtype: torch.dtype, loads: AdjointRHS | None, needs_dual: bool
    ) -> Answer:
        matrices, k = self._matrices, y.shape[2]
        count, n, p = matrices.count, matrices.n, matrices.p
        peak.batch_solution(count, n, p, k, dtype).require(self.device)
        coef = torch.empty(count, k, p, dtype=dtype, device=self.device).mT
        tensors = coef, self.weights.new_empty(count, k), self.weights.new_empty(count, n, k)
        answer = Answer(*tensors, Errors.uniform(np.inf, alpha.shape), np.empty(0), Exact(), 0, np.ones(alpha.shape))
        if self._solves_together(k):
            assert tol is not None
            factors = 1 if (alpha == alpha[:, :1]).all() else k
            budget = 8 * speeds(self.device).block_elements
            for precision in dict.fromkeys([max(dtype, matrices.dtype, key=lambda kind: kind.itemsize), torch.float64]):
                groups = slices(count, budget // max(p * k, 4 * n * max(n * factors, k)))
                groups = [some for some in groups if not (answer.errors.worst[some] <= tol).all()]
                for some in groups:
                    self._propose(answer, some, precision, y[some], alpha[some], loads and loads.at(some), needs_dual)
                answer.passes += bool(groups) * (4 if loads is None else 6)

        return answer

    def _unsolved(self, answer: Answer, tol: float | None) -> Iterator[tuple[Place, Problem]]:
        missed = np.flatnonzero(~(answer.errors.worst <= (tol or 0)).all(1))
        for index in track(missed.tolist(), "solving", "problem"):
            yield (index,), self.alone(index)

    def _placed(self, error: ValueError, place: Place) -> ValueError:
        return type(error)(f"In problem {place[0]} of the batch: {error}")

    def fitted(self, coef: Tensor, intercept: Tensor) -> Tensor:
        parts = zip(range(self._matrices.count), coef.double(), intercept, strict=True)
        return torch.stack([open_storage(self._matrices[index], self.device).times(w) + b for index, w, b in parts])

    def _solves_together(self, targets: int) -> bool:
        matrices, model = self._matrices, self.model
        is_plain = model.solver in (None, Exact()) and model.penalty_factors is None and not model.standardize
        is_small = max(matrices.n, targets) * matrices.p <= 4 * speeds(self.device).block_elements
        return is_plain and is_small and matrices.n <= _MOST_ROWS_TOGETHER

    def alone(self, index: int) -> Problem:
        """Return one problem of the batch. It draws the same at each solve, so that backward passes repeat."""
        if not self._seeds:
            stream = self._randomness.stream()
            self._seeds = torch.randint(
                1 << 62, (self._matrices.count,), generator=stream, device=draw_device(stream)
            ).tolist()
        randomness = Randomness(torch.Generator().manual_seed(self._seeds[index]))
        weights = self.weights[index] if self._is_weighted else None
        return Problem(open_storage(self._matrices[index], self.device), weights, self.model, randomness)

    def _designs(self, some: slice, dtype: torch.dtype) -> tuple[_Designs, Tensor, Tensor]:
        """The operator, its projected Gram matrices, and their diagonals before the projection."""
        key, weights = (some.start, some.stop, dtype), self.weights[some]
        if key in self._kept:
            return self._kept[key]
        projector = Projector(intercept_basis(weights, self.model.fit_intercept))
        designs = _Designs(self._matrices, some, weights, self._is_weighted and not weights.all(), projector, dtype)
        while True:
            gram = designs.unweighted_gram().mul_(designs.roots).mul_(designs.roots.mT)
            diagonal = gram.diagonal(dim1=1, dim2=2).clone()
            centred = projector.project_gram_(gram).diagonal(dim1=1, dim2=2).sum(1)
            energy, centred = to_host(torch.stack([diagonal.sum(1), centred]))
            if designs.shift is not None or not projector.rank or (energy <= _MOST_UNCENTRED_ENERGY * centred).all():
                break
            designs = replace(designs, shift=designs.combine_rows(projector.basis.square()).mT)
        result = replace(designs, energy=energy[:, None]), gram, diagonal
        if 16 * self._matrices.n <= self._matrices.p:
            self._kept[key] = result
        return result

    def _propose(
        self,
        answer: Answer,
        some: slice,
        dtype: torch.dtype,
        y: Tensor,
        alpha: Array,
        loads: AdjointRHS | None,
        needs_dual: bool,
    ) -> None:
        """One Cholesky solve of each dual system."""
        designs, gram, diagonal = self._designs(some, dtype)
        projector, roots, weights = designs.projector, designs.roots, designs.weights
        y = blank_inactive_rows(y, weights) if designs.has_dead_rows else y
        targets = normalise_targets(y, roots, projector, self.model.fit_intercept, ALONE)
        shares, norms = projector.basis.square(), to_device(targets.norms, self.device)[:, None]
        system = System(
            targets.values * norms,
            alpha,
            None,
            targets.norms,
            targets.noise * np.where(targets.norms > 0, targets.norms, 1),
        )
        right = system.targets
        if loads is not None:
            # A prior lies mostly outside the span of a few rows, so its product with them cancels.
            designs = replace(designs, sums_in_float64=designs.has_kernel and dtype == torch.float32)
            prior = self._prior(designs, loads, alpha.shape[1])
            system, right = replace(system, prior=prior), right - designs.times(prior)

        # Lift the directions in which no target has a part: the intercept's, and the rows of zero weight.
        lift = diagonal.sum(1)[:, None, None]
        gram = gram + lift * (projector.basis @ projector.basis.mT + torch.diag_embed((weights == 0).double()))
        penalties = alpha[:, :1] if (alpha == alpha[:, :1]).all() else alpha
        identity = torch.eye(len(gram[0]), dtype=torch.float64, device=self.device)
        shifted = gram[:, None] + to_device(penalties, self.device)[:, :, None, None] * identity
        lower, failed = torch.linalg.cholesky_ex(shifted)
        root = torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False)
        inverse = root.mT @ root
        right = right[:, None] if penalties.shape[1] == 1 else right.mT[..., None]
        dual = projector((inverse @ right).permute(0, 2, 1, 3).flatten(2))
        check = check_dual(designs, system, dual, dtype)
        assert check.coef is not None

        answer.coef[some] = check.coef
        coef = answer.coef[some]
        answer.dual[some], answer.intercept[some] = roots * dual, 0
        if self.model.fit_intercept:
            total = weights.sum(1)[:, None, None]
            offset = shares.mT @ designs.stored_times(coef.to(dtype))
            offset += 0 if designs.shift is None else designs.shift.double() @ coef.double()
            answer.intercept[some] = (targets.anchor + targets.along / total.sqrt() - offset)[:, 0]
            if loads is not None and loads.intercept is not None:
                answer.dual[some] += shares * loads.intercept[:, None]
                answer.intercept[some] -= to_device(alpha, self.device) * loads.intercept / total[:, 0]

        # The Frobenius norm of an inverse is at least its largest eigenvalue.
        smallest = to_host((inverse.square().sum((2, 3)).rsqrt()).masked_fill_(failed != 0, torch.nan))
        epsilon, energy = operand_epsilon(dtype, self.device), np.asarray(designs.energy)
        error = gram_error(energy, to_host(diagonal.amax(1))[:, None], self._matrices.p, dtype, epsilon)
        floor = np.fmax(smallest - penalties - error, 0)
        errors = check.norms.errors(Sensitivity.of(alpha, floor, 2 * energy), needs_dual)
        # Scales near overflow or underflow, rounded values and alpha = 0 need the care that a problem gets alone.
        sizes, largest = (
            check.norms.coef,
            self._matrices.limit**2 * to_host(weights.masked_fill(weights == 0, 1e300).amin(1)),
        )
        is_usual = (smallest > 0) & (alpha > 0) & (energy > 1e-12) & (energy < 1e20) & self._is_exact(designs, largest)
        is_usual = is_usual & (((sizes > 1e-15) & (sizes < 1e15)) | ((targets.norms == 0) & (system.prior is None)))
        is_usual &= np.abs(to_host(answer.intercept[some])) < 1e30
        lost = np.where(is_usual, torch.finfo(coef.dtype).eps / 2, np.inf)
        answer.errors.assign(some, Errors(errors.bound + lost, errors.estimate + lost, errors.dual))
        answer.conditioning[some] = (energy / min(self._matrices.n, self._matrices.p) + alpha) / (floor + alpha)

    @staticmethod
    def _is_exact(designs: _Designs, largest: Array) -> Array:
        """Whether every value is surely one that float64 holds exactly."""
        limit = designs.matrices.limit
        shift = 0 if designs.shift is None or limit == math.inf else to_host(designs.shift.abs().amax(2))
        return (4 * np.asarray(designs.energy) < largest[:, None]) & (2 * shift < limit)

    def _prior(self, designs: _Designs, loads: AdjointRHS, k: int) -> Tensor:
        """mean·h - f."""
        shape = len(designs.weights), k, self._matrices.p
        prior = torch.zeros(shape, dtype=designs.dtype, device=self.device).mT
        if loads.intercept is not None and designs.projector.rank:
            mean = designs.combine_rows(designs.projector.basis.square())
            mean = mean if designs.shift is None else mean + designs.shift.mT
            prior.addcmul_(mean, loads.intercept[:, None].to(designs.dtype))
        return prior if loads.coef is None else prior.sub_(move(loads.coef, self.device, designs.dtype))
