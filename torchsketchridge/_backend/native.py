"""The compiled kernels are optional. Callers ask `accepts` first, and otherwise use torch."""

import functools
import importlib
import os
import struct
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

# The longest chain of additions that a dense product makes in the working precision, before float64 takes over: 32
# vectors of a strip, 16 strips and 4 halvings of the lanes; or, for the transpose, 4 rows, 16 such sums and 8 of those.
# With many vectors, either adds 24 terms and then 8 such sums.
CHAIN, TRANSPOSED_CHAIN = 52, 32

THIN = 48  # vectors, past which it pays to lay the matrix out in panels
_MIN_ELEMENTS = 1 << 15  # under which a product takes less time than setting up its job
_TIMES, _TRANSPOSED_TIMES, _MOMENTS, _OBSERVED, _OBSERVED_IN_ROWS, _FILL = range(6)
STORED_TYPES = {
    torch.float32: 0,
    torch.float64: 1,
    torch.float16: 2,
    torch.bfloat16: 3,
    torch.int8: 4,
    torch.uint8: 5,
}


def _load() -> Any:
    """Return the compiled module, or None if it was not built or has been switched off."""
    if os.environ.get("TORCHSKETCHRIDGE_KERNELS") == "0":
        return None
    try:
        return importlib.import_module("._simd", __package__)
    except ImportError:
        return None


_simd = _load()
VECTOR_BYTES: int = _simd.vector_bytes() if _simd else 0


def has_vnni() -> bool:
    """Return whether the processor multiplies and adds 16-bit integers in one instruction."""
    return _has_vnni(VECTOR_BYTES)


@functools.cache
def _has_vnni(vector_bytes: int) -> bool:
    return vector_bytes > 0 and _simd.has_vnni(vector_bytes)


def is_plain(tensor: Tensor) -> bool:
    """Return whether the tensor's values are what its host memory holds. Autograd can hand over lazy ones."""
    return type(tensor) is Tensor and tensor.is_cpu and not (tensor.is_neg() or tensor._is_zerotensor())


def accepts(matrix: Tensor) -> bool:
    """Return whether the kernels can read this matrix in place, and it is large enough to repay the call."""
    return (
        VECTOR_BYTES > 0
        and matrix.numel() >= _MIN_ELEMENTS
        and matrix.stride(1) == 1
        and matrix.shape[1] >= 32
        and matrix.dtype in STORED_TYPES
        and is_plain(matrix)
    )


