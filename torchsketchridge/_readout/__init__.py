"""The head, and the ways that data reaches it."""

from .accumulator import Accumulator
from .head import SketchedRidgeHead

__all__ = ["Accumulator", "SketchedRidgeHead"]
