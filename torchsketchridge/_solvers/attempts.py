"""A system is solved to `tol` by running the attempts that its solver lists, until every target has met it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from .._backend import peak
from .._backend.host import Array, to_device
from .._backend.peak import GRAM_COPIES, QR_COPIES
from .._backend.precision import DOUBLE
from .._plan import solves as plan
from .._plan.costs import ProblemFacts
from .._plan.solves import Algorithm, Attempt
from .base import Solver, Workspace
from .refine import Corrector, refine
from .system import Errors, Fit, System

Correctors = Mapping[Algorithm, type[Corrector]]
_USELESS = 0.1  # the relative error from which an answer is no substitute for a method that does not fit in memory


def solve_to_tol(workspace: Workspace, system: System, solver: Solver, correctors: Correctors) -> Fit:
    """Solve with any solver that is held to `tol`, given a corrector for each algorithm that it may list."""
    facts = workspace.facts()
    facts = replace(facts, expected_solves=max(facts.expected_solves, system.repeats))
    request = _request(system)
    attempts = solver.list_attempts(workspace.design, facts, request)
    _require_room_for_first(attempts[0], workspace, facts, request)
    fit = _run_in_turn(workspace, system, attempts, solver, correctors)
    if not (fit.errors.estimate < _USELESS).all():
        require_definite(workspace, request.alpha)
        _require_room_for_next(attempts[-1], workspace)
    return fit


def _request(system: System) -> plan.Request:
    """Return what the plan needs to know of a system."""
    assert system.tol is not None
    alpha = system.alpha
    targets = len(system.alpha)
    is_plain = system.prior is None and not system.needs_dual
    may_spot_check = is_plain and (targets > plan.MANY_TARGETS or not system.needs_coef)
    return plan.Request(targets, float(alpha.min()), system.tol, len(set(alpha.tolist())), may_spot_check)


def _require_room_for_first(first: Attempt, workspace: Workspace, facts: ProblemFacts, request: plan.Request) -> None:
    """Refuse a first attempt whose Gram matrix cannot fit, with a cure that works at this alpha."""
    if first.algorithm not in (Algorithm.GRAM, Algorithm.SPOT_CHECKED_GRAM) or plan.can_factorise(facts):
        return
    smallest = plan.smallest_iterative_alpha(facts, request.tol)
    cure = "Use solver=PCG(), which needs no Gram matrix."
    if request.alpha < smallest:
        cure = (
            f"Only a factorisation can confirm an answer at so small an alpha. Raise alpha to "
            f"{workspace.design.units.user_alpha(2 * smallest):.1e} or more, and use the default solver or PCG()."
        )
    workspace.design.require(peak.gram(facts.gram_order, first.dtype, cure=cure))


def require_definite(workspace: Workspace, alpha: float) -> None:
    """Refuse a `Gram` that has no factorisation at the design's `alpha`."""
    if workspace.design.has_columns:
        return
    workspace.factorisations.gram(DOUBLE)
    if not workspace.factorisations.is_definite(alpha):
        raise ValueError(
            f"K + alpha·I is not positive definite at alpha={workspace.design.units.user_alpha(alpha):.3g}. Raise "
            "alpha past K's rounding and any negative eigenvalue, or check that K does not hold distances."
        )


def _require_room_for_next(last: Attempt, workspace: Workspace) -> None:
    """Raise the refusal of the more exact method that the plan left out for want of memory, if it did."""
    if last.algorithm != Algorithm.GRAM or last.follows_a_stall:
        return
    design = workspace.design
    copies = QR_COPIES if last.dtype == torch.float64 else GRAM_COPIES
    cure = "The methods that fit cannot solve at so small an alpha: raise it, or use fewer rows or columns."
    design.require(peak.gram(design.gram_order, torch.float64, copies, cure))


def zero_fit(workspace: Workspace, system: System, solver: Solver, error: float) -> Fit:
    """Return the answer if A were zero, with this error for every target."""
    design = workspace.design
    alpha = to_device(system.alpha, design.device)
    coef = system.targets.new_zeros(design.n_local_columns, len(alpha)) if system.prior is None else system.prior
    dual = torch.where(alpha > 0, system.targets / alpha, 0)
    norms = design.to_host(design.coef_norms(coef))
    return Fit(coef, dual, norms, Errors.uniform(error, len(alpha)), solver)


def _run_in_turn(
    workspace: Workspace, system: System, attempts: list[Attempt], solver: Solver, correctors: Correctors
) -> Fit:
    """Run the attempts in turn. Each takes only the targets that those before it left unsolved."""
    assert system.tol is not None
    fit, history = None, list[Array]()
    pending = np.arange(len(system.alpha))
    has_stalled = True
    for attempt in attempts:
        if attempt.follows_a_stall and not has_stalled:
            continue
        part = replace(system, guess=guess) if (guess := workspace.take_guess(system)) else system
        if fit is not None and (fit.errors.bound[pending] < 1).all():
            part = replace(system, initial_dual=fit.dual)
        part = part if len(pending) == len(system.alpha) else part.select(pending)
        corrector = correctors[attempt.algorithm](workspace, part, attempt, solver, len(history))
        found = refine(corrector)
        has_stalled = not corrector.is_out_of_steps
        for errors in corrector.history:
            history.append(np.full_like(system.alpha, np.inf) if fit is None else fit.errors.estimate.copy())
            history[-1][pending] = errors
        del corrector  # and with it any factorisation that the next attempt replaces
        if found is not None:
            fit = found if fit is None else fit.improved_by(found, pending, system.tol)
            pending = fit.unmet(system.tol)
            if not len(pending):
                break
    if fit is None:
        fit = zero_fit(workspace, system, solver, np.inf)
        fit.advice = "No method that fits in memory could solve at this alpha: raise it."
    fit.history = [*history[:-1], fit.errors.estimate]
    return fit
