"""One solve, from checked arguments to a `Solution`: fit, join the graph, and report."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._autograd import Implicit, Outputs, attach_implicit, attach_sketch, fit_for_gradients
from ._backend.host import move
from ._checks import as_tensor
from ._inputs import Call, Inputs
from ._problem import Answer, Problem
from ._solution import Solution
from ._solvers import Sketch
from ._storage import ColumnShard, is_dense
from ._warnings import warn


def solve(inputs: Inputs, call: Call, given_alpha: Any, guess: Tensor | None = None) -> Solution:
    """`guess` is a dual in the design's units, which an iterative method may start from."""
    if inputs.needs_grad(call):
        answer, outputs = _fit_with_gradients(inputs, call)
    else:
        options = {"guess": guess} if isinstance(inputs.problem, Problem) else {}
        answer = inputs.problem.fit(call.y, call.penalties, inputs.tol, **options)  # type: ignore[arg-type]
        outputs = answer.coef, answer.intercept, answer.dual
    coef, intercept, dual = (inputs.restore(output, call.has_one_target) for output in outputs)
    cast = torch.finfo(inputs.dtype).eps / 2 * (answer.coef.dtype != inputs.dtype)
    estimate = answer.errors.estimate + cast
    penalty = given_alpha if type(given_alpha) is float else as_tensor(given_alpha, "alpha").detach()
    return Solution(
        coef=coef,
        intercept=intercept,
        dual=dual,
        alpha=move(penalty, coef.device, coef.dtype).clone()
        if isinstance(penalty, Tensor) and penalty.ndim
        else float(penalty),
        solver=answer.solver,
        converged=report(estimate, inputs.tol, answer.advice, answer.diverged),
        steps=answer.history.shape[-2],
        error_estimate=inputs.restore(estimate),
        error_bound=inputs.restore((answer.errors.bound + cast) * (1 + torch.finfo(inputs.dtype).eps)),
        history=inputs.restore(answer.history + cast),
        passes=answer.passes,
        _is_sharded=isinstance(inputs.X, ColumnShard),
    )


def _fit_with_gradients(inputs: Inputs, call: Call) -> tuple[Answer, Outputs]:
    problem, weights = inputs.problem, inputs.weights
    if isinstance(inputs.options.solver, Sketch):
        answer = problem.fit(call.y, call.penalties, inputs.tol)
        return answer, attach_sketch(problem, answer, as_tensor(inputs.X, "X"), call.y, call.alpha, weights)
    assert inputs.tol is not None
    # Autograd notices if a tensor that it has saved is overwritten before the backward pass. Arrays need watching.
    X = inputs.X if isinstance(inputs.X, Tensor) and not inputs.X.is_inference() else None
    watch = inputs.watch("X was changed between ridge and the backward pass, which needs it: pass X.copy().")
    reaches_penalties = call.alpha.requires_grad or (weights is not None and weights.requires_grad)
    needs_dual = reaches_penalties or (X is not None and X.requires_grad)
    system = Implicit(problem, call.penalties, inputs.tol, watch)
    system, answer = fit_for_gradients(system, call.y, needs_dual, reaches_penalties)
    return answer, attach_implicit(system, answer, X, call.y, call.alpha, weights, None)


def report(estimate: np.ndarray, tol: float | None, advice: str, diverged: bool = False) -> bool | None:
    """Warn of a miss, and say whether the fit converged."""
    if diverged:
        warn(f"Sketch diverged: its answer is not near the ridge solution. {advice}")
        return False
    if tol is None:
        return None
    missed = ~(estimate <= tol)
    if missed.any():
        warn(
            f"ridge missed tol={tol:g} for {missed.sum()} of {missed.size} targets, with an estimated "
            f"relative error of up to {estimate.max():.2g}. {advice}"
        )
    return not missed.any()


def check_differentiable(inputs: Inputs, call: Call) -> None:
    """Refuse a gradient that cannot be given, rather than drop it."""

    def check() -> None:
        if not inputs.needs_grad(call):
            return
        cure = "Detach the inputs, or solve under torch.no_grad()."
        if isinstance(inputs.X, ColumnShard):
            raise ValueError(f"An input requires grad, but gradients do not flow through a ColumnShard. {cure}")
        if not is_dense(inputs.X) and getattr(inputs.X, "requires_grad", False):
            raise ValueError(f"X is sparse and requires grad, which only dense X supports. {cure}")
        if not is_dense(inputs.X) and isinstance(inputs.options.solver, Sketch):
            raise ValueError(f"An input requires grad, but Sketch is differentiable only for dense X. {cure}")
        if (call.alpha == 0).any():
            raise ValueError(
                f"An input requires grad, but the solution is not smooth at alpha = 0. Raise alpha. {cure}"
            )

    inputs.comm.raise_on_all_ranks(check)
