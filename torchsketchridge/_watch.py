"""Noticing that an input has been written to, while something that was computed from it is still in use."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_GRID_VALUES = 1 << 14


class ChangedInputError(RuntimeError, ValueError):
    """An input was written to while something that refers to it was still in use."""


class Watch:
    """Raises, when called, if it sees a change."""

    def __init__(self, values: list[Any], message: str) -> None:
        self._values, self._message = values, message
        self._marks = [_mark(value) for value in values]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        self()
        return Watch, (self._values, self._message)  # a copy of a tensor starts a count of its own

    def __call__(self) -> None:
        if self._marks != [_mark(value) for value in self._values]:
            raise ChangedInputError(self._message)


def _mark(value: Any) -> Any:
    """Torch counts the writes to a tensor. Anything else is known by a sample: a grid, a whole row and a column."""
    if isinstance(value, Tensor) and not value.is_inference():
        return value._version
    if hasattr(value, "tocoo"):
        return value.nnz, _mark(getattr(value, "data", None))
    is_dense = isinstance(value, np.ndarray) or (isinstance(value, Tensor) and value.layout == torch.strided)
    if not is_dense or 0 in value.shape or not value.ndim or value.dtype == object:
        return None
    most = int(_GRID_VALUES ** (1 / value.ndim))
    samples = [value[tuple(slice(None, None, 1 + size // most) for size in value.shape)]]
    if value.ndim > 1:
        samples += [value[..., value.shape[-2] // 2, :], value[..., value.shape[-1] // 2]]
    return [(part if isinstance(part, np.ndarray) else part.cpu().double().numpy()).tobytes() for part in samples]
