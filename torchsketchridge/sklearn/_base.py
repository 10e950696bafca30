"""The four estimators share scikit-learn's conventions for data, arguments and attributes."""

import contextlib
import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn import exceptions
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils import check_array, check_consistent_length, check_random_state, compute_sample_weight
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
from torch import Tensor

from .._api.predict import predict
from .._api.results import Solution
from .._backend.memory import refusing_exhaustion
from .._backend.warnings import ConvergenceWarning as MissWarning
from .._backend.warnings import miss_category
from .._checks.containers import column_names, is_known, masked_error, unwrap
from .._checks.names import check_aligned, check_same_dims, check_same_names, dims_of, feature_names, row_index
from .._checks.values import check_weights
from .._solvers import PCG, CoordinateDescent, Exact, Solver
from .._storage import normalise
from .._storage.chunked import ChunkedArray
from .._storage.forms import OWN_FORMS

_SPARSE = ["csr", "csc", "coo"]
_SOLVERS = {
    "auto": None,
    "cholesky": Exact(),
    "svd": Exact(),
    "coordinate_descent": CoordinateDescent(),
    **dict.fromkeys(("sparse_cg", "lsqr", "sag", "saga"), PCG()),
}


class ConvergenceWarning(MissWarning, exceptions.ConvergenceWarning):
    """This warning matches the filters for either library's own."""


@contextlib.contextmanager
def fitting(estimator: BaseEstimator) -> Iterator[None]:
    """Warn in scikit-learn's category, and keep an earlier fit if this one fails."""
    earlier = dict(vars(estimator))
    token = miss_category.set(ConvergenceWarning)
    try:
        with torch.no_grad():
            yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(earlier)
        raise
    finally:
        miss_category.reset(token)


def _as_attribute(coef: Tensor) -> np.ndarray:
    """Return coefficients in the shape of `coef_`."""
    rows = coef.cpu().numpy().T
    return rows.ravel() if rows.ndim == 2 and len(rows) == 1 else rows


