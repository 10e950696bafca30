"""The spectrum gives the restricted likelihood (Patterson and Thompson's REML).

The projected targets have the covariance σ²(I + AAᵀ / alpha) in d = n - rank(Q) dimensions. With q for their quadratic
form in its inverse, the best σ² is q / d, and

    -2·log L = d·(1 + log(2π·q / d)) + Σ log(1 + λ / alpha),

which one eigendecomposition gives at every alpha, as in Kang et al.'s EMMA.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import DOUBLE
from .._backend.products import slices, squared_column_norms
from .._factorisations import SingularVectors, singular_vectors
from .._held_out.base import Curve, CVTargets, HeldOutMethod, Residuals, pooled
from .._problem.single import Problem

_ACCURACY = 1e-3  # of each eigenvalue plus alpha, as a worst case
_BISECTIONS = 30  # which find alpha to nine digits
_BLOCK_ELEMENTS = 1 << 21  # of the targets that are rotated at once
_PAST_THE_TOP = 1e6  # with no signal at all, the likelihood rises for ever
Slopes = Callable[[Tensor], Tensor]  # from the log of each target's alpha, to the derivative of its -2·log L in that


def decomposition(problem: Problem, alpha: float) -> tuple[SingularVectors, float]:
    """Return A's decomposition, which is accurate enough for a likelihood at the design's alpha, and its rounding."""
    design, workspace = problem.design, problem.workspace
    factorisations = workspace.factorisations
    if design.gram_order < design.n_rows and factorisations.dtype != torch.float64:
        factorisations.gram(DOUBLE)  # the rest of y is then a difference, which needs float64's digits
    factorisations.accurate_to(alpha, _ACCURACY, workspace.first_precision(alpha, _ACCURACY))
    return singular_vectors(design, factorisations.spectrum()), factorisations.noise


@dataclass(frozen=True)
class _Rotated:
    """These are unit targets in the basis of A's left singular vectors."""

    values: Tensor  # (r, 1)
    squares: Tensor  # (r, k)
    outside: Tensor  # (k,): the squared norm of the rest

    def forms(self, alpha: Tensor) -> Tensor:
        """Return q, at an alpha for each target."""
        return (self.squares * (alpha / (self.values + alpha))).sum(0) + self.outside

    def slopes(self, alpha: Tensor, dimension: int) -> Tensor:
        """Return the derivative of -2·log L with respect to log(alpha)."""
        shares = self.values / (self.values + alpha)
        forms = self.forms(alpha)
        slopes = dimension * (self.squares * (shares * (alpha / (self.values + alpha)))).sum(0) / forms - shares.sum(0)
        return torch.where(forms > 0, slopes, 0)


