"""One solve goes from checked arguments to a `Solution`, which is joined to the autograd graph if it must be."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._checks.values import as_tensor
from .._gradients.implicit import Implicit, Outputs, attach_implicit, solve_for_gradients
from .._gradients.lazy import refusing_lazy_gradients
from .._gradients.sketch import attach_sketch
from .._gradients.variances import column_variances
from .._problem.base import Answer
from .._problem.duals import may_keep_duals, solve_for_duals
from .._problem.sets import ProblemSet
from .._storage import is_dense, local_blocks
from .arguments import Arguments, Call
from .execution import Conditions
from .lazy_coef import LazyCoef
from .results import Solution
from .watch import Watch


def solve(arguments: Arguments, problems: ProblemSet, call: Call, given_alpha: Any, working: Conditions) -> Solution:
    """Refuse the call if it cannot fit in memory, and otherwise solve it."""
    if not keeps_duals(arguments, problems, call):
        problems.require_room(call.n_targets)
    return solution_at(arguments, call.on_own_rows(problems), call, given_alpha, working, problems.passes)


def keeps_duals(arguments: Arguments, problems: ProblemSet, call: Call) -> bool:
    """Return whether `lazy_coef` is asked for and applies: to one whole, wide X in one process, without gradients."""
    is_one_matrix = not (arguments.format.batch_shape or arguments.format.is_sharded or arguments.options.missing)
    return call.lazy_coef and is_one_matrix and not arguments.needs_grad(call) and may_keep_duals(problems.plain)


def solution_at(
    arguments: Arguments, problems: ProblemSet, call: Call, given_alpha: Any, working: Conditions, earlier_passes: float
) -> Solution:
    """Solve at the call's alpha. The solution counts the passes since `problems.passes` was `earlier_passes`."""
    if keeps_duals(arguments, problems, call):
        assert arguments.tol is not None
        bands = arguments.factors.values.detach() if arguments.factors and arguments.factors.is_per_target else None
        found = solve_for_duals(problems.members(), call.y.detach(), call.host_alpha, arguments.tol, bands)
        if found is not None:
            answer, model = found
            answer.passes -= earlier_passes
            lazy_coef = LazyCoef(arguments.X, model, arguments.require_one_matrix())
            return arguments.format.solution(answer, given_alpha, arguments.tol, call.has_one_target, lazy_coef)
        problems.require_room(call.n_targets)
    if not arguments.needs_grad(call):
        answer = problems.solve_targets(call.y, call.host_alpha, arguments.tol)
        outputs = answer.coef, answer.intercept, answer.dual
    elif arguments.solver.is_estimator:
        answer, outputs = _with_replayed_gradients(arguments, problems, call)
    else:
        answer, outputs = _with_implicit_gradients(arguments, problems, call, working)
    coef, intercept, dual = refusing_lazy_gradients(list(outputs), arguments.X)
    answer = replace(answer, coef=coef, intercept=intercept, dual=dual, passes=answer.passes - earlier_passes)
    return arguments.format.solution(answer, given_alpha, arguments.tol, call.has_one_target)


def _factors_by_column(arguments: Arguments) -> Tensor | None:
    """Return the penalty factors as (p, 1), or as (p, k) if each target has its own."""
    if arguments.factors is None:
        return None
    factors = arguments.factors.by_column()
    return factors if arguments.factors.is_per_target else factors[:, None]


def _with_replayed_gradients(arguments: Arguments, problems: ProblemSet, call: Call) -> tuple[Answer, Outputs]:
    """Solve by a sketch, whose gradients are those of the estimate as it was computed."""
    answer = problems.solve_targets(call.y, call.host_alpha, arguments.tol)
    blocks = [as_tensor(block, "X") for block in arguments.blocks]
    factors = _factors_by_column(arguments)
    return answer, attach_sketch(problems, answer, blocks, call.y, call.alpha, arguments.weights, factors)


def _with_implicit_gradients(
    arguments: Arguments, problems: ProblemSet, call: Call, working: Conditions
) -> tuple[Answer, Outputs]:
    """Solve to `tol`, with gradients from the equations that the solution satisfies."""
    assert arguments.tol is not None
    weights = arguments.weights
    factors = _factors_by_column(arguments)
    # Autograd notices if a tensor that it has saved is overwritten before the backward pass. Arrays need watching.
    columns = []
    blocks = []
    watched = []
    for span, block in local_blocks(arguments.X):
        if isinstance(block, Tensor) and not block.is_inference():
            columns.append(span)
            blocks.append(block)
        else:
            watched.append(block)
    watch = Watch(watched, "X was changed between ridge and the backward pass, which needs it: pass X.copy().")
    system = Implicit(problems, call.host_alpha, arguments.tol, watch, working, columns)

    standardize = problems.settings.standardize
    reaches_x = any(block.requires_grad for block in blocks)
    reaches_penalties = any(tensor is not None and tensor.requires_grad for tensor in (call.alpha, weights, factors))
    reaches_penalties |= reaches_x and standardize
    system, answer = solve_for_gradients(system, call.y, reaches_penalties or reaches_x, reaches_penalties)
    if factors is not None:  # a column that is left out has no gradient, and infinity would make that NaN
        factors = torch.where(factors.isinf(), 0, factors)
    if standardize:
        variances = column_variances(
            arguments.source, problems.weights if weights is None else weights, columns, blocks
        )
        factors = variances if factors is None else variances * factors
    return answer, attach_implicit(system, answer, blocks, call.y, call.alpha, weights, factors)


def check_differentiable(arguments: Arguments, call: Call) -> None:
    """Refuse a gradient that cannot be given, rather than drop it."""
    cure = "Detach the inputs, or solve under torch.no_grad()."
    with arguments.comm.failing_together():
        if not arguments.needs_grad(call):
            return
        if arguments.has_kernels:
            raise ValueError(f"An input requires grad, but gradients do not flow through a Gram. {cure}")
        learned = (getattr(tensor, "requires_grad", False) for tensor in (*arguments.blocks, arguments.weights))
        if arguments.format.filling is not None and any(learned):
            raise ValueError(f"X or the weights require grad, but the means of missing values in X have none. {cure}")
        if arguments.format.is_sharded:
            raise ValueError(f"An input requires grad, but gradients do not flow through a ColumnShard. {cure}")
        if any(not is_dense(block) and getattr(block, "requires_grad", False) for block in arguments.blocks):
            raise ValueError(f"X is sparse and requires grad, which only dense X supports. {cure}")
        is_plain = all(map(is_dense, arguments.blocks)) and arguments.factored_targets is None
        if arguments.solver.is_estimator and (arguments.options.missing or not is_plain):
            raise ValueError(
                "An input requires grad, but Sketch is differentiable only for dense X, with the same penalty_factor "
                f"for all targets, and without missing. {cure}"
            )
        if not call.host_alpha.all():
            raise ValueError(
                f"An input requires grad, but the solution is not smooth at alpha = 0. Raise alpha. {cure}"
            )
