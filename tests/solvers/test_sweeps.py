"""`CoordinateDescent`, on each of its paths."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import assert_solves, errors, make_problem, make_weights, penalised_solve, seeded
from routes import forced, sweep_layout

from torchsketchridge import ColumnBlocks, ConvergenceWarning, CoordinateDescent, LazyColumns, ridge
from torchsketchridge._backend import native

SOLVER = CoordinateDescent()
needs_kernels = pytest.mark.skipif(not native.VECTOR_BYTES, reason="the kernels are not built")


def mean_square(X):
    return float(X.double().var(0).sum())


def swept(X, y, alpha, most_steps=40, **options):
    solution = ridge(X, y, alpha, solver=SOLVER, generator=seeded(), **options)
    assert solution.solver == SOLVER and solution.steps <= most_steps
    return solution


@pytest.mark.parametrize(
    "dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16, torch.int8, torch.uint8]
)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_stored_type_is_solved(device, dtype, fit_intercept):
    X, y = make_problem(203, 701, 4, decay=0.2)
    X = (X + 40).clamp(0, 100).to(dtype)
    options = {"sample_weight": make_weights(203), "fit_intercept": fit_intercept}
    solution = swept(X.to(device), y, mean_square(X), dtype=torch.float32, **options)
    assert_solves(solution, X, y, mean_square(X), **options)


@needs_kernels
@pytest.mark.parametrize(("height", "threads"), [(8, 1), (16, 2), (32, 3), (64, 7), (8, 13), (8, 32)])
@pytest.mark.parametrize("k", [1, 7])
def test_any_team_and_block_height_sweeps_alike(height, threads, k):
    X, y = make_problem(77, 900, k, decay=0.2)
    with forced(sweep_layout(height, threads)):
        assert_solves(swept(X, y, mean_square(X)), X, y, mean_square(X))


@pytest.mark.parametrize("k", [1, 3, 7, 20])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_sparse_rows(k, dtype):
    X = sp.random_array((150, 3000), density=0.02 if k > 1 else 0.002, random_state=0, format="csr")
    X, y, weights = (9 * X).astype(dtype), make_problem(150, 5, k)[1], make_weights(150)
    assert_solves(swept(X, y, 200.0, sample_weight=weights), X, y, 200.0, sample_weight=weights)


@pytest.mark.parametrize("store", [lambda X: X, lambda X: X.T.contiguous().T, lambda X: sp.csr_array(X.numpy())])
def test_covariates_scales_and_an_alpha_for_each_target(store):
    (X, y), alphas = make_problem(120, 500, 4, decay=0.2), [500.0, 500.0, 900.0, 300.0]
    blocks = ColumnBlocks(X[:, :3], store(X[:, 3:]))
    solution = swept(blocks, y, alphas, penalty_factor=[0, 2], standardize=True)
    for target, alpha in enumerate(alphas):
        coef, _ = penalised_solve(X, y[:, target], alpha, np.repeat([0, 2], blocks.widths), standardize=True)
        assert errors(solution.coef[3:, target], coef[3:]) < 1e-5


@needs_kernels
@pytest.mark.parametrize("kind", ["sorted", "near duplicates", "uneven norms", "uneven weights", "steep"])
def test_awkward_rows_do_not_slow_it(kind):
    labels, options = torch.arange(800) // 200, {}
    X = torch.randn(800, 2000) + 0.3 * torch.randn(4, 2000)[labels]
    alpha = mean_square(X)
    if kind == "near duplicates":
        X = X[::4].repeat_interleave(4, 0) + 0.01 * torch.randn(800, 2000)
    elif kind == "uneven norms":
        X *= torch.randn(800, 1).mul(0.7).exp()
    elif kind == "uneven weights":
        options["sample_weight"] = torch.randn(800).mul(1.5).exp()
    elif kind == "steep":
        X += 5 * torch.randn(800, 30) @ torch.randn(30, 2000)
    y = torch.eye(4)[labels] + torch.randn(800, 4)
    solution = swept(X, y, alpha, most_steps=22, **options)
    assert_solves(solution, X, y, alpha, **options)
    assert solution.passes <= solution.steps + 9


def test_gradients():
    X, y = make_problem(20, 50, 2)
    inputs = [tensor.requires_grad_() for tensor in (X, y, torch.tensor(90.0).double())]
    assert torch.autograd.gradcheck(lambda *a: ridge(*a, solver=SOLVER, tol=1e-10).coef, inputs, fast_mode=True)


def test_it_repeats_with_a_seed_and_says_when_it_runs_out():
    X, y = make_problem(100, 400)
    assert torch.equal(swept(X, y, 900.0).coef, swept(X, y, 900.0).coef)
    with pytest.warns(ConvergenceWarning, match="CoordinateDescent ran out of steps after 2"):
        assert not ridge(X, y, 900.0, solver=replace(SOLVER, max_steps=2)).converged
    with pytest.raises(ValueError, match="LazyColumns has only columns"):
        ridge(LazyColumns(lambda index: X[:, index], X.shape, dtype=X.dtype), y, solver=SOLVER)


@needs_kernels
@forced("leave sweeps", "no shortcut")
def test_the_default_changes_course_when_sweeps_prove_slow():
    X, y = make_problem(200, 400, decay=1.5)
    assert ridge(X, y, 100 * mean_square(X)).solver == SOLVER
    slow = ridge(X, y, 1e-6 * mean_square(X))
    assert slow.solver != SOLVER and 3 < slow.steps < 40
    assert_solves(slow, X, y, 1e-6 * mean_square(X))


@needs_kernels
def test_sparse_covariates_beside_dense_x_are_swept_in_whole_tiles():
    X, y = make_problem(100, 900, 2, dtype=torch.float32)
    sites = sp.csr_array(np.eye(4, dtype="f")[np.arange(100) % 4, 1:])
    solution = swept(ColumnBlocks(sites, X), y, mean_square(X), penalty_factor=[0, 1])
    truth = penalised_solve(np.hstack([sites.toarray(), X]), y, mean_square(X), np.arange(903) >= 3)[0]
    assert errors(solution.coef[3:], truth[3:]).max() < 1e-3
