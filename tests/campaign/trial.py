"""Runs one problem, and judges what the package claimed."""

import traceback
import warnings
from pathlib import Path

import numpy as np
import torch
from routes import allowed

from torchsketchridge import ConvergenceWarning, ridge

from . import exact
from .problems import Problem, make_problem
from .route_draws import drawn_routes

FAULTS = ("crash", "false converged", "broken bound", "contradiction", "wrong warning", "wrong intercept")
FAIR_REFUSALS = ("for Sketch", "scheme='near_optimal'", "overflow", "has only columns", "one row each")


def trial(seed, folder, is_penalised=False, device=None):
    """The outcome, and a line that describes the problem."""
    with np.errstate(all="ignore"):
        problem = make_problem(seed, folder, is_penalised)
    problem.arguments["device"] = device
    return run(problem, drawn_routes(seed, is_accelerator=device is not None))


def past_fault(name):
    """Return the outcome of a problem that once failed. It is saved, so no change to the generator alters it."""
    saved = torch.load(Path(__file__).parent / "faults" / f"{name}.pt", weights_only=False)
    return run(Problem(**saved["problem"]), saved["routes"])[0]


def run(problem, routes):
    description = f"{problem.labels}, {routes}"
    with allowed(*routes), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = ridge(**problem.arguments)
        except Exception as error:
            is_fair = isinstance(error, ValueError) and any(words in str(error) for words in FAIR_REFUSALS)
            return "refused" if is_fair else "crash", f"{description}\n{traceback.format_exc(-2)}"
    if [warning.category for warning in caught] != [ConvergenceWarning] * (solution.converged is False):
        return "wrong warning", f"{description}\n{[str(warning.message) for warning in caught]}"
    with np.errstate(all="ignore"):
        return judge(problem, solution), description


def judge(problem, solution):
    def last(tensor):
        return exact.long_doubles(
            (tensor[-1] if problem.labels["storage"] == "batch" else tensor).cpu().double().numpy()
        )

    coef, bound = last(solution.coef), last(solution.error_bound)
    tol = problem.arguments["tol"] or (1e-3 if solution.coef.dtype == torch.float32 else 1e-6)
    outcome = {True: "converged", False: "missed, and said so", None: "sketched"}[solution.converged]
    if np.isnan(bound + last(solution.error_estimate)).any() or (
        solution.converged and (bound[problem.alpha > 0] > 1.001 * tol).any()
    ):
        return "contradiction"
    if solution.converged and not intercept_is_best(problem, coef, last(solution.intercept), solution.coef.dtype):
        return "wrong intercept"

    roots = exact.factor_roots(problem, exact.long_doubles)
    if coef[(roots == 0) & (problem.factors > 0)].any():
        return "contradiction"
    coef = (coef * roots[:, None])[roots > 0]

    def fault(truth, doubt, targets):
        """The first claim that may be false, if `truth` is known to within `doubt`, and the targets in question."""
        distance = exact.norms(coef[:, targets] - truth) + doubt
        is_false = bool(solution.converged) & ~(distance <= tol * exact.norms(truth))
        is_broken = distance > bound[targets] * exact.norms(coef[:, targets])
        return "false converged" if is_false.any() else "broken bound", targets[is_false | is_broken]

    truth, doubt, has_full_rank = exact.by_svd(problem)
    name, suspects = fault(truth, doubt, np.arange(len(bound)))
    if len(suspects) and not has_full_rank and not problem.alpha.all():  # the numerical rank defines this answer
        name, suspects = fault(truth, -doubt, np.arange(len(bound)))
        return outcome if has_full_rank is None or not len(suspects) else name
    if len(suspects):
        truth = exact.by_elimination(problem, suspects)
        name, suspects = fault(truth, -1e-45 * doubt[suspects], suspects)
    return name if len(suspects) else outcome


def intercept_is_best(problem, coef, intercept, dtype):
    """For the coefficients that were returned, up to the rounding of its terms."""
    shares = exact.long_doubles(problem.weights / problem.weights.sum()) * problem.arguments["fit_intercept"]
    best = shares @ (problem.y - problem.X @ coef)
    terms = (np.abs(problem.y) + np.abs(problem.X) @ np.abs(coef))[problem.weights > 0].max(0)
    return (np.abs(intercept - best) <= 200 * torch.finfo(dtype).eps * terms + torch.finfo(dtype).tiny).all()
