"""`cv` and `groups` become checked splits of the rows here."""

import contextlib
import hashlib
import heapq
import numbers
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device, to_host
from .._backend.warnings import warn
from .._checks import limits
from .._checks.values import as_tensor, blank_inactive_rows, check_nesting
from .._problem.single import Problem
from .._solvers.sketch.sampling import draw_device

CV_FORMS = (
    "cv must be 'auto', 'loo', 'gcv', 'reml', a number of folds, a splitter such as scikit-learn's, or an iterable of "
    "(train, test) index pairs"
)
_NO_ROWS = np.empty(0, dtype=int)


@dataclass(frozen=True)
class Gap:
    """A `Gap` holds the combinations of covariates that vanish on a split's training rows."""

    directions: Array  # (rank, count): orthonormal, in the coordinates of Q
    on_test: Array  # (test rows, at most count): an orthonormal basis of their weighted values there

    def net(self, values: Tensor) -> Tensor:
        """Return values of shape (test rows, ...) less what these combinations can fit of them."""
        basis = to_device(self.on_test, values.device).to(values.dtype)
        return values - torch.tensordot(basis, torch.tensordot(basis.T, values, 1), 1)


@dataclass(frozen=True)
class Split:
    """A `Split` holds indices among the rows of positive weight. Either side may repeat a row."""

    test: Array
    train: Array | None = None  # None for the rest, when `test` repeats nothing
    zero_weight: Array = field(default_factory=lambda: _NO_ROWS)  # the tested rows of zero weight, among all rows
    # `with_coverage` fills these in.
    share: float = 1.0  # the least that the training rows hold of an unpenalised direction outside the gap
    gap: Gap | None = None

    @property
    def gaps(self) -> tuple[tuple[int, Gap], ...]:
        """Return the gap as `Residuals` of this split alone list it."""
        return () if self.gap is None else ((0, self.gap),)

    @property
    def most_repeats(self) -> int:
        """Return the most times that a row counts in training, which multiplies the rounding of its products."""
        return 1 if self.train is None else int(np.bincount(self.train).max())

    def training_rows(self, n: int) -> tuple[Array, Array]:
        """Return the distinct training rows, and how many times each counts."""
        if self.train is None:
            rows = np.delete(np.arange(n), self.test)
            return rows, np.ones(len(rows))
        return np.unique(self.train, return_counts=True)


def active_places(problem: Problem) -> Array:
    """Return each row's index among those of positive weight, or -1 for a row of zero weight."""
    if problem.active is None:
        return np.arange(problem.n_active)
    places = np.full(problem.storage.n_rows, -1)
    places[problem.active.cpu().numpy()] = np.arange(problem.n_active)
    return places


def group_labels(groups: Any, is_active: Array) -> list[Any]:
    """Return a hashable label for each row. Only a row of zero weight may lack one."""
    is_labels = isinstance(groups, Iterable) and not isinstance(groups, str) and getattr(groups, "ndim", None) != 0
    if is_labels and not isinstance(groups, Sized):
        groups = list(islice(groups, len(is_active) + 1))
    if not is_labels or len(groups) != len(is_active):
        found = f"{len(groups)} labels" if is_labels else f"a {type(groups).__name__}"
        raise ValueError(f"groups must hold one label for each of the {len(is_active)} rows, got {found}.")
    if isinstance(groups, Tensor):
        groups = groups.detach().cpu().tolist()
    elif hasattr(groups, "__array__") or hasattr(groups, "to_numpy"):
        groups = np.asarray(groups).tolist()
    labels = list(map(_hashable, groups))
    if missing := [row for row, label in enumerate(labels) if label is None and is_active[row]]:
        raise ValueError(f"groups has a missing label at row {missing[0]}: give that row a group of its own.")
    return labels


def group_codes(groups: Any, places: Array) -> Array:
    """Return labels of any kind as integers from 0, in the order in which they first appear."""
    is_array = isinstance(groups, Tensor) or type(groups) is np.ndarray
    if is_array and groups.shape == places.shape and "int" in str(groups.dtype):  # which cannot be missing
        values = groups.numpy(force=True) if isinstance(groups, Tensor) else groups
        _, first, place = np.unique(values, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[place]
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(label, len(codes)) for label in group_labels(groups, places >= 0)])


