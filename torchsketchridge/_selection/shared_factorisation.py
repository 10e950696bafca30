"""Exact leave-one-out and GCV, from one factorisation. `_factorisations/hat.py` has the identity."""

from collections.abc import Iterator

import torch

from .._backend.host import Array
from .._backend.products import slices
from .._factorisations.hat import AtAlphas, ResidualMaker, residual_maker
from .._problem import Problem
from .._progress import track
from .._solvers import costs
from . import plan
from .method import Method, Residuals, Task

_EIGENVALUE_ACCURACY = 0.01  # as a worst case; typical rounding is far smaller
_SMALLEST_DENOMINATOR = 1e-13  # a difference from 1 that float64 still knows to about 1%
_CHUNK_ELEMENTS = 1 << 21


class LeaveOneOut(Method):
    def __init__(self, problem: Problem, *, pooled: bool) -> None:
        """`pooled` gives GCV, which replaces each denominator by their mean."""
        self._problem, self._pooled = problem, pooled
        self.name = "gcv" if pooled else "loo"

    def residuals(self, task: Task, alphas: Array) -> Iterator[Residuals]:
        design, values, k = self._problem.design, task.targets.values, task.y.shape[1]
        scaled, rows = (
            self._problem.scaled_alpha(alphas)[0],
            [torch.arange(design.n_rows, device=design.device)[:, None]],
        )
        width = k if task.needs_all_targets else min(k, max(64, _CHUNK_ELEMENTS // design.n_rows))
        # Rounding is divided by the denominators, so small ones call for more accuracy.
        smallest = float(design.comm.to_host(design.projector.diagonal.min()))
        while True:
            maker = self._maker(float(scaled[0]), smallest, len(alphas), k)
            batches = slices(len(alphas), min(maker.most_alphas, _CHUNK_ELEMENTS // (design.n_rows * width)))
            first = maker.at(scaled[batches[0]], rows)
            smallest = float(self._denominators(first).min()) if maker.subtracts else smallest
            if self._problem.workspace.factors.resolves(float(scaled[0]), _EIGENVALUE_ACCURACY * smallest):
                break
            del maker, first
        rotated = maker.rotate(values)
        for some in track(batches, "leave-one-out", "block"):
            at = first if some.start == 0 else maker.at(scaled[some], rows)
            denominators = self._denominators(at)
            if maker.subtracts:
                denominators = torch.where(denominators > _SMALLEST_DENOMINATOR, denominators, torch.nan)
            for columns in slices(k, width):
                numerators = at.apply(rotated[:, columns], values[:, columns])
                yield Residuals(some, columns, numerators.div_(denominators.to(numerators.dtype)))

    def _maker(self, alpha: float, smallest_denominator: float, alphas: int, targets: int) -> ResidualMaker:
        workspace = self._problem.workspace
        factors = workspace.factors
        factors.resolve(alpha, _EIGENVALUE_ACCURACY * smallest_denominator, costs.first_dtype(workspace.shape()))
        reduction = factors.reduction
        if reduction is None:
            is_faster = plan.prefers_tridiagonal(workspace.shape(), alphas, targets)
            reduction = factors.tridiagonal() if is_faster else factors.spectrum()
        return residual_maker(workspace.design, reduction)

    def _denominators(self, at: AtAlphas) -> torch.Tensor:
        diagonals = at.blocks[0][:, :, 0].transpose(0, 1)
        return diagonals.mean(0, keepdim=True) if self._pooled else diagonals
