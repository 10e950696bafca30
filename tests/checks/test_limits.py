"""Requests past the stated limits are refused before any value is read."""

import functools
import itertools

import numpy as np
import pytest
import torch
from sklearn.model_selection import LeavePOut

from torchsketchridge import Accumulator, ColumnBlocks, LazyColumns, Sketch, SketchedRidgeHead, ridge, ridge_cv
from torchsketchridge.sklearn import RidgeCV


def never(index):
    raise AssertionError("X was read")


X, y = LazyColumns(never, (200, 3), dtype=torch.float32), torch.arange(200.0)
SPLIT = np.arange(100), np.arange(100, 200)


def nested(value, wrap):
    return functools.reduce(lambda inner, _: wrap(inner), range(5000), value)


REQUESTS = {
    "steps": (lambda: Sketch(10, steps=10_001), "10,000 steps"),
    "folds": (lambda: ridge_cv(X, y, cv=10**8), "100,000 splits"),
    "a list of splits": (lambda: ridge_cv(X, y, cv=[SPLIT] * 100_001), "100,000 splits"),
    "endless splits": (lambda: ridge_cv(X, y, cv=itertools.repeat(SPLIT)), "100,000 splits"),
    "a splitter": (lambda: ridge_cv(X, y, cv=LeavePOut(4)), "100,000 splits"),
    "an estimator's splitter": (lambda: RidgeCV(cv=LeavePOut(4)).fit(np.eye(200), y.numpy()), "100,000 splits"),
    "a head's splits": (lambda: SketchedRidgeHead(3, 1, cv=itertools.repeat(SPLIT)), "100,000 splits"),
    "alphas": (lambda: ridge_cv(X, y, range(1, 10**12)), "100,000 alphas"),
    "an estimator's alphas": (lambda: RidgeCV(range(1, 10**12)).fit(np.eye(200), y.numpy()), "100,000 alphas"),
    "bands": (lambda: ridge_cv(ColumnBlocks(*[X] * 1001), y, alpha_per_block=True), "1,000 bands"),
    "targets": (lambda: ridge(X, y[:, None].expand(200, 10**9)), "10,000,000 targets"),
    "nested blocks": (lambda: nested(X, ColumnBlocks), "32 levels"),
    "nested groups": (lambda: ridge_cv(X, y, groups=[nested(0, lambda inner: (inner,))] * 200), "32 levels"),
    "a nested batch": (
        lambda: SketchedRidgeHead(3, 1).fit_loader([(nested(y, lambda inner: [inner]), y)], torch.nn.Identity()),
        "32 levels",
    ),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_past_a_limit_is_refused(name):
    request, limit = REQUESTS[name]
    with pytest.raises(ValueError, match=f"over {limit}"):
        request()


def test_a_request_at_a_limit_is_taken():
    assert Sketch(10, steps=10_000).steps == 10_000
    assert len(ridge_cv(torch.randn(6, 9), torch.randn(6), torch.logspace(-2, 2, 100_000)).losses) == 100_000


def test_a_small_state_that_declares_huge_tensors_is_refused():
    accumulator = Accumulator(4)
    accumulator.update(torch.randn(3, 4), torch.arange(3))
    state = accumulator.state_dict()
    for name in ("features", "targets"):
        state[name] = state[name][:1].expand(10**11, *state[name].shape[1:])
    with pytest.raises(ValueError, match="does not hold that many"):
        accumulator.load_state_dict(state | {"samples": torch.tensor(10**11)})
    assert len(accumulator) == 3
