"""torchsketchridge solves ridge regression on wide data quickly, and checks every answer."""

import sys

from . import _migrations, theory
from ._api.functions import ridge, ridge_cv
from ._api.problem import RidgeProblem
from ._api.results import CVResult, Solution
from ._backend.warnings import ConvergenceWarning
from ._readout import Accumulator, SketchedRidgeHead
from ._readout.settings import Report as _Report
from ._solvers import PCG, CoordinateDescent, Exact, Sketch, Solver
from ._storage import ColumnBlocks, ColumnShard, Gram, LazyColumns
from ._storage.chunked import ChunkedArray as _ChunkedArray
from .theory._covariance import SketchCovariance, sketch_covariance
from .theory._probabilities import sampling_probabilities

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
    "Gram",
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


def _publish() -> None:
    """Give each public class its public path, which pickles then name, so that its file is free to move."""
    classes: dict[str, type] = {"ChunkedArray": _ChunkedArray, "Report": _Report}  # public objects can hold these
    for module, names in ((sys.modules[__name__], __all__), (theory, theory.__all__)):
        for name in names:
            if isinstance(item := getattr(module, name), type) and name not in classes:
                item.__module__ = module.__name__
                classes[name] = item
    _migrations.keep_released_names(classes)


_publish()
