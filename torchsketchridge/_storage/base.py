"""Every kind of storage supplies products with Z = X - shift, and dense blocks of it.

A storage is immutable, and knows nothing of centring, penalties or alpha. The shift is any row vector, and is there
only to save digits. Products are computed in the dtype of their vectors, or better.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field, replace

import torch
from torch import Tensor

from .._backend.collectives import ALONE, Comm
from .._backend.memory import free_bytes
from .._backend.native_sweeps import DenseRows, SparseRows
from .._backend.precision import Precision, chain_rounding, operand_epsilon
from .._backend.speeds import speeds
from .blocks import sum_of_grams
from .missing import Filling
from .moments import ColumnMoments

Columns = slice | Tensor


def compute_dtype(stored: torch.dtype) -> torch.dtype:
    """Return the dtype to work in by default: float32 for floats of up to 32 bits, and otherwise float64."""
    return torch.float32 if stored.is_floating_point and stored.itemsize <= 4 else torch.float64


@dataclass(frozen=True)
class Footprint:
    """A `Footprint` counts what one pass over X involves. The plan turns the counts into seconds."""

    stored_bytes: float = 0
    uploaded_bytes: float = 0
    disk_bytes: float = 0
    converted_values: float = 0  # copied to a block before they are multiplied
    generated_values: float = 0
    kernel_values: float = 0  # multiplied by the compiled kernels
    in_place_values: float = 0  # those of them that a product with many vectors can round to integers
    blas_values: float = 0
    sparse_values: float = 0
    reads_per_step: float = 2  # for a product with Xᵀ and then with X

    def __add__(self, other: "Footprint") -> "Footprint":
        sums = Footprint(*map(sum, zip(astuple(self), astuple(other), strict=True)))
        return replace(sums, reads_per_step=max(self.reads_per_step, other.reads_per_step))


@dataclass(frozen=True)
class Rounding:
    """`Rounding` bounds the errors of the two products, relative to ‖Z‖_F times the norm of the vector."""

    times: float
    transposed: float
    of_kernel: float = 0.0  # absolute: that of K times a unit dual, which the coefficients' norm does not bound


class PassCounter:
    """A `PassCounter` counts the reads of all of X. Every view of one X shares one."""

    passes = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Storage(ABC):
    """A `Storage` is the (n, p) matrix Z. A new kind writes the abstract methods, and overrides others for speed.

    If it has no `row_blocks`, its `reads_rows` must be False. Whatever reads all of X calls `count_pass`.
    """

    n_rows: int
    n_local_columns: int  # those that this process holds
    dtype: torch.dtype  # that results have by default
    device: torch.device
    shift: Tensor | None = None  # float64 values that `dtype` holds exactly
    exact_below: float = math.inf  # float64 rounds stored values that are larger, as it does huge integers
    counter: PassCounter = field(default_factory=PassCounter)
    pass_share: float = 1.0  # the part of X that one read of this view takes

    @property
    def n_columns(self) -> int:
        """Return the number of columns on all processes together."""
        return self.n_local_columns

    @property
    def comm(self) -> Comm:
        return ALONE

    @property
    def local_part(self) -> "Storage":
        """Return this process's columns, whose methods involve no other rank."""
        return self

    @property
    def passes(self) -> float:
        """Return how many times all of X has been read."""
        return self.counter.passes

    @property
    def reads_rows(self) -> bool:
        """Return whether `row_blocks` exists."""
        return True

    @property
    def has_cheap_rows(self) -> bool:
        """Return whether a few rows can be read without a pass over X."""
        return False

    @property
    def block_widths(self) -> tuple[int, ...] | None:
        """Return the widths of this process's blocks, if X is a `ColumnBlocks`."""
        return None

    def block(self, number: int) -> "Storage":
        """Return the storage of one of the `ColumnBlocks`."""
        raise NotImplementedError

    @property
    def kernels(self) -> "list[tuple[slice, Storage]]":
        """Return the blocks that are a `Gram`, each with its columns."""
        return []

    def shift_is_free(self, in_products: bool) -> bool:
        """Return whether subtracting a shift costs next to nothing: in products, or else in blocks."""
        return not in_products

    # Views

    @abstractmethod
    def select_rows(self, index: Tensor) -> "Storage":
        """Return these rows alone. What the others hold then never matters."""

    @abstractmethod
    def shifted(self, means: Tensor) -> "Storage":
        """Return a view less these values, rounded, in the columns that allow it.

        Its `shift` says what was taken off.
        """

    def tolerating_nan(self) -> "Storage":
        """Return a view whose products pass NaN on, where this kind would refuse it as it reads."""
        return self

    def filled(self, filling: Filling) -> "Storage":
        """Return a view that reads missing values as the filling says. Its `values` are for this process's columns."""
        if not self.n_local_columns:
            return self
        raise ValueError(
            "Missing values in X need a dense, mapped or chunked X, and not a sparse or lazy one: fill them in first."
        )

    def observed_means(self, weights: Tensor, code: float) -> Tensor:
        """Return each column's weighted mean over the values that are not missing, or zero if there are none."""
        return weights.new_zeros(self.n_local_columns)

    def symmetrised(self, active: Tensor | None) -> "Storage":
        """Return X for a fit to these rows, or to all, among which the K of each `Gram` is symmetric."""
        return self

    def resident(self) -> "Storage":
        """Return X on its device if it fits there, so that it is uploaded once and not at every pass."""
        return self

    def in_float32(self) -> "Storage":
        """Return a view whose shifts suit float32 products, if float32 holds its values exactly."""
        return self

    def in_short_sums(self) -> "Storage":
        """Return a view for an accelerator whose float32 products round less, if this kind has one."""
        return self

    def uncounted(self) -> "Storage":
        """Return a view whose reads are not passes over X."""
        return replace(self, counter=PassCounter())

    def measuring(self, weights: Tensor, centre: bool) -> "tuple[Storage, float] | None":
        """Return a view that finds `column_moments` during its first pass, and a guess at its ‖·‖_F².

        Only a storage whose passes are dear offers one.
        """
        return None

    # Products. Those with Z return float64, and those with Zᵀ the dtype of the vectors.

    @abstractmethod
    def times(self, coef: Tensor) -> Tensor:
        """Return Z @ coef in float64, as (n, k)."""

    @abstractmethod
    def transposed_times(self, vectors: Tensor) -> Tensor:
        """Return Zᵀ @ vectors in their dtype, as (p, k)."""

    def adjoint_times(self, vectors: Tensor) -> Tensor:
        """Return the coefficients Zᵀ @ vectors. Only a `Gram` holds those otherwise than as `transposed_times`."""
        return self.transposed_times(vectors)

    def sizes_of_coef(self, coef: Tensor) -> Tensor:
        """Return a matrix whose columns have the norms of these coefficients, in each block."""
        return coef

    def sizes_of_products(self, products: Tensor, vectors: Tensor) -> Tensor:
        """Return a matrix whose columns have the norms of Zᵀ @ vectors, given `transposed_times(vectors)`."""
        return products

    def round_trip(self, vectors: Tensor, scales: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return S·Zᵀ @ vectors, and Z·S times that. S is the diagonal matrix of the (p, 1) scales."""
        coef = scaled(self.transposed_times(vectors), scales)
        return coef, self.times(scaled(coef, scales))

    def gram_times(self, vectors: Tensor, scales: Tensor | None, precision: Precision) -> Tensor:
        """Return Z·S²·Zᵀ @ vectors in float64. It may round more than `round_trip`, on which checks rely.

        The vectors have the dtype of the precision's accumulator.
        """
        return self.round_trip(vectors, scales)[1]

    def row_kernel(self, scales: Tensor | None) -> tuple[DenseRows | SparseRows, Columns] | None:
        """Return the rows as the compiled sweeps read them, and their columns, which include all of non-zero scale."""
        return None

    def count_pass(self, count: float = 1) -> None:
        """Record that this view has been read `count` times."""
        self.counter.passes += count * self.pass_share

    def _share_of(self, index: Tensor) -> float:
        """Return the `pass_share` of a view of these rows."""
        return self.pass_share * len(index) / max(1, self.n_rows)

    def rounding(self, dtype: torch.dtype) -> Rounding:
        """Return the relative errors of the two products, when they are computed in this dtype."""
        epsilon = operand_epsilon(dtype, self.device)
        return Rounding(chain_rounding(self.n_columns, dtype, epsilon), chain_rounding(self.n_rows, dtype, epsilon))

    def row_gram(self, precision: Precision, scales: Tensor | None) -> Tensor:
        """Return the (n, n) matrix (ZS)(ZS)ᵀ. For `HALF`, the scales must take it into float16's range."""
        dtype = self._operand_dtype(precision) if scales is None else precision.accumulator
        blocks = (block for _, block in self.scaled_column_blocks(dtype, scales))
        return sum_of_grams(blocks, self.n_rows, precision, self.device, alone=self.reads_rows)

    def column_gram(self, precision: Precision, roots: Tensor | None, scales: Tensor | None) -> Tensor:
        """Return the (p, p) matrix (DZS)ᵀ(DZS). D holds the (n, 1) roots, and `HALF` needs scales as above."""
        dtype = self._operand_dtype(precision) if scales is None and roots is None else precision.accumulator

        def blocks() -> Iterator[Tensor]:
            for rows, block in self.row_blocks(dtype):
                block = block if scales is None else block.mul_(scales.T.to(dtype))
                yield (block if roots is None else block.mul_(roots[rows].to(dtype))).T

        return sum_of_grams(blocks(), self.n_columns, precision, self.device)

    def _operand_dtype(self, precision: Precision) -> torch.dtype:
        """Return the dtype in which to read blocks that go straight into a Gram matrix."""
        return precision.accumulator

    def has_whole_gram(self, is_dual: bool, depth_scales: Tensor | None) -> bool:
        """Return whether integers give `row_gram` or `column_gram` exactly, with these scales within its sums."""
        return False

    def row_squares(self, dtype: torch.dtype, scales: Tensor | None) -> Tensor:
        """Return the squared norm of each row of ZS, in float64."""
        squares = torch.zeros(self.n_rows, dtype=torch.float64, device=self.device)
        for _, block in self.scaled_column_blocks(dtype, scales):
            squares += torch.linalg.vector_norm(block, dim=1).square()
        return squares

    @abstractmethod
    def column_moments(self, weights: Tensor, per_column_accuracy: bool) -> ColumnMoments:
        """Return the weighted statistics of X itself, and refuse a value that is not finite.

        Unless `per_column_accuracy`, the norm of a column that is negligible beside the others may underflow.
        """

    def float32_moments(self) -> ColumnMoments | None:
        """Return the unweighted moments from float32 sums, if that is much faster. They may not be finite."""
        return None

    # Blocks, in memory that the caller may write to. One from an iterator lasts until the next.

    @abstractmethod
    def columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        """Return the columns at a sorted index."""

    @abstractmethod
    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        """Yield all of Z once, as (columns, block) pairs. Zero columns may be left out."""

    def row_blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        """Yield all of Z once, as (rows, block) pairs."""
        raise NotImplementedError

    def scaled_column_blocks(self, dtype: torch.dtype, scales: Tensor | None) -> Iterator[tuple[Columns, Tensor]]:
        """Yield ZS as `column_blocks` yields Z."""
        for columns, block in self.column_blocks(dtype):
            yield columns, block if scales is None else block.mul_(scales[columns].T.to(dtype))

    @abstractmethod
    def footprint(self, dtype: torch.dtype) -> Footprint:
        """Return what a product in this dtype involves."""

    def block_elements(self, wanted: int = 0) -> int:
        """Return the number of values to make dense at once. It is at least `wanted`, if the device has room."""
        elements = max(wanted, speeds(self.device).block_elements)
        if self.device.type == "cuda":
            # A power of two, so that the blocks, and with them the rounding, seldom follow the free memory.
            return min(elements, 1 << int(math.log2(max(1 << 16, free_bytes(self.device) / 64))))
        return elements

    def gram_block_length(self, order: int, length: int) -> int:
        """Return how many of `length` rows or columns to add at once to a Gram matrix of this order.

        They are enough that the addition costs little beside the product, but never all of a large X.
        """
        return max(1, self.block_elements(order * min(max(order, 4096), length // 8)) // order)


def scaled(coef: Tensor, scales: Tensor | None) -> Tensor:
    """Return S @ coef, where None stands for the identity."""
    return coef if scales is None else coef * scales.to(coef.dtype)
