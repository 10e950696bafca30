"""Building a design measures X, and so settles its shift, scales and precision."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._backend.host import to_host
from .._backend.ranges import MOST_CANCELLATION, SAFE_SCALE, SAFE_SQUARED_NORM, is_within
from .._storage import Storage
from .._storage.moments import ColumnMoments
from .design import Design, SquaredNorms, is_dual, measure_squared_norms
from .projector import Projector, intercept_basis, widen_by_covariates
from .rounding import constant_columns
from .units import Units

_SMALLEST_WEIGHT = 1e-300  # of the largest, so that no positive weight underflows to zero


def build_design(
    source: Storage,
    row_weights: Tensor | None,
    has_intercept: bool,
    dtype: torch.dtype,
    penalty_factors: Tensor | None = None,
    standardize: bool = False,
) -> Design:
    """Make the design of X's rows of positive weight, given their (n,) weights. It reads X once, unless X is lazy."""
    if row_weights is None:
        max_weight, roots = 1.0, None
        weights = torch.ones(source.n_rows, dtype=torch.float64, device=source.device)
        total_weight = float(source.n_rows)
    else:
        max_weight = float(row_weights.max())
        roots = row_weights.sqrt()[:, None] / math.sqrt(max_weight)
        weights = roots[:, 0].square().clamp_min_(_SMALLEST_WEIGHT)
        total_weight = float(source.comm.to_host(weights.sum()))
    projector = Projector(intercept_basis(weights, has_intercept))
    loadings = weights.new_zeros(0, source.n_local_columns)
    make = partial(
        Design, source=source, weights=weights, total_weight=total_weight, roots=roots, has_intercept=has_intercept
    )
    is_scaled = standardize or penalty_factors is not None

    if not is_scaled and (deferred := source.measuring(weights, has_intercept)):
        view, squared_norm = deferred
        estimate = SquaredNorms(squared_norm, squared_norm, 0.0)
        if is_in_range(estimate, dtype):
            return make(
                storage=view,
                centred=view,
                projector=projector,
                covariate_loadings=loadings,
                units=Units(max_weight, 1.0, squared_norm),
                precision=dtype,
                fits_single=is_in_range(estimate, torch.float32),
                estimated_norms=estimate,
                measured=None,
            )

    may_round = row_weights is None and not is_scaled and dtype == torch.float32 and is_dual(source, source.n_rows)
    moments = _float32_moments(source) if may_round else None
    moments = moments or source.column_moments(weights, per_column_accuracy=is_scaled)
    covariates = None
    if penalty_factors is not None and not source.comm.all(bool(penalty_factors.all())):
        unpenalised = (penalty_factors == 0).nonzero()[:, 0]
        projector, covariates = widen_by_covariates(source, unpenalised, weights, roots, projector, standardize)
    scales = _column_scales(source, moments, total_weight, has_intercept, penalty_factors, standardize)

    range_scale = 1.0
    squared_norms = measure_squared_norms(source, moments, weights, total_weight, has_intercept, scales)
    if not is_within(squared_norms.centred, SAFE_SQUARED_NORM[torch.float64]):
        range_scale = _range_scale(source, moments, total_weight, has_intercept, scales)
    if range_scale != 1:
        scales = torch.full_like(moments.norms[:, None], range_scale) if scales is None else scales * range_scale
        squared_norms = measure_squared_norms(source, moments, weights, total_weight, has_intercept, scales)

    storage = centred = source
    if has_intercept:
        is_needed = not squared_norms.stored <= MOST_CANCELLATION**2 * squared_norms.centred
        if is_needed or not source.comm.all(not source.shift_is_free(in_products=False)):
            centred = source.shifted(moments.mean)
        if is_needed or source.comm.all(source.shift_is_free(in_products=True)):
            storage = centred
            squared_norms = measure_squared_norms(storage, moments, weights, total_weight, has_intercept, scales)
    if projector.rank > has_intercept:
        basis = projector.basis[:, has_intercept:]
        loadings = storage.transposed_times(basis if roots is None else basis * roots).T

    is_moderate, scale_split = (True, 1.0) if scales is None else _judge_scales(source, moments, scales)
    return make(
        storage=storage,
        centred=centred,
        projector=projector,
        covariates=covariates,
        covariate_loadings=loadings,
        scales=scales,
        units=Units(max_weight, range_scale, squared_norms.centred),
        scale_split=scale_split,
        scale_error=_largest(source, moments.norm_errors(weights)) if standardize else 0.0,
        precision=dtype if is_moderate and is_in_range(squared_norms, dtype) else torch.float64,
        fits_single=is_moderate and is_in_range(squared_norms, torch.float32),
        estimated_norms=squared_norms,
        measured=moments,
    )


