"""A file for each solver. All of them see X only through the design, and answer to one certificate."""

from typing import Any

from . import orthogonal as orthogonal  # registers its methods
from .automatic import Automatic
from .base import Solver, Workspace
from .coordinate_descent import CoordinateDescent
from .exact import Exact
from .pcg import PCG
from .sketch import Sketch
from .system import Fit, System

__all__ = [
    "PCG",
    "Automatic",
    "CoordinateDescent",
    "Exact",
    "Fit",
    "Sketch",
    "Solver",
    "System",
    "Workspace",
    "check_solver",
]


def check_solver(solver: Any) -> None:
    if solver is not None and not isinstance(solver, Solver):
        raise ValueError(
            f"solver must be None or an instance: Exact(), CoordinateDescent(), PCG() or Sketch(size). Got {solver!r}."
        )
