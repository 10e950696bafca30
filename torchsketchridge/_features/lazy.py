"""An X whose columns are made on demand."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor, check_count, check_device, not_finite
from .._linalg.factor import fixed_probes
from .._linalg.products import matmul
from .._linalg.speeds import speeds
from .._memory import require
from .._progress import track
from .base import Cost, Moments, ScanNeededError, compute_dtype
from .blocks import ColumnBlocked, Scratch, slices, weighted_sums

_GENERATION_FLOPS = 500  # a guess at the work behind one value, as for a random feature of a few hundred inputs


@dataclass(frozen=True, eq=False)
class LazyColumns:
    """An X that is too wide to store, given as a function that makes its columns.

    Args:
        columns: takes a sorted tensor of column indices on `device`, and returns those columns with shape
            `(n, len(index))`. A column must have the same values at every call; this is checked. It is called
            without grad.
        shape: `(n, p)`.
        dtype: the dtype that `columns` returns.
        device: where `columns` works. The CPU by default.
    """

    columns: Callable[[Tensor], Any]
    shape: tuple[int, int]
    _: KW_ONLY
    dtype: torch.dtype
    device: torch.device | str | None = None

    def __post_init__(self) -> None:
        if not callable(self.columns):
            raise ValueError(f"columns must be a function of a tensor of indices, got {type(self.columns).__name__}.")
        if not isinstance(self.shape, tuple | list) or len(self.shape) != 2:
            raise ValueError(f"shape must be (n_samples, n_features), got {self.shape!r}.")
        for size in self.shape:
            check_count(size, "each size in shape")
        if not isinstance(self.dtype, torch.dtype) or self.dtype.is_complex:
            raise ValueError(f"dtype must be a real torch dtype, such as torch.float32; got {self.dtype!r}.")
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))
        object.__setattr__(self, "device", check_device(self.device or "cpu"))


class Lazy(ColumnBlocked):
    """Each column is measured when it is first made, so that no pass is spent on measuring alone."""

    def __init__(self, source: LazyColumns, device: torch.device) -> None:
        self._source = source
        require(48 * source.shape[1], device, "a record of each column of X", "Spread the columns with ColumnShard.")
        super().__init__(source.shape, compute_dtype(source.dtype), device)
        self._probe = fixed_probes(self.rows, 1, device).to(self.dtype)
        self._fingerprints = torch.full((self.p,), torch.nan, dtype=self.dtype, device=device)
        # Another blocking may round differently, so a column need only agree to half its digits.
        floating = source.dtype if source.dtype.is_floating_point else self.dtype
        self._slack = max(torch.finfo(self.dtype).eps ** 0.5, 2 * torch.finfo(floating).eps)
        self._sizes = torch.zeros_like(self._fingerprints)

    def weigh(self, weights: Tensor | None, centre: bool) -> None:
        super().weigh(weights, centre)
        self._anchor, self._owes_scan = int(self.weights.argmax()), False

    def scan_soon(self) -> None:
        self._owes_scan = True

    def _make(self, index: Tensor) -> Tensor:
        with torch.no_grad():
            made = self._source.columns(index.to(self._source.device, copy=True))
        block = as_tensor(made, "the result of LazyColumns' columns function").detach()
        if block.shape != (self.rows, len(index)):
            raise ValueError(
                f"LazyColumns' columns function returned shape {tuple(block.shape)} for {len(index)} indices: "
                f"it must return shape {(self.rows, len(index))}, one column for each index."
            )
        if block.dtype != self._source.dtype:
            raise ValueError(
                f"LazyColumns' columns function returned dtype {block.dtype}, but dtype={self._source.dtype} was "
                "declared: make the two agree."
            )
        block = block.to(self.device, self.dtype)
        self._verify(block, index)
        return block

    def _verify(self, block: Tensor, index: Tensor) -> None:
        fingerprints, earlier = matmul(block.T, self._probe)[:, 0], self._fingerprints[index]
        # Fingerprints have about the size of a column's norm, but one alone can be near zero by chance.
        sizes = torch.maximum(self._sizes[index], block[:64].abs().amax(0) * self.rows**0.5).maximum(fingerprints.abs())
        changed = (fingerprints - earlier).abs() > self._slack * sizes
        if (changed | ~fingerprints.isfinite()).any():
            if not block.isfinite().all():
                column = int((~block.isfinite()).any(0).nonzero()[0])
                name = "the result of LazyColumns' columns function"
                raise not_finite(name, block[:, column], f" in column {int(index[column])}")
            if changed.any():
                raise ValueError(
                    f"LazyColumns' columns function returned different values for column {int(index[changed][0])} "
                    "on a second call. Make it deterministic: a column must depend on its own index alone, not on "
                    "a shared random state or on the other indices in the call."
                )
        self._fingerprints[index], self._sizes[index] = fingerprints, sizes

    def _centre_and_square(self, block: Tensor, scratch: Scratch) -> tuple[Tensor, Tensor]:
        pilot = block[self._anchor].double() * self.centre
        sums = weighted_sums(block, self.weights, pilot, scratch)
        offset = sums[0] / self.total_weight * self.centre
        return pilot + offset, (sums[1] - sums[0] * offset).clamp_min_(0)

    def _scaled(self, block: Tensor, dtype: torch.dtype) -> Tensor:
        return block.to(dtype) if self.scale == 1 else block.to(dtype) * self.scale

    def _columns_in_blocks(
        self, width: int, dtype: torch.dtype, vectors: int | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        self.passes += 1
        known, scratch = self._moments, Scratch(dtype, self.device)
        mean = known.mean if known else torch.zeros(self.p, dtype=torch.float64, device=self.device)
        squares = known.squares if known else torch.zeros_like(mean)
        for columns in track(slices(self.p, width), "generating X", "block"):
            block = self._scaled(self._make(torch.arange(columns.start, columns.stop, device=self.device)), dtype)
            if known is None:
                shift, squares[columns] = self._centre_and_square(block, scratch)
                mean[columns] = shift / self.scale
            yield columns, torch.sub(block, (mean[columns] * self.scale).to(dtype), out=scratch.like(block))
        if known is None:
            energy, unshifted = float(squares.sum()), float((mean - mean.to(self.dtype)).square().sum())
            self._moments = Moments(mean, squares, energy, energy + self.total_weight * unshifted)
            owed, self._owes_scan = self._owes_scan, False
            if owed and not self._in_range(self._moments, self.precision):
                raise ScanNeededError

    def stored_columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        out = torch.empty(self.rows, len(index), dtype=dtype, device=self.device)
        for part in slices(len(index), self._block_elements() // self.rows):
            block = self._scaled(self._make(index[part]), dtype)
            out[:, part] = block - self._centre_and_square(block, Scratch(dtype, self.device))[0].to(dtype)
        return out

    def _measure(self, dtype: torch.dtype) -> Moments:
        self._moments = None
        for _ in self.stored_column_blocks(dtype):
            pass
        assert self._moments is not None
        return self._moments

    def _largest_magnitude(self) -> float:
        self.passes += 1
        indices = torch.arange(self.p, device=self.device).split(max(1, self._block_elements() // self.rows))
        return max(float(self._make(index).abs().max()) for index in indices)

    def cost(self) -> Cost:
        elements, rate = self.rows * self.p, speeds(self.device).rate(self.precision)
        return Cost(elements * _GENERATION_FLOPS / rate, 2 * elements / rate, elements * self.rows / rate, 1)
