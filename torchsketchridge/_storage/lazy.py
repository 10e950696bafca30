"""The columns of a lazy X are made on demand."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._backend import peak
from .._backend.factor import fixed_probes
from .._backend.precision import Precision
from .._backend.products import matmul, slices
from .._backend.progress import track
from .._checks.values import as_dtype, as_tensor, check_count, check_device, exact_below, not_finite
from .base import Columns, Footprint, Storage, compute_dtype
from .blocks import Scratch, round_trip_in_one_pass
from .moments import ColumnMoments, block_moments

_RESULT = "the result of LazyColumns' columns function"


@dataclass(frozen=True, eq=False)
class LazyColumns:
    """`LazyColumns` gives an X that is too wide to store as a function that makes its columns.

    Args:
        columns: takes a sorted tensor of column indices on `device`, and returns those columns with shape
            `(n, len(index))`. A column must have the same values at every call; this is checked. No gradient
            flows through it, and a backward pass that needs one raises an error.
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
        object.__setattr__(self, "dtype", as_dtype(self.dtype))
        if not isinstance(self.dtype, torch.dtype) or self.dtype.is_complex:
            raise ValueError(f"dtype must be a real torch dtype, such as torch.float32; got {self.dtype!r}.")
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))
        object.__setattr__(self, "device", check_device(self.device or "cpu"))


def open_lazy(source: LazyColumns, device: torch.device) -> "Lazy":
    rows, columns = source.shape
    maker = _Maker(source, device, None)
    dtype = compute_dtype(source.dtype)
    limit = exact_below(source.dtype)
    return Lazy(maker=maker, n_rows=rows, n_local_columns=columns, dtype=dtype, device=device, exact_below=limit)


