"""scikit-learn's scorers, applied to leave-one-out predictions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from torch import Tensor

from .._selection.losses import Loss


class _PassThroughRegressor(RegressorMixin, BaseEstimator):
    """Scorers want an estimator and its input. This one's input is the predictions."""

    def predict(self, scores: np.ndarray) -> np.ndarray:
        return scores

    decision_function = predict


class _PassThroughClassifier(ClassifierMixin, BaseEstimator):
    def __init__(self, classes: int, is_multilabel: bool) -> None:
        self.classes, self.is_multilabel, self.classes_ = classes, is_multilabel, np.arange(classes)

    def decision_function(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def predict(self, scores: np.ndarray) -> np.ndarray:
        return (scores > 0).astype(int) if scores.ndim == 1 or self.is_multilabel else scores.argmax(1)


class ScorerLoss(Loss):
    """The negative of a scorer, or squared error without one. It can keep the residuals that it sees."""

    first_wins_ties = True

    def __init__(
        self,
        scorer: Callable[..., float] | None,
        targets: np.ndarray,
        weights: np.ndarray | None,
        *,
        is_multilabel: bool | None,  # None for a regressor
        per_target: bool,
        keep: bool,
    ) -> None:
        self._scorer, self._per_target = scorer, per_target
        self.live = np.ones(len(targets), dtype=bool) if weights is None else weights > 0
        self._truth = targets[self.live]
        self._estimator: Any = _PassThroughRegressor()
        if is_multilabel is not None:
            self._estimator = _PassThroughClassifier(max(2, targets.shape[1]), is_multilabel)
            self._truth = self._estimator.predict(self._truth[:, 0] if targets.shape[1] == 1 else self._truth)
        self._options = {} if weights is None or not _takes_weights(scorer) else {"sample_weight": weights[self.live]}
        self.residuals: list[np.ndarray] | None = [] if keep else None

    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        residuals = y[:, None] - predictions
        if self.residuals is not None:
            self.residuals.append(residuals.cpu().numpy())
        if self._scorer is None:
            return torch.tensordot(shares, residuals.square(), 1)
        scores = np.array([self._score(scores) for scores in predictions.transpose(0, 1).cpu().numpy()])
        return -torch.from_numpy(scores).to(residuals).expand(residuals.shape[1:])

    def _score(self, predictions: np.ndarray) -> list[float]:
        assert self._scorer is not None
        if not np.isfinite(predictions).all():
            return [np.nan] * (predictions.shape[1] if self._per_target else 1)
        if self._per_target:
            pairs = list(zip(predictions.T, self._truth.reshape(predictions.shape).T, strict=True))
        else:
            pairs = [(predictions[:, 0] if self._truth.ndim == predictions.shape[1] == 1 else predictions, self._truth)]
        return [self._scorer(self._estimator, scores, truth, **self._options) for scores, truth in pairs]


def _takes_weights(scorer: Any) -> bool:
    if scorer is None:
        return False
    parameters = inspect.signature(scorer).parameters.values()
    return any(parameter.name == "sample_weight" or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
