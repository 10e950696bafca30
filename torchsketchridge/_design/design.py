"""The design is the operator A = P·D·Z·S.

Z is X's rows of positive weight, less a shift. D holds the roots of the weights, and S the column scales. P removes
the unpenalised span, and so centres exactly whatever the shift was. Vectors of length n are float64; the `dtype`
arguments set the precision of the work on X.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._backend import short_sums
from .._backend.collectives import Comm
from .._backend.host import Array, to_host
from .._backend.native import THIN
from .._backend.precision import EPSILON, HALF, Precision
from .._backend.products import matmul, slices, squared_column_norms
from .._backend.tensor_cores import half_scale
from .._storage import Storage
from .._storage.base import Columns, Footprint, Rounding, scaled
from .._storage.moments import ColumnMoments
from .placement import Placement
from .projector import Covariates, Projector
from .rounding import constant_columns, idle_columns
from .rows import ScaledRows
from .targets import Targets, normalise_targets
from .units import Units

_CANCELLED = 1e-8  # the share of a square under which a difference has lost half its digits


@dataclass(frozen=True)
class SquaredNorms:
    """These are squared Frobenius norms, in the design's units."""

    centred: float  # of D·(X - mean)·S, which is A before any covariates are projected out
    stored: float  # of D·Z·S, which sets the rounding error of a product
    inexact: float  # of the columns of D·X·S whose values float64 rounds


