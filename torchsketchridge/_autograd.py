"""Gradients of the solution, by implicit differentiation.

With ρ = alpha / w for each row, the solution satisfies a symmetric linear system, whose right side is (0, 0, y):

    -coef                 + Xᵀ·dual = f
                            1ᵀ·dual = h
    X·coef + 1·intercept  +  ρ·dual = y

Its adjoint is therefore the same system, with the incoming gradients on the right. So `backward` is one more
ridge solve, is itself differentiable, and keeps nothing from the iterations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._batch import Batch
from ._linalg.precision import without_autocast
from ._memory import require
from ._problem import Answer, Problem
from ._solvers import Sketch
from ._solvers.sketch import replay
from ._warnings import warn

Outputs = tuple[Tensor, Tensor, Tensor]  # coef, intercept, dual


@dataclass(frozen=True)
class Implicit:
    """The system above, for one problem or a batch."""

    problem: Problem | Batch
    alpha: Tensor
    tol: float
    is_tall: bool
    check_unchanged: Callable[[], None]

    def fit(self, y: Tensor) -> Answer:
        if not self.is_tall:
            return self.problem.fit(y, self.alpha, self.tol)
        # The dual of a tall X is a small residual over alpha, so it needs that many more digits than coef.
        return self.problem.fit(y, self.alpha, max(self.tol / self._amplification(), 1e-11), torch.float64)

    def _amplification(self) -> float:
        rows = self.problem.weights.shape[-1]
        return 1 + (self.problem.mean_square * rows / float(self.alpha.min()) if self.problem.mean_square else 1e8)

    def solve(self, f: Tensor | None, h: Tensor | None, y: Tensor | None) -> Outputs:
        problem = self.problem
        near_singular = self.problem.mean_square * 1e-7 > float(self.alpha.min())
        dtype = torch.float64 if self.is_tall or near_singular else problem.dtype
        mean = problem.mean[..., None]
        h = h if problem.fit_intercept else None
        # Substituting coef = prior + rest leaves an ordinary ridge problem for the rest.
        prior = mean.new_zeros(*mean.shape[:-1], self.alpha.shape[-1], dtype=dtype) if f is None else -f.to(dtype)
        if h is not None:
            prior.addcmul_(mean.to(dtype), h.to(dtype).unsqueeze(-2))
        targets = -problem.centred_times(prior)
        answer = self.fit(targets if y is None else targets + y)
        if not (answer.error <= self.tol).all():
            warn(f"ridge's backward pass missed tol={self.tol:g}, so gradients are inexact. {answer.trouble}")
        intercept, dual = answer.intercept - (mean.to(dtype).mT @ prior)[..., 0, :], answer.dual
        if h is not None:
            share = h / problem.weights.sum(-1, keepdim=True)
            dual = dual + problem.weights[..., None] * share.unsqueeze(-2)
            intercept = intercept - self.alpha.to(h.device) * share
        return answer.coef.add_(prior), intercept, dual

    def residual(self, y: Tensor | None, coef: Tensor, intercept: Tensor) -> Tensor:
        coef = coef.detach().double()
        offset = self.problem.mean[..., None, :].double() @ coef + intercept.detach().unsqueeze(-2)
        return (0 if y is None else y.detach()) - self.problem.centred_times(coef) - offset


def watch(X: Any) -> Callable[[], None]:
    """A check that an array has not been refilled, from a sample of it. Autograd watches only tensors."""
    if not isinstance(X, np.ndarray):
        return lambda: None
    sample = X[:: 1 + len(X) // 256, :: 1 + X.shape[1] // 256]
    before = sample.copy()

    def check() -> None:
        if not np.array_equal(sample, before):
            raise RuntimeError("X was changed between ridge and the backward pass, which needs it: pass X.copy().")

    return check


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        X: Tensor | None,
        rho: Tensor,
        weights: Tensor,
        f: Tensor | None,
        h: Tensor | None,
        y: Tensor | None,
        system: Implicit,
        known: Outputs | None,
    ) -> Outputs:
        with without_autocast(system.problem.device):
            outputs = known or system.solve(*(part if part is None else part.detach() for part in (f, h, y)))
        ctx.system = system
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(X, rho, weights, y if weights.requires_grad else None, *outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        X, rho, weights, y, coef, intercept, dual = ctx.saved_tensors
        system, needs = ctx.system, ctx.needs_input_grad
        system.check_unchanged()
        adjoint = _Solve.apply(X, rho, weights, *gradients, system, None)
        adjoint_coef, adjoint_intercept, adjoint_dual = adjoint
        X_gradient = weights_gradient = None
        with without_autocast(system.problem.device):
            if needs[0]:
                dtype = torch.float64 if system.is_tall else system.problem.dtype
                left = -torch.cat([adjoint_dual, dual], -1).to(dtype)
                X_gradient = (left @ torch.cat([coef.mT.to(dtype), adjoint_coef.mT.to(dtype)], -2)).to(X)
            if needs[2] and not weights.all():
                # ρ is infinite at a zero weight. The one-sided derivative there is a product of residuals.
                residuals = system.residual(y, coef, intercept)
                residuals *= system.residual(gradients[2], adjoint_coef, adjoint_intercept)
                weights_gradient = (residuals / system.alpha.to(dual.device).unsqueeze(-2)).sum(-1) * (weights == 0)
            results = (X_gradient, -adjoint_dual * dual, weights_gradient, *adjoint, None, None)
        return tuple(result if need else None for result, need in zip(results, needs, strict=True))


def attach_implicit(
    system: Implicit, answer: Answer, X: Tensor | None, y: Tensor, alpha: Tensor, weights: Tensor | None
) -> Outputs:
    """The answer's tensors, joined to the graph."""
    weights = system.problem.weights if weights is None else weights
    rho = alpha.to(weights.device).unsqueeze(-2) / torch.where(weights > 0, weights, 1)[..., None]
    return _Solve.apply(X, rho, weights, None, None, y, system, (answer.coef, answer.intercept, answer.dual))


def attach_sketch(
    problem: Problem | Batch, answer: Answer, X: Tensor, y: Tensor, alpha: Tensor, weights: Tensor | None
) -> Outputs:
    """A sketch is an estimator of its own, so it is differentiated as it was computed, with its draws fixed."""
    assert isinstance(answer.solver, Sketch)
    require(32 * X.numel(), problem.device, "the gradient of a Sketch", "Use the default solver, which copies no X.")
    X, y, alpha = (tensor.to(problem.device, torch.float64) for tensor in (X, y, alpha))
    weights = problem.weights if weights is None else weights
    batch = [tensor if isinstance(problem, Batch) else tensor[None] for tensor in (X, y, alpha, weights)]
    replayed = []
    for rows, targets, penalty, row_weights, draws in zip(*batch, answer.draws, strict=True):
        shares = row_weights / row_weights.sum() * problem.fit_intercept
        root = (torch.where(row_weights > 0, row_weights, 1).sqrt() * (row_weights > 0))[:, None]
        row_mean, target_mean = shares @ rows, shares @ targets
        centred = root * (rows - row_mean)
        dual = replay(centred, root * (targets - target_mean), penalty, draws, answer.solver)
        coef = centred.T @ dual
        replayed.append((coef, target_mean - row_mean @ coef, root * dual))
    values = (answer.coef, answer.intercept, answer.dual)
    graphs = (
        torch.stack(parts).view_as(value) for parts, value in zip(zip(*replayed, strict=True), values, strict=True)
    )
    coef, intercept, dual = (value + (graph - graph.detach()) for value, graph in zip(values, graphs, strict=True))
    return coef, intercept, dual
