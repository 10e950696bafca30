"""The kinds of storage share this work on dense blocks of X."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._backend.precision import Precision
from .._backend.products import add_lower_gram, gram, matmul, mirror_lower, numpy_forms_grams, zero_gram
from .._backend.threads import torch_on_one_thread


class Scratch:
    """A `Scratch` reuses one buffer for each block of a pass, because fresh memory is slow to touch."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype = dtype
        self._device = device
        self._buffer: Tensor | None = None

    def flat(self, size: int, spare: int = 0) -> Tensor:
        """Return `size` uninitialised values. A new buffer has room for `spare` more."""
        if self._buffer is None or self._buffer.shape[0] < size:
            self._buffer = torch.empty(size + spare, dtype=self._dtype, device=self._device)
        return self._buffer[:size]

    def like(self, block: Tensor) -> Tensor:
        """Return uninitialised memory with the block's shape and order."""
        rows, columns = block.shape
        flat = self.flat(rows * columns, spare=rows + columns + 1)  # the next block may be one larger
        return flat.view(columns, rows).T if block.stride(0) < block.stride(1) else flat.view(rows, columns)


def sum_of_grams(
    blocks: Iterator[Tensor], size: int, precision: Precision, device: torch.device, alone: bool = True
) -> Tensor:
    """Return Σ block @ block.T. Pass `alone=False` if making the blocks needs torch's threads."""
    out = None
    with torch_on_one_thread(alone and numpy_forms_grams(device)):
        for block in blocks:
            if out is None and block.is_cpu:  # which saves clearing the memory
                out = gram(block, precision)
            else:
                out = zero_gram(block, precision.accumulator) if out is None else out
                add_lower_gram(out, block, precision)
    return torch.zeros(size, size, dtype=precision.accumulator, device=device) if out is None else mirror_lower(out)


def round_trip_in_one_pass(
    blocks: Iterator[tuple[slice, Tensor]],
    vectors: Tensor,
    scales: Tensor | None,
    coef: Tensor | None,
    multiply: Callable[[Tensor, Tensor], Tensor] = matmul,
) -> Tensor:
    """Finish both products on each block of columns, and fill `coef` if it is given. Returns Z·S·S·Zᵀ @ vectors."""
    fitted = torch.zeros_like(vectors, dtype=torch.float64)
    for columns, block in blocks:
        part = multiply(block.T, vectors).to(vectors.dtype)
        if scales is not None:
            part *= scales[columns].to(part.dtype)
        if coef is not None:
            coef[columns] = part
        fitted += multiply(block, part if scales is None else part * scales[columns].to(part.dtype))
    return fitted
