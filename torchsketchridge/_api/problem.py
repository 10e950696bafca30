"""`RidgeProblem`, which keeps what it has computed for later solves."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _migrations
from .._backend.host import Array, to_device, to_host
from .._checks.values import as_tensor, check_alpha
from .._gradients.lazy import refusing_lazy_gradients
from .._problem import new_rows
from .._problem.penalties import ByTarget
from .._problem.single import Problem
from .._problem.variance import predictive_variance
from .._solvers import Solver
from .cv import Choice, CVResult, LossName, choose_and_fit, held_out
from .entry_point import entry_point
from .inputs import Inputs, Options
from .predict import open_new_rows
from .results import Solution
from .solve import check_and_solve, report
from .watch import Watch

_EXPECTED_SOLVES = 20  # of a problem that is kept, over which the default spreads the cost of a factorisation
_STALE = (
    "X, or an input that is being learned, has changed since this RidgeProblem was made, and what the problem has "
    "computed is stale. Make a new one."
)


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

    @entry_point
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

    @entry_point
    def solve(self, y: Any, alpha: Any = 1.0) -> Solution:
        """The solution for these targets, as from `ridge`."""
        return check_and_solve(self._unchanged_inputs("solve"), y, alpha)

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

    @entry_point
    def held_out(self, y: Any, alpha: Any = 1.0, *, cv: Any = "loo", groups: Any = None) -> Tensor:
        """Return each row's prediction by a fit without it, shaped like `y`. No gradient flows through it.

        `cv` and `groups` are those of `ridge_cv`, though the default here is the exact `"loo"`. The result is as its
        `predictions` are, so only `"loo"` and splits are sure to equal plain refits.
        """
        return held_out(self._unchanged_inputs("held_out"), y, alpha, cv, groups)

    @entry_point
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
        found = inputs.run(lambda inputs: new_rows.predict(inputs.single, *arguments), call.y.shape[1])
        report(found.estimate, inputs.tol, found.advice, found.diverged)
        values = inputs.restore(found.values.view(*shape, -1), call.has_one_target)
        return refusing_lazy_gradients([values], inputs.X, X_new)[0]

    @entry_point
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
