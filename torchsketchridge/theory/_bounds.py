"""The paper's finite-sample bounds are guarantees, and far too loose to size a sketch by."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._api.arguments import NO_TARGETS
from .._api.problem import SingleUseProblem
from .._backend.memory import refusing_exhaustion
from .._checks.values import as_tensor, check_count, check_finite, check_fraction
from .._solvers.sketch.schemes import Sampler
from ._exact import ExactSolution


@dataclass(frozen=True)
class SizeBound:
    """A `SizeBound` is the result of `size_bound`. Below, `Vⁱ` is row `i` of X's right singular vectors.

    Attributes:
        size: the size that the theorem asks for. It is infinite if a coefficient is zero.
        rank: the numerical rank of X: the paper's ρ.
        column_ratios: the least and greatest `‖aᵢ‖ / ‖Vⁱ‖`: the paper's c₁ and c₂.
        coef_ratios: the least and greatest `|bᵢ| / (‖Vⁱ‖·‖y‖)`: s₁ and s₂, or s₃ and s₄ with a pilot.
    """

    size: float
    rank: int
    column_ratios: tuple[float, float]
    coef_ratios: tuple[float, float]


@refusing_exhaustion
@torch.no_grad()
def size_bound(
    X: Any,
    y: Any,
    alpha: float = 1.0,
    *,
    error: float,
    failure_probability: float = 0.05,
    steps: int = 1,
    pilot_size: int | None = None,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_factor: Any = None,
    standardize: bool = False,
    device: torch.device | str | None = None,
    generator: torch.Generator | int | None = None,
) -> SizeBound:
    """Return the sketch size that guarantees a relative error of `error ** steps`: Theorems 3 and 6.

    The size is `32·s₂c₂ρ·ln(4ρ/δ) / (3·s₁c₁·error²)`, with the constants computed from the data. It is usually
    many orders of magnitude above `p`. For a size to use, see `SketchCovariance.size_for`.

    Args:
        X: one matrix, of any kind that `ridge` takes.
        y: one target.
        alpha: positive.
        error: the factor by which each step must cut the error: the paper's ε.
        failure_probability: for all steps together; each gets δ = `failure_probability / steps`.
        steps: the paper's m. The constants are those of the first step.
        pilot_size: None for the optimal probabilities (Theorem 3). Otherwise the constants come from one pilot
            of this size, for the near-optimal ones (Theorem 6).
        fit_intercept: as in `ridge`.
        sample_weight: as in `ridge`.
        penalty_factor: as in `ridge`.
        standardize: as in `ridge`.
        device: as in `ridge`.
        generator: draws the pilot.
    """
    check_fraction(error, "error", "0.1")
    check_fraction(failure_probability, "failure_probability", "0.05")
    check_count(steps, "steps")
    if pilot_size is not None:
        check_count(pilot_size, "pilot_size")
    given = SingleUseProblem(
        "size_bound",
        X,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        penalty_factor=penalty_factor,
        standardize=standardize,
        device=device,
        generator=generator,
    )
    exact = ExactSolution(given, y, alpha)
    design, system = exact.design, exact.system
    if len(system.alpha) != 1:
        raise ValueError(f"y has {len(system.alpha)} targets, but the theorems cover one: pass one column.")
    with exact.given.opened():
        svd = exact.problem.workspace.factorisations.accurate_svd(0.0)
    values = svd.values[:, None]
    leverage = svd.quadratic_forms(torch.where(values > 0, 1 / values, 0))[:, 0]
    if pilot_size is None:
        coef = exact.coef
    else:
        coef = Sampler(exact.problem.workspace, "near_optimal", pilot_size).pilot_coef(system)

    def ratios(numerators: Tensor, unit: float) -> tuple[float, float]:
        found = (numerators / leverage.sqrt())[design.column_squares > 0]
        low, high = design.all_columns(found, 0).aminmax()
        return float(low) * unit, float(high) * unit

    unit = design.units.user_norm(1.0)
    columns = ratios(design.column_squares.sqrt(), unit)
    coefs = ratios(coef[:, 0].abs(), 1 / unit)
    rank = int((values > 0).sum())
    delta = failure_probability / steps
    spread = columns[1] * coefs[1] / (columns[0] * coefs[0]) if coefs[0] > 0 else math.inf
    return SizeBound(32 * spread * rank * math.log(4 * rank / delta) / (3 * error**2), rank, columns, coefs)


@refusing_exhaustion
@torch.no_grad()
def risk_bound(
    X: Any,
    true_coef: Any,
    alpha: float = 1.0,
    *,
    error: float,
    noise_variance: float = 1.0,
    fit_intercept: bool = True,
    penalty_factor: Any = None,
    standardize: bool = False,
    device: torch.device | str | None = None,
) -> float:
    """Return how much a sketch can add to the ridge solution's prediction risk: Theorem 4.

    For `y = X @ true_coef + noise`, and a sketch of the size that `size_bound` gives for `error`, the mean squared
    error of the fitted values rises by at most `3·error·‖X‖₂²·(noise_variance·μ² + ‖true_coef‖²) / n`, where
    `μ² = Σⱼ σⱼ² / (σⱼ² + alpha)²`.

    Args:
        X: one matrix, of any kind that `ridge` takes.
        true_coef: `(p,)`, the coefficients that generate y.
        alpha: positive.
        error: the paper's ε.
        noise_variance: of each entry of y. The paper takes it to be 1.
        fit_intercept: whether X is centred.
        penalty_factor: as in `ridge`.
        standardize: as in `ridge`.
        device: as in `ridge`.
    """
    check_fraction(error, "error", "0.1")
    if not 0 <= noise_variance < math.inf:
        raise ValueError(f"noise_variance must be finite and not negative, got {noise_variance!r}.")
    given = SingleUseProblem(
        "risk_bound",
        X,
        fit_intercept=fit_intercept,
        penalty_factor=penalty_factor,
        standardize=standardize,
        device=device,
    )
    exact = ExactSolution(given, NO_TARGETS, alpha)
    design = exact.design
    truth = as_tensor(true_coef, "true_coef")
    if truth.shape != (design.n_local_columns,):
        raise ValueError(f"true_coef has shape {tuple(truth.shape)}, but X's columns need ({design.n_local_columns},).")
    check_finite(truth, "true_coef")
    values = design.units.user_alpha(exact.svd.values)
    mu_squared = (values / (values + float(exact.call.host_alpha[0])).square()).sum()
    truth = truth.to(design.device)[:, None]
    scales = exact.problem.factor_scales
    signal = design.coef_norms(truth if scales is None else torch.where(scales > 0, truth / scales, 0)).square()
    return float(3 * error * values[-1] * (noise_variance * mu_squared + signal) / design.n_rows)


def steps_for(accuracy: float, error: float) -> int:
    """Return the steps of Algorithm 2 that reach the relative error `accuracy`, if each cuts the error by `error`."""
    check_fraction(accuracy, "accuracy", "1e-6")
    check_fraction(error, "error", "0.1")
    return math.ceil(math.log(accuracy) / math.log(error) - 1e-9)
