"""A solution that keeps its duals gives the coefficients and predictions of one that keeps its coefficients."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import assert_solves, errors, make_problem, make_weights, numpy, penalised_solve, solve
from peak_memory import extra_bytes
from routes import calls_of

from torchsketchridge import PCG, ColumnBlocks, RidgeProblem, Sketch, ridge, ridge_cv
from torchsketchridge import sklearn as estimators
from torchsketchridge._backend import memory
from torchsketchridge._problem.dual_model import DualModel


def is_lazy(solution):
    return "coef" not in vars(solution)


def assert_predicts(solution, X_new, coef, intercept, tol):
    expected = numpy(X_new) @ coef + intercept
    assert errors(solution.predict(X_new), expected, expected - expected.mean(0)).max() < tol


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-3), (torch.float64, 1e-6)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("k", "uses_duals"), [(2, False), (80, True)])
def test_coefficients_and_predictions_meet_tol(device, dtype, tol, fit_intercept, k, uses_duals):
    X, y = make_problem(70, 400, k, dtype=dtype)
    X, X_new, y, weights = X[:60] + 5, X[60:] + 5, y[:60], make_weights(60)
    options = {"sample_weight": weights, "fit_intercept": fit_intercept}
    alpha = np.logspace(1, 3, k)
    solution = ridge(X.to(device), y, alpha, lazy_coef=True, **options)
    coef, intercept = solve(X, y, alpha, **options)
    assert is_lazy(solution) and solution.converged and errors(solution.coef, coef).max() < tol
    assert (errors(solution.coef, coef) <= numpy(solution.error_estimate)).all() and is_lazy(solution)
    np.testing.assert_allclose(numpy(solution.intercept), intercept, atol=10 * tol)
    with calls_of(DualModel, "predict") as calls:
        assert_predicts(solution, X_new.to(device), coef, intercept, tol)
    assert len(calls) == uses_duals


@pytest.mark.parametrize("form", ["dense", "sparse", "bytes", "columns"])
@pytest.mark.parametrize("k", [1, 200])
def test_covariates_and_scales_on_any_kind_of_x(form, k):
    X, y = make_problem(55, 300, k)
    X = (X * (X > 0.5)).round().clamp(0, 100)
    factors = torch.rand(300).double() + 0.5
    factors[[0, 7]], factors[9] = 0, torch.inf
    convert = {"dense": np.array, "sparse": sp.csr_matrix, "bytes": np.int8, "columns": np.asfortranarray}[form]
    solution = ridge(convert(X[:50].numpy()), y[:50], 30.0, penalty_factor=factors, standardize=True, lazy_coef=True)
    coef, intercept = penalised_solve(X[:50], y[:50], 30.0, factors, standardize=True)
    assert is_lazy(solution) and errors(solution.coef, coef).max() < 1e-6
    np.testing.assert_allclose(solution.predict(convert(X[50:].numpy())), X[50:].numpy() @ coef + intercept, atol=1e-5)
    np.testing.assert_allclose(solution.intercept, intercept, atol=1e-5)


@pytest.mark.parametrize("standardize", [False, True])
def test_each_target_may_have_its_own_bands(standardize):
    X, y = make_problem(44, 300, 60)
    factors = torch.tensor([[0, 1, 2], [1, 5, torch.inf], [3, 0.1, 1]]).double().T.repeat(1, 20)
    blocks = ColumnBlocks(*X[:40].split([3, 200, 97], 1))
    solution = ridge(blocks, y[:40], 20.0, penalty_factor=factors, standardize=standardize, lazy_coef=True)
    found, predicted = solution.coef, solution.predict(X[40:])
    for target in range(3):
        own = factors[:, target].repeat_interleave(torch.tensor(blocks.widths))
        coef, intercept = penalised_solve(X[:40], y[:40, [target]], 20.0, own, standardize=standardize)
        assert is_lazy(solution) and errors(found[:, target], coef).max() < 1e-6
        np.testing.assert_allclose(predicted[:, [target]], X[40:].numpy() @ coef + intercept, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"alpha_per_target": True}, {"alpha_per_block": True, "alpha_per_target": True}]
)
def test_a_search_ends_in_the_same_fit(options):
    X, y = make_problem(40, 200, 4, noise=1)
    blocks = ColumnBlocks(X[:, :50], X[:, 50:])
    eager, lazy = (RidgeProblem(blocks, generator=0).cv(y, lazy_coef=flag, **options) for flag in (False, True))
    assert is_lazy(lazy.solution) and errors(lazy.solution.coef, eager.solution.coef).max() < 2e-6


@pytest.mark.parametrize(("alpha", "scale"), [(1e-9, 1), (0.0, 1), (1e-40, 1e-20), (1e30, 1e15)])
def test_hard_problems_still_meet_tol(alpha, scale):
    X, y = make_problem(30, 200, decay=2, dtype=torch.float32)
    assert_solves(ridge(X * scale, y, alpha, lazy_coef=True), X * scale, y, alpha)


def test_where_it_cannot_apply_it_changes_nothing():
    X, y = make_problem(30, 200)
    for solution in (
        ridge(X[:, :10], y, lazy_coef=True),
        ridge(X[None], y[None], lazy_coef=True),
        ridge(X, y, solver=Sketch(100), lazy_coef=True),
        ridge(X, y.clone().requires_grad_(), lazy_coef=True),
    ):
        assert not is_lazy(solution)
    with pytest.raises(ValueError, match="lazy_coef"):
        ridge(X, y, lazy_coef="yes")


def test_new_rows_may_have_any_shape_or_a_gradient():
    X, y = make_problem(30, 200, 50)
    solution, (coef, intercept) = ridge(X, y, 9.0, solver=PCG(), lazy_coef=True), solve(X, y, 9.0)
    np.testing.assert_allclose(
        solution.predict(X.view(5, 6, 200)), (X.numpy() @ coef + intercept).reshape(5, 6, 50), 1e-4
    )
    assert solution.predict(X[:0]).shape == (0, 50) and solution.predict(X[0]).shape == (50,)
    assert ridge(X, y[:, 0], lazy_coef=True).predict(X).shape == (30,)
    row = X[:1].clone().requires_grad_()
    solution.predict(row).sum().backward()
    np.testing.assert_allclose(row.grad[0], coef.sum(1), atol=1e-5)
    with pytest.raises(ValueError, match="features"):
        solution.predict(X[:, 1:])


def test_a_change_to_x_raises_and_a_saved_solution_has_its_own():
    X, y = make_problem(200, 4000, 1000, dtype=torch.float32)
    solution = ridge(X, y, 1e3, lazy_coef=True)
    saved, expected = pickle.dumps(solution), solution.predict(X[:3])
    assert len(saved) < 1.02 * (X.nbytes + y.nbytes) and b"torchsketchridge._" not in saved
    rows = X[:3].clone()
    X.numpy()[5, 7] += 1
    for use in (lambda: solution.coef, lambda: solution.predict(rows), lambda: pickle.dumps(solution)):
        with pytest.raises(ValueError, match="X has changed"):
            use()
    reopened = copy.deepcopy(pickle.loads(saved))
    assert is_lazy(reopened) and torch.allclose(reopened.predict(rows), expected)


@pytest.mark.parametrize("name", ["Ridge", "RidgeCV", "RidgeClassifier", "RidgeClassifierCV"])
@pytest.mark.parametrize("classes", [2, 5])
@pytest.mark.filterwarnings("ignore:The chosen alpha")
def test_an_estimator_holds_its_own_copy(name, classes):
    X, y = make_problem(30, 200)[0].numpy(), np.arange(30) % classes
    y = y if "Classifier" in name or classes == 2 else np.eye(classes)[y]
    eager, given = getattr(estimators, name)().fit(X, y), X.copy()
    lazy = getattr(estimators, name)().fit(X, y).set_params(lazy_coef=True).fit(given, y)
    given[:] = 0
    lazy = pickle.loads(pickle.dumps(lazy))
    assert "coef_" not in vars(lazy) and not hasattr(getattr(estimators, name)(lazy_coef=True), "coef_")
    for found, expected in (
        (lazy.coef_, eager.coef_),
        (lazy.intercept_, eager.intercept_),
        (lazy.predict(X), eager.predict(X)),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-7, strict=True)
    assert "_lazy_fit" not in vars(lazy.set_params(lazy_coef=False).fit(X, y))


def test_the_refusal_of_large_coefficients_names_the_cure(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda _: 150e6)
    X, y = torch.randn(20, 50_000), torch.randn(20, 1500)
    with pytest.raises(MemoryError, match="lazy_coef=True"):
        ridge(X, y)
    solution = ridge_cv(X, y, [1e5] * 2, lazy_coef=True).solution
    assert solution.predict(X).shape == y.shape
    with pytest.raises(MemoryError, match="Use predict"):
        _ = solution.coef


def test_no_coefficients_are_held():
    setup = "X, y = torch.randn(100, 50_000), torch.randn(100, 3000)"
    (taken,) = extra_bytes(setup, "ridge_cv(X, y, alpha_per_target=True, lazy_coef=True).solution.predict(X)")
    assert taken < 4 * 50_000 * 3000 / 5


@pytest.mark.parametrize("form", ["coo", "bsr", "lil"])
def test_a_change_to_any_sparse_x_raises(form):
    X = sp.random(20, 90, 0.5, form, random_state=0)
    solution = ridge(X, torch.randn(20), lazy_coef=True)
    X *= 2
    with pytest.raises(ValueError, match="X has changed"):
        _ = solution.coef


def test_an_edit_takes_effect_or_raises():
    X, y = make_problem(30, 200, 50)
    solution, estimator = ridge(X, y, lazy_coef=True), estimators.Ridge(lazy_coef=True).fit(X.numpy(), y.numpy())
    coef, intercept = solve(X, y)
    solution.intercept.add_(5)
    estimator.intercept_ = estimator.intercept_ + 5
    for found in (solution.predict(X[:3]), estimator.predict(X[:3].numpy())):
        np.testing.assert_allclose(found, X[:3].numpy() @ coef + intercept + 5, 1e-6)
    assert not dataclasses.replace(solution, coef=0 * solution.coef).coef.any()
    with pytest.raises(ValueError, match="read-only"):
        estimator.coef_[:] = 0
    solution.dual.mul_(2)
    with pytest.raises(ValueError, match="dual has"):
        solution.predict(X)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_predictions_work_under_transforms(transform):
    X, y = make_problem(30, 200)
    np.testing.assert_allclose(transform(ridge(X, y, lazy_coef=True).predict)(X[0]).T, solve(X, y)[0], atol=1e-7)
