"""Theorems 1 and 5 give the covariance of one sketch, here with the term that the paper omits.

With M = AAᵀ + alpha·I, b the exact coefficients and r draws, the dual has the asymptotic covariance

    M⁻¹ [Σᵢ bᵢ² aᵢaᵢᵀ / πᵢ - (Ab)(Ab)ᵀ] M⁻¹ / r.

The bracket is the covariance of one draw of aᵢbᵢ/πᵢ, whose mean is Ab. The paper has its second moment instead.
Everything is kept in the basis of A's left singular vectors.
"""

import math
from bisect import bisect_left
from functools import cached_property
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from .. import _migrations
from .._api.new_rows import RowsToPredict
from .._api.problem import SingleUseProblem
from .._backend import peak
from .._backend.memory import refusing_exhaustion
from .._backend.products import gram, matmul
from .._backend.warnings import warn
from .._checks.values import check_count, check_flag, check_fraction
from .._design.new_rows import in_parts
from .._factorisations import by_alpha
from .._solvers.sketch.schemes import SamplingScheme
from .._storage import ColumnShard
from ._exact import ExactSolution

_LARGEST_DISTORTION = 0.03  # past this, simulated variances ran over a tenth above the predicted ones
_FLOAT32_ALPHA = 1e-6  # of ‖A‖_F²
_HOPELESS_SIZE = 2**50  # if even this is too small, some column that matters is never drawn


