"""Columns in wild units, columns that are only rounding, and covariates that some rows cannot determine."""

import numpy as np
import oracle
import pytest
import torch
from sklearn.metrics import r2_score
from sklearn.model_selection import LeaveOneGroupOut

from torchsketchridge import Accumulator, ConvergenceWarning, RidgeProblem, SketchedRidgeHead, ridge, ridge_cv
from torchsketchridge.sklearn import RidgeCV

pytestmark = pytest.mark.filterwarnings("error")


def linear(rng, n, p, noise=1.0):
    X = rng.standard_normal((n, p))
    return X, X @ rng.standard_normal(p) + noise * rng.standard_normal(n)


def with_covariates(covariates, X):
    return np.hstack([covariates, X]), np.r_[np.zeros(covariates.shape[1]), np.ones(X.shape[1])]


def rounded_total(rng, n, dtype):
    shares = rng.random((n, 7)).astype(dtype)
    total = (shares / shares.sum(1, keepdims=True)).sum(1, keepdims=True)
    assert np.ptp(total) > 0
    return total


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("p", [5, 200])
def test_a_column_that_is_constant_but_for_rounding_is_not_standardised(rng, dtype, p):
    X, y = linear(rng, 80, p)
    X = X.astype(dtype)
    both = np.hstack([rounded_total(rng, 80, dtype), X])
    accumulator = Accumulator(p + 1, keep_rows=False)
    accumulator.update(both, y)
    head = SketchedRidgeHead(p + 1, 1, 1.0, standardize=True, dtype=np.dtype(dtype)).fit(accumulator)
    truth = oracle.penalised_solve(X, y, 1.0, np.ones(p), standardize=True)[0]
    for coef in (ridge(both, y, standardize=True).coef, head.weight[0]):
        assert coef[0] == 0 and oracle.errors(coef[1:], truth) < 1e-3


def test_small_real_variation_on_a_large_mean_is_standardised(rng):
    X, y = linear(rng, 80, 5)
    X[:, 0] = 2.0**52 + rng.integers(8, size=80)
    truth = oracle.penalised_solve(X, y, 1.0, np.ones(5), standardize=True)[0]
    assert ridge(X, y, standardize=True).coef[0] == pytest.approx(truth[0, 0], rel=1e-5)


def test_powers_of_a_year_are_three_covariates(rng):
    (X, y), year = linear(rng, 120, 30), rng.integers(2000, 2025, (120, 1))
    y += 0.01 * (year[:, 0] - 2012) ** 3
    raw, factors = with_covariates(year ** np.arange(1, 4), X)
    truth = oracle.penalised_solve(with_covariates((year - 2012) ** np.arange(1, 4), X)[0], y, 1.0, factors)[0]
    assert oracle.errors(ridge(raw, y, penalty_factor=factors, tol=1e-4).coef[2:], truth[2:]) < 1e-4


def test_the_variance_at_a_level_that_was_never_seen_is_infinite(rng):
    X, factors = with_covariates(np.eye(4)[np.r_[np.arange(60) % 3, 0, 3]], rng.standard_normal((62, 90)))
    seen, unseen = RidgeProblem(X[:60], penalty_factor=factors).predictive_variance(X[60:])
    assert seen.isfinite() and unseen == np.inf


@pytest.mark.parametrize("p", [12, 150])
@pytest.mark.parametrize("unit", [1e9, 1e16])
def test_a_huge_column_hides_no_other(rng, p, unit):
    X, y = linear(rng, 100, p)
    X[:, 0] = (unit * (1.7 + rng.random(100))).round()
    solution = ridge(X, y, 3.0)
    coef, intercept = oracle.penalised_solve(X, y, 3.0, np.ones(p))
    assert solution.converged
    np.testing.assert_allclose(solution.predict(X), X @ coef[:, 0] + intercept, atol=1e-4)

    result = ridge_cv(X, y)
    without = oracle.refit_losses(X[:, 1:], y[:, None], np.logspace(-1, 3, 5), oracle.one_out(100))
    assert result.losses.min() < 1.1 * without.min()


