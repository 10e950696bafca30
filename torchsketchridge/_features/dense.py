"""A dense X, of any dtype and layout: in memory, mapped from a file, or on another device."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._checks import can_share, not_finite, plain_dtype, share
from .._linalg import native
from .._linalg.products import matmul, multiplies_in_place
from .._linalg.speeds import DISK_BANDWIDTH, TRANSFER_BANDWIDTH, speeds
from .._memory import fits
from .._progress import track
from .base import Columns, Cost, Moments, compute_dtype
from .blocks import ColumnBlocked, Scratch, slices, sum_of_grams, weighted_sums

_ALL = slice(None)
_PILOT_ROWS = 16
# Products read X as it is, and leave centring to the operator, while its means cost less than one digit.
_MAX_MEAN_ENERGY = 64


class Dense(ColumnBlocked):
    reads_rows = True

    def __init__(self, X: Tensor | np.ndarray, device: torch.device, mapped: bool = False) -> None:
        self._X = share(X) if isinstance(X, np.ndarray) and can_share(X) else X
        strides = self._X.stride() if isinstance(self._X, Tensor) else self._X.strides
        self._column_major = abs(strides[0]) < abs(strides[1])
        self._mapped = mapped
        self._stored_dtype = self._read(slice(0, 1), slice(0, 1)).dtype
        self._is_resident = isinstance(self._X, Tensor) and self._X.device == device
        super().__init__((X.shape[0], X.shape[1]), compute_dtype(self._stored_dtype), device)

    def weigh(self, weights: Tensor | None, centre: bool) -> None:
        super().weigh(weights, centre)
        self._shift: Tensor | None = None  # the scaled means
        self._shift_products = False

    # Reading

    def _read(self, rows: Columns, columns: Columns) -> Tensor:
        """A block of X as it is stored. At most one argument is an index."""
        if isinstance(self._X, np.ndarray):
            at = tuple(part if isinstance(part, slice) else part.cpu().numpy() for part in (rows, columns))
            return torch.from_numpy(np.array(self._X[at], dtype=plain_dtype(self._X)))
        if isinstance(rows, Tensor):
            return self._X[:, columns][rows.to(self._X.device)]
        if isinstance(columns, slice):
            return self._X[rows, columns]
        index = columns.to(self._X.device)
        if self._column_major:
            return self._X[rows].T[index].T
        return self._X[rows][:, index]

    def _prepare(self, block: Tensor, columns: Columns, out: Tensor, shifted: bool = True) -> Tensor:
        """Write a block of X to `out` as a block of Z."""
        shift = self._shift[columns].to(out.dtype) if shifted and self._shift is not None else None
        if shift is not None and self.scale == 1 and (block.dtype, block.device) == (out.dtype, out.device):
            return torch.sub(block, shift, out=out)
        out.copy_(block if block.device == out.device else block.to(out.device))
        if self.scale != 1:
            out.mul_(self.scale)
        return out if shift is None else out.sub_(shift)

    def _in_place(self, dtype: torch.dtype, vectors: int) -> Tensor | None:
        """X itself, if a product can read it as it is."""
        if not self._is_resident or self._shift_products or self.scale != 1:
            return None
        assert isinstance(self._X, Tensor)
        return self._X if multiplies_in_place(self._X, dtype, vectors) else None

    def _tiles(self, vectors: int = 1) -> Iterator[tuple[slice, slice]]:
        """One pass, in the order of storage."""
        self.passes += 1
        elements = self._block_elements(min(vectors << 13, 1 << 24))
        lines, length = (self.p, self.rows) if self._column_major else (self.rows, self.p)
        run = min(length, max(elements // min(lines, 256), 1))
        for outer in track(slices(lines, elements // run), "reading X", "block"):
            for inner in slices(length, run):
                yield (inner, outer) if self._column_major else (outer, inner)

    def _product_tiles(self, dtype: torch.dtype, vectors: int) -> Iterator[tuple[slice, slice, Tensor]]:
        scratch = Scratch(dtype, self.device)
        for rows, columns in self._tiles(vectors):
            block = self._read(rows, columns)
            yield rows, columns, self._prepare(block, columns, scratch.like(block), self._shift_products)

    def _columns_in_blocks(
        self, width: int, dtype: torch.dtype, vectors: int | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        self.passes += 1
        whole = None if vectors is None else self._in_place(dtype, vectors)
        scratch = Scratch(dtype, self.device)
        for columns in track(slices(self.p, width), "reading X", "block"):
            block = self._read(_ALL, columns)
            if whole is None:
                block = self._prepare(block, columns, scratch.like(block), vectors is None or self._shift_products)
            yield columns, block

    # Products

    def stored_times(self, coef: Tensor) -> Tensor:
        if (whole := self._in_place(coef.dtype, coef.shape[1])) is not None:
            self.passes += 1
            return matmul(whole, coef)
        fitted = coef.new_zeros(self.rows, coef.shape[1], dtype=torch.float64)
        for rows, columns, block in self._product_tiles(coef.dtype, coef.shape[1]):
            fitted[rows] += matmul(block, coef[columns])
        return fitted

    def stored_transposed_times(self, vectors: Tensor) -> Tensor:
        if (whole := self._in_place(vectors.dtype, vectors.shape[1])) is not None:
            self.passes += 1
            return matmul(whole.T, vectors)
        coef = vectors.new_zeros(vectors.shape[1], self.p).T
        for rows, columns, block in self._product_tiles(vectors.dtype, vectors.shape[1]):
            coef[columns] += matmul(block.T, vectors[rows])
        return coef

    def _one_pass_serves_both(self, dtype: torch.dtype, vectors: int) -> bool:
        """Whether to finish both products on each block of columns, and so read X once."""
        if not self._column_major and self._mapped:
            return False
        return self.rows <= self.p and (self._mapped or self._in_place(dtype, vectors) is None)

    def stored_round_trip(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        if self._one_pass_serves_both(vectors.dtype, vectors.shape[1]):
            return super().stored_round_trip(vectors)
        coef = self.stored_transposed_times(vectors)
        return coef, self.stored_times(coef)

    def stored_gram_times(self, vectors: Tensor) -> Tensor:
        return self.stored_round_trip(vectors)[1]

    def stored_row_squares(self, dtype: torch.dtype) -> Tensor:
        if dtype == self._stored_dtype and (whole := self._in_place(dtype, 1)) is not None:
            self.passes += 1
            return torch.linalg.vector_norm(whole, dim=1).square()
        squares = torch.zeros(self.rows, dtype=dtype, device=self.device)
        for rows, _, block in self._product_tiles(dtype, 1):
            squares[rows] += torch.linalg.vector_norm(block, dim=1).square()
        return squares

    def stored_columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        self.passes += not self._column_major  # a sample of columns touches most pages of each row
        out = torch.empty(self.rows, len(index), dtype=dtype, device=self.device)
        source_index = index.to(self._X.device) if isinstance(self._X, Tensor) else index.cpu()
        for rows in slices(self.rows, self._block_elements() // max(1, len(index))):
            self._prepare(self._read(rows, source_index), index, out[rows])
        return out

    def row_blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        self.passes += 1
        scratch = Scratch(dtype, self.device)
        for rows in track(slices(self.rows, self._gram_block_length(self.p, self.rows)), "reading X", "block"):
            block = self._read(rows, _ALL)
            block = self._prepare(block, _ALL, scratch.like(block))
            yield rows, block.mul_(self.weights[rows, None].sqrt().to(dtype)) if self.weighted else block

    def sample_gram(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        self.passes += self._column_major
        rows, root = index if self.live is None else self.live[index], self.root[index].to(dtype)
        scratch = Scratch(dtype, self.device)

        def blocks() -> Iterator[Tensor]:
            for columns in slices(self.p, self._block_elements() // len(index)):
                block = self._read(rows, columns)
                yield self._prepare(block, columns, scratch.like(block)).mul_(root)

        return sum_of_grams(blocks(), len(index), dtype, self.device)

    def column_gram(self, dtype: torch.dtype) -> Tensor:
        # Rounding leaves the blocks a small mean, whose effect here is of second order.
        return sum_of_grams((block.T for _, block in self.row_blocks(dtype)), self.p, dtype, self.device)

    # Measuring

    def _measure(self, dtype: torch.dtype) -> Moments:
        self._shift, self._shift_products = None, False
        pilot = self._pilot_mean().to(dtype).double()
        whole = self._in_place(torch.float64, 1)
        if whole is not None and native.accepts(whole, torch.float64):
            self.passes += 1
            sums = native.moments(whole, self.weights, pilot)
        else:
            sums = pilot.new_zeros(2, self.p)
            converted, scratch = Scratch(dtype, self.device), Scratch(dtype, self.device)
            for rows, columns in self._tiles():
                block = self._read(rows, columns)
                if (block.dtype, block.device, self.scale) != (dtype, self.device, 1):
                    block = self._prepare(block, columns, converted.like(block))
                sums[:, columns] += weighted_sums(block, self.weights[rows], pilot[columns], scratch)
        if not self.centre:
            energy = float(sums[1].sum())
            return Moments(pilot, sums[1], energy, energy)
        offset = sums[0] / self.total_weight
        self._shift = pilot + offset
        squares = (sums[1] - sums[0] * offset).clamp_min_(0)
        energy, mean_square = torch.stack([squares.sum(), self._shift.square().sum()]).tolist()
        mean_energy = self.total_weight * mean_square
        self._shift_products = not mean_energy <= _MAX_MEAN_ENERGY * energy
        if self._shift_products:
            mean_energy = self.total_weight * float((self._shift - self._shift.to(dtype)).square().sum())
        return Moments(self._shift / self.scale, squares, energy, energy + mean_energy)

    def _pilot_mean(self) -> Tensor:
        """The mean of a few heavy rows. Sums taken about it keep their digits, however large the means are."""
        if not self.centre:
            return torch.zeros(self.p, dtype=torch.float64, device=self.device)
        count = max(1, min(_PILOT_ROWS, self.n // 32, (1 << 22) // self.p))
        rows: Columns = slice(0, count)
        if self.weighted:
            rows = self.weights.topk(count).indices
        sample = self._read(rows, _ALL).to(self.device, torch.float64) * self.scale
        weights = self.weights[rows]
        return sample[0] + weights @ (sample - sample[0]) / weights.sum()

    def _largest_magnitude(self) -> float:
        largest = 0.0
        for rows, columns in self._tiles():
            block = self._read(rows, columns).to(self.dtype)
            if not block.isfinite().all():
                row, column = (~block.isfinite()).nonzero()[0].tolist()
                where = f" at row {rows.start + row}, column {columns.start + column}"
                raise not_finite("X", block[row, column], where)
            largest = max(largest, float(block.abs().max()))
        return largest

    def cost(self) -> Cost:
        speed, elements = speeds(self.device), self.rows * self.p
        stored = elements * self._stored_dtype.itemsize
        read = stored / speed.bandwidth
        if self._in_place(self.precision, 1) is None:
            read += 2 * elements * self.precision.itemsize / speed.bandwidth
        if not self._is_resident and self.device.type != "cpu":
            read += stored / TRANSFER_BANDWIDTH
        if self._mapped and not fits(stored, torch.device("cpu")):  # the page cache cannot keep it
            read += stored / DISK_BANDWIDTH
        rate = speed.rate(self.precision)
        efficiency = 0.85 if native.VECTOR_BYTES or self.device.type != "cpu" else 0.3
        reads = 1 if self._one_pass_serves_both(self.precision, 1) else 2
        return Cost(read, 2 * elements / (efficiency * rate), elements * min(self.rows, self.p) / rate, reads)
