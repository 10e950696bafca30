"""The design is the matrix that solvers see: X with its weights, unpenalised span and column scales applied."""

from .._storage.base import Columns, Footprint, Rounding
from .build import build_design
from .design import Design
from .projector import Projector
from .targets import Targets, normalise_targets
from .units import Units

__all__ = [
    "Columns",
    "Design",
    "Footprint",
    "Projector",
    "Rounding",
    "Targets",
    "Units",
    "build_design",
    "normalise_targets",
]
