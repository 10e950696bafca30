"""An array from HDF5, zarr, dask, xarray or AnnData is read a few whole chunks at a time."""

import contextlib
import mmap
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import CPU
from .._backend.progress import track
from .._checks.containers import library_of
from .._checks.values import as_array, as_tensor
from .base import Columns, Footprint
from .blocks import Scratch
from .dense import ALL, Dense, memory_map_of, open_dense

_LIBRARIES = ("h5py", "zarr", "dask", "xarray", "anndata", "netCDF4")
_TILE_ELEMENTS = 1 << 18, 1 << 23  # the least and the most; otherwise a sixteenth of the array
_READ_PASSES = 8  # what a library's copy of a chunk costs, in reads of it


@dataclass(frozen=True, eq=False)
class ChunkedArray:
    """A `ChunkedArray` is a matrix that is known by its shape, its chunks and its slices."""

    array: Any
    shape: tuple[int, int]
    chunk: tuple[int, int]
    name: str

    def read(self, rows: slice, columns: slice) -> Tensor:
        refuse_closed(self.array, self.name)
        block = self.array[rows, columns]
        block = block.compute() if hasattr(block, "compute") else block
        return as_tensor(block, self.name)

    @cached_property
    def tile(self) -> tuple[int, int]:
        """Return the shape to read at once, in whole chunks.

        On wide X it is tall, so that a read serves both products.
        """
        budget = int(np.clip(self.shape[0] * self.shape[1] // 16, *_TILE_ELEMENTS))
        tile = list(self.chunk)
        for axis in (0, 1) if self.shape[0] <= self.shape[1] else (1, 0):
            tile[axis] = min(self.shape[axis], tile[axis] * max(1, budget // (tile[0] * tile[1])))
        return tile[0], tile[1]


def as_chunked(X: Any, name: str) -> ChunkedArray | np.ndarray | None:
    """Return X as a chunked array, or None if it is not one. A dataset in one piece is mapped, which is faster."""
    refuse_closed(X, name)
    library = library_of(X)
    shape = getattr(X, "shape", None) or ()
    if library not in _LIBRARIES or len(shape) != 2 or isinstance(X, np.ndarray) or hasattr(X, "tocoo") or 0 in shape:
        return None
    if library == "xarray" and X.chunks is None and X.variable._in_memory:
        return None
    if np.isnan(shape).any():
        raise ValueError(f"{name} has chunks of unknown size: call {name}.compute_chunk_sizes() first.")
    if library == "h5py" and (mapped := _mapped(X)) is not None:
        return as_array(mapped, name)
    rows, columns = map(int, shape)
    chunks = getattr(X, "chunks", None) or getattr(X, "encoding", {}).get("chunksizes")
    if not chunks:
        is_by_columns = getattr(X, "format", None) == "csc"
        chunks = (rows, 1) if is_by_columns else (1, columns)
    height, width = (int(np.max(sizes)) for sizes in chunks)
    return ChunkedArray(X, (rows, columns), (min(rows, height), min(columns, width)), name)


class _DatasetMap(mmap.mmap):
    """This is our own map of an HDF5 file, which outlives the dataset that it was made for."""

    dataset: Any
    path: str
    stamp: tuple[int, int] | None

    @property
    def is_stale(self) -> bool:
        """Return whether the file has been closed, and then written to."""
        return not self.dataset.id.valid and _stamp(self.path) not in (self.stamp, None)  # a deleted file stays mapped


def _stamp(path: str) -> tuple[int, int] | None:
    """Return the file's size and time of change, or None if it has gone."""
    with contextlib.suppress(OSError):
        status = os.stat(path)
        return status.st_size, status.st_mtime_ns
    return None


def refuse_closed(X: Any, name: str) -> None:
    """Refuse a file that is closed, or that has changed under its map. Reading past its end would kill the process."""
    mapped = memory_map_of(X)
    is_cut = mapped is not None and not mapped.closed and _is_cut(mapped)
    if is_cut or (isinstance(mapped, _DatasetMap) and mapped.is_stale):
        raise ValueError(f"The file of {name} has been written to since it was opened: open it again.")
    if library_of(X) == "h5py" and not X:
        raise ValueError(f"{name} is in an HDF5 file that has been closed: keep it open, or load it with dataset[:].")


def _is_cut(mapped: mmap.mmap) -> bool:
    """Return whether the file has become shorter than its map."""
    with contextlib.suppress(OSError, ValueError):  # anonymous memory has no file
        return 0 <= mapped.size() < len(mapped)
    return False


def _mapped(dataset: Any) -> np.ndarray | None:
    """Return an HDF5 dataset that lies in one piece as a mapped array, or else None."""
    file = dataset.file
    if file.driver != "sec2" or dataset.chunks or dataset.dtype.kind not in "biuf":
        return None
    if file.mode != "r":
        file.flush()
    with contextlib.suppress(OSError, TypeError, ValueError):
        if (offset := dataset.id.get_offset()) is not None:
            with open(file.filename, "rb") as stream:
                whole = _DatasetMap(stream.fileno(), 0, access=mmap.ACCESS_READ)
            whole.dataset, whole.path, whole.stamp = dataset, os.path.abspath(file.filename), _stamp(file.filename)
            mapped = np.ndarray(dataset.shape, dataset.dtype, whole, offset)
            # The name may now be another file's.
            if all(mapped[row].tobytes() == dataset[row].tobytes() for row in (0, len(mapped) // 2, len(mapped) - 1)):
                return mapped
    return None


def open_chunked(array: ChunkedArray, device: torch.device) -> "Chunked":
    like = open_dense(array.read(slice(0, 1), slice(0, 1)), device)
    facts = {name: getattr(like, name) for name in ("item_bytes", "dtype", "device", "exact_below")}
    rows, columns = array.shape
    return Chunked(values=array, is_column_major=False, n_rows=rows, n_local_columns=columns, **facts)


def _by_tile(wanted: np.ndarray, size: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield for each tile with some of these indices the range to read, and their places in it and in `wanted`."""
    order = np.argsort(wanted, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(wanted[order] // size)) + 1) if len(order) else ():
        own = wanted[places]
        yield slice(int(own[0]), int(own[-1]) + 1), torch.from_numpy(own - own[0]), torch.from_numpy(places)


@dataclass(frozen=True, eq=False, kw_only=True)
class Chunked(Dense):
    """`Chunked` is a dense storage whose reads follow the boundaries of the chunks."""

    values: ChunkedArray

    @property
    def has_cheap_rows(self) -> bool:
        return False

    @cached_property
    def _stored_rows(self) -> np.ndarray:
        """Return the place in the array of each row that is in view."""
        return np.arange(self.n_rows) if self.rows is None else self.rows.cpu().numpy()

    def _share_of(self, index: Tensor) -> float:
        """Return the share of the chunks that hold these rows. A few scattered rows can cost a whole pass."""
        height = self.values.chunk[0]
        chunks = np.unique(self._stored_rows[index.cpu().numpy()] // height)
        return min(1, len(chunks) * height / self.values.shape[0])

    def _read(self, rows: Columns, columns: Columns) -> Tensor:
        array = self.values
        if self.rows is None and isinstance(rows, slice) and isinstance(columns, slice):
            return array.read(rows, columns)
        down = self._stored_rows[rows if isinstance(rows, slice) else rows.cpu().numpy()]
        across = np.arange(*columns.indices(self.n_columns)) if isinstance(columns, slice) else columns.cpu().numpy()
        out = torch.empty(
            len(down), len(across), dtype=torch.float32 if self.item_bytes <= 2 else torch.float64, device=CPU
        )
        for row_range, in_rows, row_places in _by_tile(down, array.tile[0]):
            for column_range, in_columns, column_places in _by_tile(across, array.tile[1]):
                block = array.read(row_range, column_range).to(out.dtype)
                block = block if len(in_columns) == block.shape[1] else block[:, in_columns]
                out[row_places[:, None], column_places] = block[in_rows]
        return out

    def _row_tiles(self) -> list[slice]:
        """Return the rows in view, cut where the stored tile changes.

        In any other order they are cut into even parts.
        """
        stored, height = self._stored_rows, self.values.tile[0]
        cuts = np.flatnonzero(np.diff(stored // height)) + 1
        cuts = cuts if (np.diff(stored) >= 0).all() else np.arange(height, len(stored), height)
        return [slice(start, stop) for start, stop in pairwise([0, *cuts.tolist(), len(stored)])]

    def _column_tiles(self, width: int) -> list[slice]:
        return [slice(start, min(start + width, self.n_columns)) for start in range(0, self.n_columns, width)]

    def _tiles(self, vectors: int = 1) -> Iterator[tuple[slice, slice]]:
        self.count_pass()
        tiles = [(rows, columns) for rows in self._row_tiles() for columns in self._column_tiles(self.values.tile[1])]
        return track(tiles, "reading X", "block")

    def _by_columns(self, width: int, dtype: torch.dtype, may_view: bool = False) -> Iterator[tuple[slice, Tensor]]:
        """Yield blocks of whole columns. Chunks that are wider than an eighth of X are read more than once."""
        chunk = self.values.chunk[1]
        scratch = Scratch(dtype, self.device)
        width = max(1, width // chunk) * chunk if 8 * chunk <= self.n_columns else max(width, self.n_columns // 8)
        self.count_pass(max(1, chunk / width))
        for columns in track(self._column_tiles(width), "reading X", "block"):
            size = columns.stop - columns.start
            out = scratch.flat(self.n_rows * size).view(self.n_rows, size)
            for rows in self._row_tiles():
                self._convert(self._read(rows, columns), columns, out[rows])
            yield columns, out

    def columns(self, index: Columns, dtype: torch.dtype) -> Tensor:
        count = len(range(*index.indices(self.n_columns))) if isinstance(index, slice) else len(index)
        self.count_pass(min(1, count * self.values.chunk[1] / self.n_columns) * isinstance(index, Tensor))
        out = torch.empty(self.n_rows, count, dtype=dtype, device=self.device)
        for rows in self._row_tiles():
            self._convert(self._read(rows, index), index, out[rows])
        return out

    def row_blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        self.count_pass()
        scratch = Scratch(dtype, self.device)
        for rows in track(self._row_tiles(), "reading X", "block"):
            block = self._read(rows, ALL)
            yield rows, self._convert(block, ALL, scratch.like(block))

    def _one_pass_serves_both(self, dtype: torch.dtype) -> bool:
        return self.n_rows <= self.n_columns and 16 * self.values.chunk[1] <= self.n_columns

    def footprint(self, dtype: torch.dtype) -> Footprint:
        plain = super().footprint(dtype)
        return replace(plain, stored_bytes=_READ_PASSES * plain.stored_bytes)
