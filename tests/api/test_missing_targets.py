"""Each target with missing rows must equal a refit on its own rows."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import (
    by_group,
    errors,
    make_problem,
    make_weights,
    numpy,
    one_out,
    penalised_solve,
    refit_losses,
    refit_predictions,
    restricted_log_likelihood,
    seeded,
    solve,
    variances,
)
from scipy import optimize

from torchsketchridge import PCG, ColumnBlocks, Exact, RidgeProblem, ridge, ridge_cv
from torchsketchridge._design import Design
from torchsketchridge._problem import patterns

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")
ALPHAS = [3.0, 300.0, 3e4]
SHAPES = pytest.mark.parametrize("width", [12, 46, 150])


def with_holes(width, rows=50, noise=1.0):
    """The first and third targets lack the same rows, and the last lacks none."""
    X, y = make_problem(rows, width, 5, noise=noise)
    is_missing = torch.rand(rows, 5, generator=seeded()) < 0.2
    is_missing[:, 2], is_missing[:, 4] = is_missing[:, 0], False
    return X, y.masked_fill(is_missing, torch.nan), numpy(~is_missing).T > 0


@SHAPES
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"solver": PCG()}, {"lazy_coef": True}])
def test_a_solve_is_a_refit_for_each_target(device, width, options):
    (X, y, masks), weights, alpha = with_holes(width), make_weights(50), [1.0, 2, 3, 4, 5]
    solution = ridge(X, y, alpha, missing="y", sample_weight=weights, device=device, **options)
    assert solution.converged and not numpy(solution.dual)[~masks.T].any()
    for target, rows in enumerate(masks):
        has_intercept = options.get("fit_intercept", True)
        coef, intercept = solve(X[rows], y[rows, target], alpha[target], weights[rows], has_intercept)
        assert errors(solution.predict(X)[:, target], numpy(X) @ coef + intercept) < 1e-5


@SHAPES
def test_covariates_and_the_variances_of_all_rows(width):
    X, y, masks = with_holes(width)
    X[masks[0], 3] = 1  # which is constant in the first target's rows
    factors = np.r_[0, 0, np.ones(width - 2)]
    problem = RidgeProblem(X, missing="y", penalty_factor=factors, standardize=True)
    solution = problem.solve(y, 5.0)
    for target, rows in enumerate(masks):
        coef, _ = penalised_solve(X[rows], y[rows, target], 5.0, factors * variances(X))
        assert errors(solution.coef[:, target], coef) < 1e-5
    torch.testing.assert_close(problem.predict(X[:3], y, 5.0), solution.predict(X[:3]))


@pytest.mark.parametrize("width", [12, 150])
@pytest.mark.parametrize("work", [lambda p, y: p.solve(y), lambda p, y: p.cv(y, cv="reml"), lambda p, y: p.held_out(y)])
def test_the_patterns_share_one_gram_matrix(width, work):
    X, y, _ = with_holes(width)
    with mock.patch.object(Design, "gram", autospec=True, side_effect=Design.gram) as formed:
        work(RidgeProblem(X, missing="y", solver=Exact()), y)
    assert formed.call_count == 1


@SHAPES
@pytest.mark.parametrize("per_target", [False, True])
@pytest.mark.parametrize("cv", ["loo", "groups", "splits"])
def test_losses_and_predictions_are_those_of_refits(device, width, per_target, cv):
    (X, y, masks), groups = with_holes(width), np.arange(50) % 5
    splits = one_out(50) if cv == "loo" else by_group(groups)
    options = {"loo": {"cv": "loo"}, "groups": {"groups": groups}, "splits": {"cv": splits}}[cv]
    result = ridge_cv(X, y, ALPHAS, missing="y", alpha_per_target=per_target, device=device, **options)
    filled = y.nan_to_num()
    losses = np.hstack([refit_losses(X, filled[:, [t]], ALPHAS, splits, rows * 1.0) for t, rows in enumerate(masks)])
    losses = losses if per_target else losses.mean(1)
    np.testing.assert_allclose(numpy(result.losses), losses, rtol=1e-6)
    alphas = np.broadcast_to(np.take(ALPHAS, losses.argmin(0)), 5)
    np.testing.assert_array_equal(np.broadcast_to(numpy(result.alpha), 5), alphas)
    held_out = RidgeProblem(X, missing="y").held_out(y, alphas, **options)
    tested = np.concatenate([test for _, test in splits])
    for target, rows in enumerate(masks):
        expected = np.concatenate(list(refit_predictions(X, filled[:, target], alphas[target], splits, rows * 1.0)))
        assert errors(numpy(result.predictions)[tested, target], expected) < 1e-5
        assert errors(held_out[tested, target], expected) < 1e-5
        assert errors(result.solution.coef[:, target], solve(X[rows], y[rows, target], alphas[target])[0]) < 1e-5


@pytest.mark.parametrize("width", [12, 150])
@pytest.mark.parametrize("per_target", [False, True])
@pytest.mark.parametrize("kept_bytes", [1, 1 << 30])
def test_reml_maximises_each_target_s_likelihood(width, per_target, kept_bytes):
    X, y, masks = with_holes(width)
    with mock.patch.object(patterns, "_KEPT_BYTES", kept_bytes):
        result = ridge_cv(X, y, cv="reml", missing="y", alpha_per_target=per_target)

    def loss(log_alpha, targets):
        kernels = (numpy(X[masks[t]] @ X[masks[t]].T) / np.exp(log_alpha) for t in targets)
        return -sum(restricted_log_likelihood(K, y[masks[t], t]) for K, t in zip(kernels, targets, strict=True))

    choosers = [[target] for target in range(5)] if per_target else [range(5)]
    for alpha, targets in zip(np.atleast_1d(numpy(result.alpha)), choosers, strict=True):
        best = optimize.minimize_scalar(loss, bounds=(-5, 15), args=(targets,))
        assert loss(np.log(alpha), targets) < best.fun + 1e-6


@pytest.mark.parametrize("cv", ["reml", "loo"])
def test_bands_are_chosen_on_each_target_s_rows(cv):
    X, y, masks = with_holes(80, noise=0.5)
    noise = torch.randn(50, 60, generator=seeded()).double()
    options = {"cv": cv, "alpha_per_block": True, "missing": "y"}
    each, shared = (ridge_cv(ColumnBlocks(X, noise), y, alpha_per_target=flag, **options) for flag in (True, False))
    for target, rows in enumerate(masks):
        for result in (each, shared):
            factors = numpy(result.penalty_factor).reshape(2, -1)[:, target * (result is each)].repeat([80, 60])
            alpha = np.broadcast_to(numpy(result.alpha), 5)[target]
            coef, _ = penalised_solve(torch.cat([X, noise], 1)[rows], y[rows, target], alpha, factors)
            assert errors(result.solution.coef[:, target], coef) < 1e-5
    alone = ridge_cv(ColumnBlocks(X[masks[1]], noise[masks[1]]), y[masks[1], 1], **options)
    assert float(each.losses[:, 1].min()) == pytest.approx(float(alone.losses.min()), rel=0.03)


@pytest.mark.parametrize("width", [4, 20])
@pytest.mark.parametrize("standardize", [False, True])
def test_gradients_match_finite_differences(width, standardize):
    X, y, _ = with_holes(width, rows=12)
    is_missing, alpha, weights = y.isnan(), torch.tensor(2.0).double(), 1 + torch.rand(12, generator=seeded()).double()

    def fit(X, y, alpha, weights):
        options = {"sample_weight": weights, "standardize": standardize, "tol": 1e-10}
        solution = ridge(X, y.masked_fill(is_missing, torch.nan), alpha, missing="y", **options)
        return solution.coef, solution.intercept

    inputs = [part.requires_grad_() for part in (X, y.nan_to_num(), alpha, weights)]
    assert torch.autograd.gradcheck(fit, inputs, fast_mode=True)


def test_a_weight_of_zero_has_no_slope_from_a_missing_target():
    X, y, masks = with_holes(30, rows=12)
    weights = torch.tensor(masks[0] * 1.0, requires_grad=True)
    ridge(X, y[:, :2], missing="y", sample_weight=weights).coef[:, 0].sum().backward()
    assert not weights.grad[~masks[0]].any()


def test_each_target_has_its_own_predictive_variance():
    X, y, masks = with_holes(150)
    problem = RidgeProblem(sp.csr_array(X.numpy()), missing="y", fit_intercept=False)
    found = problem.predictive_variance(X[:4] + 1, 3.0, y=y)
    for target, rows in enumerate(masks):
        inverse = torch.linalg.inv(X[rows].T @ X[rows] + 3 * torch.eye(150))
        torch.testing.assert_close(found[:, target], ((X[:4] + 1) @ inverse * (X[:4] + 1)).sum(1))
    with pytest.raises(ValueError, match="pass y=y"):
        problem.predictive_variance(X[:4])


def test_refusals_name_the_cause():
    X, y, _ = with_holes(20)
    lone = y.clone()
    lone[1:, 4] = torch.nan
    for call, message in [
        (lambda: ridge(X, y), "missing='y'"),
        (lambda: ridge(X, y, missing="X"), "missing='y'"),
        (lambda: ridge(X, y, missing=True), "missing must be"),
        (lambda: ridge(X, y, missing="y", missing_value=-9), "In y, use NaN"),
        (lambda: ridge(X, y.nan_to_num(torch.inf), missing="y"), "infinity"),
        (lambda: ridge(X, y * torch.tensor([1, torch.nan, 1, 1, 1]), missing="y"), "no value for target 1"),
        (lambda: ridge_cv(X, lone, missing="y"), "target 4: X has 1 sample"),
        (lambda: ridge(X.view(2, 25, 20), y.view(2, 25, 5), missing="y"), "loop over it"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_code_of_x_in_a_y_without_nan_is_refused():
    X, y = np.random.default_rng(0).integers(3, size=(20, 30)), np.arange(20.0) - 9
    with pytest.raises(ValueError, match="y holds -9 and no NaN.*missing='X'"):
        ridge(X, y, missing="both", missing_value=-9)
    y[-1] = np.nan
    found = ridge(X, y, missing="both", missing_value=-9)
    np.testing.assert_allclose(found.coef, solve(X[:-1], y[:-1, None])[0][:, 0], rtol=1e-5)


def test_the_code_of_x_may_stand_in_y_in_a_row_of_zero_weight():
    X, y = np.random.default_rng(0).integers(3, size=(20, 30)), np.arange(20.0) - 9
    found = ridge(X, y, missing="both", missing_value=-9, sample_weight=y != -9)
    np.testing.assert_allclose(found.coef, solve(X[1:], y[1:, None])[0][:, 0], rtol=1e-5)
