"""Choosing alpha."""

from .choose import CVResult, ridge_cv

__all__ = ["CVResult", "ridge_cv"]
