"""The certificate alone judges an answer. It bounds the error from the residual against X itself.

Let M = AAᵀ + alpha·I and H = AᵀA + alpha·I. For any dual c, with coef = prior + Aᵀc + δ and the residual
r = targets - A·coef - alpha·c,

    coef - exact = -AᵀM⁻¹r + alpha·H⁻¹δ,        c - exact dual = -M⁻¹(r + Aδ).

For any coef, with g = Aᵀ(targets - A·coef) + alpha·(prior - coef), it is -H⁻¹g. The singular values of AᵀM⁻¹ are
σ / (σ² + alpha), and none of alpha·H⁻¹ exceeds 1. Rounding in the check itself enters as part of r, δ or g.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import EPSILON
from .._backend.products import column_norms
from .._backend.ranges import SAFE_NORM
from .._design import Rounding
from .system import Errors, System

# The share of tol that the check's own rounding may take. Any share gives a true bound: this one only weighs further
# steps against a check in float64.
_ROUNDING_SHARE = 1 / 3
_MOST_SHARES = 0.9  # of the rounding and the residual together, since the second is only an estimate


class Operator(Protocol):
    """A check needs only these methods of a design."""

    def to_host(self, value: Tensor) -> Array: ...
    def times(self, coef: Tensor) -> Tensor: ...
    def transposed_times(self, vectors: Tensor, dtype: torch.dtype) -> Tensor: ...
    def round_trip(self, vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]: ...
    def coef_norms(self, coef: Tensor) -> Tensor: ...
    def rounding(self, dtype: torch.dtype) -> Rounding: ...


@dataclass(frozen=True)
class Sensitivity:
    """A `Sensitivity` says how far a residual of norm 1 can move the answer."""

    residual_to_coef: Array  # ‖AᵀM⁻¹‖
    inverse: Array  # the norm of the inverse of the system that is solved
    min_eigenvalue_bound: float | Array = 0.0

    @staticmethod
    def of(alpha: Array, min_eigenvalue_bound: float | Array, max_eigenvalue_bound: float | Array) -> "Sensitivity":
        """Return the sensitivity given only bounds on the spectrum. σ / (σ² + alpha) peaks at σ² = alpha."""
        worst = np.maximum(np.minimum(alpha, max_eigenvalue_bound), min_eigenvalue_bound)
        return Sensitivity(
            np.where(worst > 0, np.sqrt(worst) / (worst + alpha), np.inf),
            1 / (alpha + min_eigenvalue_bound),
            min_eigenvalue_bound,
        )

    @staticmethod
    def of_spectrum(alpha: Array, singular: Array, error: float) -> "Sensitivity":
        """Return the sensitivity given each singular value to within `error`. Only those around √alpha matter."""
        place = np.searchsorted(singular, np.sqrt(alpha))
        near = singular[np.clip([place - 1, place], 0, len(singular) - 1)]
        worst = np.clip(np.sqrt(alpha), np.maximum(near - error, 0), near + error)
        min_eigenvalue_bound = max(0.0, singular[0] - error) ** 2
        residual_to_coef = np.where(worst > 0, worst / (worst**2 + alpha), np.inf).max(0)
        return Sensitivity(residual_to_coef, 1 / (alpha + min_eigenvalue_bound), min_eigenvalue_bound)


@dataclass(frozen=True)
class Norms(ABC):
    """`Norms` are all that the bound needs to know of a candidate, with a number for each target."""

    residual: Array  # of r, or of g
    coef: Array
    dual: Array  # of c, or of targets - A·coef for a primal candidate
    fitted_noise: Array  # the rounding in r, or in targets - A·coef
    coef_noise: Array  # the rounding in the product with Aᵀ: δ, or part of g

    @classmethod
    def unmeasured(cls, coef: Array) -> "Norms":
        """Return the norms of a starting point, which is never judged."""
        return cls(np.full_like(coef, np.inf), coef, 0 * coef, 0 * coef, 0 * coef)

    @classmethod
    def expected(
        cls, system: System, rounding: Rounding, dtype: torch.dtype, residual: Array, coef: Array, dual: Array
    ) -> "Norms":
        """Return a candidate's norms, with the rounding that a check of it in `dtype` would make.

        Beside the products, the prior is added and the result is taken to the user's units, both in `dtype`.
        """
        fitted_noise = rounding.times * coef + rounding.of_kernel * dual + system.noise
        if dtype == torch.float32:
            may_underflow = (dual > 0) & (np.minimum(coef, dual) < SAFE_NORM[0])
            fitted_noise = np.where(may_underflow, np.inf, fitted_noise)
        in_fitted, in_coef = cls._rounding_of_sums(system.alpha, 2 * torch.finfo(dtype).eps * coef, dual)
        return cls(residual, coef, dual, fitted_noise + in_fitted, rounding.transposed * dual + in_coef)

    @staticmethod
    @abstractmethod
    def _rounding_of_sums(alpha: Array, coef_rounding: Array, dual: Array) -> tuple[Array | float, Array]:
        """Return what the terms beside the products add to `fitted_noise` and to `coef_noise`."""

    @abstractmethod
    def distances(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        """Return a bound on ‖coef - exact‖, in two parts: from the residual, and from rounding."""

    @abstractmethod
    def dual_distances(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        """Return the same two parts of a bound on the dual's error."""

    def distance(self, sensitivity: Sensitivity) -> Array:
        """Return a bound on ‖coef - exact‖."""
        return np.add(*self.distances(sensitivity))

    def errors(self, sensitivity: Sensitivity, needs_dual: bool) -> Errors:
        """Return the relative errors. The dual's is zero unless it is needed."""
        bound, estimate = relative_errors(self.distance(sensitivity), self.coef)
        if not needs_dual:
            return Errors(bound, estimate, np.zeros_like(bound))
        return Errors(bound, estimate, relative_errors(np.add(*self.dual_distances(sensitivity)), self.dual)[1])

    def shares(self, sensitivity: Sensitivity, needs_dual: bool) -> tuple[Array, Array]:
        """Return the relative errors that the residual and the rounding each account for."""
        from_residual, from_rounding = (_ratio(part, self.coef) for part in self.distances(sensitivity))
        if not needs_dual:
            return from_residual, from_rounding
        dual_residual, dual_rounding = (_ratio(part, self.dual) for part in self.dual_distances(sensitivity))
        return np.maximum(from_residual, dual_residual), np.maximum(from_rounding, dual_rounding)


