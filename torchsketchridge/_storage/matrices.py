"""A batch of dense matrices is read one matrix, or a few, at a time."""

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks.values import as_tensor, can_share, share
from .base import compute_dtype


class Matrices:
    """`Matrices` treats an X with leading dimensions as a list. It is never copied whole, whatever its strides."""

    def __init__(self, X: Tensor | np.ndarray) -> None:
        self.holds_plain_values = X.dtype.itemsize <= 8  # a long double would be rounded as it is read
        X = share(X) if isinstance(X, np.ndarray) and can_share(X) else X
        self._X: Any = X
        self.count = math.prod(X.shape[:-2])
        self.n = int(X.shape[-2])
        self.p = int(X.shape[-1])
        if isinstance(X, Tensor):
            self._X = X = X.detach()
            with contextlib.suppress(RuntimeError):  # raised if the leading dimensions cannot be joined in place
                self._X = X.view(self.count, self.n, self.p)
        self.dtype = compute_dtype(as_tensor(self[0][:1, :1], "X").dtype)

    # The checks on arguments ask these of a batch as they do of a `Storage`.

    block_widths = None

    @property
    def n_rows(self) -> int:
        return self.n

    @property
    def n_local_columns(self) -> int:
        return self.p

    def __getitem__(self, index: int) -> Any:
        return self._X[tuple(map(int, np.unravel_index(index, self._X.shape[:-2])))]

    def stack(self, some: slice) -> Tensor:
        """Return some consecutive matrices as (count, n, p), which is a view where that is possible."""
        if self._X.ndim == 3:
            return as_tensor(self._X[some], "X")
        return torch.stack([as_tensor(self[index], "X") for index in range(some.start, some.stop)])
