"""A `Gram` must equal the fit to the features behind it, and a plain solve with K."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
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
)
from routes import forced
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import rbf_kernel

from torchsketchridge import PCG, ColumnBlocks, Gram, RidgeProblem, Sketch, ridge, ridge_cv, sketch_covariance

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")
ALPHAS = [3.0, 300.0, 3e4]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_is_kernel_ridge(device, dtype):
    X, y = map(numpy, make_problem(260, 5))
    K = rbf_kernel(X, X[:200], gamma=0.05).astype(dtype)
    solution = ridge(Gram(K[:200]), y[:200], [0.01, 0.1, 1], fit_intercept=False, device=device)
    theirs = KernelRidge(alpha=np.array([0.01, 0.1, 1]), kernel="precomputed").fit(K[:200].astype(float), y[:200])
    difference = numpy(solution.coef) - theirs.dual_coef_
    distance, norm = (np.sqrt(np.abs((part * (K[:200] @ part)).sum(0))) for part in (difference, theirs.dual_coef_))
    assert solution.converged and (distance / norm <= numpy(solution.error_bound) + 1e-11).all()
    for new in (Gram(K[200:]), K[200:]):
        assert errors(solution.predict(new), theirs.predict(K[200:])).max() < (1e-3 if dtype == "float32" else 1e-6)


def as_kernels(C, A, B, rows=slice(50)):
    blocks = (Gram(part[rows] @ part[:50].T, diagonal=part[rows].square().sum(1)) for part in (A, B))
    return ColumnBlocks(C[rows], *blocks)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weights", [None, make_weights(50)])
def test_with_covariates_it_equals_the_features(device, fit_intercept, weights):
    X, y = make_problem(60, 110)
    parts, factors, new = X.split([2, 8, 100], 1), np.repeat([0, 0.5, 3], [2, 8, 100]), slice(50, None)
    options = {"sample_weight": weights, "fit_intercept": fit_intercept}
    problem = RidgeProblem(as_kernels(*parts), penalty_factor=[0, 0.5, 3], device=device, **options)
    coef, intercept = penalised_solve(X[:50], y[:50], 4.0, factors, **options)
    solution = pickle.loads(pickle.dumps(problem.solve(y[:50], 4.0))) if device == "cpu" else problem.solve(y[:50], 4.0)
    assert solution.converged and errors(solution.coef[:2], coef[:2]).max() < 1e-6
    for found in (solution.predict(as_kernels(*parts, new)), problem.predict(as_kernels(*parts, new), y[:50], 4.0)):
        assert errors(found, numpy(X[50:]) @ coef + intercept).max() < 1e-6

    design = np.c_[numpy(X), np.ones((60, int(fit_intercept)))]
    precision = design[:50].T * (1 if weights is None else numpy(weights)) @ design[:50]
    precision += 4 * np.diag(np.r_[factors, [0] * fit_intercept])
    expected = (design[50:] @ np.linalg.inv(precision) * design[50:]).sum(1)
    assert errors(problem.predictive_variance(as_kernels(*parts, new), 4.0), expected) < 1e-6


@pytest.mark.parametrize("width", [10, 200])
@pytest.mark.parametrize("cv", ["loo", "groups", "uneven splits"])
def test_held_out_fits_equal_refits_on_the_features(device, width, cv):
    (X, y), weights, groups = make_problem(50, width, noise=1), make_weights(50), np.arange(50) % 5
    splits = {"loo": one_out(50), "groups": by_group(groups)}.get(cv, [(np.arange(20), np.arange(30, 50))])
    options = {"loo": {}, "groups": {"groups": groups}}.get(cv, {"cv": splits})
    result = ridge_cv(Gram(X @ X.T), y, ALPHAS, sample_weight=weights, device=device, **options)
    np.testing.assert_allclose(numpy(result.losses), refit_losses(X, y, ALPHAS, splits, weights).mean(1), rtol=1e-6)
    expected = np.concatenate(list(refit_predictions(X, y, result.alpha, splits, weights)))
    assert errors(numpy(result.predictions)[np.concatenate([test for _, test in splits])], expected).max() < 1e-5


@pytest.mark.parametrize("options", [{}, {"cv": "reml"}, {"cv": "reml", "alpha_per_block": True}, {"cv": 4}])
def test_the_choice_equals_that_on_the_features(options):
    X, y = make_problem(50, 150, 2, noise=1)
    y[::7, 0] = torch.nan
    parts = X.split([2, 60, 88], 1)
    options |= {"penalty_factor": [0, 1, 1], "alpha_per_target": True, "missing": "y", "generator": 0}
    found, expected = (ridge_cv(given, y, **options) for given in (as_kernels(*parts), ColumnBlocks(*parts)))
    for name in ("alpha", "penalty_factor", "predictions", "variance_share", "variance_share_error"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=1e-5, atol=1e-7)


def rounded_kinship():
    """Return a K of low rank, whose rounding leaves it asymmetric and indefinite, and a target without noise."""
    X, y = make_problem(60, 20, 1, noise=0)
    K = numpy(X @ X.T) / 100
    return (K + np.random.default_rng(0).uniform(-1e-5, 1e-5, K.shape)).round(4), numpy(y)[:, 0]


def test_a_rounded_file_is_solved_as_it_stands():
    K, y = rounded_kinship()
    symmetric = (K + K.T) / 2
    assert (K != K.T).any() and np.linalg.eigvalsh(symmetric)[0] < -1e-4
    solution = ridge(Gram(K), y, 0.01, fit_intercept=False)
    assert solution.converged and errors(solution.coef, np.linalg.solve(symmetric + 0.01 * np.eye(60), y)) < 1e-6
    for call in (ridge, lambda X, *others: RidgeProblem(X).held_out(*others)):
        with pytest.raises(ValueError, match="not positive definite at alpha=1e-05"):
            call(Gram(K), y, 1e-5)


@pytest.mark.parametrize("route", ["spectrum", "tridiagonal"])
@pytest.mark.parametrize("cv", ["loo", "reml", 3])
def test_a_search_passes_over_alphas_that_leave_it_indefinite(route, cv):
    K, y = rounded_kinship()
    symmetric, alphas = (K + K.T) / 2, np.array([1e-6, 1e-5, 1e-3, 1e-1])
    with forced(route):
        losses = ridge_cv(Gram(K), y, alphas, cv="loo", fit_intercept=False).losses
        ridge_cv(Gram(K), y, alphas[2:], cv="loo", fit_intercept=False)
    inverses = (np.linalg.inv(symmetric + alpha * np.eye(60)) for alpha in alphas[2:])
    np.testing.assert_allclose(losses, [np.inf] * 2 + [np.mean((M @ y / M.diagonal()) ** 2) for M in inverses], 1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result = ridge_cv(Gram(K), y, cv=cv)
    assert result.solution.converged and result.predictions.isfinite().all() and result.alpha > 1e-4


def test_labels_must_agree():
    K, y = rounded_kinship()
    frame = pd.DataFrame(K, index=[f"a{i}" for i in range(60)], columns=[f"a{i}" for i in range(60)])
    solution = ridge(Gram(frame), pd.Series(y, frame.index))
    for call, message in [
        (lambda: Gram(frame.iloc[::-1]), "different orders"),
        (lambda: ridge(Gram(frame), pd.Series(y, frame.index)[::-1]), "index"),
        (lambda: solution.predict(Gram(frame.iloc[:3, ::-1])), "order"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_plain_kernel_warns_and_other_squares_do_not():
    K, y = rounded_kinship()
    siblings = np.eye(60) + np.kron(np.eye(30), [[0, 0.5], [0.5, 0]])
    for X in (K, ColumnBlocks(y, torch.tensor(K)), siblings):
        with pytest.warns(UserWarning, match=r"Gram\(K\)"):
            ridge(X, y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for X in (np.eye(60), np.ones((60, 60)), np.triu(K), np.triu(K) + 1e4, Gram(K)):
            ridge(X, y)


def test_what_needs_columns_is_refused():
    K, y = rounded_kinship()
    with_nan = K.copy()
    with_nan[3, 5] = np.nan
    for call, message in [
        (lambda: ridge(Gram(K), y, solver=Sketch(10)), "Sketch needs the columns"),
        (lambda: ridge(Gram(K), y, solver=PCG()), "PCG needs the columns"),
        (lambda: ridge(Gram(K), y, standardize=True), "standardize needs"),
        (lambda: ridge(Gram(K), y, penalty_factor=np.arange(60) + 1), "one positive number"),
        (lambda: ridge(ColumnBlocks(y, Gram(K)), y, penalty_factor=[1, 0]), "one positive number"),
        (lambda: ridge(Gram(K), torch.tensor(y, requires_grad=True)), "through a Gram"),
        (lambda: ridge(Gram(K[:30]), y[:30]), "must be square"),
        (lambda: ridge(Gram(np.tril(K)), y), "differs from its transpose"),
        (lambda: ridge(Gram(with_nan), y), "NaN"),
        (lambda: ridge(Gram(K.max() - K), y, 1e-3), "not positive definite"),
        (lambda: sketch_covariance(Gram(K), y, size=10), "needs features"),
        (lambda: RidgeProblem(Gram(K)).predictive_variance(Gram(K)), "diagonal="),
        (lambda: RidgeProblem(Gram(K)).predictive_variance(K), "must be a Gram"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_rows_of_zero_weight_may_hold_anything_and_hide_nothing():
    K, y = rounded_kinship()
    weights, junk = np.arange(60) > 0, K.copy()
    junk[0] = junk[:, 0] = np.nan
    found = ridge(Gram(junk), y, sample_weight=weights).coef
    assert found[0] == 0 and errors(found[1:], ridge(Gram(K[1:, 1:]), y[1:]).coef) < 1e-6
    junk = np.tril(K)
    junk[0, 0] = 1e9
    with pytest.raises(ValueError, match="differs from its transpose"):
        ridge(Gram(junk), y, sample_weight=weights)


def test_an_indefinite_k_has_no_variance_and_its_search_says_why_it_stops():
    K, y = rounded_kinship()
    problem = RidgeProblem(Gram(K))
    with pytest.warns(UserWarning, match="no longer clearly positive definite"):
        problem.cv(y)
    with pytest.raises(ValueError, match="not positive definite"):
        problem.predictive_variance(Gram(K, diagonal=K.diagonal()), 1e-5)
