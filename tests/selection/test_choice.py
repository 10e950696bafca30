"""The choice of alpha is right, or says that it is not."""

import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from campaign import estimates
from campaign.designs import ExactLoss
from oracle import by_group, errors, make_problem, make_weights, numpy, one_out, refit_losses, refit_predictions, seeded
from routes import forced

from torchsketchridge import PCG, ridge_cv
from torchsketchridge._factorisations import Factorisations


@pytest.fixture(autouse=True)
def _any_warning_fails():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def test_the_estimate_on_random_designs():
    runs = [estimates.trial(seed, rows=(800, 1000)) for seed in range(10)]
    regrets = [regret for _, regret, _, _ in runs if regret is not None]
    assert len(regrets) >= 5 and max(regrets) < 0.02


@pytest.mark.parametrize(("seed", "guard"), [(198, "hidden loss"), (212, "near ties")])
def test_only_a_guard_stops_a_bad_estimate(seed, guard):
    """The first design has clusters of one row, and the second near copies."""
    assert estimates.trial(seed)[0] == "loo"
    with forced(f"no guard on {guard}"):
        assert estimates.trial(seed)[1] > 0.05


@forced("estimate")
def test_the_estimate_looks_past_a_rise(rng):
    factors = rng.standard_normal((1000, 20))
    X = (factors @ rng.standard_normal((20, 1500)) / 4 + rng.standard_normal((1000, 1500))).astype(np.float32)
    X[:, :60] = 3000 * rng.standard_normal((1000, 60))
    y = factors[:, 0] + 0.3 * rng.standard_normal(1000)
    assert ExactLoss(X, y).regret(ridge_cv(X, y).alpha) < 0.02


@forced("estimate")
def test_the_estimate_predicts(device):
    X, y = make_problem(600, 2000, decay=0.7, noise=0.5, dtype=torch.float32)
    result = ridge_cv(X.to(device), y, solver=PCG(100), generator=seeded())
    assert result.cv == "iterative"
    assert errors(numpy(y) - numpy(result.predictions), ExactLoss(X, y).residuals(result.alpha)).max() < 0.12


def residualised(rng, n, p, covariates, noise):
    """X and y with the covariates regressed out, and the exact held-out loss of the model that has them."""
    factors = rng.standard_normal((n, 5))
    X = factors @ rng.standard_normal((5, p)) / 3 + rng.standard_normal((n, p))
    y = factors[:, :1] + noise * rng.standard_normal((n, 1))
    span = np.c_[np.ones(n), covariates]
    X, y = (part - span @ np.linalg.lstsq(span, part, rcond=None)[0] for part in (X, y))

    def loss(alpha):
        both, penalty = np.c_[span, X], np.r_[np.zeros(span.shape[1]), np.full(p, alpha)]
        hat = both @ np.linalg.solve(both.T @ both + np.diag(penalty), both.T)
        return np.mean(((y - hat @ y)[:, 0] / (1 - hat.diagonal())) ** 2)

    return X, y, loss


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(80, 400), (80, 79)])
@pytest.mark.parametrize("kind", ["runs", "covariates"])
def test_a_shared_null_direction_is_seen(rng, dtype, shape, kind, reduction):
    covariates = np.arange(80) // 40 if kind == "runs" else rng.standard_normal((80, 4))
    X, y, loss = residualised(rng, *shape, covariates, noise=1)
    X, y = X.astype(dtype), y.astype(dtype)
    result = ridge_cv(X, y)
    assert loss(result.alpha) < 1.01 * min(map(loss, result.alphas.tolist()[2:]))
    assert float(result.losses.min()) == pytest.approx(loss(result.alpha), rel=0.04)
    if shape[1] > shape[0]:
        with pytest.warns(UserWarning, match="share a null direction.*cv='auto'"):
            naive = ridge_cv(X, y, [1e-3, 100.0], cv="loo")
        assert float(naive.losses[0]) == pytest.approx(ExactLoss(X, y)(1e-3), rel=0.01)


@forced("estimate")
def test_the_estimate_is_not_fooled_by_covariates(rng):
    X, y, loss = residualised(rng, 500, 900, rng.standard_normal((500, 40)), noise=1)
    for alphas in (None, [3.0, 30.0, 300.0, 3000.0, 30000.0]):
        result = ridge_cv(X, y, alphas)
        assert result.cv == "restricted" and float(result.losses.min()) == pytest.approx(loss(result.alpha), rel=1e-4)


def test_centred_runs_that_are_held_out_whole_are_fair(rng):
    runs = np.arange(80) // 20
    X, y, _ = residualised(rng, 80, 400, np.eye(4)[runs, 1:], noise=1)
    result = ridge_cv(X, y, groups=runs)
    assert result.cv == "groups"
    np.testing.assert_allclose(result.losses, refit_losses(X, y, result.alphas.tolist(), by_group(runs))[:, 0], 1e-5)


@pytest.mark.parametrize("shape", [(50, 300), (50, 20)])
def test_repeated_rows_are_held_out_together(rng, shape):
    X, y = make_problem(*shape, noise=2)
    drawn = rng.integers(50, size=90)
    X, y, weights = X[drawn], y[drawn], make_weights(90)
    result = ridge_cv(X, y, sample_weight=weights)
    expected = refit_losses(X, y, result.alphas.tolist(), by_group(drawn), weights).mean(1)
    assert result.cv == "groups"
    np.testing.assert_allclose(result.losses, expected, rtol=1e-4)
    with pytest.warns(UserWarning, match="rows repeat"):
        ridge_cv(X, y, cv="loo")


