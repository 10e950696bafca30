"""scikit-learn's scorers, applied to held-out predictions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import make_scorer, mean_absolute_error
from torch import Tensor

from .._selection.losses import Loss
from .._warnings import warn

_METRIC_SCORER = type(make_scorer(mean_absolute_error))


class _PassThrough(BaseEstimator):
    """Scorers want an estimator and its input. This one's input is the scores."""

    def fit(self, scores: np.ndarray, y: np.ndarray) -> "_PassThrough":
        return self

    def decision_function(self, scores: np.ndarray) -> np.ndarray:
        return scores


class PassThroughRegressor(RegressorMixin, _PassThrough):
    def predict(self, scores: np.ndarray) -> np.ndarray:
        return scores


class PassThroughClassifier(ClassifierMixin, _PassThrough):
    def __init__(self, classes: np.ndarray, is_multilabel: bool) -> None:
        self.classes, self.is_multilabel, self.classes_ = classes, is_multilabel, classes

    def predict(self, scores: np.ndarray) -> np.ndarray:
        if self.is_multilabel:
            return (scores > 0).astype(int)
        return self.classes[scores.argmax(1) if scores.ndim == 2 else (scores > 0) * (len(self.classes) - 1)]


def needs_only_scores(scoring: Any) -> bool:
    """Whether a scorer is a metric of the predictions. Any other function may look at the estimator, or at X."""
    return scoring is None or isinstance(scoring, str | _METRIC_SCORER)


class ScorerLoss(Loss):
    """The negative of a scorer, which sees the user's own labels."""

    first_wins_ties = True
    weighs_splits_equally = True

    def __init__(
        self,
        scorer: Callable[..., float],
        estimator: Any,
        *,
        is_flat: bool,
        per_target: bool,
        mean_weight: float | None,
    ) -> None:
        """`mean_weight` is None if the scorer is to get no weights."""
        self._scorer, self._estimator, self._is_flat, self._per_target = scorer, estimator, is_flat, per_target
        self._mean_weight = mean_weight if _takes_weights(scorer) else None

    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        targets, options = y.cpu().numpy(), {}
        if self._mean_weight is not None:
            options["sample_weight"] = shares.cpu().numpy() * len(shares) * self._mean_weight
        scores = [self._scores(found, targets, options) for found in predictions.transpose(0, 1).cpu().numpy()]
        return -torch.from_numpy(np.array(scores, dtype=float)).to(y.device).expand(predictions.shape[1:])

    def _scores(self, predictions: np.ndarray, targets: np.ndarray, options: dict[str, Any]) -> list[float]:
        if not np.isfinite(predictions).all():
            return [np.nan] * (predictions.shape[1] if self._per_target else 1)
        by_column = self._per_target or self._is_flat
        pairs = zip(predictions.T, targets.T, strict=True) if by_column else [(predictions, targets)]
        return [self._score(found, self._estimator.predict(truth), options) for found, truth in pairs]

    def _score(self, scores: np.ndarray, truth: np.ndarray, options: dict[str, Any]) -> float:
        """A scorer may refuse one alpha's predictions, as a deviance does negative ones. That alpha then loses."""
        try:
            return self._scorer(self._estimator, scores, truth, **options)
        except ValueError as error:
            warn(f"Scoring failed, so that alpha is passed over: {error}", UserWarning)
            return np.nan


def _takes_weights(scorer: Any) -> bool:
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(parameter.name == "sample_weight" or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
