"""Splits are cross-validated by the cheapest route that can serve them."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from .._backend.host import Array, to_host
from .._backend.precision import DEFAULT_TOL
from .._factorisations.hat import ByLeftVectors
from .._plan import held_out as plan
from .._plan.held_out import Route
from .._problem.single import Problem
from .base import FEWEST_ROWS_TO_SCORE, CVTargets, HeldOutMethod, Residuals, shifted, typical_size
from .by_downdates import downdate_residuals
from .by_factorisation import ByFactorisation
from .by_gram import gram_residuals
from .by_krylov import krylov_residuals
from .by_refits import refit_residuals
from .coverage import SMALLEST_SHARE, with_coverage
from .losses import is_constant_within
from .splits import Split


class BySplits(HeldOutMethod):
    """`BySplits` holds out any splits. The plan picks a `Route` for the small test sets, and one for the rest."""

    splits: list[Split]

    def __init__(self, problem: Problem, splits: list[Split], name: str, maker: ByLeftVectors | None = None) -> None:
        """Take splits that have been through `with_coverage`, and `maker` in place of the problem's factorisation."""
        self._problem = problem
        self.splits = splits
        self.name = name
        self._maker = maker
        tested = [split for split in splits if len(split.test)]
        self._tested = [split.test for split in tested]
        self._refitted = [split for split in tested if split.share < SMALLEST_SHARE]
        self._shared = [split for split in tested if split.share >= SMALLEST_SHARE]
        self._exact_routes: list[tuple[Route, list[Split]]] | None = None

    @staticmethod
    def of(problem: Problem, splits: list[Split], name: str) -> "BySplits":
        """Return the method for splits as they were given or drawn."""
        return BySplits(problem, with_coverage(problem.design, splits), name)

    def with_problem(self, problem: Problem) -> "BySplits":
        return BySplits(problem, self.splits, self.name, self._maker and self._maker.with_design(problem.design))

    def scores_each_split(self, task: CVTargets) -> bool:
        if task.loss is None or task.loss.is_additive or typical_size(self._tested) < FEWEST_ROWS_TO_SCORE:
            return False
        return not (task.loss.needs_spread and is_constant_within(to_host(task.active_y), self._tested))

    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        """Yield the residuals of the splits and alphas that need refits, and then those of all the rest."""
        yield from refit_residuals(task, self._refitted, alphas)
        zeros = int(alphas[0] == 0)
        if zeros:  # the least-norm solution goes by each fold's own numerical rank
            own = task.target_slices
            yield from refit_residuals(task.with_target_slices(own and own[:1]), self._shared, alphas[:1])
            task, alphas = task.with_target_slices(own and own[1:]), alphas[1:]
        for route, splits in self._routes(task, alphas) if len(alphas) and self._shared else ():
            yield from shifted(self._by_route(route, task, splits, alphas), zeros)

    def _routes(self, task: CVTargets, alphas: Array) -> list[tuple[Route, list[Split]]]:
        """Return each route with its splits. Routes that factorise stay, since later alphas can reuse their work."""
        if self._maker is not None:
            return [(Route.FACTORISATION, self._shared)]
        if self._exact_routes is not None:
            return self._exact_routes
        problem, solver = self._problem, self._problem.settings.solver
        facts = problem.workspace.facts()
        request = plan.SplitFacts(
            sizes=np.array([len(split.test) for split in self._shared]),
            are_complements=np.array([split.train is None for split in self._shared]),
            unpenalised=problem.design.projector.rank,
            alphas=len(alphas),
            targets=task.y.shape[1] if task.target_slices is None else -(-task.y.shape[1] // len(alphas)),
            alpha=float(problem.units.design_alpha(alphas)[0]),
            tol=DEFAULT_TOL[problem.dtype],
            may_factorise=solver.may_factorise,
            may_iterate=solver.may_iterate,
        )
        is_apart = plan.small_sets(facts, request)
        routes = [(Route.FACTORISATION, list(compress(self._shared, is_apart)))] if is_apart.any() else []
        if not is_apart.all():
            route = plan.route_for_splits(facts, request.select(~is_apart))
            routes.append((route, list(compress(self._shared, ~is_apart))))
        if all(route in (Route.FACTORISATION, Route.GRAM) for route, _ in routes):
            self._exact_routes = routes
        return routes

    def _by_route(self, route: Route, task: CVTargets, splits: list[Split], alphas: Array) -> Iterator[Residuals]:
        if route == Route.FACTORISATION:
            return ByFactorisation(self._problem, splits, maker=self._maker).residuals(task, alphas)
        if route == Route.GRAM:
            return (gram_residuals if self._problem.design.is_dual else downdate_residuals)(task, splits, alphas)
        if route == Route.REFITS:
            return refit_residuals(task, splits, alphas)
        return krylov_residuals(task, splits, alphas, uses_gram=route == Route.KRYLOV_ON_GRAM)
