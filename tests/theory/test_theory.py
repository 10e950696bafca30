"""The theory against its formulas, and against seeded simulation."""

import re
import warnings

import numpy as np
import pytest
import torch
from oracle import centre, errors, make_problem, make_weights, numpy, penalised_solve, seeded, solve

from torchsketchridge import Sketch, ridge, sampling_probabilities, sketch_covariance, theory

ALPHA = 3000.0


@pytest.fixture(scope="module")
def problem():
    X, y = make_problem(20, 3000, 1, decay=0.8)
    return X * torch.linspace(0.3, 2, 3000), y[:, 0]


def simulate(X, y, probabilities, size, count):
    """Coefficients of independent sketches, drawn in NumPy."""
    A, b = centre(X, y)[:2]
    rng, probabilities = np.random.default_rng(0), numpy(probabilities)
    weights = rng.multinomial(size, probabilities / probabilities.sum(), count) / (size * probabilities)
    return np.array([A.T @ np.linalg.solve((A * w) @ A.T + ALPHA * np.eye(len(A)), b[:, 0]) for w in weights])


@pytest.mark.parametrize("shape", [(15, 80), (40, 9)])
@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.filterwarnings("ignore:size=")
def test_covariance_matches_its_formula(device, shape, corrected):
    (X, y), weights, alphas = make_problem(*shape, 2), make_weights(shape[0]), [5.0, 80.0]
    probabilities = np.random.default_rng(0).dirichlet(np.full(shape[1], 5))
    options = {"size": 50, "scheme": torch.tensor(probabilities), "corrected": corrected, "sample_weight": weights}
    found = sketch_covariance(X.to(device), y, alphas, **options)
    A, _, mean, _ = centre(X, y, weights)
    new, root = np.random.default_rng(1).standard_normal((6, shape[1])), numpy(weights) ** 0.5
    for target, (alpha, b) in enumerate(zip(alphas, solve(X, y, alphas, weights)[0].T, strict=True)):
        inverse = np.linalg.inv(A @ A.T + alpha * np.eye(len(A)))
        dual = inverse @ ((A * b**2 / probabilities) @ A.T - corrected * np.outer(A @ b, A @ b)) @ inverse / 50
        np.testing.assert_allclose(numpy(found.dual())[target], dual * np.outer(root, root), rtol=1e-6, atol=1e-14)
        np.testing.assert_allclose(numpy(found.coef_variance())[:, target], np.diag(A.T @ dual @ A), rtol=1e-6)
        along = (new - mean) @ A.T
        np.testing.assert_allclose(numpy(found.prediction_variance(new))[:, target], np.diag(along @ dual @ along.T))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", ["uniform", "column_norm", "ridge_leverage", "optimal", "min_variance"])
def test_variance_and_margins_match_a_simulation(problem, scheme):
    X, y = problem
    theory_says = sketch_covariance(X, y, ALPHA, size=2500, scheme=scheme)
    deviations = (
        simulate(X, y, sampling_probabilities(X, y, ALPHA, scheme=scheme), 2500, 1000) - solve(X, y, ALPHA)[0].T
    )
    assert (deviations**2).sum(1).mean() == pytest.approx(float(theory_says.coef_variance().sum()), rel=0.1)
    new = torch.randn(20, 20, dtype=torch.float64) @ (X - X.mean(0)) + X.mean(0)
    covered = np.abs(deviations @ numpy(new - X.mean(0)).T) <= numpy(theory_says.margin(new))
    assert 0.93 <= covered.mean() <= 0.97


def test_size_for_gives_that_error_and_the_error_falls_as_its_root(problem):
    X, y = problem
    exact, covariance = solve(X, y, ALPHA)[0], sketch_covariance(X, y, ALPHA, size=10_000)
    probabilities = sampling_probabilities(X, y, ALPHA, scheme="optimal")
    for wanted in (0.02, 0.005):
        solver = Sketch(covariance.size_for(wanted), scheme=probabilities)
        found = [errors(ridge(X, y, ALPHA, solver=solver).coef, exact) for _ in range(100)]
        assert np.sqrt(np.mean(np.square(found))) == pytest.approx(wanted, rel=0.1)


def test_the_error_falls_geometrically_with_the_steps(problem):
    X, y = problem
    exact = solve(X, y, ALPHA)[0]
    solvers = [Sketch(1000, scheme="optimal", steps=steps) for steps in (1, 3, 5, 7)]
    logs = [np.mean([np.log(errors(ridge(X, y, ALPHA, solver=s).coef, exact)) for _ in range(8)]) for s in solvers]
    np.testing.assert_allclose(np.diff(logs) / 2, logs[0], rtol=0.25)


@pytest.mark.filterwarnings("ignore:size=")
def test_each_optimal_scheme_minimises_its_own_criterion():
    X, y = make_problem(20, 300, 2)
    X *= torch.rand(300) ** 2

    def criteria(scheme):
        variance = sketch_covariance(X, y, 50.0, size=100, scheme=scheme).coef_variance().sum()
        return theory.variance_criterion(X, y, 50.0, scheme=scheme), float(variance)

    best = [sampling_probabilities(X, y, 50.0, scheme=scheme) for scheme in ("optimal", "min_variance")]
    rivals = ["uniform", "column_norm", "leverage", "ridge_leverage", "screening"]
    rivals += [scores * (0.1 * torch.randn(300)).exp() for scores in best for _ in range(3)]
    assert np.array([criteria(scheme) for scheme in best + rivals]).argmin(0).tolist() == [0, 1]


