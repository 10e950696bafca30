"""One loop serves every solver that is held to `tol`: it corrects the answer, and checks it against X.

It is iterative refinement, in which a corrector is any approximate inverse. The corrector proposes, and the certificate
judges.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array
from .._backend.memory import ALWAYS_FITS
from .._design import Rounding
from .._plan.solves import Attempt
from .base import Solver, Workspace
from .certificate import Check, DualNorms, Norms, Sensitivity, check_dual, rounding_is_affordable, starting_check
from .system import Errors, Fit, System

MOST_ROUNDS = 12  # a round that is worth making gains several digits, so this only ends one that crawls


@dataclass(frozen=True)
class Proposal:
    """A `Proposal` is a candidate, with estimates of its norms from which the precision of its check is chosen."""

    unknown: Tensor
    coef_norm: Array
    dual_norm: Array
    residual_share: float = 1.0  # of tol, that its residual is expected to account for


class Corrector(ABC):
    """A `Corrector` makes one attempt at one system. A new one writes `solver`, `advice` and `propose`.

    The other methods suit any corrector whose unknown is the dual.
    """

    most_rounds = MOST_ROUNDS

    def __init__(
        self, workspace: Workspace, system: System, attempt: Attempt, requested_solver: Solver, steps: int
    ) -> None:
        """Begin an attempt, after earlier ones that took this many `steps`."""
        assert system.tol is not None
        self.workspace = workspace
        self.design = workspace.design
        self.checked_design = self.design.for_check(len(system.alpha))
        self.system = system
        self.tol = system.tol
        self.attempt = attempt
        self.requested_solver = requested_solver
        self.earlier_steps = steps
        self.history: list[Array] = []  # the error after each step; the loop writes that of a round's last
        self.is_out_of_steps = False

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """Return the solver to report as having given the answer."""

    @property
    @abstractmethod
    def advice(self) -> str:
        """Return the cause of a miss, and its cure."""

    @abstractmethod
    def propose(self, last: Check) -> Proposal | None:
        """Return a better candidate, or None if there is none. It adds at least one entry to `history`."""

    @property
    def form(self) -> type[Norms]:
        """Return the kind of norms that its candidates have, which says whether its unknown is the dual or coef."""
        return DualNorms

    def start(self) -> Check:
        """Return the check of the first candidate, whose residual the first proposal corrects."""
        return starting_check(self.design, self.system, self.attempt.dtype)

    def check(self, unknown: Tensor, dtype: torch.dtype) -> Check:
        """Measure a candidate against X, with products in `dtype`."""
        return check_dual(self.checked_design, self.system, unknown, dtype)

    def dual(self, check: Check) -> Tensor:
        """Return the dual of a candidate that has been checked."""
        return check.unknown

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """Return the sensitivity that alpha alone guarantees, which costs nothing."""
        return Sensitivity.of(self.system.alpha, 0.0, self.design.max_eigenvalue_bound)

    @property
    def sharp_sensitivity(self) -> Sensitivity:
        """Return a smaller sensitivity that may cost some work, for when the first is not enough."""
        return self.sensitivity

    @property
    def _best_sensitivity(self) -> Sensitivity:
        """Return the sensitivity if the spectrum were flat. Where that would not do, no search for a sharp one can."""
        design = self.design
        mean_eigenvalue = design.estimated_norms.centred / max(1, min(design.centred_dim, design.n_columns))
        return Sensitivity.of(self.system.alpha, mean_eigenvalue, design.max_eigenvalue_bound)

    def errors(self, check: Check) -> tuple[Errors, Sensitivity]:
        """Return a candidate's errors, and the sensitivity that they rest on."""
        errors = check.norms.errors(self.sensitivity, self.system.needs_dual)
        if (errors.worst <= self.tol).all() and not self.system.needs_dual:
            return errors, self.sensitivity
        return check.norms.errors(self.sharp_sensitivity, self.system.needs_dual), self.sharp_sensitivity

    @cached_property
    def roundings(self) -> dict[torch.dtype, Rounding]:
        """Return the rounding of a check, in each precision that it may use."""
        return self.expected_roundings()

    def expected_roundings(self) -> dict[torch.dtype, Rounding]:
        dtypes = {self.attempt.dtype, torch.float64} if self.design.precision == torch.float32 else {torch.float64}
        design = self.checked_design
        return {dtype: design.rounding(dtype, design.estimated_norms) for dtype in sorted(dtypes, key=str)}

    def require_room_for_check(self, dtype: torch.dtype) -> None:
        """Refuse a check whose coefficients would not fit, as those of a later round or in float64 may not."""
        design = self.design
        targets = len(self.system.alpha)
        # The whole size is the same on every rank, so all of them ask or none does.
        if self.system.needs_coef and peak.coefficients(design.n_columns, targets, dtype).size > ALWAYS_FITS:
            design.require(peak.coefficients(design.n_local_columns, targets, dtype))

    def choose_check_dtype(
        self, coef_norm: Array, dual_norm: Array, residual_share: float = 1.0
    ) -> tuple[torch.dtype, Array]:
        """Return the precision for a check of a candidate with these norms, and the error that it will add."""
        # On an accelerator, the search for a wide X's sharp sensitivity takes longer than a check in float64.
        may_search = self.design.device.type == "cpu" or not self.design.is_dual
        for dtype, rounding in self.roundings.items():
            expected = self.form.expected(self.system, rounding, dtype, 0 * coef_norm, coef_norm, dual_norm)
            is_affordable = partial(rounding_is_affordable, expected, system=self.system, residual_share=residual_share)
            if is_affordable(self.sensitivity):
                break
            may_help = may_search and dtype == torch.float32 and is_affordable(self._best_sensitivity)
            if may_help and is_affordable(self.sharp_sensitivity):
                break
        return dtype, expected.shares(self.sensitivity, self.system.needs_dual)[1]


def has_gained(errors: Array, earlier: Array | float) -> Array:
    """Return which errors have at least halved in a round. That is the one rule for whether to make another."""
    return errors < earlier / 2


def refine(corrector: Corrector) -> Fit | None:
    """Correct and check, for as long as that halves the error of some target that misses `tol`."""
    system, best = corrector.system, None
    last = corrector.start()
    for _ in range(corrector.most_rounds):
        proposal = corrector.propose(last)
        if proposal is None:
            break
        del last
        dtype = corrector.choose_check_dtype(proposal.coef_norm, proposal.dual_norm, proposal.residual_share)[0]
        corrector.require_room_for_check(dtype)
        last = corrector.check(proposal.unknown, dtype)
        errors, sensitivity = corrector.errors(last)
        corrector.history[-1] = errors.estimate.copy()
        found = Fit(last.coef, corrector.dual(last), last.norms.coef.copy(), errors, corrector.solver)
        found.min_eigenvalue_bound = float(sensitivity.min_eigenvalue_bound)
        is_gaining = has_gained(errors.worst, np.inf if best is None else best.errors.worst)
        best = found if best is None else best.improved_by(found, np.arange(len(system.alpha)), corrector.tol)
        is_unmet = ~(best.errors.worst <= corrector.tol)
        if not is_unmet.any() or corrector.is_out_of_steps:
            break
        from_residual, from_rounding = last.norms.shares(sensitivity, system.needs_dual)
        if not (is_unmet & is_gaining & ((from_rounding < corrector.tol) | (from_residual > from_rounding))).any():
            break
    if best is not None:
        best.advice = corrector.advice
    return best
