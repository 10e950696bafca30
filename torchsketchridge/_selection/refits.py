"""Cross-validation on folds or given splits. A fold is the same X with its test rows weighted zero."""

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._backend.products import slices
from .._checks import as_tensor
from .._problem import DEFAULT_TOL, Problem
from .._progress import track
from .._solvers import Sketch
from .._solvers.sampling import draw_device
from .._warnings import warn
from .method import Method, Residuals, Task

_CHUNK_ELEMENTS = 1 << 24
CV_FORMS = "cv must be 'auto', 'loo', 'gcv', a number of folds, or an iterable of (train, test) index pairs"

Split = tuple[Tensor, Tensor]  # how many times each row is in the training set, and in the test set


def make_splits(cv: Any, problem: Problem) -> list[Split]:
    n = problem.n_active
    if isinstance(cv, numbers.Integral) and not isinstance(cv, bool):
        if not 2 <= int(cv) <= n:
            raise ValueError(f"cv={cv} folds is impossible with {n} samples: use between 2 and that many.")
        generator = problem.randomness.stream()
        order = torch.randperm(n, generator=generator, device=draw_device(generator))
        fold = problem.scatter_active(problem.comm.broadcast(order.to(problem.device)) % int(cv))
        return [((fold != number).double(), (fold == number).double()) for number in range(int(cv))]
    return problem.comm.raise_on_all_ranks(lambda: _given_splits(cv, problem))


def _given_splits(cv: Any, problem: Problem) -> list[Split]:
    if not isinstance(cv, Iterable):
        hint = " For a scikit-learn splitter, pass cv.split(X, y)." if hasattr(cv, "split") else ""
        raise ValueError(f"{CV_FORMS}; got {cv!r}.{hint}")
    splits = []
    for number, pair in enumerate(cv):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{CV_FORMS}; item {number} is not a pair.")
        train, test = (_row_counts(rows, problem, number) for rows in pair)
        splits.append((train, test))
    if not splits:
        raise ValueError("cv holds no splits. If it is a generator that has been used, make a list of it first.")
    return splits


def _row_counts(rows: Any, problem: Problem, number: int) -> Tensor:
    index, size = as_tensor(rows, "cv").cpu(), problem.storage.n_rows
    if index.dtype == torch.bool and index.shape == (size,):
        index = index.nonzero()[:, 0]
    is_integer = not index.is_floating_point() and index.dtype != torch.bool
    if index.ndim != 1 or (len(index) and not (is_integer and index.long().min() >= 0 and index.long().max() < size)):
        raise ValueError(f"Split {number} of cv must hold row indices from 0 to {size - 1}, or masks of length {size}.")
    counts = index.long().bincount(minlength=size).to(problem.device, torch.float64)
    if not (counts * problem.weights).any():
        raise ValueError(f"Split {number} of cv has a part with no rows of positive weight: drop that split.")
    return counts


class Folds(Method):
    name = "folds"

    def __init__(self, problem: Problem, splits: list[Split]) -> None:
        self._problem, self.splits = problem, splits

    def residuals(self, task: Task, alphas: Array) -> Iterator[Residuals]:
        whole, k, tol, advice = self._problem, task.y.shape[1], DEFAULT_TOL[self._problem.dtype], None
        model = replace(whole.model, solver=None) if isinstance(whole.model.solver, Sketch) else whole.model
        for train, test in track(self.splits, "cross-validating", "fold"):
            fold = Problem(whole.storage, whole.weights * train, model, whole.randomness)
            rows = torch.repeat_interleave(whole.select_active(test).long())
            held_out, roots = whole.design.source.select_rows(rows), whole.design.weights[rows].sqrt()[:, None]
            for some in slices(len(alphas), _CHUNK_ELEMENTS // (max(whole.storage.n_columns, len(train)) * k)):
                count = len(alphas[some])
                answer = fold.fit(task.y.repeat(1, count), np.repeat(alphas[some], k), tol)
                advice = advice if (answer.errors.estimate <= tol).all() else answer.advice
                predictions = fold.predict_rows(held_out, answer.coef, answer.intercept).unflatten(1, (count, k))
                units = roots * torch.where(task.norms > 0, 1 / task.norms, 0)
                yield Residuals(some, slice(None), (task.active_y[rows, None] - predictions) * units[:, None], rows)
        if advice is not None:
            warn(f"A fit on a fold missed tol={tol:g}, so some losses are inexact. {advice}")
