"""People hold data in frames, columns of vectors, lists of rows and sparse matrices, which are all unwrapped here.

Each is known by the module of its type, so no optional package is imported unless the object comes from it.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor


def library_of(value: Any) -> str:
    """Return the name of the library of the value's first base class that we know, so that subclasses count."""
    names = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in names if name in _LIBRARIES), names[0])


_LIBRARIES = {"pandas", "polars", "pyarrow", "xarray", "h5py", "zarr", "dask", "anndata", "netCDF4", "sparse", "scipy"}


def is_known(value: Any) -> bool:
    """Return whether the value is a container from one of the libraries that `unwrap` reads."""
    return library_of(value) in _LIBRARIES | {"datasets"}


def column_names(value: Any) -> list[Any] | None:
    """Return a frame's column names, or None for anything else."""
    library = library_of(value)
    if library == "pyarrow":
        return getattr(value, "column_names", None)
    is_frame = library in ("pandas", "polars") and len(getattr(value, "shape", ())) == 2
    return list(value.columns) if is_frame else None


def refuse_categories(X: Any, name: str) -> None:
    """Refuse features that are declared to be categories. Their codes would be fitted as if they were amounts."""
    library = library_of(X)
    names = column_names(X)
    if library not in ("pandas", "polars", "pyarrow"):
        return
    if names is None:
        kinds = [getattr(X, "type" if library == "pyarrow" else "dtype", None)]
    else:
        kinds = list(X.schema.types if library == "pyarrow" else X.dtypes)
    declared = {kind for kind in set(kinds) if str(kind).lower().startswith(("categor", "enum", "dictionary"))}
    if declared:
        place = next(place for place, kind in enumerate(kinds) if kind in declared)
        subject = name if names is None else f"Column {names[place]!r} of {name}"
        raise ValueError(
            f"{subject} is categorical: code it one-hot, as pandas.get_dummies does, or convert it to a numeric "
            "dtype if its values are amounts."
        )


def unwrap(value: Any, name: str) -> Any:
    """Return an array, a tensor or a SciPy matrix for the containers above. Anything else is returned as it is."""
    if type(value) in (np.ndarray, Tensor) and value.dtype != object:
        return value
    library = library_of(value)
    if library == "anndata" and hasattr(value, "obs_names"):
        return unwrap(value.X, name)
    if library in ("polars", "dask") and hasattr(value, "columns" if library == "dask" else "collect"):
        raise ValueError(f"{name} is a lazy frame: pass {name}.{'compute' if library == 'dask' else 'collect'}().")
    if (names := column_names(value)) is not None:
        return _from_frame(value, names, name)
    if library in ("h5py", "zarr") and hasattr(value, "keys"):
        raise ValueError(f"{name} is a file or a group of arrays: pass one of them, as in {name}['features'].")
    if library == "sparse":
        if value.fill_value != 0 or value.ndim != 2:
            raise ValueError(f"{name} must be a matrix whose fill value is zero: pass {name}.todense().")
        return value.asformat("coo").tocsr()
    if library == "pyarrow" and hasattr(value, "to_scipy"):
        return value.to_scipy()
    if library in ("pandas", "polars", "pyarrow") and hasattr(value, "to_numpy"):
        value = _column(value)
    if library == "datasets" and not hasattr(value, "features"):  # a lazy column
        value = value[:]
    is_rows = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return _from_rows(value, name) if (is_rows or isinstance(value, list | tuple)) and len(value) else value


def _column(series: Any) -> Any:
    """Return a column as an array, with NaN for missing values, and objects only where the cells are not numbers."""
    library = library_of(series)
    if library == "polars" and hasattr(series.dtype, "fields"):
        raise ValueError("A column of structs would lose its fields' names: unnest it into columns of their own.")
    if library == "pyarrow":
        return series.to_numpy(zero_copy_only=False)
    plain = getattr(series.dtype, "numpy_dtype", None) if library == "pandas" else None
    if plain is None or plain.kind not in "biuf":
        return series.to_numpy()
    if not series.isna().any():
        return series.to_numpy(plain)
    return series.to_numpy(np.promote_types(plain, np.float32), na_value=np.nan)


def _from_rows(rows: Any, name: str) -> Any:
    """Stack rows that are tensors or sparse vectors, and check that any others form a rectangle."""
    first = rows[0]
    if not (hasattr(first, "shape") or isinstance(first, list | tuple)) or isinstance(first, np.generic):
        return rows
    if any(np.ma.is_masked(row) for row in rows if isinstance(row, np.ndarray)):
        raise masked_error(name)
    if isinstance(rows, np.ndarray):
        missing = [number for number, row in enumerate(rows) if not (hasattr(row, "__len__") or hasattr(row, "shape"))]
        if missing:
            raise ValueError(f"{name} holds a vector in each cell, but row {missing[0]} has none (NA): drop that row.")
    if all(isinstance(row, Tensor) for row in rows):
        if any(row.requires_grad for row in rows):
            raise ValueError(f"{name} is a list of tensors that require grad: join them with torch.stack.")
        _require_one_shape(rows, name)
        return torch.stack(list(rows))
    if all(library_of(row) == "scipy" for row in rows):
        if any(row.shape[:-1] not in ((), (1,)) for row in rows):
            raise ValueError(f"{name} is a list of sparse matrices: stack them, or pass ColumnBlocks(*{name}).")
        from scipy.sparse import vstack

        return vstack([row.reshape(1, -1) for row in rows], format="csr")
    if all(hasattr(row, "shape") for row in rows):
        _require_one_shape(rows, name)
    return list(rows)


