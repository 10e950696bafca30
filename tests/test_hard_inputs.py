"""Inputs that must be solved to tol, and inputs that must be refused by name."""

import numpy as np
import pandas as pd
import pytest
import torch
from oracle import assert_solves, errors, make_problem, numpy, solve

from torchsketchridge import PCG, ConvergenceWarning, Exact, LazyColumns, Sketch, ridge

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
def test_is_solved_and_left_unchanged(name, solver, as_if_large):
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
        assert not ridge(X * np.where(np.arange(300) < 4, 1e17, 1), y).converged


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
    ({"X": X.astype(str)}, "X must be numeric"),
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
    ({"generator": 0}, "generator must be"),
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


def test_a_problem_too_large_for_memory_is_refused_with_its_size():
    def never(index):
        raise AssertionError("X was read")

    huge = LazyColumns(never, (1_000_000, 2_000_000), dtype=torch.float32)
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GiB.*PCG") as caught:
        ridge(huge, torch.randn(1_000_000), solver=Exact())
    assert isinstance(caught.value, ValueError)
    with pytest.raises(MemoryError, match="sketch of size"):
        ridge(*make_problem(), solver=Sketch(10**12, scheme="uniform"))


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
