"""scikit-learn's scorers are applied here to held-out predictions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.utils.metaestimators import available_if
from torch import Tensor

from .._backend.warnings import warn
from .._held_out.losses import Loss
from ._probabilities import logit_map, logits_of, probabilities

_METRIC_SCORER = type(make_scorer(mean_absolute_error))


class _PassThrough(BaseEstimator):
    """A scorer wants an estimator and its input, so this estimator's input is the scores themselves."""

    def fit(self, scores: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> "_PassThrough":
        self._targets, self._weights = y, sample_weight
        return self

    def decision_function(self, scores: np.ndarray) -> np.ndarray:
        return scores


class PassThroughRegressor(RegressorMixin, _PassThrough):
    """This regressor predicts the scores that it is given."""

    def predict(self, scores: np.ndarray) -> np.ndarray:
        return scores


class PassThroughClassifier(ClassifierMixin, _PassThrough):
    """This classifier predicts the classes of the scores that it is given."""

    def __init__(self, classes: np.ndarray, is_multilabel: bool, probability: bool, fit_intercept: bool) -> None:
        self.classes = classes
        self.is_multilabel = is_multilabel
        self.classes_ = classes
        self.probability = probability
        self.fit_intercept = fit_intercept

    @available_if(lambda self: self.probability)
    def predict_proba(self, scores: np.ndarray) -> np.ndarray:
        """Calibrate these held-out scores as far as that can be done without the fit to all rows."""
        found, signs = (torch.tensor(part, device="cpu").view(len(scores), -1) for part in (scores, self._targets))
        weights = torch.tensor(np.ones(len(scores)) if self._weights is None else self._weights, device="cpu")
        kind = {"has_intercept": self.fit_intercept, "is_multilabel": self.is_multilabel}
        affine, _ = logit_map(found, signs, weights, None, warns=False, **kind)
        return probabilities(logits_of(scores, affine), len(self.classes), self.is_multilabel)

    def predict(self, scores: np.ndarray) -> np.ndarray:
        if self.is_multilabel:
            return (scores > 0).astype(int)
        return self.classes[scores.argmax(1) if scores.ndim == 2 else (scores > 0) * (len(self.classes) - 1)]


def needs_only_scores(scoring: Any) -> bool:
    """Return whether a scorer is a metric of the predictions. Any other function may look at the estimator, or at X."""
    return scoring is None or isinstance(scoring, str | _METRIC_SCORER)


def needs_spread(scorer: Any, estimator: Any) -> bool:
    """Return whether a scorer may say nothing where y is constant, as R² and the area under a curve do."""
    metric = getattr(getattr(scorer, "_score_func", None), "__name__", None)
    if metric is None:  # the estimator's own score is accuracy or R²
        return not is_classifier(estimator)
    return not (metric in ("accuracy_score", "zero_one_loss") or metric.endswith("_error"))


class ScorerLoss(Loss):
    """This loss is the negative of a scorer, which sees the user's own labels."""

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
        """Take a `mean_weight` of None if the scorer is to get no weights."""
        self._scorer = scorer
        self._estimator = estimator
        self._is_flat = is_flat
        self._per_target = per_target
        self.needs_spread = needs_spread(scorer, estimator)
        self._mean_weight = mean_weight if _takes_weights(scorer) else None

    def __call__(self, predictions: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        targets = y.cpu().numpy()
        options = {}
        if self._mean_weight is not None:
            options["sample_weight"] = shares.cpu().numpy() * len(shares) * self._mean_weight
        scores = [self._scores(found, targets, options) for found in predictions.transpose(0, 1).cpu().numpy()]
        return -torch.from_numpy(np.array(scores, dtype=float)).to(y.device).expand(predictions.shape[1:])

    def _scores(self, predictions: np.ndarray, targets: np.ndarray, options: dict[str, Any]) -> list[float]:
        """Return the scores of one alpha's predictions: one for each target, or one for all."""
        if not np.isfinite(predictions).all():
            return [np.nan] * (predictions.shape[1] if self._per_target else 1)
        by_column = self._per_target or self._is_flat
        pairs = zip(predictions.T, targets.T, strict=True) if by_column else [(predictions, targets)]
        return [self._score(found, truth, options) for found, truth in pairs]

    def _score(self, scores: np.ndarray, truth: np.ndarray, options: dict[str, Any]) -> float:
        """Return one score, or NaN if the scorer refuses these predictions, as a deviance does negative ones.

        That alpha then loses.
        """
        try:
            estimator = self._estimator.fit(scores, truth, **options)
            return self._scorer(estimator, scores, estimator.predict(truth), **options)
        except ValueError as error:
            warn(f"Scoring failed, so that alpha is passed over: {error}", UserWarning)
            return np.nan


def _takes_weights(scorer: Any) -> bool:
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(parameter.name == "sample_weight" or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
