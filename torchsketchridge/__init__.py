"""Fast, checked ridge regression for wide data."""

from . import theory
from ._features import ColumnShard, LazyColumns
from ._probabilities import sampling_probabilities
from ._readout import Accumulator, SketchedRidgeHead
from ._ridge import ridge
from ._selection import CVResult, ridge_cv
from ._solution import Solution
from ._solvers import PCG, Exact, Sketch, Solver
from ._warnings import ConvergenceWarning
from .theory._covariance import SketchCovariance, sketch_covariance

__version__ = "0.1.0"

__all__ = [
    "PCG",
    "Accumulator",
    "CVResult",
    "ColumnShard",
    "ConvergenceWarning",
    "Exact",
    "LazyColumns",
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
