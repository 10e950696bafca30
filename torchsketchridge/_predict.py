"""X @ coef + intercept, for every kind of X."""

from typing import Any

import torch
from torch import Tensor

from ._checks import as_tensor
from ._features import ColumnShard, Features, as_features, is_dense, normalise
from ._linalg.precision import without_autocast


def predict(X: Any, coef: Tensor, intercept: Tensor, batch_dims: int) -> Tensor:
    X = normalise(X)
    one_target = coef.ndim == batch_dims + 1
    matrix, offset = (coef[..., None], intercept[..., None]) if one_target else (coef, intercept)
    with without_autocast(coef.device):
        if is_dense(X) and (batch_dims or X.ndim != 2 or len(X) == 0 or _is_ready(X, coef)):
            X = as_tensor(X, "X")
            _check_width(X.shape[-1] if X.ndim else 0, matrix.shape[-2])
            if batch_dims and X.ndim < 2:
                raise ValueError(f"X must have shape (..., n_samples, n_features) for a batch, got {tuple(X.shape)}.")
            product = X.to(coef) @ matrix
        else:
            features = as_features(X, coef.device)
            features.together(lambda: _check_width(features.width, len(matrix)))
            if isinstance(X, Tensor) and X.requires_grad and torch.is_grad_enabled():
                raise ValueError("X is sparse and requires grad, which only dense X supports: pass X.detach().")
            product = _Product.apply(matrix.detach() if isinstance(X, ColumnShard) else matrix, features, False)
    scores = product + (offset.unsqueeze(-2) if batch_dims else offset)
    return scores[..., 0] if one_target else scores


def _is_ready(X: Any, coef: Tensor) -> bool:
    """Whether to multiply X whole: it needs no conversion, or autograd would keep a converted copy anyway."""
    return isinstance(X, Tensor) and (X.requires_grad or (X.dtype, X.device) == (coef.dtype, coef.device))


def _check_width(width: int, fitted: int) -> None:
    if width != fitted:
        raise ValueError(f"X has {width} features, but the solution was fitted on {fitted}: pass the same columns.")


class _Product(torch.autograd.Function):
    """X @ vectors or Xᵀ @ vectors, a block at a time."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, features: Features, transposed: bool) -> Tensor:
        ctx.features, ctx.transposed = features, transposed
        multiply = features.stored_transposed_times if transposed else features.stored_times
        with without_autocast(vectors.device):
            return multiply(vectors.detach().to(features.device)).to(vectors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.features, not ctx.transposed), None, None
