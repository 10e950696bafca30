"""These tools apply the paper's theory: the effective dimension, the variance criterion, and the bounds."""

from ._bounds import SizeBound, risk_bound, size_bound, steps_for
from ._covariance import variance_criterion
from ._dimension import effective_dimension

__all__ = ["SizeBound", "effective_dimension", "risk_bound", "size_bound", "steps_for", "variance_criterion"]
