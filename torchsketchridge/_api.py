"""`RidgeProblem`, and the two functions that make one and call it once."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar

import torch
from torch import Tensor

from . import _migrations, _new_rows
from ._backend.host import Array, to_device, to_host
from ._backend.memory import refusing_exhaustion
from ._checks import as_tensor, check_alpha
from ._fit import check_and_solve, report
from ._inputs import Inputs, Options
from ._lazy_gradients import refusing_lazy_gradients
from ._penalties import ByTarget
from ._predict import open_new_rows
from ._problem import Problem
from ._selection import Choice, CVResult, choose_and_fit, held_out
from ._solution import Solution
from ._solvers import Solver
from ._variance import predictive_variance
from ._watch import Watch

_EXPECTED_SOLVES = 20  # of a problem that is kept, over which the default spreads the cost of a factorisation
_STALE = (
    "X, or an input that is being learned, has changed since this RidgeProblem was made, and what the problem has "
    "computed is stale. Make a new one."
)
LossName = Literal["mse", "error_rate", "correlation"]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep a public function from being traced, since a solve branches on values, and word its memory errors.

    Those who never compile are spared the slow import behind `torch.compiler.disable`.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        may_be_compiling = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if may_be_compiling else function)(*arguments, **options)

    return refusing_exhaustion(wrapper)


@_entry_point
def ridge(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    solver: Solver | None = None,
    tol: float | None = None,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_factor: Any = None,
    standardize: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise `Σᵢ wᵢ ‖yᵢ - xᵢ·coef - intercept‖² + alpha·Σⱼ fⱼ ‖coefⱼ‖²`, where the penalty factors f default to 1.

    X is never written to, and a large X is never copied. Gradients reach `X`, `y`, `alpha`, `sample_weight` and
    `penalty_factor`; X must not change before the backward pass. Only the gradient of a `Sketch` needs copies of X.

    Args:
        X: `(n, p)`: a tensor, an array, a frame, a list of rows, an array on disk, a sparse matrix,
            `LazyColumns`, `ColumnBlocks` or a `ColumnShard`. Dense X may be a batch `(*B, n, p)`.
        y: `(n,)` or `(n, k)`, after any batch dimensions. Labels are not encoded.
        alpha: the penalty, as in scikit-learn: a number, or anything that broadcasts to `(*B, k)`. Zero gives
            the least-squares solution of minimum norm.
        solver: `Exact()`, `CoordinateDescent()`, `PCG()` or `Sketch(size)`. None picks by cost, and never a `Sketch`.
        tol: the relative error allowed in each target's coefficients. By default 1e-3 in float32 and 1e-6 in
            float64, and none for `Sketch`.
        fit_intercept: whether to fit an intercept, which is not penalised.
        sample_weight: one number, or one for each row. A zero leaves the row out, whatever it holds.
        penalty_factor: one number for each column; or, for `ColumnBlocks`, one for each block, or `(blocks, k)`. It is
            not rescaled. Zero leaves a column unpenalised, as for a covariate, and infinity leaves it out. `tol` then
            bounds the error of `√f·coef`.
        standardize: fit as if each column had been divided by its weighted standard deviation. The result is in X's
            own units, so `predict` takes raw X. A constant column gets a zero coefficient.
        dtype: float32 or float64, for the work and the results. By default X alone sets it: half precision is
            computed in float32, and integers in float64.
        device: where to work and to put the results. X's own by default; X from elsewhere is moved once
            if it fits, and otherwise a block at a time.
        generator: the only source of randomness, or an integer that seeds one. By default torch's global one advances.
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
    options = Options(
        solver=solver,
        tol=tol,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        penalty_factor=penalty_factor,
        standardize=standardize,
        dtype=dtype,
        device=device,
        generator=generator,
        progress=progress,
    )
    return check_and_solve(Inputs("ridge", X, options), y, alpha)


@_entry_point
def ridge_cv(
    X: Any,
    y: Any,
    alphas: Any = None,
    *,
    cv: Any = "auto",
    groups: Any = None,
    loss: LossName | Callable[[Tensor, Tensor], Any] = "mse",
    alpha_per_target: bool = False,
    alpha_per_block: bool = False,
    refit: bool = True,
    solver: Solver | None = None,
    tol: float | None = None,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_factor: Any = None,
    standardize: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | int | None = None,
    progress: bool | None = None,
) -> CVResult:
    """Choose alpha by cross-validation, and fit with it.

    If the choice falls at the edge of your `alphas`, and an alpha beyond it lowers the squared error by over 2%,
    a `UserWarning` says so. Gradients flow through the final fit, with the choice held fixed.

    Args:
        X: one matrix, of any kind that `ridge` takes.
        y: `(n,)` or `(n, k)`.
        alphas: the positive candidates. By default, 19 half-decades from 1e-6 to 1e3 times the mean squared norm
            of the centred rows, and more beyond those if the loss is lower there.
        cv: `"loo"` for exact leave-one-out; `"gcv"`; `"reml"`, which maximises the restricted likelihood, between the
            candidates too if `alphas` is None; a number of random folds; a splitter, such as scikit-learn's;
            an iterable of `(train, test)` indices or boolean masks; or `"auto"`. That is `"loo"` where it is cheap,
            and an iterative estimate of it elsewhere. It is not fooled by repeated rows, or by rows from which
            covariates have been regressed out. It falls back to five folds if nothing else fits in memory.
        groups: a label for each row, of any kind, shared by rows that are not independent. With `"auto"` or `"loo"`
            one group is left out at a time. Random folds keep groups whole, and a splitter receives them.
        loss: `"mse"`; `"error_rate"`, for one-hot or two-valued `y`; `"correlation"`, which is `1 - r`; or a function
            of `(predictions, y)`, each `(rows, k)`, that returns `k` losses. The last two are taken for each split
            of three rows or more and averaged, or on all rows at once if most rows are in smaller splits. Squared
            error breaks ties.
        alpha_per_target: choose an alpha for each target.
        alpha_per_block: banded ridge: also choose a penalty factor for each penalised block of `ColumnBlocks`, and
            with `alpha_per_target` for each target.
        refit: whether to fit on all rows at the chosen alpha.
        solver: the solver of the final fit. `Exact()` also keeps the choice from iterating, and `PCG()` keeps folds
            from forming a Gram matrix.
        tol: as in `ridge`.
        fit_intercept: as in `ridge`. Held-out fits refit the intercept too.
        sample_weight: as in `ridge`. The weights apply to the loss too, unless it is a function.
        penalty_factor: as in `ridge`, but the same for all targets. Held-out fits refit the unpenalised columns.
        standardize: as in `ridge`. Held-out fits use the variances of all rows.
        dtype: as in `ridge`.
        device: as in `ridge`.
        generator: as in `ridge`; it also draws the folds and the probes.
        progress: as in `ridge`.

    Examples:
        >>> X = torch.randn(100, 500)
        >>> result = ridge_cv(X, X.sum(1) + 20 * torch.randn(100))
        >>> result.cv, result.solution.predict(X).shape
        ('loo', torch.Size([100]))
    """
    options = Options(
        solver=solver,
        tol=tol,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        penalty_factor=penalty_factor,
        standardize=standardize,
        dtype=dtype,
        device=device,
        generator=generator,
        progress=progress,
    )
    choice = Choice(
        alphas=alphas,
        cv=cv,
        groups=groups,
        loss=loss,
        alpha_per_target=alpha_per_target,
        alpha_per_block=alpha_per_block,
        refit=refit,
    )
    return choose_and_fit(Inputs("ridge_cv", X, options), y, choice)


class RidgeProblem:
    """One X with its weights and penalties, and whatever has been computed from them.

    A second `y` or `alpha` reuses the Gram matrix, its factorisation or the preconditioner. Since more solves are
    expected, the default solver factorises at larger sizes than `ridge` does. No call changes another's answer by more
    than `tol`, and random draws repeat.

    It refers to X, and holds no copy: X must not change while the problem is in use. Each call reads X once to check
    that, and raises if it has. The weights and factors are copied. Threads may share a problem, and take turns in it.
    The arguments are those of `ridge`.

    Examples:
        >>> X = torch.randn(100, 5000)
        >>> problem = RidgeProblem(X)
        >>> [problem.solve(X[:, column], alpha=10.0).converged for column in range(3)]
        [True, True, True]
        >>> problem.predict(X[:4], X[:, :300], alpha=10.0).shape
        torch.Size([4, 300])
    """

    @_entry_point
    def __init__(
        self,
        X: Any,
        *,
        fit_intercept: bool = True,
        sample_weight: Any = None,
        penalty_factor: Any = None,
        standardize: bool = False,
        dtype: torch.dtype | None = None,
        solver: Solver | None = None,
        tol: float | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | int | None = None,
        progress: bool | None = None,
    ) -> None:
        options = Options(
            solver=solver,
            tol=tol,
            fit_intercept=fit_intercept,
            sample_weight=sample_weight,
            penalty_factor=penalty_factor,
            standardize=standardize,
            dtype=dtype,
            device=device,
            generator=generator,
            progress=progress,
        )
        self._watched = _watched(Inputs("RidgeProblem", X, options, _EXPECTED_SOLVES))
        if isinstance(self._inputs.problem, Problem):
            self._inputs.run(lambda inputs: inputs.single.design)  # so that bad values are refused now

    @functools.cached_property
    def _watched(self) -> tuple[Inputs, Watch]:
        """Open a problem that has been unpickled. That waits for its first use, since ranks do it together."""
        return _watched(Inputs.reopened("RidgeProblem", self._arguments, _EXPECTED_SOLVES))

    @property
    def _inputs(self) -> Inputs:
        return self._watched[0]

    def __getstate__(self) -> dict[str, Any]:
        if "_watched" not in vars(self):
            return self._arguments
        inputs, watch = self._watched
        watch()
        return inputs.arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._arguments = _migrations.problem_state(state)

    def __repr__(self) -> str:
        X = self._inputs.X
        return f"RidgeProblem(shape={tuple(getattr(X, 'local', X).shape)}, dtype={self._inputs.dtype})"

    def _unchanged_inputs(self, method: str) -> Inputs:
        with self._inputs.working():
            self._inputs.comm.raise_on_all_ranks(self._watched[1])
        self._inputs.require_same(**{"The method that is called": method})
        return self._inputs

    @_entry_point
    def solve(self, y: Any, alpha: Any = 1.0) -> Solution:
        """The solution for these targets, as from `ridge`."""
        return check_and_solve(self._unchanged_inputs("solve"), y, alpha)

    @_entry_point
    def cv(
        self,
        y: Any,
        alphas: Any = None,
        *,
        cv: Any = "auto",
        groups: Any = None,
        loss: LossName | Callable[[Tensor, Tensor], Any] = "mse",
        alpha_per_target: bool = False,
        alpha_per_block: bool = False,
        refit: bool = True,
    ) -> CVResult:
        """Choose alpha and fit, as `ridge_cv` does."""
        choice = Choice(
            alphas=alphas,
            cv=cv,
            groups=groups,
            loss=loss,
            alpha_per_target=alpha_per_target,
            alpha_per_block=alpha_per_block,
            refit=refit,
        )
        return choose_and_fit(self._unchanged_inputs("cv"), y, choice)

    @_entry_point
    def held_out(self, y: Any, alpha: Any = 1.0, *, cv: Any = "loo", groups: Any = None) -> Tensor:
        """Each row's prediction by a fit without it, shaped like `y`. No gradient flows through it.

        `cv` and `groups` are those of `ridge_cv`, though the default here is the exact `"loo"`. The result is as its
        `predictions` are, so only `"loo"` and splits are sure to equal plain refits.
        """
        return held_out(self._unchanged_inputs("held_out"), y, alpha, cv, groups)

    @_entry_point
    def predict(self, X_new: Any, y: Any, alpha: Any = 1.0) -> Tensor:
        """`solve(y, alpha).predict(X_new)`, without ever holding the coefficients of many targets.

        The answer is checked as that of `solve` is, and a miss warns. If a gradient is needed, X is a batch, or each
        target has its own factors, the coefficients are formed after all.
        """
        inputs = self._unchanged_inputs("predict")
        call = inputs.call(y, alpha)
        needs_grad = inputs.needs_grad(call) or (torch.is_grad_enabled() and getattr(X_new, "requires_grad", False))
        if not isinstance(inputs.problem, Problem) or not inputs.comm.all(not needs_grad):
            return check_and_solve(inputs, y, alpha).predict(X_new)
        inputs.check_names(X_new)
        rows, shape = open_new_rows(X_new, inputs.problem.storage)
        if rows is None:
            return inputs.restore(call.y.new_empty(*shape, call.y.shape[1]), call.has_one_target)
        arguments = rows, call.y, call.penalties, inputs.tol
        found = inputs.run(lambda inputs: _new_rows.predict(inputs.single, *arguments), call.y.shape[1])
        report(found.estimate, inputs.tol, found.advice, found.diverged)
        values = inputs.restore(found.values.view(*shape, -1), call.has_one_target)
        return refusing_lazy_gradients([values], inputs.X, X_new)[0]

    @_entry_point
    def predictive_variance(self, X_new: Any, alpha: Any = 1.0) -> Tensor:
        """The posterior variance of the fitted value at each new row, in units of the noise variance.

        Multiply it by `CVResult.noise_variance`; for a new observation of weight 1, add 1 first. The result has one
        number for each row, or `k` if `alpha` or `penalty_factor` has an entry for each target. It is infinite for
        a row whose covariates the fitted rows do not determine. It needs a float64 Gram matrix, and has no gradient.
        """
        inputs = self._unchanged_inputs("predictive_variance")
        alphas, is_one = inputs.comm.raise_on_all_ranks(lambda: _alphas_for_variance(inputs, alpha))
        inputs.require_same(alpha=alphas)
        inputs.check_names(X_new)
        rows, shape = open_new_rows(
            X_new, (inputs.problem if isinstance(inputs.problem, ByTarget) else inputs.single).storage
        )

        def variances(inputs: Inputs) -> Tensor:
            out = torch.empty(math.prod(shape), len(alphas), dtype=torch.float64, device=inputs.device)
            for targets, own in inputs.by_factors(len(alphas)) if rows is not None else ():
                assert rows is not None
                out.index_copy_(1, to_device(targets, inputs.device), predictive_variance(own, rows, alphas[targets]))
            return out

        with torch.no_grad():
            return inputs.restore(inputs.run(variances).view(*shape, len(alphas)), is_one)


def _watched(inputs: Inputs) -> tuple[Inputs, Watch]:
    others = inputs.options.sample_weight, inputs.options.penalty_factor
    learned = [other for other in others if getattr(other, "requires_grad", False)]
    with inputs.working():
        return inputs, inputs.comm.raise_on_all_ranks(lambda: Watch([*inputs.blocks, *learned], _STALE))


def _alphas_for_variance(inputs: Inputs, alpha: Any) -> tuple[Array, bool]:
    """One for each column of the result, and whether it is to have no such dimension."""
    shape = tuple(as_tensor(alpha, "alpha").shape[-1:])
    shape = (inputs.problem.n_targets,) if isinstance(inputs.problem, ByTarget) else shape
    alphas = to_host(check_alpha(alpha, shape or (1,))).copy()
    if not alphas.all():
        raise ValueError("alpha must be positive for predictive_variance: at zero the prior has no finite variance.")
    return alphas, not shape