@forced("estimate")
def test_the_estimate_holds_out_repeats_together(rng):
    X, y = make_problem(500, 1500, decay=0.7, noise=0.5)
    drawn = np.r_[0:500, rng.integers(500, size=200)]
    result = ridge_cv(X[drawn], y[drawn], generator=seeded())
    exact = ExactLoss(X, y, np.bincount(drawn))
    assert result.cv == "iterative" and exact.regret(result.alpha) < 0.02
    residuals = (exact.residuals(result.alpha) / np.sqrt(np.bincount(drawn))[:, None])[drawn]
    assert errors(y[drawn] - result.predictions, residuals).max() < 0.15


def test_a_few_copies_with_other_labels_change_nothing():
    X = make_problem(200, 600)[0]
    labels = X[:, :4].argmax(1)
    X[1:4], labels[:4] = X[0], torch.tensor([0, 1, 1, 0])
    y = torch.eye(4).double()[labels]
    result = ridge_cv(X, y)
    assert result.cv == "loo" and ExactLoss(X, y).regret(result.alpha) < 1e-3


def test_covariates_and_repeats_at_once(rng):
    X, y, _ = residualised(rng, 60, 400, rng.standard_normal((60, 3)), noise=10)
    drawn = np.r_[0:60, 0:30]
    assert ridge_cv(X[drawn], y[drawn]).losses.min() > 0.7 * y.var()


def test_centred_runs_with_nearly_balanced_labels_are_noticed(rng, reduction):
    runs, y = np.arange(1, 216) // 18, np.arange(1, 216) % 2.0
    X = rng.standard_normal((215, 2000))
    for run in range(12):
        X[runs == run] -= X[runs == run].mean(0)
    result = ridge_cv(X, y)
    assert result.cv == "restricted" and result.losses.min() > 0.9 * y.var()


def test_a_lone_row_does_not_change_how_the_other_groups_are_correlated():
    (X, y), groups = make_problem(61, 200, 1), np.arange(61) // 10
    splits = by_group(groups)[:-1]
    refits = refit_predictions(X, y, 50.0, splits)
    each = [np.corrcoef(found[:, 0], numpy(y)[test, 0])[0, 1] for found, (_, test) in zip(refits, splits, strict=True)]
    assert float(ridge_cv(X, y, [50.0], groups=groups, loss="correlation").losses) == pytest.approx(1 - np.mean(each))


def test_the_grid_follows_the_loss_down(rng):
    inputs = rng.uniform(-1, 1, (400, 2))
    X = np.cos(2 * inputs @ rng.standard_normal((2, 1000)) + rng.uniform(0, 6.28, 1000))
    y = np.sin(3 * inputs[:, 0]) * inputs[:, 1]
    with pytest.warns(UserWarning, match="still falling"):
        result = ridge_cv(X[:300], y[:300], tol=1e-4)
    assert len(result.alphas) > 19 and errors(result.solution.predict(X[300:]), y[300:]) < 1e-5


@pytest.mark.parametrize("shape", [(80, 300), (200, 30)])
@pytest.mark.parametrize("cv", ["auto", 4])
@pytest.mark.parametrize("kind", ["column", "direction"])
def test_one_large_column_does_not_hide_the_best_alpha(rng, shape, cv, kind):
    X, y = map(numpy, make_problem(*shape, 1, decay=1, noise=0.1))
    direction = np.eye(shape[1])[0] if kind == "column" else rng.standard_normal(shape[1])
    X += 1e6 * np.outer(rng.standard_normal(len(X)), direction)
    splits = one_out(len(X)) if cv == "auto" else by_group(np.arange(len(X)) % cv)
    result = ridge_cv(X, y, cv=cv if cv == "auto" else splits)
    losses = refit_losses(X, y, [result.alpha, *np.logspace(-3, 3, 7)], splits)
    assert losses[0] < 1.02 * losses.min()
    with pytest.warns(UserWarning, match="edge of the grid"):
        ridge_cv(X, y, [1e6, 1e8, 1e10] if kind == "column" else [1e3, 1e4], cv=cv, generator=seeded())


@pytest.mark.parametrize("standardize", [False, True])
def test_a_grid_that_must_stop_gives_a_cure_that_fits_the_call(rng, standardize):
    X = np.cos(rng.standard_normal((200, 2)) @ rng.standard_normal((2, 400)) + rng.uniform(0, 6, 400))
    X[:, 9] *= 1e-4
    with pytest.warns(UserWarning, match="smallest that float64 can settle") as caught:
        ridge_cv(X, X[:, :5].sum(1), refit=False, standardize=standardize)
    assert ("standardize=True" in str(caught[0].message)) != standardize


@pytest.mark.parametrize("cv", ["auto", 3])
def test_a_few_idle_columns_do_not_send_the_search_to_tiny_alphas(cv):
    X, y = make_problem(300, 120, noise=2, dtype=torch.float32)
    X[:, :2] *= torch.tensor([1e-32, 1e-8])
    with mock.patch.object(Factorisations, "qr", side_effect=AssertionError("QR was needed")):
        result = ridge_cv(X, y, cv=cv, generator=0)
    assert result.alpha == pytest.approx(ridge_cv(X[:, 2:], y, cv=cv, generator=0).alpha, rel=1e-4)
