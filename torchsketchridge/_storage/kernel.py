"""A `Gram` stands for an X that is known only by K = XXᵀ.

Every coefficient vector that a solve meets is Xᵀc, and is held as c. Then X times it is Kc, and its squared norm is
cᵀKc. So K serves as the matrix of a dense storage, and only Xᵀ and the norms differ. No root of K is ever made.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from .._backend.precision import Precision
from .._backend.products import slices
from .base import Columns, Storage, scaled
from .dense import ALL, Dense
from .missing import Filling
from .moments import ColumnMoments

_MOST_ASYMMETRY = 1e-3  # of the largest entry, which leaves room for a file of four decimals
_TILE = 256  # whose transpose stays in the cache


def open_kernel(K: Dense, diagonal: Tensor | None) -> "Kernel":
    """Return the storage of a `Gram`, given that of its values."""
    return Kernel(diagonal=diagonal, **{field.name: getattr(K, field.name) for field in fields(Dense)})


@dataclass(frozen=True, eq=False, kw_only=True)
class Kernel(Dense):
    """A `Kernel` is some rows of K, with all its columns. The scales of its columns must all be equal."""

    diagonal: Tensor | None = None  # of new rows with themselves, if that was given

    @property
    def kernels(self) -> list[tuple[slice, Storage]]:
        return [(slice(0, self.n_columns), self)]

    @property
    def reads_rows(self) -> bool:
        return False

    @property
    def has_cheap_rows(self) -> bool:
        return False

    def shifted(self, means: Tensor) -> "Kernel":
        return self

    def resident(self) -> "Kernel":
        moved = super().resident()
        return self if moved is self else open_kernel(moved, self.diagonal)

    def filled(self, filling: Filling) -> "Kernel":
        return self

    def observed_means(self, weights: Tensor, code: float) -> Tensor:
        return weights.new_zeros(self.n_columns)

    def row_kernel(self, scales: Tensor | None) -> None:
        return None

    def has_whole_gram(self, is_dual: bool, depth_scales: Tensor | None) -> bool:
        return False

    def symmetrised(self, active: Tensor | None) -> "Kernel":
        """Refuse a K that is not nearly symmetric. One that is not exactly so is replaced by a copy that is."""
        n = self.n_rows
        if n != self.n_columns:
            raise ValueError(
                f"A Gram to fit must be square, got shape {(n, self.n_columns)}. For some of its rows, pass "
                "Gram(K[train][:, train]), and predict at Gram(K[test][:, train])."
            )
        parts = slices(n, _TILE)
        pairs = ((self._read(a, b), self._read(b, a).T) for place, a in enumerate(parts) for b in parts[: place + 1])
        if all(torch.equal(lower, upper) for lower, upper in pairs):
            return self
        K = self.columns(ALL, self.dtype)
        fitted = K if active is None else K[active[:, None], active]
        if not fitted.isfinite().all():
            row = (~fitted.isfinite()).any(1).nonzero()[0]
            raise ValueError(
                f"The K of Gram contains NaN or infinity in row {int(row if active is None else active[row])}, and "
                "missing does not fill in a Gram: complete it, or leave that row out with sample_weight=0."
            )
        largest, difference = (float(part.abs().max()) for part in (fitted, fitted - fitted.T))
        if difference > _MOST_ASYMMETRY * largest:
            raise ValueError(
                f"The K of Gram differs from its transpose by {difference / largest:.2g} of its largest entry. Put its "
                "rows and its columns in the same order, and fill in both triangles."
            )
        fitted = (fitted + fitted.T).div_(2)
        if active is not None:  # the other columns get coefficients of zero, so what they hold must not matter
            K = torch.zeros_like(K).index_copy_(1, active, K[:, active].index_copy_(0, active, fitted))
        values = fitted if active is None else K
        return replace(self, values=values, item_bytes=K.itemsize, is_column_major=False, is_mapped=False)

    # Products

    def adjoint_times(self, vectors: Tensor) -> Tensor:
        if self.rows is None:
            return vectors.clone()
        return vectors.new_zeros(self.n_columns, vectors.shape[1]).index_add_(0, self.rows, vectors)

    def round_trip(self, vectors: Tensor, scales: Tensor | None) -> tuple[Tensor, Tensor]:
        coef = scaled(self.adjoint_times(vectors), scales)
        return coef, self.times(scaled(coef, scales))

    def gram_times(self, vectors: Tensor, scales: Tensor | None, precision: Precision) -> Tensor:
        return self.round_trip(vectors, scales)[1]

    def row_gram(self, precision: Precision, scales: Tensor | None) -> Tensor:
        gram = self.columns(ALL if self.rows is None else self.rows, precision.accumulator).contiguous()
        return gram if scales is None else gram.mul_(scales[0].to(gram.dtype)).mul_(scales[0].to(gram.dtype))

    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        raise ValueError("This needs the columns of X, and a Gram has none: pass the features themselves.")

    # Norms

    def sizes_of_coef(self, coef: Tensor) -> Tensor:
        return self._spread((self.at_own_rows(coef) * self.times(coef)).sum(0))

    def sizes_of_products(self, products: Tensor, vectors: Tensor) -> Tensor:
        return self._spread((vectors * self.at_own_rows(products)).sum(0))

    def at_own_rows(self, by_column: Tensor) -> Tensor:
        """Return the entries for the columns of K that match its rows in view."""
        return by_column if self.rows is None else by_column[self.rows]

    def given_diagonal(self) -> Tensor:
        """Return the products of new rows with themselves."""
        if self.diagonal is None:
            raise ValueError("predictive_variance needs each new row's own product: pass Gram(K_new, diagonal=...).")
        return self.at_own_rows(self.diagonal)

    def _spread(self, squares: Tensor) -> Tensor:
        """Return vectors with these squared norms, which every column shares alike."""
        return (squares.abs() / self.n_columns).sqrt().expand(self.n_columns, -1)

    def _own_products(self) -> Tensor:
        """Return each row's product with itself, which for fitted rows is in K."""
        parts = slices(self.n_rows, _TILE)
        blocks = (self._read(part, part if self.rows is None else self.rows[part]) for part in parts)
        return torch.cat([block.diagonal() for block in blocks]).to(self.device, torch.float64)

    def column_moments(self, weights: Tensor, per_column_accuracy: bool) -> ColumnMoments:
        """Return K's column means, which give the mean row's product with any coefficients, and X's spread."""
        moments = super().column_moments(weights, per_column_accuracy=False)
        if len(self.values) != self.n_columns:  # new rows, which are only checked
            return moments
        means = self.at_own_rows(moments.mean)
        return replace(moments, norms=self._spread((weights @ (self._own_products() - means))[None])[:, 0].clone())
