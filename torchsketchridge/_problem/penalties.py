"""`penalty_factor`, checked; and the problems that differ from one another only in their blocks' factors."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array, move, to_device, to_host
from .._backend.memory import fits
from .._backend.progress import track
from .._checks import limits
from .._checks.values import as_tensor
from .._design.build import rescaled
from .._factorisations import Factorisations
from .._solvers import Exact
from .._solvers.sketch.sampling import Randomness
from .._solvers.system import Errors
from .._storage import Storage
from .._storage.base import scaled
from .sets import Place, ProblemSet
from .single import AdjointRHS, Answer, Problem, ProblemSettings

_WIDEST_RATIO = 1e20  # between the factors of problems that share their measurements


@dataclass(frozen=True)
class PenaltyFactors:
    """Still joined to the autograd graph."""

    values: Tensor  # in float64: (columns,), (blocks,) or (blocks, k)
    widths: tuple[int, ...] | None  # of the blocks, if there is one row for each

    @property
    def is_per_target(self) -> bool:
        return self.values.ndim == 2

    def by_column(self) -> Tensor:
        return self.values if self.widths is None else for_each_column(self.values, self.widths)


def for_each_column(by_block: Tensor, widths: tuple[int, ...]) -> Tensor:
    return torch.cat([row.expand(width, *row.shape) for row, width in zip(by_block, widths, strict=True)])


def check_penalty_factor(
    penalty_factor: Any, columns: int, widths: tuple[int, ...] | None, device: torch.device
) -> PenaltyFactors | None:
    if penalty_factor is None:
        return None
    values = as_tensor(penalty_factor, "penalty_factor")
    is_per_block = widths is not None and values.ndim in (1, 2) and len(values) == len(widths) and values.numel() > 0
    if not is_per_block and values.shape != (columns,):
        forms = f"or for each of its {len(widths)} blocks, or (blocks, targets)" if widths else "or pass ColumnBlocks"
        raise ValueError(
            f"penalty_factor has shape {tuple(values.shape)}: give one number for each of X's {columns} "
            f"columns, {forms}."
        )
    if is_per_block and values.shape == (columns,) and widths != (1,) * columns:
        raise ValueError("penalty_factor could be for X's columns or for its blocks: drop the blocks that are empty.")
    limits.TARGETS.check(math.prod(values.shape[1:]), "penalty_factor")
    values = move(values, device, torch.float64)
    if not (values >= 0).all():
        kind = "NaN" if values.isnan().any() else "a negative number"
        raise ValueError(
            f"penalty_factor holds {kind}, at index {(~(values >= 0)).nonzero()[0].tolist()}: use 1 for the usual "
            "penalty, 0 for none, and infinity to leave a column out."
        )
    return PenaltyFactors(values, widths if is_per_block else None)


class BlockGramCache:
    """The problems that multiply each block's factors in `base` by a number.

    They share its pass over X, and one Gram matrix for each block: any of theirs is a weighted sum of those.
    """

    def __init__(self, base: Problem) -> None:
        widths = base.storage.block_widths
        assert widths is not None and base.model.penalty_factors is not None
        self.base, self.widths = base, widths
        self._grams: list[Tensor | None] = []
        self._dtype: torch.dtype | None = None

    @cached_property
    def energies(self) -> Array:
        """‖A‖_F² of each block. Zero for one that is unpenalised, constant, or lost to the covariates."""
        design = self.base.design
        projected_out = scaled(design.covariate_loadings.T, design.scales).square().sum(1)
        parts = torch.stack([design.column_squares, projected_out]).split(self.widths, 1)
        kept, lost = design.comm.to_host(design.comm.all_reduce(torch.stack([part.sum(1) for part in parts], 1)))
        return np.where(kept > 1e-14 * lost, kept, 0)

    def member(self, multipliers: Array) -> Problem:
        base = self.base
        assert base.model.penalty_factors is not None
        by_column = for_each_column(to_device(multipliers, base.device), self.widths)
        design = rescaled(base.design, by_column.rsqrt()[:, None])
        factors = Factorisations(design, functools.partial(self._gram, multipliers, by_column))
        member = base.with_factors(base.model.penalty_factors * by_column, design, factors)
        if self._dtype is not None and not member.is_trivial:
            factors.gram(max(self._dtype, design.precision, key=lambda dtype: dtype.itemsize))  # so the plan knows
        return member

    def _gram(self, multipliers: Array, by_column: Tensor, dtype: torch.dtype) -> Tensor:
        grams, design = self._block_grams(dtype), self.base.design
        if not design.is_dual:
            assert grams[0] is not None
            scales = by_column.rsqrt()
            return (grams[0] * scales).mul_(scales[:, None]).to(dtype)
        # Float64 adds them up, so that the rounding does not grow with the number of blocks.
        total = torch.zeros(design.n_rows, design.n_rows, dtype=torch.float64, device=design.device)
        for gram, multiplier in zip(grams, multipliers.tolist(), strict=True):
            if gram is not None:
                total.add_(gram, alpha=1 / multiplier)
        return total.to(dtype)

    def _block_grams(self, dtype: torch.dtype) -> list[Tensor | None]:
        design = self.base.design
        if self._dtype is None or self._dtype.itemsize < dtype.itemsize:
            self._grams, self._dtype = [], None
            count = len(self.widths) if design.is_dual else 1
            peak.block_grams(design.gram_order, count, dtype).require(design.device, design.comm)
            blocks = range(count) if design.is_dual else [None]
            self._grams = [design.gram(dtype, block) if self._is_penalised(block) else None for block in blocks]
            self._dtype = dtype
        return self._grams

    def _is_penalised(self, block: int | None) -> bool:
        design = self.base.design
        assert design.scales is not None
        return block is None or not design.comm.all(not design.scales.split(self.widths)[block].any())

    @property
    def has_room(self) -> bool:
        design = self.base.design
        needed = peak.block_grams(design.gram_order, len(self.widths), torch.float64).size
        return not self.base.model.avoids_gram and design.comm.all(fits(needed, design.device))


class ByTarget(ProblemSet):
    """One X, with its own penalty factors for each target. Targets that have the same are solved together."""

    def __init__(
        self,
        storage: Storage,
        weights: Tensor | None,
        model: ProblemSettings,
        randomness: Randomness,
        factors: Tensor,
        family: BlockGramCache | None = None,
    ) -> None:
        """`factors` are (blocks, k). If `family` is given, they multiply its base's."""
        self.storage, self.model, self.dtype, self.device = storage, model, model.dtype, storage.device
        self._plain = Problem(storage, weights, model, randomness)
        self._distinct, self._place = np.unique(to_host(factors).T, axis=0, return_inverse=True)
        self._given_family, self._families = family, dict[bytes, BlockGramCache]()
        self.n_targets = factors.shape[1]

    @property
    def weights(self) -> Tensor:
        return self._plain.weights

    def groups(self) -> Iterator[tuple[Array, Problem]]:
        """The targets of each problem. It is made anew, since the factorisations of all might not fit."""
        for number in track(range(len(self._distinct)), "solving", "group"):
            yield np.flatnonzero(self._place.ravel() == number), self._problem(self._distinct[number])

    def _problem(self, factors: Array) -> Problem:
        if self._given_family is not None:
            return self._given_family.member(factors)
        is_usual = (factors > 0) & (factors < math.inf)
        pattern = np.where(is_usual, 1.0, factors)
        if pattern.tobytes() not in self._families:
            self._families = {pattern.tobytes(): BlockGramCache(self._alone(pattern, len(self._distinct)))}
        family, multipliers = self._families[pattern.tobytes()], np.where(is_usual, factors, 1.0)
        is_moderate = (multipliers < _WIDEST_RATIO).all() and (multipliers > 1 / _WIDEST_RATIO).all()
        shares = is_moderate and len(self._distinct) > 1 and family.has_room
        return family.member(multipliers) if shares else self._alone(factors, 1)

    def _alone(self, factors: Array, expected_solves: int) -> Problem:
        assert self.storage.block_widths is not None
        by_column = for_each_column(to_device(factors, self.device), self.storage.block_widths)
        return self._plain.with_model(replace(self.model, penalty_factors=by_column, expected_solves=expected_solves))

    def _start(
        self, y: Tensor, alpha: Array, tol: float | None, dtype: torch.dtype, loads: AdjointRHS | None, needs_dual: bool
    ) -> Answer:
        k = len(alpha)
        self._plain.require_room(self._plain.solution_need(k))
        coef = torch.empty(self.storage.n_local_columns, k, dtype=dtype, device=self.device)
        tensors = coef, self.weights.new_empty(k), self.weights.new_empty(len(y), k)
        return Answer(*tensors, Errors.uniform(np.inf, k), np.empty(0), Exact(), 0, np.ones(k))

    def _unsolved(self, answer: Answer, tol: float | None) -> Iterator[tuple[Place, Problem]]:
        return (((..., targets), problem) for targets, problem in self.groups())

    def fitted(self, coef: Tensor, intercept: Tensor) -> Tensor:
        return self._plain.fitted(coef, intercept)
