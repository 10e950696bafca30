"""These estimators take a given alpha."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._api.functions import ridge
from .._backend.memory import refusing_exhaustion
from .._checks.values import check_count
from .._solvers import PCG, CoordinateDescent, Exact
from ._base import Classifier, LinearModel, Regressor, fitting

_SOLVER_NAMES = {Exact: "cholesky", CoordinateDescent: "coordinate_descent", PCG: "sparse_cg"}


class _FixedAlpha(LinearModel):
    """This base fits by one call of `ridge`."""

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        solver: Any = "auto",
        positive: bool = False,
        random_state: Any = None,
        device: Any = None,
        lazy_coef: bool = False,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.positive = positive
        self.random_state = random_state
        self.device = device
        self.lazy_coef = lazy_coef

    @refusing_exhaustion
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model, and return it. If this fails, an earlier fit is kept."""
        if self.positive:
            raise ValueError("positive=True is not supported: use sklearn.linear_model.Ridge for that constraint.")
        solver = self._solver()
        with fitting(self):
            X, _, targets, weights = self._prepare(X, y, sample_weight)
            if self.max_iter is not None:
                check_count(self.max_iter, "max_iter")
                solver = PCG() if solver is None and issparse(X) else solver
                if hasattr(solver, "max_steps"):
                    solver = replace(solver, max_steps=self.max_iter)  # type: ignore[type-var]
            count = 1 if targets.ndim == 1 else targets.shape[1]
            if np.size(self.alpha) not in (1, count):
                raise ValueError(
                    f"Number of targets and number of penalties do not correspond: {np.size(self.alpha)} != {count}. "
                    "Give one alpha, or one for each target."
                )
            solution = ridge(
                X,
                targets,
                self.alpha,
                solver=solver,
                tol=self.tol,
                fit_intercept=self.fit_intercept,
                sample_weight=weights,
                lazy_coef=self.lazy_coef,
                device=self.device,
                generator=self._generator(),
                progress=False,
            )
            self._adopt(solution, X)
            ran = type(solution.solver)
            is_named = isinstance(self.solver, str) and type(self._solver()) is ran
            self.solver_ = self.solver if is_named else _SOLVER_NAMES.get(ran, ran.__name__.lower())
            self.n_iter_ = np.full(count, max(1, solution.steps), dtype=np.int32)
        return self


class Ridge(Regressor, _FixedAlpha):
    """This is `sklearn.linear_model.Ridge`, solved by `ridge`.

    The arguments and attributes are scikit-learn's. These differ:

    Args:
        tol: the relative error of the coefficients. None means `ridge`'s default.
        solver: scikit-learn's names, or any of this package's solvers.
        positive: must be False.
        device: where to solve. The attributes are NumPy arrays in any case.
        lazy_coef: on wide X, keep the duals and a copy of X in place of `coef_`, which is formed each time that it is
            read. That suits thousands of targets.

    Attributes:
        converged_: whether every target met `tol`.
        error_bound_: for each target, a bound on the relative error of its coefficients.
    """


class RidgeClassifier(Classifier, _FixedAlpha):
    """This is `sklearn.linear_model.RidgeClassifier`, solved by `ridge`. It differs as `Ridge` does."""

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        class_weight: Any = None,
        solver: Any = "auto",
        positive: bool = False,
        random_state: Any = None,
        device: Any = None,
        lazy_coef: bool = False,
    ) -> None:
        super().__init__(
            alpha,
            fit_intercept=fit_intercept,
            copy_X=copy_X,
            max_iter=max_iter,
            tol=tol,
            solver=solver,
            positive=positive,
            random_state=random_state,
            device=device,
            lazy_coef=lazy_coef,
        )
        self.class_weight = class_weight
