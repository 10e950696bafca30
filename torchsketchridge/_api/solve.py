"""One solve, from checked arguments to a `Solution`: fit, join the graph, and report."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import move
from .._backend.warnings import warn
from .._checks.values import as_tensor
from .._gradients.implicit import Implicit, Outputs, attach_implicit, fit_for_gradients
from .._gradients.lazy import refusing_lazy_gradients
from .._gradients.sketch import attach_sketch
from .._gradients.variances import column_variances
from .._problem.fast_small import fit_small
from .._problem.penalties import ByTarget
from .._problem.single import Answer, Problem
from .._solvers import Sketch
from .._storage import ColumnShard, is_dense, local_blocks
from .inputs import Call, Inputs
from .results import Solution
from .watch import Watch


def check_and_solve(inputs: Inputs, y: Any, alpha: Any) -> Solution:
    """Check the arguments and the memory of a call at a given alpha, and solve."""
    call = inputs.call(y, alpha)
    check_differentiable(inputs, call)
    targets = call.y.shape[-1]
    if isinstance(inputs.problem, Problem):  # the other kinds ask as they make room for their results
        inputs.problem.require_room(inputs.problem.solution_need(targets))
    return inputs.run(lambda inputs: solve(inputs, call, alpha), targets)


def solve(inputs: Inputs, call: Call, given_alpha: Any, guess: Tensor | None = None) -> Solution:
    """`guess` is a dual in the design's units, which an iterative method may start from."""
    if inputs.needs_grad(call):
        answer, outputs = _fit_with_gradients(inputs, call)
    else:
        problem, arguments = inputs.problem, (call.y, call.penalties, inputs.tol)
        if isinstance(problem, Problem):
            answer = fit_small(problem, *arguments) or problem.fit(*arguments, guess=guess)
        else:
            answer = problem.fit(*arguments)
        outputs = answer.coef, answer.intercept, answer.dual
    restored = [inputs.restore(output, call.has_one_target) for output in outputs]
    coef, intercept, dual = refusing_lazy_gradients(restored, inputs.X)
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
        passes=math.ceil(round(answer.passes - inputs.earlier_passes, 6)),
        _is_sharded=isinstance(inputs.X, ColumnShard),
        _feature_names=inputs.names,
        _dims=inputs.dims,
        _block_widths=inputs.block_widths,
    )


def _fit_with_gradients(inputs: Inputs, call: Call) -> tuple[Answer, Outputs]:
    problem, weights = inputs.problem, inputs.weights
    factors = None if inputs.factors is None else inputs.factors.by_column()
    factors = factors[:, None] if factors is not None and factors.ndim == 1 else factors
    if isinstance(inputs.options.solver, Sketch):
        assert not isinstance(problem, ByTarget)
        answer = problem.fit(call.y, call.penalties, inputs.tol)
        blocks = [as_tensor(block, "X") for block in inputs.blocks]
        return answer, attach_sketch(problem, answer, blocks, call.y, call.alpha, weights, factors)
    assert inputs.tol is not None
    # Autograd notices if a tensor that it has saved is overwritten before the backward pass. Arrays need watching.
    tensors = [pair for pair in local_blocks(inputs.X) if isinstance(pair[1], Tensor) and not pair[1].is_inference()]
    blocks = [block for _, block in tensors]
    others = [block for block in inputs.blocks if not any(block is saved for saved in blocks)]
    watch = Watch(others, "X was changed between ridge and the backward pass, which needs it: pass X.copy().")
    system = Implicit(problem, call.penalties, inputs.tol, watch, inputs.working, [columns for columns, _ in tensors])
    reaches_x = any(block.requires_grad for block in blocks)
    penalties = [call.alpha, weights, factors, *(blocks if problem.model.standardize else [])]
    reaches_penalties = any(tensor is not None and tensor.requires_grad for tensor in penalties)
    system, answer = fit_for_gradients(system, call.y, reaches_penalties or reaches_x, reaches_penalties)
    if factors is not None:  # a column that is left out has no gradient, and infinity would make that NaN
        factors = torch.where(factors.isinf(), 0, factors)
    if problem.model.standardize:
        variances = column_variances(inputs.X, problem.weights if weights is None else weights, system.columns, blocks)
        factors = variances if factors is None else variances * factors
    return answer, attach_implicit(system, answer, blocks, call.y, call.alpha, weights, factors)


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
        if any(not is_dense(block) and getattr(block, "requires_grad", False) for block in inputs.blocks):
            raise ValueError(f"X is sparse and requires grad, which only dense X supports. {cure}")
        is_plain = all(map(is_dense, inputs.blocks)) and not isinstance(inputs.problem, ByTarget)
        if not is_plain and isinstance(inputs.options.solver, Sketch):
            raise ValueError(
                "An input requires grad, but Sketch is differentiable only for dense X, with the same penalty_factor "
                f"for all targets. {cure}"
            )
        if (call.alpha == 0).any():
            raise ValueError(
                f"An input requires grad, but the solution is not smooth at alpha = 0. Raise alpha. {cure}"
            )

    inputs.comm.raise_on_all_ranks(check)
