"""A storage reads X as the user gave it. Each kind has a file, and a line in `_open_local`."""

from typing import Any

import torch
from torch import Tensor

from .._backend.collectives import GroupComm
from .._backend.host import CPU, work_device
from .._checks.values import check_device
from .base import Storage, compute_dtype
from .chunked import ChunkedArray, open_chunked
from .dense import open_dense
from .forms import ColumnBlocks, Gram, is_dense, local_blocks, normalise
from .kernel import open_kernel
from .lazy import LazyColumns, open_lazy
from .shard import ColumnShard, open_shard
from .side_by_side import side_by_side
from .sparse import open_sparse

__all__ = [
    "ColumnBlocks",
    "ColumnShard",
    "Gram",
    "LazyColumns",
    "Storage",
    "compute_dtype",
    "is_dense",
    "local_blocks",
    "normalise",
    "open_storage",
    "result_device",
]


def result_device(X: Any, device: Any) -> torch.device:
    """Return the device that was asked for, or else X's. Among blocks, an accelerator wins."""
    if device is not None:
        return check_device(device)
    own = (torch.device(block.device or CPU) for _, block in local_blocks(X) if isinstance(block, Tensor | LazyColumns))
    return next((found for found in own if found != CPU), CPU)


def open_storage(X: Any, device: Any = None, name: str = "X") -> Storage:
    """Return the storage of one matrix. Nothing is read yet."""
    if isinstance(X, ColumnShard):
        comm = GroupComm(X.group, result_device(X, device if isinstance(device, torch.device) else None))
        with comm.failing_together():
            local = _open_local(X.local, device, name)
            if local.kernels:
                raise ValueError(f"{name} is a ColumnShard of a Gram, which has no columns to share: pass it whole.")
        storage: Storage = open_shard(local, GroupComm(X.group, local.device))
    else:
        storage = _open_local(X, device, name)
    if storage.n_columns == 0:
        raise ValueError(f"{name} has no features: its shape is {(storage.n_rows, 0)}. Give it at least one column.")
    return storage


def _open_local(X: Any, device: Any, name: str) -> Storage:
    """Return the storage for this process's part of X, by its kind."""
    X = normalise(X, name)
    shape = tuple(X.shape)
    if len(shape) != 2:
        cure = "Only dense X can be a batch." if len(shape) > 2 and not is_dense(X) else "Reshape it."
        cure = f"For one feature use {name}.reshape(-1, 1)." if len(shape) == 1 else cure
        raise ValueError(f"{name} must have shape (n_samples, n_features) here, got {shape}. {cure}")
    if shape[0] == 0:
        raise ValueError(f"{name} has no samples: its shape is {shape}. Give it at least one row.")
    device = work_device(result_device(X, device))
    if isinstance(X, ColumnBlocks):
        return side_by_side([_open_local(block, device, name) for block in X.blocks])
    if isinstance(X, Gram):
        return open_kernel(open_dense(X.K, device), None if X.diagonal is None else X.diagonal.to(device))
    if isinstance(X, ChunkedArray):
        return open_chunked(X, device)
    if isinstance(X, LazyColumns):
        return open_lazy(X, device)
    if shape[1] == 0:  # an empty shard: sparse storage already copes with having no columns
        return open_sparse(torch.empty(shape, device=CPU).to_sparse(), device)
    return open_dense(X, device) if is_dense(X) else open_sparse(X, device)
