"""Each row's 1 - leverage is estimated here without a factorisation of order n.

Random probes measure it without bias (Bekas, Kokiopoulou and Saad's estimator of a diagonal), but too noisily to divide
by. So they only pick among smooth models, which blend the leverages of the preconditioner's sketch with the rows'
norms. The sketch is the better guide for dense features, and the norms for sparse ones, where a sample of columns
misses most of each row.
"""

import math

import torch
from torch import Tensor

from .._backend.factor import eigh
from .._backend.host import CPU, Array, to_device
from .._backend.products import matmul
from .._design import Design
from .._solvers.krylov.preconditioner import Preconditioner
from .._solvers.sketch.estimator import debiasing_factor

# The powers of the sketch's odds, and of the squared norms, in each model's odds.
_MODELS = [(1, 0), (0.7, 0), (0.7, 0.3), (0.35, 0.3), (0.35, 0.65), (0, 0.5), (0, 1)]
_SCALINGS = 6  # rounds of matching a model's total to the probes'; one last factor removes what they leave
_HIDDEN_BY_CHANCE = 0.005  # the hidden loss that the probes' own noise may show, well under the limit on it
_SMALLEST_SHIFT = 1 / 20  # of the preconditioner's own, under which the sketch's leverages are only sampling noise


class Leverage:
    """`Leverage` holds the models for one design and its preconditioner."""

    def __init__(self, design: Design, preconditioner: Preconditioner, row_squares: Tensor) -> None:
        self._diagonal = design.projector.diagonal
        self._log_norms = (row_squares / row_squares.mean()).clamp_min(1e-12).log()
        self._powers = torch.tensor(_MODELS, dtype=torch.float64, device=CPU).T.to(design.device)
        self._squares: Tensor | None = None
        if (inverse := preconditioner.inverse) is not None:
            values, vectors = eigh(inverse.gram)
            self._values = values.clamp_min(0)
            self._size = inverse.columns.shape[1]
            self._host_values = self._values.cpu()
            rotated = matmul(inverse.columns, vectors) if inverse.is_thin else vectors * self._values.sqrt().to(vectors)
            self._squares = rotated.square_()
            self._smallest_shift = _SMALLEST_SHIFT * preconditioner.shift

    def complement(self, alphas: Array, measured: Tensor) -> Tensor:
        """Return the (n, alphas) estimates of 1 - leverage, given noisy ones of shape (n, alphas, probes)."""
        diagonal = self._diagonal[:, :, None]
        measured = measured.mean(2, keepdim=True)
        sketched = self._sketch_log_odds(alphas)
        odds = (torch.stack([sketched, self._log_norms.expand_as(sketched)], 2) @ self._powers).exp_()
        # Scale each model's odds by one factor, until its odds of the whole equal those that were measured.
        total = measured.sum(0)
        most = diagonal.sum()
        wanted = (most / total.clamp_min(1e-300) - 1).clamp_min(1e-12)
        odds *= wanted / odds.mean(0)
        for _ in range(_SCALINGS):
            odds *= wanted / (most / (diagonal / (1 + odds)).sum(0) - 1).clamp_min(1e-12)
        models = diagonal / (1 + odds)
        models *= total / models.sum(0)
        best = (models - measured).square_().sum(0).argmin(1)
        return models.take_along_dim(best[None, :, None], 2)[:, :, 0]

    def _sketch_log_odds(self, alphas: Array) -> Tensor:
        """Return the (n, alphas) log odds of the leverages in the preconditioner's sketch."""
        if self._squares is None:
            return self._log_norms.new_zeros(len(self._log_norms), len(alphas))
        # A sketch at a lower penalty has about the leverages of the full matrix at alpha.
        penalties = to_device(alphas, CPU)
        shifts = (penalties * debiasing_factor(self._host_values, penalties, self._size)).clamp_min(
            self._smallest_shift
        )
        filters = 1 / (self._values[:, None] + shifts.to(self._values.device))
        return matmul(self._squares, filters.to(self._squares.dtype)).double().clamp(1e-12, 1 - 1e-6).logit()


def _variances(values: Tensor) -> Tensor:
    """Return the variance over the probes. `Tensor.var` is several times as slow on so short a dimension."""
    return (values - values.mean(2, keepdim=True)).square_().sum(2) / (values.shape[2] - 1)


def model_errors(estimates: Tensor, measured: Tensor, importance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean, and the mean square less the probes' own noise, of the estimates' relative errors at each alpha.

    Both are weighted by the (n, alphas) `importance`.
    """
    errors = measured / estimates[:, :, None] - 1
    mean = errors.mean(2)
    shares = importance / importance.sum(0)
    return (shares * mean).sum(0), (shares * (mean.square() - _variances(errors) / errors.shape[2])).sum(0)


def hidden_loss(estimates: Tensor, measured: Tensor) -> Tensor:
    """Estimate, at each alpha, the share of the loss in rows whose leverage is far nearer 1 than modelled.

    Such a row, say the only one of its cluster, looks well predicted, so `model_errors` gives it no importance. But all
    its probes come out small. Their mean square over its expected value has a lower tail no heavier than χ²ₘ/m's, and
    the row's true loss goes as the inverse of that ratio.
    """
    squares = measured.square().mean(2)
    shape = estimates * (1 - estimates).clamp_min(0)
    off_diagonal = _variances(measured).sum(0) / shape.sum(0).clamp_min(1e-300)
    inverse_ratios = (estimates.square() + off_diagonal * shape) / squares.clamp_min(1e-300)
    half = measured.shape[2] / 2
    log_tail = half * math.log(half) - math.lgamma(half + 1)
    threshold = math.exp((log_tail - math.log((half - 1) * _HIDDEN_BY_CHANCE)) / (half - 1))
    return (inverse_ratios - threshold).clamp_min(0).mean(0)
