"""Data reaches the head as features, from a loader, or through an accumulator."""

from .accumulator import Accumulator
from .head import SketchedRidgeHead

__all__ = ["Accumulator", "SketchedRidgeHead"]
