"""Some methods work on a few rows of Z·S at a time, and apply the weights and the projector themselves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.native_sweeps import DenseRows, SparseRows
from .._backend.precision import Precision
from .._storage import Storage
from .._storage.base import Columns, scaled


@dataclass(frozen=True)
class ScaledRows:
    """`ScaledRows` are some rows of X, less the shift and times the column scales."""

    _storage: Storage
    _scales: Tensor | None

    def __len__(self) -> int:
        return self._storage.n_rows

    def select(self, index: Tensor) -> "ScaledRows":
        """Return these rows alone. Reading them is not counted, so a caller that reads all must `count_pass`."""
        return ScaledRows(self._storage.select_rows(index).uncounted(), self._scales)

    def count_pass(self) -> None:
        self._storage.count_pass()

    def kernel(self) -> tuple[DenseRows | SparseRows, Columns] | None:
        """Return the unscaled rows as the compiled sweeps read them, with their columns, or None if they cannot."""
        return self._storage.row_kernel(self._scales)

    def times(self, coef: Tensor) -> Tensor:
        return self._storage.times(scaled(coef, self._scales))

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return scaled(self._storage.transposed_times(vectors), self._scales)

    def gram(self, dtype: torch.dtype) -> Tensor:
        """Return the rows' inner products."""
        return self._storage.row_gram(Precision.of(dtype), self._scales)

    def squares(self, dtype: torch.dtype) -> Tensor:
        """Return each row's squared norm, in float64."""
        return self._storage.row_squares(dtype, self._scales)
