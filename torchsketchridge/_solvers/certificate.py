"""The one judge of an answer: a bound on its error, from its residual against X itself.

Let M = AAᵀ + alpha·I and H = AᵀA + alpha·I. For any dual c, with coef = prior + Aᵀc + δ and the residual
r = targets - A·coef - alpha·c,

    coef - exact = -AᵀM⁻¹r + alpha·H⁻¹δ,        c - exact dual = -M⁻¹(r + Aδ).

For any coef, with g = Aᵀ(targets - A·coef) + alpha·(prior - coef), it is -H⁻¹g. The singular values of AᵀM⁻¹ are
σ / (σ² + alpha), and none of alpha·H⁻¹ exceeds 1. Rounding in the check itself enters as part of r, δ or g.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._backend.collectives import Comm
from .._backend.host import Array, to_device
from .._backend.precision import EPSILON
from .._backend.products import column_norms
from .._storage.base import Rounding
from .system import Errors, System

# The share of tol that the check's own rounding may take. Any share gives a true bound: this one only weighs further
# steps against a check in float64.
_ROUNDING_SHARE = 1 / 3
# Under this norm, the terms of a float32 product may underflow: a column scale can take off 12 more digits, and a
# term that matters may be 1e-10 of the norm.
_FLOAT32_UNDERFLOW = 1e-15


class Operator(Protocol):
    """What a check needs of a design, or of a batch of them."""

    @property
    def comm(self) -> Comm: ...
    def times(self, coef: Tensor) -> Tensor: ...
    def transposed_times(self, vectors: Tensor, dtype: torch.dtype) -> Tensor: ...
    def round_trip(self, vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]: ...
    def coef_norms(self, coef: Tensor) -> Tensor: ...
    def rounding(self, dtype: torch.dtype) -> Rounding: ...


@dataclass(frozen=True)
class Sensitivity:
    """How far a residual of norm 1 can move the answer."""

    gain: Array  # ‖AᵀM⁻¹‖
    inverse: Array  # the norm of the inverse of the system that is solved
    floor: float | Array = 0.0

    @staticmethod
    def of(alpha: Array, floor: float | Array, ceiling: float | Array) -> "Sensitivity":
        """Given only bounds on the Gram matrix's spectrum. σ / (σ² + alpha) peaks at σ² = alpha."""
        worst = np.maximum(np.minimum(alpha, ceiling), floor)
        return Sensitivity(np.where(worst > 0, np.sqrt(worst) / (worst + alpha), np.inf), 1 / (alpha + floor), floor)

    @staticmethod
    def of_spectrum(alpha: Array, singular: Array, error: float) -> "Sensitivity":
        """Given every singular value to within `error`, which is Weyl's bound. Only those around √alpha matter."""
        place = np.searchsorted(singular, np.sqrt(alpha))
        near = singular[np.clip([place - 1, place], 0, len(singular) - 1)]
        worst = np.clip(np.sqrt(alpha), np.maximum(near - error, 0), near + error)
        floor = max(0.0, singular[0] - error) ** 2
        gain = np.where(worst > 0, worst / (worst**2 + alpha), np.inf).max(0)
        return Sensitivity(gain, 1 / (alpha + floor), floor)


