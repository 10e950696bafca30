"""Every warning is raised through this module, so that it points at the user's own line."""

import contextlib
import contextvars
import os
import sys
import warnings

import torch


class ConvergenceWarning(UserWarning):
    """A solve missed its tolerance, or a sketch diverged. The message gives the cause and the cure."""


# The estimators swap in a subclass that scikit-learn's own filters match too.
miss_category: contextvars.ContextVar[type[Warning]] = contextvars.ContextVar("miss", default=ConvergenceWarning)


def warn(message: str, category: type[Warning] | None = None) -> None:
    """Warn, pointing at the first caller outside this package and torch."""
    package = os.path.dirname(os.path.dirname(__file__))
    inside = (package + os.sep, os.path.dirname(torch.__file__) + os.sep, contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category or miss_category.get(), stacklevel=level)
