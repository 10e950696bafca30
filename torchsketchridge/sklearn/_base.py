"""What the four estimators share: scikit-learn's conventions for data, arguments and attributes."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn import exceptions
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils import check_random_state, compute_sample_weight
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from .. import _warnings
from .._checks import check_weights
from .._solution import Solution
from .._solvers import PCG, Exact, Solver

_SOLVERS = {
    "auto": None,
    "cholesky": Exact(),
    "svd": Exact(),
    **dict.fromkeys(("sparse_cg", "lsqr", "sag", "saga"), PCG()),
}


class ConvergenceWarning(_warnings.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Matches filters for either library's warning."""


@contextlib.contextmanager
def fitting(estimator: BaseEstimator) -> Iterator[None]:
    """Warn in scikit-learn's category, and keep an earlier fit if this one fails."""
    earlier, token = dict(vars(estimator)), _warnings.miss_category.set(ConvergenceWarning)
    try:
        with torch.no_grad():
            yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(earlier)
        raise
    finally:
        _warnings.miss_category.reset(token)


class LinearModel(BaseEstimator):
    solver: Any
    random_state: Any
    fit_intercept: bool

    def _validate(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        # ridge finds NaN in a pass that it makes anyway, and reads any dtype and layout without a copy.
        return validate_data(
            self, X, y, accept_sparse=["csr", "csc", "coo"], ensure_all_finite=False, multi_output=True, **checks
        )

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None]:
        """X, y, y as numbers, and the weights."""
        raise NotImplementedError

    def _weights(self, sample_weight: Any, rows: int) -> np.ndarray | None:
        if np.asarray(sample_weight).ndim > 1:
            raise ValueError("Sample weights must be 1D array or scalar: give sample_weight one number for each row.")
        weights = check_weights(sample_weight, (rows,), torch.device("cpu"))
        return None if weights is None else weights.numpy()

    def _solver(self) -> Solver | None:
        if isinstance(self.solver, Solver):
            return self.solver
        if not isinstance(self.solver, str) or self.solver not in _SOLVERS:
            raise ValueError(
                f"solver must be one of {', '.join(map(repr, _SOLVERS))}, or Exact(), PCG() or Sketch(size); "
                f"got {self.solver!r}."
            )
        return _SOLVERS[self.solver]

    def _generator(self) -> torch.Generator:
        """Without a `random_state` the seed is fixed, because scikit-learn's default fit is repeatable."""
        state = self.random_state
        seed = 0 if state is None else state if isinstance(state, numbers.Integral) else None
        return torch.Generator().manual_seed(int(check_random_state(state).randint(2**31) if seed is None else seed))

    def _adopt(self, solution: Solution) -> None:
        coef = solution.coef.cpu().numpy().T
        self.coef_ = coef.ravel() if coef.ndim == 2 and len(coef) == 1 else coef
        self.intercept_ = solution.intercept.cpu().numpy()[()] if self.fit_intercept else 0.0

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return np.asarray(X @ self.coef_.T) + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None]:
        X, y = self._validate(X, y, y_numeric=True)
        return X, y, y, self._weights(sample_weight, X.shape[0])

    def predict(self, X: Any) -> np.ndarray:
        """The predicted targets."""
        return self._scores(X)


class Classifier(ClassifierMixin, LinearModel):
    class_weight: Any

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None]:
        X, y = self._validate(X, y)
        self._label_binarizer = LabelBinarizer(pos_label=1, neg_label=-1)
        signs = self._label_binarizer.fit_transform(y)
        self.classes_ = self._label_binarizer.classes_
        if not self._is_multilabel:
            y = column_or_1d(y, warn=True)
        weights = self._weights(sample_weight, X.shape[0])
        if self.class_weight:
            weights = compute_sample_weight(self.class_weight, y) * (1 if weights is None else weights)
        return X, y, signs, weights

    @property
    def _is_multilabel(self) -> bool:
        return self._label_binarizer.y_type_.startswith("multilabel")

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class; with two classes, one score that is positive for `classes_[1]`."""
        return self._scores(X)

    def predict(self, X: Any) -> np.ndarray:
        """The predicted labels."""
        scores = self.decision_function(X)
        if self._is_multilabel:
            return self._label_binarizer.inverse_transform(np.where(scores > 0, 1.0, -1.0))
        return self.classes_[scores.argmax(1) if scores.ndim == 2 else (scores > 0) * (len(self.classes_) - 1)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags
