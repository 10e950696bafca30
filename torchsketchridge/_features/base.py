"""The operator that every solver sees: X with its centring and weights applied.

A kind of storage supplies products with Z = scale·(X - shift). The shift is any row vector, and is there only
to save digits. The operator is A = P·D·Z, where D keeps the rows of positive weight and multiplies them by the
roots of their weights, and P removes the component along D·1. P centres exactly, whatever the shift was, and
acts on short float64 vectors.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from .._linalg.precision import product_rounding
from .._linalg.products import matmul, squared_column_norms

Result = TypeVar("Result")
Columns = slice | Tensor

# Sums of squares between which products stay clear of overflow and underflow.
_SAFE_ENERGY = {torch.float32: (1e-12, 1e20), torch.float64: (1e-120, 1e120)}


class ScanNeededError(Exception):
    """X has turned out to need another scale or precision. Call `scan`, and start again."""


def compute_dtype(stored: torch.dtype) -> torch.dtype:
    return torch.float32 if stored.is_floating_point and stored.itemsize <= 4 else torch.float64


@dataclass(frozen=True)
class Moments:
    """Weighted column statistics, in float64."""

    mean: Tensor  # of X; zero without centring
    squares: Tensor  # squared column norms of A
    energy: float  # ‖A‖_F²
    stored_energy: float  # ‖DZ‖_F², which sets the rounding error of a product


@dataclass(frozen=True)
class Cost:
    """Nominal seconds that a kind of storage takes."""

    read: float  # for one pass
    vector: float  # for each vector in a product
    gram: float  # for the smaller Gram matrix, beyond its pass
    reads_per_step: float = 2

    def step(self, vectors: int) -> float:
        return self.reads_per_step * self.read + 2 * vectors * self.vector


class Features(ABC):
    """A, of shape (n, p). Vectors of length n are float64; the `dtype` arguments set the precision of the work."""

    reads_rows: ClassVar[bool] = False  # whether `column_gram` and `row_blocks` exist

    def __init__(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> None:
        self.rows, self.p = shape
        self.width = self.p  # the columns that this process holds
        self.dtype = dtype  # of the results
        self.device = device
        self.passes = 0
        self.weigh(None, centre=False)

    def weigh(self, weights: Tensor | None, centre: bool) -> None:
        """Set the weights, which should be at most 1, and the centring. Call `scan` next."""
        self.centre = centre
        self.precision = self.dtype  # the least that is safe for products
        self.scale = 1.0
        self.weighted = weights is not None
        self.weights = torch.ones(self.rows, dtype=torch.float64, device=self.device) if weights is None else weights
        self.live: Tensor | None = None
        if weights is not None and not weights.all():
            self.live = weights.nonzero()[:, 0]
        self.root = self.drop_dead(self.weights).sqrt()[:, None]
        self.n = len(self.root)
        self.total_weight = float(self.rows if weights is None else weights.sum())
        self.unit = self.root / math.sqrt(self.total_weight)  # the direction that P removes
        self._moments: Moments | None = None

    def scan(self) -> None:
        """Measure X, refuse values that are not finite, and settle the scale and the precision."""
        self._moments = self._measure(self.precision)
        if not self._in_range(self._moments, self.precision):
            largest = self._largest_magnitude()
            self.precision = torch.float64
            if largest > 0 and not 1e-40 < largest < 1e40:
                self.scale = 2.0 ** -max(-1000, min(1000, math.frexp(largest)[1]))
            self._moments = self._measure(self.precision)

    def scan_soon(self) -> None:
        """Scan now, or during the next pass if that saves one. That pass may then raise `ScanNeededError`."""
        self.scan()

    @property
    def moments(self) -> Moments:
        if self._moments is None:
            self._moments = self._measure(self.precision)
        return self._moments

    @property
    def is_measured(self) -> bool:
        """Whether `moments` is known without another pass."""
        return self._moments is not None

    @property
    def freedom(self) -> int:
        """The dimension of the space that centred vectors of length n lie in."""
        return self.n - self.centre

    @property
    def room(self) -> Tensor:
        """The (n, 1) diagonal of P, which is near zero for a row that holds nearly all the weight."""
        return 1 - self.centre * self.unit**2

    @property
    def uses_dual(self) -> bool:
        """Whether an exact solve factorises AAᵀ rather than AᵀA."""
        return self.rows <= self.p or not self.reads_rows

    @property
    def side(self) -> int:
        """The order of the Gram matrix that an exact solve factorises."""
        return self.n if self.uses_dual else self.p

    @property
    def step_precision(self) -> torch.dtype:
        """The precision of an iterative solver's steps, whose checks are made in `precision` or better."""
        return self.precision

    def rounding(self, dtype: torch.dtype) -> float:
        """The error to allow a product with a unit vector."""
        return product_rounding(dtype, self.device) * math.sqrt(self.moments.stored_energy)

    # Products with A

    def times(self, coef: Tensor) -> Tensor:
        """A @ coef, computed in `coef`'s dtype."""
        return self.collect(self.stored_times(coef))

    def transposed_times(self, vectors: Tensor, dtype: torch.dtype) -> Tensor:
        return self.stored_transposed_times(self.spread(vectors).to(dtype))

    def round_trip(self, vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Aᵀ @ vectors, and A times that."""
        coef, fitted = self.stored_round_trip(self.spread(vectors).to(dtype))
        return coef, self.collect(fitted)

    def gram_times(self, vectors: Tensor, dtype: torch.dtype) -> Tensor:
        return self.collect(self.stored_gram_times(self.spread(vectors).to(dtype)))

    def centred_times(self, coef: Tensor) -> Tensor:
        """(X - mean) @ coef for every row, unweighted and unscaled, in float64."""
        product = self.stored_times(coef).double() / self.scale
        return product - self.weights @ product / self.total_weight if self.centre else product

    def row_gram(self, dtype: torch.dtype) -> Tensor:
        """AAᵀ."""
        gram = self.stored_row_gram(dtype)
        if self.live is not None:
            gram = gram[self.live[:, None], self.live]
        if self.weighted:
            root = self.root.to(dtype)
            gram.mul_(root).mul_(root.T)
        if self.centre:
            # PGP = G - uhᵀ - huᵀ, where h = Gu - (uᵀGu / 2)·u.
            unit = self.unit.to(dtype)
            half = matmul(gram, unit)
            half -= (unit * half).sum() / 2 * unit
            gram.addmm_(torch.cat([unit, half], 1), torch.cat([half, unit], 1).T, alpha=-1)
        return gram

    def row_squares(self) -> Tensor:
        """The diagonal of AAᵀ, as (n, 1), to a few digits."""
        squares = self.drop_dead(self.stored_row_squares(self.precision))[:, None].double()
        if self.centre:
            shares = self.weights[:, None] / self.total_weight
            along_mean = self.stored_gram_times(shares.to(self.precision)).double()
            squares = squares - 2 * self.drop_dead(along_mean) + shares.T @ along_mean
        return squares.clamp_min(0) * self.root**2

    def gather(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """The columns of A at this process's `index`, which is sorted."""
        return self._finish_columns(self.stored_columns(index, dtype))

    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        """This process's columns of A. Zero columns may be left out, and a block lasts until the next."""
        for columns, block in self.stored_column_blocks(dtype):
            yield columns, self._finish_columns(block)

    def column_gram(self, dtype: torch.dtype) -> Tensor:
        """AᵀA."""
        raise NotImplementedError

    def row_blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        """The rows of A, centred only up to rounding, with those of zero weight left in."""
        raise NotImplementedError

    def sample_gram(self, index: Tensor, dtype: torch.dtype) -> Tensor | None:
        """The rows and columns of AAᵀ at `index`, or None if that would not be cheap."""
        return None

    # Between all rows and the centred, weighted, live ones

    def project(self, vectors: Tensor) -> Tensor:
        if not self.centre:
            return vectors
        return torch.addmm(vectors, self.unit, self.unit.T @ vectors, alpha=-1)

    def collect(self, vectors: Tensor) -> Tensor:
        """P·D @ vectors."""
        vectors = self.drop_dead(vectors).double()
        return self.project(vectors * self.root if self.weighted else vectors)

    def spread(self, vectors: Tensor) -> Tensor:
        """(P·D)ᵀ @ vectors."""
        vectors = self.project(vectors)
        return self.restore_dead(vectors * self.root if self.weighted else vectors)

    def drop_dead(self, vectors: Tensor) -> Tensor:
        return vectors if self.live is None else vectors.index_select(0, self.live)

    def restore_dead(self, vectors: Tensor) -> Tensor:
        if self.live is None:
            return vectors
        return vectors.new_zeros(self.rows, *vectors.shape[1:]).index_copy_(0, self.live, vectors)

    def _finish_columns(self, block: Tensor) -> Tensor:
        block = self.drop_dead(block)
        if self.weighted:
            block.mul_(self.root.to(block.dtype))
        if self.centre:
            unit = self.unit.to(block.dtype)
            block.addcmul_(unit, matmul(block.T, unit).T, value=-1)
        return block

    # Columns spread over processes. With one process there is nothing to do.

    def total(self, local: Tensor) -> Tensor:
        """The sum over processes."""
        return local

    def agree(self, value: Tensor) -> Tensor:
        """The first process's value, so that all take the same branch."""
        return value

    def everywhere(self, condition: bool) -> bool:
        return condition

    def together(self, work: Callable[[], Result]) -> Result:
        """Do local work. If it raises on any process, raise on all."""
        return work()

    def my_draws(self, size: int, mass: Tensor, generator: torch.Generator | None) -> int:
        """How many of `size` draws fall on this process's columns, whose probabilities sum to `mass`."""
        return size

    def join_columns(self, local: Tensor) -> Tensor:
        """Every process's columns, side by side."""
        return local

    def coef_norms(self, coef: Tensor) -> Tensor:
        return self.total(squared_column_norms(coef)).sqrt()

    # What a kind of storage supplies. Products are computed in the dtype of their vectors.

    @abstractmethod
    def stored_times(self, coef: Tensor) -> Tensor: ...

    @abstractmethod
    def stored_transposed_times(self, vectors: Tensor) -> Tensor: ...

    def stored_round_trip(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        coef = self.stored_transposed_times(vectors)
        return coef, self.stored_times(coef)

    def stored_gram_times(self, vectors: Tensor) -> Tensor:
        return self.stored_round_trip(vectors)[1]

    @abstractmethod
    def stored_row_gram(self, dtype: torch.dtype) -> Tensor: ...

    @abstractmethod
    def stored_row_squares(self, dtype: torch.dtype) -> Tensor:
        """The squared norm of each row, as the products see it."""

    @abstractmethod
    def stored_columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """Columns of Z, in memory that the caller may write to."""

    @abstractmethod
    def stored_column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        """Columns of Z, in memory that the caller may write to."""

    @abstractmethod
    def cost(self) -> Cost: ...

    @abstractmethod
    def _measure(self, dtype: torch.dtype) -> Moments: ...

    @abstractmethod
    def _largest_magnitude(self) -> float:
        """The largest absolute value in X. Raises if one is not finite."""

    @staticmethod
    def _in_range(moments: Moments, dtype: torch.dtype) -> bool:
        low, high = _SAFE_ENERGY[dtype]
        return low < moments.energy and moments.stored_energy < high
