"""Where no row is kept, Gaussian draws of each class's scores stand in for the rows."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import cholesky_or_nan
from .._backend.host import Array, to_device, to_host
from .._backend.products import matmul
from . import class_sums
from .moments import Moments
from .rows import Rows

_JITTER = 1e-9  # of each variance, so that a singular covariance has a factor
_STANDARD_ERRORS = 2.0  # by which the classes' own variances must exceed the shared ones


def class_means(moments: Moments) -> Tensor:
    """Return the (k, p) mean of each class's features."""
    weights = moments.weight * moments.target_mean
    return moments.mean + moments.cross.T * torch.where(weights > 0, 1 / weights, 0)[:, None]


def class_row_weights(moments: Moments) -> Array:
    """Return the mean weight of each class's rows."""
    return to_host(moments.weight * moments.target_mean) / np.maximum(to_host(moments.class_counts), 1)


def _between(moments: Moments) -> Tensor:
    """Return the (k, p) vectors whose products are the scatter between the classes."""
    return (class_means(moments) - moments.mean) * (moments.weight * moments.target_mean).sqrt()[:, None]


@dataclass(frozen=True)
class Draws:
    """A draw has its own class's covariance with the chance `own_share`, and otherwise the one that the classes share.

    The first is right but noisy, so it is used as far as it differs from the second by more than chance.
    """

    own_share: float = 0.0
    roots: Tensor | None = None  # as from `covariance_roots`
    freedom: Array | None = None

    @staticmethod
    def of(moments: Moments, sums: Tensor | None, coef: Tensor) -> "Draws":
        """Compare the variance of each class's score within that class with its variance within them all."""
        if sums is None:
            return Draws()
        row_weights = to_device(class_row_weights(moments), coef.device)
        roots, freedom = class_sums.covariance_roots(class_sums.widened(sums, coef.shape[1]), row_weights)
        own = torch.linalg.vecdot(roots, coef.T[:, None]).square().sum(1)
        shared = (coef * matmul(moments.scatter, coef)).sum(0) - matmul(_between(moments), coef).square().sum(0)
        freedom *= shared > 0
        count = int(freedom.sum())
        excess = float(torch.where(freedom > 0, own * moments.weight / shared - 1, 0) @ freedom.double())
        by_chance = _STANDARD_ERRORS * math.sqrt(2 * count)
        return Draws(1 - by_chance / excess, roots, to_host(freedom)) if excess > by_chance else Draws()

    def like(self, moments: Moments, coef: Tensor, size: int, variances: Array, seed: int) -> tuple[Rows, Tensor]:
        """Return rows at their class's mean, and deviations of their scores `features @ coef` from that mean's.

        The classes share the scatter within them, in proportion to these `variances` for each of their rows.
        """
        device, generator = coef.device, np.random.default_rng(seed)
        weights = to_host(moments.weight * moments.target_mean)
        labels = np.searchsorted(weights.cumsum(), (generator.permutation(size) + 0.5) * (weights.sum() / size))
        means = class_means(moments)[to_device(labels, device)]
        rows = Rows(means, torch.from_numpy(labels), torch.from_numpy(class_row_weights(moments)[labels]))

        deviations = _of_shared_scatter(moments, coef, size, generator)
        deviations *= to_device(np.sqrt(variances[labels] / ((variances @ weights) or 1)), device)[:, None]
        if self.roots is None or self.freedom is None:
            return rows, deviations
        places = np.flatnonzero((generator.random(size) < self.own_share) & (self.freedom[labels] > 0))
        mixing = to_device(generator.standard_normal((len(places), 1, self.roots.shape[1])), device)
        own = matmul((mixing @ self.roots[to_device(labels[places], device)])[:, 0], coef)
        index = to_device(places, device)
        own *= (deviations[index].norm() / own.norm()).nan_to_num(0, 0, 0)  # since the moments know the size exactly
        return rows, deviations.index_copy_(0, index, own)


def _of_shared_scatter(moments: Moments, coef: Tensor, size: int, generator: np.random.Generator) -> Tensor:
    """Return draws of the scores whose covariance is their scatter within the classes."""
    in_scores = coef.shape[1] < len(coef)  # the smaller space is the cheaper to draw in
    scatter = matmul(coef.T, matmul(moments.scatter, coef)) if in_scores else moments.scatter
    between = matmul(_between(moments), coef) if in_scores else _between(moments)
    jitter = _JITTER * scatter.diagonal() + torch.finfo(torch.float64).tiny
    root = cholesky_or_nan(scatter.addmm(between.T, between, alpha=-1), jitter).nan_to_num_(0)
    draws = matmul(to_device(generator.standard_normal((size, len(root))), coef.device), root.T)
    return draws if in_scores else matmul(draws, coef)
