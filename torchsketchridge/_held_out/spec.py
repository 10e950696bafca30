"""`cv`, `groups` and `alphas` are checked here."""

from collections.abc import Iterable, Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backend.host import Array, to_host
from .._checks import limits
from .._checks.values import as_tensor, check_alpha
from .._problem.single import Problem
from .splits import CV_FORMS, Split, active_places, given_splits, group_codes, is_count, random_folds


@dataclass(frozen=True)
class CVSpec:
    """A `CVSpec` says which rows to hold out: by a method's name with any groups, or as splits."""

    name: str  # "auto", "loo", "gcv", "reml", or "folds" for `splits`
    groups: Array | None = None  # an integer for each row
    splits: list[Split] | None = None


def check_cv(cv: Any) -> None:
    """Refuse a `cv` that could not be valid for any data."""
    is_valid = (
        cv in ("auto", "loo", "gcv", "reml")
        if isinstance(cv, str)
        else hasattr(cv, "split") or isinstance(cv, Iterable)
    )
    if not (is_valid or is_count(cv)):
        raise ValueError(f"{CV_FORMS}; got {cv!r}.")


def read_spec(cv: Any, groups: Any, X: Any, y: Tensor, problem: Problem) -> CVSpec:
    """Check `cv` and `groups` against the data, and draw or fetch any splits. A splitter gets `X` and `y`."""
    with problem.storage.comm.failing_together():
        codes = None if groups is None else group_codes(groups, active_places(problem))
        check_cv(cv)
        if isinstance(cv, str) and cv in ("gcv", "reml") and groups is not None:
            raise ValueError(
                f"cv={cv!r} holds no rows out, so it cannot keep groups apart: use cv='auto', or drop groups."
            )
        if isinstance(cv, str):
            return CVSpec(cv, codes)
        if not is_count(cv):
            return CVSpec("folds", None, given_splits(cv, X, y, groups, problem))
    return CVSpec("folds", codes, random_folds(int(cv), codes, problem))


def check_alpha_count(alphas: Any) -> None:
    """Refuse too many candidates, before any of them is read."""
    if isinstance(alphas, Sized) and getattr(alphas, "ndim", None) != 0:
        limits.ALPHAS.check(len(alphas), "alphas")


def check_alphas(alphas: Any, cv: Any) -> Array | None:
    """Return the candidates as a float64 array, or None for the default grid."""
    if alphas is None:
        return None
    check_alpha_count(alphas)
    grid = torch.atleast_1d(as_tensor(alphas, "alphas").detach())
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"alphas must be a flat list of at least one candidate, got shape {tuple(grid.shape)}.")
    values = to_host(check_alpha(grid, tuple(grid.shape), "alphas")).copy()
    if isinstance(cv, str) and not values.all():
        raise ValueError("alphas must be positive for leave-one-out and GCV: drop the zero, or use folds.")
    return values
