"""The one verb: check, choose a solver, solve, report."""

from typing import Any

import torch
from torch import Tensor

from ._autograd import Implicit, attach_implicit, attach_sketch, watch
from ._batch import Batch
from ._checks import as_tensor
from ._features import ColumnShard, is_dense
from ._inputs import Inputs, Options
from ._problem import Answer, Problem
from ._solution import Solution
from ._solvers import Sketch, Solver
from ._warnings import warn


def ridge(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    solver: Solver | None = None,
    tol: float | None = None,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise `Σᵢ wᵢ ‖yᵢ - xᵢ·coef - intercept‖² + alpha·‖coef‖²`.

    X is never written to, and a large X is never copied. Gradients reach `X`, `y`, `alpha` and `sample_weight`;
    X must not change before the backward pass. Only the gradient of a `Sketch` needs copies of X.

    Args:
        X: `(n, p)`: a tensor, anything `numpy.asarray` takes, a memory map, a sparse matrix (torch or SciPy),
            `LazyColumns` or a `ColumnShard`. Dense X may be a batch `(*B, n, p)`. X alone sets the dtype:
            half precision is computed in float32, and integers in float64.
        y: `(n,)` or `(n, k)`, after any batch dimensions. Labels are not encoded.
        alpha: the penalty, as in scikit-learn: a number, or anything that broadcasts to `(*B, k)`. Zero gives
            the least-squares solution of minimum norm.
        solver: `Exact()`, `PCG()` or `Sketch(size)`. None picks the first or second by cost.
        tol: the relative error allowed in each target's coefficients. By default 1e-3 in float32 and 1e-6 in
            float64, and none for `Sketch`.
        fit_intercept: whether to fit an intercept, which is not penalised.
        sample_weight: one number, or one for each row. A zero leaves the row out.
        device: where to work and to put the results. X's own by default; X from elsewhere is moved a block at
            a time.
        generator: the only source of randomness if given. Otherwise torch's global one advances.
        progress: whether to show bars. None shows them in a terminal or notebook, after a few seconds.

    Returns:
        The solution, with its error. A missed `tol` also raises a `ConvergenceWarning`.

    Raises:
        ValueError: for bad input. If the problem does not fit in memory, the error is also a `MemoryError`.

    Examples:
        >>> X = torch.randn(100, 5000)
        >>> solution = ridge(X, X[:, :3].sum(1), alpha=10.0)
        >>> solution.coef.shape, solution.converged
        (torch.Size([5000]), True)
    """
    inputs = Inputs(X, y, alpha, sample_weight, device, Options(solver, tol, fit_intercept, generator))
    check_differentiable(inputs)
    with inputs.working(progress):
        return solve(inputs, inputs.problem(), alpha)


def solve(inputs: Inputs, problem: Problem | Batch, given_alpha: Any) -> Solution:
    alpha, tol = inputs.alpha.detach(), inputs.tol
    if not inputs.needs_grad:
        answer = problem.fit(inputs.y, alpha, tol)
        outputs = answer.coef, answer.intercept, answer.dual
    elif isinstance(problem.settings, Sketch):
        answer = problem.fit(inputs.y, alpha, tol)
        outputs = attach_sketch(problem, answer, as_tensor(inputs.X, "X"), inputs.y, inputs.alpha, inputs.weights)
    else:
        assert tol is not None
        system = Implicit(problem, alpha, tol, inputs.X.shape[-2] > inputs.X.shape[-1], watch(inputs.X))
        answer = system.fit(inputs.y)
        # Saving X lets autograd notice if it is overwritten before the backward pass.
        X = inputs.X if isinstance(inputs.X, Tensor) and not inputs.X.is_inference() else None
        outputs = attach_implicit(system, answer, X, inputs.y, inputs.alpha, inputs.weights)
    coef, intercept, dual = (inputs.restore(output, problem.dtype) for output in outputs)
    estimate, bound, history = (
        inputs.restore(errors, problem.dtype, keep_targets=True)
        for errors in (answer.error, answer.bound, answer.history)
    )
    penalty = as_tensor(given_alpha, "alpha").detach()
    return Solution(
        coef=coef,
        intercept=intercept,
        dual=dual,
        alpha=float(penalty) if penalty.ndim == 0 else penalty.to(coef, copy=True),
        solver=answer.solver,
        converged=_report(answer, tol),
        steps=history.shape[-2],
        error_estimate=estimate,
        error_bound=bound,
        history=history,
        passes=answer.passes,
        _is_sharded=isinstance(inputs.X, ColumnShard),
    )


def _report(answer: Answer, tol: float | None) -> bool | None:
    if answer.diverged:
        warn(f"Sketch diverged: its answer is not near the ridge solution. {answer.trouble}")
        return False
    if tol is None:
        return None
    missed = ~(answer.error <= tol)
    if missed.any():
        warn(
            f"ridge missed tol={tol:g} for {int(missed.sum())} of {missed.numel()} targets, with an estimated "
            f"relative error of up to {float(answer.error.max()):.2g}. {answer.trouble}"
        )
    return not missed.any()


def check_differentiable(inputs: Inputs) -> None:
    """Refuse a gradient that cannot be given, rather than drop it."""

    def check() -> None:
        if not inputs.needs_grad:
            return
        cure = "Detach the inputs, or solve under torch.no_grad()."
        if isinstance(inputs.X, ColumnShard):
            raise ValueError(f"An input requires grad, but gradients do not flow through a ColumnShard. {cure}")
        if not is_dense(inputs.X) and getattr(inputs.X, "requires_grad", False):
            raise ValueError(f"X is sparse and requires grad, which only dense X supports. {cure}")
        if not is_dense(inputs.X) and isinstance(inputs.options.solver, Sketch):
            raise ValueError(f"An input requires grad, but Sketch is differentiable only for dense X. {cure}")
        if (inputs.alpha == 0).any():
            raise ValueError(
                f"An input requires grad, but the solution is not smooth at alpha = 0. Raise alpha. {cure}"
            )

    inputs.together(check)
