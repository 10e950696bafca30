"""A watch notices that an input has been written to while something that was computed from it is still in use.

Torch's count of the writes to a tensor misses those made through NumPy or `.data`, so the values themselves are read.
"""

import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import fixed_probes
from .._backend.host import CPU, Array, to_host
from .._storage import LazyColumns, is_dense, normalise, open_storage
from .._storage.missing import Filling

_SAMPLED_ROWS = 16  # that give each column its unit
_ROUNDING = 1e-11  # of a float64 product, which may add in another order on other threads


class ChangedInputError(RuntimeError, ValueError):
    """An input was written to while something that refers to it was still in use."""


class Watch:
    """A `Watch` raises, when it is called, if any of its values has changed. Each call is one pass over them."""

    def __init__(self, values: list[Any], message: str) -> None:
        self._values = values
        self._message = message
        self._readers = [reader for value in values for reader in _readers(value)]
        self._marks = [read() for read in self._readers]

    def __call__(self) -> None:
        for value in self._values:
            normalise(value)  # which refuses a file that can no longer be read
        for read, mark in zip(self._readers, self._marks, strict=True):
            if not _is_same(read(), mark):
                raise ChangedInputError(self._message)


def _is_same(found: Any, mark: Any) -> bool:
    """Return whether two readings agree: exactly for a checksum, and to within rounding for a product."""
    if not isinstance(mark, np.ndarray):
        return found == mark
    typical = np.abs(mark[np.isfinite(mark)]).mean() if np.isfinite(mark).any() else 0
    return bool(np.isclose(found, mark, _ROUNDING, _ROUNDING * typical, equal_nan=True).all())


def _readers(value: Any) -> list[Callable[[], Any]]:
    """Return functions whose results change when the value does."""
    if isinstance(value, LazyColumns) or 0 in value.shape:  # lazy columns are checked as they are made
        return []
    if hasattr(value, "tocoo") or (isinstance(value, Tensor) and not is_dense(value)):
        return [lambda: _sparse_checksum(value)]
    if len(value.shape) < 2:
        return [lambda: _checksum(value)]
    value = value.detach() if isinstance(value, Tensor) else value
    matrices = [value[index] if index else value for index in np.ndindex(tuple(value.shape[:-2]))]
    return [_Fingerprint(matrix) for matrix in matrices]


class _Fingerprint:
    """This is a random combination of each row's values. Columns count alike, so that a huge one hides no other."""

    def __init__(self, matrix: Any) -> None:
        storage = open_storage(matrix)
        rows = torch.arange(0, storage.n_rows, 1 + storage.n_rows // _SAMPLED_ROWS, device=storage.device)
        units = torch.zeros(storage.n_columns, dtype=torch.float64, device=storage.device)
        for columns, block in storage.select_rows(rows).column_blocks(torch.float64):
            units[columns] = block.abs_().nan_to_num_(0, 0).amax(0)
        units = torch.where(units > 1e-300, units, 1)
        self._storage = storage
        self._probe = fixed_probes(storage.n_columns, 1, storage.device) / units[:, None]
        if np.isnan(self()).any():  # a NaN would hide any change in the rest of its row
            self._storage = storage.filled(Filling(math.nan, units * math.pi))

    def __call__(self) -> Array:
        return to_host(self._storage.times(self._probe))


def _sparse_checksum(matrix: Any) -> Any:
    """Return a value that changes when a sparse matrix does."""
    if isinstance(matrix, Tensor):
        values = matrix._values() if matrix.layout == torch.sparse_coo else matrix.values()
        return 0 if matrix.is_inference() else matrix._version, _checksum(values)
    # SciPy sorts a matrix's indices in place as it sees fit, which moves its arrays but not its products.
    return to_host(torch.from_numpy(matrix @ fixed_probes(matrix.shape[1], 1, CPU).numpy()))


def _checksum(values: Tensor) -> int:
    return zlib.crc32(values.detach().to(CPU).contiguous().view(-1).view(torch.uint8).numpy().data)