def _hashable(label: Any) -> Any:
    """Return a group's label in a hashable form, or None if it is missing. A row of several labels is one label."""
    label = label.tolist() if isinstance(label, Tensor | np.ndarray) else label
    if isinstance(label, list | tuple):
        check_nesting(label, "groups")
    if isinstance(label, list):
        return _hashable(label[0]) if len(label) == 1 else tuple(map(_hashable, label))
    try:
        return label if label == label else None
    except TypeError:  # pandas' NA
        return None


def one_group_out(codes: Array, places: Array) -> list[Split]:
    """Return one split for each group, which tests its rows. `places` are those of `active_places`."""
    if not np.ptp(codes[places >= 0]):
        raise ValueError("groups has one group of positive weight, and holding one out needs two: give more, or None.")
    order = np.argsort(codes, kind="stable")
    return [_holding_out(rows, places) for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)]


def _holding_out(rows: Array, places: Array) -> Split:
    """Return the split that tests these of all the rows, and trains on the rest."""
    test = places[rows]
    return Split(test) if (test >= 0).all() else Split(test[test >= 0], None, rows[test < 0])


def random_folds(count: int, codes: Array | None, problem: Problem) -> list[Split]:
    """Return `count` random folds of nearly equal size, which keep any groups whole."""
    limits.SPLITS.check(count, "cv")
    places = active_places(problem)
    sizes = np.ones(problem.n_active) if codes is None else np.bincount(codes, weights=places >= 0)
    available = np.count_nonzero(sizes)
    unit = "samples" if codes is None else "groups"
    if not 2 <= count <= available:
        raise ValueError(f"cv={count} folds is impossible with {available} {unit}: use between 2 and that many.")
    stream = problem.randomness.stream()
    order = (
        problem.storage.comm.broadcast(torch.randperm(len(sizes), generator=stream, device=draw_device(stream)))
        .cpu()
        .numpy()
    )
    if codes is None:
        folds = [Split(np.flatnonzero(order % count == number)) for number in range(count)]
        return folds + [_holding_out(np.flatnonzero(places < 0), places)] * (problem.active is not None)
    # The largest group goes to the lightest fold, and ties fall at random.
    loads = [(0.0, number) for number in range(count)]
    fold_of = np.empty(len(sizes), dtype=int)
    for group in order[np.argsort(-sizes[order], kind="stable")].tolist():
        load, fold_of[group] = loads[0]
        heapq.heapreplace(loads, (load + sizes[group], loads[0][1]))
    return one_group_out(fold_of[codes], places)


def is_count(cv: Any) -> bool:
    """Return whether `cv` is a number of folds."""
    return isinstance(cv, numbers.Integral) and not isinstance(cv, bool)


def within_limit(splits: Iterable[Any]) -> Iterator[Any]:
    """Iterate over splits, and refuse too many: at once if they have a length."""
    limits.SPLITS.check(len(splits) if isinstance(splits, Sized) else 0, "cv")
    for count, split in enumerate(splits, 1):
        limits.SPLITS.check(count, "cv")
        yield split


def listed(splits: Iterable[Any]) -> list[Any]:
    """Return the splits as a list, unless there are too many."""
    return list(within_limit(splits))


def ask_for_splits(splitter: Any, X: Any, y: Any, **options: Any) -> Iterable[Any]:
    """Return a splitter's splits, unless it says that there are too many."""
    count = 0
    with contextlib.suppress(AttributeError, TypeError, ValueError):  # `split` reports a real fault
        count = int(splitter.get_n_splits(X, y, **options))
    limits.SPLITS.check(count, "cv")
    return splitter.split(X, y, *options.values()) if set(options) == {"groups"} else splitter.split(X, y, **options)


