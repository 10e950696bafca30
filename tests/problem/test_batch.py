import pytest
import torch
from oracle import errors, numpy, solve
from routes import calls_of

from torchsketchridge import PCG, ridge
from torchsketchridge._problem.single import Problem


@pytest.mark.parametrize("solver", [None, PCG()], ids=str)
@pytest.mark.parametrize("alpha_shape", [(), (2,), (3, 1, 1), (3, 2, 2)])
def test_a_batch_equals_its_problems(device, solver, alpha_shape):
    X, y, weights = torch.randn(3, 2, 12, 90) + 50, torch.randn(3, 2, 12, 2), torch.rand(3, 2, 12)
    X[0, 0, 6:], X[1, 1], weights[2, 0, :4] = X[0, 0, :6], 7, 0  # repeated rows, constant rows, padding
    X[2, 1] *= 1e15
    alpha = torch.rand(alpha_shape) + 1e-3
    solution = ridge(X.to(device), y, alpha, sample_weight=weights, solver=solver)
    assert solution.converged and solution.history.shape == (3, 2, solution.steps, 2)
    coefs, predictions = numpy(solution.coef), numpy(solution.predict(X))
    for index in [(i, j) for i in range(3) for j in range(2)]:
        coef, intercept = solve(X[index], y[index], alpha.expand(3, 2, 2)[index], weights[index])
        assert (errors(coefs[index], coef) <= numpy(solution.error_estimate)[index]).all()
        assert (errors(coefs[index], coef, coefs[index]) <= numpy(solution.error_bound)[index]).all()
        assert errors(predictions[index], numpy(X[index]) @ coef + intercept).max() < 2e-3


def test_a_batch_with_one_target_and_a_bad_problem():
    X, y = torch.randn(4, 10, 30), torch.randn(4, 10)
    solution = ridge(X, y)
    assert (solution.coef.shape, solution.intercept.shape, solution.predict(X).shape) == ((4, 30), (4,), (4, 10))
    X[2, 3, 4] = torch.nan
    with pytest.raises(ValueError, match="problem 2.*NaN"):
        ridge(X, y)


def test_a_batch_solved_by_pcg_passes_gradcheck():
    X, y = torch.randn(2, 5, 8).double().requires_grad_(), torch.randn(2, 5).double()
    assert torch.autograd.gradcheck(lambda X: ridge(X, y, solver=PCG(4), tol=1e-11).coef, X, fast_mode=True)


@pytest.mark.parametrize("offset", [0, 0.5, 1e3])
def test_gradients_of_a_wide_batch_equal_those_of_the_closed_form(offset):
    X, y = (torch.randn(3, 6, 400) + offset).requires_grad_(), torch.randn(3, 6, 2)
    query = torch.randn(3, 4, 400) + offset
    (found,) = torch.autograd.grad(ridge(X, y, 30.0).predict(query).square().sum(), X)
    mean, y_mean = X.double().mean(1, keepdim=True), y.double().mean(1, keepdim=True)
    coef = (X - mean).mT @ torch.linalg.solve((X - mean) @ (X - mean).mT + 30 * torch.eye(6), y - y_mean)
    (expected,) = torch.autograd.grad(((query - mean) @ coef + y_mean).square().sum(), X)
    assert errors(found.flatten(), expected.flatten()) < 2e-3


@pytest.mark.parametrize("dtype", [torch.bool, torch.int8, torch.int64, torch.bfloat16])
def test_a_batch_of_any_dtype_and_strides(dtype):
    X, y = torch.randint(2, (3, 2, 10, 40)).to(dtype).transpose(0, 1), torch.randn(2, 3, 10)
    assert errors(ridge(X, y).coef[1, 2], solve(X[1, 2], y[1, 2])[0]) < 1e-3


def test_small_problems_are_solved_together_and_count_their_passes():
    X, y = torch.randn(8, 25, 16_000).relu_().requires_grad_(), torch.randn(8, 25, 5)
    with calls_of(Problem, "solve_targets") as solved_alone:
        solution = ridge(X, y, torch.tensor(50.0, requires_grad=True))
        solution.predict(X.detach() + 1).square().sum().backward()
    assert solution.converged and solution.passes == 1 and not solved_alone


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize(("n", "p"), [(25, 1600), (200, 64)])
def test_the_backward_pass_of_small_tasks_reuses_their_factor(batch, n, p):
    X, y, queries = torch.randn(*batch, n, p, requires_grad=True), torch.randn(*batch, n, 3), torch.randn(*batch, 15, p)
    with calls_of(torch.linalg, "cholesky_ex") as factorised, calls_of(Problem, "solve_targets") as general:
        ridge(X, y, 50.0, fit_intercept=False).predict(queries).square().sum().backward()
    exact = X.detach().double().requires_grad_()
    coef = exact.mT @ torch.linalg.solve(exact @ exact.mT + 50 * torch.eye(n), y.double())
    (queries.double() @ coef).square().sum().backward()
    assert len(factorised) == 1 and not general
    assert (X.grad - exact.grad).norm() < 1e-4 * exact.grad.norm()
