"""REML and the predictive variance, beside the textbook's dense formulas and a simulation."""

import numpy as np
import pytest
import torch
from oracle import errors, make_problem, make_weights, numpy
from scipy import linalg, optimize, stats

from torchsketchridge import ColumnBlocks, RidgeProblem, ridge_cv

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")
SHAPES = [(50, 200), (120, 20)]


def restricted(fixed, Z, y, alpha, weights):
    """The negative log density of orthonormal error contrasts at the best noise variance, and that variance."""
    active = weights > 0
    contrasts = linalg.null_space(fixed[active].T)
    covariance = contrasts.T @ (np.diag(1 / weights[active]) + Z[active] @ Z[active].T / alpha) @ contrasts
    z = contrasts.T @ y[active]
    variance = z @ np.linalg.solve(covariance, z) / len(z)
    return -stats.multivariate_normal(cov=variance * covariance).logpdf(z), variance


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("per_target", [False, True])
def test_reml_maximises_the_restricted_likelihood(device, shape, per_target):
    Z, y = map(numpy, make_problem(*shape, 2, noise=1))
    weights, sex = 7 * numpy(make_weights(len(Z))), np.arange(len(Z)) % 2
    fixed, y = np.c_[np.ones(len(Z)), sex], y + 6 * sex[:, None]
    options = {"penalty_factor": [0, 2], "sample_weight": weights, "alpha_per_target": per_target, "device": device}
    result = ridge_cv(ColumnBlocks(sex, Z), y, cv="reml", **options)

    def at(alpha):
        return np.array([restricted(fixed, Z, column, 2 * alpha, weights) for column in y.T])

    for target, alpha in enumerate(np.broadcast_to(numpy(result.alpha), 2)):
        chosen = target if per_target else slice(None)
        best = optimize.minimize_scalar(lambda t, own=chosen: at(np.exp(t))[own, 0].mean(), bounds=(0, 14))
        assert alpha == pytest.approx(np.exp(best.x), rel=1e-3)
        assert float(result.noise_variance[target]) == pytest.approx(at(alpha)[target, 1], rel=1e-6)
    expected = at(float(result.alphas[10]))[:, 0]
    np.testing.assert_allclose(numpy(result.losses[10]), expected if per_target else expected.mean(), rtol=1e-7)
    assert result.cv == "reml" and result.predictions.isfinite().all()


def test_reml_keeps_to_given_alphas_and_survives_constant_targets_and_pure_noise():
    X, y = make_problem(60, 200, noise=1)
    y[:, 1], y[:, 2] = 3.0, torch.randn(60)
    assert ridge_cv(X, y[:, :2], [1e-3, 300.0, 1e9], cv="reml").alpha in (1e-3, 300)
    result = ridge_cv(X, y, cv="reml", alpha_per_target=True)
    assert result.noise_variance[1] == 0 and result.losses.isfinite().all() and result.solution.converged


@pytest.mark.filterwarnings("always")
def test_reml_warns_at_an_edge_that_matters():
    X, y = make_problem(300, 900, 1, noise=1)
    best = ridge_cv(X, y, cv="reml").alpha
    with pytest.warns(UserWarning, match="higher likelihood"):
        ridge_cv(X, y, [2 * best, 4 * best], cv="reml")


def test_reml_warns_when_covariates_were_regressed_out():
    X, y = make_problem(60, 200, 1, noise=3)
    basis = torch.linalg.qr(torch.cat([torch.ones(60, 1), torch.randn(60, 5)], 1).double()).Q
    with pytest.warns(UserWarning) as caught:
        ridge_cv(X - basis @ (basis.T @ X), y - basis @ (basis.T @ y), cv="reml", refit=False)
    assert any("noise variance of zero" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_variance_is_the_posterior_one(device, shape, fit_intercept):
    n, p = shape
    both, weights, factors = make_problem(n + 9, p)[0], 5 * make_weights(n), np.r_[0, 0, np.linspace(1, 3, p - 2)]
    both[:n, 5] = 1.5 * fit_intercept
    problem = RidgeProblem(
        both[:n].to(device), sample_weight=weights, penalty_factor=factors, fit_intercept=fit_intercept
    )
    rows = np.c_[np.ones((n + 9, int(fit_intercept))), both]
    alphas = [40.0, 0.3]
    for alpha, found in zip(alphas, problem.predictive_variance(both[n:], alphas).T, strict=True):
        precision = rows[:n].T * numpy(weights) @ rows[:n] + alpha * np.diag(np.r_[[0] * fit_intercept, factors])
        np.testing.assert_allclose(numpy(found), (rows[n:] * np.linalg.solve(precision, rows[n:].T).T).sum(1), 1e-6)


def test_the_variance_at_a_training_row_keeps_its_digits_at_a_tiny_alpha():
    X = make_problem(30, 200)[0]
    assert errors(RidgeProblem(X).predictive_variance(X, 1e-12), np.ones(30)) < 1e-6


def test_intervals_cover():
    rng = np.random.default_rng(0)
    Z, sex = rng.binomial(2, 0.3, (700, 500)), rng.integers(2, size=700)
    means = 6 * sex[:, None] + Z @ rng.standard_normal((500, 60)) * 0.1
    y = means + rng.standard_normal(means.shape)
    problem = RidgeProblem(ColumnBlocks(sex[:400], Z[:400]), penalty_factor=[0, 1])
    result, new = problem.cv(y[:400], cv="reml", alpha_per_target=True), ColumnBlocks(sex[400:], Z[400:])
    fitted, variance = result.solution.predict(new).numpy(), problem.predictive_variance(new, result.alpha)
    for truth, extra in ((means, 0), (y, 1)):
        margins = 1.96 * ((variance + extra) * result.noise_variance).sqrt().numpy()
        assert 0.93 < (np.abs(truth[400:] - fitted) < margins).mean() < 0.97


@pytest.mark.parametrize(("scale", "weight", "alpha"), [(1, 1e-300, 1e3), (1e-150, 1, 1e6), (1, 1, 1e40)])
def test_the_variance_is_the_prior_one_where_alpha_dwarfs_x(scale, weight, alpha):
    X = torch.randn(20, 40).double() * scale
    found = RidgeProblem(X, fit_intercept=False, sample_weight=weight).predictive_variance(X[:3], alpha)
    np.testing.assert_allclose(found, X[:3].square().sum(1) / alpha, rtol=1e-9)
