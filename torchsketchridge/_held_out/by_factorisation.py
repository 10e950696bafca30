"""One factorisation leaves out each row or each set of rows, and gives GCV. `_factorisations/hat.py` says how."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import cholesky_solve
from .._backend.host import Array, to_device
from .._backend.progress import track
from .._factorisations.hat import ByLeftVectors, ResidualMaker, residual_maker
from .._plan import held_out as plan
from .._problem.single import Problem
from .base import CVTargets, HeldOutMethod, Residuals

EIGENVALUE_ACCURACY = 0.01  # as a worst case; typical rounding is far smaller
_SMALLEST_DENOMINATOR = 1e-13  # a difference from 1 that float64 still knows to about 1%
_BUCKET_RATIO = 1.25  # sets whose sizes differ by less are padded to one size, and solved together


@dataclass(frozen=True)
class _Bucket:
    """A `_Bucket` holds sets of rows that are padded to one size, so that they are solved together."""

    index: Tensor  # (sets, size), padded by repeating a row
    is_real: Tensor | None = None
    real_places: Tensor | None = None  # in the flattened index

    def factorise(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Return the factors that `solver` takes, and the smallest pivot of each of the (alphas, sets) blocks."""
        if self.index.shape[1] == 1:
            return blocks, blocks[..., 0, 0]
        if self.is_real is not None:
            identity = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
            blocks = torch.where(self.is_real[:, :, None] & self.is_real[:, None], blocks, identity)
        lower, failed = torch.linalg.cholesky_ex(blocks)
        lower.diagonal(dim1=2, dim2=3).masked_fill_((failed != 0)[..., None], torch.nan)
        return lower, lower.diagonal(dim1=2, dim2=3).amin(2).square().nan_to_num(0)

    def solver(self, factor: Tensor, targets: int, is_everything: bool) -> Callable[[Tensor], Tensor]:
        """Return a function from (n, alphas, targets) numerators to the residuals of this bucket's rows."""
        if self.index.shape[1] == 1:
            divisors = factor[:, :, 0].transpose(0, 1)
            return lambda values: (values if is_everything else values[self.index[:, 0]]).div_(divisors.to(values))
        # A product is several times as fast as two triangular solves.
        inverse = torch.cholesky_inverse(factor) if 2 * targets > self.index.shape[1] else None

        def solve(numerators: Tensor) -> Tensor:
            right = numerators.index_select(0, self.index.flatten()).unflatten(0, self.index.shape).permute(2, 0, 1, 3)
            solved = cholesky_solve(factor, right) if inverse is None else inverse.to(right.dtype) @ right
            solved = solved.permute(1, 2, 0, 3).flatten(0, 1)
            return solved if self.real_places is None else solved[self.real_places]

        return solve


