"""The routines that only an accelerator takes give the right values, and a solve there moves few bytes."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from oracle import assert_solves, errors, make_problem, make_weights, numpy
from pretend import count_traffic, pretend_device
from routes import AS_IF_LARGE, calls_of, forced

from torchsketchridge import PCG, Exact, RidgeProblem, ridge
from torchsketchridge._api.problem import SingleUseProblem
from torchsketchridge._backend import cholesky, factor, products, speeds, tensor_cores
from torchsketchridge._backend.precision import HALF
from torchsketchridge._factorisations import Factorisations, cache, gram
from torchsketchridge._plan import costs
from torchsketchridge._storage.dense import Dense

H100 = speeds.from_properties(
    SimpleNamespace(
        major=9, minor=0, multi_processor_count=132, clock_rate=1.98e6, memory_clock_rate=2.619e6, memory_bus_width=5120
    )
)


def scaled_down(card, factor):
    """Return speeds at which a wide X takes as long as it would on the card with this many times its rows."""
    return replace(card, flops=card.flops / factor**2, bandwidth=card.bandwidth / factor)


def test_an_h100_s_nominal_speeds_are_near_those_that_were_measured():
    assert H100.flops == pytest.approx(5.2e13, rel=0.1) and H100.bandwidth == pytest.approx(3e12, rel=0.1)
    assert H100.rate(torch.float64) == H100.flops
    for order, seconds in ((1024, 0.011), (2000, 0.027), (4000, 0.12), (8000, 0.6)):
        assert costs.eigh_seconds(H100, order, torch.float32) == pytest.approx(seconds, rel=0.25)


def test_a_spectrum_that_only_the_host_can_find_is_priced_there_and_avoided():
    order = factor.LARGEST_DEVICE_EIGH + 1
    assert costs.eigh_seconds(H100, order, torch.float32) > 10 * costs.eigh_seconds(H100, order - 1, torch.float32)
    assert factor.prefers_spectrum(100, order - 1, True) and not factor.prefers_spectrum(100, order, True)


@pytest.mark.parametrize("order", [17, 32, 59])
@pytest.mark.parametrize("size", [1e-12, 1, 1e15])
@forced("inverted blocks")
def test_a_factor_by_blocks_keeps_nearly_float32_s_digits(accelerator, order, size):
    lines, right = torch.randn(order, 200), torch.randn(3, order).T
    matrix, there = size * lines @ lines.T, right.to(accelerator)
    found = cholesky.cholesky_factor(matrix.to(accelerator), size / 2, is_rough=True).solve(there)
    expected = np.linalg.solve(numpy(matrix) + size / 2 * np.eye(order), numpy(right))
    assert errors(found, expected).max() < 5e-6 and there.cpu().equal(right)
    matrix[-1, -1] *= -1
    failed = cholesky.cholesky_factor(matrix.to(accelerator), size / 2, is_rough=True)
    assert failed.solve(there).isnan().all() and not failed.exists


@pytest.mark.parametrize("count", [2, 8, 11])
@forced("padded vectors")
def test_a_few_vectors_are_padded_and_cut_again(accelerator, count):
    left, right = torch.randn(30, 50), torch.randn(50, count)
    found = products.matmul(left.to(accelerator), right.to(accelerator))
    assert errors(found, numpy(left) @ numpy(right)).max() < 1e-5


@pytest.mark.parametrize("shape", [(37, 203), (203, 37)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64, torch.int8])
@pytest.mark.parametrize(("scale", "weighted"), [(1, False), (1, True), (1e-5, False), (1e5, True)])
@forced("small tiles")
def test_a_half_gram_matrix_is_within_its_bound(accelerator, shape, dtype, scale, weighted, monkeypatch):
    monkeypatch.setattr(tensor_cores, "LONGEST_SUM", 64)
    X = ((10 * torch.randn(shape) + 40) * (scale if dtype.is_floating_point else 1)).to(dtype)
    weights = make_weights(len(X)).double() + 0.1 if weighted else torch.ones(len(X)).double()
    weights /= weights.max()
    with SingleUseProblem("test", X.to(accelerator), sample_weight=weights if weighted else None).opened() as problem:
        found = problem.design.gram(HALF).cpu().double()
    A = weights.sqrt()[:, None] * (X.double() - weights @ X.double() / weights.sum())
    exact = A @ A.T if shape[0] < shape[1] else A.T @ A
    assert 1e-6 < (found - exact).norm() / exact.norm() < HALF.roughness


@pytest.mark.parametrize(
    ("offset", "scale", "options", "exact_passes"),
    [
        (1, 1, {}, 0),
        (1e4, 1, {}, 1),
        (1, 1e-25, {}, 1),
        (1, 1e25, {}, 1),
        (1, 1, {"standardize": True}, 1),
        (1, 1, {"dtype": torch.float64}, 1),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@forced("no shortcut")
def test_float32_moments_serve_only_ordinary_data(accelerator, offset, scale, options, exact_passes, dtype):
    X, y = ((torch.randn(40, 300) + offset) * scale).to(dtype), torch.randn(40, 2)
    X[0] *= 1.01  # so that bfloat16 keeps some spread beside the large offset
    with calls_of(Dense, "column_moments") as calls:
        solution = ridge(X.to(accelerator), y, 100.0 * scale**2, **options)
    assert len(calls) == exact_passes and solution.converged
    if "standardize" not in options:
        assert_solves(solution, X, y, 100.0 * scale**2)


@pytest.mark.parametrize("count", [10, 299])
@forced("no shortcut")
def test_a_wide_column_does_not_hide_that_others_have_large_means(accelerator, count):
    values = 0.01 * torch.randn(41, 300)
    values[:, 0] *= 5e6
    values[:, -count:] += 1e4
    X, new = values[:40], values[40:]
    A, centred_new = (numpy(rows) - numpy(X).mean(0) for rows in (X, new))
    left, singular, right = np.linalg.svd(A, full_matrices=False)
    expected = (centred_new @ right.T * singular / (singular**2 + 0.03)) @ left.T + 1 / 40
    y = torch.randn(40).to(accelerator).requires_grad_()
    solution = ridge(X.to(accelerator), y, 0.03)
    (new.to(accelerator) @ solution.coef + solution.intercept).sum().backward()
    assert errors(y.grad, expected[0]).max() < 1e-4


@forced(*AS_IF_LARGE)
def test_each_of_several_alphas_is_factorised_once(accelerator):
    X, y = make_problem(40, 300, 8, dtype=torch.float32)
    problem, alphas = RidgeProblem(X.to(accelerator), solver=Exact()), torch.linspace(30, 300, 8)
    with calls_of(cache, "cholesky_factor") as calls:
        for _ in range(2):
            assert_solves(problem.solve(y, alphas), X, y, alphas)
    assert len(calls) == 8


def test_float32_moments_do_not_hide_a_nan(accelerator):
    X = torch.randn(40, 300)
    X[7, 9] = torch.nan
    with pytest.raises(ValueError, match="row 7, column 9"):
        ridge(X.to(accelerator), torch.randn(40))


def test_rows_of_the_design_are_centred_in_float64_after_float32_moments(accelerator):
    X = torch.randn(40, 300) + 3
    with SingleUseProblem("test", X.to(accelerator)).opened() as problem:
        assert problem.design.moments.in_float32
        rows = problem.design.rows_at(torch.arange(40).to(accelerator), torch.float64)
    assert errors(rows, numpy(X) - numpy(X).mean(0)).max() < 1e-14


def counted_solve(X, y, **options):
    """Return the bytes that a right solve moves on the pretend device, and its steps."""
    alpha = X.shape[1]
    with pretend_device() as device, calls_of(Factorisations, "min_eigenvalue_bound") as searches:
        X_there, traffic = X.to(device), count_traffic()
        solution = ridge(X_there, y, alpha, **options)
    assert not searches
    assert_solves(solution, X, y, alpha, options.get("tol"))
    return traffic.moved_bytes, solution.steps


@pytest.mark.parametrize(("targets", "options", "most_bytes"), [(1, {}, 25), (10, {}, 32), (10, {"tol": 1e-4}, 46)])
def test_a_default_solve_moves_few_bytes_for_each_value_of_x(targets, options, most_bytes, monkeypatch):
    """The moments take 4 bytes, and float16 operands 6 and their product 4.

    The check takes 8, and 0.7 for each target, or else 28 in float64. Work on the Gram matrix alone is the same at both
    widths, and so drops out.
    """
    X, y = torch.randn(1000, 57_344), torch.randn(1000, targets)
    monkeypatch.setattr(speeds, "_ACCELERATOR", scaled_down(H100, 8))
    whole, half = (counted_solve(own, y, **options)[0] for own in (X, X[:, :28_672]))
    assert (whole - half) / (X.numel() / 2) <= most_bytes


@pytest.mark.parametrize("alpha", [0.3, 1, 3])
@forced(*AS_IF_LARGE)
def test_no_eigenvalue_is_sought_only_to_make_the_check_cheaper(accelerator, alpha):
    X, y = torch.randn(200, 3000), torch.randn(200)
    with calls_of(Factorisations, "min_eigenvalue_bound") as searches:
        assert_solves(ridge(X.to(accelerator), y, alpha, solver=Exact()), X, y, alpha)
    assert not searches


@forced("tensor cores", *AS_IF_LARGE)
def test_no_eigenvalue_is_sought_that_rounding_must_hide(accelerator, monkeypatch):
    monkeypatch.setattr(gram, "TRUNCATION", 1 / 200)  # which hides at 100 rows what the real one does at 8,200
    X, y = torch.randn(200, 3000), torch.randn(200)
    with calls_of(Factorisations, "_smallest_eigenvalue") as searches:
        solution = ridge(X.to(accelerator), y, 3000.0, solver=Exact(), tol=1e-6)
    assert solution.steps > 1 and not searches
    assert_solves(solution, X, y, 3000.0, 1e-6)


@pytest.mark.parametrize(("solver", "most_bytes", "per_step"), [(Exact(), 32, 0), (PCG(0), 14, 8.5)], ids=str)
@forced(*AS_IF_LARGE)
def test_a_whole_solve_for_one_target_moves_few_bytes(solver, most_bytes, per_step, monkeypatch):
    """Nothing is left out of this count. A step reads X twice."""
    X = torch.randn(256, 40_000)
    monkeypatch.setattr(speeds, "_ACCELERATOR", replace(H100, flops=1e9))  # on which so small a Gram matrix counts
    moved, steps = counted_solve(X, torch.randn(256), solver=solver)
    assert moved / X.numel() <= most_bytes + per_step * steps
