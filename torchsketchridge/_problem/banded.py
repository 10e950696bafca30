"""Problems that differ only in their blocks' penalty factors share their work on X."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device, to_host
from .._backend.precision import Precision
from .._backend.progress import track
from .._checks.penalties import for_each_column
from .._design import Design
from .._design.build import rescaled
from .._factorisations import Factorisations
from .._factorisations.blocks import BlockGrams
from .sets import OnOneX, Place
from .single import Problem

_WIDEST_RATIO = 1e20  # of a multiplier to 1, within which a shared Gram matrix stays in range
_EXPLAINED = 1e-14  # what the covariates leave of a block, over what they take, under which it is rounding


def block_traces(design: Design) -> Array:
    """Return each block's ‖A‖_F². It is zero for one that is unpenalised, constant, or lost to the covariates."""
    widths = design.source.block_widths or (design.n_local_columns,)
    parts = torch.stack([design.column_squares, design.explained_squares]).split(widths, 1)
    kept, lost = design.to_host(design.sum_over_columns(torch.stack([part.sum(1) for part in parts], 1)))
    return np.where(kept > _EXPLAINED * lost, kept, 0)


class BandedProblems:
    """These are the problems that multiply each block's factors in `base` by a number.

    They share its pass over X, and one Gram matrix for each block: any of theirs is a weighted sum of those.
    """

    def __init__(self, base: Problem) -> None:
        widths = base.storage.block_widths
        assert widths is not None and base.settings.penalty_factors is not None
        self.base = base
        self.widths = widths

    @cached_property
    def _grams(self) -> BlockGrams:
        return BlockGrams(self.base.design, self.widths)

    @property
    def has_room(self) -> bool:
        """Return whether the blocks' Gram matrices would fit in memory."""
        return not self.base.settings.avoids_gram and self._grams.has_room

    @cached_property
    def traces(self) -> Array:
        return block_traces(self.base.design)

    def member(self, multipliers: Array) -> Problem:
        """Return the problem with these (blocks,) multipliers, which must be positive and finite."""
        base = self.base
        assert base.settings.penalty_factors is not None
        by_column = for_each_column(to_device(multipliers, base.device), self.widths)
        design = rescaled(base.design, by_column.rsqrt()[:, None])
        factorisations = Factorisations(design, functools.partial(self._grams.gram, multipliers))
        settings = replace(base.settings, penalty_factors=base.settings.penalty_factors * by_column)
        member = base.with_settings(settings, base.workspace_for(factorisations))
        if self._grams.dtype is not None and not member.is_trivial:
            # So that the plan counts on it.
            factorisations.gram(Precision.of(torch.promote_types(self._grams.dtype, design.precision)))
        return member


class ByTarget(OnOneX):
    """This gives each target its own penalty factors on one X. Targets that have the same are solved together."""

    def __init__(self, plain: Problem, factors: Tensor, banded: BandedProblems | None = None) -> None:
        """Take X and its settings from `plain`. The (blocks, k) `factors` multiply those of any `banded.base`."""
        super().__init__(plain)
        self._distinct, self._place = np.unique(to_host(factors).T, axis=0, return_inverse=True)
        self._given = banded
        self._latest: dict[bytes, BandedProblems] = {}  # at most one, by which blocks are unpenalised or left out

    def members(self) -> Iterator[tuple[Place, Problem]]:
        """Yield each problem with its targets. It is made anew, since the factorisations of all might not fit."""
        for number in track(range(len(self._distinct)), "solving", "group"):
            yield (..., np.flatnonzero(self._place.ravel() == number)), self._member(self._distinct[number])

    def _member(self, factors: Array) -> Problem:
        """Return the problem with these factors for the blocks. It shares the blocks' Gram matrices if that pays."""
        if self._given is not None:
            return self._given.member(factors)
        is_usual = (factors > 0) & (factors < math.inf)
        pattern = np.where(is_usual, 1.0, factors)
        multipliers = np.where(is_usual, factors, 1.0)
        if pattern.tobytes() not in self._latest:
            self._latest = {pattern.tobytes(): BandedProblems(self._alone(pattern, len(self._distinct)))}
        banded = self._latest[pattern.tobytes()]
        is_moderate = (multipliers < _WIDEST_RATIO).all() and (multipliers > 1 / _WIDEST_RATIO).all()
        if is_moderate and len(self._distinct) > 1 and banded.has_room:
            return banded.member(multipliers)
        return self._alone(factors, 1)

    def _alone(self, factors: Array, expected_solves: int) -> Problem:
        """Return the problem with these factors for the blocks, which shares no work with any other."""
        widths = self._plain.storage.block_widths
        assert widths is not None
        by_column = for_each_column(to_device(factors, self.device), widths)
        return self._plain.with_settings(
            replace(self.settings, penalty_factors=by_column, expected_solves=expected_solves)
        )
