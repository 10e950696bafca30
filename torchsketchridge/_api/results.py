"""The public functions return these results, in the caller's own shape, dtype and device."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._backend.host import CPU, Array, move
from .._backend.memory import refusing_exhaustion
from .._backend.warnings import warn
from .._checks.values import as_tensor
from .._problem.base import Answer, Draws
from .._solvers import Solver
from .._storage.labels import Labels, check_new_rows
from .._storage.missing import Filling
from . import display
from .lazy_coef import LazyCoef
from .predict import predict


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A `Solution` is the result of `ridge`, for `n` samples, `p` features and `k` targets.

    A batch of problems puts its own dimensions in front of every shape below.

    Attributes:
        coef: `(p, k)`, or `(p,)` for a one-dimensional `y`. With `lazy_coef=True` it is formed anew each time that it
            is read.
        intercept: `(k,)`, or `()` for a one-dimensional `y`. Zero without `fit_intercept`.
        dual: shaped like `y`, with the weights in it: `coef = X.T @ dual`, up to rounding, and before any
            division by the penalty factors. `tol` does not cover it.
        alpha: the penalty: a float if one number was given, otherwise a tensor.
        solver: the solver that gave the answer, with its sizes filled in.
        converged: whether every target met `tol`. None for a `Sketch` that was given no `tol`, unless it
            diverged.
        steps: the iterations taken. For `Exact`, one for the solve and one for each refinement, after any `PCG`
            steps that the default abandoned.
        error_estimate: `(k,)`, for `‖coef - exact‖ / ‖exact‖`; `tol` is held against it. It is `error_bound`
            restated against the exact norm, except at `alpha = 0`, where it rests on X's numerical rank.
        error_bound: `(k,)`, an upper bound on `‖coef - exact‖ / ‖coef‖`. Infinite at `alpha = 0`.
        history: `(steps, k)`, the error estimate after each step.
        passes: how many times this call read all of X. A read of some rows counts as their share of one.
        draws: for a `Sketch`, a `(columns, scales)` pair for each step, whose sketch was `X[:, columns] * scales`,
            before centring and the rows' weights. A column that was drawn several times appears once. It is None for
            other solvers, and where a call made several sketches, as for a batch.
    """

    coef: Tensor
    intercept: Tensor
    dual: Tensor
    alpha: float | Tensor
    solver: Solver
    converged: bool | None
    steps: int
    error_estimate: Tensor
    error_bound: Tensor
    history: Tensor
    passes: int
    _is_sharded: bool = False
    _block_widths: tuple[int, ...] | None = None
    _feature_names: tuple[Any, ...] | None = None
    _dims: tuple[Any, ...] | None = None
    _lazy_coef: LazyCoef | None = None
    _filling: tuple[float, Tensor] | None = None  # the code of a missing value, and each column's mean
    draws: Draws | None = None

    def __post_init__(self) -> None:
        """Drop an empty `coef`, so that reading it comes to `__getattr__`. A real one, as from `replace`, is kept."""
        if self._lazy_coef is not None:
            del vars(self)["_lazy_coef" if self.coef.numel() else "coef"]

    if not TYPE_CHECKING:  # which would otherwise allow any attribute

        def __getattr__(self, name: str) -> Any:
            if name != "coef" or self._lazy_coef is None:
                raise AttributeError(f"'Solution' object has no attribute {name!r}")
            return self._lazy_coef.coef(self.intercept)

    def __repr__(self) -> str:
        return display.describe_solution(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lazy_coef": self._lazy_coef and self._lazy_coef.saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = state.get("_lazy_coef")
        vars(self).update(state, _lazy_coef=saved and LazyCoef.reopened(saved))

    @refusing_exhaustion
    def predict(self, X: Any) -> Tensor:
        """Return `X @ coef + intercept`, for any kind of X that `ridge` takes. Gradients flow through it.

        If both this X and the fitted one name their columns, other names or another order raise a `ValueError`.
        """
        check_new_rows(X, "X", Labels(self._feature_names, self._dims), self._block_widths, self._is_sharded)
        if self._lazy_coef is not None:
            return self._lazy_coef.predict(X, self.intercept)
        filling = self._filling and Filling(*self._filling)
        return predict(X, self.coef, self.intercept, self.error_estimate.ndim - 1, filling)


@dataclass(frozen=True, eq=False, repr=False)
class CVResult:
    """A `CVResult` is the result of `ridge_cv`.

    Attributes:
        alpha: the choice: a float, or `(k,)` with `alpha_per_target`.
        alphas: the candidates, in float64: yours in the order given, or the default grid with any extension of it.
        losses: `(len(alphas),)` in float64, a weighted mean over rows and targets; `(len(alphas), k)` with
            `alpha_per_target`. A loss that float64 cannot settle is infinite. With `cv="reml"` it is the negative log
            likelihood. With `alpha_per_block` it is at the chosen factors.
        resolved: `(len(alphas),)`, all true except with the iterative estimate. That does not finish solving for the
            small alphas that it can rule out; their losses are rough, and they are not chosen.
        cv: the method that ran: `"loo"`, `"iterative"`, `"groups"`, `"folds"`, `"gcv"`, `"reml"`, or
            `"restricted"` for leave-one-out within the span of rows that depend on each other.
        solution: the fit on all rows at `alpha`. None with `refit=False`.
        predictions: shaped like `y`: each row's prediction, at `alpha`, by the fit that left it out. NaN for a row
            that is never held out, and the mean for one that is held out several times. From `"iterative"` and
            `"gcv"` they are approximate. From `"restricted"` they are those of fits with the lost covariates restored.
            From `"reml"` they are leave-one-out's.
        penalty_factor: in float64. With `alpha_per_block` it is the choice: `(blocks,)`, or `(blocks, k)` with
            `alpha_per_target`. Otherwise it is the one that was given, or None.
        noise_variance: with `cv="reml"`, the variance of the noise in a row of weight 1, for each target.
        variance_share: with `cv="reml"`, each block's share of the variance that the covariates leave, which for
            markers is the heritability. It is `(blocks, k)`, less a dimension for a plain X or a one-dimensional `y`,
            and zero for a block that is not penalised.
        variance_share_error: its standard error, from the likelihood's curvature.
    """

    alpha: float | Tensor
    alphas: Tensor
    losses: Tensor
    resolved: Tensor
    cv: str
    solution: Solution | None
    predictions: Tensor | None = None
    penalty_factor: Tensor | None = None
    noise_variance: Tensor | None = None
    variance_share: Tensor | None = None
    variance_share_error: Tensor | None = None
    _chose_factors: bool = False
    _loss: str = "loss"
    _losses_at_choice: Tensor | None = None  # which for REML lie between those of the alphas
    _target_names: tuple[Any, ...] | None = None

    def predict(self, X: Any) -> Tensor:
        """Return the predictions of the fit on all rows, as `Solution.predict` does."""
        if self.solution is None:
            raise ValueError("This result has no fit to predict with: call ridge_cv with refit=True.")
        return self.solution.predict(X)

    def plot(self, ax: Any = None) -> Any:
        """Draw the loss against alpha with the choice marked, and return the axes. It needs Matplotlib.

        With `alpha_per_target`, each target's curve is drawn less its own minimum. Of many, only a sample is drawn.

        Args:
            ax: the axes to draw on. By default a new figure is made.
        """
        return display.plot(self, ax)

    def __repr__(self) -> str:
        return display.describe_choice(self)


@dataclass(frozen=True)
class ResultFormat:
    """This holds the caller's batch shape, dtype and device, and what a `Solution` needs to check new rows."""

    batch_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    labels: Labels
    block_widths: tuple[int, ...] | None
    is_sharded: bool
    filling: Filling | None

    def restore(self, values: Tensor | Array, has_one_target: bool = False) -> Tensor:
        """Return a result in the caller's form, without its last dimension if `y` had none."""
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(values)
        if self.batch_shape:
            tensor = tensor.unflatten(0, self.batch_shape)
        return move(tensor[..., 0] if has_one_target else tensor, self.device, self.dtype)

    def solution(
        self, answer: Answer, alpha: Any, tol: float | None, has_one_target: bool, lazy_coef: LazyCoef | None = None
    ) -> Solution:
        """Return an answer as a `Solution`, and warn if it missed `tol`. `alpha` is as the caller gave it."""
        epsilon = torch.finfo(self.dtype).eps
        cast = epsilon / 2 * (answer.coef.dtype != self.dtype)  # the error of rounding coef here
        estimate = answer.errors.estimate + cast
        return Solution(
            coef=self.restore(answer.coef, has_one_target),
            intercept=self.restore(answer.intercept, has_one_target),
            dual=self.restore(answer.dual, has_one_target),
            alpha=self._reported(alpha),
            solver=answer.solver,
            converged=report(estimate, tol, answer.advice, answer.diverged),
            steps=answer.history.shape[-2],
            error_estimate=self.restore(estimate),
            error_bound=self.restore((answer.errors.bound + cast) * (1 + epsilon)),  # so that it is not rounded down
            history=self.restore(answer.history + cast),
            passes=math.ceil(round(answer.passes, 6)),
            draws=answer.sampled and [(index.to(self.device), self.restore(own)) for index, own in answer.sampled],
            _is_sharded=self.is_sharded,
            _feature_names=self.labels.columns,
            _dims=self.labels.dims,
            _block_widths=self.block_widths,
            _lazy_coef=lazy_coef,
            _filling=None if self.filling is None else (self.filling.code, self.filling.values),
        )

    def _reported(self, alpha: Any) -> float | Tensor:
        """Return alpha as a float if it is one number, and otherwise as a copy in the result's dtype."""
        if type(alpha) is float:
            return alpha
        values = as_tensor(alpha, "alpha").detach()
        return move(values, self.device, self.dtype).clone() if values.ndim else float(values)


def report(estimate: Array, tol: float | None, advice: str, diverged: bool = False) -> bool | None:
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


def weighted_residuals(solution: Solution, device: torch.device) -> Tensor | None:
    """Return each training row's residuals times its weight, as (n, k), or None if the duals do not give them."""
    alpha = torch.as_tensor(solution.alpha, dtype=torch.float64, device=CPU)
    if solution.solver.is_estimator or not alpha.all():
        return None
    dual = solution.dual.detach().to(device)
    return dual.reshape(len(dual), -1) * alpha.view(-1).to(device)
