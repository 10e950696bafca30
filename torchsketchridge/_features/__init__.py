"""The operator over X, and one file for each kind of storage."""

import mmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import as_array, check_device, check_tensor
from .._distributed import Ranks
from .base import Features
from .dense import Dense
from .lazy import Lazy, LazyColumns
from .shard import ColumnShard, Shard
from .sparse import Sparse

__all__ = [
    "ColumnShard",
    "Features",
    "LazyColumns",
    "Shard",
    "as_features",
    "is_dense",
    "normalise",
    "result_device",
    "work_device",
]


def normalise(X: Any, name: str = "X") -> Any:
    """X as a tensor, an array, a SciPy matrix, `LazyColumns` or a `ColumnShard`. Large data is not copied."""
    if isinstance(X, Tensor):
        check_tensor(X, name)
        return X
    return X if isinstance(X, LazyColumns | ColumnShard) or hasattr(X, "tocoo") else as_array(X, name)


def is_dense(X: Any) -> bool:
    return isinstance(X, np.ndarray) or (isinstance(X, Tensor) and X.layout == torch.strided)


def result_device(X: Any, device: Any) -> torch.device:
    X = X.local if isinstance(X, ColumnShard) else X
    if device is not None:
        return check_device(device)
    return torch.device(X.device or "cpu") if isinstance(X, Tensor | LazyColumns) else torch.device("cpu")


def work_device(device: torch.device) -> torch.device:
    """Checks need float64, which MPS lacks, so its problems are solved on the CPU."""
    return torch.device("cpu") if device.type == "mps" else device


def as_features(X: Any, device: Any = None, name: str = "X") -> Features:
    """The operator for one matrix, not yet weighed or scanned."""
    if isinstance(X, ColumnShard):
        ranks = Ranks(X.group)
        features: Features = Shard(ranks.together(lambda: _storage(X.local, device, name)), ranks)
    else:
        features = _storage(X, device, name)
    if features.p == 0:
        raise ValueError(f"{name} has no features: its shape is {(features.rows, 0)}. Give it at least one column.")
    return features


def _storage(X: Any, device: Any, name: str) -> Features:
    X = normalise(X, name)
    shape = tuple(X.shape)
    if len(shape) != 2:
        cure = "Only dense X can be a batch." if len(shape) > 2 and not is_dense(X) else "Reshape it."
        cure = f"For one feature use {name}.reshape(-1, 1)." if len(shape) == 1 else cure
        raise ValueError(f"{name} must have shape (n_samples, n_features) here, got {shape}. {cure}")
    if shape[0] == 0:
        raise ValueError(f"{name} has no samples: its shape is {shape}. Give it at least one row.")
    device = work_device(result_device(X, device))
    if isinstance(X, LazyColumns):
        return Lazy(X, device)
    if not is_dense(X):
        return Sparse(X, device)
    if shape[1] == 0:  # an empty shard: sparse storage already copes with having no columns
        return Sparse(torch.empty(shape, device=device).to_sparse(), device)
    return Dense(X.detach(), device) if isinstance(X, Tensor) else Dense(X, device, _is_mapped(X))


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)
