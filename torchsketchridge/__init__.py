"""Fast, checked ridge regression for wide data."""

from . import _old_pickles, theory
from ._api import RidgeProblem, ridge, ridge_cv
from ._probabilities import sampling_probabilities
from ._readout import Accumulator, SketchedRidgeHead
from ._selection import CVResult
from ._solution import Solution
from ._solvers import PCG, CoordinateDescent, Exact, Sketch, Solver
from ._storage import ColumnBlocks, ColumnShard, LazyColumns
from ._warnings import ConvergenceWarning
from .theory._covariance import SketchCovariance, sketch_covariance

_old_pickles.install()

__version__ = "0.1.0"

__all__ = [
    "PCG",
    "Accumulator",
    "CVResult",
    "ColumnBlocks",
    "ColumnShard",
    "ConvergenceWarning",
    "CoordinateDescent",
    "Exact",
    "LazyColumns",
    "RidgeProblem",
    "Sketch",
    "SketchCovariance",
    "SketchedRidgeHead",
    "Solution",
    "Solver",
    "ridge",
    "ridge_cv",
    "sampling_probabilities",
    "sketch_covariance",
    "theory",
]
