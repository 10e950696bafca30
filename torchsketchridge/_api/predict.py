"""X @ coef + intercept, for every kind of X."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._backend.host import move
from .._backend.precision import without_autocast
from .._checks.values import as_tensor
from .._gradients.lazy import refusing_lazy_gradients
from .._storage import ColumnBlocks, ColumnShard, Storage, is_dense, local_blocks, normalise, open_storage
from .._storage.forms import check_same_blocks


def predict(X: Any, coef: Tensor, intercept: Tensor, batch_dims: int) -> Tensor:
    X = normalise(X)
    one_target = coef.ndim == batch_dims + 1
    matrix, offset = (coef[..., None], intercept[..., None]) if one_target else (coef, intercept)
    with without_autocast(coef.device):
        if isinstance(X, ColumnBlocks) and not batch_dims:
            _check_width(X.shape[1], len(matrix))
            nothing = torch.zeros_like(offset)
            parts = (predict(block, matrix[span], nothing, 0) for span, block in local_blocks(X) if block.shape[1])
            product = functools.reduce(torch.add, parts)
        elif is_dense(X) and (batch_dims or X.ndim != 2 or len(X) == 0 or _is_ready(X, coef)):
            X = as_tensor(X, "X")
            _check_width(X.shape[-1] if X.ndim else 0, matrix.shape[-2])
            if batch_dims and X.ndim < 2:
                raise ValueError(f"X must have shape (..., n_samples, n_features) for a batch, got {tuple(X.shape)}.")
            product = move(X, coef.device, coef.dtype) @ matrix
        else:
            storage = open_storage(X, coef.device)
            storage.comm.raise_on_all_ranks(lambda: _check_width(storage.n_local_columns, len(matrix)))
            if isinstance(X, Tensor) and X.requires_grad and torch.is_grad_enabled():
                raise ValueError("X is sparse and requires grad, which only dense X supports: pass X.detach().")
            product = _Product.apply(matrix.detach() if isinstance(X, ColumnShard) else matrix, storage, False)
    scores = product + (offset.unsqueeze(-2) if batch_dims else offset)
    if not isinstance(X, ColumnBlocks):  # whose blocks have had their turn
        (scores,) = refusing_lazy_gradients([scores], X)
    return scores[..., 0] if one_target else scores


def open_new_rows(X_new: Any, fitted: Storage) -> tuple[Storage | None, tuple[int, ...]]:
    """The storage of rows to predict at, or None if there are none; and their shape without the columns."""
    X_new = normalise(X_new, "X_new")
    if fitted.comm.size > 1 and not isinstance(X_new, ColumnShard):
        raise ValueError(
            "This rank holds only some of the columns, so X_new needs the same form: pass ColumnShard(X_new)."
        )
    fitted.comm.raise_on_all_ranks(lambda: check_same_blocks(X_new, fitted.block_widths, "X_new"))
    shape = tuple(X_new.shape) if is_dense(X_new) else ()
    if shape and (len(shape) != 2 or not shape[0]):
        _check_width(shape[-1], fitted.n_local_columns, "X_new")
        if 0 in shape:
            return None, shape[:-1]
        X_new = X_new.reshape(-1, shape[-1])
    rows = open_storage(X_new, fitted.device, "X_new")
    rows.comm.raise_on_all_ranks(lambda: _check_width(rows.n_local_columns, fitted.n_local_columns, "X_new"))
    return rows, shape[:-1] if shape else (rows.n_rows,)


def _is_ready(X: Any, coef: Tensor) -> bool:
    """Whether to multiply X whole: it needs no conversion, or autograd would keep a converted copy anyway."""
    return isinstance(X, Tensor) and (X.requires_grad or (X.dtype, X.device) == (coef.dtype, coef.device))


def _check_width(width: int, fitted: int, name: str = "X") -> None:
    if width != fitted:
        raise ValueError(f"{name} has {width} features, but the fit was on {fitted}: pass the same columns.")


class _Product(torch.autograd.Function):
    """X @ vectors or Xᵀ @ vectors, a block at a time."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, storage: Storage, transposed: bool) -> Tensor:
        ctx.storage, ctx.transposed = storage, transposed
        multiply = storage.transposed_times if transposed else storage.times
        with without_autocast(vectors.device):
            return move(multiply(vectors.detach().to(storage.device)), vectors.device, vectors.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.storage, not ctx.transposed), None, None