def test_a_huge_column_hides_no_other_at_alpha_zero(rng):
    X, y = linear(rng, 100, 12)
    X[:, 0] *= 1e16
    with pytest.warns(ConvergenceWarning):  # the answer is right, but no residual can confirm it
        coef = ridge(X, y, 0.0).coef
    assert oracle.errors(coef, oracle.penalised_solve(X, y, 0.0, np.ones(12))[0]) < 1e-6


def test_a_huge_column_hides_no_other_in_moments(rng):
    X = rng.standard_normal((400, 12))
    X[:, 0], y = 1e13 * rng.standard_normal(400), X[:, 1:].sum(1) + 0.3 * rng.standard_normal(400)
    accumulator = Accumulator(12, keep_rows=False)
    accumulator.update(X, y)
    head = SketchedRidgeHead(12, 1, dtype=torch.float64).fit(accumulator)
    np.testing.assert_allclose(head.weight[0, 1:], 1, atol=0.1)


def test_a_baseline_for_each_run_does_not_move_alpha(rng):
    (X, y), run = linear(rng, 160, 60, noise=4), np.arange(160) // 40
    both, factors = with_covariates(np.eye(4)[run], X)
    results = [ridge_cv(both, y + size * run, groups=run, penalty_factor=factors) for size in (0, 1000)]
    np.testing.assert_allclose(results[1].losses, results[0].losses, 1e-5)
    assert 3 < results[1].alpha < 100  # the ratio of the noise's variance to the coefficients' is 16


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_reml_finds_a_maximum_under_the_grid_in_any_units(rng, unit):
    X, y = linear(rng, 300, 20, noise=1e-4)
    result = ridge_cv(X, unit * y, cv="reml")
    assert 3e-9 < result.alpha < 3e-8
    assert float(result.noise_variance) == pytest.approx((1e-4 * unit) ** 2, rel=0.25)


def test_reml_gives_the_residual_variance_when_the_covariates_explain_every_column(rng):
    covariates, y = linear(rng, 90, 3)
    X, factors = with_covariates(covariates, covariates @ rng.standard_normal((3, 40)))
    residual_sum = np.linalg.lstsq(np.c_[covariates, np.ones(90)], y)[1][0]
    result = ridge_cv(X, y, cv="reml", penalty_factor=factors)
    assert float(result.noise_variance) == pytest.approx(residual_sum / 86, rel=1e-6)


@pytest.mark.parametrize("kind", ["one-hot", "lines", "binary"])
@pytest.mark.parametrize("has_labels", [False, True])
def test_rows_that_are_equal_by_chance_are_held_out_one_at_a_time(rng, kind, has_labels):
    X = {
        "one-hot": np.eye(40)[rng.integers(40, size=150)],
        "lines": rng.binomial(2, 0.3, (30, 200))[rng.integers(30, size=150)],
        "binary": rng.random((150, 60)) < 0.02,
    }[kind].astype(float)
    signal = X @ rng.standard_normal(X.shape[1])
    y = signal / signal.std() + 0.5 * rng.standard_normal(150)
    assert ridge_cv(X, 1.0 * (y > np.median(y)) if has_labels else y).cv == "loo"


def test_copies_among_discrete_rows_are_still_held_out_together(rng):
    X = 1.0 * (rng.random((150, 60)) < 0.03)
    y, drawn = X @ rng.standard_normal(60) + rng.standard_normal(150), rng.integers(150, size=300)
    assert ridge_cv(X[drawn], y[drawn]).cv == "groups"


@pytest.mark.parametrize("p", [116, 119])
def test_covariates_that_were_regressed_out_of_a_barely_tall_x_do_not_fool_the_choice(rng, p):
    (X, y), basis = linear(rng, 124, p, noise=8), np.linalg.qr(np.c_[np.ones(124), rng.random((124, 123 - p))])[0]
    result = ridge_cv(X - basis @ (basis.T @ X), y - basis @ (basis.T @ y))
    assert result.cv == "restricted" and 10 < result.alpha < 400  # the true ratio of the variances is 64


