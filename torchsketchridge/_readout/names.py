"""Every batch of a stream must have the same names for its columns."""

import json
from dataclasses import astuple, dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .._backend.host import CPU
from .._checks.containers import refuse_categories
from .._checks.names import Names, check_aligned, check_same_dims, check_same_names, dims_of, feature_names, row_index


@dataclass(frozen=True)
class ColumnNames:
    """These are the first names that were seen, as text or integers, so that they can be saved."""

    features: Names = None
    targets: Names = None
    dims: Names = None  # of features in an xarray

    @staticmethod
    def of(*names: Names) -> "ColumnNames":
        return ColumnNames(*(own and tuple(map(_plain, own)) for own in names))

    def __add__(self, later: "ColumnNames") -> "ColumnNames":
        """Refuse names that disagree, and fill in those that were not yet known."""
        check_same_dims(later.dims, self.dims, "features")
        check_same_names(later.features, self.features, "features")
        check_same_names(later.targets, self.targets, "targets")
        return ColumnNames(self.features or later.features, self.targets or later.targets, self.dims or later.dims)

    def encoded(self) -> Tensor:
        """Return the names as JSON in bytes, since a state holds only tensors."""
        return torch.tensor(list(json.dumps(astuple(self)).encode()), dtype=torch.uint8, device=CPU)

    @staticmethod
    def decoded(text: Tensor) -> "ColumnNames":
        return ColumnNames.of(*json.loads(text.to(CPU).numpy().tobytes()))


def _plain(name: Any) -> Any:
    if name is None or type(name) is str:
        return name
    return int(name) if isinstance(name, Integral) else str(name)


def checked_names(features: Any, targets: Any, weights: Any, groups: Any) -> ColumnNames:
    """Check all that a batch's containers say about it, and return the names of its columns."""
    dims = dims_of(features)
    refuse_categories(features, "features")
    row_dims = dims if dims and len(dims) == 2 else None  # more dimensions are positions, and not a batch of problems
    check_aligned(row_index(features), row_dims, targets=targets, sample_weight=weights, groups=groups)
    return ColumnNames.of(feature_names(features), feature_names(targets), dims)
