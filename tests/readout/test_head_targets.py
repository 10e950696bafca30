"""Ignored targets, labels in a column, names and groups, by each route that data takes to a head."""

import io

import numpy as np
import oracle
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

from torchsketchridge import Accumulator, SketchedRidgeHead


def accumulated(features, targets, keep_rows=True, **options):
    accumulator = Accumulator(features.shape[1], keep_rows=keep_rows)
    accumulator.update(features, targets, **options)
    return accumulator


ROUTES = {
    "fit": lambda head, X, y: head.fit(X, y),
    "loader": lambda head, X, y: head.fit_loader(zip(X.split(7), y.split(7), strict=True)),
    "rows": lambda head, X, y: head.fit(accumulated(X, y)),
    "moments": lambda head, X, y: head.fit(accumulated(X, y, keep_rows=False)),
}


def assert_fits(head, X, y):
    assert oracle.errors(head.weight.T, oracle.solve(X, y, 1.0)[0]).max() < 1e-3


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("shape", [(40,), (40, 1), (40, 3)])
def test_ignore_index_is_never_regressed_on(route, shape):
    X, tags = torch.randn(40, 6), torch.randint(2, shape)
    tags[::4] = -100
    head = ROUTES[route](SketchedRidgeHead(6, tags[0].numel(), 1.0), X, tags)
    is_kept = torch.arange(40) % 4 > 0
    assert_fits(head, X[is_kept], tags[is_kept])


@pytest.mark.parametrize("route", ROUTES)
def test_an_ambiguous_ignore_index_is_refused(route):
    X, tags = torch.randn(40, 6), torch.randint(2, (40, 3))
    tags[0, 0] = -100
    with pytest.raises(ValueError, match="only whole rows"):
        ROUTES[route](SketchedRidgeHead(6, 3, 1.0), X, tags)
    with pytest.raises(ValueError, match="among floating-point tags"):
        ROUTES[route](SketchedRidgeHead(6, 3, 1.0), X, tags.float())


def test_a_measured_value_of_minus_100_is_a_target():
    X, y = torch.randn(40, 6), 100 * torch.randn(40, 1)
    y[3] = -100
    assert_fits(SketchedRidgeHead(6, 1, 1.0).fit(X, y), X, y)


@pytest.mark.parametrize("route", ROUTES)
def test_labels_in_a_column_are_labels(route):
    X, labels = torch.randn(40, 6), torch.arange(40) % 3
    assert_fits(ROUTES[route](SketchedRidgeHead(6, 3, 1.0), X, labels[:, None]), X, torch.eye(3)[labels])


@pytest.mark.parametrize(
    "change",
    [parametrizations.weight_norm, lambda head: prune.l1_unstructured(head, "weight", 2)],
    ids=["norm", "prune"],
)
def test_a_head_whose_weight_is_computed_refuses_a_fit(change):
    X, y = torch.randn(40, 6), torch.randn(40, 2)
    head = change(SketchedRidgeHead(6, 2, 1.0).fit(X, y))
    with pytest.raises(ValueError, match="computed from other tensors"):
        head.fit(X, -y)


def test_a_refit_is_served_within_one_autocast_block():
    X, y = torch.randn(40, 6), torch.randn(40, 2)
    head = SketchedRidgeHead(6, 2, 1.0).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        first, second = head.fit(X, y)(X), head.fit(X, -y)(X)
    torch.testing.assert_close(second, -first, atol=0.02, rtol=0.02)


# Names


def frame(columns):
    return pd.DataFrame(np.random.default_rng(0).standard_normal((9, 3)), columns=list(columns))


