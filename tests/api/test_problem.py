import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import assert_solves, errors, make_problem, make_weights, numpy, one_out, refit_losses, seeded, solve
from routes import AS_IF_LARGE, calls_of, forced

from torchsketchridge import PCG, ConvergenceWarning, Exact, LazyColumns, RidgeProblem, Sketch, ridge
from torchsketchridge._design import Design


@pytest.mark.parametrize("solver", [None, Exact(), PCG(30)], ids=str)
@pytest.mark.parametrize("shape", [(40, 200), (90, 20)])
@forced(*AS_IF_LARGE)
def test_calls_in_any_order_give_their_own_answers(device, solver, shape):
    (X, y), weights = make_problem(*shape, dtype=torch.float32), make_weights(shape[0])
    problem = RidgeProblem(X.to(device), sample_weight=weights, solver=solver)
    splits, grid = [(np.arange(25), np.arange(25, 40))], [3.0]
    for alpha in (50.0, 1e-4, [1.0, 20.0, 400.0], 0.0, 50.0):
        assert_solves(problem.solve(y, alpha), X, y, alpha, sample_weight=weights)
        for cv, rows in ((splits, splits), ("loo", one_out(len(X)))):
            expected = refit_losses(X, y, grid, rows, weights).mean(1)
            np.testing.assert_allclose(numpy(problem.cv(y, grid, cv=cv).losses), expected, rtol=2e-3)


@pytest.mark.parametrize(("solver", "work"), [(Exact(), "gram"), (PCG(30), "columns")], ids=str)
def test_the_set_up_is_done_once(solver, work):
    X, y = make_problem()
    with calls_of(Design, work) as calls:
        problem = RidgeProblem(X, solver=solver)
        solutions = [problem.solve(y[:, column], 10.0**column) for column in range(3)]
    assert len(calls) == 1 and (solver != Exact() or solutions[2].passes == 2)


@pytest.mark.parametrize("solver", [PCG(20), Sketch(300)], ids=str)
def test_draws_repeat_and_equal_those_of_ridge(solver):
    X, y = make_problem()
    problem = RidgeProblem(X, solver=solver, generator=seeded())
    first, _, again = (problem.solve(y, alpha).coef for alpha in (1e3, 1e4, 1e3))
    assert torch.equal(first, again) and torch.equal(first, ridge(X, y, 1e3, solver=solver, generator=seeded()).coef)


@pytest.mark.parametrize("targets", [1, 300])
@pytest.mark.parametrize("shape", [(40, 200), (90, 20)])
@pytest.mark.parametrize(("offset", "alpha"), [(0, 30.0), (1e4, 1e-3)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@forced(*AS_IF_LARGE)
def test_predict_equals_the_closed_form(device, targets, shape, offset, alpha, fit_intercept):
    (X, y), weights = make_problem(shape[0] + 9, shape[1], targets, dtype=torch.float32), make_weights(shape[0])
    new, X, y = X[:9] + offset * fit_intercept, X[9:] + offset * fit_intercept, y[9:]
    coef, intercept = solve(X, y, alpha, weights, fit_intercept)
    problem = RidgeProblem(X.to(device), sample_weight=weights, fit_intercept=fit_intercept)
    found = problem.predict(new, y, alpha)
    assert (found.device, found.dtype) == (device, torch.float32)
    assert errors(found, numpy(new) @ coef + intercept).max() < 1e-3


def test_predict_takes_every_storage_and_shape():
    X, y = make_problem(40, 200, 300)
    coef, intercept = solve(X, y)
    stores = [X, sp.csr_array(X.numpy()), LazyColumns(lambda index: X[:, index], X.shape, dtype=X.dtype)]
    for problem in map(RidgeProblem, stores):
        for new in stores:
            assert errors(problem.predict(new, y), X.numpy() @ coef + intercept).max() < 1e-6
    shapes = [problem.predict(new, y[:, 0]).shape for new in (X[0], X[:0], X.view(4, 10, 200))]
    assert shapes == [(), (0,), (4, 10)]
    with pytest.raises(ValueError, match="X_new has 199 features"):
        problem.predict(X[:, 1:], y)


def test_predict_warns_of_a_miss_and_passes_gradients():
    X, y = make_problem()
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        RidgeProblem(X, solver=PCG(max_steps=1)).predict(X, y)
    assert torch.autograd.gradcheck(lambda y: RidgeProblem(X).predict(X[:2], y), y.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("store", [torch.clone, numpy, lambda X: sp.csr_array(numpy(X))])
def test_a_change_to_x_is_noticed_and_one_to_the_weights_has_no_effect(store):
    (X, y), weights = make_problem(), make_weights(60)
    stored, given = store(X), weights.clone()
    problem = RidgeProblem(stored, sample_weight=given)
    given.fill_(1)
    assert_solves(problem.solve(y), X, y, sample_weight=weights)
    stored *= 2
    with pytest.raises(RuntimeError, match="has changed"):
        problem.solve(y)


def test_bad_values_are_refused_when_it_is_made():
    with pytest.raises(ValueError, match="X contains NaN"):
        RidgeProblem(torch.full((3, 4), torch.nan))


def test_an_edit_to_any_one_row_or_column_of_an_array_is_noticed():
    for place in (np.s_[:, 17], np.s_[299]):
        X = np.ones((400, 3000))
        problem = RidgeProblem(X)
        X[place] += 1
        with pytest.raises(RuntimeError, match="has changed"):
            problem.solve(X[:, 0])


def test_it_serves_every_mode_and_survives_a_copy():
    (X, y), weights = make_problem(), torch.ones(60, requires_grad=True)
    with torch.inference_mode():
        problem = RidgeProblem(X, sample_weight=weights)
        problem.solve(y)
    problem.solve(y, 2e3).coef.square().sum().backward()
    assert weights.grad.any()
    assert_solves(pickle.loads(pickle.dumps(RidgeProblem(X.mul_(2)))).solve(y), X, y)


def test_predict_with_a_dual_too_large_for_float64():
    X, y = make_problem(12, 60, 20)
    X[1] = X[0]
    coef, intercept = solve(X, y, 1e-14)
    assert errors(RidgeProblem(X).predict(X[:3] + 1, y, 1e-14), (numpy(X[:3]) + 1) @ coef + intercept).max() < 1e-5


@pytest.mark.parametrize("shape", [(30, 80), (80, 20)])
def test_gradients_and_results_use_the_weights_and_factors_as_they_were_given(shape):
    X, y = make_problem(*shape)
    weights, factors = (torch.ones(size, dtype=torch.float64) for size in shape)
    problem = RidgeProblem(X, sample_weight=weights, penalty_factor=factors)
    weights *= 2
    factors *= 3
    alpha = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
    problem.solve(y, alpha).coef.square().sum().backward()
    low, high = (np.square(solve(X, y, 30 + step)[0]).sum() for step in (-1e-3, 1e-3))
    assert float(alpha.grad) == pytest.approx((high - low) / 2e-3, rel=1e-4)
    assert (problem.cv(y).penalty_factor == 1).all()
