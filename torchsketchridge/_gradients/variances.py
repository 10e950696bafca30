"""Gradients through `standardize` need the columns' variances as a function of X and the weights."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._backend.host import move
from .._backend.products import slices
from .._checks.values import blank_inactive_rows
from .._storage import Storage, open_storage
from .._storage.matrices import Matrices


def column_variances(X: Storage | Matrices, weights: Tensor, columns: list[slice], blocks: list[Tensor]) -> Tensor:
    """Return the (..., p, 1) variances. `blocks` are the tensors that hold those `columns` of X."""
    if isinstance(X, Storage):
        return _Variances.apply(X, columns, weights, *blocks)
    stacked = [block.flatten(0, -3) for block in blocks]
    each = (
        column_variances(open_storage(X[index], weights.device), own, columns, [block[index] for block in stacked])
        for index, own in enumerate(weights)
    )
    return torch.stack(list(each))


class _Variances(torch.autograd.Function):
    """This differentiates the weighted variances of X's columns, and keeps no centred copy of X."""

    @staticmethod
    def forward(ctx: Any, storage: Storage, columns: list[slice], weights: Tensor, *blocks: Tensor) -> Tensor:
        shares = weights.detach() / weights.detach().sum()
        active = weights.detach().nonzero()[:, 0]
        moments = (storage if len(active) == len(shares) else storage.select_rows(active)).column_moments(
            shares[active], True
        )
        ctx.storage, ctx.columns, ctx.mean, ctx.variances = storage, columns, moments.mean, moments.norms.square()
        ctx.save_for_backward(weights, *blocks)
        return ctx.variances[:, None].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (weights, *blocks), slopes = ctx.saved_tensors, gradient[:, 0]
        storage = ctx.storage.tolerating_nan()
        total = weights.sum()
        weights_gradient = torch.zeros_like(weights) if ctx.needs_input_grad[2] else None
        gradients = [
            torch.empty_like(block) if need else None
            for block, need in zip(blocks, ctx.needs_input_grad[3:], strict=True)
        ]
        width = storage.block_elements() // storage.n_rows
        if weights_gradient is not None:
            for part in slices(storage.n_columns, width):
                squares = storage.columns(part, torch.float64).sub_(ctx.mean[part]).square_()
                weights_gradient += squares.sub_(ctx.variances[part]) @ slopes[part] / total
            weights_gradient.nan_to_num_(0, 0, 0)  # what a row of zero weight holds never matters
        for span, out in zip(ctx.columns, gradients, strict=True):
            for own in slices(span.stop - span.start, width) if out is not None else ():
                assert out is not None
                part = slice(span.start + own.start, span.start + own.stop)
                centred = blank_inactive_rows(storage.columns(part, torch.float64).sub_(ctx.mean[part]), weights)
                out[:, own] = move(centred * (2 * weights / total)[:, None] * slopes[part], out.device, out.dtype)
        return None, None, weights_gradient, *gradients