class SketchCovariance:
    """This says how one `Sketch(size)` scatters around the ridge solution. `sketch_covariance` makes it.

    This is the noise of the sketch, with X and y held fixed. It says nothing about the noise in the data. It keeps
    a reference to X, which must not change.

    Attributes:
        size: the size of the sketch.
        effective_dimension: tr(XXᵀM⁻¹), at the smallest alpha.
    """

    def __init__(self, exact: ExactSolution, probabilities: Tensor, size: int, corrected: bool) -> None:
        self._exact = exact
        self._probabilities = probabilities
        self.size = size
        self._corrected = corrected
        self._filters = 1 / (exact.svd.values[:, None] + exact.alpha)
        self.effective_dimension = float(exact.svd.values @ self._filters.amax(1))
        # One pass gives each column's leverage, and how much of its noise reaches each target's coefficients.
        distinct, place = exact.alpha.unique(return_inverse=True)
        gains = exact.svd.values[:, None] / (exact.svd.values[:, None] + distinct).square()
        forms = exact.svd.quadratic_forms(
            torch.cat([self._filters.amax(1, keepdim=True), gains], 1), self._planning_dtype
        )
        self._leverage = forms[:, 0].clone()
        ratios = exact.importance_ratios(probabilities)
        ratios *= forms[:, 1:] if len(distinct) == 1 else forms[:, 1 + place]
        self._spread = exact.design.sum_over_columns(ratios.sum(0))
        if corrected:
            self._spread -= (self._mean.square() * gains[:, place]).sum(0)

    @property
    def _planning_dtype(self) -> torch.dtype:
        """Return float32 for the passes that only plan a size, if it would still give four digits."""
        design = self._exact.design
        is_enough = design.fits_single and self._exact.system.alpha.min() > _FLOAT32_ALPHA * design.trace
        return torch.float32 if is_enough else torch.float64

    @cached_property
    def _mean(self) -> Tensor:
        """Return Ab in the basis U, as (rank, k)."""
        svd = self._exact.svd
        return svd.rotated_targets(self._exact.system.targets) * svd.values[:, None] * self._filters

    @cached_property
    def _core(self) -> Tensor:
        """Return each target's covariance of the dual in the basis U, as (k, rank, rank). Each costs a Gram matrix."""
        exact, filters = self._exact, self._filters.T
        design, (k, rank) = exact.design, filters.shape
        design.require(peak.covariances(rank, k))
        roots = exact.importance_ratios(self._probabilities).sqrt_()
        second = filters.new_zeros(k, rank, rank)
        with exact.given.opened(), design.local_work():
            for columns, rotated in exact.svd.rotated_columns():
                for target in range(k):
                    second[target] += gram((rotated * roots[columns, target, None]).T)
        second = design.sum_over_columns(second)
        if self._corrected:
            second -= self._mean.T[:, :, None] * self._mean.T[:, None, :]
        return second.mul_(filters[:, :, None]).mul_(filters[:, None, :] / self.size)

    def __getstate__(self) -> dict[str, Any]:
        """Return the inputs alone, so that a pickle names no inner class."""
        made_from = {"probabilities": self._probabilities, "size": self.size, "corrected": self._corrected}
        return self._exact.saved() | made_from

    @refusing_exhaustion
    @torch.no_grad()
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(_made_from(_migrations.covariance_state(state, _total_variance))))

    @refusing_exhaustion
    @torch.no_grad()
    def dual(self) -> Tensor:
        """Return the covariance of `Solution.dual`: `(n, n)`, or `(k, n, n)`. The paper's V is alpha² times this."""
        exact, design = self._exact, self._exact.design
        peak.dual_covariances(exact.given.arguments.n_rows, len(self._core)).require(design.device)
        left = exact.problem.scatter_active(design.weighted(exact.svd.left()))
        covariance = left @ self._core @ left.T * exact.dual_factor.square()[:, None, None]
        return self._result(covariance.movedim(0, -1)).movedim(-1, 0)  # a covariance is its own transpose

    @refusing_exhaustion
    @torch.no_grad()
    def coef_variance(self) -> Tensor:
        """Return the variance of each coefficient, shaped like `Solution.coef`."""
        return self._result(self._coef_variance())

    def _coef_variance(self) -> Tensor:
        """Return the (p, k) variances in the user's units, those of the covariates included."""
        design = self._exact.design
        scales = self._exact.problem.factor_scales
        variance = torch.zeros_like(self._exact.coef)
        loadings = design.covariate_loadings
        moved = loadings.new_zeros(len(loadings), self._core.shape[1])  # the covariates' fit, as the rest scatters
        for columns, rotated in self._exact.svd.rotated_columns():
            rotated = rotated if scales is None else rotated * scales[columns]
            variance[columns] = self._variance_along(rotated)
            moved += loadings[:, columns] @ rotated
        if (covariates := design.covariates) is not None:
            directions = covariates.to_basis @ design.sum_over_columns(moved)
            variance[covariates.index] = self._variance_along(directions[covariates.own])
        return variance

    @refusing_exhaustion
    @torch.no_grad()
    def prediction_variance(self, X_new: Any) -> Tensor:
        """Return the variance of `Solution.predict(X_new)`, with its shape. `X_new` is `(m, p)`."""
        return self._result(self._prediction_variance(X_new))

    @refusing_exhaustion
    @torch.no_grad()
    def margin(self, X_new: Any, level: float = 0.95) -> Tensor:
        """Return half-widths: the exact prediction lies within this of a sketch's, with probability `level`."""
        check_fraction(level, "level", "0.95")
        return self._result(NormalDist().inv_cdf((1 + level) / 2) * self._prediction_variance(X_new).sqrt())

    @refusing_exhaustion
    def size_for(self, error: float) -> int:
        """Return the size at which the RMS relative error of `coef` is `error`, for the worst target."""
        check_fraction(error, "error", "0.05")
        exact = self._exact
        if exact.problem.factor_scales is None:
            spread, coef = self._spread / self.size, exact.coef
        else:
            with torch.no_grad(), exact.given.opened():
                spread = self._spread_in_own_units() / self.size
                coef = exact.problem.solve_targets(exact.call.y, exact.call.host_alpha, 1e-6).coef
        relative = (spread / exact.design.coef_norms(coef).square()).nan_to_num(0).max()
        size = max(1, math.ceil(self.size * float(relative) / error**2))
        self._warn_if_small(size, f"The size for error={error:g}, {size},")
        return size

    def _spread_in_own_units(self) -> Tensor:
        """Return the sum of the variances of each target's coefficients in the user's units, at a size of one."""
        exact, design, scales = self._exact, self._exact.design, self._exact.problem.factor_scales
        assert scales is not None
        rank = len(self._filters)
        metric = self._filters.new_zeros(rank, rank)
        moved = self._filters.new_zeros(len(design.covariate_loadings), rank)
        with design.local_work():
            for columns, rotated in exact.svd.rotated_columns(self._planning_dtype):
                rotated = rotated * scales[columns]
                metric += gram(rotated.T)
                moved += design.covariate_loadings[:, columns] @ rotated
        metric = design.sum_over_columns(metric)
        if design.covariates is not None:
            directions = design.covariates.to_basis @ design.sum_over_columns(moved)
            metric += directions.T @ directions
        ratios, spread = exact.importance_ratios(self._probabilities), torch.zeros_like(exact.alpha)
        for _, targets in by_alpha(exact.system.alpha, design.device):
            filters = self._filters[:, targets][:, :1]
            filtered = metric * filters * filters.T
            total = torch.zeros_like(spread[targets])
            with design.local_work():
                for columns, rotated in exact.svd.rotated_columns(self._planning_dtype):
                    rotated = rotated.double()
                    total += (matmul(rotated, filtered) * rotated).sum(1) @ ratios[columns][:, targets]
            mean = self._mean[:, targets] * self._corrected
            spread[targets] = design.sum_over_columns(total) - (filtered @ mean * mean).sum(0)
        return spread * exact.coef_factor.square()

    def _prediction_variance(self, X_new: Any) -> Tensor:
        """Return the variances at new rows, with the targets last."""
        exact, arguments = self._exact, self._exact.given.arguments
        if arguments.format.is_sharded and not isinstance(X_new, ColumnShard):
            X_new = ColumnShard(X_new, group=arguments.X.group)
        rows = RowsToPredict.checked(arguments, X_new)
        rows.require_finite()
        variance = exact.coef.new_empty(math.prod(rows.shape), len(self._core))
        if rows.storage is not None:
            for part, new in in_parts(exact.design, rows.storage):
                variance[part] = self._variance_along(exact.design.units.user_entries(exact.svd.rotated_rows(new)))
        return variance.view(*rows.shape, len(self._core))

    def _variance_along(self, directions: Tensor) -> Tensor:
        """Return the (count, k) variances of the dual along (count, rank) directions in U's coordinates."""
        forms = [(matmul(directions, core) * directions).sum(1) for core in self._core]
        return torch.stack(forms, 1).clamp_min(0) * self._exact.coef_factor.square()

    def _result(self, values: Tensor) -> Tensor:
        return self._exact.given.arguments.format.restore(values, self._exact.call.has_one_target)

    def _is_large_enough(self, size: int) -> bool:
        """Return whether a sketch of this size distorts M so little that the first-order formula holds.

        For good probabilities, the distortion is d / size.
        """
        terms = (self._leverage.square() / (float(size) * self._probabilities)).nan_to_num(0).minimum(self._leverage)
        design = self._exact.design
        total = design.to_host(design.sum_over_columns(terms.sum(0, keepdim=True)))[0]
        distortion = total / max(1, self.effective_dimension)
        return bool(distortion <= _LARGEST_DISTORTION)

    def _warn_if_small(self, size: int, subject: str) -> None:
        """Warn if the formula does not hold at this size, and say from what size it does."""
        if self._is_large_enough(size):
            return
        enough = bisect_left(range(_HOPELESS_SIZE), True, key=self._is_large_enough)
        cure = f"with these probabilities, use a size of at least about {enough:,}."
        if enough == _HOPELESS_SIZE:
            cure = "no size would do, since these probabilities leave out columns that matter. Try 'column_norm'."
        warn(
            f"{subject} is too small for the asymptotic variance to hold, and the true variance will be larger. "
            f"The effective dimension is {self.effective_dimension:.3g}: {cure}",
            UserWarning,
        )


