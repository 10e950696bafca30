"""Each row's 1 - leverage, estimated without a factorisation of order n.

Random probes measure it without bias, but too noisily to divide by. So they only pick among smooth models, which
blend the leverages of the preconditioner's sketch with the rows' norms. The sketch is the better guide for dense
design, and the norms for sparse ones, where a sample of columns misses most of each row.
"""

import torch
from torch import Tensor

from .._backend.factor import eigh
from .._backend.products import matmul
from .._design import Design
from .._solvers.preconditioner import Preconditioner
from .._solvers.sketch import debiasing_factor

# The powers of the sketch's odds, and of the squared norms, in each model's odds.
_MODELS = [(1, 0), (0.7, 0), (0.7, 0.3), (0.35, 0.3), (0.35, 0.65), (0, 0.5), (0, 1)]


class Leverage:
    """The models, for one design and its preconditioner."""

    def __init__(self, design: Design, preconditioner: Preconditioner, row_squares: Tensor) -> None:
        self._design = design
        self._log_norms = (row_squares / row_squares.mean()).clamp_min(1e-12).log()
        self._powers = torch.tensor(_MODELS, dtype=torch.float64, device="cpu").T.to(design.device)
        self._squares: Tensor | None = None
        if (inverse := preconditioner.inverse) is not None:
            values, vectors = eigh(inverse.gram)
            self._values, self._size = values.clamp_min(0), inverse.columns.shape[1]
            rotated = matmul(inverse.columns, vectors) if inverse.is_thin else vectors * self._values.sqrt().to(vectors)
            self._squares, self._smallest_shift = rotated.square_(), preconditioner.shift / 20

    def complement(self, alpha: float, measured: Tensor) -> Tensor:
        """The (n, 1) estimates, from `measured`, which has a column of noisy ones for each probe."""
        room, measured = self._design.projector.diagonal, measured.mean(1, keepdim=True)
        odds = (torch.cat([self._sketch_log_odds(alpha), self._log_norms], 1) @ self._powers).exp()
        # Scale each model's odds by one factor to meet the measured total. Its logarithm is found by bisection.
        odds, exponent, total = odds / odds.mean(0), odds.new_zeros(len(_MODELS)), measured.sum()
        for halving in range(20):
            excess = (room / (1 + exponent.exp() * odds)).sum(0) - total
            exponent += excess.sign() * 32 / 2**halving
        models = room / (1 + exponent.exp() * odds)
        return models.index_select(1, (models - measured).square().sum(0).argmin()[None])

    def _sketch_log_odds(self, alpha: float) -> Tensor:
        if self._squares is None:
            return torch.zeros_like(self._log_norms)
        # A sketch at a lower penalty has about the leverages of the full matrix at alpha.
        shift = alpha * debiasing_factor(self._values, self._values.new_full((1,), alpha), self._size)
        filters = 1 / (self._values[:, None] + shift.clamp_min(self._smallest_shift))
        return matmul(self._squares, filters.to(self._squares.dtype)).double().clamp(1e-12, 1 - 1e-6).logit()


def misfit(estimates: Tensor, measured: Tensor, importance: Tensor) -> Tensor:
    """The mean squared relative error of the estimates, weighted by `importance`, less the probes' own noise."""
    errors = measured / estimates - 1
    squared = errors.mean(1).square() - errors.var(1) / errors.shape[1]
    return (importance * squared).sum() / importance.sum()
