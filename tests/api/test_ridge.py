import dataclasses
import pickle

import numpy as np
import pytest
import torch
from oracle import assert_bounded, assert_solves, errors, make_problem, make_weights, numpy, seeded, solve
from routes import AS_IF_LARGE, forced

from torchsketchridge import PCG, ConvergenceWarning, CoordinateDescent, Exact, Sketch, ridge
from torchsketchridge._factorisations import Spectrum
from torchsketchridge._solvers.system import Errors, Fit

SOLVERS = [None, Exact(), PCG(), PCG(25), PCG(90)]


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize("shape", [(60, 400), (150, 30)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@forced(*AS_IF_LARGE)
def test_solves_with_every_option_at_once(device, solver, shape, dtype):
    X, y = make_problem(*shape, dtype=dtype)
    alpha, weights = torch.tensor([3.0, 50.0, 900.0]), make_weights(len(X))
    for options in ({}, {"sample_weight": weights}, {"sample_weight": weights, "fit_intercept": False}):
        solution = ridge(X.to(device), y, alpha, solver=solver, generator=seeded(), **options)
        assert_solves(solution, X, y, alpha, **options)
        for tensor in (solution.coef, solution.intercept, solution.dual, solution.error_bound, solution.history):
            assert (tensor.device, tensor.dtype) == (device, dtype)
        assert errors(numpy(X).T @ numpy(solution.dual), solution.coef).max() < 2e-3


@pytest.mark.parametrize("seed", range(120))
@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
@forced(*AS_IF_LARGE)
def test_converged_and_error_bound_are_truthful(seed):
    rng = np.random.default_rng(seed)
    n, p, k = rng.integers(2, 130), rng.integers(1, 500), rng.integers(1, 5)
    X, y = make_problem(n, p, k, decay=rng.choice([0, 0.5, 1, 2, 4]), noise=rng.choice([0, 1]), seed=seed)
    if rng.random() < 0.3:
        X[: n // 3] = X[n - n // 3 :] + rng.choice([0, 1e-4]) * torch.randn(n // 3, p)
    X = ((X + rng.choice([0, 1e3])) * 10 ** rng.uniform(-3, 3)).to([torch.float32, torch.float64][seed % 2])
    alpha = float(X.double().var(0).sum()) * 10 ** rng.uniform(-9, 2)
    options = {"fit_intercept": rng.random() < 0.7, "sample_weight": 10 ** rng.uniform(-3, 3, n) if seed % 3 else None}
    tol = 10 ** rng.uniform(-5, -1)
    coef, _ = solve(X, y, alpha, **options)
    for solver in (None, PCG(int(rng.integers(0, 100)), max_steps=int(rng.integers(1, 200)))):
        solution = ridge(X, y, alpha, solver=solver, tol=tol, **options)
        assert solution.converged or solver is not None
        assert not solution.converged or errors(solution.coef, coef).max() <= tol
        assert_bounded(solution, coef)


def test_shapes_follow_y():
    X, y = make_problem()
    one, many = ridge(X, y[:, 0], solver=PCG()), ridge(X, y[:, :1])
    assert (one.coef.shape, one.intercept.shape, one.dual.shape, one.predict(X).shape) == ((400,), (), (60,), (60,))
    assert (many.coef.shape, many.intercept.shape, many.predict(X).shape) == ((400, 1), (1,), (60, 1))
    assert one.history.shape == (one.steps, 1) and one.error_estimate.shape == (1,)
    assert one.history[-1] == one.error_estimate and one.history[0] > 100 * one.history[-1]


def test_predict_takes_other_types(device):
    X, y = make_problem()
    coef, intercept = solve(X, y)
    solution = ridge(X, y, device=device)
    for new in (X, X.numpy(), X.float(), X.tolist(), X.to(device)):
        assert errors(solution.predict(new), X.numpy() @ coef + intercept).max() < 1e-5
    with pytest.raises(ValueError, match="399 features.*400"):
        solution.predict(X[:, 1:])


@pytest.mark.parametrize("solver", [Exact(), PCG()], ids=str)
@forced(*AS_IF_LARGE)
def test_hundreds_of_targets_with_an_alpha_each(solver):
    X, y = make_problem(50, 300, 300, dtype=torch.float32)
    alpha = torch.logspace(0, 3, 300)
    assert_solves(ridge(X, y, alpha, solver=solver), X, y, alpha)


@pytest.mark.parametrize("spoiled", [slice(7, 8), slice(None, None, 3), slice(None)])
@forced(*AS_IF_LARGE)
def test_a_spot_check_catches_the_targets_that_went_wrong(device, spoiled, monkeypatch):
    def spoil_once(gram, right, alpha):
        monkeypatch.setattr(Spectrum, "solve", honest)
        dual = honest(gram, right, alpha)
        dual[:, spoiled] *= 1.01
        return dual

    honest = Spectrum.solve
    monkeypatch.setattr(Spectrum, "solve", spoil_once)
    (X, y), alpha = make_problem(50, 300, 300, dtype=torch.float32), torch.logspace(1, 3, 300)
    solution = ridge(X.to(device), y, alpha, solver=Exact())
    assert_solves(solution, X, y, alpha)
    assert errors(numpy(X).T @ numpy(solution.dual), solution.coef).max() < 2e-3
    np.testing.assert_allclose(numpy(solution.history[-1]), numpy(solution.error_estimate))


@forced("restarts")
def test_pcg_survives_dependent_targets_and_a_full_search_space():
    X, _ = make_problem(400, 1200, decay=0.7)
    y = torch.eye(4).double()[torch.arange(400) % 4].repeat(1, 2)
    solution = ridge(X, y, 1.0, solver=PCG(0))
    assert_solves(solution, X, y, 1.0)


@pytest.mark.parametrize("scheme", ["column_norm", "uniform", "ridge_leverage"])
def test_the_sketch_saves_steps_even_at_a_small_alpha(scheme):
    X, y = make_problem(400, 3000, 1, decay=1)
    X += 0.1 * torch.randn_like(X)
    plain, sketched = (ridge(X, y, 0.01, solver=PCG(size, scheme=scheme)) for size in (0, 200))
    assert sketched.steps < 0.8 * plain.steps
    assert_solves(sketched, X, y, 0.01)


def test_the_default_factorises_small_problems_and_iterates_on_large_ones():
    assert ridge(*make_problem()).solver == Exact()
    X, y = torch.randn(3000, 6000), torch.randn(3000)
    solution = ridge(X, y, 20_000.0)
    ran = solution.solver
    assert ran == CoordinateDescent() or (isinstance(ran, PCG) and ran.size > 0)
    centred = X.double() - X.double().mean(0)
    gradient = centred.T @ (y - centred @ solution.coef.double()) - 20_000 * solution.coef
    assert gradient.norm() / 20_000 < 2e-3 * solution.coef.norm()


@forced("leave PCG", "no shortcut")
def test_the_default_changes_course_when_pcg_is_slow():
    X, y = make_problem(300, 500, 1, decay=1.5)
    solution = ridge(X, y, 1e-4)
    assert solution.solver == Exact() and 5 < solution.steps < 70
    assert_solves(solution, X, y, 1e-4)


def test_a_miss_warns_at_the_callers_line():
    X, y = make_problem()
    with pytest.warns(ConvergenceWarning, match="tol=1e-06.*max_steps") as caught:
        solution = ridge(X, y, solver=PCG(max_steps=2))
    assert caught[0].filename == __file__ and solution.converged is False and solution.steps == 2
    assert_bounded(solution, solve(X, y)[0])


@pytest.mark.parametrize("solver", [None, PCG()], ids=str)
def test_a_tol_past_the_dtype_warns(solver):
    with pytest.warns(ConvergenceWarning, match="float64"):
        assert ridge(*make_problem(dtype=torch.float32), solver=solver, tol=1e-9).converged is False


@pytest.mark.parametrize("solver", [PCG(20), Sketch(300)], ids=str)
def test_randomness_comes_from_the_generator_alone(solver):
    X, y = make_problem()
    before = torch.get_rng_state()
    first, again, other = (ridge(X, y, 1e3, solver=solver, generator=seeded(seed)).coef for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)
    ridge(X, y, 1e3, solver=solver)
    assert not torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("solver", [Exact(), PCG(40)], ids=str)
@forced(*AS_IF_LARGE)
def test_reduced_precision_settings_neither_break_tol_nor_change(solver):
    X, y = make_problem(200, 900, dtype=torch.float32)
    matmul, threads = torch.backends.mkldnn.matmul, torch.get_num_threads()
    earlier, matmul.fp32_precision = matmul.fp32_precision, "bf16"
    try:
        with torch.autocast("cpu"):
            solution = ridge(X, y, 10.0, solver=solver)
            assert torch.is_autocast_enabled("cpu") and matmul.fp32_precision == "bf16"
    finally:
        matmul.fp32_precision = earlier
    assert torch.get_num_threads() == threads
    assert_solves(solution, X, y, 10.0)


def test_the_default_dtype_and_inference_mode_do_not_matter():
    X, y = make_problem(dtype=torch.float32)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            solution = ridge(X.clone(), y, solver=PCG(20))
    finally:
        torch.set_default_dtype(torch.float32)
    assert solution.coef.dtype == torch.float32
    assert_solves(solution, X, y)


def test_progress(capsys):
    X, y = make_problem()
    ridge(X, y, solver=PCG())
    assert capsys.readouterr() == ("", "")
    ridge(X, y, solver=PCG(), progress=True)
    assert "solving" in capsys.readouterr().err


def test_solvers_and_solutions_are_frozen_and_picklable():
    solution = ridge(*make_problem(), solver=PCG(10))
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.solver.size = 3
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.solver == PCG(10) and torch.equal(copy.coef, solution.coef)


def test_solvers_with_given_probabilities_compare_by_value():
    assert len({PCG(scheme=torch.ones(3)), PCG(scheme=torch.ones(3)), PCG(scheme=torch.arange(3)), PCG()}) == 3


@pytest.mark.parametrize(("tol", "dtype"), [(1e-3, torch.float32), (1e-7, torch.float64)])
def test_a_few_targets_in_float64_widen_the_rest_only_if_tol_needs_it(tol, dtype):
    first = Fit(torch.zeros(4, 3), torch.zeros(2, 3), np.ones(3), Errors.uniform(0.5, 3), None)
    exact = torch.full((4, 1), 1 / 3, dtype=torch.float64)
    merged = first.improved_by(
        Fit(exact, torch.ones(2, 1), np.ones(1), Errors.uniform(1e-12, 1), None), np.array([1]), tol
    )
    assert merged.coef.dtype == dtype and errors(merged.coef[:, 1], exact) <= merged.errors.bound[1] <= tol
