"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._backend.memory import refusing_exhaustion
from .._solvers import Solver
from .._storage import ColumnShard
from .._storage.forms import check_same_blocks, check_same_labels
from .predict import predict


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `ridge`, for `n` samples, `p` features and `k` targets.

    A batch of problems puts its own dimensions in front of every shape below.

    Attributes:
        coef: `(p, k)`, or `(p,)` for a one-dimensional `y`.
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
    """

    coef: Tensor = field(repr=False)
    intercept: Tensor = field(repr=False)
    dual: Tensor = field(repr=False)
    alpha: float | Tensor
    solver: Solver
    converged: bool | None
    steps: int
    error_estimate: Tensor
    error_bound: Tensor = field(repr=False)
    history: Tensor = field(repr=False)
    passes: int = field(repr=False)
    _is_sharded: bool = field(default=False, repr=False)
    _block_widths: tuple[int, ...] | None = field(default=None, repr=False)
    _feature_names: tuple[Any, ...] | None = field(default=None, repr=False)
    _dims: tuple[Any, ...] | None = field(default=None, repr=False)

    @refusing_exhaustion
    def predict(self, X: Any) -> Tensor:
        """`X @ coef + intercept`, for any kind of X that `ridge` takes. Gradients flow through it.

        If both this X and the fitted one name their columns, other names or another order raise a `ValueError`.
        """
        if self._is_sharded and not isinstance(X, ColumnShard):
            raise ValueError("coef holds only this rank's rows, so X alone gives a partial sum: pass ColumnShard(X).")
        check_same_blocks(X, self._block_widths, "X")
        check_same_labels(X, self._feature_names, self._dims, "X")
        return predict(X, self.coef, self.intercept, batch_dims=self.error_estimate.ndim - 1)