class Likelihood(HeldOutMethod):
    """This method chooses alpha by the restricted likelihood L.

    Its curve's `squared` is q / d times the geometric mean of 1 + λ / alpha: a variance that falls as L rises.
    """

    name = "reml"

    def __init__(self, problem: Problem, leaving_out: HeldOutMethod) -> None:
        """Take the method that is to give the held-out predictions as `leaving_out`."""
        self._problem = problem
        self._leaving_out = leaving_out
        self._kept: tuple[Array, float, _Rotated] | None = None  # some targets, rotated for alphas from this one up
        self.splits = leaving_out.splits
        if problem.design.centred_dim < 2:
            raise ValueError("cv='reml' needs two rows more than there are unpenalised terms: give alpha instead.")

    def with_problem(self, problem: Problem) -> "Likelihood":
        return Likelihood(problem, self._leaving_out.with_problem(problem))

    def residuals(self, task: CVTargets, alphas: Array) -> Iterator[Residuals]:
        return self._leaving_out.residuals(task, alphas)

    def _rotate(self, task: CVTargets, alpha: float) -> Iterator[tuple[slice, _Rotated]]:
        """Yield the rotated targets a block at a time, accurately enough for this alpha of the design's."""
        if self._kept is not None and np.array_equal(self._kept[0], task.columns) and self._kept[1] <= alpha:
            yield slice(None), self._kept[2]
            return
        targets = task.targets.values
        if self._problem.is_trivial:
            yield slice(None), _Rotated(targets[:0, :1], targets[:0], squared_column_norms(targets))
            return
        svd, noise = decomposition(self._problem, alpha)
        blocks = slices(task.y.shape[1], _BLOCK_ELEMENTS // len(targets))
        for some in blocks:
            rotated, outside = svd.split(targets[:, some], noise)
            found = _Rotated(svd.values[:, None], rotated.square_(), outside)
            self._kept = (task.columns, alpha, found) if len(blocks) == 1 else None
            yield some, found

    def _evaluate(self, task: CVTargets, alphas: Array) -> tuple[Array, Array]:
        """Return σ² for weights of at most 1, and the log determinants, at alphas of shape (count, 1 or k)."""
        design = self._problem.design
        scaled = self._problem.units.design_alpha(alphas)
        penalties = to_device(scaled, design.device)
        out = penalties.new_empty(2, len(alphas), task.y.shape[1])
        for some, rotated in self._rotate(task, float(scaled.min())):
            for index, alpha in enumerate(penalties if penalties.shape[1] == 1 else penalties[:, some]):
                out[0, index, some], out[1, index, some] = rotated.forms(alpha), (rotated.values / alpha).log1p().sum(0)
        forms, determinants = design.to_host(out)
        return forms * task.targets.norms**2 / design.centred_dim, determinants

    def losses(self, task: CVTargets, alphas: Array) -> tuple[Array, Array]:
        """Return a curve's `squared` and `losses`. A constant target has no likelihood, and counts as zero."""
        design, (variances, determinants) = self._problem.design, self._evaluate(task, alphas)
        dimension, jacobian = design.centred_dim, self._jacobian
        negative = (dimension * (1 + np.log(2 * math.pi * variances)) + determinants - jacobian) / 2
        squared = variances * np.exp(determinants / dimension) * dimension / design.total_weight
        return squared, np.where(task.targets.norms > 0, negative, 0)

    @cached_property
    def _jacobian(self) -> float:
        """Return the weights' part of the log likelihood, which they have since the contrasts are orthonormal for y."""
        design = self._problem.design
        if design.roots is None:
            return 0.0
        spread = torch.linalg.qr(design.projector.basis / design.weights.sqrt()[:, None]).R.diagonal().square()
        return float(design.to_host(design.weights.log().sum() + spread.log().sum()))

    def curve(self, task: CVTargets, alphas: Array) -> Curve:
        return Curve(alphas, *self.losses(task, alphas[:, None]), np.ones(len(alphas), dtype=bool))

    def noise_variance(self, task: CVTargets, alpha: Array) -> Array:
        """Return each target's σ² at its alpha, for a row of weight 1."""
        return self._problem.units.times_weight(self._evaluate(task, alpha[None])[0][0])

    def slopes(self, task: CVTargets, lowest: Array) -> Slopes:
        """Return the slopes as a function that needs no factorisation, given the lowest alpha of each target."""
        units, dimension = self._problem.units, self._problem.design.centred_dim
        parts = list(self._rotate(task, float(units.design_alpha(lowest).min())))

        def at(log_alpha: Tensor) -> Tensor:
            alpha = (log_alpha + units.log_alpha_factor).exp()
            return torch.cat([rotated.slopes(alpha[some], dimension) for some, rotated in parts])

        return at

    def maximise(self, task: CVTargets, curve: Curve, per_target: bool) -> Array:
        """Return each target's best alpha, by bisecting the slope around the best point of a rising grid."""
        problem, k = self._problem, task.y.shape[1]
        losses = pooled(curve.losses, per_target)
        best = losses.argmin(0)
        if problem.is_trivial:
            return np.broadcast_to(curve.alphas[best], k).copy()
        lowest = curve.alphas[np.maximum(best - 1, np.isfinite(losses).argmax(0))]
        highest = np.r_[curve.alphas, curve.alphas[-1] * _PAST_THE_TOP][best + 1]
        low, high = to_device(np.log([lowest, highest]), problem.device)
        slopes_at = self.slopes(task, np.broadcast_to(lowest, k))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            slopes = slopes_at(middle.expand(k))
            is_past = (slopes if per_target else slopes.sum(0, keepdim=True)) > 0
            low = torch.where(is_past, low, middle)
            high = torch.where(is_past, middle, high)
        return np.broadcast_to(problem.design.to_host(((low + high) / 2).exp()), k).copy()
