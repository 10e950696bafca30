import contextlib
import io
import itertools
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from oracle import errors, make_problem, make_weights, numpy, refit_losses, solve, variances
from torch import nn

from torchsketchridge import Accumulator, ConvergenceWarning, SketchedRidgeHead, ridge_cv

SAVED = Path(__file__).parents[1] / "saved"


def reloaded(accumulator):
    file, fresh = io.BytesIO(), Accumulator(accumulator.in_features)
    torch.save(accumulator.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


def assert_fits(head, *problem, tolerance=1e-6, **options):
    coef, intercept = solve(*problem, **options)
    assert errors(head.weight.T, coef).max() < tolerance
    assert head.bias is None or errors(head.bias[:, None], intercept[:, None]) < tolerance


@pytest.mark.parametrize("width", [5, 20, 200])
@pytest.mark.parametrize("bias", [True, False])
def test_batches_with_late_classes_equal_one_fit(device, width, bias):
    X, weights = make_problem(90, width)[0] + (1e6 if bias else 0), make_weights(90)
    labels = torch.arange(90) // 25
    accumulator = Accumulator(width, device=device)
    for rows in torch.arange(90).split([1, 1, 9, 30, 2, 47]):
        accumulator.update(X[rows], labels[rows], sample_weight=weights[rows])
    options = {"sample_weight": weights, "fit_intercept": bias}
    head = SketchedRidgeHead(width, 5, 2.0, bias=bias, dtype=torch.float64).fit(accumulator)
    assert_fits(head, X, torch.eye(5)[labels], 2.0, **options)
    head = SketchedRidgeHead(width, 1, 2.0, bias=bias, dtype=torch.float64).fit(accumulator)
    assert_fits(head, X, labels, 2.0, **options)


def filled(X, y, size=16, keep_rows=True, **each_row):
    accumulator = Accumulator(X.shape[1], keep_rows=keep_rows)
    for rows in torch.arange(len(X)).split(size):
        accumulator.update(X[rows], y[rows], **{name: values[rows] for name, values in each_row.items()})
    return accumulator


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_moments_choose_alpha_as_refits_on_whole_groups_do(bias, standardize):
    (X, y), weights, groups = make_problem(600, 12, decay=1, noise=2), make_weights(600), torch.arange(600) // 7 % 5
    accumulator = reloaded(filled(X, y, sample_weight=weights, groups=groups))
    assert "features" not in accumulator.state_dict() and len(accumulator) == 600
    head = SketchedRidgeHead(12, 3, bias=bias, standardize=standardize, dtype=torch.float64).fit(accumulator)
    splits = [(np.flatnonzero(groups % 5 != fold), np.flatnonzero(groups % 5 == fold)) for fold in range(5)]
    spread = np.sqrt(variances(X, weights)) if standardize else np.ones(12)
    losses = refit_losses(numpy(X) / spread, y, head.report_.alphas, splits, weights, fit_intercept=bias).mean(1)
    np.testing.assert_allclose(head.report_.losses, losses, rtol=1e-8)
    assert head.alpha_ == head.report_.alphas[losses.argmin()] and head.report_.converged
    assert (
        errors(head.weight.T, solve(numpy(X) / spread, y, head.alpha_, weights, bias)[0] / spread[:, None]).max() < 1e-6
    )


def test_gcv_on_moments_is_that_on_rows():
    (X, y), weights = make_problem(90, 40, decay=1, noise=1), make_weights(90)
    head = SketchedRidgeHead(40, 3, cv="gcv").fit(filled(X, y, keep_rows=False, sample_weight=weights))
    np.testing.assert_allclose(head.report_.losses, ridge_cv(X, y, cv="gcv", sample_weight=weights).losses, rtol=1e-6)


def long_tailed(width=100):
    counts = torch.tensor([int(1500 * 50 ** (-label / 9)) for label in range(10)])
    labels, centres, new = (
        torch.arange(10).repeat_interleave(counts),
        torch.randn(10, width) * 0.2,
        torch.arange(9000) % 10,
    )
    X, X_new = (centres[rows] + torch.randn(len(rows), width) for rows in (labels, new))
    return X, labels, len(labels) / 10 / counts[labels], X_new, new


@pytest.mark.parametrize("keep_rows", [True, False])
def test_moments_choose_and_calibrate_as_rows_do_under_balancing_weights(keep_rows):
    X, labels, weights, X_new, new = long_tailed()
    accumulator = filled(X, labels, 128, keep_rows, sample_weight=weights)
    assert any("features" in key for key in accumulator.state_dict().keys() - {"in_features"}) == keep_rows
    streamed = SketchedRidgeHead(100, 10, calibrate=True).fit(accumulator)(X_new)
    whole = SketchedRidgeHead(100, 10, calibrate=True).fit(X, labels, sample_weight=weights)(X_new)
    assert (streamed.argmax(1) == new).float().mean() > (whole.argmax(1) == new).float().mean() - 0.01
    assert F.cross_entropy(streamed, new) < 1.03 * F.cross_entropy(whole, new)


def test_other_losses_use_the_sample():
    X, labels, _, _, _ = long_tailed()
    head = SketchedRidgeHead(100, 10, loss="error_rate").fit(filled(X, labels, 500))
    exact = ridge_cv(X, F.one_hot(labels), loss="error_rate").losses.min()
    assert abs(head.report_.losses.min() - exact) < 0.06
    with pytest.raises(ValueError, match="loss needs rows"):
        head.fit(filled(X, labels, 500, keep_rows=False))


@pytest.mark.parametrize("sizes", [(20, 30), (20, 600), (600, 20), (600, 500), (0, 600), (30, 0)])
@pytest.mark.parametrize("keep_rows", [True, False])
def test_merging_equals_one_fit(sizes, keep_rows):
    X = make_problem(sum(sizes), 10)[0]
    labels = torch.arange(len(X)) % 2 + 2 * (torch.arange(len(X)) >= sizes[0])
    first, second = filled(X[: sizes[0]], labels[: sizes[0]], 16, keep_rows), filled(X[sizes[0] :], labels[sizes[0] :])
    before = second.state_dict()
    assert (
        first.merge(second) is first and len(first) == len(X) and second.state_dict()["checksum"] == before["checksum"]
    )
    assert keep_rows or not {"features", "sample_features"} & set(first.state_dict())
    assert_fits(SketchedRidgeHead(10, 4, 2.0, dtype=X.dtype).fit(first), X, torch.eye(4)[labels], 2.0)


def test_a_sample_of_part_of_the_data_does_not_calibrate():
    labels = torch.arange(6000) % 3
    X = torch.randn(6000, 8) + F.one_hot(labels, 8) * torch.where(torch.arange(6000) < 30, 9, 0.7)[:, None]
    merged = filled(X[:30], labels[:30]).merge(filled(X[30:], labels[30:], 999, keep_rows=False))
    for accumulator in (merged, reloaded(merged)):
        accumulator.update(X[:2], labels[:2])
        assert F.cross_entropy(SketchedRidgeHead(8, 3, 1.0, calibrate=True).fit(accumulator)(X), labels) < 1


def test_round_group_numbers_and_lone_sequences_spread_over_the_folds():
    X, labels, clients = torch.randn(400, 4), torch.arange(400) % 3, Accumulator(4, keep_rows=False)
    for rows in torch.arange(400).split(10):
        client = Accumulator(4, keep_rows=False)
        client.update(X[None, rows], labels[None, rows])
        clients.merge(client)
    for accumulator in (clients, filled(X, labels, keep_rows=False, groups=torch.arange(400) // 20 * 10)):
        assert accumulator.state_dict()["weighted_rows"].count_nonzero() == 5


def test_the_head_s_ignore_index_applies_to_rows_and_is_refused_for_moments():
    X, labels, head = make_problem(30, 8)[0], torch.arange(30) % 3, SketchedRidgeHead(8, 3, 1.0, ignore_index=0)
    assert_fits(head.fit(filled(X, labels)), X, torch.eye(3)[labels], 1.0, labels > 0)
    with pytest.raises(ValueError, match="ignore_index"):
        head.fit(filled(X, labels, keep_rows=False))


def test_a_constant_column_stays_exact():
    X, y = F.pad(torch.randn(2000, 8).double(), (0, 1), value=1.7e9 + 0.1), torch.randn(2000)
    merged = filled(X[:900], y[:900], 97).merge(filled(X[900:], y[900:], 97))
    head = SketchedRidgeHead(9, 1, 1e-9, dtype=X.dtype).fit(merged)
    assert head.weight[0, 8] == 0 and errors(head.weight[0, :8], solve(X[:, :8], y, 1e-9)[0]) < 1e-9


@pytest.mark.parametrize(("before", "size"), [(5, 3), (30, 60), (400, 3), (400, 60)])
def test_an_interrupt_at_any_line_of_update_loses_nothing(before, size):
    X, labels = make_problem(before + size, 6)[0], torch.arange(before + size) % 3
    accumulator = filled(X[:before], labels[:before])
    checksum, tracer = accumulator.state_dict()["checksum"], sys.gettrace()
    for limit in itertools.count(1, 3):
        lines = itertools.count()

        def interrupt(frame, event, _, lines=lines, limit=limit):
            if event == "line" and next(lines) == limit:
                raise KeyboardInterrupt
            return interrupt if "_readout" in frame.f_code.co_filename else None

        sys.settrace(interrupt)
        try:
            with contextlib.suppress(KeyboardInterrupt), torch.no_grad():
                accumulator.update(X[before:], labels[before:])
        finally:
            sys.settrace(tracer)
        if len(accumulator) > before:
            break
        assert accumulator.state_dict()["checksum"] == checksum
    assert_fits(SketchedRidgeHead(6, 3, 2.0, dtype=X.dtype).fit(accumulator), X, torch.eye(3)[labels], 2.0)


@pytest.mark.parametrize("rows", [0, 7, 300])
def test_it_is_saved_with_its_holder_by_safetensors(rows, tmp_path):
    safetensors = pytest.importorskip("safetensors.torch")
    X, labels = make_problem(rows + 9, 5)[0], torch.arange(rows + 9) % 3
    holder = nn.ModuleDict({"seen": filled(X[:rows], labels[:rows]), "layer": nn.Linear(2, 2)}).half()
    safetensors.save_file(holder.state_dict(), tmp_path / "state")
    fresh = nn.ModuleDict({"seen": Accumulator(5), "layer": nn.Linear(2, 2)})
    fresh.load_state_dict(safetensors.load_file(tmp_path / "state"))
    for accumulator in (fresh["seen"], pickle.loads(pickle.dumps(holder))["seen"]):
        accumulator.update(X[rows:], labels[rows:])
        assert_fits(SketchedRidgeHead(5, 3, 2.0, dtype=X.dtype).fit(accumulator), X, torch.eye(3)[labels], 2.0)


@pytest.mark.parametrize("rows", [7, 300])
def test_damage_to_any_entry_is_refused(rows):
    accumulator = filled(make_problem(rows, 5)[0], torch.arange(rows) % 3, sample_weight=make_weights(rows))
    state = accumulator.state_dict()
    for name, value in ((name, value) for name, value in state.items() if value.numel()):
        for damaged in ({**state, name: value + 1}, {**state, name: "text"}, {k: state[k] for k in state if k != name}):
            with pytest.raises(ValueError, match="state"):
                accumulator.load_state_dict(damaged)
    assert accumulator.state_dict()["checksum"] == state["checksum"]


def test_singular_moments_at_a_tiny_alpha_warn():
    X, y = make_problem(90, 20)
    accumulator = Accumulator(40, keep_rows=False)
    accumulator.update(X.repeat(1, 2), y)
    with pytest.warns(ConvergenceWarning, match="nearly singular"):
        head = SketchedRidgeHead(40, 3, 0.0).fit(accumulator)
    assert_fits(head, X.repeat(1, 2), y, 0.0, tolerance=1e-4)


@pytest.mark.parametrize("rows", [5, 300])
def test_a_refused_batch_changes_nothing_and_nothing_is_shared(rows):
    X, labels = torch.randn(rows, 10), torch.arange(rows) % 3
    accumulator = Accumulator(10)
    with torch.inference_mode():
        accumulator.update(X, labels)
    before = accumulator.state_dict()
    for features, targets, weights, message in [
        (X * torch.nan, labels, None, "features contains NaN"),
        (X[:, 1:], labels, None, "in_features=10"),
        (X, labels - 1, None, "label -1"),
        (X, labels.float(), None, "earlier batches"),
        (X, labels, -1, "negative"),
        (X.repeat(3, 1), labels.repeat(3) + 10**13, None, "number the classes"),
    ]:
        with pytest.raises(ValueError, match=message):
            accumulator.update(features, targets, sample_weight=weights)
    X += 1
    labels += 1
    after = accumulator.state_dict()
    accumulator.update(X[:1], labels[:1])
    assert after.keys() == before.keys() and all((numpy(after[key]) == numpy(before[key])).all() for key in before)


def test_a_head_that_does_not_match_is_refused():
    accumulator = Accumulator(4)
    with pytest.raises(ValueError, match="empty"):
        SketchedRidgeHead(4, 2).fit(accumulator)
    accumulator.update(torch.randn(9, 4), torch.arange(9) % 3)
    with pytest.raises(ValueError, match="out_features=3"):
        SketchedRidgeHead(4, 2).fit(accumulator)
    with pytest.raises(ValueError, match="in_features=5"):
        SketchedRidgeHead(5, 3).fit(accumulator)


@pytest.mark.parametrize("name", [f"v{version}_{kind}" for version in (1, 2, 3, 4) for kind in ("rows", "moments")])
def test_saved_files_of_every_format_still_open(name):
    X, labels, weights = torch.arange(160.0).view(20, 8) ** 2 % 17, torch.arange(20) % 3, 1 + torch.arange(20.0) % 2
    accumulator, head = Accumulator(8), SketchedRidgeHead(8, 3, 2.0)
    accumulator.load_state_dict(torch.load(SAVED / f"accumulator_{name}.pt", weights_only=True))
    rest = slice(len(accumulator), None)
    accumulator.update(X[rest], labels[rest], sample_weight=weights[rest])
    assert_fits(head.fit(accumulator), X, torch.eye(3)[labels], 2.0, weights, tolerance=1e-5)
    assert SketchedRidgeHead(8, 3).fit(reloaded(accumulator)).report_.converged
    head.load_state_dict(torch.load(SAVED / "head_v1.pt", weights_only=True))
    assert_fits(head, X, torch.eye(3)[labels], 2.0, weights, tolerance=1e-5)


def test_a_state_that_does_not_fit_is_refused():
    state, accumulator = torch.load(SAVED / "accumulator_v1_moments.pt", weights_only=True), Accumulator(8)
    for damaged, message in [
        ({}, "no format_version"),
        (state | {"format_version": 5}, "version 5.*upgrade"),
        (state | {"in_features": 9}, "in_features=9"),
        (state | {"scatter": torch.ones(3)}, "scatter should be"),
        (state | {"mean": state["mean"] / 0}, "mean contains"),
        ({key: value for key, value in state.items() if key != "cross"}, "lacks 'cross'"),
    ]:
        with pytest.raises(ValueError, match=message):
            accumulator.load_state_dict(damaged)
    assert len(accumulator) == 0


@pytest.mark.parametrize("alpha", [1.0, torch.tensor([1.0, 1e-3])])
def test_moments_of_columns_on_very_different_scales(alpha):
    X, y = torch.randn(300, 20).double() * torch.logspace(0, 8, 20), torch.randn(300, 2).double()
    accumulator = Accumulator(20)
    accumulator.update(X, y)
    assert_fits(SketchedRidgeHead(20, 2, alpha, dtype=torch.float64).fit(accumulator), X, y, alpha)
