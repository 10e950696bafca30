"""These estimators are drop-in replacements for scikit-learn's ridge estimators."""

try:
    from sklearn.utils.validation import validate_data as _validate_data  # noqa: F401  (new in 1.6)
except ImportError as error:
    raise ImportError(
        "torchsketchridge.sklearn needs scikit-learn 1.6 or newer: pip install 'scikit-learn>=1.6', "
        "or install the extra, torchsketchridge[sklearn]."
    ) from error

from ._cv import RidgeClassifierCV, RidgeCV
from ._fixed import Ridge, RidgeClassifier

__all__ = ["Ridge", "RidgeCV", "RidgeClassifier", "RidgeClassifierCV"]

for _estimator in (Ridge, RidgeCV, RidgeClassifier, RidgeClassifierCV):
    _estimator.__module__ = __name__  # so that pickles name the public path