@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
def test_little_noise_on_a_barely_tall_x_is_believed(rng, noise):
    assert ridge_cv(*linear(rng, 124, 116, noise)).cv == "loo"


@pytest.mark.parametrize("keep_rows", [True, False])
@pytest.mark.parametrize(
    "column",
    [lambda k: 20240102.0 + 2 * k, lambda k: 20240101.0 + k, lambda k: np.float32(48.85 + k * 1e-5)],
    ids=["even dates", "dates", "latitudes"],
)
def test_real_variation_in_the_last_digits_of_float32_is_kept(rng, column, keep_rows):
    (X, y), k = linear(rng, 40, 9), rng.integers(12, size=40)
    X[:, 0], y = column(k), y + k
    accumulator = Accumulator(9, keep_rows=keep_rows)
    accumulator.update(X, y)
    truth = oracle.penalised_solve(X, y, 1.0, np.ones(9), standardize=True)[0]
    assert oracle.errors(SketchedRidgeHead(9, 1, 1.0, standardize=True).fit(accumulator).weight.T, truth) < 1e-3


def test_saved_moments_remember_that_a_column_was_rounded_to_float32(rng):
    X, y = linear(rng, 80, 4)
    accumulator, loaded = Accumulator(5, keep_rows=False), Accumulator(5, keep_rows=False)
    accumulator.update(np.hstack([rounded_total(rng, 80, np.float32), X]), y)
    loaded.load_state_dict(accumulator.state_dict())
    assert SketchedRidgeHead(5, 1, 1.0, standardize=True).double().fit(loaded).weight[0, 0] == 0


@pytest.mark.parametrize(("is_binary", "slips"), [(False, 12), (True, 4)])
def test_a_few_wrong_labels_do_not_pass_copies_off_as_chance(rng, is_binary, slips):
    (X, y), drawn = linear(rng, 150, 200, noise=15), rng.integers(150, size=450)
    labels = 1.0 * (y[drawn] > 0)
    labels[:slips] = 1 - labels[:slips]
    assert ridge_cv((1.0 * (X > 0) if is_binary else X)[drawn], labels).cv == "groups"


def test_a_timestamp_does_not_hide_the_grid_from_a_search_with_estimators(rng):
    X, y = linear(rng, 100, 4, noise=0.1)
    X = np.c_[X, rng.integers(16 * 10**11, 17 * 10**11, 100)]
    assert RidgeCV(None, cv=3).fit(X, y, sample_weight=np.arange(100) > 0).score(X, y) > 0.95


def test_moments_whose_squares_overflow_still_choose_alpha(rng):
    X, y = linear(rng, 400, 6)
    heads = []
    for unit in (1, 1e80):
        accumulator = Accumulator(6, keep_rows=False)
        accumulator.update(X * unit, y)
        heads.append(SketchedRidgeHead(6, 1, dtype=torch.float64).fit(accumulator))
    assert oracle.errors(heads[1].weight.T * 1e80, oracle.solve(X, y, heads[0].alpha_)[0]) < 1e-6


def test_a_tiny_grid_warns_when_the_targets_are_nearly_all_noise(rng):
    X, y = linear(rng, 100, 30, noise=1e3)
    with pytest.warns(UserWarning, match="edge of the grid"):
        ridge_cv(X, y, [1e-8, 1e-7])


def test_a_group_of_one_row_does_not_spoil_every_score(rng):
    X, y = linear(rng, 61, 40, noise=8)
    groups, alphas = np.arange(61) // 10, [1e-3, 30.0, 1e6]
    model = RidgeCV(alphas, cv=LeaveOneGroupOut()).fit(X, y, groups=groups)
    splits = oracle.by_group(groups)[:-1]
    refits = oracle.refit_predictions(X, y, 30.0, splits)
    scores = [r2_score(y[test], found) for found, (_, test) in zip(refits, splits, strict=True)]
    assert model.alpha_ == 30 and model.best_score_ == pytest.approx(np.mean(scores))
