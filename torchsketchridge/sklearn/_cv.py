"""The estimators that choose alpha."""

import numbers
from typing import Any

import numpy as np
import torch
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV, check_cv
from sklearn.utils import check_scalar

from .._fit import solve
from .._inputs import Inputs, Options
from .._selection.choose import choose_and_fit
from .._selection.grid import default_alphas, look_past_edge
from .._selection.method import Task
from .._selection.refits import Folds, make_splits
from ._base import Classifier, LinearModel, Regressor, fitting
from ._fixed import Ridge, RidgeClassifier
from ._scoring import ScorerLoss


class _ChosenAlpha(LinearModel):
    alphas: Any
    scoring: Any
    cv: Any
    store_cv_results: bool
    tol: float | None
    device: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Choose alpha, fit the model, and return it. If this fails, an earlier fit is kept."""
        is_split = not (self.cv is None or isinstance(self.cv, str))
        per_target = getattr(self, "alpha_per_target", False)
        if self.store_cv_results and self.cv is not None:
            raise ValueError("cv!=None and store_cv_results=True are incompatible: leave cv as None.")
        if per_target and is_split:
            raise ValueError("cv!=None and alpha_per_target=True are incompatible: use cv=None or cv='auto'.")
        if getattr(self, "gcv_mode", None) not in (None, "auto", "svd", "eigen"):
            raise ValueError("gcv_mode must be None, 'auto', 'svd' or 'eigen'. They all give the same result here.")
        alphas = self._checked_alphas(allow_zero=is_split)
        with fitting(self):
            self.__dict__.pop("cv_results_", None)
            X, y, targets, weights = self._prepare(X, y, sample_weight)
            options = Options(
                solver=self._solver(),
                tol=self.tol,
                fit_intercept=self.fit_intercept,
                sample_weight=weights,
                device=self.device,
                generator=self._generator(),
                progress=False,
            )
            inputs = Inputs(type(self).__name__, X, options)
            if is_split:
                self._search_splits(inputs, alphas, y, targets, weights)
            else:
                self._leave_one_out(inputs, alphas, targets, weights, per_target and targets[0].size > 1)
        return self

    def _checked_alphas(self, allow_zero: bool) -> np.ndarray | None:
        if self.alphas is None:
            return None
        alphas = [self.alphas] if np.ndim(self.alphas) == 0 else list(self.alphas)
        for index, alpha in enumerate(alphas):
            name = "alphas" if len(alphas) == 1 else f"alphas[{index}]"
            check_scalar(alpha, name, numbers.Real, min_val=0.0, include_boundaries="left" if allow_zero else "neither")
        return np.array(alphas, dtype=np.float64)

    def _leave_one_out(
        self, inputs: Inputs, alphas: Any, targets: np.ndarray, weights: np.ndarray | None, per_target: bool
    ) -> None:
        scorer = None if self.scoring is None else check_scoring(self, self.scoring)
        loss = None
        if scorer is not None or self.store_cv_results:
            is_multilabel = self._is_multilabel if isinstance(self, Classifier) else None
            loss = ScorerLoss(
                scorer, targets, weights, is_multilabel=is_multilabel, per_target=per_target, keep=self.store_cv_results
            )
        result = choose_and_fit(inputs, targets, alphas, self.cv or "loo", loss or "mse", per_target)
        self._adopt(result.solution)
        self.alpha_ = result.alpha.cpu().numpy() if isinstance(result.alpha, torch.Tensor) else result.alpha
        # scikit-learn's default score sums weighted squares, and divides by the number of rows.
        unit = 1.0 if scorer is not None or weights is None else weights.mean()
        self.best_score_ = -unit * result.losses[result.resolved].amin(0).cpu().numpy()
        if loss is not None and loss.residuals is not None:
            results = self._cv_results(inputs, result.alphas.cpu().numpy(), loss, targets, weights)
            self.cv_results_ = (results[:, 0] if targets.ndim == 1 else results).astype(self.coef_.dtype)

    def _cv_results(
        self, inputs: Inputs, alphas: np.ndarray, loss: ScorerLoss, targets: np.ndarray, weights: np.ndarray | None
    ) -> np.ndarray:
        """(rows, targets, alphas): weighted squared errors, or predictions if there is a scorer."""
        targets = targets.reshape(len(targets), -1)
        residuals = np.zeros((*targets.shape, len(alphas)))
        place = np.unique(alphas, return_inverse=True)[1]
        residuals[loss.live] = np.concatenate(loss.residuals or [], 1).transpose(0, 2, 1)[:, :, place]
        if self.scoring is None:
            return residuals**2 * (1 if weights is None else weights[:, None, None])
        predictions = targets[:, :, None] - residuals
        if not loss.live.all():  # a row of zero weight is already left out of the full fit
            for index, alpha in enumerate(alphas.tolist()):
                with inputs.working():
                    solution = solve(inputs, inputs.call(targets, alpha), alpha)
                    fitted = inputs.single.fitted(solution.coef, solution.intercept)
                predictions[~loss.live, :, index] = fitted.cpu().numpy()[~loss.live]
        return predictions

    def _search_splits(
        self, inputs: Inputs, alphas: Any, y: np.ndarray, targets: np.ndarray, weights: np.ndarray | None
    ) -> None:
        """As in scikit-learn, each split is scored on a real estimator, so that any scorer works."""
        problem = inputs.single
        grid = default_alphas(problem.mean_square) if alphas is None else alphas
        splits = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(inputs.X, y))
        shared = {name: getattr(self, name) for name in ("fit_intercept", "tol", "solver", "random_state", "device")}
        estimator = (RidgeClassifier if is_classifier(self) else Ridge)(**shared)
        search = GridSearchCV(estimator, {"alpha": grid.tolist()}, cv=splits, scoring=self.scoring, refit=False)
        search.fit(inputs.X, y, **({} if weights is None else {"sample_weight": weights}))
        self.alpha_, self.best_score_ = search.best_params_["alpha"], search.best_score_
        call = inputs.call(targets, float(self.alpha_))
        with inputs.working():
            usable = [split for split in splits if weights is None or all(weights[rows].any() for rows in split)]
            if alphas is not None and usable:
                folds = Folds(problem, make_splits(usable, problem))
                look_past_edge(folds, Task(problem, call.y), grid, call.penalties)
            self._adopt(solve(inputs, call, self.alpha_))


class RidgeCV(Regressor, _ChosenAlpha):
    """`sklearn.linear_model.RidgeCV`, solved by `ridge_cv`.

    The arguments and attributes are scikit-learn's. These differ:

    Args:
        alphas: None gives a grid that follows the data's scale. A choice at the edge of any other grid warns if
            an alpha beyond it is better.
        cv: also takes `"auto"`, which estimates leave-one-out where the exact way is slow, and `"gcv"`.
        gcv_mode: accepted, and without effect.
        tol: as in `Ridge`.
        solver: as in `Ridge`.
        random_state: as in `Ridge`.
        device: as in `Ridge`.
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
        tol: float | None = None,
        solver: Any = "auto",
        random_state: Any = None,
        device: Any = None,
    ) -> None:
        self.alphas, self.fit_intercept, self.scoring, self.cv = alphas, fit_intercept, scoring, cv
        self.gcv_mode, self.store_cv_results, self.alpha_per_target = gcv_mode, store_cv_results, alpha_per_target
        self.tol, self.solver, self.random_state, self.device = tol, solver, random_state, device


class RidgeClassifierCV(Classifier, _ChosenAlpha):
    """`sklearn.linear_model.RidgeClassifierCV`, solved by `ridge_cv`. It differs as `RidgeCV` does."""

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        class_weight: Any = None,
        store_cv_results: bool = False,
        tol: float | None = None,
        solver: Any = "auto",
        random_state: Any = None,
        device: Any = None,
    ) -> None:
        self.alphas, self.fit_intercept, self.scoring, self.cv = alphas, fit_intercept, scoring, cv
        self.class_weight, self.store_cv_results = class_weight, store_cv_results
        self.tol, self.solver, self.random_state, self.device = tol, solver, random_state, device
