"""The paper's sketch, used as a preconditioner: (SSᵀ + shift·I)⁻¹."""

import math

import torch
from torch import Tensor

from .._features import Features
from .._linalg.factor import SketchInverse, shifted_cholesky
from .._linalg.precision import product_rounding
from .._linalg.speeds import speeds
from .._memory import fits
from .base import System
from .schemes import Sampler

_SMALLEST_USEFUL_SIZE = 64


def expected_steps(features: Features, system: System) -> float:
    """A guess at PCG's steps, mostly from how alpha compares with the mean eigenvalue of AAᵀ.

    The exponents follow the slowly falling spectra of learned and random features. Steps stop growing as alpha
    falls once the smallest eigenvalues take over, which happens sooner for wider X. Targets help each other.
    """
    assert system.tol is not None
    alpha, aspect = float(system.alpha.min()), min(1, features.n / features.p)
    mean = features.moments.energy / features.n if features.is_measured else alpha
    smallest = (alpha / mean if mean else 1) + (1 - math.sqrt(aspect)) ** 4 / 8
    shape = max(aspect, 0.02) ** 0.3 * (features.n / 2000) ** 0.2 / len(system.alpha) ** 0.12
    digits = max(0, -math.log10(system.tol))
    return max(2.0, 8 * shape * digits**0.85 / max(smallest, 2e-3) ** 0.28)


def setup_seconds(features: Features, size: int) -> float:
    if size == 0:
        return 0.0
    speed, side = speeds(features.device), min(size, features.n)
    gather = 1.5 * features.cost().read * (1 if features.reads_rows else size / features.p)
    gather += 8 * features.n * size * features.precision.itemsize / speed.bandwidth
    gram = 1.2 * features.n * size * side / speed.rate(features.precision)
    return gather + gram + 1.2 * speed.cholesky_seconds(side, features.precision)


def choose_size(features: Features, vectors: int, steps: float) -> int:
    """The size that minimises the expected time, within a tenth of X's memory.

    A sketch of n/4 columns saves about a third of the steps, one of n/2 nearly half, and a tiny one none.
    """
    speed, step = speeds(features.device), features.cost().step(vectors)
    best, best_seconds = 0, steps * step
    for fraction in (1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 1, 2):
        size = int(min(fraction * features.n, features.p / 10))
        elements = features.n * size
        apply = 2 * elements * (4 / speed.bandwidth + 2 * vectors / speed.flops) * features.precision.itemsize / 4
        seconds = setup_seconds(features, size) + steps / (1 + 1.8 * size / features.n) * (step + apply)
        affordable = features.everywhere(fits(4 * elements * features.precision.itemsize, features.device))
        if size >= _SMALLEST_USEFUL_SIZE and seconds < best_seconds and affordable:
            best, best_seconds = size, seconds
    return best


class Preconditioner:
    def __init__(self, features: Features, sampler: Sampler, size: int, system: System) -> None:
        self.inverse: SketchInverse | None = None
        self._factorised = 0.0  # the shift in use, alpha included
        if size == 0:
            return
        columns = sampler.draw(size, system).columns(features, features.precision)
        self.inverse = SketchInverse(columns)
        gram = self.inverse.gram
        noise = product_rounding(gram.dtype, gram.device) * gram.diagonal().sum()
        self.shift = float(features.agree(_sampling_noise(columns, gram, noise).maximum(4 * noise)))

    def __call__(self, residual: Tensor, alpha: float) -> Tensor:
        if self.inverse is None:
            return residual
        # A nearby shift preconditions as well, and saves a factorisation when alpha changes.
        if not self._factorised / 2 < alpha + self.shift < 2 * self._factorised:
            self._factorised = alpha + self.shift
        return self.inverse(residual, self._factorised)


def _sampling_noise(columns: Tensor, gram: Tensor, rounding: Tensor) -> Tensor:
    """The level under which the eigenvalues of SSᵀ say more about the draw than about AAᵀ.

    Without a shift of this size, a sketch is worse than no preconditioner at a small alpha. The level is the
    energy that a sampled column has left once half of the others are projected out, which is what the pivots of
    a Cholesky factorisation measure. It follows the spectrum's tail, however much the top holds.
    """
    rows, size = columns.shape
    order = torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu").to(gram.device)
    order = order[: max(1, min(size, rows) // 2)]
    half = gram[order[:, None], order] if size < rows else columns[:, order].T @ columns[:, order]
    lower, exists = shifted_cholesky(half, rounding)
    level = 1.5 * lower.diagonal()[-(len(order) // 8 + 1) :].square().mean()
    return torch.where(exists, level, 0)
