"""Pickles that each release made still open, and work. Never make these files again."""

import io
import math
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from oracle import centre, errors, numpy, one_out, penalised_solve, refit_losses, solve

import torchsketchridge
from torchsketchridge import (
    PCG,
    ColumnBlocks,
    ConvergenceWarning,
    CoordinateDescent,
    Exact,
    RidgeProblem,
    Sketch,
    SketchedRidgeHead,
    ridge,
    sklearn,
    theory,
)

SAVED = Path(__file__).parent / "saved"
X = (torch.arange(160.0).view(20, 8) ** 2 % 17).double()
LABELS = torch.arange(20) % 3
WEIGHTS = 1 + torch.arange(20.0) % 2
Y = torch.eye(3).double()[LABELS]
COEF, INTERCEPT = solve(X, Y, 2.0, WEIGHTS)
SCORES = numpy(X) @ COEF + INTERCEPT


def opened(release, name):
    return pickle.loads((SAVED / f"pickles_v{release}" / f"{name}.pickle").read_bytes())


@pytest.fixture(params=[1, 2])
def load(request):
    return partial(opened, request.param)


def test_every_public_class_has_a_file():
    public = {name: getattr(module, name) for module in (torchsketchridge, theory, sklearn) for name in module.__all__}
    classes = {name for name, item in public.items() if isinstance(item, type)} - {
        "Solver",
        "Gram",
    }  # one is abstract, and one is in no release yet
    assert classes | {"Report"} == {path.stem.split("_")[0] for path in (SAVED / "pickles_v2").iterdir()}


def test_records(load):
    assert load("Exact") == Exact()
    assert load("PCG") == PCG(5, scheme="uniform", max_steps=70)
    assert load("Sketch") == Sketch(30, scheme=torch.ones(8), steps=2, safeguard=False, debias=True)
    assert type(load("ConvergenceWarning")) is ConvergenceWarning
    assert load("SizeBound").rank == 7 and math.isfinite(load("SizeBound").size)
    assert type(load("ColumnShard")) is torchsketchridge.ColumnShard and torch.equal(load("ColumnShard").local, X)
    assert errors(ridge(load("LazyColumns"), Y[:8]).coef, solve(X.T, Y[:8])[0]).max() < 1e-6


def test_results(load):
    solution, result = load("Solution"), load("CVResult")
    assert errors(solution.predict(X), SCORES).max() < 1e-6 and "converged=True" in repr(solution)
    np.testing.assert_allclose(result.losses, refit_losses(X, Y, [2.0, 2000.0], one_out(20), WEIGHTS).mean(1))
    assert errors(result.solution.coef, solve(X, Y, 2000.0, WEIGHTS)[0]).max() < 1e-6 and "'loo'" in repr(result)


def test_heads(load):
    head, unfitted = load("SketchedRidgeHead"), load("SketchedRidgeHead_unfitted")
    assert errors(head(X), SCORES).max() < 1e-6 and head.alpha_ == 2
    assert errors(head.fit(X, LABELS).weight.T, solve(X, Y, 2.0)[0]).max() < 1e-6
    with pytest.raises(RuntimeError, match="not fitted"):
        unfitted(X)
    assert errors(unfitted.fit(X, LABELS).weight.T, solve(X, Y, unfitted.alpha_)[0]).max() < 1e-6


@pytest.mark.parametrize("kind", ["empty", "rows", "moments"])
def test_accumulators(kind, load):
    accumulator = load(f"Accumulator_{kind}")
    rest = slice(len(accumulator), None)
    accumulator.update(X[rest], LABELS[rest], sample_weight=WEIGHTS[rest])
    assert errors(SketchedRidgeHead(8, 3, 2.0, dtype=X.dtype).fit(accumulator)(X), SCORES).max() < 1e-6
    head = SketchedRidgeHead(8, 3, calibrate=False, dtype=X.dtype).fit(accumulator)
    assert errors(head.weight.T, solve(X, Y, head.alpha_, WEIGHTS)[0]).max() < 1e-6


@pytest.mark.parametrize(
    ("kind", "problem", "corrected"),
    [
        ("tall", (X, Y, WEIGHTS), True),
        ("wide", (X.T, Y[:8, 0]), False),
        ("sparse", (X.T, Y[:8], None, False), True),
        ("lazy", (X.T, Y[:8]), True),
    ],
)
def test_covariances(kind, problem, corrected, load):
    A, b = centre(*problem)[:2]
    inverse, squares = np.linalg.inv(A @ A.T + 50 * np.eye(len(A))), (A**2).sum(0)
    hat, coef = A.T @ inverse @ A, A.T @ inverse @ b
    expected = (hat**2 @ (coef**2 * squares.sum() / squares[:, None]) - corrected * (hat @ coef) ** 2) / 1000
    saved = load(f"SketchCovariance_{kind}")
    for covariance in (saved, pickle.loads(pickle.dumps(saved))):
        assert covariance.size == 1000 and errors(covariance.coef_variance(), expected).max() < 1e-6
        assert covariance.margin(problem[0]).shape == problem[1].shape


