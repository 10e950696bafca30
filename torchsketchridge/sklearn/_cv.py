"""These estimators choose alpha."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
import torch
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneOut, StratifiedGroupKFold, check_cv
from sklearn.utils import check_scalar
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._api.cv_options import CVOptions, Predict
from .._api.problem import SingleUseProblem
from .._api.results import Solution, weighted_residuals
from .._backend.memory import refusing_exhaustion
from .._checks.names import check_aligned, dims_of, row_index
from .._checks.values import check_flag
from .._held_out.base import FEWEST_ROWS_TO_SCORE, typical_size
from .._held_out.losses import is_constant_within
from .._held_out.spec import check_alpha_count
from .._held_out.splits import CV_FORMS, ask_for_splits, groups_for_splitter, within_limit
from .._selection.grid import default_alphas
from .._storage.chunked import ChunkedArray
from ._base import Classifier, LinearModel, Regressor, fitting
from ._fixed import Ridge, RidgeClassifier
from ._probabilities import logit_map, logits_of, probabilities
from ._routing import Metadata, route, router
from ._scoring import PassThroughClassifier, PassThroughRegressor, ScorerLoss, needs_only_scores, needs_spread

# From then on, GridSearchCV hands the weights to its scorer too.
_SPLITS_ARE_SCORED_WITH_WEIGHTS = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 7)


@dataclass(frozen=True)
class _Data:
    """This is what one call of `fit` was given, checked."""

    problem: SingleUseProblem
    X: Any
    y: np.ndarray  # as it was given
    targets: np.ndarray  # y as numbers: ±1 for classes
    weights: np.ndarray | None
    metadata: Metadata

    @property
    def columns(self) -> np.ndarray:
        """Return the targets as (n, k)."""
        return self.targets.reshape(len(self.targets), -1)


class _ChosenAlpha(LinearModel):
    """This base chooses alpha from shared held-out predictions where it can, and otherwise by `GridSearchCV`."""

    alphas: Any
    scoring: Any
    cv: Any
    store_cv_results: bool
    tol: float | None
    device: Any
    probability = False

    @refusing_exhaustion
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Any:
        """Choose alpha, fit the model, and return it. If this fails, an earlier fit is kept.

        `params` may hold `groups`. With metadata routing on, they go to the splitter and the scorer.
        """
        is_split = not (self.cv is None or isinstance(self.cv, str))
        per_target = getattr(self, "alpha_per_target", False)
        if self.store_cv_results and self.cv is not None:
            raise ValueError("cv!=None and store_cv_results=True are incompatible: leave cv as None.")
        if per_target and isinstance(self.cv, numbers.Integral | LeaveOneOut):  # scikit-learn's own tests require this
            raise ValueError(
                "cv!=None and alpha_per_target=True are incompatible for a number or LeaveOneOut: pass a splitter "
                "such as cv=KFold(5), or cv=None to leave one out."
            )
        if getattr(self, "gcv_mode", None) not in (None, "auto", "svd", "eigen"):
            raise ValueError("gcv_mode must be None, 'auto', 'svd' or 'eigen'. They all give the same result here.")
        check_flag(self.probability, "probability")
        alphas = self._checked_alphas(allow_zero=is_split)
        metadata = route(self, sample_weight, params)
        with fitting(self):
            for name in ("cv_results_", "temperature_", "_logit_map"):
                self.__dict__.pop(name, None)
            check_aligned(row_index(X), dims_of(X), only_warn=True, groups=metadata.groups)
            X, y, targets, weights = self._prepare(X, y, sample_weight)
            problem = SingleUseProblem(
                type(self).__name__,
                X,
                solver=self._solver(),
                tol=self.tol,
                fit_intercept=self.fit_intercept,
                sample_weight=weights,
                device=self.device,
                generator=self._generator(),
                progress=False,
            )
            data = _Data(problem, X, y, targets, weights, metadata)
            splits = self._splits(X, y, metadata) if is_split else None
            per_target = per_target and data.columns.shape[1] > 1
            if splits is None or self._may_share_work(splits, targets, weights, metadata, per_target):
                self._choose(data, alphas, splits, per_target)
            else:
                self._search_with_estimators(data, alphas, splits)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the router that sends `fit`'s metadata to the scorer and the splitter."""
        return router(self)

    def _splits(self, X: Any, y: np.ndarray, metadata: Metadata) -> list[Any]:
        """Return the splits as row numbers, from whatever NumPy would take as an index."""
        cv = self.cv
        rows = np.arange(len(y))
        if isinstance(cv, numbers.Integral) and metadata.groups is not None:
            cv = (StratifiedGroupKFold if is_classifier(self) and y.ndim == 1 else GroupKFold)(cv)
        elif not hasattr(cv, "split") and metadata.groups is not None:
            raise ValueError("groups has no effect on splits that are given as indices: drop it, or pass a splitter.")
        X = np.broadcast_to(0.0, X.shape) if isinstance(X, ChunkedArray) else X
        if hasattr(cv, "split") or isinstance(cv, numbers.Integral):
            groups = {} if metadata.groups is None else {"groups": groups_for_splitter(metadata.groups)}
            splitter = check_cv(cv, y, classifier=is_classifier(self))
            cv = ask_for_splits(splitter, X, y, **(metadata.for_splitter | groups))
        elif not isinstance(cv, Iterable):
            raise ValueError(f"{CV_FORMS}; got {cv!r}.")
        return [tuple(rows[np.asarray(part)] if len(part) else part for part in split) for split in within_limit(cv)]

    def _checked_alphas(self, allow_zero: bool) -> np.ndarray | None:
        """Return the candidates, refusing bad ones in scikit-learn's own words."""
        if self.alphas is None:
            return None
        check_alpha_count(self.alphas)
        alphas = [self.alphas] if np.ndim(self.alphas) == 0 else list(self.alphas)
        for index, alpha in enumerate(alphas):
            name = "alphas" if len(alphas) == 1 else f"alphas[{index}]"
            check_scalar(alpha, name, numbers.Real, min_val=0.0, include_boundaries="left" if allow_zero else "neither")
        return np.array(alphas, dtype=np.float64)

    def _may_share_work(
        self, splits: list[Any], targets: np.ndarray, weights: np.ndarray | None, metadata: Metadata, per_target: bool
    ) -> bool:
        """Return whether held-out scores from the whole X give what an estimator on each split would."""
        is_plain = (
            needs_only_scores(self.scoring)
            and not metadata.for_scorer
            and not getattr(self.solver, "is_estimator", False)
        )
        if per_target and not is_plain:
            raise ValueError("alpha_per_target with splits needs a scoring by name or from make_scorer, and no Sketch.")
        if is_plain and needs_spread(check_scoring(self, self.scoring), self):
            # Such a scorer gives NaN on one row, and nothing useful where y is constant. The shared work passes over a
            # few lone rows, or pools all rows. If most splits are tiny, the result is scikit-learn's, with its warning.
            tests = [test for _, test in splits]
            tested = [test for test in tests if len(test) > 1]
            has_lone_rows = min(map(len, tests), default=0) == 1 and typical_size(tests) >= FEWEST_ROWS_TO_SCORE
            if has_lone_rows or is_constant_within(targets.reshape(len(targets), -1), tested):
                return True
        if per_target or not is_plain or not (weights is None or weights.all()):
            return per_target
        if not splits or any(len(targets[test]) < 3 or not len(targets[train]) for train, test in splits):
            return False
        # An estimator that has not seen a class has no score for it.
        return not is_classifier(self) or all((np.ptp(targets[train], axis=0) > 0).all() for train, _ in splits)

    def _loss(self, data: _Data, has_splits: bool, per_target: bool) -> Any:
        """Return the loss that scikit-learn would judge by: squared error, or the negative of a scorer."""
        metadata, weights = data.metadata, data.weights
        if self.scoring is None and not has_splits:
            return "mse"
        if metadata.for_scorer:
            raise ValueError(f"The scorer can get {list(metadata.for_scorer)} only with splits: give cv a splitter.")
        is_weighted = metadata.weighs_scorer
        if is_weighted is None:
            is_weighted = not has_splits or _SPLITS_ARE_SCORED_WITH_WEIGHTS
        estimator: Any = PassThroughRegressor()
        if isinstance(self, Classifier):
            estimator = PassThroughClassifier(self.classes_, self._is_multilabel, self.probability, self.fit_intercept)
        return ScorerLoss(
            check_scoring(estimator, self.scoring),
            estimator,
            is_flat=data.targets.ndim == 1 or (isinstance(self, Classifier) and data.targets.shape[1] == 1),
            per_target=per_target,
            mean_weight=float(weights[weights > 0].mean()) if weights is not None and is_weighted else None,
        )

    def _choose(self, data: _Data, alphas: np.ndarray | None, splits: list[Any] | None, per_target: bool) -> None:
        """Choose from held-out predictions that share one factorisation, and fit."""
        loss = self._loss(data, splits is not None, per_target)
        predict = Predict.AT_BEST if self.probability else Predict.AT_NONE
        cv_options = CVOptions(
            alphas=alphas,
            cv=splits or self.cv or "loo",
            groups=data.metadata.groups if splits is None else None,
            loss=loss,
            alpha_per_target=per_target,
            lazy_coef=self.lazy_coef,
            predict=Predict.AT_EVERY if self.store_cv_results else predict,
        )
        result = data.problem.choose(data.targets, cv_options)
        assert result.solution is not None
        self._adopt(result.solution, data.X)
        self.alpha_ = result.alpha.cpu().numpy() if isinstance(result.alpha, torch.Tensor) else result.alpha
        # scikit-learn's default score sums weighted squares, and divides by the number of rows.
        unit = data.weights.mean() if loss == "mse" and data.weights is not None and result.cv != "reml" else 1.0
        self.best_score_ = -unit * result.losses[result.resolved].amin(0).cpu().numpy()
        if (predictions := result.predictions) is None:
            return
        if self.store_cv_results:
            self.cv_results_ = self._cv_results(data, predictions.cpu().numpy()).astype(self.error_bound_.dtype)
        if self.probability:
            best = result.alphas.tolist().index(self.alpha_)
            self._calibrate(data, result.solution, predictions[..., best] if self.store_cv_results else predictions)

    def _cv_results(self, data: _Data, predictions: np.ndarray) -> np.ndarray:
        """Return weighted squared errors, or the predictions if there is a scorer. Both have y's shape, then alphas."""
        if self.scoring is not None:
            return predictions
        squares = (data.targets[..., None] - predictions) ** 2
        if data.weights is None:
            return squares
        weights = data.weights.reshape(-1, *[1] * data.targets.ndim)
        return np.where(weights > 0, squares, 0) * weights

    def _search_with_estimators(self, data: _Data, alphas: np.ndarray | None, splits: list[Any]) -> None:
        """Score each split on a real estimator, as scikit-learn does, so that any scorer works. Then fit."""
        problem = data.problem
        weights = data.weights
        metadata = data.metadata
        if isinstance(data.X, ChunkedArray):
            raise ValueError("These splits need a copy of X for each, and X is on disk: load it, or use ridge_cv.")
        usable = [split for split in splits if weights is None or all(weights[rows].any() for rows in split)]
        grid = self._default_grid(data, usable) if alphas is None else alphas
        shared = {name: getattr(self, name) for name in ("fit_intercept", "tol", "solver", "random_state", "device")}
        estimator: Any = (RidgeClassifier if is_classifier(self) else Ridge)(**shared)
        candidates = {"alpha": grid.tolist()}
        if self.probability and self.scoring is not None:  # the scorer may ask for probabilities
            estimator = RidgeClassifierCV(probability=True, **shared)
            candidates = {"alphas": np.maximum(grid, np.finfo(float).tiny).tolist()}
        # The splits have had their metadata. Routing is left on only if the scorer is still to get some.
        is_routed = self.scoring is not None and (metadata.weighs_scorer is not None or bool(metadata.for_scorer))
        with sklearn.config_context(enable_metadata_routing=is_routed):
            estimator = estimator.set_fit_request(sample_weight=True) if is_routed else estimator
            search = GridSearchCV(estimator, candidates, cv=splits, scoring=self.scoring, refit=False)
            search.fit(data.X, data.y, **metadata.for_scorer, **({} if weights is None else {"sample_weight": weights}))
        self.alpha_, self.best_score_ = float(grid[search.best_index_]), search.best_score_
        if alphas is not None and usable:
            problem.check_edge(data.targets, self.alpha_, alphas, usable)
        solution = problem.solve(data.targets, self.alpha_, lazy_coef=self.lazy_coef)
        if self.probability:
            self._calibrate(data, solution, problem.held_out(data.targets, self.alpha_, cv=usable))
        self._adopt(solution, data.X)

    @staticmethod
    def _default_grid(data: _Data, splits: list[Any]) -> np.ndarray:
        """Return the default grid, extended as far as the squared error on these splits calls for."""
        if not splits:
            with data.problem.opened() as problem:
                return default_alphas(problem.mean_square)
        cv_options = CVOptions(cv=splits, refit=False, predict=Predict.AT_NONE)
        return data.problem.choose(data.targets, cv_options).alphas.cpu().numpy()

    def _calibrate(self, data: _Data, solution: Solution, scores: torch.Tensor) -> None:
        """Fit the map from scores to logits, given the solution's held-out scores."""
        signs = torch.tensor(data.columns, device="cpu")
        weights = torch.tensor(np.ones(len(signs)) if data.weights is None else data.weights, device="cpu")
        kind = {"has_intercept": self.fit_intercept, "is_multilabel": getattr(self, "_is_multilabel", False)}
        residuals = weighted_residuals(solution, signs.device)
        self._logit_map, self.temperature_ = logit_map(
            scores.cpu().reshape(signs.shape), signs, weights, residuals, **kind
        )


