"""Values are matched by position, so names of rows or columns that disagree are refused here."""

import re
from numbers import Integral
from typing import Any

import numpy as np

from .._backend.warnings import warn
from .containers import column_names, library_of

Names = tuple[Any, ...] | None  # None within it stands for a column that has no name


def _labels(value: Any, axis: int) -> Any:
    """Return a container's labels along one axis, or None if it has none."""
    library = library_of(value)
    if library == "anndata" and hasattr(value, "obs_names"):
        return (value.obs_names, value.var_names)[axis]
    if library == "xarray" and axis < value.ndim <= 2:
        return value.indexes.get(value.dims[axis])
    if axis:
        return column_names(value)
    return getattr(value, "index", None) if library == "pandas" else None


def feature_names(X: Any) -> Names:
    """Return the names of X's columns, or None. Labelled rows in a list must agree on them."""
    if hasattr(X, "_feature_names"):
        return X._feature_names
    if isinstance(X, list | tuple) and len(X) and (first := entry_names(X[0])) is not None:
        for number, row in enumerate(X):
            check_same_names(entry_names(row), first, f"Row {number}")
        return first
    names = _labels(X, 1)
    return None if names is None else tuple(names)


def entry_names(vector: Any) -> Names:
    """Return the labels of one row, or of a vector with a value for each column."""
    is_vector = library_of(vector) in ("pandas", "xarray") and getattr(vector, "ndim", 0) == 1
    holds_rows = is_vector and vector.dtype == object and len(vector) and not np.isscalar(np.asarray(vector)[0])
    names = _labels(vector, 0) if is_vector and not holds_rows else None
    return None if names is None else tuple(names)


def check_same_order(vector: Any, columns: Names, name: str) -> None:
    """Refuse an argument with a value for each column, if it is labelled by their names in another order."""
    names = entry_names(vector)
    if names is None or columns is None:
        return
    shared = set(names) & set(columns)
    if shared == set(names) or any(isinstance(label, str) for label in shared):
        check_same_names(names, columns, name)


def row_index(X: Any) -> Any:
    """Return the pandas index of X's rows, or None."""
    return X._row_index if hasattr(X, "_row_index") else _labels(X, 0)


def dims_of(value: Any) -> Names:
    """Return the names of an xarray's dimensions, unless xarray made them up."""
    dims = tuple(value.dims) if library_of(value) == "xarray" and hasattr(value, "shape") else ()
    return dims if dims and not any(re.fullmatch(r"dim_\d+", str(dim)) for dim in dims) else None


def check_same_dims(found: Names, fitted: Names, name: str) -> None:
    """Refuse rows whose dimension of features has changed places with another."""
    if found and fitted and len(fitted) > 1 and (fitted[-1] in found[:-1] or found[-1] in fitted[:-1]):
        raise ValueError(
            f"{name} has the dimensions {found}, where {fitted} were expected, with the features last. Pass "
            f"{name}.transpose(..., {fitted[-1]!r})."
        )


def check_same_names(found: Names, fitted: Names, name: str, *, may_rename: bool = False) -> None:
    """Refuse columns that have moved or have other names. With `may_rename`, a new name only warns."""
    if found is None or fitted is None or found == fitted or len(found) != len(fitted):
        return
    pairs = enumerate(zip(found, fitted, strict=True))
    changed = [(place, new, old) for place, (new, old) in pairs if new is not None and old is not None and new != old]
    known = set(fitted)
    is_permuted = set(found) == known
    for place, new, old in changed:
        if new in known and (is_permuted or not isinstance(new, Integral)):  # numbering may just start elsewhere
            raise ValueError(
                f"{name} has its columns in another order: column {place} is {new!r}, where {old!r} was expected. "
                f"Select them in the first order, as in {name}[columns]."
            )
    if not changed:
        return
    place, new, old = changed[0]
    cause = f"Column {place} of {name} is named {new!r}, where {old!r} was expected."
    if not (may_rename or _is_unnamed(found, fitted) or _is_unnamed(fitted, found)):
        raise ValueError(f"{cause} Give it the first names if it holds the same features, or pass a plain array.")
    warn(f"{cause} It is read as that.", UserWarning)


def _is_unnamed(names: tuple[Any, ...], others: tuple[Any, ...]) -> bool:
    """Return whether these are only the numbers that a frame gets by default, which say nothing against real names."""
    return names == tuple(range(len(names))) and not any(isinstance(other, Integral) for other in others)


def check_aligned(index: Any, dims: Names, *, only_warn: bool = False, **others: Any) -> Any:
    """Compare the labels of X's rows with those of these arguments, and return the first index that there is.

    Rows are never aligned by their labels, because after `reset_index` their positions are right.
    """
    owner = "X"
    for name, value in others.items():
        _check_sample_dim(dims, dims_of(value), name)
        own = row_index(value)
        if index is None:
            index, owner = own, name
        elif own is not None and len(own) == len(index) and not _are_equal(own, index):
            message = (
                f"The index of {name} differs from that of {owner}, and rows are matched by position. If the order "
                "is right, as it is after reset_index, pass plain arrays. If not, align them, as with "
                f"{name}.loc[{owner}.index]."
            )
            if not (only_warn or _is_unlabelled(own, index) or _is_unlabelled(index, own)):
                raise ValueError(message)
            warn(message, UserWarning)
    return index


def _are_equal(index: Any, other: Any) -> bool:
    """Return whether two indexes hold the same labels, perhaps in other dtypes or time zones."""
    return index.equals(other) or index.to_flat_index().astype(object).equals(other.to_flat_index().astype(object))


def _is_unlabelled(index: Any, other: Any) -> bool:
    """Return whether an index only counts the rows, and the other is no reordering of it.

    Position is then all there is.
    """
    return all(label == row for row, label in enumerate(index)) and set(other) != set(range(len(index)))


def _check_sample_dim(of_x: Names, dims: Names, name: str) -> None:
    """Refuse an xarray whose dimension of samples is not where X has it."""
    if not (of_x and dims and len(of_x) > 1):
        return
    place = min(len(of_x) - 2, len(dims) - 1)
    is_moved = dims[place] != of_x[-2] and of_x[-2] in dims
    if is_moved or dims[place] == of_x[-1]:
        raise ValueError(
            f"X has the dimensions {of_x}, and {name} has {dims}, so their rows do not match. Use transpose to put "
            "the samples before the features or targets in both."
        )
