import numpy as np
import pytest
import torch
from oracle import assert_bounded, centre, errors, make_problem, make_weights, numpy, seeded, solve
from routes import forced

from torchsketchridge import ConvergenceWarning, Sketch, ridge, sampling_probabilities
from torchsketchridge._solvers.sketch import sampling

FIXED = ["uniform", "column_norm", "leverage", "ridge_leverage", "optimal", "screening", "min_variance"]


def formula(scheme, A, b, alpha):
    inverse = np.linalg.inv(A @ A.T + alpha * np.eye(len(A)))
    rows, norms = np.linalg.norm(A.T @ inverse @ b, axis=1), np.linalg.norm(A, axis=0)
    scores = {
        "uniform": np.ones(A.shape[1]),
        "column_norm": norms**2,
        "leverage": np.diag(np.linalg.pinv(A, rcond=1e-10) @ A),
        "ridge_leverage": np.diag(A.T @ inverse @ A),
        "optimal": rows * norms,
        "screening": rows,
        "min_variance": rows * np.linalg.norm(A.T @ inverse @ A, axis=0),
    }[scheme]
    return scores / scores.sum()


@pytest.mark.parametrize("scheme", FIXED)
@pytest.mark.parametrize("shape", [(30, 200), (90, 20)])
def test_probabilities_match_their_formulas(device, scheme, shape):
    X, y = make_problem(*shape)
    y, weights = y * torch.tensor([1, 30, 0.1]), make_weights(len(X))
    found = sampling_probabilities(X.to(device), y, 40.0, scheme=scheme, sample_weight=weights)
    assert found.device == device
    np.testing.assert_allclose(numpy(found), formula(scheme, *centre(X, y, weights)[:2], 40.0), rtol=1e-5)


def test_near_optimal_approaches_optimal_as_its_pilot_grows():
    X, y = make_problem(30, 500, 1)
    optimal = formula("optimal", *centre(X, y)[:2], 200.0)
    gaps = [
        np.abs(numpy(sampling_probabilities(X, y, 200.0, scheme="near_optimal", pilot_size=size)) - optimal).sum()
        for size in (30, 1000, 100_000)
    ]
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2] and gaps[2] < 0.02


def test_probabilities_need_y_and_fall_back_to_uniform():
    X, _ = make_problem()
    with pytest.raises(ValueError, match="y is None.*'optimal'"):
        sampling_probabilities(X, scheme="optimal")
    assert torch.allclose(sampling_probabilities(X, torch.ones(60), scheme="optimal"), torch.tensor(1 / 400).double())


def test_one_step_is_algorithm_1(device):
    X, y = make_problem(30, 200)
    probabilities = torch.rand(200, dtype=torch.float64)
    probabilities /= probabilities.sum()
    solution = ridge(X.to(device), y, 500.0, solver=Sketch(150, scheme=probabilities), generator=seeded(3))
    drawn = torch.multinomial(probabilities, 150, replacement=True, generator=seeded(3)).numpy()
    A, b = centre(X, y)[:2]
    S = A[:, drawn] / np.sqrt(150 * probabilities.numpy()[drawn])
    assert errors(solution.coef, A.T @ np.linalg.solve(S @ S.T + 500 * np.eye(30), b)).max() < 1e-10
    assert solution.converged is None and solution.steps == 1
    assert_bounded(solution, solve(X, y, 500.0)[0])


def test_errors_on_the_papers_example_1():
    """Medians over draws of the data, because the errors depend on how y meets the top singular vector."""
    rng, found = np.random.default_rng(0), []
    table = {("uniform", 1): 3e-2, ("column_norm", 1): 5e-5, ("ridge_leverage", 1): 5e-5, ("optimal", 1): 3e-6}
    table |= {("near_optimal", 1): 4e-6, ("uniform", 3): 2e-5}
    for _ in range(7):
        # Singular values past the hundredth are under float64's rounding.
        left, right = (np.linalg.qr(rng.standard_normal((size, 100)))[0] for size in (500, 20_000))
        singular = 9 * np.arange(1.0, 101) ** -8
        A = left * singular @ right.T
        y = A @ rng.standard_normal(20_000) + rng.standard_normal(500)
        exact = right @ (singular / (singular**2 + 10) * (left.T @ y))
        solvers = [Sketch(1000, scheme=scheme, steps=steps, pilot_size=100) for scheme, steps in table]
        found.append([errors(ridge(A, y, 10.0, solver=s, fit_intercept=False).coef, exact)[0] for s in solvers])
    assert np.abs(np.log10(np.median(found, 0) / list(table.values()))).max() < 1


def example_2(seed):
    rng, n, p = np.random.default_rng(seed), 500, 20_000
    decay = (1 - np.arange(n) / p) ** np.arange(1, n + 1)
    A = rng.standard_normal((n, n)) * decay @ np.linalg.qr(rng.standard_normal((p, n)))[0].T
    A += 1e-4 * rng.standard_normal((n, p))
    y = A @ rng.standard_normal(p) + 0.5 * rng.standard_normal(n)
    return A, y, A.T @ np.linalg.solve(A @ A.T + 20 * np.eye(n), y)


