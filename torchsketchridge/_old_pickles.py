"""A pickle names each class by its module. This keeps the names in the pickles of released versions importable."""

import importlib
import sys
from types import ModuleType

from ._storage import ColumnShard, LazyColumns


class _Record:
    """Stands in for an inner class that is gone. The object that held it reads what it needs from its attributes."""


_CLASSES: dict[str, dict[str, type]] = {
    "_features": {},
    "_features.base": {"Moments": _Record},
    "_features.dense": {"Dense": _Record},
    "_features.lazy": {"LazyColumns": LazyColumns, "Lazy": _Record},
    "_features.shard": {"ColumnShard": ColumnShard, "Shard": _Record},
    "_features.sparse": {"Sparse": _Record, "_Compressed": _Record},
    "_distributed": {"Ranks": _Record},
    "_readout.rows": {"RowStore": _Record},
    "_readout.moments": {"RowMoments": _Record},
    "_solvers.exact": {"ExactEngine": _Record},
    "_solvers.factors": {"Gram": _Record, "Orthogonal": _Record, "Spectrum": _Record},
}


def install() -> None:
    for path, classes in _CLASSES.items():
        name = f"{__package__}.{path}"
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError:
            module = sys.modules[name] = ModuleType(name)
        vars(module).update(classes)
