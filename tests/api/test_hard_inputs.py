"""Inputs that must be solved to tol, and inputs that must be refused by name."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from campaign.exact import by_elimination
from campaign.problems import Problem
from oracle import assert_bounded, assert_solves, errors, make_problem, numpy, solve
from routes import allowed, forced, kernel_width

from torchsketchridge import (
    PCG,
    Accumulator,
    ConvergenceWarning,
    Exact,
    LazyColumns,
    Sketch,
    SketchedRidgeHead,
    ridge,
    ridge_cv,
)
from torchsketchridge._backend import native

rng = np.random.default_rng(1)
X, y = rng.standard_normal((48, 300)), rng.standard_normal((48, 2))
TALL, TALL_Y = rng.standard_normal((400, 40)), rng.standard_normal((400, 2))
SMOOTH = np.cos(np.linspace(0, 1, 48)[:, None] * X[0] + X[1])
ONE_HOT = np.eye(6)[np.arange(400) % 6]
f32 = np.float32


def with_value(array, where, value):
    array = array.copy()
    array[where] = value
    return array


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


SOLVED = {
    "large means": {"X": f32(X + 3e5)},
    "large means, tall": {"X": f32(TALL + 3e5), "y": TALL_Y},
    "large means in float64": {"X": X + 1e12},
    "large means, no intercept": {"X": f32(X + 2e3), "fit_intercept": False},
    "large mean in y": {"X": f32(X), "y": y + 1e9},
    "a few huge columns": {"X": f32(X * np.where(np.arange(300) < 4, 1e5, 1))},
    "columns over ten decades, tall": {"X": f32(TALL * np.logspace(-5, 5, 40)), "y": TALL_Y},
    "an outlying first row": {"X": f32(with_value(X, 0, 1e5))},
    "float32 squares overflow": {"X": f32(X * 1e25), "alpha": 1e51},
    "float32 squares underflow": {"X": f32(X * 1e-25), "alpha": 1e-49},
    "float64 squares overflow": {"X": X * 1e160, "alpha": 1e300},
    "float64 squares underflow": {"X": X * 1e-170},
    "huge y": {"y": y * 1e200},
    "tiny y": {"y": y * 1e-200},
    "huge alpha": {"X": f32(X), "alpha": 1e30},
    "tiny alpha": {"X": f32(X), "alpha": 1e-9},
    "nearly dependent rows": {"X": f32(SMOOTH), "alpha": 1e-6},
    "repeated rows": {"X": f32(X[np.arange(48) % 30]), "alpha": 1e-3},
    "alpha zero": {"alpha": 0},
    "alpha zero, repeated rows": {"X": X[np.arange(48) % 20], "alpha": 0},
    "alpha zero, tall": {"X": f32(TALL), "y": TALL_Y, "alpha": 0},
    "alpha zero, dummy columns": {"X": f32(np.c_[ONE_HOT, TALL]), "y": TALL_Y, "alpha": 0},
    "alpha zero for one target": {"alpha": [0, 5]},
    "constant and repeated columns": {"X": f32(np.c_[X, X[:, :50], np.full((48, 50), 987.6), 0 * X])},
    "three live columns": {"X": with_value(X, np.s_[:, 3:], 0)},
    "constant X": {"X": np.full_like(X, 0.1)},
    "constant y": {"y": np.full(48, 0.1)},
    "targets of mixed scale": {"y": np.c_[y * [1e8, 1e-8], np.zeros(48)]},
    "one row": {"X": X[:1], "y": y[:1]},
    "two rows": {"X": X[:2], "y": y[:2]},
    "one column": {"X": X[:, :1]},
    "weights over twelve decades": {"X": f32(X), "sample_weight": np.logspace(-6, 6, 48)},
    "one huge weight": {"X": f32(X), "sample_weight": with_value(np.ones(48), 5, 1e14)},
    "tiny weights": {"sample_weight": np.full(48, 1e-200), "alpha": 1e-199},
    "one number as the weight": {"sample_weight": 7.0, "alpha": 500},
    "masked outliers": {"X": f32(with_value(X, 0, 1e30)), "sample_weight": with_value(np.ones(48), 0, 0)},
    "uint8": {"X": (X * 30 + 128).astype(np.uint8), "y": np.arange(48) % 5},
    "bool": {"X": X > 0, "y": y > 0},
    "float16": {"X": (X * 300).astype(np.float16)},
    "bfloat16": {"X": torch.tensor(X).bfloat16(), "y": torch.tensor(y).half()},
    "long double": {"X": X.astype(np.longdouble)},
    "column-major": {"X": np.asfortranarray(f32(X))},
    "reversed": {"X": X[::-1, ::-1], "y": y[::-1]},
    "strided": {"X": torch.tensor(X)[:, ::2]},
    "expanded": {"X": torch.tensor(X)[:, :1].expand(48, 300)},
    "big-endian": {"X": X.astype(">f4"), "y": y.astype(">f8")},
    "read-only": {"X": read_only(X), "y": read_only(y)},
    "data frame": {"X": pd.DataFrame(X).assign(flag=True, count=pd.array(range(48), "Int64")), "y": pd.Series(y[:, 0])},
}


@pytest.mark.parametrize("solver", [None, PCG(20)], ids=["default", "pcg"])
@pytest.mark.parametrize("name", SOLVED)
@pytest.mark.filterwarnings("error")
@forced("no shortcut")
@allowed("own precision first")  # a constant X needs no precision at all
def test_is_solved_and_left_unchanged(name, solver):
    arguments = {"X": X, "y": y, "alpha": 1.0, **SOLVED[name]}
    before = {key: numpy(value) for key, value in arguments.items()}
    assert_solves(ridge(**arguments, solver=solver), **arguments)
    assert all(np.array_equal(numpy(arguments[key]), value) for key, value in before.items())


@pytest.mark.parametrize("matrix", [X[np.arange(48) % 30], np.c_[TALL, TALL[:, :5]]], ids=["wide", "tall"])
def test_x_itself_is_factorised_when_the_gram_matrix_loses_the_answer(device, matrix):
    targets = rng.standard_normal(len(matrix))
    assert_solves(ridge(matrix, targets, 1e-13, device=device), matrix, targets, 1e-13)


def test_a_problem_past_float64_warns():
    with pytest.warns(ConvergenceWarning, match="badly conditioned"):
        assert not ridge(X + 1e17 * X[:, :4] @ rng.standard_normal((4, 300)), y).converged


def test_targets_orthogonal_to_x_give_zero():
    solution = ridge([[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0])
    assert solution.converged and solution.coef.abs().max() < 1e-15 and solution.intercept == pytest.approx(0.5)


def test_coefficients_that_underflow_warn():
    with pytest.warns(ConvergenceWarning, match="float32 cannot hold"):
        solution = ridge(f32(X), y * 1e-43)
    assert errors(solution.coef, solve(f32(X), y * 1e-43)[0]).max() > 1e-3


REFUSED = [
    ({"X": with_value(X, (3, 77), np.nan)}, "X contains NaN at row 3, column 77"),
    ({"X": f32(with_value(X, (40, 0), -np.inf))}, "X contains inf"),
    ({"X": np.ma.masked_greater(X, 2)}, "X has masked"),
    ({"X": pd.DataFrame(X).assign(count=pd.array([None] * 48, "Int64"))}, "NaN"),
    ({"X": np.full(X.shape, "high")}, "X must be a rectangular array of numbers.*high"),
    ({"X": X * 1j}, "Complex.* X"),
    ({"X": [[1, 2], [3]]}, "X must be a rectangular"),
    ({"X": X[0]}, "X must have shape.*reshape"),
    ({"X": X[:0], "y": y[:0]}, "X has no samples"),
    ({"X": X[:, :0]}, "X has no features"),
    ({"X": torch.empty(48, 3, device="meta")}, "X is on the meta"),
    ({"X": f32(X * 1e-20), "y": y * 1e30, "alpha": 1e-40}, "overflow"),
    ({"y": None}, "y is None"),
    ({"y": with_value(y, 2, np.inf)}, "y contains inf"),
    ({"y": y.ravel()}, "y has shape.*48 samples"),
    ({"y": y[:, :0]}, "y has no targets"),
    ({"alpha": -1}, "alpha must be finite and not negative"),
    ({"alpha": np.nan}, "alpha must be finite"),
    ({"alpha": [1, 2, 3]}, "alpha has shape"),
    ({"alpha": "auto"}, "alpha must be a number.*ridge_cv"),
    ({"alpha": 0, "solver": Sketch(10)}, "alpha must be positive for Sketch"),
    ({"sample_weight": -np.ones(48)}, "sample_weight has a negative"),
    ({"sample_weight": np.zeros(48)}, "sample_weight is zero"),
    ({"sample_weight": np.ones(47)}, "sample_weight has shape"),
    ({"sample_weight": np.nan}, "sample_weight contains NaN"),
    ({"tol": 0}, "tol must be"),
    ({"solver": "cholesky"}, "solver must be"),
    ({"solver": Exact}, "solver must be None or an instance"),
    ({"solver": Sketch(9, scheme=torch.ones(7))}, "7 probabilities, but X has 300"),
    ({"generator": "0"}, "generator must be"),
    ({"device": "gpu"}, "device='gpu'"),
    ({"progress": "yes"}, "progress must be"),
    ({"fit_intercept": "no"}, "fit_intercept must be"),
]


@pytest.mark.parametrize(("arguments", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ridge(**{"X": X, "y": y, **arguments})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sketch(0), "size"),
        (lambda: Sketch(2.5), "size"),
        (lambda: Sketch(5, steps=0), "steps"),
        (lambda: Sketch(5, pilot_size=-1), "pilot_size"),
        (lambda: Sketch(5, scheme="best"), "scheme must be one of"),
        (lambda: Sketch(5, scheme=torch.tensor([1.0, -1.0])), "scheme must hold"),
        (lambda: PCG(-1), "size"),
        (lambda: PCG(max_steps=0), "max_steps"),
    ],
)
def test_solvers_are_checked_when_built(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("offset", [1e8, 1e9, 1e10, 1e11, 1e13])
@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
def test_a_huge_column_does_not_pass_small_directions_off_as_noise(offset):
    rng = np.random.default_rng(0)
    wide = np.maximum(rng.standard_normal((100, 4)) @ rng.standard_normal((4, 100)), 0)
    targets = wide @ rng.standard_normal(100)
    wide[:, 0] += offset
    # Householder QR is not troubled by the scale of a column.
    Q, R = np.linalg.qr(np.vstack([wide, 0.01 * np.eye(100)]))
    exact = np.linalg.solve(R, Q[:100].T @ targets)
    solution = ridge(wide, targets, 1e-4, fit_intercept=False, tol=1e-2)
    assert solution.converged or offset > 1e9
    assert not solution.converged or np.linalg.norm(numpy(solution.coef) - exact) < 1e-2 * np.linalg.norm(exact)


def hide_rows(values, garbage):
    """Every third row gets a weight of zero, and holds `garbage`."""
    weights = 1.0 * (np.arange(len(values)) % 3 > 0)
    return with_value(values, weights == 0, garbage), weights


@pytest.mark.parametrize("garbage", [np.nan, -np.inf, np.finfo(float).max])
@pytest.mark.parametrize(
    "store",
    [
        np.asarray,
        np.asfortranarray,
        sp.csr_array,
        lambda X: X[None],
        lambda X: LazyColumns(lambda index: X[:, index], X.shape, dtype=torch.float64),
    ],
)
def test_what_a_row_of_zero_weight_holds_never_matters(garbage, store):
    wide = np.tile(X, 3)  # large enough for the kernels
    (hidden, weights), targets = hide_rows(wide, garbage), hide_rows(y, garbage)[0]
    stored = store(hidden)
    solution = ridge(stored, targets[None] if len(stored.shape) == 3 else targets, sample_weight=weights)
    coef, intercept = solve(wide, y, 1.0, weights)
    assert errors(solution.coef, coef).max() < 1e-6 and np.allclose(solution.intercept, intercept)


def test_rows_of_zero_weight_do_not_reach_cv_the_head_or_a_gradient():
    (hidden, weights), targets = hide_rows(X, np.nan), hide_rows(y, np.nan)[0]
    active = weights > 0
    for cv in ("loo", "gcv"):
        found, expected = ridge_cv(hidden, targets, cv=cv, sample_weight=weights), ridge_cv(X[active], y[active], cv=cv)
        np.testing.assert_allclose(found.losses, expected.losses)
    accumulator = Accumulator(20)
    accumulator.update(hidden[:, :20], targets, sample_weight=weights)
    for data, options in [((hidden[:, :20], targets), {"sample_weight": weights}), ((accumulator,), {})]:
        head = SketchedRidgeHead(20, 2, 1.0).fit(*data, **options)
        assert errors(head.weight.T, solve(X[active, :20], y[active])[0]).max() < 1e-6
    leaves = [torch.tensor(values, requires_grad=True) for values in (hidden, targets, weights)]
    ridge(*leaves[:2], sample_weight=leaves[2]).coef.square().sum().backward()
    assert all(leaf.grad[active].any() and not leaf.grad[~active].any() for leaf in leaves)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sp.csr_array])
@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
def test_the_bound_holds_when_a_long_sum_rounds_one_way(store, kernels):
    n = 400_000
    ones, labels = np.ones((n, 33 if store is np.asarray else 2), f32), 1.0 * (np.arange(n) % 10 < 3)
    exact = np.full((ones.shape[1], 1), labels.sum() / (ones.size + 100.0 * n))
    for solver in (PCG(), Exact()):
        with allowed(kernel_width(native.VECTOR_BYTES * kernels)):
            assert_bounded(ridge(store(ones), labels, 100.0 * n, fit_intercept=False, solver=solver), exact)


def test_a_nearly_deficient_rank_at_a_tiny_alpha_is_not_passed_off_as_exact():
    left, right = np.random.default_rng(0).standard_normal((2, 60, 3))
    nearly, targets = left @ right[:8].T, TALL_Y[:60, :1]
    exact = by_elimination(
        Problem(nearly, targets, [1e-12], np.ones(60), {"fit_intercept": False}, {}, np.ones(nearly.shape[1])), [0]
    )
    assert errors(solve(nearly, targets, 1e-12, fit_intercept=False)[0], exact) > 1e-3  # the rounding is the data
    solution = ridge(nearly, targets, 1e-12, fit_intercept=False)
    assert solution.converged and errors(solution.coef, exact) <= float(solution.error_bound) < 1e-6


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array, lambda X: X[None]])
def test_integers_that_float64_rounds_are_reported(store):
    counts, offset = np.random.default_rng(0).integers(1, 999, (30, 5)), np.array([17 * 10**17, 0, 0, 0, 0])
    shape = store(counts).shape[:-1]
    with pytest.warns(ConvergenceWarning, match="X holds values that float64 rounds"):
        ridge(store(counts + offset), np.arange(30.0).reshape(shape))
    with pytest.warns(ConvergenceWarning, match="y holds integers"):
        ridge(store(counts), (np.arange(30) + offset[0]).reshape(shape))


def test_another_default_device_is_ignored():
    stores = sp.eye(40, 900), torch.eye(40, 900), torch.eye(40, 900).to_sparse(), torch.eye(40, 900)[None]
    for stored, solver in itertools.product(stores, [None, PCG(9)]):
        with torch.device("meta"):
            solution = ridge(stored, y[None, :40] if len(stored.shape) == 3 else y[:40], solver=solver)
        assert errors(solution.coef, solve(np.eye(40, 900), y[:40])[0]).max() < 1e-3


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("width", [4000, 32_000, 40_000])
def test_the_bound_holds_when_a_large_term_swallows_the_rest(store, width):
    row = with_value(np.full((1, width), 0.99 * 2.0**-12, f32), (0, 0), 1)
    solution = ridge(store(row), [1.0], fit_intercept=False, solver=PCG(), tol=2e-4)
    assert_solves(solution, row, [1.0], tol=2e-4, fit_intercept=False)


@pytest.mark.parametrize("scale", [1e7, 1e8])
def test_one_huge_column_does_not_ruin_the_fitted_values(scale):
    """Such a column is all but unpenalised, so the fit is that of a column that is merely large."""
    X, y = make_problem(24, 80)
    huge, large = (X * torch.tensor([factor, *[1.0] * 79], dtype=X.dtype) for factor in (scale, 1e4))
    coef, intercept = solve(large, y)
    assert errors(ridge(huge, y).predict(huge), large.numpy() @ coef + intercept).max() < 1e-4
