"""The matrix that the solvers see: X with its weights, its unpenalised span and its column scales applied."""

from .build import build_design
from .design import Design
from .projector import Projector
from .targets import Targets, normalise_targets

__all__ = ["Design", "Projector", "Targets", "build_design", "normalise_targets"]
