"""Designs that differ only by a factor for each block of columns can share their passes over X."""

import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array, to_device
from .._backend.memory import fits
from .._backend.precision import Precision
from .._checks.penalties import for_each_column
from .._design import Design


class BlockGrams:
    """This keeps what any such Gram matrix is made from without reading X: AAᵀ of each block, or the whole AᵀA."""

    def __init__(self, design: Design, widths: tuple[int, ...]) -> None:
        self._design = design
        self._widths = widths
        self._grams: list[Tensor | None] = []
        self.dtype: torch.dtype | None = None  # of those that are held

    @property
    def has_room(self) -> bool:
        """Return whether they would fit in memory."""
        design = self._design
        needed = peak.block_grams(design.gram_order, len(self._widths), torch.float64).size
        return design.everywhere(fits(needed, design.device))

    def gram(self, multipliers: Array, precision: Precision) -> Tensor:
        """Return the Gram matrix of the design whose blocks have their penalties multiplied by these numbers."""
        dtype = precision.accumulator
        grams = self._held(dtype)
        design = self._design
        if not design.is_dual:
            assert grams[0] is not None
            scales = for_each_column(to_device(multipliers, design.device), self._widths).rsqrt()
            return (grams[0] * scales).mul_(scales[:, None]).to(dtype)
        # Float64 adds them up, so that the rounding does not grow with the number of blocks.
        total = torch.zeros(design.n_rows, design.n_rows, dtype=torch.float64, device=design.device)
        for gram, multiplier in zip(grams, multipliers.tolist(), strict=True):
            if gram is not None:
                total.add_(gram, alpha=1 / multiplier)
        return total.to(dtype)

    def _held(self, dtype: torch.dtype) -> list[Tensor | None]:
        """Return the matrices in this precision or better, with None for a block that is not penalised."""
        design = self._design
        if self.dtype is None or self.dtype.itemsize < dtype.itemsize:
            self._grams, self.dtype = [], None
            blocks = range(len(self._widths)) if design.is_dual else [None]
            design.require(peak.block_grams(design.gram_order, len(blocks), dtype))
            self._grams = [
                design.gram(Precision.of(dtype), block) if self._is_penalised(block) else None for block in blocks
            ]
            self.dtype = dtype
        return self._grams

    def _is_penalised(self, block: int | None) -> bool:
        design = self._design
        assert design.scales is not None
        return block is None or not design.everywhere(not design.scales.split(self._widths)[block].any())
