"""The system of `implicit.py` is an operation here that `torch.func` can transform.

A transform hides the values of its tensors from all code but an operation's `forward`. So this one takes X itself, and
the problem is opened there. Its derivatives are plain tensor code around one more call of the same operation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .implicit import gradient_of_x


class Operands(NamedTuple):
    """These define the system and its right side. Each but `factors` has the same batch dimensions in front."""

    X: Tensor  # (n, p)
    weights: Tensor | None  # (n,)
    factors: Tensor | None  # (p,), as given, for their values alone
    phi: Tensor | None  # (p, k), for its derivatives alone
    alpha: Tensor  # (k,)
    f: Tensor | None  # (p, k)
    h: Tensor | None  # (k,)
    y: Tensor | None  # (n, k)


# It returns coef, intercept and dual, and then any reports. Each has the targets last.
Solve = Callable[[Operands], tuple[Tensor, ...]]
_OF_THE_MATRIX = 3  # how many of the first operands have no dimension for the targets


class FunctionalSolve(torch.autograd.Function):
    """This is called with a `Solve` and then the `Operands`, one by one."""

    @staticmethod
    def forward(solve: Solve, *operands: Any) -> tuple[Tensor, ...]:
        return solve(Operands(*operands))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.solve, *operands = inputs
        ctx.reports = len(output) - 3
        ctx.mark_non_differentiable(*output[3:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*operands, *output[:3])
        ctx.save_for_forward(*operands, *output[:3])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        *saved, coef, intercept, dual = ctx.saved_tensors
        given = Operands(*saved)
        needs = Operands(*ctx.needs_input_grad[1:])
        adjoint = given._replace(f=gradients[0], h=gradients[1], y=gradients[2])
        f, h, y = FunctionalSolve.apply(ctx.solve, *adjoint)
        of_x = of_weights = of_phi = of_alpha = None
        if needs.X:
            of_x = gradient_of_x((dual, y), (coef, f), torch.promote_types(given.X.dtype, torch.float32))
        if needs.weights:
            products = _residuals(given, coef, intercept, dual) * _residuals(adjoint, f, h, y)
            of_weights = (products / given.alpha[..., None, :]).sum(-1)
        if needs.phi:
            of_phi = f.double() * coef
        if needs.alpha:
            of_alpha = -(y * _unweighted_dual(given, coef, intercept, dual)).sum(-2)
        results = of_x, of_weights, None, of_phi, of_alpha, f, h, y
        return None, *(result if need else None for result, need in zip(results, needs, strict=True))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> tuple[Tensor | None, ...]:
        """Solve for the change in the right side, less the change in the matrix times the solution."""
        *saved, coef, intercept, dual = ctx.saved_tensors
        given = Operands(*saved)
        change = Operands(*tangents)
        alpha = given.alpha[..., None, :]
        f, h, y = (
            torch.zeros_like(like) if part is None else part
            for part, like in zip(change[-3:], (coef, intercept, dual), strict=True)
        )
        at_zero_weight: Tensor | int = 0
        if change.X is not None:
            moved = change.X.to(coef.dtype)
            f = f - moved.mT @ dual.to(coef.dtype)
            y = y - moved @ coef
        if change.phi is not None:
            f = f + change.phi * coef
        if change.alpha is not None:
            y = y - change.alpha[..., None, :] * _unweighted_dual(given, coef, intercept, dual)
        if change.weights is not None and given.weights is not None:
            pull = change.weights[..., None] * _residuals(given, coef, intercept, dual)
            y = y + _over_weights(pull, given.weights)
            # A row of zero weight is not in the system, so the dual that it gains goes to the right side.
            at_zero_weight = torch.where(given.weights[..., None] > 0, 0, pull / alpha)
            f = f - given.X.nan_to_num(0, 0, 0).to(coef.dtype).mT @ at_zero_weight.to(coef.dtype)
            h = h - at_zero_weight.sum(-2)
        of_coef, of_intercept, of_dual = FunctionalSolve.apply(ctx.solve, *given._replace(f=f, h=h, y=y))
        return of_coef.to(coef.dtype), of_intercept, of_dual + at_zero_weight, *[None] * ctx.reports

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], solve: Solve, *operands: Any) -> tuple[Any, ...]:
        """Solve a batch of problems. If they share their matrix, as a Jacobian's do, they are only more targets."""
        size, dims = info.batch_size, in_dims[1:]
        if Operands(*dims).factors is not None:
            raise ValueError("vmap cannot map over penalty_factor, which all problems of a batch share: loop over it.")
        stacked = [_stacked(operand, dim, size) for operand, dim in zip(operands, dims, strict=True)]
        if any(dim is not None for dim in dims[:_OF_THE_MATRIX]):
            results = FunctionalSolve.apply(solve, *Operands(*stacked)._replace(factors=Operands(*operands).factors))
            return results, (0,) * len(results)
        joined = (part if part is None else part.movedim(0, -2).flatten(-2) for part in stacked[_OF_THE_MATRIX:])
        results = FunctionalSolve.apply(solve, *operands[:_OF_THE_MATRIX], *joined)
        return tuple(part.unflatten(-1, (size, -1)) for part in results), tuple(part.ndim - 1 for part in results)


def _stacked(operand: Tensor | None, dim: int | None, size: int) -> Any:
    """Return an operand with the mapped dimension first. One that lacks it is repeated, without a copy."""
    if operand is None:
        return None
    return operand.expand(size, *operand.shape) if dim is None else operand.movedim(dim, 0)


def _over_weights(values: Tensor, weights: Tensor | None) -> Tensor:
    return values if weights is None else values / torch.where(weights > 0, weights, 1)[..., None]


def _unweighted_dual(given: Operands, coef: Tensor, intercept: Tensor, dual: Tensor) -> Tensor:
    """Return the dual over the weights. Its limit at a zero weight matters to second derivatives."""
    return dual if given.weights is None else _residuals(given, coef, intercept, dual) / given.alpha[..., None, :]


def _residuals(given: Operands, coef: Tensor, intercept: Tensor, dual: Tensor) -> Tensor:
    """Return y - X·coef - intercept. The dual gives it without cancellation, except at a row of zero weight."""
    assert given.weights is not None
    fitted = given.X.nan_to_num(0, 0, 0).double() @ coef.double() + intercept[..., None, :]
    direct = -fitted if given.y is None else given.y - fitted
    is_known = given.X.isfinite().all(-1, keepdim=True) & direct.isfinite()
    from_dual = given.alpha[..., None, :] * _over_weights(dual, given.weights)
    return torch.where(given.weights[..., None] > 0, from_dual, torch.where(is_known, direct, 0))