class ByFactorisation(HeldOutMethod):
    """This finds the residuals (R_GG)⁻¹(RY)_G of each held-out set G, for the residual maker R."""

    name = "loo"

    def __init__(
        self,
        problem: Problem,
        sets: list[Array] | None = None,
        smallest_share: float | None = None,
        *,
        is_gcv: bool = False,
        maker: ByLeftVectors | None = None,
    ) -> None:
        """Leave out each of `sets`, or each row. `is_gcv` gives GCV, which replaces each denominator by their mean.

        `smallest_share` is that of `fold.kept_shares`, and `maker` replaces the problem's own factorisation.
        """
        self._problem = problem
        self._is_gcv = is_gcv
        self._given_maker = maker
        self._smallest_share = smallest_share
        self._sets = sets
        self._rows = None
        self._edges = None
        if is_gcv:
            self.name = "gcv"
        if sets is None:
            self._buckets = [_Bucket(torch.arange(problem.n_active, device=problem.device)[:, None])]
            return
        sets = sorted(sets, key=len)
        self._buckets = _buckets(sets, problem.device)
        self._rows = to_device(np.concatenate(sets), problem.device)
        self._edges = np.cumsum([0, *map(len, sets)])

    def with_problem(self, problem: Problem) -> "ByFactorisation":
        maker = self._given_maker and self._given_maker.with_design(problem.design)
        return ByFactorisation(problem, self._sets, self._smallest_share, is_gcv=self._is_gcv, maker=maker)

    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        """Yield the residuals, from a factorisation that is accurate enough for the smallest pivot of any block."""
        design = self._problem.design
        values = task.targets.values
        factorisations = self._problem.workspace.factorisations
        scaled = self._problem.units.design_alpha(alphas)
        indices = [bucket.index for bucket in self._buckets]
        block_elements = sum(index.numel() * index.shape[1] for index in indices)
        # Rounding is divided by the denominators, so small ones call for more accuracy.
        smallest = self._smallest_share or float(design.to_host(design.projector.diagonal.min()))
        while True:
            maker = self._given_maker or self._maker(float(scaled[0]), smallest, len(alphas), task.y.shape[1])
            batches = task.batches(len(alphas), design.n_rows, 2 * block_elements, maker.most_alphas)
            at = maker.at(scaled[batches[0][0]], indices)
            lowers, pivot = self._factorise(at.blocks, maker.subtracts)
            if not maker.subtracts:
                break
            smallest = float(pivot)
            if factorisations.resolves(float(scaled[0]), EIGENVALUE_ACCURACY * smallest):
                break
            del maker, at
        rotated = maker.rotate(values)
        for some, blocks in track(batches, "holding out", "block"):
            if some.start:
                at = maker.at(scaled[some], indices)
                lowers = self._factorise(at.blocks, maker.subtracts)[0]
            width = blocks[-1].stop - blocks[0].start
            pairs = zip(self._buckets, lowers, strict=True)
            solvers = [bucket.solver(factor, width, self._sets is None) for bucket, factor in pairs]
            for columns in blocks:
                numerators = at.apply(rotated[:, columns], values[:, columns])
                parts = [solve(numerators) for solve in solvers]
                joined = parts[0] if len(parts) == 1 else torch.cat(parts)
                yield Residuals(some, columns, joined, self._rows, self._edges)

    def _maker(self, alpha: float, smallest_denominator: float, alphas: int, targets: int) -> ResidualMaker:
        """Return a residual maker that is accurate at this alpha, by the reduction that suits these counts."""
        workspace = self._problem.workspace
        factorisations = workspace.factorisations
        factorisations.accurate_to(alpha, EIGENVALUE_ACCURACY * smallest_denominator, workspace.first_dtype())
        reduction = factorisations.reduction
        if reduction is None:
            is_faster = plan.prefers_tridiagonal(workspace.facts(), alphas, targets)
            reduction = factorisations.tridiagonal() if is_faster else factorisations.spectrum()
        return residual_maker(workspace.design, reduction)

    def _factorise(self, blocks: list[Tensor], subtracts: bool) -> tuple[list[Tensor], Tensor]:
        """Factorise each held-out block of I − H, and return the factors and the smallest pivot.

        Where the blocks are differences, one that is lost in rounding gives NaN.
        """
        blocks = [blocks[0].mean(1, keepdim=True)] if self._is_gcv else blocks
        pairs = [bucket.factorise(block) for bucket, block in zip(self._buckets, blocks, strict=True)]
        if not subtracts:
            return [factor for factor, _ in pairs], pairs[0][1]
        masked = [
            factor.masked_fill((pivots <= _SMALLEST_DENOMINATOR)[..., None, None], torch.nan)
            for factor, pivots in pairs
        ]
        return masked, torch.stack([pivots.min() for _, pivots in pairs]).min()


def _buckets(sets: list[Array], device: torch.device) -> list[_Bucket]:
    """Pad sets of similar size to one size, so that they are solved together. They must come in order of size."""
    sizes = np.array([len(rows) for rows in sets])
    buckets = []
    start = 0
    while start < len(sets):
        stop = int(np.searchsorted(sizes, sizes[start] * _BUCKET_RATIO, "right"))
        places = np.arange(sizes[stop - 1])
        is_real = places < sizes[start:stop, None]
        firsts = np.cumsum(sizes[start:stop]) - sizes[start:stop]
        index = np.concatenate(sets[start:stop])[firsts[:, None] + places * is_real]
        padding = () if is_real.all() else (is_real, np.flatnonzero(is_real))
        buckets.append(_Bucket(*(to_device(part, device) for part in (index, *padding))))
        start = stop
    return buckets
