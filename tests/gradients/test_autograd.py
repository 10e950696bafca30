import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import errors, make_problem, make_weights, numpy, seeded, solve
from routes import AS_IF_LARGE, forced
from torch.autograd import gradcheck, gradgradcheck

from torchsketchridge import (
    PCG,
    ColumnBlocks,
    ConvergenceWarning,
    Exact,
    LazyColumns,
    RidgeProblem,
    Sketch,
    ridge,
    ridge_cv,
)


def leaves(shape, k=2):
    batch = shape[:-2]
    tensors = torch.randn(shape), torch.randn(*shape[:-1], k), torch.rand(*batch, k) + 0.5, torch.rand(shape[:-1]) + 0.5
    return [tensor.double().requires_grad_() for tensor in tensors]


def closed_form(X, y, alpha, weights):
    """Predictions for X's own rows reversed, from the normal equations and plain autograd."""
    x_mean, y_mean = weights @ X / weights.sum(), weights @ y / weights.sum()
    weighted = (X - x_mean).T * weights
    coef = torch.linalg.solve(weighted @ (X - x_mean) + alpha * torch.eye(X.shape[1]), weighted @ (y - y_mean))
    return (X.detach().flip(1) - x_mean) @ coef + y_mean


@pytest.mark.parametrize(
    ("shape", "fit_intercept"), [((4, 7), True), ((4, 7), False), ((7, 3), True), ((2, 4, 5), True), ((2, 5, 3), False)]
)
@pytest.mark.parametrize("solver", [None, PCG(3), Sketch(40, scheme="uniform", steps=2, debias=True)], ids=str)
@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
def test_first_and_second_derivatives(shape, fit_intercept, solver):
    def outputs(X, y, alpha, weights):
        options = {"solver": solver, "tol": 1e-12, "fit_intercept": fit_intercept, "generator": seeded()}
        solution = ridge(X, y, alpha, sample_weight=weights, **options)
        return solution.coef, solution.dual, solution.predict(X.sin())

    assert gradcheck(outputs, leaves(shape), fast_mode=True, nondet_tol=1e-10)
    assert gradgradcheck(outputs, leaves(shape), fast_mode=True, nondet_tol=1e-10)


def test_repeated_singular_values():
    X = torch.linalg.qr(torch.randn(9, 5, dtype=torch.float64)).Q.T.requires_grad_()
    y, alpha = torch.randn(5, 5, dtype=torch.float64), torch.arange(1.0, 6).double().requires_grad_()

    def coef(X, alpha):
        return ridge(X, y, alpha, fit_intercept=False).coef

    assert gradcheck(coef, (X, alpha), fast_mode=True) and gradgradcheck(coef, (X, alpha), fast_mode=True)


@pytest.mark.parametrize(("shape", "alpha"), [((40, 150), 20.0), ((40, 150), 1e-3), ((2000, 10), 1e-3)])
@pytest.mark.parametrize("solver", [Exact(), PCG()], ids=str)
@forced(*AS_IF_LARGE)
def test_float32_gradients_match_a_float64_closed_form(device, shape, alpha, solver):
    X, y = make_problem(*shape, dtype=torch.float32)
    values = X + 10, y, torch.tensor(alpha), make_weights(len(X))  # zero weights have one-sided derivatives
    reference = [value.double().clone().requires_grad_() for value in values]
    closed_form(*reference).sin().sum().backward()
    ours = [value.to(device).clone().requires_grad_() for value in values]
    solution = ridge(*ours[:3], sample_weight=ours[3], solver=solver, tol=1e-5)
    solution.predict(values[0].flip(1)).sin().sum().backward()
    for found, expected in zip(ours, reference, strict=True):
        if expected.grad.abs().max() > 1e-4:  # interpolation does not depend on the weights
            assert errors(numpy(found.grad).ravel(), numpy(expected.grad).ravel()) < 5e-3


def test_alpha_and_y_get_gradients_through_sparse_x_and_through_cv():
    X, y, alpha, _ = leaves((6, 9))
    sparse = sp.csr_matrix(X.detach().numpy())
    assert gradcheck(lambda y, alpha: ridge(sparse, y, alpha).predict(sparse), (y, alpha), fast_mode=True)
    assert gradcheck(lambda X, y: ridge_cv(X, y, [2.0]).solution.coef, (X, y), fast_mode=True)


@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
def test_what_is_saved_does_not_grow_with_the_steps():
    X, y = make_problem()
    saved = []
    for steps in (2, 15):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, sizes=sizes: sizes.append(t.numel()), lambda _: None):
            ridge(X.requires_grad_(), y, solver=PCG(max_steps=steps))
        saved.append(sum(sizes))
    assert saved[0] == saved[1] < 1.1 * X.numel()


def test_gradients_that_cannot_be_given_are_refused():
    X, y, alpha, _ = leaves((6, 9))
    with pytest.raises(ValueError, match="alpha = 0"):
        ridge(X, y, 0.0)
    with pytest.raises(ValueError, match="sparse and requires grad"):
        ridge(X.to_sparse(), y)
    plain = X.detach().clone()
    loss = ridge(plain, y, alpha).coef.sum()
    plain += 1
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


def test_an_array_that_is_refilled_before_backward_is_noticed():
    X, alpha = torch.randn(5, 9).numpy(), torch.tensor(1.0, requires_grad=True)
    loss = ridge(X, torch.randn(5), alpha).coef.sum()
    X += 1
    with pytest.raises(RuntimeError, match="X was changed"):
        loss.backward()


