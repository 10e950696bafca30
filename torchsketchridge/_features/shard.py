"""An X whose columns are spread over processes. Vectors of length n are the same on all of them."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, astuple, dataclass
from typing import Any

import torch
from torch import Tensor

from .._distributed import Ranks
from .base import Columns, Cost, Features, Moments, Result


@dataclass(frozen=True, eq=False)
class ColumnShard:
    """This rank's columns of an X that is spread over a `torch.distributed` group.

    Every rank makes the same call, with the same `y`, `alpha` and weights. `coef` then holds the rows for this
    rank's columns, and the rest of the solution is the same everywhere.

    Args:
        local: the `(n, p_local)` columns: dense, sparse or `LazyColumns`. `p_local` may be zero.
        group: the process group. The default group if None.
    """

    local: Any
    _: KW_ONLY
    group: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.local, ColumnShard):
            raise ValueError("local is itself a ColumnShard: pass the columns that this rank holds.")


class Shard(Features):
    def __init__(self, local: Features, ranks: Ranks) -> None:
        self._local, self.ranks = local, ranks
        ranks.require_same(**{"the number of samples in X": local.rows})
        widths, dtypes = zip(*ranks.each((local.p, local.dtype)), strict=True)
        held = [dtype for dtype, width in zip(dtypes, widths, strict=True) if width]
        if len(set(held)) > 1:
            raise ValueError(f"The dtype of X differs between ranks ({', '.join(map(str, dtypes))}): convert them.")
        super().__init__((local.rows, sum(widths)), (held or dtypes)[0], local.device)
        self.width = local.p

    def weigh(self, weights: Tensor | None, centre: bool) -> None:
        super().weigh(weights, centre)
        self._local.weigh(weights, centre)

    def total(self, local: Tensor) -> Tensor:
        return self.ranks.sum(local)

    def agree(self, value: Tensor) -> Tensor:
        return self.ranks.first(value)

    def everywhere(self, condition: bool) -> bool:
        return all(self.ranks.each(condition))

    def together(self, work: Callable[[], Result]) -> Result:
        result = self.ranks.together(work)
        self.passes = self._local.passes
        return result

    def my_draws(self, size: int, mass: Tensor, generator: torch.Generator | None) -> int:
        masses = self.ranks.concatenate(mass.reshape(1), 0).to("cpu" if generator is None else generator.device)
        owners = torch.multinomial(masses, size, replacement=True, generator=generator)
        return int(self.agree(owners.bincount(minlength=self.ranks.size))[self.ranks.rank])

    def join_columns(self, local: Tensor) -> Tensor:
        return self.ranks.concatenate(local, 1)

    def _on_agreed(self, product: Callable[[Tensor], Result], vectors: Tensor) -> Result:
        """Ranks may round differently, and the error bound holds only if all multiply the same vectors."""
        agreed = self.agree(vectors)
        return self.together(lambda: product(agreed))

    def stored_times(self, coef: Tensor) -> Tensor:
        return self.total(self.together(lambda: self._local.stored_times(coef)).double())

    def stored_transposed_times(self, vectors: Tensor) -> Tensor:
        return self._on_agreed(self._local.stored_transposed_times, vectors)

    def stored_round_trip(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        coef, fitted = self._on_agreed(self._local.stored_round_trip, vectors)
        return coef, self.total(fitted.double())

    def stored_gram_times(self, vectors: Tensor) -> Tensor:
        return self.total(self._on_agreed(self._local.stored_gram_times, vectors).double())

    def stored_row_gram(self, dtype: torch.dtype) -> Tensor:
        return self.total(self.together(lambda: self._local.stored_row_gram(dtype)))

    def stored_row_squares(self, dtype: torch.dtype) -> Tensor:
        return self.total(self.together(lambda: self._local.stored_row_squares(dtype)))

    def stored_columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        return self.together(lambda: self._local.stored_columns(index, dtype))

    def stored_column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        return self._local.stored_column_blocks(dtype)

    def _measure(self, dtype: torch.dtype) -> Moments:
        self._local.scale, self._local.precision = self.scale, dtype
        local = self._local._moments = self.together(lambda: self._local._measure(dtype))
        energies = self.total(local.squares.new_tensor([local.energy, local.stored_energy]))
        return Moments(local.mean, local.squares, *energies.tolist())

    def _largest_magnitude(self) -> float:
        return max(self.ranks.each(self.together(self._local._largest_magnitude)))

    def cost(self) -> Cost:
        local = self._local.cost()
        # The Gram matrix is always taken over rows, even where a rank's own columns are the fewer.
        gram = local.gram * self.rows / max(1, min(self.rows, self.width))
        costs = self.ranks.each(astuple(Cost(local.read, local.vector, gram, local.reads_per_step)))
        return Cost(*map(max, zip(*costs, strict=True)))