def measure_squared_norms(
    storage: Storage,
    moments: ColumnMoments,
    weights: Tensor,
    total_weight: float,
    has_intercept: bool,
    scales: Tensor | None,
) -> SquaredNorms:
    """Return the squared norms that these column moments give for this view of X."""
    offset = storage.sizes_of_products(moments.beyond(storage.shift)[:, None], weights[:, None] / total_weight)
    parts = [moments.norms, offset[:, 0]]
    if storage.exact_below < math.inf:
        mean = moments.mean.abs()
        parts.append(mean * (2 * mean >= storage.exact_below))
    columns = torch.stack(parts)
    columns = columns if scales is None else torch.where(scales.T > 0, columns * scales.T, 0)
    spread, offset, *inexact = storage.comm.to_host(storage.comm.all_reduce(columns.square_().sum(1))).tolist()
    stored = spread + total_weight * offset
    return SquaredNorms(spread if has_intercept else stored, stored, total_weight * sum(inexact))


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(Placement):
    """A `Design` is the (n, p) operator A, with the statistics of its columns. It never changes once it is built."""

    source: Storage  # X's rows of positive weight
    storage: Storage  # Z, for products
    centred: Storage  # Z for blocks, where a shift is free more often
    weights: Tensor  # (n,), at most 1
    total_weight: float
    roots: Tensor | None  # (n, 1); None for equal weights
    has_intercept: bool
    projector: Projector
    covariates: Covariates | None = None
    covariate_loadings: Tensor  # (r, p): QᵀDX for the covariates' part of Q, in X's units
    scales: Tensor | None = None  # (p, 1): the units' scale of X over the root of each penalty factor, or zero
    units: Units
    scale_split: float = 1.0  # the part of huge or tiny scales that is applied on the other side of a product
    scale_error: float = 0.0  # the relative error of scales that were measured
    precision: torch.dtype  # the least that is safe for products
    fits_single: bool  # whether float32 has the range for its values, and so may propose answers
    estimated_norms: SquaredNorms  # exact, unless X is measured during its first pass
    measured: ColumnMoments | None

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    @property
    def n_columns(self) -> int:
        return self.source.n_columns

    @property
    def n_local_columns(self) -> int:
        return self.source.n_local_columns

    @property
    def device(self) -> torch.device:
        return self.source.device

    @property
    def comm(self) -> Comm:
        return self.source.comm

    @property
    def centred_dim(self) -> int:
        """Return the dimension of the space that projected vectors of length n lie in."""
        return self.n_rows - self.projector.rank

    @property
    def is_dual(self) -> bool:
        """Return whether the Gram matrix to factorise is AAᵀ rather than AᵀA."""
        return is_dual(self.source, self.n_rows)

    @property
    def gram_order(self) -> int:
        return gram_order(self.source, self.n_rows)

    @property
    def reads_rows(self) -> bool:
        """Return whether X can be read by rows, which lazy columns cannot."""
        return self.everywhere(self.source.local_part.reads_rows)

    @property
    def has_columns(self) -> bool:
        """Return whether X's columns can be read, which those behind a `Gram` cannot."""
        return not self.source.kernels

    @property
    def block_width(self) -> int:
        """Return the number of columns to make dense at once."""
        return self.centred.gram_block_length(self.n_rows, self.n_columns)

    def footprint(self) -> Footprint:
        """Return what a product with A involves, for the plan."""
        return self.storage.footprint(self.precision)

    def for_check(self, vectors: int) -> "Design":
        """Return the same A, with the float32 products that suit a check of this many vectors."""
        # A copy of a design that is still to be measured would measure X again.
        if self.device.type == "cpu" or vectors > short_sums.MOST_VECTORS or self.measured is None:
            return self
        return replace(self, storage=self.storage.in_short_sums())

    # Statistics

    @cached_property
    def moments(self) -> ColumnMoments:
        """Return the moments of X's columns, which may be `in_float32`. For a lazy X this may end its first pass."""
        return self.measured or self.storage.column_moments(self.weights, per_column_accuracy=False)

    @cached_property
    def exact_moments(self) -> ColumnMoments:
        """Return float64 moments, for work that centres by them. That takes a pass if `moments` are not."""
        if not self.moments.in_float32:
            return self.moments
        return self.source.column_moments(self.weights, per_column_accuracy=False)

    @cached_property
    def squared_norms(self) -> SquaredNorms:
        """Return the exact values, of which `estimated_norms` may be only a guess."""
        if self.measured is not None:
            return self.estimated_norms
        squared_norms = measure_squared_norms(
            self.storage, self.moments, self.weights, self.total_weight, self.has_intercept, self.scales
        )
        if not squared_norms.stored < math.inf:
            raise ValueError("X is so large that its squares overflow float64: divide it by a constant.")
        return squared_norms

    @cached_property
    def mean(self) -> Tensor:
        """Return the (p,) weighted means in X's units, or zeros without an intercept."""
        return self.moments.mean if self.has_intercept else torch.zeros_like(self.moments.norms)

    @cached_property
    def column_squares(self) -> Tensor:
        """Return the squared norms of A's columns."""
        norms = self.moments.norms
        if not self.has_intercept:
            mean = self.source.sizes_of_products(self.moments.mean[:, None], self.weights[:, None] / self.total_weight)
            norms = torch.hypot(norms, math.sqrt(self.total_weight) * mean[:, 0])
        squares = scaled(norms[:, None], self.scales).square()[:, 0]
        if self.covariates is None:
            return squares
        left = squares - self.explained_squares
        if not self.has_columns:
            return left.clamp_min_(0)
        with self.local_work():
            return self._measured_again(left.clamp_min_(0), squares)

    @property
    def explained_squares(self) -> Tensor:
        """Return what the covariates take from the squared norm of each column."""
        vectors = self.weighted(self.projector.basis[:, self.has_intercept :])
        return scaled(self.source.sizes_of_products(self.covariate_loadings.T, vectors), self.scales).square().sum(1)

    @cached_property
    def varying_squares(self) -> Array:
        """Return the squared norms of the columns of A that hold more than rounding and are not idle, on the host."""
        squares = self.column_squares
        if self.has_intercept and self.has_columns:
            deviations = self.moments.norms / math.sqrt(self.total_weight)
            squares = squares.masked_fill(constant_columns(self.source, deviations, self.moments.mean), 0)
        found = self.to_host(self.all_columns(squares, 0))
        return found[(found > 0) & ~idle_columns(found)]

    @property
    def explained_share(self) -> float:
        """Return the share of a column's square under which what the covariates leave of it is taken for rounding."""
        return (self.projector.error + 8 * EPSILON * math.sqrt(self.n_rows)) ** 2

    def _measured_again(self, left: Tensor, before: Tensor) -> Tensor:
        """Mend the squares that have cancelled, of columns that the covariates nearly or wholly explain."""
        cancelled = (left < _CANCELLED * before).nonzero()[:, 0]
        for part in slices(len(cancelled), self.source.block_elements() // self.n_rows):
            index = cancelled[part]
            found = squared_column_norms(self.local_columns(index, torch.float64))
            left[index] = torch.where(found > self.explained_share * before[index], found, 0)
        return left

    @cached_property
    def extreme_squares(self) -> tuple[float, float]:
        """Return the least and the greatest of `column_squares` that are not zero, over all ranks."""
        squares = to_host(self.column_squares)
        own = squares[squares > 0].min(initial=math.inf), squares.max(initial=0)
        least, greatest = zip(*self.gathered(own), strict=True)
        return min(least), max(greatest)

    @cached_property
    def trace(self) -> float:
        """Return tr(AAᵀ), which is ‖A‖_F²."""
        if self.covariates is None:
            return self.squared_norms.centred
        return float(self.to_host(self.sum_over_columns(self.column_squares.sum(0, keepdim=True)))[0])

    @property
    def squared_norm_of_blocks(self) -> float:
        """Return ‖DZS‖_F² for the view of X that blocks are read from."""
        return self.squared_norms.stored if self.storage is self.centred else self.squared_norms.centred

    @property
    def max_eigenvalue_bound(self) -> float:
        """Return an upper bound on the Gram matrix's spectrum, with room for the rounding in its trace."""
        return 2 * (self.squared_norms.stored + EPSILON**2 * self.squared_norms.inexact)

    def rounding(self, dtype: torch.dtype, squared_norms: SquaredNorms | None = None) -> Rounding:
        """Return the errors of the products of A and Aᵀ with a unit vector."""
        return self.absolute_rounding(self.storage.rounding(dtype), squared_norms or self.squared_norms)

    def absolute_rounding(self, relative: Rounding, squared_norms: SquaredNorms) -> Rounding:
        """Convert the relative errors of products with Z to the errors of products of A with a unit vector."""
        norm = math.sqrt(squared_norms.stored)
        # Rounded inputs, an inexact span and inexact scales each move A itself.
        moved = EPSILON * math.sqrt(squared_norms.inexact) + (self.projector.error + self.scale_error) * norm
        of_kernel = 0.0 if self.has_columns else relative.times * squared_norms.stored
        return Rounding(relative.times * norm + moved, relative.transposed * norm + moved, of_kernel)

    def row_squares(self) -> Tensor:
        """Return the diagonal of AAᵀ, as (n, 1), to a few digits."""
        squares = self.weighted(self.weighted(self.rows.squares(self.precision)[:, None]))
        if self.projector.rank:
            basis = self.projector.basis
            image = self.span_image(self.precision)
            squares = squares - (basis * (2 * image - basis @ (basis.T @ image))).sum(1, keepdim=True)
        return squares.clamp_min(0)

    def targets(self, y: Tensor) -> Targets:
        """Return the normalised targets, given the (n, k) y at the rows of positive weight."""
        return normalise_targets(y, self.roots, self.projector, self.has_intercept, self.comm)

    # Products

    def times(self, coef: Tensor) -> Tensor:
        """Return A @ coef, computed in `coef`'s dtype."""
        return self.projector(self._outgoing(self.storage.times(scaled(coef, self._inner_scales))))

    def transposed_times(self, vectors: Tensor, dtype: torch.dtype) -> Tensor:
        """Return Aᵀ @ vectors in `dtype`, for this process's columns."""
        coef = self.storage.adjoint_times(self._outgoing(self.projector(vectors)).to(dtype))
        return coef if self._inner_scales is None else coef.mul_(self._inner_scales.to(dtype))

    def round_trip(self, vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return Aᵀ @ vectors, and A times that."""
        coef, fitted = self.storage.round_trip(self._outgoing(self.projector(vectors)).to(dtype), self._inner_scales)
        return coef, self.projector(self._outgoing(fitted))

    def gram_times(self, vectors: Tensor, precision: Precision) -> Tensor:
        """Return AAᵀ @ vectors, for a step that only proposes. It may round more than `round_trip`."""
        outgoing = self._outgoing(self.projector(vectors)).to(precision.accumulator)
        fitted = self.storage.gram_times(outgoing, self._inner_scales, precision)
        return self.projector(self._outgoing(fitted))

    def span_image(self, dtype: torch.dtype) -> Tensor:
        """Return (DZS)(DZS)ᵀQ. It takes one pass, since the loadings are known."""
        coef = scaled(self._loadings(self.storage, self.moments).T, self._inner_scales)
        return self._outgoing(self.storage.times(coef.to(dtype)))

    def coef_norms(self, coef: Tensor) -> Tensor:
        """Return the norm of each column of the (p, k) `coef`, over all processes."""
        return self.sum_over_columns(squared_column_norms(self.storage.sizes_of_coef(coef))).sqrt()

    @cached_property
    def _inner_scales(self) -> Tensor | None:
        """Return the part of S that is applied to vectors of length p."""
        return self.scales if self.scales is None or self.scale_split == 1 else self.scales / self.scale_split

    def scaled(self, coef: Tensor) -> Tensor:
        """Return S @ coef."""
        return scaled(coef, self.scales)

    def weighted(self, vectors: Tensor) -> Tensor:
        """Return D @ vectors."""
        return vectors if self.roots is None else vectors * self.roots

    def _outgoing(self, vectors: Tensor) -> Tensor:
        """Apply what lies between the projector and the storage, which is the same in either direction."""
        return self.weighted(vectors if self.scale_split == 1 else vectors * self.scale_split)

    # Blocks

    @cached_property
    def rows(self) -> ScaledRows:
        """Return the rows of ZS, for methods that take a few at a time."""
        return ScaledRows(self.storage, self.scales)

    def gram(self, precision: Precision, block: int | None = None) -> Tensor:
        """Return AAᵀ or AᵀA, whichever is smaller. With `block`, return the part of AAᵀ from one of `ColumnBlocks`."""
        dtype = precision.accumulator
        storage, scales = self.centred, self.scales
        if not self.is_dual:
            gram = self._form_scaled(partial(storage.column_gram, precision, self.roots), scales, precision)
            loadings = self._block_loadings.to(dtype)
            return gram.addmm_(loadings.T, loadings, alpha=-1) if len(loadings) else gram
        if block is not None:
            assert scales is not None and storage.block_widths is not None
            storage, scales = storage.block(block), scales.split(storage.block_widths)[block]
        gram = self._form_scaled(partial(storage.row_gram, precision), scales, precision)
        if self.roots is not None:
            gram.mul_(self.roots.to(dtype)).mul_(self.roots.T.to(dtype))
        return self.projector.project_gram_(gram)

    def _form_scaled(
        self, form: Callable[[Tensor | None], Tensor], scales: Tensor | None, precision: Precision
    ) -> Tensor:
        """Return the Gram matrix `form(scales)`. Float16 operands are scaled into their range on the way."""
        unit = half_scale(self.squared_norm_of_blocks / self.total_weight / self.n_columns) if precision == HALF else 1
        if unit == 1:
            return form(scales)
        scales = self.weights.new_ones(self.n_local_columns, 1) if scales is None else scales
        return form(scales * unit).div_(unit**2)

    @cached_property
    def has_whole_gram(self) -> bool:
        """Return whether X is bytes whose Gram matrix integers give exactly, and so in float64 at their speed."""
        return self.centred.has_whole_gram(self.is_dual, self.scales if self.is_dual else self.roots)

    def columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        """Return the (n, count) columns of A that the processes ask for, each by a sorted index of its own."""
        with self.local_work():
            own = self.local_columns(index, dtype)
        return self.all_columns(own, 1)

    def local_columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        """Return this process's columns of A at a sorted index. No other process need call it."""
        block = self.centred.local_part.columns(index, dtype)
        return self._finish_columns(block if self.scales is None else block.mul_(self.scales[index].T.to(dtype)))

    def column_blocks(self, dtype: torch.dtype) -> Iterator[tuple[Columns, Tensor]]:
        """Yield this process's columns of A. Zero columns may be left out, and a block lasts until the next."""
        for columns, block in self.centred.scaled_column_blocks(dtype, self.scales):
            yield columns, self._finish_columns(block)

    def row_blocks(self, dtype: torch.dtype, index: Tensor | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Yield the rows of A, or those at `index`."""
        storage = self.centred if index is None else self.centred.select_rows(index)
        loadings = self._block_loadings.to(dtype)
        for part, block in storage.row_blocks(dtype):
            rows = part if index is None else index[part]
            if self.scales is not None:
                block.mul_(self.scales.T.to(dtype))
            if self.roots is not None:
                block.mul_(self.roots[rows].to(dtype))
            yield (
                part,
                block.addmm_(self.projector.basis[rows].to(dtype), loadings, alpha=-1) if len(loadings) else block,
            )

    def rows_at(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the rows of A at an index of any shape, with the columns as one more dimension."""
        out = torch.empty(index.numel(), self.n_columns, dtype=dtype, device=self.device)
        for part, block in self.row_blocks(dtype, index.flatten()):
            out[part] = block
        return out.view(*index.shape, -1)

    def correlations(self, vectors: Tensor) -> Tensor:
        """Return Aᵀ @ vectors for a tall A, where no check relies on the rounding. Many go faster by blocks of rows."""
        if vectors.shape[1] <= THIN or self.footprint().sparse_values:
            return self.transposed_times(vectors.double(), torch.float64)
        total = vectors.new_zeros(self.n_columns, vectors.shape[1])
        for rows, block in self.row_blocks(vectors.dtype):
            total += matmul(block.T, vectors[rows])
        return total

    @cached_property
    def _block_loadings(self) -> Tensor:
        """Return QᵀDZS for the view of X that blocks are read from."""
        return self._loadings(self.centred, self.exact_moments)

    def _loadings(self, storage: Storage, moments: ColumnMoments) -> Tensor:
        """Return the (rank, p) matrix QᵀDZS for this view's Z."""
        loadings = self.covariate_loadings
        if self.has_intercept:
            offset = moments.beyond(storage.shift)
            loadings = torch.cat([math.sqrt(self.total_weight) * offset[None], loadings])
        return scaled(loadings.T, self.scales).T

    def _finish_columns(self, block: Tensor) -> Tensor:
        """Turn columns of ZS into columns of A, in place."""
        if self.roots is not None:
            block.mul_(self.roots.to(block.dtype))
        if self.projector.rank:
            basis = self.projector.basis.to(block.dtype)
            block.addmm_(basis, matmul(block.T, basis).T, alpha=-1)
        return block


def is_dual(source: Storage, n_rows: int) -> bool:
    """Return whether the Gram matrix of these many of X's rows is AAᵀ: the smaller one, or the only one to be had."""
    return n_rows <= source.n_columns or not source.reads_rows


def gram_order(source: Storage, n_rows: int) -> int:
    """Return the order of that Gram matrix."""
    return n_rows if is_dual(source, n_rows) else source.n_columns
