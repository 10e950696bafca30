"""A fit on wide X can be held as its duals, from which coefficients and predictions are made when they are wanted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.products import matmul, slices
from .._backend.speeds import speeds
from .._plan import costs
from .._storage import Storage
from .._storage.base import scaled
from .._storage.forms import spans

_PART_ELEMENTS = 1 << 22  # of each temporary


@dataclass(frozen=True)
class DualModel:
    """A `DualModel` has coef = S²·(X - mean)ᵀ·dual, times any factor of the band, plus the covariates' own.

    It is in the user's units, and holds nothing but tensors, so that it can be saved. Each method is given X.
    """

    dual: Tensor  # (n, k), in the precision that its products need
    active: Tensor | None  # the rows of positive weight, unless all are
    mean: Tensor | None  # (p,), or None without an intercept
    scales: Tensor | None  # (p, 1)
    band_factors: Tensor | None  # (blocks, k), if each target has its own penalties
    covariates: Tensor  # (d,), their places among the columns
    covariate_coef: Tensor  # (d, k)
    mean_fit: Tensor  # (k,): the prediction at the mean, less the intercept as the result has rounded it

    @property
    def n_targets(self) -> int:
        return self.dual.shape[1]

    def coef(self, X: Storage, targets: slice) -> Tensor:
        """Return the (p, count) coefficients of some targets."""
        coef = self._fitted_rows(X).transposed_times(self._active_dual(targets).contiguous())
        if self.scales is not None:
            coef.mul_(self.scales.to(coef.dtype)).mul_(self.scales.to(coef.dtype))
        for span, factors in self._bands(X) if self.band_factors is not None else ():
            coef[span] *= factors[targets].to(coef.dtype)
        return coef.index_add_(0, self.covariates, self.covariate_coef[:, targets].to(coef.dtype))

    def prefers_cross_gram(self, X: Storage, new: Storage) -> bool:
        """Return whether `predict` costs less than the coefficients and their product with the new rows."""
        footprint = X.footprint(self.dual.dtype) + new.footprint(self.dual.dtype)
        sizes = X.n_rows, X.n_columns, new.n_rows, self.n_targets, len(self._bands(X))
        return costs.prefers_cross_gram(speeds(X.device), footprint, *sizes)

    def predict(self, X: Storage, new: Storage, intercept: Tensor) -> Tensor:
        """Return the (m, k) predictions at new rows, from their inner products with the fitted ones.

        They have the dtype of the (k,) intercept.
        """
        out = intercept.new_empty(new.n_rows, self.n_targets)
        parts = slices(new.n_rows, max(X.n_rows, _PART_ELEMENTS // X.n_rows))
        for part in parts:
            rows = new if len(parts) == 1 else new.select_rows(torch.arange(part.start, part.stop, device=new.device))
            self._predict_part(X, rows, intercept + self.mean_fit, out[part])
        return out

    def _predict_part(self, X: Storage, new: Storage, at_mean: Tensor, out: Tensor) -> None:
        covariates = new.local_part.columns(self.covariates, torch.float64)
        covariates = covariates if self.mean is None else covariates - self.mean[self.covariates]
        chunks = slices(self.n_targets, _PART_ELEMENTS // max(new.n_rows, X.n_rows))
        for some in chunks:
            out[:, some] = at_mean[some] + X.comm.all_reduce(covariates @ self.covariate_coef[:, some])
        for span, factors in self._bands(X):
            cross_gram = self._cross_gram(self._fitted_rows(X), new, span)
            for some in chunks:
                out[:, some] += matmul(cross_gram, self._active_dual(some)).mul_(factors[some])

    def _cross_gram(self, fitted: Storage, new: Storage, span: slice) -> Tensor:
        """Return the new rows, less the mean, times S² and the fitted rows, within a span of the columns."""
        dtype = self.dual.dtype
        new = new if self.mean is None else new.shifted(self.mean)
        offset = self.mean if self.mean is None or new.shift is None else self.mean - new.shift
        cross_gram = self.dual.new_zeros(new.n_rows, fitted.n_rows)
        with fitted.comm.failing_together():
            for part in slices(span.stop - span.start, _PART_ELEMENTS // max(fitted.n_rows, new.n_rows)):
                columns = slice(span.start + part.start, span.start + part.stop)
                left, right = (rows.local_part.columns(columns, dtype) for rows in (new, fitted))
                left = left if offset is None else left.sub_(offset[columns].to(dtype))
                scales = None if self.scales is None else self.scales[columns]
                cross_gram += matmul(scaled(left.T, scales).T, scaled(right.T, scales))
        return fitted.comm.all_reduce(cross_gram)

    def _fitted_rows(self, X: Storage) -> Storage:
        """Return the rows of positive weight. A dual sums to zero, so their shift only saves digits."""
        rows = X if self.active is None else X.select_rows(self.active)
        return rows if self.mean is None else rows.shifted(self.mean)

    def _active_dual(self, targets: slice) -> Tensor:
        return self.dual[:, targets] if self.active is None else self.dual[self.active, targets]

    def _bands(self, X: Storage) -> list[tuple[slice, Tensor]]:
        """Return each span of columns, with the (k,) factors of its coefficients."""
        if self.band_factors is None:
            return [(slice(0, X.n_local_columns), self.dual.new_ones(self.n_targets))]
        assert X.block_widths is not None
        return list(zip(spans(X.block_widths), self.band_factors, strict=True))