def test_errors_on_the_papers_example_2():
    A, y, exact = example_2(0)
    for scheme, steps, expected, factor in [
        ("uniform", 1, 0.18, 1.3),
        ("optimal", 1, 0.14, 1.3),
        ("near_optimal", 1, 0.16, 1.3),
        ("column_norm", 15, 2e-12, 5),
        ("near_optimal", 15, 7e-13, 5),
    ]:
        solver = Sketch(5000, scheme=scheme, steps=steps, pilot_size=2000)
        (error,) = errors(ridge(A, y, 20.0, solver=solver, fit_intercept=False).coef, exact)
        assert expected / factor < error < expected * factor


@pytest.mark.parametrize("scheme", ["uniform", "near_optimal"])
def test_divergence_warns_and_the_safeguard_cures_it(device, scheme):
    X, y = make_problem(40, 600, 2, decay=0.1)
    exact = solve(X, y, 100.0)[0]
    with pytest.warns(ConvergenceWarning, match="diverged.*safeguard=True"):
        wild = ridge(X.to(device), y, 100.0, solver=Sketch(50, scheme=scheme, steps=12, safeguard=False))
    assert wild.converged is False and errors(wild.coef, exact).min() > 1
    safe = ridge(X.to(device), y, 100.0, solver=Sketch(50, scheme=scheme, steps=40, safeguard=True))
    assert errors(safe.coef, exact).max() < 0.05
    assert_bounded(safe, exact)


def test_a_tol_stops_the_steps_or_warns():
    X, y = make_problem(20, 2000, dtype=torch.float32)
    solution = ridge(X, y, 300.0, solver=Sketch(1000, steps=50), tol=1e-4)
    assert solution.converged and solution.steps < 15 and errors(solution.coef, solve(X, y, 300.0)[0]).max() < 1e-4
    assert solution.solver.pilot_size == 1000
    with pytest.warns(ConvergenceWarning, match="more steps"):
        assert ridge(X, y, 300.0, solver=Sketch(1000), tol=1e-4).converged is False


def test_steps_past_convergence_are_not_divergence():
    X, y = make_problem(20, 2000, dtype=torch.float32)
    solution = ridge(X, y, [30.0, 300.0, 3000.0], solver=Sketch(2000, steps=40))
    assert errors(solution.coef, solve(X, y, [30.0, 300.0, 3000.0])[0]).max() < 1e-4


@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
def test_debiasing_removes_the_bias_and_halves_the_error():
    X, y = torch.randn(40, 3000, dtype=torch.float64), torch.randn(40, dtype=torch.float64)
    exact = solve(X, y, 100.0)[0][:, 0]
    bias, error = {}, {}
    for debias in (False, True):
        solver = Sketch(80, scheme="uniform", debias=debias)
        draws = np.stack([numpy(ridge(X, y, 100.0, solver=solver).coef) for _ in range(150)])
        bias[debias] = draws.mean(0) @ exact / (exact @ exact) - 1
        error[debias] = np.sqrt(((draws - exact) ** 2).sum(1).mean())
    assert bias[False] > 0.6 and abs(bias[True]) < 0.08 and error[True] < 0.6 * error[False]


@forced("draws in groups")
def test_draws_past_multinomials_limit_keep_their_probabilities():
    probabilities = torch.tensor([1, 2, 0, 1, 0, 0, 0, 0, 5, 1.0]) / 10
    counts = sampling.draw_indices(probabilities, 100_000, seeded()).bincount(minlength=10)
    np.testing.assert_allclose(counts / 100_000, probabilities, atol=0.005)


@pytest.mark.filterwarnings("error")
def test_steps_that_diverge_are_taken_again_with_the_safeguard():
    X, y = make_problem(80, 2000, 1, decay=0)
    plain = Sketch(90, steps=8, safeguard=False)
    with pytest.warns(ConvergenceWarning, match="diverged"):
        ridge(X, y, 1.0, solver=plain, generator=0)
    solution = ridge(X, y, 1.0, solver=Sketch(90, steps=8), generator=0)
    assert solution.solver.safeguard is True
    assert errors(solution.coef, solve(X, y, 1.0)[0]) < 1


def test_steps_that_converge_are_the_papers_own():
    X, y = make_problem(20, 2000, 1)
    default, plain = (ridge(X, y, solver=Sketch(800, steps=3, safeguard=flag), generator=0) for flag in (None, False))
    assert torch.equal(default.coef, plain.coef)


@pytest.mark.parametrize("standardize", [False, True])
def test_the_draws_rebuild_the_estimate(device, standardize):
    X, y = make_problem(20, 500, 1)
    solution = ridge(X, y, 2000.0, solver=Sketch(300, steps=2), standardize=standardize, generator=0, device=device)
    A, b = centre(X, y)[:2]
    scaled = A / A.std(0) if standardize else A
    dual = np.zeros_like(b)
    for columns, scales in solution.draws:
        sketch = A[:, numpy(columns).astype(int)] * numpy(scales)
        dual += np.linalg.solve(sketch @ sketch.T + 2000 * np.eye(20), b - scaled @ (scaled.T @ dual) - 2000 * dual)
    assert len(solution.draws) == 2 and errors(solution.dual, dual) < 1e-9 and ridge(X, y).draws is None
