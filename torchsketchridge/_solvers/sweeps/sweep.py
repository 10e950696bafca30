"""A sweep is Gauss–Seidel on M in blocks, which is Kaczmarz's method on [A, √alpha·I].

Write B for X's shifted, weighted and scaled rows. M is BBᵀ + alpha·I plus a term of low rank, so a sweep keeps
u = Bᵀc, and for each block of a few rows it does

    r = right - B·u - (the low-rank term)·c - alpha·c,        δ = (M's diagonal block)⁻¹ r,        c += δ,    u += Bᵀδ.

A block is still in cache for its second product, so X is read once. The rows are dealt to the blocks at random, and the
blocks are taken in a new random order each time. So sorted or similar rows do no harm, and the exact solve within a
block allows for uneven norms and weights.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._backend.native_sweeps import DenseRows, SparseRows, Terms
from ..._design import Design
from ..._plan.solves import BLOCK_HEIGHTS


class Sweeper(ABC):
    """A `Sweeper` holds the rows of one design in blocks. Its vectors of length n are in the order of `rows`."""

    height: int

    def __init__(self, design: Design, rows: Tensor, dtype: torch.dtype) -> None:
        self.design = design
        self.rows = rows
        self.dtype = dtype
        self.roots = design.weights.sqrt()[rows, None]
        self.width = design.n_local_columns  # of u
        self.columns: slice | Tensor = slice(None)  # those of A that u covers

    @abstractmethod
    def _unweighted_grams(self) -> Tensor:
        """Return the (blocks, height, height) inner products within each block, padded with zeros."""

    @abstractmethod
    def sweep(self, terms: Terms, order: Tensor, right: Tensor, state: Tensor, u: Tensor) -> Tensor:
        """Update the (k, width) `u`. Return the change to c and the residuals that were seen, as (2, n, k).

        `right` has had alpha·c taken off, and `state` is `terms.right.T @ c`. `order` is on the host.
        """

    def in_blocks(self, vectors: Tensor) -> Tensor:
        """Return (n, k) vectors as (blocks, height, k), padded with zeros."""
        padding = vectors.new_zeros(-len(vectors) % self.height, vectors.shape[1])  # older F.pad refuses no columns
        return torch.cat([vectors, padding]).unflatten(0, (-1, self.height))

    @cached_property
    def grams(self) -> Tensor:
        """Return the diagonal blocks of BBᵀ."""
        roots = self.in_blocks(self.roots)
        return self._unweighted_grams() * roots * roots.mT


def make_sweeper(design: Design, rows: Tensor, dtype: torch.dtype, height: int, threads: int) -> Sweeper:
    """Return a sweeper for the rows in this random order, which uses the kernels if they can read X."""
    found = design.rows.kernel() if height <= BLOCK_HEIGHTS[-1] else None
    if found is None:
        return _ByViews(design, rows, dtype, height)
    kernel, columns = found
    if isinstance(kernel, SparseRows):
        return _ByKernel(design, torch.arange(len(rows), device=rows.device), dtype, kernel, columns, 1, threads)
    return _ByKernel(design, rows, dtype, kernel.in_order(rows), columns, height, threads)


class _ByKernel(Sweeper):
    """This sweeps in the compiled kernels."""

    def __init__(
        self,
        design: Design,
        rows: Tensor,
        dtype: torch.dtype,
        kernel: DenseRows | SparseRows,
        columns: slice | Tensor,
        height: int,
        threads: int,
    ) -> None:
        is_double = isinstance(kernel, DenseRows) and kernel.matrix.values.dtype == torch.float64
        super().__init__(design, rows, torch.float64 if is_double else dtype)
        self._kernel = kernel
        self.height = height
        self._threads = threads
        self.columns = columns
        self.width = columns.stop - columns.start if isinstance(columns, slice) else len(columns)
        self._scales = None if design.scales is None else design.scales[columns, 0].to(self.dtype)

    @property
    def _squared_scales(self) -> Tensor | None:
        return None if self._scales is None else self._scales.square()

    def _unweighted_grams(self) -> Tensor:
        if isinstance(self._kernel, SparseRows):
            return self.design.rows.squares(self.dtype)[:, None, None]
        self.design.rows.count_pass()
        return self._kernel.block_grams(self.height, self._squared_scales, self.dtype)

    def sweep(self, terms: Terms, order: Tensor, right: Tensor, state: Tensor, u: Tensor) -> Tensor:
        """Sweep with S·u in place of u, so that the kernels scale only the update."""
        self.design.rows.count_pass()
        if self._scales is not None:
            u *= self._scales
        outputs = self._kernel.sweep(terms, order, right, state, u, self._squared_scales, self._threads)
        if self._scales is not None:
            u *= torch.where(self._scales > 0, 1 / self._scales, 0)
        return outputs


class _ByViews(Sweeper):
    """This sweeps in torch's own operations, on any storage and device. Its blocks are taller, to pay for the calls."""

    def __init__(self, design: Design, rows: Tensor, dtype: torch.dtype, height: int) -> None:
        super().__init__(design, rows, dtype)
        self.height = height
        self._views = [design.rows.select(index) for index in rows.split(height)]

    def _unweighted_grams(self) -> Tensor:
        self.design.rows.count_pass()
        grams = (view.gram(self.dtype).double() for view in self._views)
        return torch.stack([F.pad(gram, (0, self.height - len(gram)) * 2) for gram in grams])

    def sweep(self, terms: Terms, order: Tensor, right: Tensor, state: Tensor, u: Tensor) -> Tensor:
        self.design.rows.count_pass()
        outputs = right.new_empty(2, *right.shape)
        state = state.clone()
        for block in order.tolist():
            view = self._views[block]
            rows = slice(block * self.height, block * self.height + len(view))
            residual = right[rows] - terms.roots[rows] * view.times(u.T) - terms.left[rows] @ state
            change = terms.inverses[block, : len(view), : len(view)] @ residual
            state.addmm_(terms.right[rows].T, change)
            u += view.transposed_times((terms.roots[rows] * change).to(u.dtype)).T
            outputs[0, rows], outputs[1, rows] = change, residual
        return outputs
