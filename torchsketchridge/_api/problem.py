"""`RidgeProblem` is the one way in: every function, head and estimator reaches X through it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _migrations
from .._checks.missing import Missing
from .._gradients.lazy import refusing_lazy_gradients
from .._problem.sets import ProblemSet
from .._problem.single import Problem
from .._solvers import Solver
from .._storage.forms import for_pickling
from .._storage.labels import Labels
from .arguments import Arguments, Call, Options, check_arguments
from .cv import check_edge, choose_and_fit, hold_out
from .cv_options import CVOptions, LossName
from .entry_point import entry_point
from .execution import Execution
from .new_rows import RowsToPredict, check_variance_alphas, predict_at, variances_at
from .results import CVResult, Solution
from .solve import check_differentiable, solve
from .watch import Watch

_EXPECTED_SOLVES = 20  # of a problem that is kept, over which the default spreads the cost of a factorisation
_STALE = (
    "X, or an input that is being learned, has changed since this RidgeProblem was made, and what the problem has "
    "computed is stale. Make a new one."
)


class RidgeProblem:
    """A `RidgeProblem` holds one X with its weights and penalties, and whatever has been computed from them.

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

    @entry_point
    def __init__(
        self,
        X: Any,
        *,
        fit_intercept: bool = True,
        sample_weight: Any = None,
        penalty_factor: Any = None,
        standardize: bool = False,
        missing: Missing = None,
        missing_value: float = math.nan,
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
            missing=missing,
            missing_value=missing_value,
            dtype=dtype,
            device=device,
            generator=generator,
            progress=progress,
        )
        execution = self._open(check_arguments("RidgeProblem", X, options))
        if execution.arguments.is_one_problem:
            execution.run(_measure)  # so that bad values are refused now

    def _open(self, arguments: Arguments) -> Execution:
        """Start to watch X, and any weights or factors that are being learned."""
        execution = Execution(arguments, _EXPECTED_SOLVES)
        others = arguments.options.sample_weight, arguments.options.penalty_factor
        learned = [other for other in others if getattr(other, "requires_grad", False)]
        with execution.working(), arguments.comm.failing_together():
            self._watch = Watch([*arguments.blocks, *learned], _STALE)
        self._held: Execution | dict[str, Any] = execution
        return execution

    @property
    def _execution(self) -> Execution:
        """Return the execution. An unpickled problem is opened at its first use, since ranks must do that together."""
        if isinstance(self._held, Execution):
            return self._held
        return self._open(_reopened("RidgeProblem", self._held))

    def _begin(self, method: str) -> Execution:
        """Check that X is as it was, and that every rank is calling this method."""
        execution = self._execution
        with execution.working(), execution.arguments.comm.failing_together():
            self._watch()
        execution.arguments.require_same(**{"The method that is called": method})
        return execution

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self._held, Execution):
            return self._held
        self._watch()
        return _saved(self._held)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._held = _migrations.problem_state(state)

    def __repr__(self) -> str:
        arguments = self._execution.arguments
        shape = tuple(getattr(arguments.X, "local", arguments.X).shape)
        return f"RidgeProblem(shape={shape}, dtype={arguments.format.dtype})"

    @entry_point
    def solve(self, y: Any, alpha: Any = 1.0, *, lazy_coef: bool = False) -> Solution:
        """Return the solution for these targets, as `ridge` does."""
        execution = self._begin("solve")
        return _solve(execution, execution.check_call(y, alpha, lazy_coef), alpha)

    @entry_point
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
        lazy_coef: bool = False,
    ) -> CVResult:
        """Choose alpha and fit, as `ridge_cv` does."""
        cv_options = CVOptions(
            alphas=alphas,
            cv=cv,
            groups=groups,
            loss=loss,
            alpha_per_target=alpha_per_target,
            alpha_per_block=alpha_per_block,
            refit=refit,
            lazy_coef=lazy_coef,
        )
        return _choose(self._begin("cv"), y, cv_options)

    @entry_point
    def held_out(self, y: Any, alpha: Any = 1.0, *, cv: Any = "loo", groups: Any = None) -> Tensor:
        """Return each row's prediction by a fit without it, shaped like `y`. No gradient flows through it.

        `cv` and `groups` are those of `ridge_cv`, though the default here is the exact `"loo"`. The result is as its
        `predictions` are, so only `"loo"` and splits are sure to equal plain refits.
        """
        execution = self._begin("held_out")
        call = execution.check_call(y, alpha)
        if isinstance(cv, str) and cv == "reml":
            raise ValueError("cv='reml' holds no rows out: use cv='loo', at the alpha that REML chose.")
        if isinstance(cv, str) and not call.host_alpha.all():
            raise ValueError("alpha must be positive for leave-one-out and GCV: raise it, or use folds.")
        execution.arguments.require_one_matrix()
        cv_options = CVOptions(cv=cv, groups=groups).checked(execution.arguments)
        return execution.run(hold_out, call, cv_options)

    @entry_point
    def predict(self, X_new: Any, y: Any, alpha: Any = 1.0) -> Tensor:
        """Return `solve(y, alpha).predict(X_new)`, without ever holding the coefficients of many targets.

        The answer is checked as that of `solve` is, and a miss warns. If a gradient is needed, X is a batch, or each
        target has its own factors or rows, the coefficients are formed after all.
        """
        execution = self._begin("predict")
        arguments = execution.arguments
        call = execution.check_call(y, alpha)
        needs_grad = arguments.needs_grad(call) or (torch.is_grad_enabled() and getattr(X_new, "requires_grad", False))
        if not (arguments.is_one_problem and call.patterns is None and arguments.comm.all(not needs_grad)):
            return _solve(execution, call, alpha).predict(X_new)
        values = execution.run(predict_at, call, RowsToPredict.checked(arguments, X_new))
        return refusing_lazy_gradients([values], arguments.X, X_new)[0]

    @entry_point
    def predictive_variance(self, X_new: Any, alpha: Any = 1.0, *, y: Any = None) -> Tensor:
        """Return the posterior variance of the fitted value at each new row, in units of the noise variance.

        Multiply it by `CVResult.noise_variance`; for a new observation of weight 1, add 1 first. The result has one
        number for each row, or `k` if `alpha` or `penalty_factor` has an entry for each target. It is infinite for
        a row whose covariates the fitted rows do not determine. It needs a float64 Gram matrix, and has no gradient.

        With `missing="y"`, each target's variance depends on which rows have it, so give `y` too. The result then has
        y's shape for each row.
        """
        execution = self._begin("predictive_variance")
        if y is None and execution.arguments.options.missing in ("y", "both"):
            raise ValueError("With missing targets, predictive_variance must know which rows each has: pass y=y too.")
        call = None if y is None else execution.check_call(y, alpha)
        if call is not None:
            alpha = call.alpha[0] if call.has_one_target else call.alpha
        alphas = check_variance_alphas(execution.arguments, alpha)
        rows = RowsToPredict.checked(execution.arguments, X_new)
        with torch.no_grad():
            return execution.run(variances_at, alphas, rows, call)


