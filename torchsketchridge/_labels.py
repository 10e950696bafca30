"""The names of a container's rows and columns. Values are matched by position, so names that disagree are a fault."""

from numbers import Integral
from typing import Any

from ._containers import column_names, library_of
from ._warnings import warn

Names = tuple[Any, ...] | None  # None within it stands for a column that has no name


def _labels(value: Any, axis: int) -> Any:
    library = library_of(value)
    if library == "anndata" and hasattr(value, "obs_names"):
        return (value.obs_names, value.var_names)[axis]
    if library == "xarray" and axis < value.ndim <= 2:
        return value.indexes.get(value.dims[axis])
    if axis:
        return column_names(value)
    return getattr(value, "index", None) if library == "pandas" else None


def feature_names(X: Any) -> Names:
    if hasattr(X, "_feature_names"):
        return X._feature_names
    if isinstance(X, list | tuple) and len(X) and (first := entry_names(X[0])) is not None:
        for number, row in enumerate(X):
            check_same_names(entry_names(row), first, f"Row {number}")
        return first
    names = _labels(X, 1)
    return None if names is None else tuple(names)


def entry_names(vector: Any) -> Names:
    """Those of one labelled row, or of a value for each column."""
    is_vector = library_of(vector) in ("pandas", "xarray") and getattr(vector, "ndim", 0) == 1
    names = _labels(vector, 0) if is_vector and vector.dtype != object else None
    return None if names is None else tuple(names)


def check_same_order(vector: Any, columns: Names, name: str) -> None:
    """For an argument with a value for each column, if it is labelled by their names."""
    names = entry_names(vector)
    if names is not None and columns is not None and set(names) == set(columns):
        check_same_names(names, columns, name)


def row_index(X: Any) -> Any:
    return X._row_index if hasattr(X, "_row_index") else _labels(X, 0)


def check_same_names(found: Names, fitted: Names, name: str) -> None:
    """A name that has moved is an error. One that is merely new may be the same feature, renamed."""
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
    if changed:
        place, new, old = changed[0]
        warn(f"Column {place} of {name} is named {new!r}, where {old!r} was expected. It is read as that.", UserWarning)


def warn_if_misaligned(index: Any, **others: Any) -> Any:
    """Compares X's row index, if it has one, with these arguments'. Returns the first index that there is."""
    owner = "X"
    for name, value in others.items():
        own = row_index(value)
        if index is None:
            index, owner = own, name
        elif own is not None and len(own) == len(index) and not own.equals(index):
            warn(
                f"The index of {name} differs from that of {owner}, and rows are matched by position. Align them, as "
                f"with {name}.loc[{owner}.index]; or pass plain arrays if the order is right.",
                UserWarning,
            )
    return index