def _made_from(state: dict[str, Any]) -> SketchCovariance:
    """Compute a covariance again from the arguments that its pickle holds."""
    return SketchCovariance(ExactSolution.reopened(state), state["probabilities"], state["size"], state["corrected"])


def _total_variance(state: dict[str, Any]) -> float:
    """Return the trace of that covariance over all targets, in the user's units."""
    covariance = _made_from(state)
    return float(covariance._core.diagonal(dim1=1, dim2=2).sum(1) @ covariance._exact.dual_factor.square())


@refusing_exhaustion
@torch.no_grad()
def sketch_covariance(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    size: int,
    scheme: SamplingScheme = "optimal",
    corrected: bool = True,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_factor: Any = None,
    standardize: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
) -> SketchCovariance:
    """Return how far one sketch falls from the ridge solution: Theorems 1 and 5 of the paper.

    With `size_for`, it costs a few exact solves in float64, for any number of targets. The other methods then cost a
    Gram matrix for each target, once. None forms a `p × p` matrix for wide X. The formula is asymptotic in
    `size`, and a `UserWarning` says when `size` is too small for it.

    Args:
        X: one matrix, of any kind that `ridge` takes.
        y: as in `ridge`.
        alpha: as in `ridge`, but positive.
        size: the size of the sketch, which takes one step.
        scheme: see `sampling_probabilities`. `"near_optimal"` gives Theorem 5's limit for a large pilot, which is
            the variance of `"optimal"`; with a small pilot the true variance is larger.
        corrected: False gives the variance as the paper prints it, which lacks a term and is too large.
        fit_intercept: as in `ridge`.
        sample_weight: as in `ridge`.
        penalty_factor: as in `ridge`.
        standardize: as in `ridge`.
        dtype: as in `ridge`.
        device: as in `ridge`.
        progress: as in `ridge`.
    """
    check_count(size, "size")
    check_flag(corrected, "corrected")
    given = SingleUseProblem(
        "sketch_covariance",
        X,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        penalty_factor=penalty_factor,
        standardize=standardize,
        dtype=dtype,
        device=device,
        progress=progress,
    )
    exact = ExactSolution(given, y, alpha)
    with exact.given.opened():
        _ = exact.svd  # first, so that the solves use its float64 Gram matrix, and form no other
        covariance = SketchCovariance(exact, exact.probabilities(scheme), int(size), corrected)
    covariance._warn_if_small(int(size), f"size={size}")
    return covariance


@refusing_exhaustion
@torch.no_grad()
def variance_criterion(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    scheme: SamplingScheme = "optimal",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_factor: Any = None,
    standardize: bool = False,
    device: torch.device | str | None = None,
) -> float:
    """Return the paper's tr V_c = (alpha / p)² Σᵢ bᵢ² ‖aᵢ‖² / πᵢ, summed over targets.

    With one alpha, `"optimal"` minimises it. It is not the variance of the coefficients, which `"min_variance"`
    minimises. The arguments are those of `sketch_covariance`.
    """
    given = SingleUseProblem(
        "variance_criterion",
        X,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        penalty_factor=penalty_factor,
        standardize=standardize,
        device=device,
    )
    exact = ExactSolution(given, y, alpha)
    design = exact.design
    sums = design.sum_over_columns(design.column_squares @ exact.importance_ratios(exact.probabilities(scheme)))
    units = design.units.user_norm(exact.call.alpha.to(design.device) * exact.coef_factor) / design.n_columns
    return float((sums * units.square()).sum())
