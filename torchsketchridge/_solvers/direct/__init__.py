"""The direct solver factorises a Gram matrix, or X itself."""

from ..._plan.solves import Algorithm
from ..attempts import Correctors, solve_to_tol
from ..base import Workspace
from ..system import Fit, System
from .exact import Direct, Exact, SpotChecked
from .orthogonal import Extended, Truncated

DIRECT_CORRECTORS: Correctors = {
    Algorithm.GRAM: Direct,
    Algorithm.SPOT_CHECKED_GRAM: SpotChecked,
    Algorithm.QR: Extended,
    Algorithm.TRUNCATED_SVD: Truncated,
}


def solve_directly(workspace: Workspace, system: System) -> Fit:
    """Solve by `Exact`. The sampling schemes call this, and cannot import the solvers that sample."""
    return solve_to_tol(workspace, system, Exact(), DIRECT_CORRECTORS)
