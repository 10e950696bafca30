import io
from pathlib import Path

import pytest
import torch
from oracle import errors, make_problem, make_weights, numpy, solve

from torchsketchridge import Accumulator, ConvergenceWarning, SketchedRidgeHead, ridge_cv

SAVED = Path(__file__).parent / "saved"


def reloaded(accumulator):
    file, fresh = io.BytesIO(), Accumulator(accumulator.in_features)
    torch.save(accumulator.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


def assert_fits(head, *problem, tolerance=1e-6, **options):
    coef, intercept = solve(*problem, **options)
    assert errors(head.weight.T, coef).max() < tolerance
    assert head.bias is None or errors(head.bias[:, None], intercept[:, None]) < tolerance


@pytest.mark.parametrize("width", [20, 200])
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


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("noise", [0.05, 1, 5])
def test_auto_on_moments_is_gcv(bias, noise):
    (X, y), weights = make_problem(90, 40, decay=1, noise=noise), make_weights(90)
    accumulator = Accumulator(40)
    for rows in torch.randperm(90).split(16):
        accumulator.update(X[rows], y[rows], sample_weight=weights[rows])
        accumulator = reloaded(accumulator)
    assert "features" not in accumulator.state_dict() and len(accumulator) == 90
    head = SketchedRidgeHead(40, 3, bias=bias, dtype=torch.float64).fit(accumulator)
    options = {"sample_weight": weights, "fit_intercept": bias}
    assert head.alpha_ == pytest.approx(ridge_cv(X, y, cv="gcv", **options).alpha)
    assert_fits(head, X, y, head.alpha_, **options)


def test_singular_moments_at_a_tiny_alpha_warn():
    X, y = make_problem(90, 20)
    accumulator = Accumulator(40)
    accumulator.update(X.repeat(1, 2), y)
    with pytest.warns(ConvergenceWarning, match="nearly singular"):
        head = SketchedRidgeHead(40, 3, 0.0).fit(accumulator)
    assert_fits(head, X.repeat(1, 2), y, 0.0, tolerance=1e-4)


@pytest.mark.parametrize("rows", [5, 30])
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
        (X.repeat(3, 1), labels.repeat(3) + 10**13, None, "Number the classes"),
    ]:
        with pytest.raises(ValueError, match=message):
            accumulator.update(features, targets, sample_weight=weights)
    X += 1
    labels += 1
    after = accumulator.state_dict()
    accumulator.update(X[:1], labels[:1])
    assert after.pop("kind") == before.pop("kind")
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


@pytest.mark.parametrize("name", ["rows", "moments"])
def test_saved_files_of_format_1_still_open(name):
    X, labels, weights = torch.arange(160.0).view(20, 8) ** 2 % 17, torch.arange(20) % 3, 1 + torch.arange(20.0) % 2
    accumulator, head = Accumulator(8), SketchedRidgeHead(8, 3, 2.0)
    accumulator.load_state_dict(torch.load(SAVED / f"accumulator_v1_{name}.pt", weights_only=True))
    rest = slice(len(accumulator), None)
    accumulator.update(X[rest], labels[rest], sample_weight=weights[rest])
    assert_fits(head.fit(accumulator), X, torch.eye(3)[labels], 2.0, weights, tolerance=1e-5)
    head.load_state_dict(torch.load(SAVED / "head_v1.pt", weights_only=True))
    assert_fits(head, X, torch.eye(3)[labels], 2.0, weights, tolerance=1e-5)


def test_a_state_that_does_not_fit_is_refused():
    state, accumulator = torch.load(SAVED / "accumulator_v1_moments.pt", weights_only=True), Accumulator(8)
    for damaged, message in [
        ({}, "no format_version"),
        (state | {"format_version": 2}, "version 2.*upgrade"),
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
