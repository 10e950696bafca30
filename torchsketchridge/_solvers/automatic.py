"""The default solver."""

from dataclasses import dataclass

from .._plan import solves as plan
from .base import Solver, Workspace
from .direct.exact import run_attempts
from .system import Fit, System


@dataclass(frozen=True, eq=False)
class Automatic(Solver):
    """What `solver=None` stands for: the attempts that the plan expects to be fastest."""

    def _solve(self, workspace: Workspace, system: System) -> Fit:
        return run_attempts(workspace, system, self, plan.by_default)
