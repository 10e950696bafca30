"""The last resorts of `Exact` work on a QR factorisation of A.

If A is rank-deficient and alpha is tiny, the dual is huge, and float64 loses coef = Aᵀ·dual in its rounding. Refinement
with that one product in extended precision recovers it, as Björck showed for least squares, and the residual then
proves the answer. That reaches every alpha whose root is well over the rounding of A. Under that, and at alpha = 0,
the answer is the one for A's numerical rank.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._backend.host import Array, to_device
from ..._backend.precision import EPSILON
from ..._backend.products import column_norms, matmul
from ..._design.extended import ExtendedDesign
from ..._factorisations import Factorisation, QRFactorisation
from ..certificate import (
    Check,
    Norms,
    PrimalNorms,
    Sensitivity,
    check_dual,
    check_primal,
    measure,
    penalty_pull,
    relative_errors,
)
from ..refine import Proposal
from ..system import Errors, System
from .exact import Direct


class _OnQR(Direct):
    """These correctors know every singular value of A, and so have the sharpest sensitivity from the start."""

    @cached_property
    def extended(self) -> ExtendedDesign:
        return ExtendedDesign(self.design)

    @cached_property
    def qr(self) -> QRFactorisation:
        return self.workspace.factorisations.qr()

    @cached_property
    def factorisation(self) -> Factorisation | None:
        return self.qr.whole

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity.of_spectrum(self.system.alpha, self.qr.singular, self.qr.error)

    @cached_property
    def sharp_sensitivity(self) -> Sensitivity:
        return self.sensitivity


class Extended(_OnQR):
    """`Extended` refines with products in extended precision, so that a residual can still prove its answer."""

    _leading: tuple[Tensor, System, Array] | None = None

    def propose(self, last: Check) -> Proposal | None:
        # A round shrinks the error by about the factorisation's error over the smallest singular value, alpha included.
        can_converge = self.qr.error**2 * self.sensitivity.inverse < 1
        is_full_rank = not self.qr.is_dropped.any()
        return super().propose(last) if (can_converge & ((self.system.alpha > 0) | is_full_rank)).any() else None

    def errors(self, check: Check) -> tuple[Errors, Sensitivity]:
        errors, sensitivity = super().errors(check)
        if self.qr.is_dropped.any():  # alpha = 0 then goes by the numerical rank
            errors.assign(self.system.alpha == 0, Errors.uniform(np.inf, 1))
        return errors, sensitivity

    def check(self, unknown: Tensor, dtype: torch.dtype) -> Check:
        return self._check_dual(unknown) if self.is_dual else self._check_primal(unknown)

    def dual(self, check: Check) -> Tensor:
        return super().dual(check) if self._leading is None else self._leading[0] + check.unknown

    def _check_dual(self, dual: Tensor) -> Check:
        """Check a dual. The first is multiplied once, in extended precision, and later unknowns are added to it."""
        design, system = self.design, self.system
        if self._leading is None:
            coef, error = self.extended.exact_transposed_times(dual)
            targets = torch.addcmul(system.targets, dual, to_device(system.alpha, dual.device), value=-1)
            prior = coef if system.prior is None else coef + system.prior
            noise = design.to_host(error + EPSILON * design.coef_norms(prior))
            self._leading, dual = (dual, replace(system, targets=targets, prior=prior), noise), torch.zeros_like(dual)
        leading, rest, noise = self._leading
        check = check_dual(self.extended, rest, dual, torch.float64)
        whole = design.to_host(column_norms(leading + dual))
        fitted_noise = check.norms.fitted_noise + 2 * EPSILON * system.alpha * whole
        norms = replace(check.norms, dual=whole, fitted_noise=fitted_noise, coef_noise=check.norms.coef_noise + noise)
        return replace(check, norms=self._sharpened(norms, check.residual))

    def _check_primal(self, coef: Tensor) -> Check:
        """Check some coefficients, with both products in extended precision."""
        design, system = self.design, self.system
        fitted = self.extended.times(coef)
        unexplained = system.targets - fitted
        product, noise = self.extended.exact_transposed_times(unexplained)
        residual = product + penalty_pull(system, coef)
        norms = measure(PrimalNorms, self.extended, system, torch.float64, residual, coef, unexplained)
        norms = replace(norms, coef_noise=design.to_host(noise) + 2 * EPSILON * system.alpha * norms.coef)
        return Check(coef, coef, fitted, residual, self._sharpened(norms, residual))

    def _sharpened(self, norms: Norms, residual: Tensor) -> Norms:
        """Allow for the direction of the residual, which rounding mostly puts where it moves the answer least.

        Write G for the system's matrix, B for A or Aᵀ so that G = BᵀB + alpha·I, and G̃ for that of the factorised
        B̃ = B + E. With d = G̃⁻¹r, G⁻¹r = d + G⁻¹(BᵀE + EᵀB̃)d. Hence

            ‖G⁻¹r‖ ≤ ‖d‖ + ‖E‖·(γ·‖d‖ + ‖G⁻¹‖·‖B̃d‖),        ‖BG⁻¹r‖ ≤ ‖B̃d‖ + ‖E‖·(2‖d‖ + γ·‖B̃d‖),

        where γ is ‖BG⁻¹‖. The result has the residual norm for which the usual formulas give those bounds.
        """
        spectrum = self.qr.whole
        error = self.qr.error
        sensitivity = self.sensitivity
        values = spectrum.values[:, None]
        change = spectrum.rotate(residual) / (values + to_device(self.system.alpha, values.device))
        size, image = self.design.to_host(torch.stack([column_norms(change), column_norms(change * values.sqrt())]))
        solved = (
            size + error * (sensitivity.residual_to_coef * size + sensitivity.inverse * image)
        ) / sensitivity.inverse
        multiplied = image + error * (2 * size + sensitivity.residual_to_coef * image)
        multiplied /= sensitivity.residual_to_coef if self.is_dual else np.sqrt(sensitivity.inverse)
        for_coef, for_dual = (multiplied, solved) if self.is_dual else (solved, multiplied)
        equivalent = np.maximum(for_coef, for_dual) if self.system.needs_dual else for_coef
        equivalent += len(residual) * EPSILON * norms.residual  # the rounding of the rotation
        if self.system.prior is None:
            # A tiny error along a huge column is within tol, and still ruins the fitted values. So they are held to
            # tol too, as far as rounding lets them, which the plain bound does by itself.
            in_fitted = np.maximum((norms.residual if self.is_dual else image) - 4 * norms.fitted_noise, 0)
            through = sensitivity.residual_to_coef if self.is_dual else sensitivity.inverse
            equivalent = np.maximum(equivalent, in_fitted * norms.coef / through)
        return replace(norms, residual=np.fmin(equivalent, norms.residual))


class Truncated(_OnQR):
    """This solves on the numerical range of A. At alpha = 0 no residual can judge that, so perturbation theory does."""

    most_rounds = 1
    _is_orthogonal: Array

    def pseudo_inverse(self, right: Tensor) -> Tensor:
        return self.qr.spectrum.solve(right, self.system.alpha, truncate=True)

    def start(self) -> Check:
        return super(Direct, self).start()

    def propose(self, last: Check) -> Proposal | None:
        """Return the least-norm solution on the numerical range."""
        design, system = self.design, self.system
        if self.is_dual:
            unknown = self.pseudo_inverse(last.residual)
        else:
            unknown = last.residual.new_zeros(design.n_columns, len(system.alpha))
            unknown = unknown if system.prior is None else system.prior
            for _ in range(3):  # two corrections make the seminormal equations as accurate as QR
                unknown = unknown + self.pseudo_inverse(check_primal(design, system, unknown, torch.float64).residual)
        # Targets that are exactly orthogonal to A have coefficients of exactly zero, which no relative bound can show.
        products = self.extended.exact_transposed_times(system.targets)[0]
        excess = (products.abs() - self.extended.resolution()).clamp_min_(0).sign_()
        self._is_orthogonal = (design.to_host(design.coef_norms(excess)) == 0) & (system.noise < 1e3 * EPSILON)
        self._is_orthogonal &= system.prior is None
        self.history.append(np.full_like(system.alpha, np.inf))
        ones = np.ones_like(system.alpha)
        return Proposal(unknown * to_device(~self._is_orthogonal, design.device), ones, ones)

    def dual(self, check: Check) -> Tensor:
        if not self.is_dual:
            return super().dual(check)
        alpha = to_device(self.system.alpha, check.fitted.device)
        null = self.qr.spectrum.vectors[:, self.qr.spectrum.values == 0]
        return check.unknown + torch.where(alpha > 0, matmul(null, matmul(null.T, self.system.targets)) / alpha, 0)

    def errors(self, check: Check) -> tuple[Errors, Sensitivity]:
        """Return the certificate's errors, with Wedin's bound as the estimate at alpha = 0."""
        errors, sensitivity = super().errors(check)
        is_unpenalised = self.system.alpha == 0
        if is_unpenalised.any():
            estimate = relative_errors(self._perturbation(check), check.norms.coef)[1]
            errors.estimate[is_unpenalised] = estimate[is_unpenalised]
        errors.bound[self._is_orthogonal] = errors.estimate[self._is_orthogonal] = 0
        return errors, sensitivity

    def _perturbation(self, check: Check) -> Array:
        """Return Wedin's first-order bound for the least-norm solution x, when A moves by E and keeps its rank.

        It is ‖E‖·(‖x‖/σ + ‖(A⁺)ᵀx‖ + ‖targets - Ax‖/σ²), with ‖(A⁺)ᵀx‖ ≤ ‖x‖/σ. Here σ is the gap between the singular
        values that are kept and those that are dropped.
        """
        qr, norms = self.qr, check.norms
        dropped = qr.singular[qr.is_dropped]
        if len(dropped) == len(qr.singular) or (len(dropped) and self._has_faint_parts()):
            return np.full_like(norms.coef, np.inf)
        gap = np.maximum(qr.singular[~qr.is_dropped][0] - dropped.max(initial=0), 0)
        unexplained = norms.residual if self.is_dual else norms.dual  # ‖targets - A·coef‖, at alpha = 0
        return qr.error * (2 * norms.coef / gap + unexplained / gap**2) + norms.fitted_noise / gap

    def _has_faint_parts(self) -> bool:
        """Return whether a column or a weight is so small that what was dropped as rounding may have been data.

        A part of norm s that lies in a dropped direction is known to depend on the others only to ε‖A‖ / s.
        """
        design = self.design
        level = (self.qr.singular[-1] * max(design.n_rows, design.n_columns) * EPSILON / self.tol) ** 2
        squares = design.column_squares
        has_faint_column = bool(((squares > 0) & (squares < level)).any())
        has_faint_row = float(design.weights.min()) * design.trace / design.total_weight < level
        return not design.everywhere(not (has_faint_column or has_faint_row))
