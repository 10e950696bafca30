"""Choosing alpha."""

from .choose import CVResult, choose_and_fit

__all__ = ["CVResult", "choose_and_fit"]
