"""A sketch is an estimator of its own, so it is differentiated as it was computed, with its draws fixed."""

import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import move
from .._checks.values import blank_inactive_rows
from .._problem.base import Answer
from .._problem.sets import ProblemSet
from .._problem.single import Problem
from .._solvers import Sketch, Solver
from .._solvers.sketch.estimator import replay
from .implicit import Outputs


def attach_sketch(
    problems: ProblemSet,
    answer: Answer,
    blocks: list[Tensor],
    y: Tensor,
    alpha: Tensor,
    weights: Tensor | None,
    factors: Tensor | None,
) -> Outputs:
    """Return the answer's tensors, with the gradients of a replay of its draws that autograd can follow."""
    peak.sketch_gradient(sum(block.numel() for block in blocks)).require(problems.device)
    weights = problems.weights if weights is None else weights
    y, alpha, *blocks = (move(tensor, problems.device, torch.float64) for tensor in (y, alpha, *blocks))
    X = blocks[0] if len(blocks) == 1 else torch.cat(blocks, -1)
    X = blank_inactive_rows(X.reshape(*weights.shape, -1), weights)
    y = blank_inactive_rows(y, weights)
    replayed = [
        _replay(problem, X[place], y[place], alpha[place], weights[place], factors, solver, draws)
        for (place, problem), (solver, draws) in zip(problems.members(), answer.draws, strict=True)
    ]
    coefs, intercepts, duals = zip(*replayed, strict=True)
    return _with_graph(answer.coef, coefs), _with_graph(answer.intercept, intercepts), _with_graph(answer.dual, duals)


def _with_graph(value: Tensor, replayed: tuple[Tensor, ...]) -> Tensor:
    """Return a tensor with the very bits of `value`, and the gradients of each problem's replay."""
    graph = torch.stack(replayed).view_as(value)
    return value + (graph - graph.detach())


def _replay(
    problem: Problem,
    X: Tensor,
    y: Tensor,
    alpha: Tensor,
    weights: Tensor,
    factors: Tensor | None,
    solver: Solver,
    draws: list[tuple[Tensor, Tensor]],
) -> Outputs:
    """Compute one problem's estimate again, from X as a dense matrix."""
    assert isinstance(solver, Sketch)
    settings = problem.settings
    shares = weights / weights.sum()
    root = (torch.where(weights > 0, weights, 1).sqrt() * (weights > 0))[:, None]
    x_mean, y_mean = (shares @ values * settings.fit_intercept for values in (X, y))
    columns = root * (X - x_mean)
    targets = root * (y - y_mean)
    if factors is None and not settings.standardize:
        dual = replay(columns, targets, alpha, draws, solver)
        coef = columns.T @ dual
        return coef, y_mean - x_mean @ coef, root * dual

    factors = torch.ones_like(x_mean) if factors is None else factors[:, 0]
    unpenalised = (factors == 0).nonzero()[:, 0]
    factors = torch.where(factors.isinf(), 0, factors)
    if settings.standardize:
        differences = X - X[weights.argmax()]  # which makes a constant column exactly zero
        factors = factors * (shares @ (differences - shares @ differences).square())
        assert problem.design.scales is not None
        factors = factors * (problem.design.scales[:, 0] > 0)  # a column may be constant only up to rounding
    scales = torch.where(factors > 0, factors, 1).rsqrt() * (factors > 0)
    covariates = columns[:, unpenalised]
    inverse = covariates.T
    if (known := problem.design.covariates) is not None:  # which has settled their rank
        inverse = known.to_basis @ torch.linalg.pinv(covariates @ known.to_basis)
    projected, right = (values - covariates @ (inverse @ values) for values in (columns * scales, targets))
    dual = replay(projected, right, alpha, draws, solver)
    dual = dual - covariates @ (inverse @ dual)
    coef = scales[:, None] * (projected.T @ dual)
    coef = coef.index_add(0, unpenalised, inverse @ (targets - columns @ coef))
    return coef, y_mean - x_mean @ coef, root * dual
