"""Measuring X, to settle the design's shift, scales and precision."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._storage import Storage
from .._storage.moments import ColumnMoments
from .design import Design, SquaredNorms, is_dual, measure_energies
from .projector import Projector, intercept_basis, widen_by_covariates
from .rounding import constant_columns

# Sums of squares, and single scales, between which products stay clear of overflow and underflow.
_SAFE_ENERGY = {torch.float32: (1e-12, 1e20), torch.float64: (1e-60, 1e60)}
_SAFE_FLOAT32_SCALE = 1e12
# Where a shift has a cost, products go without one while the means cost less than a digit.
_MAX_MEAN_ENERGY = 64
_SMALLEST_WEIGHT = 1e-300


def build_design(
    source: Storage,
    roots: Tensor | None,
    has_intercept: bool,
    dtype: torch.dtype,
    penalty_factors: Tensor | None = None,
    standardize: bool = False,
) -> Design:
    """Make the design of X's rows of positive weight, given the (n, 1) roots of weights of at most 1."""
    if roots is None:
        weights = torch.ones(source.n_rows, dtype=torch.float64, device=source.device)
        total_weight = float(source.n_rows)
    else:
        weights = roots[:, 0].square().clamp_min_(_SMALLEST_WEIGHT)
        total_weight = float(source.comm.to_host(weights.sum()))
    projector = Projector(intercept_basis(weights, has_intercept))
    make = partial(Design, source=source, weights=weights, total_weight=total_weight, roots=roots)
    make = partial(make, has_intercept=has_intercept)
    is_scaled = standardize or penalty_factors is not None

    if not is_scaled and (deferred := source.measuring(weights, has_intercept)):
        view, energy = deferred
        guess = SquaredNorms(energy, energy, 0.0)
        if is_in_range(guess, dtype):
            return make(storage=view, centred=view, projector=projector, precision=dtype, guess=guess, measured=None)

    moments = source.column_moments(weights, per_column_accuracy=is_scaled)
    covariates, scales, scale_error = None, None, 0.0
    if penalty_factors is not None and not source.comm.all(bool(penalty_factors.all())):
        unpenalised = (penalty_factors == 0).nonzero()[:, 0]
        projector, covariates = widen_by_covariates(source, unpenalised, weights, roots, projector, standardize)
    if is_scaled:
        deviations = None
        if standardize:
            deviations = moments.norms / math.sqrt(total_weight)
            deviations = deviations.masked_fill(constant_columns(source, deviations, moments.mean), 0)
        scales = _column_scales(penalty_factors, deviations)
    if not is_dual(source):  # a constant column would leave AᵀA singular, and its spectrum without a floor
        varies = (moments.norms > 0) | ((moments.pilot != 0) & (not has_intercept))
        if not varies.all():
            scales = varies.double()[:, None] * (1 if scales is None else scales)
    if standardize:
        scale_error = _largest(source, moments.norm_errors(weights))

    range_scale = 1.0
    energies = measure_energies(source, moments, total_weight, has_intercept, scales)
    if not _SAFE_ENERGY[torch.float64][0] < energies.centred < _SAFE_ENERGY[torch.float64][1]:
        range_scale = _range_scale(source, moments, total_weight, has_intercept, scales)
    if range_scale != 1:
        scales = torch.full_like(moments.norms[:, None], range_scale) if scales is None else scales * range_scale
        energies = measure_energies(source, moments, total_weight, has_intercept, scales)

    storage = centred = source
    if has_intercept:
        is_needed = not energies.stored <= _MAX_MEAN_ENERGY * energies.centred
        if is_needed or not source.comm.all(not source.shift_is_free(in_products=False)):
            centred = source.shifted(moments.mean)
        if is_needed or source.comm.all(source.shift_is_free(in_products=True)):
            storage = centred
            energies = measure_energies(storage, moments, total_weight, has_intercept, scales)

    is_moderate, balance = (True, 1.0) if scales is None else _judge_scales(source, moments, scales)
    design = make(
        storage=storage,
        centred=centred,
        projector=projector,
        precision=dtype if is_moderate and is_in_range(energies, dtype) else torch.float64,
        guess=energies,
        measured=moments,
    )
    if scales is None:
        return design
    return replace(
        design, covariates=covariates, scales=scales, range_scale=range_scale, balance=balance, scale_error=scale_error
    )


def rescaled(design: Design, multipliers: Tensor) -> Design:
    """Return the design with its column scales times these (p, 1) moderate numbers. X is not read again."""
    assert design.scales is not None and design.measured is not None
    scales, moments = design.scales * multipliers, design.measured
    energies = measure_energies(design.storage, moments, design.total_weight, design.has_intercept, scales)
    is_moderate, balance = _judge_scales(design.source, moments, scales)
    precision = design.precision if is_moderate and is_in_range(energies, design.precision) else torch.float64
    changed = replace(design, scales=scales, guess=energies, balance=balance, precision=precision)
    vars(changed)["covariate_loadings"] = design.covariate_loadings
    return changed


def is_in_range(energies: SquaredNorms, dtype: torch.dtype) -> bool:
    low, high = _SAFE_ENERGY[dtype]
    return low < energies.centred and energies.stored < high


def _column_scales(penalty_factors: Tensor | None, deviations: Tensor | None) -> Tensor:
    """(p, 1). A column that is unpenalised, switched off, or constant when standardising gets zero."""
    roots = deviations if penalty_factors is None else penalty_factors.sqrt()
    assert roots is not None
    if penalty_factors is not None and deviations is not None:
        roots = roots * deviations
    return torch.where(roots > 0, 1 / roots, 0)[:, None]


def _largest(source: Storage, values: Tensor) -> float:
    """Return the largest of a value for each column over all ranks, or zero if there are no columns."""
    return max(source.comm.all_gather(float(values.max()) if len(values) else 0.0))


def _range_scale(
    source: Storage, moments: ColumnMoments, total_weight: float, has_intercept: bool, scales: Tensor | None
) -> float:
    norms = moments.norms if has_intercept else torch.hypot(moments.norms, math.sqrt(total_weight) * moments.mean)
    largest = _largest(source, norms if scales is None else torch.where(scales[:, 0] > 0, norms * scales[:, 0], 0))
    if not largest < math.inf:
        raise ValueError("X is so large, or so unevenly scaled, that its norms overflow float64: rescale it.")
    return 2.0 ** -max(-1000, min(1000, math.frexp(largest)[1]))


def _judge_scales(source: Storage, moments: ColumnMoments, scales: Tensor) -> tuple[bool, float]:
    """Whether float32 can hold both sides of the scaling; and if not, the design's `balance`."""
    largest = _largest(source, scales)
    inverse_smallest = _largest(source, torch.where(scales > 0, 1 / scales, 0))
    if max(largest, inverse_smallest, _largest(source, moments.norms + moments.mean.abs())) < _SAFE_FLOAT32_SCALE:
        return True, 1.0
    return False, 2.0 ** ((math.frexp(largest)[1] - math.frexp(inverse_smallest)[1]) // 4)
