"""A folder for each solver. All of them see X through the design, and answer to one certificate."""

from typing import Any

from .attempts import solve_to_tol
from .base import Solver, Workspace
from .direct.exact import Exact
from .krylov.pcg import PCG
from .sketch.estimator import Sketch, solve_by_sketch
from .sweeps.coordinate_descent import CoordinateDescent
from .system import Fit, System

__all__ = [
    "PCG",
    "CoordinateDescent",
    "Exact",
    "Fit",
    "Sketch",
    "Solver",
    "System",
    "Workspace",
    "check_solver",
    "solve_system",
]


def check_solver(solver: Any) -> None:
    if solver is not None and not isinstance(solver, Exact | CoordinateDescent | PCG | Sketch):
        raise ValueError(
            f"solver must be None or an instance: Exact(), CoordinateDescent(), PCG() or Sketch(size). Got {solver!r}."
        )


def solve_system(workspace: Workspace, system: System, solver: Solver | None) -> Fit:
    """Solve a system in the design's units, with this solver or the default."""
    if isinstance(solver, Sketch):
        return solve_by_sketch(workspace, system, solver)
    return solve_to_tol(workspace, system, solver)
