"""Solving a system to `tol`: list the attempts that the solver allows, and run them until every target has met it."""

from dataclasses import replace

import numpy as np
import torch

from .._backend import peak
from .._backend.host import Array
from .._backend.peak import GRAM_COPIES, QR_COPIES
from .._plan import solves as plan
from .._plan.costs import ProblemFacts
from .._plan.solves import Algorithm, Attempt
from .base import Solver, Workspace
from .direct.exact import Direct, Exact, SpotChecked
from .direct.orthogonal import Extended, Truncated
from .krylov.pcg import PCG, Krylov
from .refine import Corrector, refine, zero_fit
from .sweeps.coordinate_descent import CoordinateDescent, Sweeping
from .system import Fit, System

_CORRECTORS: dict[Algorithm, type[Corrector]] = {
    Algorithm.SWEEPS: Sweeping,
    Algorithm.KRYLOV: Krylov,
    Algorithm.GRAM: Direct,
    Algorithm.SPOT_CHECKED_GRAM: SpotChecked,
    Algorithm.QR: Extended,
    Algorithm.TRUNCATED_SVD: Truncated,
}
_USELESS = 0.1  # the relative error from which an answer is no substitute for a method that does not fit in memory


def solve_to_tol(workspace: Workspace, system: System, solver: Solver | None) -> Fit:
    """Solve with any solver but a `Sketch`. None takes the attempts that the plan expects to be fastest."""
    design = workspace.design
    if isinstance(solver, CoordinateDescent) and not design.comm.all(design.source.local_part.reads_rows):
        raise ValueError("solver=CoordinateDescent() reads rows, and LazyColumns has only columns: use PCG().")
    facts, request = workspace.shape(), _request(system)
    attempts = _attempts(solver, facts, request)
    _require_room_for_first(attempts[0], workspace, facts, request)
    fit = _run_in_turn(workspace, system, attempts, solver)
    if not (fit.errors.estimate < _USELESS).all():
        _require_room_for_next(attempts[-1], workspace)
    return fit


def _request(system: System) -> plan.Request:
    """Return what the plan needs to know of a system."""
    assert system.tol is not None
    alpha, targets = system.alpha, len(system.alpha)
    is_plain = system.prior is None and not system.needs_dual
    may_spot_check = is_plain and (targets > plan.MANY_TARGETS or not system.needs_coef)
    return plan.Request(targets, float(alpha.min()), system.tol, len(set(alpha.tolist())), may_spot_check)


def _attempts(solver: Solver | None, facts: ProblemFacts, request: plan.Request) -> list[Attempt]:
    if isinstance(solver, Exact):
        return plan.directly(facts, request)
    if isinstance(solver, PCG):
        return plan.by_krylov(facts, request, solver.size)
    if isinstance(solver, CoordinateDescent):
        return plan.by_sweeps(facts, request)
    return plan.by_default(facts, request)


def _require_room_for_first(first: Attempt, workspace: Workspace, facts: ProblemFacts, request: plan.Request) -> None:
    """Refuse a first attempt whose Gram matrix cannot fit, with a cure that works at this alpha."""
    if first.algorithm not in (Algorithm.GRAM, Algorithm.SPOT_CHECKED_GRAM) or plan.can_factorise(facts):
        return
    smallest = plan.smallest_iterative_alpha(facts, request.tol)
    cure = "Use solver=PCG(), which needs no Gram matrix."
    if request.alpha < smallest:
        cure = (
            f"Only a factorisation can confirm an answer at so small an alpha. Raise alpha to "
            f"{2 * smallest * workspace.alpha_unit:.1e} or more, and use the default solver or PCG()."
        )
    peak.gram(facts.gram_order, first.dtype, cure=cure).require(workspace.design.device, workspace.design.comm)


def _require_room_for_next(last: Attempt, workspace: Workspace) -> None:
    """Raise the refusal of the more exact method that the plan left out for want of memory, if it did."""
    if last.algorithm != Algorithm.GRAM or last.follows_a_stall:
        return
    design = workspace.design
    copies = QR_COPIES if last.dtype == torch.float64 else GRAM_COPIES
    cure = "The methods that fit cannot solve at so small an alpha: raise it, or use fewer rows or columns."
    peak.gram(design.gram_order, torch.float64, copies, cure).require(design.device, design.comm)


def _run_in_turn(workspace: Workspace, system: System, attempts: list[Attempt], settings: Solver | None) -> Fit:
    """Run the attempts in turn. Each takes only the targets that those before it left unsolved."""
    assert system.tol is not None
    fit, history = None, list[Array]()
    pending, has_stalled = np.arange(len(system.alpha)), True
    for attempt in attempts:
        if attempt.follows_a_stall and not has_stalled:
            continue
        part = system
        if fit is not None and (fit.errors.bound[pending] < 1).all():
            part = replace(system, guess=fit.dual)
        part = part if len(pending) == len(system.alpha) else part.select(pending)
        method = _CORRECTORS[attempt.algorithm](workspace, part, attempt, settings, len(history))
        found, has_stalled = refine(method), not method.is_out_of_steps
        for errors in method.history:
            history.append(np.full_like(system.alpha, np.inf) if fit is None else fit.errors.estimate.copy())
            history[-1][pending] = errors
        del method  # and with it any factorisation that the next attempt replaces
        if found is not None:
            fit = found if fit is None else fit.improved_by(found, pending, system.tol)
            pending = fit.unmet(system.tol)
            if not len(pending):
                break
    if fit is None:
        fit = zero_fit(workspace, system, settings or Exact(), np.inf)
        fit.advice = "No method that fits in memory could solve at this alpha: raise it."
    fit.history = [*history[:-1], fit.errors.estimate]
    return fit