def reloaded(accumulator):
    file, other = io.BytesIO(), Accumulator(accumulator.in_features, keep_rows=accumulator.keep_rows)
    torch.save(accumulator.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return other


@pytest.mark.parametrize("columns", ["bac", "abd"])
@pytest.mark.parametrize("keep_rows", [True, False])
def test_names_are_checked_in_a_loader_after_a_load_and_in_a_merge(columns, keep_rows):
    labels = np.arange(9) % 3
    with pytest.raises(ValueError, match="olumn"):
        SketchedRidgeHead(3, 3).fit_loader([(frame("abc"), labels), (frame(columns), labels)])
    accumulator = reloaded(accumulated(frame("abc"), labels, keep_rows))
    with pytest.raises(ValueError, match="olumn"):
        accumulator.update(frame(columns), labels)
    with pytest.raises(ValueError, match="olumn"):
        accumulator.merge(accumulated(frame(columns), labels, keep_rows))
    accumulator.update(frame("abc"), labels)
    assert len(accumulator) == 18


# Groups in moments


@pytest.mark.parametrize("labels", [(2019, 2023), (0, 9, 13, 17), ("a", "b", "c", "d", "e")], ids=str)
@pytest.mark.parametrize("joining", ["update", "reload", "merge"])
def test_a_few_groups_are_each_held_out_of_moments(labels, joining):
    X, y = oracle.make_problem(30 * len(labels), 8, 1)
    accumulator = Accumulator(8, keep_rows=False)
    for label, features, targets in [*zip(labels * 2, X.split(15), y.split(15), strict=True)]:
        accumulator = reloaded(accumulator) if joining == "reload" else accumulator
        if joining == "merge":
            accumulator.merge(accumulated(features, targets, keep_rows=False, groups=[label] * 15))
        else:
            accumulator.update(features, targets, groups=[label] * 15)
    head = SketchedRidgeHead(8, 1, alphas=[3.0]).double().fit(accumulator)
    group = np.arange(len(X)) // 15 % len(labels)
    splits = [(np.flatnonzero(group != own), np.flatnonzero(group == own)) for own in range(len(labels))]
    np.testing.assert_allclose(head.report_.losses, oracle.refit_losses(X, y, [3.0], splits)[:, 0], 1e-6)


def test_many_groups_get_the_same_folds_in_any_order():
    X, y = oracle.make_problem(120, 8, 1)
    losses = []
    for order in (range(12), range(11, -1, -1)):
        accumulator = Accumulator(8, keep_rows=False)
        for group in [*order] * 2:
            rows = slice(10 * group + 5 * (len(accumulator) >= 60), 10 * group + 5 + 5 * (len(accumulator) >= 60))
            accumulator.update(X[rows], y[rows], groups=[2000 + 4 * group] * 5)
        losses.append(SketchedRidgeHead(8, 1, alphas=[3.0]).double().fit(accumulator).report_.losses)
    torch.testing.assert_close(*losses)


# An accumulator as a module


def test_an_accumulator_loads_with_a_modules_arguments_and_result():
    state = accumulated(torch.randn(5, 3), torch.arange(5)).state_dict()
    accumulator = Accumulator(3)
    assert tuple(accumulator.load_state_dict(state, strict=True, assign=True)) == ([], [])
    assert accumulator.load_state_dict(state | {"extra": 1}, strict=False).unexpected_keys == ["extra"]
    with pytest.raises(ValueError, match="unexpected"):
        accumulator.load_state_dict(state | {"extra": 1})
    assert len(accumulator) == 5


def test_a_checkpoint_without_the_accumulator_says_so():
    model = nn.ModuleDict({"layer": nn.Linear(3, 3), "memory": Accumulator(3)})
    with pytest.warns(UserWarning, match="no entry for the Accumulator 'memory'"):
        model.load_state_dict(nn.ModuleDict({"layer": nn.Linear(3, 3)}).state_dict())


def test_the_repr_says_whether_rows_are_held():
    X, labels = torch.randn(5000, 3), torch.arange(5000) % 2
    assert "holds rows" in repr(accumulated(X[:5], labels[:5]))
    assert "holds moments and 4096 rows" in repr(accumulated(X, labels))
    without = accumulated(X, labels, keep_rows=False)
    assert "holds moments and no rows" in repr(without)
    assert sum(tensor.numel() for tensor in without.state_dict().values()) < 400


def test_float_tags_are_refused_even_if_a_whole_batch_is_marked():
    tags = torch.randint(2, (42, 1)).float()
    tags[:7] = -100
    with pytest.raises(ValueError, match="among floating-point tags"):
        ROUTES["loader"](SketchedRidgeHead(6, 1, 1.0), torch.randn(42, 6), tags)


def test_class_weights_in_a_series_go_by_their_labels():
    X, labels = torch.randn(40, 6), (torch.arange(40) >= 10).long()
    head = SketchedRidgeHead(6, 2, 1.0, class_weight=pd.Series({1: 1.0, 0: 3.0})).fit(X, labels)
    assert oracle.errors(head.weight.T, oracle.solve(X, torch.eye(2)[labels], 1.0, 3 - 2 * labels)[0]).max() < 1e-3
