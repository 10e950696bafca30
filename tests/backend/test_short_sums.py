"""An accelerator checks an answer in float32 by short sums, and the bound allows for all of their rounding."""

import numpy as np
import pytest
import torch
from oracle import assert_solves, errors, make_problem, make_weights, numpy
from pretend import count_traffic, pretend_device
from routes import AS_IF_LARGE, calls_of, forced

from torchsketchridge import PCG, ColumnBlocks, Exact, ridge
from torchsketchridge._api.problem import SingleUseProblem
from torchsketchridge._backend.short_sums import short_matmul, short_rounding
from torchsketchridge._storage import dense

EPSILON = torch.finfo(torch.float32).eps


@pytest.mark.parametrize("length", [1, 40, 41, 64, 255, 256, 300, 1000])
@pytest.mark.parametrize("by_columns", [False, True])
def test_every_term_is_added_once(accelerator, length, by_columns):
    left, right = torch.randint(-9, 10, (7, length)).float(), torch.randint(-9, 10, (length, 3)).float()
    there = [part.T.contiguous().to(accelerator).T if by_columns else part.to(accelerator) for part in (left, right)]
    assert np.array_equal(numpy(short_matmul(*there)), numpy(left) @ numpy(right))


def test_terms_that_a_long_sum_would_drop_are_within_the_bound(accelerator):
    left = torch.full((3, 100_000), 0.49 * EPSILON)
    left[:, 0] = 1
    found = short_matmul(left.to(accelerator), torch.ones(100_000, 2).to(accelerator))
    assert errors(found, numpy(left) @ np.ones((100_000, 2))).max() <= short_rounding(100_000, EPSILON) < 3e-6


def norms(vectors):
    return np.linalg.norm(numpy(vectors), axis=0)


def stored_as(kind, X, device):
    if kind == "blocks":
        return ColumnBlocks(X[:, :40].to(device), X[:, 40:].to(device))
    if kind == "strided":
        return X.repeat_interleave(2, 1).to(device)[:, ::2]
    return X.T.contiguous().to(device).T if kind == "by columns" else X.to(device)


@pytest.mark.parametrize("shape", [(300, 700), (700, 300)])
@pytest.mark.parametrize("kind", ["by rows", "by columns", "strided", "blocks", "bfloat16", "shifted", "weighted"])
@forced("medium blocks on a device")
def test_the_products_of_a_check_are_short_and_within_their_bound(shape, kind):
    X = torch.randn(shape) + (100 if kind == "shifted" else 1)
    X = X.bfloat16() if kind == "bfloat16" else X
    weights = make_weights(len(X)).double() if kind == "weighted" else torch.ones(len(X)).double()
    active, weights = weights > 0, weights / weights.max()
    A = numpy(weights.sqrt()[:, None] * (X.double() - weights @ X.double() / weights.sum()))[active]
    dual = torch.randn(len(A), 3).double()
    options = {"sample_weight": weights} if kind == "weighted" else {}
    with (
        pretend_device() as device,
        SingleUseProblem("test", stored_as(kind, X, device), **options).opened() as problem,
    ):
        design = problem.design.for_check(3)
        rounding, traffic = design.rounding(torch.float32), count_traffic()
        coef, fitted = design.round_trip(dual.to(device), torch.float32)
        coef_alone, fitted_alone = design.transposed_times(dual.to(device), torch.float32), design.times(coef)
    assert traffic.longest_float32_sum <= 40 and coef.dtype == coef_alone.dtype == torch.float32
    for found in (coef, coef_alone):
        assert (norms(numpy(found) - A.T @ numpy(dual)) <= rounding.transposed * norms(dual)).all()
    for found in (fitted, fitted_alone):
        assert (norms(numpy(found) - A @ numpy(coef)) <= rounding.times * norms(coef)).all()
    assert max(rounding.times, rounding.transposed) < 5e-6 * np.linalg.norm(A)


@pytest.mark.parametrize(
    ("targets", "alpha", "products", "is_short"),
    [(16, 3000, "ieee", True), (17, 3000, "ieee", False), (3, 1e-2, "ieee", False), (3, 3000, "tf32", False)],
)
@pytest.mark.parametrize("solver", [Exact(), PCG(0)], ids=str)
@forced(*AS_IF_LARGE)
def test_short_sums_check_only_where_they_pay_and_the_bound_allows(
    accelerator, targets, alpha, products, is_short, solver, request
):
    X, y = make_problem(100, 3000, targets, dtype=torch.float32)
    X[1] = X[0]  # so that no smallest eigenvalue can stand in for a small alpha
    if products == "tf32":
        request.getfixturevalue("tf32")
    with calls_of(dense, "short_matmul") as calls:
        solution = ridge(X.to(accelerator), y, alpha, solver=solver)
    assert len(calls) == 2 * is_short  # and so none in the steps
    assert_solves(solution, X, y, alpha)


def test_partial_sums_take_the_memory_of_one_block():
    X, y = torch.randn(256, 8000), torch.randn(256, 16)
    with pretend_device() as device, forced("medium blocks on a device"), calls_of(dense, "short_matmul") as calls:
        X_there, traffic = X.to(device), count_traffic()
        ridge(X_there, y, 1e4, solver=PCG(0))
    assert calls and traffic.largest_allocation <= X.numel() / 8


@forced("medium blocks on a device")
def test_coefficients_from_short_sums_take_no_float64_copy():
    X, dual = torch.randn(50, 100_000), torch.randn(50, 16)
    with pretend_device() as device, SingleUseProblem("test", X.to(device)).opened() as problem:
        storage, traffic = problem.design.for_check(16).storage, count_traffic()
        coef = storage.transposed_times(dual.to(device))
    assert traffic.longest_float32_sum == 32 and traffic.peak_bytes < 1.2 * coef.nbytes


@forced(*AS_IF_LARGE)
def test_a_tall_x_is_checked_by_short_sums_too(accelerator):
    X = torch.randn(3000, 50)
    y = X @ torch.randn(50, 2) + torch.randn(3000, 2)
    with calls_of(dense, "short_matmul") as calls:
        solution = ridge(X.to(accelerator), y, 10.0)
    assert len(calls) == 2
    assert_solves(solution, X, y, 10.0)


@forced("tensor cores", *AS_IF_LARGE)
def test_the_check_takes_the_share_of_tol_that_a_rough_solve_should_leave(accelerator):
    X, y = torch.randn(400, 40_000), torch.randn(400)
    with calls_of(dense, "short_matmul") as calls:
        solution = ridge(X.to(accelerator), y, 4e4, solver=Exact(), tol=1.25e-4)
    assert calls and solution.steps == 1
    assert_solves(solution, X, y, 4e4, 1.25e-4)
