"""A fit in the design's units becomes an answer in the user's here, with its intercept and any added error."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.products import precise_dot, slices
from .._backend.ranges import SAFE_FACTOR, is_within
from .._design import Design, Targets
from .._solvers import AUTOMATIC, Exact, Fit, System
from .._solvers.system import Errors
from .base import Answer, ProblemSettings

_RESCALED_AT_ONCE = 1 << 21  # coefficients, so that their float64 copy stays small
_UNEVEN_SQUARES = 1e-4  # between columns, from which standardising would change the conditioning much


@dataclass(frozen=True)
class Conversion:
    """A `Conversion` holds what was taken out of the right-hand sides to make a `System`, and must be put back."""

    targets: Targets
    coef_factor: Array  # (k,)
    # Only the system of a backward pass has these.
    unpenalised_dual: Tensor | None = None  # (rank, k): the dual's coordinates in Q
    constant_coef: Tensor | None = None  # (p, k): for the constant columns that the design leaves out


def factor_scales(design: Design, settings: ProblemSettings) -> Tensor | None:
    """Return one over the root of each penalty factor, as (p, 1), or None if all are 1."""
    if design.scales is None or (settings.penalty_factors is None and not settings.standardize):
        return None
    return design.units.user_entries(design.scales)


def to_answer(
    design: Design,
    settings: ProblemSettings,
    system: System,
    fit: Fit,
    conversion: Conversion,
    tol: float | None,
    dtype: torch.dtype,
) -> Answer:
    """Return the fit in the user's units, with `coef` rounded to `dtype`. The dual covers only the design's rows."""
    assert fit.coef is not None
    scales = factor_scales(design, settings)
    in_kernels = _rounding_in_kernels(design, fit, conversion.coef_factor, scales, dtype)
    coef = _rescale(fit.coef, conversion.coef_factor, scales, dtype)
    if conversion.constant_coef is not None:
        coef += conversion.constant_coef
    intercept = _fit_unpenalised(design, coef, conversion.targets)
    coef_norm = fit.coef_norm * conversion.coef_factor
    if not fit.diverged and system.prior is None:  # a loss scaler expects a gradient to overflow
        _refuse_overflow(design, coef, intercept, coef_norm if scales is None else np.inf)

    dual = user_dual(design, fit, conversion.coef_factor)
    if conversion.unpenalised_dual is not None:
        dual += design.projector.basis @ conversion.unpenalised_dual

    lost = _rounding_of_result(design, system, fit, coef_norm, scales, dtype) + in_kernels
    bound = np.where(system.alpha > 0, fit.errors.bound + lost, np.inf)
    solver = Exact() if fit.solver == AUTOMATIC else fit.solver  # it stays unnamed only where nothing had to run
    return Answer(
        coef=coef,
        intercept=intercept,
        dual=design.weighted(dual),
        errors=Errors(bound, fit.errors.estimate + lost, fit.errors.dual),
        history=np.stack(fit.history) + lost if fit.history else np.zeros((0, len(lost))),
        solver=solver,
        passes=0,
        conditioning=conditioning(design, system, fit),
        advice=_advice(design, settings, fit, conversion.targets, lost, tol, dtype),
        diverged=fit.diverged,
        draws=[(solver, fit.draws)],
        sampled=[(index, own if scales is None else own * scales[index, 0]) for index, own in fit.draws] or None,
    )


def user_dual(design: Design, fit: Fit, coef_factor: Array) -> Tensor:
    """Return the dual in the user's units, before it is weighted."""
    factor = to_device(design.units.dual_factor(coef_factor), design.device)
    return design.projector(design.agreed(fit.dual)) * factor


def conditioning(design: Design, system: System, fit: Fit) -> Array:
    """Return the mean eigenvalue of the system over a lower bound on its smallest."""
    mean_eigenvalue = design.estimated_norms.centred / min(design.n_rows, design.n_columns)
    return (mean_eigenvalue + system.alpha) / (fit.min_eigenvalue_bound + system.alpha)


