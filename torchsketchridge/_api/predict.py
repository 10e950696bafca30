"""A solution predicts X @ coef + intercept for every kind of X."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._backend.host import move
from .._backend.precision import without_autocast
from .._checks.values import as_tensor, is_transformed
from .._gradients.lazy import refusing_lazy_gradients
from .._storage import ColumnBlocks, ColumnShard, Gram, Storage, is_dense, normalise, open_storage
from .._storage.forms import spans
from .._storage.missing import Filling


def predict(X: Any, coef: Tensor, intercept: Tensor, batch_dims: int, filling: Filling | None = None) -> Tensor:
    """Return X @ coef + intercept, in a way that autograd follows. `coef` has `batch_dims` leading dimensions."""
    X, filling = (X.K, None) if isinstance(X, Gram) else (normalise(X), filling)
    one_target = coef.ndim == batch_dims + 1
    matrix, offset = (coef[..., None], intercept[..., None]) if one_target else (coef, intercept)
    with without_autocast(coef.device):
        if isinstance(X, ColumnBlocks) and not batch_dims:
            check_width(X.shape[1], len(matrix))
            nothing = torch.zeros_like(offset)
            blocks = ((span, block) for span, block in zip(spans(X.widths), X.blocks, strict=True) if block.shape[1])
            parts = (
                predict(block, matrix[span], nothing, 0, filling and filling.of_columns(span)) for span, block in blocks
            )
            product = functools.reduce(torch.add, parts)
        elif is_dense(X) and (
            batch_dims or X.ndim != 2 or len(X) == 0 or _is_ready(X, coef, filling) or is_transformed(X, coef)
        ):
            X = as_tensor(X, "X")
            check_width(X.shape[-1] if X.ndim else 0, matrix.shape[-2])
            if batch_dims and X.ndim < 2:
                raise ValueError(f"X must have shape (..., n_samples, n_features) for a batch, got {tuple(X.shape)}.")
            product = move(X if filling is None else filling(X, coef.dtype), coef.device, coef.dtype) @ matrix
        else:
            storage = open_storage(X, coef.device)
            with storage.comm.failing_together():
                check_width(storage.n_local_columns, len(matrix))
                storage = storage if filling is None else storage.filled(filling)
            if isinstance(X, Tensor) and X.requires_grad and torch.is_grad_enabled():
                raise ValueError("X is sparse and requires grad, which only dense X supports: pass X.detach().")
            product = _Product.apply(matrix.detach() if isinstance(X, ColumnShard) else matrix, storage, False)
    scores = product + (offset.unsqueeze(-2) if batch_dims else offset)
    if not isinstance(X, ColumnBlocks):  # whose blocks have had their turn
        (scores,) = refusing_lazy_gradients([scores], X)
    return scores[..., 0] if one_target else scores


def _is_ready(X: Any, coef: Tensor, filling: Filling | None) -> bool:
    """Return whether to multiply X whole: it needs no conversion, or autograd would keep a converted copy anyway."""
    if not isinstance(X, Tensor):
        return False
    return X.requires_grad or (filling is None and (X.dtype, X.device) == (coef.dtype, coef.device))


def check_width(width: int, fitted: int, name: str = "X") -> None:
    if width != fitted:
        raise ValueError(f"{name} has {width} features, but the fit was on {fitted}: pass the same columns.")


class _Product(torch.autograd.Function):
    """This is X @ vectors or Xᵀ @ vectors, a block at a time. Each is the other's backward pass."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, storage: Storage, transposed: bool) -> Tensor:
        ctx.storage, ctx.transposed = storage, transposed
        multiply = storage.transposed_times if transposed else storage.times
        with without_autocast(vectors.device):
            return move(multiply(vectors.detach().to(storage.device)), vectors.device, vectors.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.storage, not ctx.transposed), None, None