@dataclass(frozen=True)
class Norms:
    """All that the bound needs to know of a candidate."""

    residual: Array  # of r, or of g
    coef: Array
    dual: Array  # of c, or of targets - A·coef for a primal candidate
    fitted_noise: Array  # the rounding in r, or in targets - A·coef
    coef_noise: Array  # the rounding in the product with Aᵀ: δ, or part of g
    is_dual: bool = True

    @staticmethod
    def unmeasured(coef: Array, is_dual: bool = True) -> "Norms":
        """Return the norms of a starting point, which is never judged."""
        return Norms(np.full_like(coef, np.inf), coef, 0 * coef, 0 * coef, 0 * coef, is_dual)

    def distance(self, sensitivity: Sensitivity) -> Array:
        return np.add(*self.distances(sensitivity))

    def distances(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        """A bound on ‖coef - exact‖, in two parts: from the residual, and from rounding."""
        through_fitted = _product(self.fitted_noise, sensitivity.gain)
        if self.is_dual:
            return _product(self.residual, sensitivity.gain), through_fitted + self.coef_noise
        inverse = sensitivity.inverse
        return _product(self.residual, inverse), through_fitted + _product(self.coef_noise, inverse)

    def dual_distances(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        """The same for the dual. A primal candidate's is (targets - A·coef) / alpha, and ‖AH⁻¹‖² ≤ ‖H⁻¹‖."""
        if self.is_dual:
            noise = _product(self.fitted_noise, sensitivity.inverse) + _product(self.coef_noise, sensitivity.gain)
            return _product(self.residual, sensitivity.inverse), noise
        root = np.sqrt(sensitivity.inverse)
        return _product(self.residual, root), self.fitted_noise + _product(self.coef_noise, root)

    def errors(self, sensitivity: Sensitivity, needs_dual: bool) -> Errors:
        bound, estimate = relative_errors(self.distance(sensitivity), self.coef)
        dual = (
            relative_errors(np.add(*self.dual_distances(sensitivity)), self.dual)[1]
            if needs_dual
            else np.zeros_like(bound)
        )
        return Errors(bound, estimate, dual)

    def shares(self, sensitivity: Sensitivity, needs_dual: bool) -> tuple[Array, Array]:
        """The relative errors that the residual and the rounding each account for."""
        parts = [_ratio(part, self.coef) for part in self.distances(sensitivity)]
        if needs_dual:
            parts = [
                np.maximum(old, _ratio(new, self.dual))
                for old, new in zip(parts, self.dual_distances(sensitivity), strict=True)
            ]
        return parts[0], parts[1]


def relative_errors(distance: Array, norm: Array) -> tuple[Array, Array]:
    """Return a bound on ‖found - exact‖ relative to ‖found‖, and relative to the least that ‖exact‖ can be.

    ‖exact‖ ≥ ‖found‖ - distance. Past a bound of 1/2 the second is over 1, and so never passes for converged.
    """
    bound = _ratio(distance, norm)
    return bound, bound / (1 - np.minimum(bound, 0.5))


def _ratio(distance: Array, norm: Array) -> Array:
    ratio = distance / norm
    return np.where(np.isfinite(ratio + norm), ratio, np.where((distance == 0) & (norm == 0), 0, np.inf))


def _product(norm: Array, factor: Array) -> Array:
    return np.where(norm == 0, 0, norm * factor)


def expected_norms(
    system: System, rounding: Rounding, dtype: torch.dtype, residual: Array, coef: Array, dual: Array, is_dual: bool
) -> Norms:
    """Return a candidate's norms, with the rounding that a check of it in `dtype` would make.

    Beside the products: r is a sum of three terms, each rounded. The prior is added, and the result is taken to the
    user's units by two multiplications, in `dtype`.
    """
    fitted_noise = rounding.times * coef + system.noise
    epsilon = torch.finfo(dtype).eps
    if dtype == torch.float32:
        fitted_noise = np.where((dual > 0) & (np.minimum(coef, dual) < _FLOAT32_UNDERFLOW), np.inf, fitted_noise)
    if is_dual:
        fitted_noise = fitted_noise + 2 * EPSILON * system.alpha * dual
        return Norms(residual, coef, dual, fitted_noise, rounding.transposed * dual + 2 * epsilon * coef)
    return Norms(
        residual, coef, dual, fitted_noise, rounding.transposed * dual + 2 * epsilon * system.alpha * coef, False
    )


def rounding_is_affordable(expected: Norms, sensitivity: Sensitivity, system: System) -> bool:
    """The one rule for whether a precision is enough for a check."""
    tol = system.tol or 0.1  # a Sketch may have none, and then needs only a digit
    return bool((expected.shares(sensitivity, system.needs_dual)[1] <= _ROUNDING_SHARE * tol).all())


@dataclass(frozen=True)
class Check:
    """A candidate, measured against X."""

    unknown: Tensor  # the dual, or coef
    coef: Tensor | None
    fitted: Tensor  # A @ coef
    residual: Tensor  # of the system that is being solved
    norms: Norms


def check_dual(design: Operator, system: System, dual: Tensor, dtype: torch.dtype) -> Check:
    if system.prior is None:
        coef, fitted = design.round_trip(dual, dtype)
    else:
        coef = design.transposed_times(dual, dtype).add_(system.prior)
        fitted = design.times(coef)
    alpha = to_device(system.alpha, dual.device).unsqueeze(-2)
    residual = (system.targets - fitted).addcmul_(dual, alpha, value=-1)
    return Check(dual, coef, fitted, residual, measure(design, system, dtype, residual, coef, dual, is_dual=True))


def check_primal(design: Operator, system: System, coef: Tensor, dtype: torch.dtype) -> Check:
    fitted = design.times(coef.to(dtype))
    unexplained = system.targets - fitted
    residual = design.transposed_times(unexplained, dtype) + penalty_pull(system, coef)
    return Check(
        coef, coef, fitted, residual, measure(design, system, dtype, residual, coef, unexplained, is_dual=False)
    )


def penalty_pull(system: System, coef: Tensor) -> Tensor:
    """alpha·(prior - coef)."""
    return to_device(system.alpha, coef.device) * (-coef if system.prior is None else system.prior - coef)


def measure(
    design: Operator, system: System, dtype: torch.dtype, residual: Tensor, coef: Tensor, dual: Tensor, is_dual: bool
) -> Norms:
    norms = [column_norms(residual), design.coef_norms(coef), column_norms(dual)]
    residual_norm, coef_norm, dual_norm = design.comm.to_host(torch.stack(norms))
    return expected_norms(system, design.rounding(dtype), dtype, residual_norm, coef_norm, dual_norm, is_dual)


def check_of_zero(design: Operator, system: System, dtype: torch.dtype) -> Check:
    """The dual candidate zero, from which corrections start. It is not judged, and is free without a prior."""
    zeros = torch.zeros_like(system.targets)
    if system.prior is None:
        return Check(zeros, None, zeros, system.targets, Norms.unmeasured(np.zeros_like(system.alpha)))
    fitted = design.times(system.prior.to(dtype))
    norms = Norms.unmeasured(design.comm.to_host(design.coef_norms(system.prior)))
    return Check(zeros, system.prior, fitted, system.targets - fitted, norms)


def norms_after(last: Check, change: Tensor, image: Tensor) -> Tensor:
    """What a change to the dual adds to ‖coef‖², and the new ‖dual‖², as (2, k). `image` is AAᵀ @ change."""
    return torch.stack([(change * (image + 2 * last.fitted)).sum(-2), (last.unknown + change).square_().sum(-2)])


def predicted_norms(last: Check, after: Array) -> tuple[Array, Array]:
    """‖coef‖ and ‖dual‖, from `norms_after` on the host."""
    return np.sqrt(np.maximum(last.norms.coef**2 + after[0], 0)), np.sqrt(after[1])
