"""Every kind of storage against its dense twin."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import assert_solves, centre, errors, make_weights, numpy, one_out, refit_losses, seeded, solve
from routes import AS_IF_LARGE, allowed, forced

from torchsketchridge import PCG, Exact, LazyColumns, Sketch, ridge, ridge_cv, sampling_probabilities, sketch_covariance
from torchsketchridge._api.problem import SingleUseProblem


def mapped(X, folder, order, dtype):
    np.save(folder / "X.npy", np.asarray(X, dtype=dtype, order=order))
    return np.load(folder / "X.npy", mmap_mode="r")


def lazy(X, calls=None):
    X = torch.as_tensor(X)

    def columns(index):
        if calls is not None:
            calls.append(len(index))
        return X[:, index]

    return LazyColumns(columns, X.shape, dtype=X.dtype)


def torch_sparse(X, method, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(torch.tensor(X), method)(*arguments)


KINDS = {
    "scipy csr": lambda X, _: sp.csr_matrix(X),
    "scipy csc float32": lambda X, _: sp.csc_array(X.astype("f")),
    "scipy lil int": lambda X, _: sp.lil_array(X.astype(int)),
    "torch coo": lambda X, _: torch_sparse(X, "to_sparse"),
    "torch csr": lambda X, _: torch_sparse(X, "to_sparse_csr"),
    "torch bsc": lambda X, _: torch_sparse(X, "to_sparse_bsc", (2, 2)),
    "map": lambda X, folder: mapped(X, folder, "C", "f8"),
    "map by columns": lambda X, folder: mapped(X, folder, "F", "f4"),
    "map float16": lambda X, folder: mapped(X, folder, "C", "f2"),
    "lazy": lambda X, _: lazy(X),
    "lazy float16": lambda X, _: lazy(X.astype("f2")),
}


def counts(n, p):
    """Small integers, which every dtype holds exactly, with empty columns and one of large mean."""
    rng = np.random.default_rng(0)
    X = rng.poisson(3 / np.arange(1, p + 1) ** 0.6, (n, p)).astype(float)
    X[:, 5:8], X[:, 2] = 0, 1500 + rng.integers(3, size=n)
    return X, X[:, 8:20] @ rng.standard_normal((12, 2)) + rng.standard_normal((n, 2))


@pytest.fixture(params=KINDS)
def store(request, tmp_path):
    with allowed("small blocks"):
        yield lambda X: KINDS[request.param](X, tmp_path)


@pytest.mark.parametrize("shape", [(40, 300), (120, 24)])
@forced(*AS_IF_LARGE)
def test_solvers(device, store, shape):
    X, y = counts(*shape)
    stored, weights = store(X), make_weights(len(X))
    for solver, alpha in [(None, 2.0), (Exact(), 0.0), (PCG(15), 2.0)]:
        for options in ({"fit_intercept": False}, {"sample_weight": weights}):
            solution = ridge(stored, y, alpha, solver=solver, device=device, **options)
            assert_solves(solution, X, y, alpha, **options)
    expected = X @ numpy(solution.coef) + numpy(solution.intercept)
    assert errors(solution.predict(stored), expected).max() < 1e-3


@pytest.mark.parametrize("shape", [(40, 300), (120, 24)])
@pytest.mark.filterwarnings("ignore:size=")
def test_everything_else_equals_the_dense_twin(device, store, shape):
    X, y = counts(*shape)
    stored, options = store(X), {"sample_weight": make_weights(len(X)), "device": device}
    computations = [
        lambda X: ridge(X, y, 300.0, solver=Sketch(200, steps=2), generator=seeded(), **options).coef,
        lambda X: sampling_probabilities(X, scheme="leverage", **options),
        lambda X: sampling_probabilities(X, y, 5.0, scheme="min_variance", **options),
        lambda X: ridge_cv(X, y, **options).losses,
        lambda X: ridge_cv(X, y, [30.0], cv=3, generator=seeded(), **options).losses,
        lambda X: sketch_covariance(X, y, 30.0, size=100, **options).coef_variance(),
    ]
    for compute in computations:
        assert errors(compute(stored), compute(X)).max() < 2e-3


@pytest.mark.parametrize("shape", [(40, 300), (120, 24)])
@pytest.mark.parametrize("alpha", [1e-6, 30.0])
@forced(*AS_IF_LARGE)
def test_leave_one_out_as_on_thousands_of_rows(store, shape, alpha, reduction):
    X, y = counts(*shape)
    weights = make_weights(len(X))
    expected = refit_losses(X, y, [alpha], one_out(len(X)), weights).mean(1)
    np.testing.assert_allclose(ridge_cv(store(X), y, [alpha], sample_weight=weights).losses, expected, rtol=2e-3)


def test_repeated_and_unsorted_sparse_indices_add_up():
    tokens = np.random.default_rng(0).integers(50, size=30 * 20)
    X, y = sp.csr_matrix((np.ones(600), tokens.copy(), np.arange(31) * 20), shape=(30, 50)), np.arange(30.0)
    assert_solves(ridge(X, y), X, y)
    assert np.array_equal(X.indices, tokens)


def test_sparse_edge_cases():
    y = np.arange(30.0)
    assert not ridge(sp.csr_matrix((30, 50)), y).coef.any()
    with pytest.raises(ValueError, match="X contains NaN"):
        ridge(sp.csr_matrix(np.full((30, 2), np.nan)), y)
    with pytest.raises(ValueError, match="Only dense X can be a batch"):
        ridge(torch.ones(2, 30, 4).to_sparse(), y)


def test_twenty_million_sparse_columns():
    rng = np.random.default_rng(0)
    used = np.sort(rng.choice(20_000_000, 500, replace=False))
    packed, y = sp.random(30, 500, 0.2, "coo", random_state=0), rng.standard_normal(30)
    X = sp.coo_matrix((packed.data.astype("f"), (packed.row, used[packed.col])), shape=(30, 20_000_000))
    solution = ridge(X, y, 5.0, solver=Sketch(3000, scheme="column_norm", steps=5))
    assert solution.coef.count_nonzero() <= 500
    assert errors(solution.coef[used], ridge(packed, y, 5.0).coef).max() < 1e-3


def test_passes_over_a_map_follow_its_order(tmp_path):
    X, y = counts(40, 300)
    for order, reads_per_step, set_up in [("C", 2, 1), ("F", 1, 1)]:
        solution = ridge(mapped(X, tmp_path, order, "f8"), y, 50.0, solver=PCG(0))
        assert solution.passes == set_up + reads_per_step * (solution.steps + 1)


def test_a_sketch_of_very_wide_lazy_columns_checks_them_once():
    X, calls = torch.randn(10, 400_000), []
    ridge(lazy(X, calls), X[:, 0], 1e5, solver=Sketch(500, scheme="uniform"))
    assert sum(calls) < 1.2 * X.shape[1]


def test_lazy_columns_are_made_no_more_often_than_needed():
    X, y = counts(40, 3000)
    for solver, most in [(Sketch(500, scheme="uniform"), 500 + 3000), (Exact(), 2 * 3000)]:
        calls = []
        ridge(lazy(X, calls), y, 300.0, solver=solver)
        assert 3000 < sum(calls) <= most + 8  # a few show whether the columns require grad


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (lambda index: torch.ones(len(index), 30), r"returned shape \(90, 30\)"),
        (lambda index: torch.ones(30, len(index)).double(), "returned dtype torch.float64"),
        (lambda index: torch.rand(30, 1) / (index - 7) * 0, "NaN in column 7"),
        (lambda index: torch.randn(30, len(index)), "different values.*second call"),
        (lambda index: None, "is None"),
    ],
)
def test_a_bad_columns_function_is_named(columns, message):
    with pytest.raises(ValueError, match=message):
        ridge(LazyColumns(columns, (30, 90), dtype=torch.float32), torch.randn(30))


@pytest.mark.parametrize("empty_rows", [1, 35])
@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
def test_a_sparse_column_of_large_mean_is_kept_beside_dropped_rows(empty_rows):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, y, weights = 1.7e9 + rng.standard_normal((50, 1)), rng.standard_normal(50), np.ones(50)
        X[:empty_rows] = weights[:empty_rows] = 0
        solution = ridge(sp.csr_matrix(X), y, sample_weight=weights)
        assert solution.converged or empty_rows > 25
        assert errors(solution.coef, solve(X, y, 1.0, weights)[0]) < (1e-6 if solution.converged else 1e-2)


@pytest.mark.parametrize("solver", [None, PCG(0), PCG(10), Sketch(2000, scheme="uniform", steps=30)], ids=str)
@pytest.mark.parametrize(("scale", "alpha"), [(1e-25, 1e-47), (1e20, 1e43), (1, 1e30)])
def test_lazy_columns_of_extreme_scale(solver, scale, alpha):
    X, y = scale * torch.randn(20, 200), torch.randn(20)
    assert_solves(ridge(lazy(X), y, alpha, solver=solver, tol=1e-3), X, y, alpha)
    assert errors(ridge_cv(lazy(X), y).losses, ridge_cv(X.double() / scale, y).losses) < 1e-3


def test_row_squares(store):
    X, _ = counts(40, 300)
    weights = make_weights(40)
    with SingleUseProblem("test", store(X), sample_weight=weights).opened() as problem:
        design = problem.design
    expected = (centre(X, X[:, 0], weights / weights.max())[0] ** 2).sum(1)[numpy(weights) > 0]
    assert errors(design.row_squares()[:, 0], expected) < 1e-3
