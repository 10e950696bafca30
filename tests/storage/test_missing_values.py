"""An X with missing values must equal a copy that has its columns' means in their place."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import errors, make_weights, numpy, one_out, penalised_solve, refit_losses, solve
from peak_memory import extra_bytes
from routes import forced, kernel_width

from torchsketchridge import PCG, ColumnBlocks, CoordinateDescent, Exact, RidgeProblem, ridge, ridge_cv
from torchsketchridge._backend import native

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")


def genotypes(n, p, weights=None):
    """Return calls with NaN, the same with the means filled in, and targets. One column has no call at all."""
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.1, 0.9, p), (n, p)).astype(float)
    y = X @ rng.standard_normal((p, 2)) + rng.standard_normal((n, 2))
    X[rng.random((n, p)) < 0.1] = X[:, 3] = X[3:, 5] = np.nan
    shares = np.isfinite(X) * (np.ones(n) if weights is None else numpy(weights))[:, None]
    means = (np.nan_to_num(X) * shares).sum(0) / shares.sum(0).clip(1e-300)
    return X, np.where(np.isnan(X), means, X), y


def coded(X, dtype="int8"):
    return np.nan_to_num(X, nan=-9).astype(dtype)


def mapped(X, folder):
    np.save(folder / "X.npy", coded(X))
    return np.load(folder / "X.npy", mmap_mode="r")


def chunked(X, folder):
    return pytest.importorskip("h5py").File(folder / "X.h5", "w").create_dataset("X", data=coded(X), chunks=(16, 20))


FORMS = {
    "float64": lambda X, _: X,
    "float32": lambda X, _: torch.tensor(X).float(),
    "bfloat16": lambda X, _: torch.tensor(X).bfloat16(),
    "int8": lambda X, _: torch.tensor(coded(X)),
    "int64": lambda X, _: coded(X, "int64"),
    "by columns": lambda X, _: np.asfortranarray(coded(X)),
    "reversed": lambda X, _: X[::-1].copy()[::-1],
    "blocks": lambda X, _: ColumnBlocks(X[:, :2], coded(X[:, 2:])),
    "mapped": mapped,
    "chunked": chunked,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(45, 130), (120, 37)])
@pytest.mark.parametrize("has_kernels", [False, True])
def test_every_form_equals_a_filled_copy(form, shape, has_kernels, tmp_path, monkeypatch):
    monkeypatch.setattr(native, "_MIN_ELEMENTS", 0 if has_kernels else 1 << 60)
    weights = make_weights(shape[0]) if form != "by columns" else None
    X, filled, y = genotypes(*shape, weights)
    given = FORMS[form](X, tmp_path)
    holes = np.isnan(X)
    for fit_intercept in (True, False):
        options = {"sample_weight": weights, "fit_intercept": fit_intercept}
        solution = ridge(given, y, 20.0, missing="X", missing_value=-9, **options)
        coef, intercept = solve(filled, y, 20.0, **options)
        tol = 1e-3 if solution.coef.dtype == torch.float32 else 1e-6
        assert solution.converged and errors(solution.coef, coef).max() < tol and not solution.coef[3].any()
        for rows in (given, X, torch.tensor(X)[None], torch.tensor(X, requires_grad=True)):
            assert errors(solution.predict(rows).reshape(y.shape), filled @ coef + intercept).max() < tol
    assert (np.isnan(X) == holes).all()


@pytest.mark.skipif(not native.VECTOR_BYTES, reason="needs the kernels")
@pytest.mark.parametrize("vector_bytes", sorted({native.VECTOR_BYTES, min(32, native.VECTOR_BYTES)}))
@pytest.mark.parametrize("solver", [Exact(), PCG(), CoordinateDescent()])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_solver_reads_them_in_place(vector_bytes, solver, dtype):
    X, filled, y = genotypes(70, 700)
    with forced(kernel_width(vector_bytes)):
        solution = ridge(coded(X), y, 500.0, missing="X", missing_value=-9, solver=solver, dtype=dtype)
    assert solution.converged and errors(solution.coef, solve(filled, y, 500.0)[0]).max() < 1e-3


def test_the_means_and_variances_are_taken_once_for_all_folds_and_targets(device):
    X, filled, y = genotypes(30, 50)
    y[:4] = np.nan
    options = {"missing": "both", "standardize": True, "device": device}
    result = ridge_cv(X, y, [10.0, 100.0], cv="loo", **options)
    spread = np.where(filled.std(0) > 1e-12, filled.std(0), np.inf)
    expected = refit_losses(filled[4:] / spread, y[4:], [10.0, 100.0], one_out(26)).mean(1)
    np.testing.assert_allclose(numpy(result.losses), expected, rtol=1e-6)
    assert (
        errors(result.solution.coef, solve(filled[4:] / spread, y[4:], result.alpha)[0] / spread[:, None]).max() < 1e-6
    )


def test_a_problem_and_a_solution_keep_the_means_when_saved():
    X, filled, y = genotypes(30, 50)
    factors = np.r_[0, np.ones(49)]
    problem = pickle.loads(pickle.dumps(RidgeProblem(X, missing="X", penalty_factor=factors)))
    coef, intercept = penalised_solve(filled, y, 3.0, factors)
    solution = pickle.loads(pickle.dumps(problem.solve(y, 3.0, lazy_coef=True)))
    for found in (solution.predict(X[:5]), problem.predict(X[:5], y, 3.0)):
        assert errors(found, filled[:5] @ coef + intercept).max() < 1e-6
    expected = RidgeProblem(filled, penalty_factor=factors).predictive_variance(filled[:5])
    torch.testing.assert_close(problem.predictive_variance(X[:5]), expected)


def test_a_change_beside_a_nan_is_noticed():
    X, _, y = genotypes(30, 50)
    problem = RidgeProblem(X, missing="X")
    X[4, np.isfinite(X[4]).argmax()] += 1
    with pytest.raises(ValueError, match="has changed"):
        problem.solve(y)


def test_gradients_reach_y_and_alpha():
    X, _, y = genotypes(8, 12)

    def fit(y, alpha):
        return ridge(X, y, alpha, missing="X", standardize=True, tol=1e-10).coef

    inputs = [torch.tensor(part, dtype=torch.float64, requires_grad=True) for part in (y, 2.0)]
    assert torch.autograd.gradcheck(fit, inputs, fast_mode=True)


def test_x_is_not_copied():
    setup = "X = torch.randint(-1, 3, (1000, 100_000), dtype=torch.int8); y = torch.randn(1000)"
    works = (
        "ridge(X, y, 1e5, dtype=torch.float32)",
        "ridge(X, y, 1e5, dtype=torch.float32, missing='X', missing_value=-1)",
    )
    plain, with_missing = extra_bytes(setup, *works) if native.VECTOR_BYTES else (0, 0)
    assert with_missing < plain + 1e7


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda X: X, {"missing": None}, "missing='X'"),
        (lambda X: np.where(X == 2, np.inf, X), {}, "infinity"),
        (sp.csr_array, {}, "not a sparse or lazy one"),
        (lambda X: coded(X).astype("uint8"), {"missing_value": -9}, "cannot hold"),
        (coded, {"missing_value": 255}, "cannot hold"),
        (lambda X: torch.tensor(X).bfloat16(), {"missing_value": 257}, "cannot hold"),
        (lambda X: torch.tensor(X, requires_grad=True), {}, "means of missing values"),
        (lambda X: X, {"missing_value": "NA"}, "missing_value must be a number"),
    ],
)
def test_is_refused(change, options, message):
    X, _, y = genotypes(20, 30)
    with pytest.raises(ValueError, match=message):
        ridge(change(np.delete(X, 3, 1)), y, **{"missing": "X"} | options)


def test_integers_without_a_code_get_a_warning():
    X, _, y = genotypes(20, 30)
    with pytest.warns(UserWarning, match="missing_value"):
        ridge(coded(X), y, missing="X")