class RidgeCV(Regressor, _ChosenAlpha):
    """This is `sklearn.linear_model.RidgeCV`, solved by `ridge_cv`.

    The arguments and attributes are scikit-learn's. These differ:

    Args:
        alphas: None gives a grid that follows the data's scale. A choice at the edge of any other grid warns if
            an alpha beyond it is better.
        cv: also takes the names that `ridge_cv` does, such as `"auto"`, which estimates leave-one-out where the exact
            way is slow.
        gcv_mode: accepted, and without effect.
        tol: as in `Ridge`.
        solver: as in `Ridge`.
        random_state: as in `Ridge`.
        device: as in `Ridge`.
        lazy_coef: as in `Ridge`.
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
        lazy_coef: bool = False,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.gcv_mode = gcv_mode
        self.store_cv_results = store_cv_results
        self.alpha_per_target = alpha_per_target
        self.tol = tol
        self.solver = solver
        self.random_state = random_state
        self.device = device
        self.lazy_coef = lazy_coef


class RidgeClassifierCV(Classifier, _ChosenAlpha):
    """This is `sklearn.linear_model.RidgeClassifierCV`, solved by `ridge_cv`.

    It differs as `RidgeCV` does, and has one more argument.

    Args:
        probability: calibrate the scores as `SketchedRidgeHead` does, and offer `predict_proba`. `predict` then gives
            the likeliest class, while `coef_` and `decision_function` stay as they are. `temperature_` is the overall
            scale of the map.
    """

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
        probability: bool = False,
        lazy_coef: bool = False,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.class_weight = class_weight
        self.store_cv_results = store_cv_results
        self.probability = probability
        self.tol = tol
        self.solver = solver
        self.random_state = random_state
        self.device = device
        self.lazy_coef = lazy_coef

    def _offers_probabilities(self) -> bool:
        if not self.probability:
            raise AttributeError("predict_proba needs RidgeClassifierCV(probability=True).")
        return True

    @available_if(_offers_probabilities)
    @refusing_exhaustion
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class, or of each label if there are several a row."""
        check_is_fitted(self, "temperature_", msg="Fit this %(name)s with probability=True first.")
        return probabilities(self._decisions(X), len(self.classes_), self._is_multilabel)

    def _decisions(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        if hasattr(self, "_logit_map"):
            return logits_of(scores, self._logit_map)
        return scores / getattr(self, "temperature_", 1)  # which is the whole map of a model that format 2 saved
