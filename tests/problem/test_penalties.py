"""Penalty factors, covariates, standardising and `ColumnBlocks`, beside the augmented least-squares problem."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import errors, make_problem, make_weights, numpy, one_out, penalised_solve, seeded, solve, variances
from peak_memory import extra_bytes
from routes import AS_IF_LARGE, forced

from torchsketchridge import (
    PCG,
    ColumnBlocks,
    ColumnShard,
    Exact,
    LazyColumns,
    RidgeProblem,
    Sketch,
    ridge,
    ridge_cv,
    sampling_probabilities,
    sketch_covariance,
    theory,
)

SHAPES = [(40, 150), (120, 24)]
pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")


def mixed(n, p, k=3):
    """Columns in mixed units, one of them constant, and factors that leave three unpenalised."""
    (X, y), rng = make_problem(n, p, k), np.random.default_rng(1)
    X = X * torch.tensor(10 ** rng.uniform(-1, 1, p))
    X[:, 7] = 2.5
    factors = rng.uniform(0.3, 3, p)
    factors[[0, 4, p - 1]] = 0
    return X, y + 6 * X[:, :1] / X[:, 0].std(), factors


def assert_fit(solution, X, y, alpha, factors, tol=1e-6, **options):
    coef, intercept = penalised_solve(X, y, alpha, factors, **options)
    assert errors(solution.coef, coef).max() < 20 * tol
    assert errors(solution.predict(X), numpy(X) @ coef + intercept).max() < 2 * tol


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("solver", [None, PCG(20), Sketch(4000, steps=40, safeguard=True)])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_every_solver_takes_factors_and_weights(device, shape, solver, standardize, fit_intercept):
    X, y, factors = mixed(*shape)
    options = {"sample_weight": make_weights(len(X)), "standardize": standardize, "fit_intercept": fit_intercept}
    solution = ridge(X.to(device), y, 30.0, penalty_factor=factors, solver=solver, **options)
    assert_fit(solution, X, y, 30.0, factors, **options)


@pytest.mark.parametrize("shape", SHAPES)
def test_collinear_covariates_fit_as_their_span_does(shape):
    X, y = make_problem(*shape)
    levels = torch.eye(4).double()[torch.arange(len(X)) % 4]
    both, fewer = ColumnBlocks(levels, X), np.hstack([levels[:, 1:], X])
    coef, intercept = penalised_solve(fewer, y, 5.0, np.r_[np.zeros(3), np.ones(shape[1])])
    assert errors(ridge(both, y, 5.0, penalty_factor=[0, 1]).predict(both), fewer @ coef + intercept).max() < 1e-6


def blocks_of_every_kind(n, width, tmp_path):
    rng = np.random.default_rng(0)
    values = [rng.integers(3, size=(n, width)) * (rng.random((n, width)) < 0.6) for _ in range(5)]
    np.save(tmp_path / "block.npy", values[3].astype("f2"))
    lazy = LazyColumns(lambda index: torch.tensor(values[2]).float()[:, index], (n, width), dtype=torch.float32)
    inner = ColumnBlocks(np.load(tmp_path / "block.npy", mmap_mode="r"), torch.tensor(values[4]).bfloat16())
    age = rng.uniform(20, 70, n)
    blocks = ColumnBlocks(age, values[0].astype("i1"), sp.csr_array(values[1] * 1.0), lazy, inner, np.empty((n, 0)))
    return blocks, np.column_stack([age, *values])


@pytest.mark.parametrize(("n", "width"), [(60, 250), (150, 6)])
@pytest.mark.parametrize("dtype", [None, torch.float32])
@pytest.mark.parametrize("solver", [Exact(), PCG(30)])
@forced(*AS_IF_LARGE)
def test_blocks_of_every_kind_equal_one_matrix(device, n, width, dtype, solver, tmp_path):
    (blocks, X), y, weights = blocks_of_every_kind(n, width, tmp_path), make_problem(n, 5)[1], make_weights(n)
    factors, options = [0, 1, 3, 0.5, 2, 1], {"sample_weight": weights, "standardize": True}
    problem = RidgeProblem(blocks, penalty_factor=factors, dtype=dtype, solver=solver, device=device, **options)
    solution, tol = problem.solve(y, 50.0), 1e-3 if dtype else 1e-6
    assert solution.coef.dtype == (dtype or torch.float64)
    assert_fit(solution, X, y, 50.0, np.repeat(factors, blocks.widths), tol, **options)
    for found in (solution.predict(blocks), problem.predict(blocks, y, 50.0)):
        assert errors(found, solution.predict(X)).max() < tol


def test_tall_blocks_are_read_by_rows(device):
    X, y = make_problem(200, 30)
    blocks = ColumnBlocks(X[:, :10].float().to(device), sp.csc_array(X[:, 10:].numpy()))
    assert (
        errors(ridge(blocks, y, 3.0).coef, solve(torch.cat([X[:, :10].float(), X[:, 10:]], 1), y, 3.0)[0]).max() < 1e-6
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_each_target_may_have_its_own_factors(device, shape):
    X, y = make_problem(*shape, 5)
    blocks, alpha = ColumnBlocks(*X.split([3, 9, shape[1] - 12], 1)), np.array([1.0, 2, 30, 4, 5])
    factors = np.array([[0, 0, 1, 0, 1], [1, 5, np.inf, 1, 1], [2, 0.1, 1, 2, 1e30]])
    problem = RidgeProblem(blocks, penalty_factor=factors, device=device)
    solution, held_out = problem.solve(y, alpha), problem.held_out(y, alpha, cv=[(range(30), range(30, 40))])
    for target in range(5):
        arguments = alpha[target], np.repeat(factors[:, target], blocks.widths)
        assert errors(solution.coef[:, target], penalised_solve(X, y[:, target], *arguments)[0]) < 1e-5
        coef, intercept = penalised_solve(X[:30], y[:30, target], *arguments)
        assert errors(held_out[30:40, target], numpy(X[30:40]) @ coef + intercept) < 1e-5
    assert solution.converged and solution.history.shape == (solution.steps, 5)


def test_a_batch_shares_its_factors():
    X, y, factors = mixed(20, 40)
    solution = ridge(torch.stack([X, X.flip(0)]), torch.stack([y, y]), 2.0, penalty_factor=factors, standardize=True)
    assert errors(solution.coef[1], penalised_solve(X.flip(0), y, 2.0, factors, standardize=True)[0]).max() < 1e-5


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cv", ["loo", "groups", "forward"])
@pytest.mark.parametrize("solver", [None, PCG()])
def test_held_out_fits_refit_the_covariates(shape, cv, solver):
    (X, y, factors), rows = mixed(*shape), np.arange(shape[0])
    weights = make_weights(len(X))
    splits = {
        "loo": one_out(len(X)),
        "groups": [(rows[rows % 5 != fold], rows[rows % 5 == fold]) for fold in range(5)],
        "forward": [(rows[:stop], rows[stop : stop + 10]) for stop in (20, 30)],
    }[cv]
    options = {"penalty_factor": factors, "standardize": True, "sample_weight": weights, "solver": solver}
    found = ridge_cv(X, y, [20.0], cv="loo" if cv == "loo" else splits, **options).predictions
    spread = variances(X, weights)
    fixed = np.where(spread > 0, factors * spread, np.inf)
    for train, test in splits:
        coef, intercept = penalised_solve(X[train], y[train], 20.0, fixed, weights[train])
        np.testing.assert_allclose(found[test], numpy(X[test]) @ coef + intercept, atol=2e-4)


def test_the_default_grid_is_in_units_of_the_scaled_and_projected_rows():
    X, y = make_problem(40, 150)
    result = ridge_cv(ColumnBlocks(1e6 * X[:, 0], X[:, 1:]), y, penalty_factor=[0, 4])
    fixed = np.c_[np.ones(40), X[:, 0]]
    rest = numpy(X[:, 1:]) - fixed @ np.linalg.lstsq(fixed, numpy(X[:, 1:]), rcond=None)[0]
    assert float(result.alphas[12]) == pytest.approx((rest**2).sum() / 40 / 4)
    assert result.penalty_factor.tolist() == [0, 4]


@pytest.mark.parametrize("shape", [(9, 14), (16, 6)])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("kind", ["columns", "blocks", "targets", "batch", "sketch"])
def test_gradients_reach_every_input(shape, standardize, kind):
    X, y = make_problem(*shape, 2)
    sizes = {"columns": (shape[1],), "batch": (shape[1],), "targets": (3, 2)}.get(kind, (3,))
    factors, weights = torch.rand(sizes).double() + 0.5, torch.rand(len(X)).double() + 0.5
    mask = (torch.arange(sizes[0]) > 0).view(-1, *[1] * (len(sizes) - 1))
    solver = Sketch(30, scheme="uniform", steps=2) if kind == "sketch" else None

    def fit(X, y, alpha, weights, factors):
        X = X if kind in ("columns", "batch") else ColumnBlocks(*X.split([1, 2, shape[1] - 3], 1))
        X, y = (torch.stack([X, X.flip(0)]), torch.stack([y, y])) if kind == "batch" else (X, y)
        options = {"sample_weight": weights, "penalty_factor": factors * mask, "standardize": standardize}
        solution = ridge(X, y, alpha, solver=solver, generator=seeded(), **options)
        return solution.coef, solution.intercept

    inputs = [tensor.clone().requires_grad_() for tensor in (X, y, torch.tensor(9.0).double(), weights, factors)]
    assert torch.autograd.gradcheck(fit, inputs, atol=1e-5, fast_mode=True)


def test_the_gradient_of_a_sketch_keeps_the_rank_of_the_covariates():
    X, y = torch.rand(20, 30), torch.randn(20).double().requires_grad_()
    X[:, 1], X[:, 2] = 1 - X[:, 0], 1
    coef = ridge(X, y, 20.0, penalty_factor=torch.arange(30) > 2, solver=Sketch(200)).coef
    for entry in coef[:5]:  # the fit is homogeneous in y
        assert float((torch.autograd.grad(entry, y, retain_graph=True)[0] @ y - entry).detach().abs()) < 1e-4


@pytest.mark.filterwarnings("ignore:size=")
@pytest.mark.parametrize("shape", SHAPES)
def test_the_theory_tools_see_the_scaled_columns(shape):
    X, y = make_problem(*shape, 1)
    factors = np.linspace(0.5, 4, shape[1])
    roots = torch.tensor(np.sqrt(factors * variances(X)))
    options, scaled = {"penalty_factor": factors, "standardize": True}, X / roots
    squares = numpy(scaled - scaled.mean(0)) ** 2
    assert errors(sampling_probabilities(X, scheme="column_norm", **options), squares.sum(0) / squares.sum()) < 1e-9
    for tool in (
        lambda X, **given: theory.effective_dimension(X, 9.0, **given),
        lambda X, **given: theory.variance_criterion(X, y, 9.0, **given),
        lambda X, **given: theory.size_bound(X, y, 9.0, error=0.5, **given).size,
        lambda X, **given: theory.risk_bound(X, roots ** (not given), 9.0, error=0.5, **given),
        lambda X, **given: float(sketch_covariance(X, y, 9.0, size=99, **given).prediction_variance(X[:1])),
    ):
        assert tool(X, **options) == pytest.approx(tool(scaled), rel=1e-5)


def test_the_variance_of_a_sketch_covers_the_covariates():
    X, y, factors = mixed(20, 60, 1)
    options = {"penalty_factor": factors, "standardize": True}
    predicted = sketch_covariance(X, y, 60.0, size=3000, scheme="column_norm", **options).coef_variance()
    problem = RidgeProblem(X, solver=None, **options)
    draws = [ridge(X, y, 60.0, solver=Sketch(3000, scheme="column_norm"), **options).coef for _ in range(300)]
    ratios = ((torch.stack(draws) - problem.solve(y, 60.0).coef).square().mean(0) / predicted)[[0, 1, 4, 20, 59]]
    assert ((ratios > 0.7) & (ratios < 1.4)).all()


def test_narrow_types_are_standardised_without_a_copy():
    setup = "X, y = torch.randint(3, (1500, 60_000), dtype=torch.int8), torch.randn(1500)"
    work = "ridge(ColumnBlocks(y * y, X), y, 1e5, penalty_factor=[0, 1], standardize=True, dtype=torch.float32)"
    assert extra_bytes(setup, work)[0] < 1500 * 60_000


X, Y = make_problem(12, 30)
BLOCKS = ColumnBlocks(X[:, :10], X[:, 10:])
SWAPPED = ColumnBlocks(X[:, 10:], X[:, :10])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ridge(BLOCKS, Y, penalty_factor=[1, -1]), "penalty_factor holds a negative"),
        (lambda: ridge(BLOCKS, Y, penalty_factor=[np.nan, 1]), "penalty_factor holds NaN"),
        (lambda: ridge(X, Y, penalty_factor=[1, 1]), "penalty_factor has shape"),
        (lambda: ridge(BLOCKS, Y, penalty_factor=np.ones((2, 2))), "penalty_factor has 2 columns, but y has 3"),
        (lambda: ridge(BLOCKS, Y, penalty_factor=[1, 0]), "20 columns unpenalised"),
        (lambda: ridge(X, Y, standardize="yes"), "standardize"),
        (lambda: ridge(X, Y, dtype=torch.float16), "dtype must be"),
        (lambda: ridge(ColumnBlocks(X, X / 0), Y), "In block 1"),
        (lambda: ColumnBlocks(X, X[1:]), "unequal heights"),
        (lambda: ColumnBlocks([X, X]), "unpack"),
        (lambda: ColumnBlocks(ColumnShard(X)), "shard outside"),
        (lambda: ridge(BLOCKS, Y).predict(SWAPPED), "blocks of widths"),
        (lambda: RidgeProblem(BLOCKS).predict(SWAPPED, Y), "blocks of widths"),
        (lambda: RidgeProblem(BLOCKS).predictive_variance(SWAPPED), "blocks of widths"),
        (lambda: RidgeProblem(X).predictive_variance(X, 0.0), "alpha must be positive"),
        (lambda: RidgeProblem(X).predictive_variance(X / 0), "infinity"),
        (lambda: ridge_cv(X, Y, alpha_per_block=True), "pass X as ColumnBlocks"),
        (lambda: ridge_cv(BLOCKS, Y, penalty_factor=np.ones((2, 3))), "same factors for all"),
        (lambda: ridge_cv(X, Y, cv="reml", groups=np.arange(12) % 3), "cannot keep groups apart"),
        (lambda: ridge_cv(X, Y, cv="reml", loss="correlation"), "loss has no effect"),
    ],
)
def test_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