def _rescale(coef: Tensor, factor: Array, scales: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Take the coefficients to the user's units and dtype, in place if they have its form already."""
    is_moderate = ((factor == 0) | is_within(factor, SAFE_FACTOR)).all()
    work = coef.dtype if dtype == torch.float32 and scales is None and is_moderate else torch.float64
    multipliers = to_device(factor, coef.device).to(work)
    out = coef if coef.dtype == dtype and coef.is_contiguous() else coef.new_empty(coef.shape, dtype=dtype)
    for rows in slices(len(coef), _RESCALED_AT_ONCE // len(factor)):
        block = coef[rows].to(work)
        out[rows] = (block if scales is None else block.mul_(scales[rows])).mul_(multipliers)
    return out


def _fit_unpenalised(design: Design, coef: Tensor, targets: Targets) -> Tensor:
    """Fill in the covariates' coefficients, and return the intercept: the best ones for `coef` as it is rounded."""
    if (covariates := design.covariates) is not None:
        explained = design.sum_over_columns(precise_dot(design.covariate_loadings, coef))
        rest = targets.along[design.has_intercept :] - explained
        coef[covariates.index] = (covariates.to_basis @ rest)[covariates.own].to(coef.dtype)
    if not design.has_intercept:
        return targets.reference_row[0]
    return targets.intercept(design.total_weight, design.sum_over_columns(precise_dot(design.mean, coef)))


def _rounding_of_result(
    design: Design, system: System, fit: Fit, coef_norm: Array, scales: Tensor | None, dtype: torch.dtype
) -> Array:
    """Return the relative error that rounding `coef` to `dtype` adds, which is large near underflow."""
    limits = torch.finfo(dtype)
    spread = math.sqrt(design.n_columns)  # the norm, as `tol` measures it, of an error of 1 in every coefficient
    if scales is not None:
        roots = torch.where(scales > 0, 1 / scales, 0)
        spread *= max(design.gathered(float(roots.max()) if len(roots) else 0.0))
    underflow = spread * limits.tiny / coef_norm * limits.eps
    is_capped = design.units.is_capped(system.alpha)
    capping = design.squared_norms.centred / system.alpha * is_capped if is_capped.any() else 0
    lost = limits.eps / 2 + underflow + capping
    # The result's own norm may be that much less than the fit's, and errors are relative to it.
    shrinkage = lost + np.where(underflow > limits.eps, fit.errors.bound, 0)
    lost = np.where(lost < 0.5, lost * (1 + 2 * shrinkage), np.inf)
    return np.where(fit.coef_norm > 0, lost, 0)


def _rounding_in_kernels(
    design: Design, fit: Fit, coef_factor: Array, scales: Tensor | None, dtype: torch.dtype
) -> Array | float:
    """Measure what rounding `coef` to float32 adds for a `Gram`, whose coefficients can dwarf their norm."""
    if design.has_columns or dtype == torch.float64:
        return 0.0
    assert fit.coef is not None
    exact, rounded = (_rescale(fit.coef.clone(), coef_factor, scales, own) for own in (torch.float64, dtype))
    change = exact - rounded if scales is None else torch.where(scales > 0, (exact - rounded) / scales, 0)
    return np.nan_to_num(design.to_host(design.coef_norms(change)) / (fit.coef_norm * coef_factor))


def _refuse_overflow(design: Design, coef: Tensor, intercept: Tensor, largest: Array | float) -> None:
    """Refuse a result that its dtype cannot hold. `largest` bounds the coefficients, and often saves reading them."""
    limit = torch.finfo(coef.dtype).max
    if np.all(largest < limit) and (np.abs(design.to_host(intercept)) < limit).all():
        return
    with design.local_work():
        extremes = coef.aminmax() if coef.numel() else ()  # a mask of the whole would double the memory
        if not all(part.isfinite().all() for part in (*extremes, intercept.to(coef.dtype))):
            raise ValueError(
                f"The coefficients or intercept overflow {coef.dtype}: scale y down, scale X up, or use float64."
            )


def _advice(
    design: Design,
    settings: ProblemSettings,
    fit: Fit,
    targets: Targets,
    lost: Array,
    tol: float | None,
    dtype: torch.dtype,
) -> str:
    """Return the cause and the cure of a miss: the solver's own, unless the data or the result's dtype is to blame."""
    if tol is None or (fit.errors.worst + lost <= tol).all():
        return fit.advice
    if (lost > tol / 2).any():
        return f"{dtype} cannot hold the coefficients that exactly. Pass dtype=torch.float64, rescale y, or raise tol."
    if design.squared_norms.inexact:
        return "X holds values that float64 rounds, such as integers past 2⁵³. Subtract an offset from those columns."
    if (targets.noise > tol / 10).any():
        return (
            "What the unpenalised terms leave of y is lost in its rounding, or y holds integers past 2⁵³. "
            "Subtract an offset from y, or raise tol."
        )
    return fit.advice + advice_on_scales(design, settings)


def advice_on_scales(design: Design, settings: ProblemSettings) -> str:
    """Return the cure for columns of very different scales, if that fits this problem."""
    least, greatest = design.extreme_squares
    is_cure = least < _UNEVEN_SQUARES * greatest and not settings.standardize
    return " The columns differ widely in scale: try standardize=True." if is_cure else ""
