import warnings

import numpy as np
import pytest
import torch
from oracle import (
    assert_solves,
    centre,
    make_problem,
    make_weights,
    numpy,
    one_out,
    refit_losses,
    refit_predictions,
    seeded,
)
from routes import AS_IF_LARGE, forced

from torchsketchridge import PCG, ConvergenceWarning, Exact, Sketch, ridge_cv

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")
ALPHAS = [30.0, 1e-4, 3000.0, 1.0]


def hat_matrix_losses(X, y, alphas):
    A, b = centre(X, y)[:2]
    values, vectors = np.linalg.eigh(A @ A.T)
    hats = (vectors * (values / (values + alpha)) @ vectors.T + 1 / len(A) for alpha in alphas)
    return np.array([(((b - hat @ b) / (1 - np.diag(hat))[:, None]) ** 2).mean() for hat in hats])


@pytest.mark.parametrize("shape", [(25, 120), (50, 12)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
def test_leave_one_out_equals_refits(device, shape, fit_intercept, weighted):
    X, y = make_problem(*shape)
    options = {"fit_intercept": fit_intercept, "sample_weight": make_weights(len(X)) if weighted else None}
    expected = refit_losses(X, y, ALPHAS, one_out(len(X)), options["sample_weight"], fit_intercept=fit_intercept)
    each = ridge_cv(X.to(device), y, ALPHAS, alpha_per_target=True, **options)
    np.testing.assert_allclose(numpy(each.losses), expected, rtol=1e-6)
    assert each.cv == "loo" and each.alpha.tolist() == [ALPHAS[index] for index in expected.argmin(0)]
    assert_solves(each.solution, X, y, each.alpha, **options)
    shared = ridge_cv(X.to(device), y, ALPHAS, cv="loo", **options)
    np.testing.assert_allclose(numpy(shared.losses), expected.mean(1), rtol=1e-6)
    assert shared.alpha == ALPHAS[expected.mean(1).argmin()] == shared.solution.alpha


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_reduction_serves_leave_one_out_and_the_fit(device, fit_intercept, reduction):
    (X, y), weights = make_problem(30, 120), make_weights(30)
    options = {"sample_weight": weights, "fit_intercept": fit_intercept}
    result = ridge_cv(X.to(device), y, ALPHAS, alpha_per_target=True, **options)
    expected = refit_losses(X, y, ALPHAS, one_out(30), weights, fit_intercept=fit_intercept)
    np.testing.assert_allclose(numpy(result.losses), expected, rtol=1e-6)
    assert_solves(result.solution, X, y, numpy(result.alpha), **options)


@pytest.mark.parametrize("alphas", [[1e-2, 10.0], [1e-11, 1.0], [100.0, 1000.0]])
@forced(*AS_IF_LARGE)
def test_leave_one_out_climbs_to_the_precision_it_needs(alphas, reduction):
    X, y = make_problem(30, 120, dtype=torch.float32)
    X[20:] = X[:10]
    expected = refit_losses(X, y, alphas, one_out(30)).mean(1)
    np.testing.assert_allclose(ridge_cv(X, y, alphas).losses, expected, rtol=1e-3)


@pytest.mark.parametrize("shape", [(40, 200), (80, 10)])
@pytest.mark.parametrize("heavy_rows", [1, 2])
@pytest.mark.parametrize("weight", [1e7, 1e11])
@forced(*AS_IF_LARGE)
def test_leave_one_out_with_rows_that_hold_nearly_all_the_weight(shape, heavy_rows, weight, reduction):
    (X, y), weights = make_problem(*shape, decay=0, dtype=torch.float32), torch.ones(shape[0]).double()
    weights[5 : 5 + heavy_rows] = weight
    expected = refit_losses(X, y, [1.0, 100.0], one_out(len(X)), weights).mean(1)
    np.testing.assert_allclose(ridge_cv(X, y, [1.0, 100.0], sample_weight=weights).losses, expected, rtol=2e-3)


@pytest.mark.parametrize("alpha", [1e-3, 1e-6, 1e-9])
@forced(*AS_IF_LARGE)
def test_leave_one_out_of_tall_rows_whose_leverage_nears_one(alpha):
    rare_category = torch.randn(80, 10)
    rare_category[:, 9] = 9.0 * (torch.arange(80) == 3)
    for X in (torch.randn(41, 40), rare_category):
        y = X[:, :2] + torch.randn(len(X), 2)
        expected = refit_losses(X, y, [alpha], one_out(len(X))).mean(1)
        np.testing.assert_allclose(ridge_cv(X, y, [alpha]).losses, expected, rtol=1e-3)


def test_a_loss_past_float64_is_not_reported():
    X, y = make_problem(80, 10)
    with pytest.raises(ValueError, match="less extreme weights"):
        ridge_cv(X, y, [1.0, 100.0], sample_weight=torch.tensor([1e17] + 79 * [1.0]))


@pytest.mark.parametrize("shape", [(25, 120), (50, 12)])
def test_gcv_matches_its_formula(shape):
    (X, y), weights = make_problem(*shape), make_weights(shape[0])
    A, b = centre(X, y, weights)[:2]
    hats = [A @ A.T @ np.linalg.inv(A @ A.T + alpha * np.eye(len(A))) for alpha in (1.0, 100.0)]
    active, total = int((weights > 0).sum()), float(weights.sum())
    expected = [((b - hat @ b) ** 2).sum(0).mean() / total / (1 - (np.trace(hat) + 1) / active) ** 2 for hat in hats]
    np.testing.assert_allclose(
        ridge_cv(X, y, [1.0, 100.0], cv="gcv", sample_weight=weights).losses, expected, rtol=1e-6
    )


@pytest.mark.parametrize("solver", [PCG(), Sketch(5000, steps=8)], ids=str)
def test_the_solver_of_the_final_fit_does_not_change_the_losses(solver):
    (X, y), weights = make_problem(30, 120), make_weights(30)
    splits = [(np.arange(20), np.arange(20, 30)), (np.r_[10:30, 12, 12], np.arange(4))]
    result = ridge_cv(X, y, ALPHAS, cv=iter(splits), sample_weight=weights, solver=solver)
    np.testing.assert_allclose(numpy(result.losses), refit_losses(X, y, ALPHAS, splits, weights).mean(1), rtol=1e-4)
    if not isinstance(solver, Sketch):
        assert_solves(result.solution, X, y, result.alpha, sample_weight=weights)


def test_an_inexact_fold_warns():
    with pytest.warns(ConvergenceWarning) as caught:
        ridge_cv(*make_problem(), [1.0], cv=3, solver=PCG(max_steps=2))
    assert any("fold missed" in str(warning.message) for warning in caught)


def test_as_many_folds_as_rows_is_leave_one_out():
    X, y = make_problem(20, 80)
    result = ridge_cv(X, y, ALPHAS, cv=20, generator=seeded())
    np.testing.assert_allclose(result.losses, refit_losses(X, y, ALPHAS, one_out(20)).mean(1), rtol=1e-5)


@pytest.mark.parametrize("classes", [2, 4])
def test_error_rate_counts_the_mistakes_of_refits(device, classes):
    X, scores = make_problem(40, 100, classes)
    labels = (scores - scores.mean(0)).argmax(1)
    y = torch.eye(classes).double()[labels] if classes > 2 else 2.0 * labels - 1
    expected = []
    for alpha in ALPHAS:
        found = np.concatenate(list(refit_predictions(X, y, alpha, one_out(40))))
        expected.append(((found.argmax(1) if classes > 2 else found[:, 0] > 0) != labels.numpy()).mean())
    np.testing.assert_allclose(numpy(ridge_cv(X.to(device), y, ALPHAS, loss="error_rate").losses), expected)


def test_the_default_grid_follows_the_scale_of_x():
    X, y = make_problem(noise=1)
    plain, scaled = ridge_cv(X, y), ridge_cv(X * 1e-5, y)
    assert plain.alphas[12] == pytest.approx(float(X.var(0, unbiased=False).sum()))
    assert scaled.alpha == pytest.approx(plain.alpha * 1e-10) and plain.alphas[0] < plain.alpha < plain.alphas[-1]


@pytest.mark.parametrize("cv", ["loo", 4])
def test_an_edge_warns_only_when_it_matters(cv):
    X, y = make_problem(decay=1, noise=1)
    with pytest.warns(UserWarning, match="edge of the grid.*alphas=None"):
        ridge_cv(X * 1e3, y, [0.1, 1.0, 10.0], cv=cv)
    with pytest.warns(UserWarning, match="smallest of alphas"):
        ridge_cv(X * 1e-4, y, [0.1, 1.0, 10.0], cv=cv)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ridge_cv(
            torch.randn(60, 400), torch.randn(60), [1e7, 1e8], cv=cv, generator=0
        )  # both are edges, and nothing beyond them is better


@pytest.mark.parametrize("size", [0, 300])
@forced("estimate")
def test_the_iterative_estimate_follows_leave_one_out(device, size):
    X, y = make_problem(600, 2000, decay=0.7, noise=0.5, dtype=torch.float32)
    result = ridge_cv(X.to(device), y, solver=PCG(size), generator=seeded())
    expected, resolved = hat_matrix_losses(X, y, result.alphas.tolist()), numpy(result.resolved) > 0
    assert result.cv == "iterative" and resolved[-8:].all()
    np.testing.assert_allclose(numpy(result.losses)[resolved], expected[resolved], rtol=0.04)
    assert expected[result.alphas.tolist().index(result.alpha)] <= 1.02 * expected.min()
    assert numpy(result.losses).argmin() == result.alphas.tolist().index(result.alpha)
    assert_solves(result.solution, X, y, result.alpha)


@forced("estimate")
def test_the_iterative_estimate_allows_for_uneven_leverage():
    X, y = make_problem(600, 2000, decay=1, noise=0.2, dtype=torch.float32)
    X[:300] = X.mean(0) + 0.3 * (X[:300] - X.mean(0))  # quiet rows, whose leverage is far below the mean
    y[:300] = y.mean(0) + 0.3 * (y[:300] - y.mean(0))
    result = ridge_cv(X, y, solver=PCG(400), generator=seeded())
    expected = hat_matrix_losses(X, y, result.alphas.tolist())
    assert result.cv == "iterative" and expected[result.alphas.tolist().index(result.alpha)] <= 1.02 * expected.min()
    assert ridge_cv(X, y, solver=Exact()).cv == "loo"


@forced("estimate in few steps")
def test_an_estimate_that_runs_long_gives_way_to_the_exact_one():
    X, y = make_problem(200, decay=1)
    result = ridge_cv(X, y, ALPHAS)
    assert result.cv == "loo"
    np.testing.assert_allclose(result.losses, hat_matrix_losses(X, y, ALPHAS), rtol=1e-3)


def test_constant_data_is_no_error():
    X, y = make_problem()
    assert not ridge_cv(X, torch.ones(60)).solution.coef.any()
    assert not ridge_cv(torch.ones(60, 90), y).solution.coef.any()
    assert not ridge_cv(torch.ones(60, 9), y).solution.coef.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alphas": []}, "alphas must be a flat list"),
        ({"alphas": [1, -1]}, "alphas must be finite"),
        ({"alphas": [0, 1]}, "alphas must be positive"),
        ({"cv": "kfold"}, "cv must be"),
        ({"cv": None}, "cv must be"),
        ({"cv": 1}, "cv=1 folds"),
        ({"cv": []}, "cv holds no splits"),
        ({"cv": [([0, 1], [60])]}, "Split 0 of cv must hold row indices"),
        ({"cv": [([0, 1], [])]}, "Split 0 of cv has an empty part"),
        ({"loss": "mae"}, "loss must be"),
        ({"loss": "error_rate"}, "needs y to hold just two values"),
        ({"X": torch.ones(1, 5), "y": torch.ones(1)}, "1 sample"),
        ({"X": torch.ones(2, 9, 5), "y": torch.ones(2, 9)}, "batch.*ridge_cv"),
    ],
)
def test_is_refused(arguments, message):
    X, y = make_problem()
    with pytest.raises(ValueError, match=message):
        ridge_cv(**{"X": X, "y": y, **arguments})


