"""Integer products only propose: every answer is held to the same oracle as any other."""

import contextlib

import numpy as np
import pytest
import torch
from oracle import assert_solves, errors, make_problem, make_weights, one_out, penalised_solve, refit_losses
from routes import AS_IF_LARGE, calls_of, forced, watching

from torchsketchridge import PCG, ColumnBlocks, Exact, RidgeProblem, ridge, ridge_cv
from torchsketchridge._backend import native
from torchsketchridge._backend.native_blocked import Lines
from torchsketchridge._backend.precision import DOUBLE, INTEGER, SINGLE
from torchsketchridge._design import Design

pytestmark = pytest.mark.skipif(not native.VECTOR_BYTES, reason="needs the compiled kernels")


def spoiled(X, kind):
    X = X.clone()
    if kind == "wild columns":
        X *= torch.logspace(-3, 3, X.shape[1], dtype=X.dtype)[torch.randperm(X.shape[1])]
    if kind == "outliers":
        X[::17, ::29] *= 3000
    if kind == "offset":
        X += 1e4
    return X.T.contiguous().T if kind == "by columns" else X


KINDS = ["plain", "wild columns", "outliers", "offset", "by columns"]


@contextlib.contextmanager
def precisions_of_grams():
    formed = []
    with watching(Design, "gram", lambda _, __, precision, *___: formed.append(precision)):
        yield formed


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(90, 900), (900, 60)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("alpha", [1e-2, 1e3])
@forced(*AS_IF_LARGE, "integers")
def test_an_exact_solve_from_integers_meets_tol(kind, shape, dtype, alpha):
    X, y = make_problem(*shape, dtype=dtype)
    X, weights = spoiled(X, kind), make_weights(len(X)) if kind != "by columns" else None
    assert_solves(ridge(X, y, alpha, solver=Exact(), sample_weight=weights), X, y, alpha, sample_weight=weights)


@pytest.mark.parametrize(("dtype", "steps"), [(torch.float32, 1), (torch.float64, 2)])
@forced(*AS_IF_LARGE, "integers")
def test_one_integer_gram_matrix_serves_a_usual_problem(dtype, steps):
    X, y = make_problem(90, 900, dtype=dtype)
    with precisions_of_grams() as formed:
        solution = ridge(X, y, 3e3, solver=Exact())
    assert formed == [INTEGER] and solution.steps == steps


@pytest.mark.parametrize("kind", KINDS)
@forced(*AS_IF_LARGE, "integer steps")
def test_steps_in_integers_meet_tol(kind):
    X, y = make_problem(90, 900, dtype=torch.float32)
    X = spoiled(X, kind)
    alpha = float(X.var(0).sum()) / 10
    solution = ridge(X, y, alpha, solver=PCG(40))
    assert isinstance(solution.solver, PCG)
    assert_solves(solution, X, y, alpha)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.int8])
@pytest.mark.parametrize("shape", [(70, 500), (500, 40)])
@forced(*AS_IF_LARGE, "blocked products")
def test_the_check_reads_any_dtype_with_its_scales(dtype, shape):
    X, y = make_problem(*shape)
    X, factors = (10 * X).to(dtype), torch.rand(shape[1]) + 0.5
    solution = ridge(X, y, 50.0, solver=Exact(), penalty_factor=factors, standardize=True, tol=1e-4)
    assert errors(solution.coef, penalised_solve(X, y, 50.0, factors, standardize=True)[0]).max() < 2e-4


@pytest.mark.parametrize(("alpha", "expected"), [(100, [INTEGER]), (3, [INTEGER, SINGLE]), (1e-3, [INTEGER, DOUBLE])])
@forced("integers", "leave out in integers")
def test_held_out_losses_climb_from_integers_as_far_as_they_must(alpha, expected):
    X, y = make_problem(60, 900, decay=1, dtype=torch.float32)
    with precisions_of_grams() as formed:
        found = ridge_cv(X, y, [alpha], cv="loo", refit=False, alpha_per_target=True).losses
    assert formed[: len(expected)] == expected
    np.testing.assert_allclose(found, refit_losses(X, y, [alpha], one_out(60)), 1e-2)


@forced(*AS_IF_LARGE, "integers")
def test_a_rough_matrix_from_a_solve_does_not_serve_float64_s_held_out_fits():
    X, y = make_problem(50, 600)
    problem = RidgeProblem(X, solver=Exact())
    problem.solve(y, 1e3)
    found = (problem.held_out(y, 1e3) - y).square().mean(0)
    np.testing.assert_allclose(found, refit_losses(X, y, [1e3], one_out(50))[0], 1e-10)


@pytest.mark.parametrize("shape", [(80, 700), (700, 50)])
def test_reml_on_genotypes_takes_their_exact_integer_gram_matrix(shape):
    genotypes, sex = torch.randint(3, shape, dtype=torch.int8), torch.rand(shape[0]).round().double()
    y = genotypes.double() @ torch.randn(shape[1], dtype=torch.float64) / shape[1] ** 0.5 + torch.randn(shape[0])

    def fit(markers):
        if shape[0] > shape[1]:
            return ridge_cv(markers, y, cv="reml")
        return ridge_cv(ColumnBlocks(sex, markers), y, cv="reml", penalty_factor=[0, 1])

    expected = fit(genotypes.double())
    with forced("kernels"), calls_of(Lines, "whole_gram") as calls:
        found = fit(genotypes)
    assert len(calls) == 1 and found.alpha == pytest.approx(expected.alpha, 1e-6)
    np.testing.assert_allclose(found.solution.coef, expected.solution.coef, 1e-5, 1e-9)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
@forced(*AS_IF_LARGE, "integer steps", "restarts")
def test_steps_end_at_the_floor_that_their_rounding_sets(tol):
    X, y = make_problem(500, 3000, 20, decay=0.8, dtype=torch.float32)
    alpha = float(X.var(0).sum()) / 100
    solution = ridge(X, y, alpha, solver=PCG(300, max_steps=80), tol=tol, generator=0)
    assert isinstance(solution.solver, PCG)
    assert_solves(solution, X, y, alpha, tol)