def _float32_moments(source: Storage) -> ColumnMoments | None:
    """Return moments from float32 sums, if the storage offers them and X's squares are within float32's range."""
    moments = source.float32_moments()
    if moments is None:
        return None
    spread, offset = to_host(torch.stack([moments.norms, moments.reference_row]).square_().sum(1)).tolist()
    return moments if is_in_range(SquaredNorms(spread, spread + source.n_rows * offset, 0.0), torch.float32) else None


def rescaled(design: Design, multipliers: Tensor) -> Design:
    """Return the design with its column scales times these (p, 1) moderate numbers. X is not read again."""
    assert design.scales is not None and design.measured is not None
    scales = design.scales * multipliers
    moments = design.measured
    weighting = design.weights, design.total_weight
    squared_norms = measure_squared_norms(design.storage, moments, *weighting, design.has_intercept, scales)
    is_moderate, scale_split = _judge_scales(design.source, moments, scales)
    precision = design.precision if is_moderate and is_in_range(squared_norms, design.precision) else torch.float64
    units = replace(design.units, squared_norm=squared_norms.centred)
    return replace(
        design,
        scales=scales,
        units=units,
        estimated_norms=squared_norms,
        scale_split=scale_split,
        precision=precision,
        fits_single=is_moderate and is_in_range(squared_norms, torch.float32),
    )


def is_in_range(squared_norms: SquaredNorms, dtype: torch.dtype) -> bool:
    """Return whether products with a design of these norms can neither overflow nor underflow this dtype."""
    low, high = SAFE_SQUARED_NORM[dtype]
    return low < squared_norms.centred and squared_norms.stored < high


def _column_scales(
    source: Storage,
    moments: ColumnMoments,
    total_weight: float,
    has_intercept: bool,
    penalty_factors: Tensor | None,
    standardize: bool,
) -> Tensor | None:
    """Return the (p, 1) scales 1 / (√factor · deviation), or None if all are 1.

    A column that is unpenalised, switched off, or constant when standardising gets zero.
    """
    divisors = None if penalty_factors is None else penalty_factors.sqrt()
    if standardize:
        deviations = moments.norms / math.sqrt(total_weight)
        deviations = deviations.masked_fill(constant_columns(source, deviations, moments.mean), 0)
        divisors = deviations if divisors is None else divisors * deviations
    scales = None if divisors is None else torch.where(divisors > 0, 1 / divisors, 0)[:, None]
    if not is_dual(source, source.n_rows):  # a constant column would leave AᵀA singular, with no bound on its spectrum
        varies = (moments.norms > 0) | ((moments.reference_row != 0) & (not has_intercept))
        if not varies.all():
            return varies.double()[:, None] * (1 if scales is None else scales)
    return scales


def _largest(source: Storage, values: Tensor) -> float:
    """Return the largest of a value for each column over all ranks, or zero if there are no columns."""
    return max(source.comm.all_gather(float(values.max()) if len(values) else 0.0))


def _range_scale(
    source: Storage, moments: ColumnMoments, total_weight: float, has_intercept: bool, scales: Tensor | None
) -> float:
    """Return the power of two that brings the largest norm of a column near 1."""
    norms = moments.norms if has_intercept else torch.hypot(moments.norms, math.sqrt(total_weight) * moments.mean)
    largest = _largest(source, norms if scales is None else torch.where(scales[:, 0] > 0, norms * scales[:, 0], 0))
    if not largest < math.inf:
        raise ValueError("X is so large, or so unevenly scaled, that its norms overflow float64: rescale it.")
    return 2.0 ** -max(-1000, min(1000, math.frexp(largest)[1]))


def _judge_scales(source: Storage, moments: ColumnMoments, scales: Tensor) -> tuple[bool, float]:
    """Return whether float32 can hold both sides of the scaling, and the design's `scale_split`."""
    largest = _largest(source, scales)
    inverse_smallest = _largest(source, torch.where(scales > 0, 1 / scales, 0))
    if max(largest, inverse_smallest, _largest(source, moments.norms + moments.mean.abs())) < SAFE_SCALE:
        return True, 1.0
    return False, 2.0 ** ((math.frexp(largest)[1] - math.frexp(inverse_smallest)[1]) // 4)