class SingleUseProblem(RidgeProblem):
    """The package's own functions, heads and estimators make this kind of `RidgeProblem`, for one call.

    X cannot change within that call, so it is neither watched nor read early, and the plan expects one solve. Beside
    the public methods, it has the few more that those clients need.
    """

    def __init__(self, caller: str, X: Any, labels: Labels | None = None, **options: Any) -> None:
        """Take the public name to use in messages as `caller`, and the `options` of `ridge`."""
        self._held = Execution(check_arguments(caller, X, Options(**options), labels), expected_solves=1)
        self._watch = Watch([], _STALE)

    def _begin(self, method: str) -> Execution:
        return self._execution

    @property
    def arguments(self) -> Arguments:
        return self._execution.arguments

    def choose(self, y: Any, cv_options: CVOptions) -> CVResult:
        """Do as `cv` does, with options that may ask for other predictions than those at the best alpha."""
        return _choose(self._execution, y, cv_options)

    def check_edge(self, y: Any, alpha: float, alphas: Any, splits: list[Any]) -> None:
        """Warn if `alpha`, which something else chose from `alphas`, is beaten on these splits past the grid's edge."""
        call = self._execution.check_call(y, alpha)
        self._execution.run(check_edge, call, CVOptions(alphas=alphas, cv=splits).checked(self.arguments))

    @contextlib.contextmanager
    def opened(self) -> Iterator[Problem]:
        """Yield the one inner problem, under the conditions of numerical work, for a tool that studies its design."""
        self.arguments.require_one_problem()
        with self._execution.working(), self._execution.naming_columns():
            yield self._execution.problems.only

    def saved(self) -> dict[str, Any]:
        """Return what `SingleUseProblem.reopened` needs."""
        return _saved(self._execution)

    @staticmethod
    def reopened(caller: str, saved: dict[str, Any]) -> "SingleUseProblem":
        return SingleUseProblem(caller, saved["X"], Labels(**saved["labels"]), **saved["options"])


def _measure(arguments: Arguments, problems: ProblemSet) -> None:
    """Build the design, which reads X."""
    _ = problems.only.design


def _solve(execution: Execution, call: Call, given_alpha: Any) -> Solution:
    """Solve a checked call. `given_alpha` is reported in the form that the user gave it."""
    check_differentiable(execution.arguments, call)
    return execution.run(solve, call, given_alpha, execution.working)


def _choose(execution: Execution, y: Any, cv_options: CVOptions) -> CVResult:
    """Check y and the options, and then choose alpha and fit."""
    arguments = execution.arguments
    call = execution.check_call(y, 1.0, cv_options.lazy_coef)
    arguments.require_one_problem()
    cv_options = cv_options.checked(arguments)
    if cv_options.refit:
        check_differentiable(arguments, call)
    return execution.run(choose_and_fit, call, cv_options, execution.working)


def _saved(execution: Execution) -> dict[str, Any]:
    """Return a problem's arguments, with nothing that was computed from them and no inner class."""
    arguments = execution.arguments
    weights, factors = arguments.weights, arguments.factors
    options = replace(
        arguments.options,
        sample_weight=None if weights is None else weights.detach().reshape(*arguments.format.batch_shape, -1),
        penalty_factor=None if factors is None else factors.values.detach(),
        generator=execution.randomness.restarted(),
    )
    labels = {"columns": arguments.labels.columns, "dims": arguments.labels.dims, "rows": arguments.labels.rows}
    return {"X": for_pickling(arguments.X), "options": options.by_name(), "labels": labels}


def _reopened(caller: str, saved: dict[str, Any]) -> Arguments:
    return check_arguments(caller, saved["X"], Options(**saved["options"]), Labels(**saved["labels"]))
