"""Fast, checked ridge regression for wide data."""

from ._features import ColumnShard, LazyColumns
from ._probabilities import sampling_probabilities
from ._ridge import ridge
from ._solution import Solution
from ._solvers import PCG, Exact, Sketch
from ._warnings import ConvergenceWarning
