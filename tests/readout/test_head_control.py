"""The head's choice of alpha, tokens, and tall data."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from oracle import (
    by_group,
    errors,
    make_problem,
    numpy,
    penalised_solve,
    refit_losses,
    solve,
)
from peak_memory import extra_bytes
from routes import forced
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from torchsketchridge import Accumulator, SketchedRidgeHead

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")
ALPHAS = [3.0, 300.0, 3e4]


def classes(n, p, count=4, shift=0.25):
    labels, centres = torch.arange(n) % count, torch.randn(count, p, generator=torch.Generator().manual_seed(1))
    return (shift * centres[labels] + torch.randn(n, p)).double(), labels


@pytest.mark.parametrize("alpha", ["auto", 1000.0])
@forced("estimate")
def test_the_estimate_calibrates_as_exact_leave_one_out_does(alpha):
    X, labels = classes(600, 1500, shift=0.07)
    found, exact = (SketchedRidgeHead(1500, 4, alpha, cv=cv, calibrate=True).fit(X, labels) for cv in ("auto", "loo"))
    assert found.report_.temperature == pytest.approx(exact.report_.temperature, rel=0.05)
    assert found.report_.cv == ("iterative" if alpha == "auto" else None)


@pytest.mark.parametrize("class_weight", ["balanced", [1, 5, 0.5], {1: 5, 2: 0.5}])
def test_the_choice_takes_groups_class_weights_and_standardising(class_weight):
    X, labels, groups = make_problem(60, 90)[0], (torch.arange(60) % 6 - 3).clamp_min(0), np.arange(60) // 7
    by_class = torch.tensor([0.5, 2, 2] if class_weight == "balanced" else [1, 5, 0.5])
    head = SketchedRidgeHead(90, 3, alphas=ALPHAS, class_weight=class_weight).fit(X, labels, groups=groups.astype(str))
    expected = refit_losses(X, torch.eye(3)[labels], ALPHAS, by_group(groups), by_class[labels]).mean(1)
    np.testing.assert_allclose(head.report_.losses, expected, rtol=1e-6)
    assert (head.report_.cv, head.report_.converged, head.alpha_) == ("groups", True, ALPHAS[expected.argmin()])
    head = SketchedRidgeHead(90, 3, 9.0, class_weight=class_weight, standardize=True).fit(X, labels)
    coef, _ = penalised_solve(X, torch.eye(3)[labels], 9.0, np.ones(90), by_class[labels], standardize=True)
    assert errors(head.weight.T, coef).max() < 1e-5


@pytest.mark.parametrize("route", ["fit", "loader", "groups", "accumulator"])
def test_tokens_are_rows_and_a_sequence_is_a_group(route):
    X, labels = classes(72, 40, 3)
    tokens, tags = X.view(12, 6, 40), labels.view(12, 6).clone()
    tags[:, 4:] = tags[2:4] = -100
    tokens[:, 5] = torch.nan
    head = SketchedRidgeHead(40, 3, alphas=ALPHAS, calibrate=False)
    groups, batches = torch.arange(12), torch.arange(12).split(2)
    if route == "fit":
        head.fit(tokens, tags)
    elif route == "loader":
        head.fit_loader([(tokens[rows], tags[rows]) for rows in (*batches, groups[:0])])
    elif route == "groups":
        groups = groups // 3
        head.fit_loader([{"x": tokens[r], "y": tags[r], "groups": [f"g{g}" for g in groups[r]]} for r in batches])
    else:
        accumulator = Accumulator(40)
        for rows in batches:
            accumulator.update(tokens[rows], tags[rows])
        head.fit(accumulator)
    kept = tags != -100
    y, splits = torch.eye(3)[tags[kept]], by_group(groups[:, None].expand(12, 6)[kept].numpy())
    np.testing.assert_allclose(head.report_.losses, refit_losses(tokens[kept], y, ALPHAS, splits).mean(1), rtol=1e-6)
    assert errors(head.weight.T, solve(tokens[kept], y, head.alpha_)[0]).max() < 1e-5


def test_patches_regress_and_a_lone_sequence_is_its_rows():
    X, y = make_problem(48, 20, 2)
    assert (
        errors(
            SketchedRidgeHead(20, 2, 2.0).fit(X.view(4, 3, 4, 20), y.view(4, 3, 4, 2)).weight.T, solve(X, y, 2.0)[0]
        ).max()
        < 1e-5
    )
    assert SketchedRidgeHead(20, 2).fit(X[None], y[None]).report_.cv == "loo"


def test_a_sampler_s_repeats_are_held_out_together_even_if_augmented():
    X, labels = classes(40, 300, shift=0)
    loader = DataLoader(TensorDataset(X, labels), 16, sampler=WeightedRandomSampler(torch.ones(40), 120))
    head = SketchedRidgeHead(300, 4).fit_loader(loader, lambda x: x + 0.05 * torch.randn_like(x))
    assert head.report_.cv == "groups" and head.report_.losses.min() > 0.15


@pytest.mark.parametrize("route", ["fit", "loader"])
@pytest.mark.parametrize("class_weight", [None, "balanced", [1, 2, 3, 4]])
@forced("moments")
def test_tall_data_goes_by_moments(device, route, class_weight):
    X, labels = classes(1500, 10)
    labels[:600] = 0
    head = SketchedRidgeHead(10, 4, class_weight=class_weight, calibrate=False, device=device)
    if route == "fit":
        head.fit(X, labels)
    else:
        head.fit_loader(zip(X.split(64), labels.split(64), strict=True), lambda x: x)
    weights = {"None": None, "balanced": 1500 / 4 / labels.bincount()[labels]}.get(str(class_weight), 1.0 + labels)
    coef, _ = solve(X, torch.eye(4)[labels], head.alpha_, weights)
    assert head.report_.cv == "gcv" and errors(head.weight.T, coef).max() < 1e-5


def test_many_classes_are_never_coded_at_once():
    setup = "X, y = torch.randn(120_000, 64), torch.randint(1000, (120_000,)); head = SketchedRidgeHead(64, 1000)"
    works = "head.fit_loader(zip(X.split(500), y.split(500)))", "head.fit(X, y)"
    assert max(extra_bytes(setup, *works)) < 120_000 * 1000 * 4 / 3


def test_a_grid_in_alpha_points_to_alphas():
    with pytest.raises(ValueError, match="as alphas"):
        SketchedRidgeHead(5, 4, [0.1, 1, 10])
    with pytest.warns(UserWarning, match="as alphas"):
        SketchedRidgeHead(5, 3, [0.1, 1, 10])


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"alpha": 1.0, "alphas": [1, 2]}, None, "alpha is fixed"),
        ({"cv": "best"}, None, "cv must be"),
        ({"loss": "hinge"}, None, "loss must be"),
        ({"class_weight": [1, 2]}, None, "class_weight must be"),
        ({"class_weight": [1, -2, 1]}, None, "negative"),
        ({"calibrate": True}, (torch.randn(9, 5), torch.randn(9, 3)), "calibrate needs classes"),
        ({"class_weight": "balanced"}, (torch.randn(9, 5), torch.randn(9, 3)), "integer class labels"),
        ({}, (torch.randn(9, 4, 5), torch.arange(9) % 3), "pool the features"),
        ({}, (torch.randn(9, 5, 4, 4), torch.zeros(9, 4, 4).long()), "movedim"),
        ({}, (torch.randn(9, 5), torch.full((9,), -100)), "only ignore_index"),
        ({"ignore_index": None}, (torch.randn(9, 5), torch.arange(9) % 2 * -100), "label -100"),
    ],
)
def test_is_refused(options, data, message):
    with pytest.raises(ValueError, match=message):
        SketchedRidgeHead(5, 3, **options).fit(*data)


def test_column_labels_are_labels():
    X, labels = classes(30, 20)
    assert (
        errors(
            SketchedRidgeHead(20, 4, 1.0).fit(X, labels[:, None]).weight.T, solve(X, numpy(F.one_hot(labels)))[0]
        ).max()
        < 1e-5
    )


@pytest.mark.parametrize("route", ["rows", "folds"])
def test_each_target_can_have_its_own_alpha(route):
    X = make_problem(300, 20)[0]
    y = X @ torch.randn(20, 2).double() * torch.tensor([1, 0.001]) + torch.randn(300, 2) * torch.tensor([0.01, 3])
    groups, accumulator = torch.arange(300) % 5, Accumulator(20, keep_rows=False)
    accumulator.update(X, y, groups=groups)
    head = SketchedRidgeHead(20, 2, alphas=ALPHAS, alpha_per_target=True, dtype=X.dtype)
    head.fit(X, y, groups=groups) if route == "rows" else head.fit(accumulator)
    losses = refit_losses(X, y, ALPHAS, by_group(groups.numpy()))
    np.testing.assert_allclose(head.report_.losses, losses, rtol=1e-6)
    assert head.alpha_.tolist() == [ALPHAS[best] for best in losses.argmin(0)] and head.alpha_.diff() != 0
    assert errors(head.weight.T, solve(X, y, head.alpha_)[0]).max() < 1e-6


def test_the_repr_shows_the_alpha_of_the_fit():
    head = SketchedRidgeHead(20, 4, alphas=[300.0])
    assert repr(head).endswith("alpha='auto')")
    assert repr(head.fit(*classes(40, 20))).endswith("alpha='auto', alpha_=300, calibrated)")
