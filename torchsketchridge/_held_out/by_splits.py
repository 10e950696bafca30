"""Splits are cross-validated by the cheapest route that can serve them."""

from collections.abc import Iterator

import numpy as np

from .._backend.host import Array, to_host
from .._factorisations.hat import ByLeftVectors
from .._plan import held_out as plan
from .._plan.held_out import Route
from .._problem.base import DEFAULT_TOL
from .._problem.single import Problem
from .base import FEWEST_ROWS_TO_SCORE, CVTargets, HeldOutMethod, Residuals, shifted, typical_size
from .by_factorisation import ByFactorisation
from .by_gram import gram_residuals
from .by_krylov import krylov_residuals
from .by_refits import refit_residuals
from .fold import SMALLEST_SHARE, kept_shares
from .losses import is_constant_within
from .splits import Split


class BySplits(HeldOutMethod):
    """`BySplits` holds out any splits. The plan picks one `Route` for all those that need no refit."""

    def __init__(
        self,
        problem: Problem,
        splits: list[Split],
        name: str,
        maker: ByLeftVectors | None = None,
        shares: Array | None = None,
    ) -> None:
        """Take `maker` in place of the problem's own factorisation, and the tested splits' `kept_shares` if known."""
        self._problem = problem
        self.splits = splits
        self.name = name
        self._maker = maker
        tested = [split for split in splits if len(split.test)]
        self._kept_shares = shares = kept_shares(problem.design, tested) if shares is None else shares
        # Training rows that leave an unpenalised term undetermined need the least-norm choice that a refit makes.
        self._refitted = [split for split, share in zip(tested, shares, strict=True) if share < SMALLEST_SHARE]
        self._not_refitted = [split for split, share in zip(tested, shares, strict=True) if share >= SMALLEST_SHARE]
        self._smallest_share = float(shares[shares >= SMALLEST_SHARE].min(initial=1))
        self._tested = [split.test for split in tested]
        self._are_complements = all(split.train is None for split in self._not_refitted)
        self._is_partition = self._are_complements and sum(len(split.test) for split in tested) <= problem.n_active

    def with_problem(self, problem: Problem) -> "BySplits":
        maker = self._maker and self._maker.with_design(problem.design)
        return BySplits(problem, self.splits, self.name, maker, self._kept_shares)

    def scores_each_split(self, task: CVTargets) -> bool:
        if task.loss is None or task.loss.is_additive or typical_size(self._tested) < FEWEST_ROWS_TO_SCORE:
            return False
        return not (task.loss.needs_spread and is_constant_within(to_host(task.active_y), self._tested))

    def is_piecewise(self, task: CVTargets, alphas: Array) -> bool:
        if self._refitted or not self._is_partition or alphas[0] == 0:
            return True
        return self._route(task, alphas) != Route.FACTORISATION

    def _route(self, task: CVTargets, alphas: Array) -> Route:
        """Return the route for the splits that share their work. Tiny test sets always go by the factorisation."""
        problem, solver = self._problem, self._problem.settings.solver
        sizes = np.array([len(split.test) for split in self._not_refitted])
        if self._maker is not None or (self._are_complements and sizes.min() < 3 and solver.may_factorise):
            return Route.FACTORISATION
        targets = task.y.shape[1] if task.target_slices is None else -(-task.y.shape[1] // len(alphas))
        alpha = float(problem.units.design_alpha(alphas)[0])
        request = plan.SplitFacts(sizes, self._are_complements, len(alphas), targets, alpha, DEFAULT_TOL[problem.dtype])
        return plan.route_for_splits(
            problem.workspace.facts(), request, may_factorise=solver.may_factorise, may_iterate=solver.may_iterate
        )

    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        """Yield the residuals of the splits and alphas that need refits, and then those of all the rest."""
        yield from refit_residuals(task, self._refitted, alphas, may_lack_covariates=True)
        zeros = int(alphas[0] == 0)
        if zeros:  # the least-norm solution goes by each fold's own numerical rank
            yield from refit_residuals(
                task.with_target_slices(task.target_slices and task.target_slices[:1]), self._not_refitted, alphas[:1]
            )
            task = task.with_target_slices(task.target_slices and task.target_slices[1:])
            alphas = alphas[1:]
        if len(alphas) and self._not_refitted:
            yield from shifted(self._by_route(self._route(task, alphas), task, alphas), zeros)

    def _by_route(self, route: Route, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        if route == Route.FACTORISATION:
            for sets in _in_batches(self._not_refitted, self._problem.n_active):
                yield from ByFactorisation(self._problem, sets, self._smallest_share, maker=self._maker).residuals(
                    task, alphas
                )
        elif route == Route.GRAM:
            yield from gram_residuals(task, self._not_refitted, alphas, self._smallest_share)
        elif route == Route.REFITS:
            yield from refit_residuals(task, self._not_refitted, alphas)
        else:
            yield from krylov_residuals(
                task, self._not_refitted, alphas, self._smallest_share, route == Route.KRYLOV_ON_GRAM
            )


def _in_batches(splits: list[Split], n_rows: int) -> Iterator[list[Array]]:
    """Yield lists of test sets with at most n rows in all, so that repeated folds take no more memory than one."""
    sets, size = list[Array](), 0
    for split in splits:
        if size + len(split.test) > n_rows:
            yield sets
            sets, size = [], 0
        sets.append(split.test)
        size += len(split.test)
    yield sets
