"""A file for each solver. All of them see X only through the design, and answer to one certificate."""

from typing import Any

from .automatic import Automatic
from .base import Solver, Workspace
from .direct import orthogonal as orthogonal  # registers its methods
from .direct.exact import Exact
from .krylov.pcg import PCG
from .sketch.estimator import Sketch
from .sweeps.coordinate_descent import CoordinateDescent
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
