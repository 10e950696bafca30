"""The optional compiled kernels. Callers ask `accepts` first, and otherwise use torch."""

import importlib
import os
from typing import Any

import torch
from torch import Tensor

MAX_VECTORS = 48  # past this, a general matrix product is as fast
_MIN_ELEMENTS = 1 << 15
_TIMES, _TRANSPOSED_TIMES, _MOMENTS = range(3)
_TYPES = {
    (torch.float32, torch.float32): 0,
    (torch.float32, torch.float64): 1,
    (torch.float64, torch.float64): 2,
}


def _load() -> Any:
    if os.environ.get("TORCHSKETCHRIDGE_KERNELS") == "0":
        return None
    try:
        return importlib.import_module("._kernels", __package__)
    except ImportError:
        return None


_kernels = _load()
VECTOR_BYTES: int = _kernels.vector_bytes() if _kernels else 0


def accepts(matrix: Tensor, dtype: torch.dtype, vectors: int = 1) -> bool:
    """Whether the kernels can multiply this matrix, in place, by `vectors` vectors of `dtype`."""
    return (
        VECTOR_BYTES > 0
        and 0 < vectors <= MAX_VECTORS
        and type(matrix) is Tensor
        and matrix.is_cpu
        and not (matrix.is_neg() or matrix._is_zerotensor())
        and (matrix.dtype, dtype) in _TYPES
        and matrix.stride(1) == 1
        and matrix.shape[1] >= 32
        and matrix.numel() >= _MIN_ELEMENTS
    )


def times(matrix: Tensor, thin: Tensor) -> Tensor:
    """`matrix @ thin`, in `thin`'s dtype."""
    assert len(thin) == matrix.shape[1]
    out = thin.new_zeros(len(matrix), thin.shape[1])
    _run(_TIMES, matrix, _packed(thin.T), out, thin.shape[1], by_rows=True)
    return out


def transposed_times(matrix: Tensor, thin: Tensor) -> Tensor:
    """`matrix.T @ thin`, in `thin`'s dtype."""
    return _sum_over_rows(_TRANSPOSED_TIMES, matrix, thin, thin.shape[1]).T


def moments(matrix: Tensor, weights: Tensor, shift: Tensor) -> Tensor:
    """The weighted column sums of `matrix - shift` and of its square, as (2, columns)."""
    assert shift.shape == matrix.shape[1:]
    return _sum_over_rows(_MOMENTS, matrix, weights, 2, _packed(shift.to(weights)))


def _packed(thin: Tensor) -> Tensor:
    """The values in plain memory. Autograd can hand over a tensor that is lazily negated, or has no memory."""
    return torch.empty(thin.shape, dtype=thin.dtype, device=thin.device).copy_(thin)


def _sum_over_rows(operation: int, matrix: Tensor, thin: Tensor, k: int, shift: Tensor | None = None) -> Tensor:
    assert len(thin) == len(matrix)
    threads = torch.get_num_threads()
    by_rows = matrix.shape[1] < 1024 * threads
    out = thin.new_zeros(threads if by_rows else 1, k, matrix.shape[1])
    _run(operation, matrix, _packed(thin), out, k, by_rows, shift, threads)
    return out.sum(0) if by_rows else out[0]


def _run(
    operation: int,
    matrix: Tensor,
    thin: Tensor,
    out: Tensor,
    k: int,
    by_rows: bool,
    shift: Tensor | None = None,
    threads: int | None = None,
) -> None:
    assert thin.is_cpu and accepts(matrix, thin.dtype, k)
    _kernels.run(
        operation,
        _TYPES[matrix.dtype, thin.dtype],
        VECTOR_BYTES,
        by_rows,
        threads or torch.get_num_threads(),
        matrix.data_ptr(),
        *matrix.shape,
        matrix.stride(0),
        k,
        thin.data_ptr(),
        0 if shift is None else shift.data_ptr(),
        out.data_ptr(),
    )
