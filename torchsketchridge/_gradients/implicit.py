"""The solution's gradients come from implicit differentiation.

With φ for each column and ρ for each row, whose product is alpha times the penalty factor over the weight, the solution
satisfies a symmetric linear system, whose right side is (0, 0, y):

    -φ·coef               + Xᵀ·dual = f
                            1ᵀ·dual = h
    X·coef + 1·intercept  +  ρ·dual = y

Its adjoint is therefore the same system, with the incoming gradients on the right. So `backward` is one more ridge
solve, is itself differentiable, and keeps nothing from the iterations. Gradients are products of the two solutions, so
the certificate holds the duals to `tol` as well as the coefficients.

Alpha's gradient comes through ρ for wide X, and through φ for tall X. The other way round it would be a sum whose
terms cancel, because the longer of `coef` and `dual` has a large part in X's null space.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._backend.host import Array, move
from .._backend.memory import refusing_exhaustion
from .._backend.warnings import warn
from .._checks.values import blank_inactive_rows
from .._problem.base import AdjointRHS, Answer
from .._problem.sets import ProblemSet

Outputs = tuple[Tensor, Tensor, Tensor]  # coef, intercept, dual

# A rank-deficient X has a null space on both sides, and a gradient to a penalty then loses a factor of the system's
# condition number. Up to this much is left alone, because errors of random direction cancel by more.
_HARMLESS_CONDITIONING = 30
# The solver is asked for the digits that this calls for. Its bound allows for the worst direction of every rounding
# error, so only a miss by this factor shows in the gradient.
_BOUND_SLACK = 1000
_FLOAT32_TOL = 1e-5  # under which results are kept in float64


@dataclass(frozen=True)
class Implicit:
    """`Implicit` solves the system above, for one problem or a batch."""

    problems: ProblemSet
    alpha: Array
    tol: float
    check_unchanged: Callable[[], None]
    working: Callable[[], AbstractContextManager[None]]  # the settings and the lock of the forward pass
    columns: list[slice]  # of each block of X that is a tensor
    tightening: float = 1.0  # of tol, for a gradient to a penalty

    def is_met(self, answer: Answer) -> bool:
        """Return whether an answer is accurate enough for its gradients to meet `tol`."""
        return bool((answer.errors.worst <= self.tol * min(1, _BOUND_SLACK * self.tightening)).all())

    def solve_targets(self, y: Tensor, adjoint_rhs: AdjointRHS | None, needs_dual: bool) -> Answer:
        """Solve to the tightened `tol`, keeping float64 results if float32 could not hold that many digits."""
        tol = self.tol * self.tightening
        dtype = torch.float64 if tol < _FLOAT32_TOL else None
        return self.problems.solve_targets(y, self.alpha, tol, dtype, adjoint_rhs=adjoint_rhs, needs_dual=needs_dual)

    def solve(self, f: Tensor | None, h: Tensor | None, y: Tensor | None) -> Outputs:
        """Solve for these right-hand sides.

        A target for which they are not finite, as under a loss scaler, gets NaN.
        """
        weights = self.problems.weights
        h = h if self.problems.settings.fit_intercept else None
        y = None if y is None else blank_inactive_rows(y, weights)
        total = sum(part.sum() for part in (f, h, y) if part is not None)
        y = weights.new_zeros(*weights.shape, self.alpha.shape[-1]) if y is None else y
        if not math.isfinite(total):
            parts = f, None if h is None else h.unsqueeze(-2), y
            is_finite = torch.stack([part.sum(-2).isfinite() for part in parts if part is not None]).all(0)
            keep = is_finite.unsqueeze(-2)
            f, h, y = (
                part if part is None else part.where(mask, 0) for part, mask in ((f, keep), (h, is_finite), (y, keep))
            )
            coef, intercept, dual = self._solve_finite(f, h, y)
            return coef.where(keep, torch.nan), intercept.where(is_finite, torch.nan), dual.where(keep, torch.nan)
        return self._solve_finite(f, h, y)

    def _solve_finite(self, f: Tensor | None, h: Tensor | None, y: Any) -> Outputs:
        answer = self.solve_targets(y, AdjointRHS(f, h), needs_dual=True)
        if not self.is_met(answer):
            warn(f"ridge's backward pass missed tol={self.tol:g}, so gradients are inexact. {answer.advice}")
        return answer.coef, answer.intercept, answer.dual

    def residual(self, y: Tensor | None, coef: Tensor, intercept: Tensor) -> Tensor:
        """Return y - X·coef - intercept at every row, also those of zero weight."""
        fitted = self.problems.fitted(coef.detach(), intercept.detach())
        return self.problems.where_observed((0 if y is None else y.detach()) - fitted)


def solve_for_gradients(
    system: Implicit, y: Tensor, needs_dual: bool, reaches_penalties: bool
) -> tuple[Implicit, Answer]:
    """Return the system with the accuracy that its gradients need, and its forward solve."""
    answer = system.solve_targets(y, None, needs_dual)
    tol = system.tol
    if reaches_penalties and (answer.errors.estimate <= tol).all():
        system = replace(system, tightening=min(1, _HARMLESS_CONDITIONING / answer.conditioning.max()))
        if not (answer.errors.worst <= tol * system.tightening).all():
            answer = system.solve_targets(y, None, needs_dual)
    if (answer.errors.estimate <= tol).all() and not system.is_met(answer):
        warn(f"ridge met tol={tol:g}, but its gradients need more digits than that, and are inexact. {answer.advice}")
    return system, answer


def gradient_of_x(duals: tuple[Tensor, Tensor], coefs: tuple[Tensor, Tensor], dtype: torch.dtype) -> Tensor:
    """Return -(c̄bᵀ + cb̄ᵀ), given the solution's dual c and coef b, each with the adjoint's."""
    return torch.cat(duals[::-1], -1).to(dtype).neg() @ torch.cat([coef.mT for coef in coefs], -2).to(dtype)


class _Solve(torch.autograd.Function):
    """This is the solve as an autograd function. Its backward pass calls it again, so it has every derivative."""

    @staticmethod
    def forward(
        ctx: Any,
        phi: Tensor | None,
        rho: Tensor | None,
        weights: Tensor,
        f: Tensor | None,
        h: Tensor | None,
        y: Tensor | None,
        system: Implicit,
        known: Outputs | None,
        *blocks: Tensor,
    ) -> Outputs:
        outputs = known or system.solve(*(part if part is None else part.detach() for part in (f, h, y)))
        ctx.system = system
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(phi, rho, weights, y if weights.requires_grad else None, *outputs, *blocks)
        return outputs

    @staticmethod
    @refusing_exhaustion
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        """Solve the adjoint system, and multiply its solution by the forward one.

        With (b, c) for coef and dual, and (b̄, c̄) for the adjoint's, φ's gradient is b̄·b, and ρ's is -c̄·c.
        """
        phi, rho, weights, y, coef, intercept, dual, *blocks = ctx.saved_tensors
        system, needs = ctx.system, ctx.needs_input_grad
        system.check_unchanged()
        phi_gradient = weights_gradient = None
        with system.working():
            if torch.is_grad_enabled():  # for a higher derivative
                adjoint = _Solve.apply(phi, rho, weights, *gradients, system, None, *blocks)
            else:
                adjoint = system.solve(*(part if part is None else part.detach() for part in gradients))
            adjoint_coef, adjoint_intercept, adjoint_dual = adjoint
            block_gradients: list[Tensor | None] = [None] * len(blocks)
            for number, (block, columns) in enumerate(zip(blocks, system.columns, strict=True)):
                if needs[8 + number]:
                    pairs = (dual, adjoint_dual), (coef[..., columns, :], adjoint_coef[..., columns, :])
                    gradient = gradient_of_x(*pairs, system.problems.settings.dtype)
                    block_gradients[number] = move(gradient, block.device, block.dtype).reshape(block.shape)
            if needs[0]:
                phi_gradient = (adjoint_coef.double() * coef).sum_to_size(phi.shape)
            if needs[2] and not weights.all():
                # ρ is infinite at a zero weight. The one-sided derivative there is a product of residuals.
                residuals = system.residual(y, coef, intercept)
                residuals *= system.residual(gradients[2], adjoint_coef, adjoint_intercept)
                slopes = (residuals / torch.from_numpy(system.alpha).to(dual.device).unsqueeze(-2)).sum(-1)
                weights_gradient = torch.where((weights == 0) & slopes.isfinite(), slopes, 0)
            rho_gradient = -adjoint_dual * dual if needs[1] else None
            results = (phi_gradient, rho_gradient, weights_gradient, *adjoint, None, None, *block_gradients)
        return tuple(result if need else None for result, need in zip(results, needs, strict=True))


def attach_implicit(
    system: Implicit,
    answer: Answer,
    blocks: list[Tensor],
    y: Tensor,
    alpha: Tensor,
    weights: Tensor | None,
    factors: Tensor | None,
) -> Outputs:
    """Return the answer's tensors, joined to the graph. The penalty `factors` have the shape (..., p, 1 or k)."""
    weights = system.problems.weights if weights is None else weights
    alpha = alpha.to(weights.device).unsqueeze(-2)
    phi, ratio = factors, None
    if alpha.requires_grad and answer.dual.shape[-2] > answer.coef.shape[-2]:
        ratio = alpha / alpha.detach()
        alpha = alpha.detach()
        phi = ratio if factors is None else ratio * factors
    rho = None  # only its derivatives are used
    if alpha.requires_grad or weights.requires_grad:
        rho = alpha / torch.where(weights > 0, weights, 1)[..., None]
    known = answer.coef, answer.intercept, answer.dual
    coef, intercept, dual = _Solve.apply(phi, rho, weights, None, None, y, system, known, *blocks)
    return coef, intercept, dual if ratio is None else dual / ratio
