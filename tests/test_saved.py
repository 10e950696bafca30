"""Pickles that the first release made still open, and work. Never make these files again."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from oracle import centre, errors, numpy, one_out, refit_losses, solve

import torchsketchridge
from torchsketchridge import PCG, ConvergenceWarning, Exact, Sketch, SketchedRidgeHead, ridge, sklearn, theory

FOLDER = Path(__file__).parent / "saved" / "pickles_v1"
X = (torch.arange(160.0).view(20, 8) ** 2 % 17).double()
LABELS = torch.arange(20) % 3
WEIGHTS = 1 + torch.arange(20.0) % 2
Y = torch.eye(3).double()[LABELS]
COEF, INTERCEPT = solve(X, Y, 2.0, WEIGHTS)
SCORES = numpy(X) @ COEF + INTERCEPT


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_every_class_of_that_release_has_a_file():
    later = {"ColumnBlocks", "CoordinateDescent", "RidgeProblem", "Solver"}  # Solver is abstract
    public = {name: getattr(module, name) for module in (torchsketchridge, theory, sklearn) for name in module.__all__}
    classes = {name for name, item in public.items() if isinstance(item, type)}
    assert classes - later == {path.stem.split("_")[0] for path in FOLDER.iterdir()}


def test_records():
    assert load("Exact") == Exact()
    assert load("PCG") == PCG(5, scheme="uniform", max_steps=70)
    assert load("Sketch") == Sketch(30, scheme=torch.ones(8), steps=2, debias=True)
    assert type(load("ConvergenceWarning")) is ConvergenceWarning
    assert load("SizeBound").rank == 7 and math.isfinite(load("SizeBound").size)
    assert type(load("ColumnShard")) is torchsketchridge.ColumnShard and torch.equal(load("ColumnShard").local, X)
    assert errors(ridge(load("LazyColumns"), Y[:8]).coef, solve(X.T, Y[:8])[0]).max() < 1e-6


def test_results():
    solution, result = load("Solution"), load("CVResult")
    assert errors(solution.predict(X), SCORES).max() < 1e-6 and "converged=True" in repr(solution)
    np.testing.assert_allclose(result.losses, refit_losses(X, Y, [2.0, 2000.0], one_out(20), WEIGHTS).mean(1))
    assert errors(result.solution.coef, solve(X, Y, 2000.0, WEIGHTS)[0]).max() < 1e-6 and "'loo'" in repr(result)


def test_heads():
    head, unfitted = load("SketchedRidgeHead"), load("SketchedRidgeHead_unfitted")
    assert errors(head(X), SCORES).max() < 1e-6 and head.alpha_ == 2
    assert errors(head.fit(X, LABELS).weight.T, solve(X, Y, 2.0)[0]).max() < 1e-6
    with pytest.raises(RuntimeError, match="not fitted"):
        unfitted(X)
    assert errors(unfitted.fit(X, LABELS).weight.T, solve(X, Y, unfitted.alpha_)[0]).max() < 1e-6


@pytest.mark.parametrize("kind", ["empty", "rows", "moments"])
def test_accumulators(kind):
    accumulator = load(f"Accumulator_{kind}")
    rest = slice(len(accumulator), None)
    accumulator.update(X[rest], LABELS[rest], sample_weight=WEIGHTS[rest])
    assert errors(SketchedRidgeHead(8, 3, 2.0, dtype=X.dtype).fit(accumulator)(X), SCORES).max() < 1e-6
    head = SketchedRidgeHead(8, 3, dtype=X.dtype).fit(accumulator)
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
def test_covariances(kind, problem, corrected):
    A, b = centre(*problem)[:2]
    inverse, squares = np.linalg.inv(A @ A.T + 50 * np.eye(len(A))), (A**2).sum(0)
    hat, coef = A.T @ inverse @ A, A.T @ inverse @ b
    expected = (hat**2 @ (coef**2 * squares.sum() / squares[:, None]) - corrected * (hat @ coef) ** 2) / 1000
    covariance = load(f"SketchCovariance_{kind}")
    assert covariance.size == 1000 and errors(covariance.coef_variance(), expected).max() < 1e-6
    assert covariance.margin(problem[0]).shape == problem[1].shape


@pytest.mark.parametrize("name", sklearn.__all__)
def test_estimators(name):
    model, is_classifier = load(name), "Classifier" in name
    y, expected = (LABELS, 2 * SCORES - 1) if is_classifier else (Y, SCORES)
    for _ in range(2):
        scores = model.decision_function if is_classifier else model.predict
        assert errors(scores(X.numpy()), expected).max() < 1e-6 and name in repr(model)
        model.fit(X.numpy(), y.numpy(), WEIGHTS.numpy())