@pytest.mark.parametrize("name", sklearn.__all__)
def test_estimators(name, load):
    model, is_classifier = load(name), "Classifier" in name
    y, expected = (LABELS, 2 * SCORES - 1) if is_classifier else (Y, SCORES)
    for _ in range(2):
        scores = model.decision_function if is_classifier else model.predict
        assert errors(scores(X.numpy()), expected).max() < 1e-6 and name in repr(model)
        model.fit(X.numpy(), y.numpy(), WEIGHTS.numpy())


def test_classes_that_the_second_release_added():
    assert opened(2, "CoordinateDescent") == CoordinateDescent(max_steps=50)
    assert opened(2, "Report").converged and opened(2, "Report").error_bound.shape == (3,)
    assert errors(ridge(opened(2, "ColumnBlocks"), Y).coef, solve(X, Y)[0]).max() < 1e-6


BY_TARGET = [penalised_solve(X, Y[:, [k]], 2.0, [k + 1] * 2 + [1] * 6)[0] for k in range(3)]
PROBLEMS = {
    "new": (Y, COEF),
    "tall": (Y, COEF),
    "named": (Y, solve(X, Y, 2.0)[0]),
    **dict.fromkeys(("pcg", "sweeps", "lazy"), (Y[:8], solve(X.T, Y[:8], 2.0)[0])),
    "blocks": (Y, penalised_solve(X, Y, 2.0, [0] * 2 + [1] * 6, standardize=True)[0]),
    "targets": (Y, np.hstack(BY_TARGET)),
    "batch": (Y.view(2, 10, 3), np.vstack([solve(X[h], Y[h], 2.0, WEIGHTS[h])[0] for h in (slice(10), slice(10, 20))])),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_problems(kind):
    (y, expected), saved = PROBLEMS[kind], opened(2, f"RidgeProblem_{kind}")
    for problem in (pickle.loads(pickle.dumps(saved)), saved):
        assert errors(problem.solve(y, 2.0).coef.flatten(0, -2), expected).max() < 1e-6
        assert "RidgeProblem(shape=" in repr(problem)


def test_a_saved_problem_keeps_its_names():
    problem = pickle.loads(pickle.dumps(opened(2, "RidgeProblem_named")))
    with pytest.raises(ValueError, match="another order"):
        problem.predict(pd.DataFrame(X.numpy(), columns=list("hgfedcba")), Y)


def test_a_saved_problem_holds_x_once_and_nothing_computed():
    wide = torch.randn(100, 2000)
    problem = RidgeProblem(wide)
    problem.cv(wide[:, 0])
    assert len(pickle.dumps(problem)) < 1.02 * wide.nbytes


@pytest.mark.parametrize("wrap", [lambda X: X, lambda X: ColumnBlocks(*X.split(5, 1))], ids=["tensor", "blocks"])
def test_a_saved_problem_holds_no_row_beyond_those_it_was_given(wrap):
    X = torch.randn(500, 10)
    saved = pickle.dumps(RidgeProblem(wrap(X[:20])))
    assert X[0, :5].numpy().tobytes() in saved and X[-1, :5].numpy().tobytes() not in saved


@pytest.mark.parametrize("path", sorted((SAVED / "pickles_v2").iterdir()), ids=lambda path: path.stem)
def test_what_is_saved_now_names_no_class_that_is_free_to_move(path):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(opened(2, path.stem)))).load()
    inner = {module for module in modules if module.startswith("torchsketchridge") and "._" in module}
    assert inner <= {"torchsketchridge._readout.settings"}  # of `Report`, whose name the migrations keep


def test_the_keys_of_a_pickled_problem_stay_as_they_are():
    """These are a saved format, so a field of `Options` or `Labels` that is renamed needs a migration."""
    state = RidgeProblem(torch.randn(5, 7)).__getstate__()
    options = "solver tol fit_intercept sample_weight penalty_factor standardize dtype device generator progress"
    assert set(state) == {"X", "options", "labels"} and set(state["labels"]) == {"columns", "dims", "rows"}
    assert set(state["options"]) >= set(options.split())
