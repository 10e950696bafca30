"""X may be given in several forms, which this module tells apart and takes apart."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import limits
from .._checks.containers import refuse_categories, unwrap
from .._checks.names import check_aligned, feature_names, row_index
from .._checks.values import as_array, as_tensor, check_tensor
from .chunked import ChunkedArray, as_chunked
from .lazy import LazyColumns
from .shard import ColumnShard


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ColumnBlocks:
    """`ColumnBlocks` makes one X of blocks side by side, such as covariates and genotypes. Nothing is copied.

    `penalty_factor` may then hold one number for each block, and `alpha_per_block` chooses those numbers. The
    coefficients follow the blocks' order. Results are in float64 if any block's would be, unless `dtype` is given.

    Args:
        blocks: matrices with the same rows, each of any dtype: dense, mapped, sparse or `LazyColumns`. A vector is
            one column.

    Attributes:
        blocks: the blocks.
        widths: their numbers of columns. `coef.split(X.widths)` gives each block's coefficients.

    Examples:
        >>> X = ColumnBlocks(torch.rand(50).round(), torch.randint(3, (50, 400), dtype=torch.int8))
        >>> solution = ridge(X, torch.randn(50), alpha=100.0, penalty_factor=[0, 1])
        >>> [len(part) for part in solution.coef.split(X.widths)]
        [1, 400]
    """

    blocks: tuple[Any, ...]

    def __init__(self, *blocks: Any) -> None:
        if not blocks:
            raise ValueError("ColumnBlocks needs at least one block: call it as ColumnBlocks(first, second).")
        depth = 1 + max(getattr(block, "_depth", 0) for block in blocks)
        limits.NESTING.check(depth, "ColumnBlocks")
        object.__setattr__(self, "blocks", tuple(_checked_block(block, number) for number, block in enumerate(blocks)))
        heights = [block.shape[0] for block in self.blocks]
        if len(set(heights)) > 1:
            raise ValueError(
                f"The blocks of ColumnBlocks have unequal heights, {heights}: each needs one row for every sample."
            )
        index = check_aligned(
            None, None, only_warn=False, **{f"blocks[{number}]": block for number, block in enumerate(blocks)}
        )
        names = [feature_names(block) or () for block in blocks]
        each = (own if len(own) == width else (None,) * width for own, width in zip(names, self.widths, strict=True))
        vars(self).update(_depth=depth, _row_index=index, _feature_names=sum(each, ()) if any(names) else None)

    @cached_property
    def widths(self) -> tuple[int, ...]:
        return tuple(int(block.shape[1]) for block in self.blocks)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.blocks[0].shape[0]), sum(self.widths)

    def __repr__(self) -> str:
        return f"ColumnBlocks(rows={self.shape[0]}, widths={self.widths})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Gram:
    """A `Gram` stands for any X with XXᵀ = K, such as a kernel or a relationship matrix.

    Its `coef` has an entry for each column of K, so a prediction is `K_new @ coef + intercept`, and `tol` bounds the
    error in K's own norm. It may be a block of `ColumnBlocks`. K is not copied, unless it is a little asymmetric.

    Args:
        K: a dense matrix. It is `(n, n)` to fit, and `(new, n)` to predict, with a column for each fitted row.
        diagonal: `(new,)`, each new row's product with itself, which only `predictive_variance` needs.

    Examples:
        >>> X = torch.randn(60, 500)
        >>> solution = ridge(Gram(X[:50] @ X[:50].T), torch.randn(50), alpha=100.0)
        >>> solution.predict(Gram(X[50:] @ X[:50].T)).shape
        torch.Size([10])
    """

    K: Any
    diagonal: Tensor | None

    def __init__(self, K: Any, *, diagonal: Any = None) -> None:
        values = normalise(K, "K")
        if not is_dense(values) or values.ndim != 2:
            raise ValueError(
                f"K must be one dense matrix, got a {type(K).__name__} of shape {tuple(values.shape)}: convert it."
            )
        columns, rows = feature_names(K), row_index(K)
        if columns is not None and rows is not None and len(columns) == len(rows):
            _check_same_order(list(map(str, rows)), list(map(str, columns)))
        if diagonal is not None:
            check_aligned(rows, None, diagonal=diagonal)
            diagonal = as_tensor(diagonal, "diagonal").detach().double().clone()
            if diagonal.shape != values.shape[:1] or not (diagonal.isfinite() & (diagonal >= 0)).all():
                raise ValueError(
                    f"diagonal must hold a number that is not negative for each of K's {len(values)} rows."
                )
        vars(self).update(K=values, diagonal=diagonal, _row_index=rows, _feature_names=columns)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.K.shape[0]), int(self.K.shape[1])

    def __repr__(self) -> str:
        return f"Gram(shape={self.shape})"


def _check_same_order(rows: list[str], columns: list[str]) -> None:
    if rows != columns and sorted(rows) == sorted(columns):
        raise ValueError("K's rows and columns have the same labels in different orders: pass K[K.index].")


OWN_FORMS = LazyColumns, ColumnShard, ColumnBlocks, Gram  # the public classes that stand for an X


def _checked_block(block: Any, number: int) -> Any:
    """Return one of `ColumnBlocks` as a matrix. A vector becomes one column."""
    name = f"Block {number} of ColumnBlocks"
    if isinstance(block, ColumnShard):
        raise ValueError(f"{name} is a ColumnShard: put the shard outside, as ColumnShard(ColumnBlocks(...)).")
    if isinstance(block, list | tuple) and block and len(getattr(block[0], "shape", ())) == 2:
        raise ValueError(f"{name} is a list of matrices: unpack it, as ColumnBlocks(*blocks).")
    block = normalise(block, name)
    block = block[:, None] if is_dense(block) and block.ndim == 1 else block
    if len(block.shape) != 2:
        raise ValueError(f"{name} has shape {tuple(block.shape)}: reshape it to (n_samples, n_features).")
    return block


def normalise(X: Any, name: str = "X") -> Any:
    """Return X as a tensor, an array, a SciPy matrix or one of our own forms. Only frames and lists may be copied."""
    if isinstance(X, (*OWN_FORMS, ChunkedArray)):
        return X
    refuse_categories(X, name)
    X = unwrap(X, name)
    if isinstance(X, Tensor):
        check_tensor(X, name)
        return X
    if (chunked := as_chunked(X, name)) is not None:
        return chunked
    return X if hasattr(X, "tocoo") else as_array(X, name)


def is_dense(X: Any) -> bool:
    return isinstance(X, np.ndarray) or (isinstance(X, Tensor) and X.layout == torch.strided)


def spans(widths: tuple[int, ...]) -> list[slice]:
    """Return the columns of each block."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))]


def local_blocks(X: Any, start: int = 0) -> Iterator[tuple[slice, Any]]:
    """Yield the plain matrices that make up this process's part of X, each with its columns."""
    X = X.local if isinstance(X, ColumnShard) else X
    X = X.K if isinstance(X, Gram) else X
    if not isinstance(X, ColumnBlocks):
        yield slice(start, start + (X.shape[-1] if len(getattr(X, "shape", ())) else 0)), X
        return
    for span, block in zip(spans(X.widths), X.blocks, strict=True):
        yield from local_blocks(block, start + span.start)


def for_pickling(X: Any) -> Any:
    """Return X without the rest of any tensor that it is a view of, which a pickle would otherwise give away."""
    if isinstance(X, Gram):
        X = copy.copy(X)
        vars(X).update(K=for_pickling(X.K))
    if isinstance(X, ColumnShard | ColumnBlocks):
        X = copy.copy(X)
        is_shard = isinstance(X, ColumnShard)
        vars(X).update({"local": for_pickling(X.local)} if is_shard else {"blocks": tuple(map(for_pickling, X.blocks))})
    is_part = isinstance(X, Tensor) and is_dense(X) and X.untyped_storage().nbytes() > X.nbytes
    return X.clone() if is_part else X
