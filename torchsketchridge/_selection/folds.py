"""Cross-validation on folds or given splits. A fold is the same operator with its test rows weighted zero."""

import numbers
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor
from .._features.blocks import slices
from .._problem import Problem
from .._progress import track
from .._sampling import draw_device
from .._solvers import Sketch
from .._warnings import warn
from .losses import Curve, Loss, Method, score

_CHUNK_ELEMENTS = 1 << 24
CV_FORMS = "cv must be 'auto', 'loo', 'gcv', a number of folds, or an iterable of (train, test) index pairs"

Split = tuple[Tensor, Tensor]  # how many times each row is in the training set, and in the test set


def make_splits(cv: Any, problem: Problem) -> list[Split]:
    features = problem.features
    if isinstance(cv, numbers.Integral) and not isinstance(cv, bool):
        if not 2 <= int(cv) <= features.n:
            raise ValueError(f"cv={cv} folds is impossible with {features.n} samples: use between 2 and that many.")
        generator = problem.generator
        order = torch.randperm(features.n, generator=generator, device=draw_device(generator))
        fold = features.restore_dead(features.agree(order.to(features.device)) % int(cv))
        return [((fold != number).double(), (fold == number).double()) for number in range(int(cv))]
    return features.together(lambda: _given_splits(cv, problem))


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
    index, size = as_tensor(rows, "cv").cpu(), problem.features.rows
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

    def __init__(self, problem: Problem, splits: list[Split], tol: float) -> None:
        self._problem, self.splits, self._tol = problem, splits, tol

    def curve(self, alphas: Tensor, y: Tensor, loss: Loss | None) -> Curve:
        whole, features, k = self._problem, self._problem.features, y.shape[1]
        weights, y = whole.weights, y.double()
        solver = None if isinstance(whole.settings, Sketch) else whole.settings
        tested = sum((weights * test).sum() for _, test in self.splits)
        totals, trouble = y.new_zeros(2, len(alphas), k), ""
        for train, test in track(self.splits, "cross-validating", "fold"):
            fold = Problem(features, weights * train, whole.fit_intercept, solver, whole.generator)
            rows = (weights * test).nonzero()[:, 0]
            shares = (weights * test)[rows] / tested
            for some in slices(len(alphas), _CHUNK_ELEMENTS // (max(features.p, features.rows) * k)):
                count = len(alphas[some])
                answer = fold.fit(y.repeat(1, count), alphas[some].repeat_interleave(k), self._tol)
                trouble = trouble if (answer.error <= self._tol).all() else answer.trouble
                predictions = fold.centred_times(answer.coef)[rows].unflatten(1, (count, k)) + fold.targets(y).mean
                totals[:, some] += torch.stack(score(y[rows, None] - predictions, y.new_ones(k), y[rows], shares, loss))
        whole.claim()
        if trouble:
            warn(f"A fit on a fold missed tol={self._tol:g}, so some losses are inexact. {trouble}")
        return Curve.of(*features.agree(totals))
