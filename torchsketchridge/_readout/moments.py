"""Centred float64 moments of rows and targets, and the ridge solution that they determine."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._backend.host import move, to_host
from .._backend.memory import require
from .._backend.products import gram, matmul, slices
from .._selection.grid import default_alphas
from .._solvers.normal_equations import NormalEquations
from .._warnings import warn
from .rows import Rows, encode

_BLOCK_ELEMENTS = 1 << 24
_PER_TARGET = ("target_mean", "cross", "target_scatter")


@dataclass(frozen=True)
class RowMoments:
    count: Tensor  # rows of positive weight
    total_weight: Tensor
    mean: Tensor  # (p,)
    target_mean: Tensor  # (k,)
    scatter: Tensor  # (p, p): Σ w (x - mean)(x - mean)ᵀ
    cross: Tensor  # (p, k): Σ w (x - mean)(y - target_mean)ᵀ
    target_scatter: Tensor  # (k,): Σ w (y - target_mean)²

    @staticmethod
    def empty(width: int, device: torch.device) -> "RowMoments":
        cure = "Use fewer features, or fit on all the rows at once."
        require(24 * width**2, device, f"the moments of {width:,} features", cure)
        shapes = (), (), (width,), (0,), (width, width), (width, 0), (0,)
        return RowMoments(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in shapes))

    def widened(self, targets: int) -> "RowMoments":
        """With more targets, which have been zero so far."""
        extra = targets - len(self.target_mean)
        require(16 * len(self.mean) * extra, self.mean.device, f"{targets:,} classes", "Number the classes from 0.")
        wider = {name: torch.nn.functional.pad(getattr(self, name), (0, extra)) for name in _PER_TARGET}
        return replace(self, **wider)

    def with_labels_as_values(self) -> "RowMoments":
        """The moments for one target that is the class index, from those for one-hot targets."""
        values = torch.arange(len(self.target_mean), dtype=torch.float64, device=self.mean.device)[:, None]
        mean = self.target_mean @ values
        scatter = self.total_weight * self.target_mean @ (values - mean).square()
        return RowMoments(self.count, self.total_weight, self.mean, mean, self.scatter, self.cross @ values, scatter)

    def plus(self, rows: Rows, targets: int) -> "RowMoments":
        """New moments that include these rows."""
        moments = self.widened(targets)
        for part in slices(len(rows.features), _BLOCK_ELEMENTS // len(self.mean)):
            X = move(rows.features[part], self.mean.device, torch.float64).clone()
            y = encode(rows.targets[part], targets).double().reshape(len(X), -1)
            weights = X.new_ones(len(X)) if rows.weights is None else rows.weights[part]
            if weights.any():
                moments = moments._plus_block(X, y, weights)
        if not (moments.scatter.diagonal().sum() + moments.target_scatter.sum()).isfinite():
            raise ValueError("features or targets are so large that their squares overflow float64: scale them down.")
        return moments

    def _plus_block(self, X: Tensor, y: Tensor, weights: Tensor) -> "RowMoments":
        added = weights.sum()
        weight, mean, target_mean = self.total_weight + added, weights @ X / added, weights @ y / added
        step, target_step = mean - self.mean, target_mean - self.target_mean
        # The distance between the two means enters the scatter as one more row.
        root = torch.cat([weights, (self.total_weight * added / weight)[None]]).sqrt()[:, None]
        X = torch.cat([X.sub_(mean), step[None]]).mul_(root)
        y = torch.cat([y - target_mean, target_step[None]]).mul_(root)
        return RowMoments(
            self.count + (weights > 0).sum(),
            weight,
            self.mean + step * (added / weight),
            self.target_mean + target_step * (added / weight),
            gram(X.T).add_(self.scatter),
            self.cross + matmul(X.T, y),
            self.target_scatter + y.square().sum(0),
        )

    def solve(self, alpha: Tensor | None, fit_intercept: bool, tol: float) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients, the intercept and alpha, which GCV chooses if it is None."""
        scatter, cross, total = self.scatter, self.cross, self.target_scatter
        if not fit_intercept:
            scatter = scatter.addr(self.total_weight * self.mean, self.mean)
            cross = cross.addr(self.total_weight * self.mean, self.target_mean)
            total = total + self.total_weight * self.target_mean.square()
        equations = NormalEquations(scatter, cross)
        penalties = self._by_gcv(equations, total, fit_intercept) if alpha is None else to_host(alpha)
        coef, errors = equations.solve(penalties, tol)
        if not (errors <= tol).all():
            warn(
                f"alpha={penalties.min():.3g} is too small for the accumulated moments to confirm tol={tol:g}: "
                "they are nearly singular. Raise alpha, or fit on the rows themselves."
            )
        return coef, (self.target_mean - self.mean @ coef) * fit_intercept, torch.from_numpy(penalties)

    def _by_gcv(self, equations: NormalEquations, total: Tensor, fit_intercept: bool) -> np.ndarray:
        values, rotated = equations.spectrum.values[:, None], equations.spectrum.rotate(equations.cross)
        alphas = default_alphas(float(values.sum() / self.count))
        penalties = torch.from_numpy(alphas).to(values.device)
        explained = torch.where(values > 0, rotated.square().sum(1, keepdim=True) / values, 0)
        kept = penalties / (values + penalties)
        residual = (total.sum() - explained.sum()).clamp_min(0) + (explained * kept.square()).sum(0)
        freedom = self.count - int(fit_intercept) - (1 - kept).sum(0)
        return np.full(len(total), alphas[int((residual / freedom.square()).nan_to_num(torch.inf).argmin())])
