"""One factorisation leaves out each row or each set of rows, and gives GCV. `_factorisations/hat.py` says how."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backend.factor import cholesky_solve
from .._backend.host import Array, to_device
from .._backend.products import slices
from .._backend.progress import track
from .._factorisations.hat import PIECE_ELEMENTS, AtAlphas, ByLeftVectors, ResidualMaker, residual_maker
from .._factorisations.shelf import Shelf
from .._plan import held_out as plan
from .._problem.single import Problem
from .base import CVTargets, HeldOutMethod, Residuals
from .buckets import Bucket, in_buckets, layout
from .splits import Split, fingerprint

EIGENVALUE_ACCURACY = 0.01  # as a worst case; typical rounding is far smaller
_SMALLEST_DENOMINATOR = 1e-13  # a difference from 1 that float64 still knows to about 1%


class ByFactorisation(HeldOutMethod):
    """This finds the residuals (R_GG)⁻¹(RY)_G of each held-out set G, for the residual maker R."""

    name = "loo"

    def __init__(
        self,
        problem: Problem,
        splits: list[Split] | None = None,
        *,
        is_gcv: bool = False,
        maker: ByLeftVectors | None = None,
    ) -> None:
        """Leave out the test rows of each split, or else each row alone.

        `is_gcv` replaces each denominator by their mean, and `maker` replaces the problem's own factorisation.
        """
        self._problem = problem
        self._is_gcv = is_gcv
        self._given_maker = maker
        self._splits = splits
        if is_gcv:
            self.name = "gcv"

    def with_problem(self, problem: Problem) -> "ByFactorisation":
        maker = self._given_maker and self._given_maker.with_design(problem.design)
        return ByFactorisation(problem, self._splits, is_gcv=self._is_gcv, maker=maker)

    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        """Yield the residuals, from a factorisation that is accurate enough for the smallest pivot of any block."""
        design = self._problem.design
        scaled = self._problem.units.design_alpha(alphas)
        # Rounding is divided by the denominators, so small ones call for more accuracy.
        if self._splits is None:
            smallest = float(design.to_host(design.projector.diagonal.min()))
        else:
            smallest = min(split.share for split in self._splits)
        key = fingerprint(self._splits or []), self._is_gcv
        factorisations = self._problem.workspace.factorisations
        # Only a problem that is kept will ask for the same alphas again.
        keeps = self._problem.workspace.expected_solves > 1 and self._given_maker is None
        maker = None
        for number, buckets in enumerate(track(self._pieces(), "holding out", "piece")):
            while True:
                if maker is None:
                    maker = self._given_maker or self._maker(float(scaled[0]), smallest, len(alphas), task.y.shape[1])
                    rotated = maker.rotate(task.targets.values, task.correlations)
                shelf = factorisations.shelf("blocks", key) if keeps else Shelf(key, 0, design.device)
                piece = _Piece(task, scaled, maker, rotated, buckets, self._is_gcv, shelf, number)
                if not maker.subtracts or factorisations.resolves(float(scaled[0]), EIGENVALUE_ACCURACY * piece.pivot):
                    break
                smallest, maker = piece.pivot, None
                del piece
            yield from piece.summaries() if piece.is_pooled else piece.residuals()

    def _pieces(self) -> list[list[Bucket]]:
        """Return the sets in pieces. For tall X each is a few rows of one bucket, and for wide X about n rows."""
        design = self._problem.design
        if self._splits is None:
            buckets = [Bucket.of_each_row(design.n_rows, design.device)]
        else:
            buckets = in_buckets(self._splits, design.device)
        if not design.is_dual and self._given_maker is None:
            width = design.n_columns + design.projector.rank
            return [[part] for bucket in buckets for part in bucket.pieces(PIECE_ELEMENTS // (width + bucket.size))]
        most_rows = 2 * design.n_rows  # one partition with its padding, so that repeated folds take no more memory
        pieces: list[list[Bucket]] = [[]]
        for part in (part for bucket in buckets for part in bucket.pieces(most_rows)):
            if sum(other.index.numel() for other in (*pieces[-1], part)) > most_rows:
                pieces.append([])
            pieces[-1].append(part)
        return pieces

    def _maker(self, alpha: float, smallest_denominator: float, alphas: int, targets: int) -> ResidualMaker:
        """Return a residual maker that is accurate at this alpha, by the reduction that suits these counts."""
        workspace = self._problem.workspace
        factorisations = workspace.factorisations
        accuracy = EIGENVALUE_ACCURACY * smallest_denominator
        factorisations.accurate_to(alpha, accuracy, workspace.first_precision(alpha, accuracy, targets))
        reduction = factorisations.reduction
        if reduction is None:
            is_faster = plan.prefers_tridiagonal(workspace.facts(), alphas, targets)
            reduction = factorisations.tridiagonal() if is_faster else factorisations.spectrum()
        return residual_maker(workspace.design, reduction)


class _Piece:
    """A `_Piece` is some buckets with the work that all alphas share. `number` names it on the shelf."""

    def __init__(
        self,
        task: CVTargets,
        alphas: Array,
        maker: ResidualMaker,
        rotated: Tensor,
        buckets: list[Bucket],
        is_gcv: bool,
        shelf: Shelf,
        number: int,
    ) -> None:
        self._task = task
        self._alphas = alphas
        self._rotated = rotated
        self._buckets = buckets
        self._is_gcv = is_gcv
        self._shelf = shelf
        self._number = number
        index = buckets[0].index.flatten()
        is_each_row = not buckets[0].splits
        is_everything = is_each_row and len(index) == task.problem.n_active
        self._layout = (None, None, ()) if is_everything else layout(buckets)
        self._is_in_order = maker.subtracts or is_everything
        self._maker = maker.on_rows(index) if maker.subtracts else maker
        self._targets = task.values(rotated.dtype)
        if maker.subtracts and not is_everything:
            self._targets = self._targets.index_select(0, index)

        may_pool = task.may_pool and maker.subtracts and is_each_row
        self.is_pooled = may_pool and plan.prefers_pooled_squares(len(rotated), len(alphas), task.y.shape[1])
        if self.is_pooled:
            self._batches: list[tuple[slice, list[slice]]] = [
                (some, []) for some in slices(len(alphas), PIECE_ELEMENTS // len(index))
            ]
        else:
            block_elements = sum(bucket.index.numel() * bucket.size for bucket in buckets)
            self._batches = task.batches(len(alphas), len(self._targets), 2 * block_elements, maker.most_alphas)
        self._first = self._at(self._batches[0][0])

    @property
    def pivot(self) -> float:
        """Return the smallest pivot of any block, which is at the smallest alpha."""
        return float(self._first[1][0])

    def residuals(self) -> Iterator[Residuals]:
        for some, blocks in track(self._batches, "holding out", "block"):
            at, (_, *factors) = self._at(some) if some.start else self._first
            width = blocks[-1].stop - blocks[0].start
            solvers = [_solver(*pair, width, self._is_in_order) for pair in zip(self._buckets, factors, strict=True)]
            for columns in blocks:
                numerators = at.apply(self._rotated[:, columns], self._targets[:, columns])
                parts = [solve(numerators) for solve in solvers]
                yield Residuals(some, columns, parts[0] if len(parts) == 1 else torch.cat(parts), *self._layout)

    def summaries(self) -> Iterator[Residuals]:
        """Yield only the sum of the squared residuals, in which each target counts by its size in y."""
        norms = self._task.norms
        sizes = F.normalize(norms / norms.max().clamp_min(1e-300), dim=0).to(self._rotated.dtype)
        for some, _ in self._batches:
            _, (_, denominators) = self._at(some) if some.start else self._first
            weights = denominators[:, :, 0, 0].pow(-2).expand(-1, len(self._targets))
            totals = self._maker.pooled_squares(
                self._alphas[some], self._rotated * sizes, self._targets * sizes, weights
            )
            yield Residuals(some, slice(0, len(sizes)), totals.sqrt()[None, :, None], self._layout[0], is_summary=True)

    def _at(self, some: slice) -> tuple[AtAlphas, tuple[Tensor, ...]]:
        """Return R at these alphas, and the result of `_factorise`."""
        alphas = self._alphas[some]
        place = self._number, type(self._maker), alphas.tobytes()
        at = self._maker.at(alphas, [] if place in self._shelf else [bucket.index for bucket in self._buckets])
        return replace(at, blocks=[]), self._shelf.get(place, partial(self._factorise, alphas, at.blocks))

    def _factorise(self, alphas: Array, blocks: list[Tensor]) -> tuple[Tensor, ...]:
        """Return the smallest pivot of the held-out blocks of R, and then each bucket's factors.

        Where the blocks are differences, one that is lost in rounding gives NaN.
        """
        blocks = [self._maker.mean_diagonal(alphas, blocks[0])] if self._is_gcv else blocks
        factors, pivots = zip(*map(_cholesky, self._buckets, blocks), strict=True)
        for factor, own in zip(factors, pivots, strict=True) if self._maker.subtracts else ():
            factor.masked_fill_((own <= _SMALLEST_DENOMINATOR)[..., None, None], torch.nan)
        return torch.stack([own.min() for own in pivots]).min(), *factors


def _cholesky(bucket: Bucket, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factor of each of the (alphas, sets) blocks, and its smallest pivot. A single row is its own."""
    if bucket.gaps is not None:
        # A gap is a null direction of its block. Any eigenvalue there gives the same net residuals.
        largest = blocks.diagonal(dim1=2, dim2=3).amax(2)
        is_all_gap = bucket.gaps.square().sum((1, 2)) > to_device(bucket.sizes - 0.5, blocks.device)
        blocks = blocks + largest.masked_fill(is_all_gap, 1)[..., None, None] * (bucket.gaps @ bucket.gaps.mT)
    if bucket.size == 1:
        return blocks, blocks[..., 0, 0].clone()
    if bucket.is_real is not None:
        identity = torch.eye(bucket.size, dtype=blocks.dtype, device=blocks.device)
        blocks = torch.where(bucket.is_real[:, :, None] & bucket.is_real[:, None], blocks, identity)
    lower, failed = torch.linalg.cholesky_ex(blocks)
    lower.diagonal(dim1=2, dim2=3).masked_fill_((failed != 0)[..., None], torch.nan)
    return lower, lower.diagonal(dim1=2, dim2=3).amin(2).square().nan_to_num(0)


def _solver(bucket: Bucket, factor: Tensor, targets: int, is_in_order: bool) -> Callable[[Tensor], Tensor]:
    """Return a function from (rows, alphas, targets) numerators to the residuals of this bucket's rows.

    The numerators are those of all the rows, or with `is_in_order` those of the bucket's own places.
    """
    # A product is several times as fast as two triangular solves.
    inverse = torch.cholesky_inverse(factor) if 1 < bucket.size < 2 * targets else None

    def solve(numerators: Tensor) -> Tensor:
        own = numerators if is_in_order else numerators.index_select(0, bucket.index.flatten())
        if bucket.size == 1 and bucket.gaps is None:
            return own.div_(factor[:, :, 0].transpose(0, 1).to(own))
        right = own.unflatten(0, bucket.index.shape).permute(2, 0, 1, 3)
        solved = cholesky_solve(factor, right) if inverse is None else inverse.to(right.dtype) @ right
        return bucket.unpadded(bucket.net(solved).permute(1, 2, 0, 3))

    return solve