@pytest.mark.parametrize("kind", ["counts", "presence", "unit rows"])
@forced("estimate")
def test_the_estimate_gives_way_rather_than_choose_badly_on_text(kind):
    rng, n, p = np.random.default_rng(0), 600, 8000
    topics, lengths = rng.integers(2, size=n), np.exp(3.5 + 1.2 * rng.standard_normal(n)).astype(int) + 2
    X = np.zeros((n, p))
    for row, topic, length in zip(X, topics, lengths, strict=True):
        words = rng.zipf(1.15, length)
        np.add.at(row, (words + topic * (words % 5 == 0)) % p, 1)
    X = X if kind == "counts" else X > 0
    X = X / np.linalg.norm(X, axis=1, keepdims=True) if kind == "unit rows" else X
    exact = ridge_cv(X, topics, cv="loo")
    found = ridge_cv(X, topics, solver=PCG(150))
    assert exact.losses[exact.alphas == found.alpha] < 1.02 * exact.losses.min()
    assert found.cv == "loo" or kind != "counts"


@forced("estimate")
def test_the_estimate_gives_way_when_one_row_holds_the_weight():
    X, y = make_problem(60, 300)
    assert ridge_cv(X, y, [10.0], sample_weight=[1e6] + 59 * [1]).cv == "loo"


@forced("estimate", "no room to leave out")
def test_folds_are_the_last_resort():
    X, y = make_problem(60, 300)
    X[0] *= 1000
    assert ridge_cv(X, y, [10.0]).cv == "folds"