class _Maker:
    """A `_Maker` calls the user's function for some of its rows, and holds it to giving the same values each time."""

    def __init__(self, source: LazyColumns, device: torch.device, rows: Tensor | None) -> None:
        self.source = source
        self.device = device
        self.rows = rows
        self.dtype = compute_dtype(source.dtype)
        self.refuses_nan = True
        self._kept: Tensor | None = None
        # Another blocking may round differently, so a column need only agree to half its digits, or to TF32's.
        floating = source.dtype if source.dtype.is_floating_point else self.dtype
        may_be_tf32 = self.dtype == torch.float32 and torch.device(source.device or "cpu").type != "cpu"
        self._slack = max(torch.finfo(self.dtype).eps ** 0.5, 2 * torch.finfo(floating).eps, may_be_tf32 * 2.0**-7)

    @cached_property
    def _record(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return a probe, and each column's fingerprint and size."""
        rows, columns = self.source.shape
        peak.design(rows, columns).require(self.device)
        probe = fixed_probes(rows if self.rows is None else len(self.rows), 1, self.device).to(self.dtype)
        return probe, probe.new_full((columns,), torch.nan), probe.new_zeros(columns)

    def peek(self, width: int) -> Tensor:
        """Return the first columns, and keep them for the next pass."""
        self._kept = self.make(torch.arange(width, device=self.device))
        return self._kept

    def one_pass(self, width: int) -> Iterator[tuple[slice, Tensor]]:
        """Yield all the columns in blocks of about this width."""
        kept, self._kept = self._kept, None
        start = 0 if kept is None else kept.shape[1]
        if kept is not None:
            yield slice(0, start), kept
        for part in track(slices(self.source.shape[1] - start, width), "generating X", "block"):
            columns = slice(start + part.start, start + part.stop)
            yield columns, self.make(torch.arange(columns.start, columns.stop, device=self.device))

    def make(self, index: Tensor) -> Tensor:
        """Return the columns at `index`, in memory that the caller must not write to."""
        with torch.no_grad():
            block = as_tensor(self.source.columns(index.to(self.source.device, copy=True)), _RESULT).detach()
        shape = self.source.shape[0], len(index)
        if block.shape != shape:
            raise ValueError(
                f"LazyColumns' columns function returned shape {tuple(block.shape)} for {len(index)} indices: "
                f"it must return shape {shape}, one column for each index."
            )
        if block.dtype != self.source.dtype:
            raise ValueError(
                f"LazyColumns' columns function returned dtype {block.dtype}, but dtype={self.source.dtype} was "
                "declared: make the two agree."
            )
        block = block.to(self.device).to(self.dtype)
        block = block if self.rows is None else block.index_select(0, self.rows)
        self._verify(block, index)
        return block

    def _verify(self, block: Tensor, index: Tensor) -> None:
        """Refuse columns that are not finite, or whose fingerprints have changed since they were last made."""
        probe, recorded, recorded_sizes = self._record
        fingerprints = matmul(block.T, probe)[:, 0]
        # Fingerprints have about the size of a column's norm, but one alone can be near zero by chance.
        sizes = block[:64].abs().amax(0) * len(block) ** 0.5
        sizes = sizes.maximum(recorded_sizes[index]).maximum(fingerprints.abs())
        changed = (fingerprints - recorded[index]).abs() > self._slack * sizes
        if (changed | ~fingerprints.isfinite()).any():
            if self.refuses_nan and not block.isfinite().all():
                column = int((~block.isfinite()).any(0).nonzero()[0])
                raise not_finite(_RESULT, block[:, column], f" in column {int(index[column])}")
            if changed.any():
                raise ValueError(
                    f"LazyColumns' columns function returned different values for column {int(index[changed][0])} "
                    "on a second call. Make it deterministic: a column must depend on its own index alone, not on "
                    "a shared random state or on the other indices in the call."
                )
        recorded[index], recorded_sizes[index] = fingerprints, sizes


@dataclass
class _FirstPass:
    """The first pass over the columns fills in these moments."""

    weights: Tensor
    moments: ColumnMoments
    is_complete: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Lazy(Storage):
    """`Lazy` makes each block of columns once in a pass, and finishes both products on it."""

    maker: _Maker
    first_pass: _FirstPass | None = None  # with one, `shift` too is filled in by the first pass

    @property
    def reads_rows(self) -> bool:
        return False

    def shift_is_free(self, in_products: bool) -> bool:
        return True

    def select_rows(self, index: Tensor) -> "Lazy":
        old = self.maker
        maker = _Maker(old.source, self.device, index if old.rows is None else old.rows[index])
        maker.refuses_nan = old.refuses_nan
        return replace(self, maker=maker, n_rows=len(index), first_pass=None)

    def tolerating_nan(self) -> "Lazy":
        maker = _Maker(self.maker.source, self.device, self.maker.rows)
        maker.refuses_nan = False
        return replace(self, maker=maker)

    def shifted(self, means: Tensor) -> "Lazy":
        return replace(self, shift=means.to(self.dtype).double(), first_pass=None)

    def measuring(self, weights: Tensor, centre: bool) -> "tuple[Lazy, float] | None":
        sample = self.maker.peek(max(1, min(self.n_columns, self.block_elements() // self.n_rows)))
        moments = block_moments(sample, weights)
        squared_norm = moments.norms.square().sum() + (0 if centre else weights.sum() * moments.mean.square().sum())
        first_pass = _FirstPass(weights, ColumnMoments.zeros(self.n_columns, self.device))
        view = replace(
            self, first_pass=first_pass, shift=torch.zeros_like(first_pass.moments.norms) if centre else None
        )
        return view, float(squared_norm) * self.n_columns / sample.shape[1]

    def _convert(self, block: Tensor, columns: Columns, out: Tensor) -> Tensor:
        """Write a block of X to `out` as a block of Z. During the first pass, measure it too."""
        if self.first_pass is not None and not self.first_pass.is_complete:
            moments = block_moments(block, self.first_pass.weights)
            self.first_pass.moments.assign(columns, moments)
            if self.shift is not None:
                self.shift[columns] = moments.mean.to(self.dtype).double()
        if self.shift is None:
            return out.copy_(block)
        dtype = torch.promote_types(block.dtype, out.dtype)
        return torch.sub(block, self.shift[columns].to(dtype), out=out)

    def _by_columns(self, width: int, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        self.count_pass()
        scratch = Scratch(dtype, self.device)
        for columns, block in self.maker.one_pass(width):
            yield columns, self._convert(block, columns, scratch.like(block))
        if self.first_pass is not None:
            self.first_pass.is_complete = True

    def _product_blocks(self, vectors: Tensor) -> Iterator[tuple[slice, Tensor]]:
        wanted = self.n_rows * min(max(256, vectors.shape[1]), self.n_columns // 8)
        return self._by_columns(self.block_elements(wanted) // self.n_rows, vectors.dtype)

    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        return self._by_columns(self.gram_block_length(self.n_rows, self.n_columns), dtype)

    def columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        if isinstance(index, slice):
            index = torch.arange(*index.indices(self.n_columns), device=self.device)
        out = torch.empty(self.n_rows, len(index), dtype=dtype, device=self.device)
        for part in slices(len(index), self.block_elements() // self.n_rows):
            self._convert(self.maker.make(index[part]), index[part], out[:, part])
        return out

    def times(self, coef: Tensor) -> Tensor:
        fitted = coef.new_zeros(self.n_rows, coef.shape[1], dtype=torch.float64)
        for columns, block in self._product_blocks(coef):
            fitted += matmul(block, coef[columns])
        return fitted

    def transposed_times(self, vectors: Tensor) -> Tensor:
        coef = vectors.new_empty(self.n_columns, vectors.shape[1])
        for columns, block in self._product_blocks(vectors):
            coef[columns] = matmul(block.T, vectors)
        return coef

    def round_trip(self, vectors: Tensor, scales: Tensor | None) -> tuple[Tensor, Tensor]:
        coef = vectors.new_empty(self.n_columns, vectors.shape[1])
        return coef, round_trip_in_one_pass(self._product_blocks(vectors), vectors, scales, coef)

    def gram_times(self, vectors: Tensor, scales: Tensor | None, precision: Precision) -> Tensor:
        return round_trip_in_one_pass(self._product_blocks(vectors), vectors, scales, None)

    def column_moments(self, weights: Tensor, per_column_accuracy: bool) -> ColumnMoments:
        first_pass = self.first_pass
        if first_pass is None or first_pass.weights is not weights:
            first_pass = _FirstPass(weights, ColumnMoments.zeros(self.n_columns, self.device))
            return replace(self, first_pass=first_pass, shift=None).column_moments(weights, per_column_accuracy)
        if not first_pass.is_complete:
            for _ in self.column_blocks(self.dtype):
                pass
        return first_pass.moments

    def footprint(self, dtype: torch.dtype) -> Footprint:
        values = self.n_rows * self.n_columns
        return Footprint(generated_values=values, kernel_values=values, reads_per_step=1)