class LinearModel(BaseEstimator):
    """This base reads data and sets attributes as scikit-learn's linear models do."""

    solver: Any
    random_state: Any
    fit_intercept: bool
    lazy_coef = False  # for an estimator that was saved without it
    _lazy_fit: Solution | None = None  # in place of `coef_`

    if not TYPE_CHECKING:  # which would otherwise allow any attribute

        def __getattr__(self, name: str) -> Any:
            if name != "coef_" or self._lazy_fit is None:
                return self.__getattribute__(name)  # which raises
            coef = _as_attribute(self._lazy_fit.coef)
            coef.flags.writeable = False  # since a change to it would be lost
            return coef

    def _plain(self, X: Any, reset: bool) -> Any:
        """Return X as `ridge` would read it. scikit-learn checks its names, and plain arrays, in its own words."""
        if isinstance(X, OWN_FORMS):
            raise ValueError(
                f"X is a {type(X).__name__}, which scikit-learn's tools cannot split or check: call ridge or ridge_cv, "
                "or pass one array."
            )
        is_plain = isinstance(X, np.ndarray) and not (np.ma.is_masked(X) or (X.dtype == object and X.ndim == 1))
        is_rows = isinstance(X, list | tuple) and len(X) and hasattr(X[0], "shape")
        is_container = isinstance(X, np.ndarray | Tensor) or is_rows or is_known(X)
        if is_plain or issparse(X) or not is_container:
            return validate_data(self, X, accept_sparse=_SPARSE, ensure_all_finite=not reset, reset=reset)
        plain = normalise(unwrap(X, "X"))  # as in scikit-learn, categories that are numbers count as numbers
        if isinstance(plain, Tensor):
            plain = plain.detach().to_dense().cpu()
            plain = (plain.float() if plain.is_floating_point() and plain.itemsize < 4 else plain).numpy()
        is_table = column_names(X) is not None and X.shape == plain.shape
        if is_table:  # names come first, since a frame that was reindexed by the wrong ones is full of NaN
            validate_data(self, X, skip_check_array=True, reset=reset)
        if not isinstance(plain, ChunkedArray):
            plain = check_array(plain, accept_sparse=_SPARSE, ensure_all_finite=not reset, estimator=self)
        if not is_table:
            validate_data(self, np.broadcast_to(0.0, plain.shape), skip_check_array=True, reset=reset)
        return plain

    def _validate(self, X: Any, y: Any, sample_weight: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        """Return X and y checked, and record X's names and width."""
        # ridge finds NaN in a pass that it makes anyway, and reads any dtype and layout without a copy.
        check_aligned(row_index(X), dims_of(X), only_warn=True, y=y, sample_weight=sample_weight)
        for name, values in (("y", y), ("sample_weight", sample_weight)):
            if np.ma.is_masked(values):
                raise masked_error(name)
        if y is None:
            raise ValueError(f"This {type(self).__name__} estimator requires y to be passed, but the target y is None.")
        y = validate_data(self, y=y.detach().cpu() if isinstance(y, Tensor) else y, multi_output=True, **checks)
        self._dims = dims_of(X)
        names = feature_names(X)
        X = self._plain(X, reset=True)
        self._other_names = None if hasattr(self, "feature_names_in_") else names  # scikit-learn checks only text
        check_consistent_length(np.broadcast_to(0.0, X.shape), y)
        return X, y

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None]:
        """Return X, y, y as numbers, and the weights."""
        raise NotImplementedError

    def _weights(self, sample_weight: Any, rows: int) -> np.ndarray | None:
        if np.asarray(sample_weight).ndim > 1:
            raise ValueError("Sample weights must be 1D array or scalar: give sample_weight one number for each row.")
        weights = check_weights(sample_weight, (rows,), torch.device("cpu"))
        return None if weights is None else weights.numpy()

    def _solver(self) -> Solver | None:
        """Return the solver that `solver` names, or None for the default."""
        if isinstance(self.solver, Solver):
            return self.solver
        if not isinstance(self.solver, str) or self.solver not in _SOLVERS:
            raise ValueError(
                f"solver must be one of {', '.join(map(repr, _SOLVERS))}, or a solver such as Exact(); "
                f"got {self.solver!r}."
            )
        return _SOLVERS[self.solver]

    def _generator(self) -> torch.Generator:
        """Return the fit's generator. Without a `random_state` its seed is fixed, so that fits repeat."""
        state = self.random_state
        seed = 0 if state is None else state if isinstance(state, numbers.Integral) else None
        return torch.Generator().manual_seed(int(check_random_state(state).randint(2**31) if seed is None else seed))

    def _adopt(self, solution: Solution, X: Any) -> None:
        """Set `coef_`, `intercept_` and the report from a solution on X, in scikit-learn's shapes."""
        self.__dict__.pop("_lazy_fit", None)
        if solution._lazy_coef is None:
            self.coef_ = _as_attribute(solution.coef)
        else:
            self.__dict__.pop("coef_", None)
            own = X if isinstance(X, ChunkedArray) else X.copy() if issparse(X) else np.array(X, order="K")
            lazy_coef = solution._lazy_coef.on(normalise(own))
            # With one target, its results are to be flat.
            self._lazy_fit = replace(
                solution, coef=torch.empty(0), intercept=solution.intercept.squeeze(), _lazy_coef=lazy_coef
            )
        self.intercept_ = solution.intercept.cpu().numpy()[()] if self.fit_intercept else 0.0
        self.converged_, self.error_bound_ = solution.converged, solution.error_bound.cpu().numpy()[()]

    def _scores(self, X: Any) -> np.ndarray:
        """Return X @ coef_.T + intercept_, once X has been checked against the fit."""
        check_is_fitted(self)
        check_same_dims(dims_of(X), getattr(self, "_dims", None), "X")
        names = feature_names(X)
        X = self._plain(X, reset=False)
        check_same_names(names, getattr(self, "_other_names", None), "X", may_rename=True)
        if self._lazy_fit is not None and "coef_" not in vars(self):
            scores = self._lazy_fit.predict(X).cpu().numpy()
            change = self.intercept_ - self._lazy_fit.intercept.cpu().numpy()  # by the user
            return (scores + change).astype(np.result_type(scores, X.dtype), copy=False)
        if isinstance(X, ChunkedArray):
            coef = torch.tensor(self.coef_.T, device="cpu")
            return predict(X, coef, coef.new_zeros(coef.shape[1:]), 0).numpy() + self.intercept_
        return np.asarray(X @ self.coef_.T) + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    """A regressor fits y as it is."""

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None]:
        X, y = self._validate(X, y, sample_weight, y_numeric=True)
        return X, y, y, self._weights(sample_weight, X.shape[0])

    @refusing_exhaustion
    def predict(self, X: Any) -> np.ndarray:
        """Return the predicted targets."""
        return self._scores(X)


class Classifier(ClassifierMixin, LinearModel):
    """A classifier fits targets of ±1 for each class."""

    class_weight: Any

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None]:
        X, y = self._validate(X, y, sample_weight)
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

    @refusing_exhaustion
    def decision_function(self, X: Any) -> np.ndarray:
        """Return a score for each class; with two classes, one score that is positive for `classes_[1]`."""
        return self._scores(X)

    def _decisions(self, X: Any) -> np.ndarray:
        """Return the scores that decide the labels."""
        return self.decision_function(X)

    @refusing_exhaustion
    def predict(self, X: Any) -> np.ndarray:
        """Return the predicted labels."""
        scores = self._decisions(X)
        if self._is_multilabel:
            return self._label_binarizer.inverse_transform(np.where(scores > 0, 1.0, -1.0))
        return self.classes_[scores.argmax(1) if scores.ndim == 2 else (scores > 0) * (len(self.classes_) - 1)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags
