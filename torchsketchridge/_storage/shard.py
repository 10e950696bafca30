"""The columns of X may be spread over processes. Vectors of length n are then the same on all of them."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, astuple, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._backend.collectives import Comm
from .._backend.precision import Precision
from .base import Columns, Footprint, Rounding, Storage
from .missing import Filling
from .moments import ColumnMoments


@dataclass(frozen=True, eq=False)
class ColumnShard:
    """A `ColumnShard` holds this rank's columns of an X that is spread over a `torch.distributed` group.

    Every rank makes the same call, with the same `y`, `alpha` and weights. `coef` then holds the rows for this
    rank's columns, and the rest of the solution is the same everywhere.

    Args:
        local: the `(n, p_local)` columns: dense, sparse, `LazyColumns` or `ColumnBlocks`. `p_local` may be zero.
        group: the process group. The default group if None.
    """

    local: Any
    _: KW_ONLY
    group: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.local, ColumnShard):
            raise ValueError("local is itself a ColumnShard: pass the columns that this rank holds.")


def open_shard(local: Storage, comm: Comm) -> "Shard":
    """Return the storage of the whole X, once the ranks have found that their parts agree."""
    comm.require_same(
        **{
            "The number of samples in X": local.n_rows,
            "The type of device, which device= sets for an empty or sparse shard,": local.device.type,
            "The number of blocks in X": local.block_widths and len(local.block_widths),
            "torch's default dtype": torch.get_default_dtype(),
        }
    )
    widths, dtypes, limits = zip(*comm.all_gather((local.n_columns, local.dtype, local.exact_below)), strict=True)
    held = [dtype for dtype, width in zip(dtypes, widths, strict=True) if width]
    if len(set(held)) > 1:
        raise ValueError(f"The dtype of X differs between ranks ({', '.join(map(str, dtypes))}): convert them.")
    return Shard(
        local=local,
        group=comm,
        total_columns=sum(widths),
        n_rows=local.n_rows,
        n_local_columns=local.n_columns,
        dtype=(held or dtypes)[0],
        device=local.device,
        exact_below=min(limits),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Shard(Storage):
    """A `Shard` all-reduces sums over columns. Anything with one entry for each column stays with its rank."""

    local: Storage
    group: Comm
    total_columns: int

    @property
    def n_columns(self) -> int:
        return self.total_columns

    @property
    def comm(self) -> Comm:
        return self.group

    @property
    def local_part(self) -> Storage:
        return self.local

    @property
    def passes(self) -> float:
        return self.local.passes

    @property
    def reads_rows(self) -> bool:
        return False

    def shift_is_free(self, in_products: bool) -> bool:
        return self.local.shift_is_free(in_products)

    def select_rows(self, index: Tensor) -> "Shard":
        return replace(self, local=self.local.select_rows(index), n_rows=len(index))

    def shifted(self, means: Tensor) -> "Shard":
        local = self.local.shifted(means)
        return replace(self, local=local, shift=local.shift)

    def tolerating_nan(self) -> "Shard":
        return replace(self, local=self.local.tolerating_nan())

    def filled(self, filling: Filling) -> "Shard":
        return replace(self, local=self.local.filled(filling))

    def observed_means(self, weights: Tensor, code: float) -> Tensor:
        return self.local.observed_means(weights, code)

    def in_short_sums(self) -> "Shard":
        return replace(self, local=self.local.in_short_sums())

    def uncounted(self) -> "Shard":
        return replace(self, local=self.local.uncounted())

    def count_pass(self, count: float = 1) -> None:
        self.local.count_pass(count)

    def resident(self) -> "Shard":
        return replace(self, local=self.local.resident())

    def in_float32(self) -> "Shard":
        return replace(self, local=self.local.in_float32())

    @property
    def block_widths(self) -> tuple[int, ...] | None:
        return self.local.block_widths

    def block(self, number: int) -> "Shard":
        local = self.local.block(number)
        return replace(self, local=local, n_local_columns=local.n_columns, shift=local.shift)

    def times(self, coef: Tensor) -> Tensor:
        with self.comm.failing_together():
            fitted = self.local.times(coef)
        return self.comm.all_reduce(fitted)

    # Ranks may round differently, and the error bound holds only if all multiply the same vectors. So they broadcast.

    def transposed_times(self, vectors: Tensor) -> Tensor:
        vectors = self.comm.broadcast(vectors)
        with self.comm.failing_together():
            return self.local.transposed_times(vectors)

    def round_trip(self, vectors: Tensor, scales: Tensor | None) -> tuple[Tensor, Tensor]:
        vectors = self.comm.broadcast(vectors)
        with self.comm.failing_together():
            coef, fitted = self.local.round_trip(vectors, scales)
        return coef, self.comm.all_reduce(fitted)

    def gram_times(self, vectors: Tensor, scales: Tensor | None, precision: Precision) -> Tensor:
        vectors = self.comm.broadcast(vectors)
        with self.comm.failing_together():
            fitted = self.local.gram_times(vectors, scales, precision)
        return self.comm.all_reduce(fitted)

    def rounding(self, dtype: torch.dtype) -> Rounding:
        return Rounding(*map(max, zip(*self.comm.all_gather(astuple(self.local.rounding(dtype))), strict=True)))

    def row_gram(self, precision: Precision, scales: Tensor | None) -> Tensor:
        with self.comm.failing_together():
            gram = self.local.row_gram(precision, scales)
        return self.comm.all_reduce(gram)

    def row_squares(self, dtype: torch.dtype, scales: Tensor | None) -> Tensor:
        with self.comm.failing_together():
            squares = self.local.row_squares(dtype, scales)
        return self.comm.all_reduce(squares)

    def column_moments(self, weights: Tensor, per_column_accuracy: bool) -> ColumnMoments:
        with self.comm.failing_together():
            return self.local.column_moments(weights, per_column_accuracy)

    def columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        with self.comm.failing_together():
            return self.local.columns(index, dtype)

    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        return self.local.column_blocks(dtype)

    def footprint(self, dtype: torch.dtype) -> Footprint:
        """Return the footprint of the rank with the most to do."""
        return Footprint(*map(max, zip(*self.comm.all_gather(astuple(self.local.footprint(dtype))), strict=True)))
