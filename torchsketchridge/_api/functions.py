"""`ridge` and `ridge_cv` each solve once, and keep nothing."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks.missing import Missing
from .._checks.values import is_transformed
from .._solvers import Solver
from .arguments import Options
from .cv_options import LossName
from .entry_point import entry_point
from .problem import SingleUseProblem
from .results import CVResult, Solution
from .transforms import ridge_under_transforms


@entry_point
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
    missing: Missing = None,
    missing_value: float = math.nan,
    lazy_coef: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise `Σᵢ wᵢ ‖yᵢ - xᵢ·coef - intercept‖² + alpha·Σⱼ fⱼ ‖coefⱼ‖²`, where the penalty factors f default to 1.

    X is never written to, and a large X is never copied. Gradients reach `X`, `y`, `alpha`, `sample_weight` and
    `penalty_factor`; X must not change before the backward pass. Only the gradient of a `Sketch` needs copies of X.
    On a dense X it also works under the transforms of `torch.func`, and inside `torch.compile`.

    Args:
        X: `(n, p)`: a tensor, an array, a frame, a list of rows, an array on disk, a sparse matrix,
            `LazyColumns`, `ColumnBlocks`, a `ColumnShard` or a `Gram`. Dense X may be a batch `(*B, n, p)`.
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
        missing: `"y"`, `"X"` or `"both"`, to allow missing values there. A NaN in y leaves that row out for that target
            alone. A missing value in X is its column's weighted mean, in `predict` too.
        missing_value: a code that marks a missing value in X, as NaN does, such as -9 in int8 genotypes.
        lazy_coef: on wide X, keep the duals and a reference to X in place of the coefficients, which suits thousands of
            targets. `predict` then needs no coefficients, and `coef` is formed each time that it is read. X must not
            change, and saving the solution saves X.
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
        missing=missing,
        missing_value=missing_value,
        dtype=dtype,
        device=device,
        generator=generator,
        progress=progress,
    )
    if is_transformed(X, y, alpha, sample_weight, penalty_factor):
        return ridge_under_transforms(X, y, alpha, options)
    return SingleUseProblem("ridge", X, **options.by_name()).solve(y, alpha, lazy_coef=lazy_coef)


@entry_point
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
    missing: Missing = None,
    missing_value: float = math.nan,
    lazy_coef: bool = False,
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
            and an iterative estimate of it elsewhere. It holds a sampler's copies out together, and allows for
            covariates that were regressed out of a wide or nearly square X. It falls back to five folds if nothing
            else fits in memory.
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
        missing: as in `ridge`. Each target is judged on its own rows, and predicted in all.
        missing_value: as in `ridge`.
        lazy_coef: as in `ridge`.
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
    problem = SingleUseProblem(
        "ridge_cv",
        X,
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
    return problem.cv(
        y,
        alphas,
        cv=cv,
        groups=groups,
        loss=loss,
        alpha_per_target=alpha_per_target,
        alpha_per_block=alpha_per_block,
        refit=refit,
        lazy_coef=lazy_coef,
    )
