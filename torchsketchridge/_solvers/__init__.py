"""Each solver has a folder. All of them see X through the design, and answer to one certificate."""

from typing import Any

from .._plan.solves import Algorithm
from .attempts import Correctors, solve_to_tol
from .base import AUTOMATIC, Solver, Workspace
from .direct import DIRECT_CORRECTORS
from .direct.exact import Exact
from .krylov.pcg import PCG, Krylov
from .sketch.estimator import Sketch, solve_by_sketch
from .sweeps.coordinate_descent import CoordinateDescent, Sweeping
from .system import Fit, System

__all__ = [
    "AUTOMATIC",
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

_CORRECTORS: Correctors = {Algorithm.SWEEPS: Sweeping, Algorithm.KRYLOV: Krylov, **DIRECT_CORRECTORS}


def check_solver(solver: Any) -> None:
    """Refuse anything but None or an instance of one of the solvers."""
    if solver is not None and (not isinstance(solver, Solver) or type(solver) is Solver):
        raise ValueError(
            f"solver must be None or an instance: Exact(), CoordinateDescent(), PCG() or Sketch(size). Got {solver!r}."
        )


def solve_system(workspace: Workspace, system: System, solver: Solver) -> Fit:
    """Solve a system in the design's units."""
    if isinstance(solver, Sketch):
        return solve_by_sketch(workspace, system, solver)
    return solve_to_tol(workspace, system, solver, _CORRECTORS)
