"""A `Gram` stands in for features, and a mean for a missing value. Each is checked here against the other arguments."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import to_host
from .._backend.warnings import warn
from .._checks.penalties import PenaltyFactors
from .._checks.values import as_tensor
from .._solvers import Solver
from .._storage import Storage, is_dense
from .._storage.forms import ColumnBlocks, local_blocks
from .._storage.missing import Filling

_TAKE_KERNELS = "ridge", "ridge_cv", "RidgeProblem"
_SAMPLED_ROWS = 32  # that show whether a square X is symmetric
_ASYMMETRY = 0.01  # of the range off the diagonal, which covers the rounding of a file
_FEWEST_ROWS = 5  # under which a symmetric X is no surprise


def check_for_kernels(
    caller: str, X: Any, source: Storage, solver: Solver | None, standardize: bool, factors: PenaltyFactors | None
) -> None:
    """Refuse what needs the columns that a `Gram` lacks, and warn of a plain X that looks like one."""
    if caller in _TAKE_KERNELS and any(map(_looks_like_gram, X.blocks if isinstance(X, ColumnBlocks) else [X])):
        message = "X is square and symmetric, but is fitted as features. For a kernel or a kinship, pass Gram(K)."
        warn(message, UserWarning)
    if not source.kernels:
        return
    if caller not in _TAKE_KERNELS:
        raise ValueError(f"{caller} needs features, and a Gram has none: use ridge, ridge_cv or RidgeProblem.")
    if standardize:
        raise ValueError("standardize needs the columns of X, and a Gram has none: standardise before you form K.")
    if solver is not None and solver.may_iterate:
        raise ValueError(f"{type(solver).__name__} needs the columns of X, and a Gram has none: use solver=None.")
    if factors is None:
        return
    for span, _ in source.kernels:
        own = factors.by_column().detach()[span]
        if not ((own == own[:1]) & (own > 0)).all():
            raise ValueError(
                "penalty_factor must be one positive number for all of a Gram, which has no columns of its own: give "
                "one for each block of ColumnBlocks."
            )


def _looks_like_gram(X: Any) -> bool:
    """Return whether some rows of a square, dense X equal the same columns, and vary off the diagonal."""
    if not is_dense(X) or X.ndim != 2 or not _FEWEST_ROWS <= len(X) == X.shape[1]:
        return False
    step = 1 + len(X) // _SAMPLED_ROWS
    rows, columns = (to_host(as_tensor(part, "X").detach()) for part in (X[::step], X[:, ::step].T))
    is_off_diagonal = np.arange(len(X)) != np.arange(0, len(X), step)[:, None]
    with np.errstate(invalid="ignore"):
        return bool(np.abs(rows - columns).max() < _ASYMMETRY * np.ptp(rows[is_off_diagonal]))


def _check_code(code: float, block: Any) -> None:
    """Refuse a code that the main block of X cannot hold, since it would mark no values or the wrong ones."""
    given = getattr(getattr(block, "array", block), "dtype", None)
    dtype = given if isinstance(given, torch.dtype) else getattr(torch, getattr(given, "name", ""), None)
    if not isinstance(dtype, torch.dtype):
        return
    held = Filling(code, torch.empty(0, device="cpu")).code_in(dtype)
    if math.isnan(code) and not dtype.is_floating_point:
        message = "X holds integers, which cannot be NaN, so none counts as missing. Give their code as missing_value."
        warn(message, UserWarning)
    elif held != code and (code % 1 == 0 or not dtype.is_floating_point):
        raise ValueError(f"missing_value is {code:g}, which X's dtype, {given}, cannot hold: give the code as stored.")


def measure_filling(X: Any, source: Storage, weights: Tensor | None, code: float) -> Filling:
    """Return each column's weighted mean over the rows that have a value. It reads X."""
    if math.isinf(code):
        raise ValueError("missing_value must be a finite number or NaN: replace infinity with NaN first.")
    _check_code(code, max((block for _, block in local_blocks(X)), key=lambda block: block.shape[1]))
    shares = (
        torch.ones(source.n_rows, dtype=torch.float64, device=source.device) if weights is None else weights.detach()
    )
    active = shares.nonzero()[:, 0]
    rows = source if len(active) == len(shares) else source.select_rows(active)
    return Filling(code, rows.observed_means(shares[active] / shares.max(), code))
