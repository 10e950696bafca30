"""The direct solver starts in the cheapest precision, and climbs only for the targets that need it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backend.factor import fixed_probes
from ..._backend.host import to_device
from ..._backend.precision import DOUBLE
from ..._backend.products import column_norms, matmul
from ..._design import Design, Rounding
from ..._factorisations import Factorisation
from ..._plan import solves as plan
from ..._plan.costs import ProblemFacts
from ..base import Solver
from ..certificate import (
    Check,
    DualNorms,
    Norms,
    PrimalNorms,
    Sensitivity,
    check_primal,
    norms_after,
    penalty_pull,
    predicted_norms,
)
from ..refine import Corrector, Proposal

# The sum of 64 squared Gaussians is under its mean over `SPOT_MARGIN` squared with probability 1e-19.
_SPOT_PROBES = 64
_FIRST_RESIDUAL_SHARE = 0.3  # of tol, which a first solve nearly always stays under if it meets tol at all


@dataclass(frozen=True, eq=False)
class Exact(Solver):
    """Factorise the smaller Gram matrix: XXᵀ for wide X, XᵀX for tall X.

    The answer is checked against X and refined until it meets `tol`. If 16-bit products or float32 are not enough,
    the Gram matrix is formed again in float64; if that loses the answer too, X itself is factorised. With
    `s = min(n, p)`, it takes about `n·p·s + s³/3` operations and memory for three `s × s` matrices.
    """

    may_iterate: ClassVar[bool] = False

    def list_attempts(self, design: Design, facts: ProblemFacts, request: plan.Request) -> list[plan.Attempt]:
        return plan.directly(facts, request)


class Direct(Corrector):
    """`Direct` corrects with a factorisation of the Gram matrix. Its unknown is the dual for AAᵀ, and coef for AᵀA."""

    advice = (
        "X is too badly conditioned at this alpha for float64 to settle the coefficients, or they are zero to within "
        "rounding. Raise alpha or tol, or make the weights less uneven."
    )
    solver = Exact()

    @property
    def is_dual(self) -> bool:
        return self.design.is_dual

    @property
    def form(self) -> type[Norms]:
        return DualNorms if self.is_dual else PrimalNorms

    @cached_property
    def factorisation(self) -> Factorisation | None:
        """Return the factorisation in this attempt's precision, or None if the Gram matrix overflowed."""
        factorisations = self.workspace.factorisations
        is_usable = factorisations.has_qr or factorisations.gram(self.attempt.precision).is_finite
        return factorisations.for_solves(self.system.alpha) if is_usable else None

    @cached_property
    def sharp_sensitivity(self) -> Sensitivity:
        min_eigenvalue_bound = self.workspace.factorisations.min_eigenvalue_bound(float(self.system.alpha.min()))
        return Sensitivity.of(self.system.alpha, min_eigenvalue_bound, self.design.max_eigenvalue_bound)

    def start(self) -> Check:
        if self.is_dual or self.factorisation is None:
            return super().start()
        system = self.system
        nothing = np.zeros_like(self.system.alpha)
        zeros = system.targets.new_zeros(self.design.n_columns, len(nothing))
        residual = self.design.transposed_times(system.targets, self.attempt.dtype) + penalty_pull(system, zeros)
        return Check(zeros, zeros, torch.zeros_like(system.targets), residual, PrimalNorms.unmeasured(nothing))

    def propose(self, last: Check) -> Proposal | None:
        """Add (G + alpha·I)⁻¹ times the last residual to the last candidate."""
        system = self.system
        if self.factorisation is None or not (system.alpha.any() or self.sharp_sensitivity.min_eigenvalue_bound):
            return None
        change = self.factorisation.solve(last.residual, system.alpha)
        if not self.is_dual and self.design.scales is not None:
            change *= self.design.scales != 0  # rounded eigenvectors leak into the columns that the bound leaves out
        unknown = last.unknown + change
        if self.is_dual:
            image = torch.addcmul(last.residual, change, to_device(system.alpha, change.device), value=-1)
            coef_norm, dual_norm = predicted_norms(last, self.design.to_host(norms_after(last, change, image)))
        else:
            coef_norm = self.design.to_host(column_norms(unknown))
            # The first check shows how much of the targets is left, which is what the dual's error is relative to.
            dual_norm = last.norms.dual if self.history else np.full_like(coef_norm, 1e-9 if system.needs_dual else 1)
        if not np.isfinite(coef_norm + dual_norm).any():
            return None
        self.history.append(np.full_like(coef_norm, np.inf))
        first_share = min(_FIRST_RESIDUAL_SHARE, self.attempt.first_error / self.tol)
        return Proposal(unknown, coef_norm, dual_norm, first_share if len(self.history) == 1 else 1)

    def check(self, unknown: Tensor, dtype: torch.dtype) -> Check:
        if self.is_dual:
            return super().check(unknown, dtype)
        return check_primal(self.checked_design, self.system, unknown, dtype)

    def dual(self, check: Check) -> Tensor:
        """Return the dual, which for tall X is (targets - A·coef) / alpha."""
        if self.is_dual:
            return check.unknown
        alpha = to_device(self.system.alpha, check.fitted.device)
        dual = (self.system.targets - check.fitted) / alpha
        if self.system.alpha.all():
            return dual
        # At alpha = 0 no dual solves the system: give the least one that yields coef.
        return torch.where(alpha > 0, dual, self.design.times(self.pseudo_inverse(check.unknown)))

    def pseudo_inverse(self, right: Tensor) -> Tensor:
        """Return (G + alpha·I)⁺ @ right."""
        assert self.factorisation is not None
        return self.factorisation.solve(right, self.system.alpha)


