"""Targets that are missing in different rows are problems of their own, which share one Gram matrix.

Such a problem's unpenalised span holds the whole one's, cut down to its rows. So its A is some rows of the whole A,
projected once more.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import Precision
from .._backend.products import add_lower_gram, mirror_lower, take_columns
from .._backend.progress import track
from .._design import Design
from .._factorisations import Factorisations
from .sets import OnOneX, Place, ProblemSet
from .single import Problem

_KEPT_BYTES = 1 << 30  # of the patterns' factorisations, which a search comes back to
_LEAST_SHARE = 0.1  # of ‖A‖_F²: rows with less would inherit too much of the whole matrix's rounding


@dataclass(frozen=True)
class Patterns:
    """`Patterns` are the distinct sets of rows in which the targets are observed."""

    masks: Array  # (patterns, n)
    of_target: Array  # (k,)

    @staticmethod
    def of(observed: Tensor) -> "Patterns":
        """Return the patterns of an (n, k) mask."""
        by_target = observed.T.cpu().numpy()
        _, first, place = np.unique(np.packbits(by_target, 1), axis=0, return_index=True, return_inverse=True)
        return Patterns(by_target[first], place.ravel())

    def among(self, targets: Array) -> Iterator[tuple[int, Array]]:
        """Yield each pattern that some of these targets have, with their places among them."""
        own = self.of_target[targets]
        for pattern in track(np.unique(own).tolist(), "fitting", "pattern"):
            yield pattern, np.flatnonzero(own == pattern)


class PatternProblems:
    """These are the problems that each keep one pattern's rows of `base`. With `keeps`, each is made only once."""

    def __init__(self, base: Problem, patterns: Patterns, keeps: bool = False) -> None:
        self.base = base
        self.patterns = patterns
        self._keeps = keeps
        self._members: dict[int, Problem] = {}
        self._in_passing: Problem | None = None

    def member(self, pattern: int) -> Problem:
        """Return a pattern's problem. Past a budget, its factorisations last only until another is asked for."""
        member = self._members.get(pattern) or self._new_member(self.patterns.masks[pattern])
        if not self._keeps or member is self.base:
            return member
        self._members[pattern] = member
        if self._in_passing not in (None, member):
            self._in_passing.workspace.factorisations.release()
        has_room = list(self._members).index(pattern) * 16 * self.base.design.gram_order**2 < _KEPT_BYTES
        self._in_passing = None if has_room else member
        return member

    def _new_member(self, mask: Array) -> Problem:
        base = self.base
        observed = to_device(mask, base.device)
        rows = base.select_active(observed).nonzero()[:, 0]
        if len(rows) == base.n_active:
            return base
        member = base.with_weights(base.weights * observed, base.settings.solver)
        if len(self.patterns.masks) == 1 and base.settings.expected_solves == 1:
            return member
        design, whole = member.design, base.design
        member = member.with_settings(replace(member.settings, expected_solves=len(self.patterns.masks)))
        factor = float(np.exp(design.units.log_alpha_factor - whole.units.log_alpha_factor))
        can_share = design.is_dual == whole.is_dual and design.trace >= _LEAST_SHARE * factor * whole.trace > 0
        factorisations = Factorisations(design, partial(self._gram, design, rows, factor) if can_share else None)
        return member.with_settings(member.settings, member.workspace_for(factorisations))

    def _gram(self, design: Design, rows: Tensor, factor: float, precision: Precision) -> Tensor:
        """Return the Gram matrix of a design on some rows, given the factor from the whole's units to its own."""
        dtype = precision.accumulator
        whole = self.base.design
        gram = self.base.workspace.factorisations.gram(Precision.of(dtype)).matrix
        if design.is_dual:
            return design.projector.project_gram_(take_columns(gram[rows], rows).mul_(factor)).to(dtype)
        is_absent = torch.ones(whole.n_rows, dtype=torch.bool, device=whole.device).index_fill_(0, rows, False)
        lost = torch.zeros_like(gram)
        for _, block in whole.row_blocks(gram.dtype, is_absent.nonzero()[:, 0]):
            add_lower_gram(lost, block.T, Precision.of(gram.dtype))
        gram = gram - mirror_lower(lost)
        if design.projector.rank:
            basis = whole.weights.new_zeros(whole.n_rows, design.projector.rank)
            loadings = whole.transposed_times(basis.index_copy_(0, rows, design.projector.basis), torch.float64)
            gram.addmm_(loadings.to(gram.dtype), loadings.T.to(gram.dtype), alpha=-1)
        if design.scales is not None:  # which leave out the columns that are constant in these rows
            gram.mul_(design.scales != 0).mul_(design.scales.T != 0)
        return gram.mul_(factor).to(dtype)


class ByRows(OnOneX):
    """This solves each target of other problems on its own rows. `known` has done work on the only such problem."""

    def __init__(self, whole: ProblemSet, patterns: Patterns, known: PatternProblems | None = None) -> None:
        super().__init__(whole.plain)
        self._whole = whole
        self._patterns = patterns
        self._known = known

    def members(self) -> Iterator[tuple[Place, Problem]]:
        every = np.arange(len(self._patterns.of_target))
        for place, base in self._whole.members():
            problems = self._known or PatternProblems(base, self._patterns)
            for pattern, own in self._patterns.among(every[place]):
                yield (..., every[place][own]), problems.member(pattern)

    def where_observed(self, values: Tensor) -> Tensor:
        return values.where(to_device(self._patterns.masks[self._patterns.of_target].T, self.device), 0)

    def _placed(self, error: ValueError, place: Place) -> ValueError:
        return about_target(error, int(place[-1][0]))


def about_target(error: ValueError, target: int) -> ValueError:
    """Return an error that arose on one target's own rows, with which target that was."""
    return error if isinstance(error, MemoryError) else ValueError(f"On the rows that have target {target}: {error}")
