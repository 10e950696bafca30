"""There are two systems of units, and only this module converts between them.

In the design's units the largest weight is 1, and an extreme X has been multiplied by a power of two, so that its
squares stay in range. With W for the user's largest weight and s for that power,

    A = s·X·√(w / W),        the design's alpha = alpha·s² / W,        the user's coef = s·(the design's coef).

Each factor is applied on its own, since s² may overflow where the result does not.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from .._backend.host import Array

Values = TypeVar("Values", float, Array, Tensor)

# Past this multiple of ‖A‖_F², coef is proportional to 1 / alpha to thirty digits, and solving would only underflow.
_LARGEST_RELATIVE_ALPHA = 1e30
_ALPHA_RANGE = 1e-300, 1e300  # within float64's, so that a positive alpha stays positive and finite


@dataclass(frozen=True)
class Units:
    """`Units` convert between the user's units and those of one design."""

    max_weight: float  # W
    range_scale: float  # s
    squared_norm: float  # ‖A‖_F², or an estimate of it, which sets the largest alpha that is solved for

    @property
    def _largest_alpha(self) -> float:
        return _LARGEST_RELATIVE_ALPHA * self.squared_norm or math.inf

    @property
    def rescales_x(self) -> bool:
        return self.range_scale != 1

    @property
    def log_alpha_factor(self) -> float:
        """Return the log of the design's alpha, less that of the user's."""
        return 2 * math.log(self.range_scale) - math.log(self.max_weight)

    def converted_alpha(self, alpha: Array) -> Array:
        """Return the design's alphas for these of the user's, limited only by float64's range."""
        converted = alpha * self.range_scale / self.max_weight * self.range_scale
        return np.clip(converted, _ALPHA_RANGE[0] * (alpha > 0), _ALPHA_RANGE[1])

    def design_alpha(self, alpha: Array) -> Array:
        """Return the design's alphas to solve at. A huge one is capped, and `coef_factor` makes up for that."""
        return np.minimum(self.converted_alpha(alpha), self._largest_alpha)

    def is_capped(self, design_alpha: Array) -> Array:
        """Return which of the design's alphas stand in for larger ones."""
        return design_alpha == self._largest_alpha

    def coef_factor(self, alpha: Array) -> Array:
        """Return what takes the coefficients at `design_alpha(alpha)` to the user's, before any penalty factors."""
        for_capped = self._largest_alpha * self.max_weight / self.range_scale / alpha
        return np.where(self.converted_alpha(alpha) > self._largest_alpha, for_capped, self.range_scale)

    def dual_factor(self, coef_factor: Values) -> Values:
        """Return what takes the dual to the user's, given what takes the coefficients there."""
        return coef_factor * self.range_scale

    def user_coef(self, coef: Values) -> Values:
        """Convert coefficients that were found at `converted_alpha`."""
        return coef * self.range_scale

    def design_coef(self, coef: Values) -> Values:
        """Undo `user_coef`."""
        return coef / self.range_scale

    def user_entries(self, entries: Values) -> Values:
        """Convert values of X before it is weighted, or anything that is proportional to them."""
        return entries / self.range_scale

    def user_norm(self, norm: Values) -> Values:
        """Convert the norm of a column of A, or a singular value."""
        return norm * math.sqrt(self.max_weight) / self.range_scale

    def user_alpha(self, alpha: Values) -> Values:
        """Convert an alpha, or anything that is added to one, such as a squared norm or an eigenvalue."""
        return alpha * self.max_weight / self.range_scale / self.range_scale

    def times_weight(self, values: Values) -> Values:
        """Convert something that is proportional to the weights, such as a weighted sum of squares of y."""
        return values * self.max_weight

    def over_weight(self, values: Values) -> Values:
        """Convert something that is inversely proportional to the weights, such as the variance of a fitted value."""
        return values / self.max_weight