class _SpotProbes(NamedTuple):
    """These are random (n, 64) vectors, and AAᵀ times them."""

    probes: Tensor
    images: Tensor


class SpotChecked(Direct):
    """This measures the residuals by random projections, whose cost does not grow with the number of targets.

    The probes are multiplied by X itself, so the check does not lean on the Gram matrix. The targets that it leaves in
    doubt go on to the full check.
    """

    most_rounds = 1

    @cached_property
    def roundings(self) -> dict[torch.dtype, Rounding]:
        """Return the rounding of a spot check, which makes no product with A."""
        return {dtype: replace(rounding, times=0.0) for dtype, rounding in self.expected_roundings().items()}

    def _probes(self) -> _SpotProbes:
        probes = fixed_probes(self.design.n_rows, _SPOT_PROBES, self.design.device) / _SPOT_PROBES**0.5
        return _SpotProbes(probes, self.design.gram_times(probes, DOUBLE))

    def check(self, unknown: Tensor, dtype: torch.dtype) -> Check:
        """Bound ‖r‖ from Wᵀr = Wᵀ(targets - alpha·c) - (AAᵀW)ᵀc, for the probes W."""
        design, system = self.checked_design, self.system
        probes, images = self.workspace.keep(_SpotProbes, self._probes)
        fitted = torch.addcmul(system.targets, unknown, to_device(system.alpha, unknown.device), value=-1)
        seen = matmul(probes.T, fitted).sub_(matmul(images.T, unknown))
        coef = design.transposed_times(unknown, dtype) if system.needs_coef else None
        size = (unknown * fitted).sum(0) if coef is None else design.coef_norms(coef)
        rows = [column_norms(seen), size, column_norms(unknown)]
        seen_norm, coef_norm, dual_norm = design.to_host(torch.stack(rows))
        # Each probe's image errs as a round trip does, and its product with the dual as a sum of n terms.
        exact = design.rounding(torch.float64)
        norm = design.squared_norms.stored**0.5
        residual_norm = plan.SPOT_MARGIN * (seen_norm + 2 * (exact.times + exact.transposed) * norm * dual_norm)
        if coef is None:  # ‖Aᵀc‖² = cᵀ(targets - alpha·c - r)
            coef_norm = np.sqrt(np.maximum(coef_norm - dual_norm * residual_norm, 0))
        rounding = replace(design.rounding(dtype), times=0.0)
        norms = DualNorms.expected(system, rounding, dtype, residual_norm, coef_norm, dual_norm)
        return Check(unknown, coef, fitted, fitted[:0], norms)
