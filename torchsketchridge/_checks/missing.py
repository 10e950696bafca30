"""`missing` says where values may be missing, and `missing_value` how they are marked in X."""

import math
import numbers
from typing import Any, Literal

import torch
from torch import Tensor

Missing = Literal["y", "X", "both"] | None


def check_missing(missing: Any, missing_value: Any) -> None:
    """Refuse an unknown choice, and a code that would have no effect."""
    if missing is not None and not (isinstance(missing, str) and missing in ("y", "X", "both")):
        raise ValueError(f"missing must be None, 'y', 'X' or 'both', got {missing!r}.")
    if isinstance(missing_value, bool) or not isinstance(missing_value, numbers.Real):
        raise ValueError(f"missing_value must be a number, such as -9 or NaN; got {missing_value!r}.")
    if not math.isnan(missing_value) and missing not in ("X", "both"):
        raise ValueError("missing_value marks values of X, so it needs missing='X' or 'both'. In y, use NaN.")


def refuse_code_in_y(y: Tensor, weights: Tensor | None, missing_value: float) -> None:
    """Refuse a y that is said to have gaps, and holds X's code for them in a row that counts, but no NaN."""
    if math.isnan(missing_value) or y.isnan().any():
        return
    used = y if weights is None else y[weights > 0]
    if (used.double() == missing_value).any():
        raise ValueError(
            f"y holds {missing_value:g} and no NaN, but missing_value marks values of X alone. If those values of y "
            "are missing, replace them by NaN. If they are real, pass missing='X'."
        )


def without_nan(y: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return the (n, k) targets with each NaN replaced by one of their own values, and a mask of those observed.

    The mask is None if nothing is missing.
    """
    observed = ~y.isnan()
    is_used = observed if weights is None else observed & (weights > 0)[:, None]
    if not is_used.any(0).all():
        target = int((~is_used.any(0)).nonzero()[0])
        raise ValueError(f"y has no value for target {target} in any row of positive weight: drop that target.")
    filled = torch.where(observed, y, y.detach().take_along_dim(is_used.byte().argmax(0, keepdim=True), 0))
    return filled, None if observed.all() else observed