class DualNorms(Norms):
    """These are the norms of a candidate c, whose residual is r."""

    @staticmethod
    def _rounding_of_sums(alpha: Array, coef_rounding: Array, dual: Array) -> tuple[Array | float, Array]:
        return 2 * EPSILON * alpha * dual, coef_rounding

    def distances(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        # ‖AᵀM⁻¹r‖ + ‖δ‖
        from_rounding = _product(self.fitted_noise, sensitivity.residual_to_coef) + self.coef_noise
        return _product(self.residual, sensitivity.residual_to_coef), from_rounding

    def dual_distances(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        # ‖M⁻¹r‖ + ‖M⁻¹Aδ‖
        from_rounding = _product(self.fitted_noise, sensitivity.inverse) + _product(
            self.coef_noise, sensitivity.residual_to_coef
        )
        return _product(self.residual, sensitivity.inverse), from_rounding


class PrimalNorms(Norms):
    """These are the norms of a candidate coef, whose residual is g."""

    @staticmethod
    def _rounding_of_sums(alpha: Array, coef_rounding: Array, dual: Array) -> tuple[Array | float, Array]:
        return 0.0, alpha * coef_rounding

    def distances(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        # ‖H⁻¹g‖, in which the rounding of the fitted values enters through H⁻¹Aᵀ
        from_rounding = _product(self.fitted_noise, sensitivity.residual_to_coef) + _product(
            self.coef_noise, sensitivity.inverse
        )
        return _product(self.residual, sensitivity.inverse), from_rounding

    def dual_distances(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        # The dual is (targets - A·coef) / alpha, and ‖AH⁻¹‖² ≤ ‖H⁻¹‖.
        root = np.sqrt(sensitivity.inverse)
        return _product(self.residual, root), self.fitted_noise + _product(self.coef_noise, root)


def relative_errors(distance: Array, norm: Array) -> tuple[Array, Array]:
    """Return a bound on ‖found - exact‖ relative to ‖found‖, and relative to the least that ‖exact‖ can be.

    ‖exact‖ ≥ ‖found‖ - distance. Past a bound of 1/2 the second is over 1, and so never passes for converged.
    """
    bound = _ratio(distance, norm)
    return bound, bound / (1 - np.minimum(bound, 0.5))


def _ratio(distance: Array, norm: Array) -> Array:
    """Return distance / norm, taking 0 / 0 as zero and anything else that is not finite as infinite."""
    ratio = distance / norm
    return np.where(np.isfinite(ratio + norm), ratio, np.where((distance == 0) & (norm == 0), 0, np.inf))


def _product(norm: Array, factor: Array) -> Array:
    """Return norm · factor, taking zero times infinity as zero."""
    return np.where(norm == 0, 0, norm * factor)


def rounding_is_affordable(
    expected: Norms, sensitivity: Sensitivity, system: System, residual_share: float = 1.0
) -> bool:
    """Return whether a check with this rounding leaves enough of `tol`. No other rule decides that.

    The rounding may take more than its usual share if the residual is expected to take only `residual_share`.
    """
    tol = system.tol or 0.1  # a Sketch may have none, and then needs only a digit
    share = max(_ROUNDING_SHARE, _MOST_SHARES - residual_share)
    return bool((expected.shares(sensitivity, system.needs_dual)[1] <= share * tol).all())


@dataclass(frozen=True)
class Check:
    """A `Check` is a candidate that has been measured against X."""

    unknown: Tensor  # the dual, or coef
    coef: Tensor | None
    fitted: Tensor  # A @ coef
    residual: Tensor  # of the system that is being solved
    norms: Norms


def check_dual(design: Operator, system: System, dual: Tensor, dtype: torch.dtype) -> Check:
    """Form coef = prior + Aᵀc, and measure r = targets - A·coef - alpha·c, with products in `dtype`."""
    if system.prior is None:
        coef, fitted = design.round_trip(dual, dtype)
    else:
        coef = design.transposed_times(dual, dtype).add_(system.prior)
        fitted = design.times(coef)
    alpha = to_device(system.alpha, dual.device)
    residual = (system.targets - fitted).addcmul_(dual, alpha, value=-1)
    return Check(dual, coef, fitted, residual, measure(DualNorms, design, system, dtype, residual, coef, dual))


def check_primal(design: Operator, system: System, coef: Tensor, dtype: torch.dtype) -> Check:
    """Measure g = Aᵀ(targets - A·coef) + alpha·(prior - coef), with products in `dtype`."""
    fitted = design.times(coef.to(dtype))
    unexplained = system.targets - fitted
    residual = design.transposed_times(unexplained, dtype) + penalty_pull(system, coef)
    return Check(coef, coef, fitted, residual, measure(PrimalNorms, design, system, dtype, residual, coef, unexplained))


def penalty_pull(system: System, coef: Tensor) -> Tensor:
    """Return alpha·(prior - coef)."""
    return to_device(system.alpha, coef.device) * (-coef if system.prior is None else system.prior - coef)


def measure(
    form: type[Norms],
    design: Operator,
    system: System,
    dtype: torch.dtype,
    residual: Tensor,
    coef: Tensor,
    dual: Tensor,
) -> Norms:
    """Bring a candidate's norms to the host, in one wait, and add the rounding of its check."""
    norms = [column_norms(residual), design.coef_norms(coef), column_norms(dual)]
    residual_norm, coef_norm, dual_norm = design.to_host(torch.stack(norms))
    return form.expected(system, design.rounding(dtype), dtype, residual_norm, coef_norm, dual_norm)


def starting_check(design: Operator, system: System, dtype: torch.dtype) -> Check:
    """Return the dual candidate from which corrections start: the guess, or zero. It is not judged."""
    if system.guess is not None:
        dual, image = system.guess
        residual = (system.targets - image).addcmul_(dual, to_device(system.alpha, dual.device), value=-1)
        norms = DualNorms.unmeasured(design.to_host((dual * image).sum(0).clamp_min_(0).sqrt_()))
        return Check(dual, None, image, residual, norms)
    zeros = torch.zeros_like(system.targets)
    if system.prior is None:
        return Check(zeros, None, zeros, system.targets, DualNorms.unmeasured(np.zeros_like(system.alpha)))
    fitted = design.times(system.prior.to(dtype))
    norms = DualNorms.unmeasured(design.to_host(design.coef_norms(system.prior)))
    return Check(zeros, system.prior, fitted, system.targets - fitted, norms)


def norms_after(last: Check, change: Tensor, image: Tensor) -> Tensor:
    """Return what a change to the dual adds to ‖coef‖², and the new ‖dual‖², as (2, k). `image` is AAᵀ @ change."""
    return torch.stack([(change * (image + 2 * last.fitted)).sum(-2), (last.unknown + change).square_().sum(-2)])


def predicted_norms(last: Check, after: Array) -> tuple[Array, Array]:
    """Return ‖coef‖ and ‖dual‖ after a change, given `norms_after` on the host."""
    return np.sqrt(np.maximum(last.norms.coef**2 + after[0], 0)), np.sqrt(after[1])