def test_the_criterion_matches_its_formula():
    (X, y), weights = make_problem(20, 300, 2), 40 * make_weights(20)
    squares, b = (centre(X, y, weights)[0] ** 2).sum(0), solve(X, y, 50.0, weights)[0]
    expected = 50.0**2 / 300 * (squares @ b**2).sum()
    assert theory.variance_criterion(X, y, 50.0, scheme="uniform", sample_weight=weights) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(300, 900), (400, 150)])
def test_effective_dimension(device, shape):
    (X, y), weights = make_problem(*shape, dtype=torch.float32), make_weights(shape[0])
    squares = np.linalg.svd(centre(X, y, weights)[0], compute_uv=False) ** 2
    expected, options = (squares / (squares + 800)).sum(), {"sample_weight": weights, "device": device}
    assert theory.effective_dimension(X, 800.0, **options) == pytest.approx(expected, rel=1e-6)
    assert theory.effective_dimension(X, 800.0, method="estimate", **options) == pytest.approx(expected, rel=0.07)
    assert theory.effective_dimension(X[:, :9].repeat(1, 3), 0, **options) == 9


def test_bounds_match_their_formulas_and_are_loose(problem):
    X, y = problem
    A, b = centre(X, y)[:2]
    _, singular, right = np.linalg.svd(A, full_matrices=False)
    rows = np.linalg.norm(right[:19], axis=0)
    c, s = np.linalg.norm(A, axis=0) / rows, np.abs(solve(X, y, ALPHA)[0][:, 0]) / rows / np.linalg.norm(b)
    bound = theory.size_bound(X, y, ALPHA, error=0.1, failure_probability=0.1, steps=2)
    np.testing.assert_allclose([bound.column_ratios, bound.coef_ratios], [(c.min(), c.max()), (s.min(), s.max())], 1e-6)
    expected = 32 * s.max() * c.max() * 19 / (3 * s.min() * c.min() * 0.01) * np.log(4 * 19 / 0.05)
    assert bound.rank == 19 and bound.size == pytest.approx(expected) and bound.size > 1e4 * 3000
    piloted = theory.size_bound(X, y, ALPHA, error=0.1, pilot_size=10**6, generator=seeded())
    assert piloted.coef_ratios[1] == pytest.approx(s.max(), rel=0.05)
    mu_squared = (singular**2 / (singular**2 + ALPHA) ** 2).sum()
    found = theory.risk_bound(X, torch.ones(3000), ALPHA, error=0.1, noise_variance=1e6)
    assert found == pytest.approx(0.3 / 20 * singular[0] ** 2 * (1e6 * mu_squared + 3000))
    assert (theory.steps_for(1e-6, 0.1), theory.steps_for(1e-3, 0.5)) == (6, 10)


def test_a_size_too_small_for_the_asymptotics_warns(problem):
    with pytest.warns(UserWarning, match="size=60 is too small.*effective dimension"):
        sketch_covariance(*problem, ALPHA, size=60)


def test_bad_input_is_named(problem):
    X, y = problem
    covariance = sketch_covariance(X, y, ALPHA, size=10_000)
    for call, message in [
        (lambda: sketch_covariance(X, y, size=9, scheme=torch.arange(3000.0)), "probability zero to column 0"),
        (lambda: sketch_covariance(X, y, size=0), "size must be"),
        (lambda: sketch_covariance(X, y, 0, size=9), "alpha must be positive"),
        (lambda: covariance.margin(X, level=95), "level must be"),
        (lambda: covariance.margin(X[:, 1:]), "X_new has 2999 features"),
        (lambda: covariance.margin(X / 0), "X_new contains"),
        (lambda: covariance.size_for(0), "error must be"),
        (lambda: theory.size_bound(X, torch.stack([y, y], 1), error=0.1), "2 targets"),
        (lambda: theory.risk_bound(X, y, error=0.1), "true_coef has shape"),
        (lambda: theory.effective_dimension(X, method="guess"), "method must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_size_that_a_warning_advises_is_enough():
    X, y = make_problem(40, 1500, 1)
    with pytest.warns(UserWarning, match="at least about") as caught:
        sketch_covariance(X, y, 1.0, size=50)
    advised = int(re.search(r"at least about ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sketch_covariance(X, y, 1.0, size=advised)


def test_size_for_gives_the_error_of_coef_in_the_users_units():
    X, y = make_problem(15, 600, 1)
    X = X * torch.logspace(-2, 2, 600)
    size = sketch_covariance(X, y, 100.0, size=5000, scheme="column_norm", standardize=True).size_for(0.05)
    truth = penalised_solve(X, y, 100.0, np.ones(600), standardize=True)[0]
    solver = Sketch(size, scheme="column_norm")
    found = [
        errors(ridge(X, y, 100.0, solver=solver, standardize=True, generator=seed).coef, truth) for seed in range(60)
    ]
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize("options", [{}, {"standardize": True, "penalty_factor": [0, 0] + [1] * 298}])
@pytest.mark.parametrize("corrected", [True, False])
def test_size_for_agrees_with_the_variances_without_forming_them(options, corrected):
    X, y = make_problem(30, 300, 4)
    alpha = [300.0, 300, 900, 5000]
    covariance = sketch_covariance(X, y, alpha, size=10**6, corrected=corrected, **options)
    size = covariance.size_for(0.001)
    assert "_core" not in vars(covariance)
    relative = covariance.coef_variance().sum(0) / ridge(X, y, alpha, **options).coef.square().sum(0)
    assert size == pytest.approx(1e12 * float(relative.max()), rel=1e-4)