def test_a_safeguarded_sketch_is_differentiated_with_its_line_search():
    X, y, alpha, _ = leaves((6, 30))
    solver = Sketch(9, scheme="uniform", steps=2, safeguard=True)  # its probabilities depend on X, so X is held
    assert gradcheck(lambda y, alpha: ridge(X.detach(), y, alpha, solver=solver, generator=seeded()).coef, (y, alpha))


def test_an_inexact_backward_pass_warns():
    X, y = make_problem()
    with pytest.warns(ConvergenceWarning, match="ridge missed"):
        coef = ridge(X, y.requires_grad_(), solver=PCG(max_steps=2)).coef
    with pytest.warns(ConvergenceWarning, match="backward pass missed"):
        coef.sum().backward()


@pytest.mark.parametrize(("shape", "rank"), [((500, 12), 12), ((500, 12), 5), ((30, 200), 30), ((30, 200), 5)])
@pytest.mark.parametrize("ratio", [1e-9, 1e-5, 1e-2, 1e3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@forced(*AS_IF_LARGE)
def test_the_gradient_to_alpha_is_accurate_or_warns(shape, rank, ratio, dtype):
    X = (torch.randint(-9, 9, (shape[0], rank)) @ torch.randint(-9, 9, (rank, shape[1]))).to(dtype)
    y, weights = torch.randn(shape[0], dtype=dtype), torch.randn(shape[1], dtype=dtype)
    left, singular, right = (part.numpy() for part in torch.linalg.svd(X.double(), full_matrices=False))
    alpha = torch.tensor(ratio * singular[0] ** 2, dtype=torch.float64, requires_grad=True)
    slope = -right[:rank].T @ ((left.T @ numpy(y)) * singular / (singular**2 + alpha.item()) ** 2)[:rank]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (found,) = torch.autograd.grad(ridge(X, y, alpha, fit_intercept=False).coef @ weights, alpha)
    assert not caught or (rank == 5 and ratio < 1e-4)
    tol = 1e-3 if dtype == torch.float32 else 1e-6
    assert caught or abs(found - slope @ numpy(weights)) < 10 * tol * np.linalg.norm(slope)


def test_the_gradient_to_y_is_accurate_when_a_few_columns_are_large():
    X, y, weights = torch.randn(100, 900), torch.randn(100, requires_grad=True), torch.randn(100)
    X[:, :8] *= 500
    direction, centred = X.T @ weights, X.double() - X.double().mean(0)
    expected = torch.linalg.solve(centred @ centred.T + 500 * torch.eye(100), centred @ direction.double())
    (found,) = torch.autograd.grad(ridge(X, y, 500.0, solver=PCG()).coef @ direction, y)
    assert errors(found, expected) < 1e-3


@pytest.mark.parametrize("shape", [(5, 40), (40, 5), (2, 5, 40)])
def test_an_infinite_gradient_passes_through_for_a_loss_scaler_to_see(shape):
    X, y, alpha, _ = leaves(shape)
    coef = ridge(X, y, alpha).coef
    coef.backward(torch.tensor([torch.inf, 1.0]).double().expand_as(coef))
    assert X.grad.isnan().all() and y.grad[..., 0].isnan().all() and y.grad[..., 1].isfinite().all()


def test_a_gradient_through_lazy_columns_is_refused_in_the_backward_pass():
    scale, X, y = torch.ones((), requires_grad=True), torch.randn(9, 30), torch.randn(9, requires_grad=True)
    lazy = LazyColumns(lambda index: scale * X[:, index], X.shape, dtype=X.dtype)
    for scores in (
        ridge(lazy, y.detach()).predict(scale * X),
        ridge(ColumnBlocks(X, lazy), y).coef,
        ridge(X, y).predict(lazy),
        ridge_cv(lazy, y.detach(), [1.0]).solution.intercept,
        RidgeProblem(lazy).predict(X, y.detach()),
        RidgeProblem(X).predict(lazy, y.detach()),
    ):
        with pytest.raises(RuntimeError, match="LazyColumns"):
            scores.sum().backward()
    found, expected = (torch.autograd.grad(ridge(given, y).coef.sum(), y)[0] for given in (lazy, X))
    assert torch.allclose(found, expected, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_dead_feature_on_tall_data_costs_no_accuracy():
    X, y = torch.randn(3000, 30).double().relu() * (torch.arange(30) != 4), torch.randn(3000).double()
    values = [X.requires_grad_(), y, torch.tensor(1e-3, dtype=torch.float64, requires_grad=True)]
    found = torch.autograd.grad(ridge(*values).predict(X.detach().flip(1)).square().sum(), values[::2])
    expected = torch.autograd.grad(closed_form(*values, torch.ones_like(y)).square().sum(), values[::2])
    assert all(errors(a.reshape(-1), b.reshape(-1)) < 1e-6 for a, b in zip(found, expected, strict=True))


def test_a_gradient_that_overflows_is_no_error():
    X, y = torch.randn(20, 100), torch.randn(20, requires_grad=True)
    (ridge(X, y, 1e4).intercept * 1e36).backward()
    assert y.grad.sum() == pytest.approx(1e36, rel=1e-3)


def test_a_solve_inside_a_compiled_function():
    X, y = torch.randn(3, 20, 100), torch.randn(3, 20)
    coef = torch.compile(lambda X: ridge(2 * X, y).coef, backend="eager")(X)
    assert errors(coef[1], solve(2 * X[1], y[1])[0]) < 1e-3
