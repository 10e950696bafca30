"""Other arguments and new rows must agree with the labels of X's rows and columns."""

from dataclasses import dataclass
from typing import Any

from .._checks.names import (
    Names,
    check_aligned,
    check_same_dims,
    check_same_names,
    dims_of,
    entry_names,
    feature_names,
    row_index,
)
from .forms import ColumnBlocks
from .shard import ColumnShard


@dataclass(frozen=True)
class Labels:
    """`Labels` are those of a frame or an xarray. Each is None where X has none."""

    columns: Names = None  # those of this process
    dims: Names = None
    rows: Any = None  # a pandas index

    @staticmethod
    def of(X: Any) -> "Labels":
        """Return the labels of X as it was given."""
        local = _local(X)
        return Labels(feature_names(local) or entry_names(local), dims_of(X), row_index(local))

    def check_rows(self, **others: Any) -> None:
        """Refuse arguments, by name, whose rows are labelled in another order than X's."""
        check_aligned(self.rows, self.dims, **others)


def check_new_rows(X: Any, name: str, labels: Labels, block_widths: tuple[int, ...] | None, is_sharded: bool) -> None:
    """Refuse rows to predict at whose columns are laid out or labelled otherwise than those of the fit."""
    if is_sharded and not isinstance(X, ColumnShard):
        raise ValueError(
            f"This rank holds only some of the columns, so {name} alone gives a partial sum: pass ColumnShard({name})."
        )
    local = _local(X)
    if isinstance(local, ColumnBlocks) and block_widths is not None and local.widths != block_widths:
        raise ValueError(
            f"{name} has blocks of widths {local.widths}, but the fit was on {block_widths}: pass the same blocks, in "
            "order."
        )
    found = Labels.of(X)
    check_same_dims(found.dims, labels.dims, name)
    check_same_names(found.columns, labels.columns, name)


def _local(X: Any) -> Any:
    return X.local if isinstance(X, ColumnShard) else X
