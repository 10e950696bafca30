"""A sketch is an estimator of its own, so it is differentiated as it was computed, with its draws fixed."""

import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import move
from .._checks.values import blank_inactive_rows
from .._problem.batch import Batch
from .._problem.single import Answer, Problem
from .._solvers import Sketch, Solver
from .._solvers.sketch.estimator import replay
from .implicit import Outputs


def attach_sketch(
    problem: Problem | Batch,
    answer: Answer,
    blocks: list[Tensor],
    y: Tensor,
    alpha: Tensor,
    weights: Tensor | None,
    factors: Tensor | None,
) -> Outputs:
    peak.sketch_gradient(sum(block.numel() for block in blocks)).require(problem.device)
    weights = problem.weights if weights is None else weights
    y, alpha, *blocks = (move(tensor, problem.device, torch.float64) for tensor in (y, alpha, *blocks))
    X = blocks[0] if len(blocks) == 1 else torch.cat(blocks, -1)
    X, y = (blank_inactive_rows(tensor, weights) for tensor in (X.reshape(*weights.shape, -1), y))
    batch = [tensor if isinstance(problem, Batch) else tensor[None] for tensor in (X, y, alpha, weights)]
    problems = map(problem.alone, range(len(X))) if isinstance(problem, Batch) else [problem]
    replayed = [
        _replay(tensors, factors, own, draws, solver)
        for *tensors, own, (solver, draws) in zip(*batch, problems, answer.draws, strict=True)
    ]
    values = (answer.coef, answer.intercept, answer.dual)
    graphs = (
        torch.stack(parts).view_as(value) for parts, value in zip(zip(*replayed, strict=True), values, strict=True)
    )
    coef, intercept, dual = (value + (graph - graph.detach()) for value, graph in zip(values, graphs, strict=True))
    return coef, intercept, dual


def _replay(
    tensors: list[Tensor], factors: Tensor | None, problem: Problem, draws: list[tuple[Tensor, Tensor]], solver: Solver
) -> Outputs:
    assert isinstance(solver, Sketch)
    (X, y, alpha, weights), model = tensors, problem.model
    shares = weights / weights.sum()
    root = (torch.where(weights > 0, weights, 1).sqrt() * (weights > 0))[:, None]
    x_mean, y_mean = (shares @ values * model.fit_intercept for values in (X, y))
    columns, targets = root * (X - x_mean), root * (y - y_mean)
    if factors is None and not model.standardize:
        dual = replay(columns, targets, alpha, draws, solver)
        coef = columns.T @ dual
        return coef, y_mean - x_mean @ coef, root * dual

    factors = torch.ones_like(x_mean) if factors is None else factors[:, 0]
    unpenalised = (factors == 0).nonzero()[:, 0]
    factors = torch.where(factors.isinf(), 0, factors)
    if model.standardize:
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