def _require_one_shape(rows: Any, name: str) -> None:
    shape = tuple(rows[0].shape)
    for number, row in enumerate(rows):
        if tuple(row.shape) != shape:
            is_blocks = len(shape) == 2 and row.shape[:1] == shape[:1]
            cure = f"For blocks of features, pass ColumnBlocks(*{name})." if is_blocks else "Pool or pad them."
            raise ValueError(
                f"{name} is not rectangular: item 0 has shape {shape}, and item {number} has {tuple(row.shape)}. {cure}"
            )


def masked_error(name: str) -> ValueError:
    cure = f"pass numpy.ma.filled({name}.astype(float), numpy.nan) with missing={name!r}, " * (name in ("X", "y"))
    return ValueError(f"{name} has masked (missing) values: {cure}fill them in, or drop those rows.")


def _from_frame(frame: Any, names: list[Any], name: str) -> Any:
    """Return a frame's values as one array, or as a sparse matrix if half of its columns are sparse."""
    library = library_of(frame)
    if library == "pandas":
        kinds = set(frame.dtypes)
        if len(kinds) <= 1 and all(isinstance(kind, np.dtype) and kind.kind in "biufc" for kind in kinds):
            return frame.to_numpy()  # usually the frame's own memory
        if 2 * sum(map(_is_sparse, frame.dtypes)) >= len(names):
            return _sparse_from_columns((column for _, column in frame.items()), names, len(frame), name)
        parts: Any = _pandas_parts(frame, names)
    else:
        parts = zip(frame.columns if library == "pyarrow" else frame.get_columns(), names, strict=True)
    if len(names) == 1:
        parts = list(parts)
        if not isinstance(parts[0][0], np.ndarray) and np.ndim(alone := _vectors_or_column(parts[0][0], name)) > 1:
            return alone
    blocks = [part if isinstance(part, np.ndarray) else _numbers(part, label, name)[:, None] for part, label in parts]
    out = np.empty((len(frame), len(names)), np.result_type(bool, *{block.dtype for block in blocks}), order="F")
    return np.concatenate(blocks, 1, out=out) if blocks else out


def _pandas_parts(frame: Any, names: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Yield each run of plain columns as one array, and the others one by one, since a Series takes kilobytes."""
    start = 0
    for kind, run in groupby(frame.dtypes):
        stop = start + len(list(run))
        if isinstance(kind, np.dtype) and kind.kind in "biufc":
            yield frame.iloc[:, start:stop].to_numpy(), None
        else:
            yield from ((frame.iloc[:, number], names[number]) for number in range(start, stop))
        start = stop


def _vectors_or_column(series: Any, name: str) -> Any:
    """Return a column's values, which form a matrix if each cell holds a vector."""
    column = _column(series)
    return _from_rows(column, name) if column.dtype == object and len(column) else column


def _numbers(series: Any, label: Any, name: str) -> np.ndarray:
    """Return a column as numbers, or refuse it by its label."""
    column = _column(series)
    if column.dtype == object:  # numbers may be held as text, or as decimals
        try:
            column = np.array([np.nan if type(cell).__name__ == "NAType" else cell for cell in column], np.float64)
        except (TypeError, ValueError):
            column = np.asarray(column)
    if column.dtype.kind not in "biufc" or column.ndim != 1:
        raise ValueError(
            f"Column {label!r} of {name} must be numeric, but holds text, dates or vectors: encode it, or drop it. A "
            "column of vectors can be passed alone, or as one of ColumnBlocks."
        )
    return column


def _is_sparse(dtype: Any) -> bool:
    return hasattr(dtype, "subtype") and getattr(dtype, "fill_value", None) == 0


def _sparse_from_columns(series: Any, names: list[Any], rows: int, name: str) -> Any:
    """Build a SciPy matrix from a frame's sparse and dense columns."""
    from scipy.sparse import csc_array

    index, values = [], []
    for column, label in zip(series, names, strict=True):
        dense = None if _is_sparse(column.dtype) else _numbers(column, label, name)
        index.append(column.array.sp_index.indices if dense is None else np.flatnonzero(dense))
        values.append(column.array.sp_values if dense is None else dense[index[-1]])
    starts = np.cumsum([0, *map(len, index)])
    return csc_array((np.concatenate(values), np.concatenate(index), starts), (rows, len(names)))