def groups_for_splitter(groups: Any) -> Any:
    """Return the user's own labels, or one integer for each row if they form a table."""
    groups = groups.cpu().numpy() if isinstance(groups, Tensor) else groups
    is_table = len(getattr(groups, "shape", ())) > 1 or isinstance(next(iter(groups)), list | tuple)
    return group_codes(groups, np.full(len(groups), -1)) if is_table else groups


def given_splits(cv: Any, X: Any, y: Tensor, groups: Any, problem: Problem) -> list[Split]:
    """Return the checked splits of a splitter, or of pairs of indices."""
    if hasattr(cv, "split") and not isinstance(cv, Tensor | type):
        cv = _ask_splitter(cv, X, blank_inactive_rows(y, problem.weights), groups)
    elif not isinstance(cv, Iterable):
        raise ValueError(f"{CV_FORMS}; got {cv!r}.")
    elif groups is not None:
        raise ValueError("groups has no effect on splits that are given as indices: drop it, or pass cv='loo'.")
    places = active_places(problem)
    splits = []
    overlapping = []
    for number, pair in enumerate(within_limit(cv)):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{CV_FORMS}; item {number} is not a pair.")
        train, test = (_checked_rows(rows, len(places), number) for rows in pair)
        if not len(test) or not (places[train] >= 0).any():
            raise ValueError(
                f"Split {number} of cv has an empty part, or no training row of positive weight: drop that split."
            )
        split = _holding_out(test, places)
        train = places[train][places[train] >= 0]
        counts = np.bincount(train, minlength=problem.n_active)
        if counts[split.test].any():
            overlapping.append(number)
        is_the_rest = (counts + np.bincount(split.test, minlength=problem.n_active) == 1).all()
        splits.append(split if is_the_rest else Split(split.test, train, split.zero_weight))
    if not splits:
        raise ValueError("cv holds no splits. If it is a generator that has been used, make a list of it first.")
    if not any(len(split.test) for split in splits):
        raise ValueError("cv tests no row of positive weight, so every test set is empty: give other splits.")
    if overlapping:
        warn(
            f"The training and test rows overlap in split {', '.join(map(str, overlapping[:5]))} of cv, so its loss "
            "is too low and favours a small alpha. Take the test rows out of the training rows.",
            UserWarning,
        )
    return splits


def _ask_splitter(splitter: Any, X: Any, y: Tensor, groups: Any) -> Iterable[Any]:
    """Call a splitter with arrays. One-hot targets go as class indices, so that it can stratify."""
    targets = to_host(y)
    is_one_hot = y.shape[1] > 1 and ((targets == targets.max()).sum(1) <= 1).all() and len(np.unique(targets)) == 2
    labels = targets.argmax(1) if is_one_hot else targets[:, 0] if y.shape[1] == 1 else targets
    rows = X if isinstance(X, np.ndarray) else np.broadcast_to(0.0, (len(targets), 1))
    return ask_for_splits(splitter, rows, labels, **({} if groups is None else {"groups": groups_for_splitter(groups)}))


def _checked_rows(rows: Any, size: int, number: int) -> Array:
    """Return one side of a split as row indices, from indices or a boolean mask."""
    index = as_tensor(rows, "cv").cpu()
    if index.dtype == torch.bool and index.shape == (size,):
        index = index.nonzero()[:, 0]
    elif index.shape == (size,) and size > 2 and ((index == 0) | (index == 1)).all():
        raise ValueError(
            f"Split {number} of cv holds {size} zeros and ones, which look like a mask but would be read as row "
            "indices: convert it to bool."
        )
    is_integer = not index.is_floating_point() and index.dtype != torch.bool
    values = index.long().numpy()
    if index.ndim != 1 or (len(index) and not (is_integer and values.min() >= 0 and values.max() < size)):
        raise ValueError(f"Split {number} of cv must hold row indices from 0 to {size - 1}, or masks of length {size}.")
    return values


def fingerprint(splits: list[Split]) -> bytes:
    """Return a key under which work on these splits can be kept."""
    sides = [side for split in splits for side in (split.test, _NO_ROWS if split.train is None else split.train)]
    return hashlib.blake2b(np.concatenate([[len(sides)], [len(side) for side in sides], *sides]).tobytes()).digest()