def packed(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the values in plain, contiguous memory, which may be the tensor's own."""
    if tensor.dtype == dtype and tensor.is_contiguous() and is_plain(tensor):
        return tensor
    return torch.empty(tensor.shape, dtype=dtype, device="cpu").copy_(tensor)


def launch(name: str, fields: list[Tensor | int | None], dtype: torch.dtype, threads: int) -> None:
    """Run a kernel on the struct with these fields, each an integer or a pointer."""
    assert all(field.is_cpu for field in fields if isinstance(field, Tensor))
    words = [field.data_ptr() if isinstance(field, Tensor) else int(field or 0) for field in fields]
    getattr(_simd, name)(struct.pack(f"{len(words)}q", *words), VECTOR_BYTES, dtype == torch.float64, threads)


@dataclass(frozen=True)
class Matrix:
    """A `Matrix` is `values[row_index] - shift`, as the kernels read it. It has at most one of the two shifts."""

    values: Tensor
    row_index: Tensor | None = None
    column_shift: Tensor | None = None
    row_shift: Tensor | None = None
    code: float | None = None  # if given, it and NaN mark missing values, which are read as one of these two
    column_fill: Tensor | None = None
    row_fill: Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return (self.values if self.row_index is None else self.row_index).shape[0], self.values.shape[1]

    @property
    def shift(self) -> Tensor | None:
        return self.row_shift if self.column_shift is None else self.column_shift

    def with_whole_shift(self) -> "Matrix":
        """Return the matrix whose shift is this one's, rounded to whole numbers."""
        by_column, by_row = (None if own is None else own.round() for own in (self.column_shift, self.row_shift))
        return replace(self, column_shift=by_column, row_shift=by_row)

    def fields(self, dtype: torch.dtype) -> list[Tensor | int | None]:
        """Return the fields that every kernel's job begins with, in the order of `simd/jobs.h`."""
        assert self.values.stride(1) == 1 or self.values.shape[1] == 1
        assert is_plain(self.values) and (self.values.dtype, dtype) != (torch.float64, torch.float32)
        index = None if self.row_index is None else packed(self.row_index, torch.int64)
        code = None if self.code is None else torch.tensor([self.code], dtype=dtype, device="cpu")
        vectors = self.column_shift, self.row_shift, code, self.column_fill, self.row_fill
        layout = [STORED_TYPES[self.values.dtype], *self.shape, self.values.stride(0)]
        return [self.values, *layout, index, *(None if vector is None else packed(vector, dtype) for vector in vectors)]

    def times(self, thin: Tensor) -> Tensor:
        """Return `matrix @ thin`, computed in `thin`'s dtype and returned in float64."""
        assert thin.shape[0] == self.shape[1]
        out = thin.new_zeros(self.shape[0], thin.shape[1], dtype=torch.float64)
        job = [*self.fields(thin.dtype), _TIMES, thin.shape[1], True, packed(thin.T, thin.dtype), out, 0, 0]
        launch("product", job, thin.dtype, torch.get_num_threads())
        return out

    def transposed_times(self, thin: Tensor) -> Tensor:
        """Return `matrix.T @ thin`, in `thin`'s dtype."""
        # The vectors usually go on to `times`, which wants each in one piece.
        return self._sum_over_rows(_TRANSPOSED_TIMES, thin, thin.new_empty(thin.shape[1], self.shape[1])).T

    def moments(self, weights: Tensor) -> Tensor:
        """Return the weighted column sums of the matrix and of its square, as (2, columns) in float64."""
        return self._sum_over_rows(_MOMENTS, weights, weights.new_empty(2, self.shape[1]))

    def observed(self, weights: Tensor) -> Tensor:
        """Return each column's weighted sum, and its sum of weights, over the values that are not NaN."""
        return self._sum_over_rows(_OBSERVED, weights, weights.new_empty(2, self.shape[1]))

    def observed_in_rows(self, weights: Tensor) -> Tensor:
        """Return what `observed` would for the transpose. The matrix must have a `code`, as it must for `fill`."""
        out = weights.new_zeros(self.shape[0], 2)
        self._by_rows(_OBSERVED_IN_ROWS, packed(weights, torch.float64), out)
        return out.T

    def fill(self, out: Tensor) -> None:
        """Write the matrix to `out`, whose rows must each lie in one piece."""
        assert out.shape == self.shape and out.stride(1) == 1 and is_plain(out)
        self._by_rows(_FILL, None, out)

    def _by_rows(self, operation: int, thin: Tensor | None, out: Tensor) -> None:
        assert self.code is not None
        job = [*self.fields(out.dtype), operation, 1, True, thin, out, out.stride(0), 1]
        launch("product", job, out.dtype, torch.get_num_threads())

    def _sum_over_rows(self, operation: int, thin: Tensor, out: Tensor) -> Tensor:
        """Fill the (k, columns) `out`. On a narrow matrix each thread sums its own rows, and float64 joins them."""
        assert thin.shape[0] == self.shape[0]
        threads = torch.get_num_threads()
        splits_rows = threads > 1 and self.shape[1] < min(1024 * threads, self.shape[0])
        parts = out.new_empty(threads, *out.shape) if splits_rows else out
        job = [*self.fields(thin.dtype), operation, out.shape[0], splits_rows, packed(thin, thin.dtype), parts]
        launch("product", [*job, *parts.stride()[-2:]], thin.dtype, threads)
        return out.copy_(parts.sum(0, dtype=torch.float64)) if splits_rows else out
