"""Fewer targets stand in for many that share an alpha."""

import numpy as np
import pytest
import torch
from oracle import assert_solves, make_problem, make_weights, one_out, refit_losses, refit_predictions, seeded
from routes import calls_of, forced

from torchsketchridge import PCG, ridge, ridge_cv
from torchsketchridge._design import Design
from torchsketchridge._held_out import base, pooling


@pytest.mark.parametrize("folds", [20, 4])
@pytest.mark.parametrize("weights", [None, make_weights(20)], ids=["plain", "weighted"])
def test_a_factor_of_more_targets_than_rows_gives_their_exact_mean_loss(folds, weights):
    X, y = make_problem(20, 60, 300)
    y *= torch.logspace(-3, 3, 300)
    alphas = np.logspace(-2, 3, 12)
    splits = [(np.setdiff1d(range(20), test), test) for test in np.array_split(np.arange(20), folds)]
    with calls_of(base, "factor_of") as calls:
        found = ridge_cv(X, y, alphas, cv="loo" if folds == 20 else splits, sample_weight=weights)
    assert len(calls) == 1
    np.testing.assert_allclose(found.losses, refit_losses(X, y, alphas, splits, weights).mean(1), 1e-9)
    expected = np.concatenate(list(refit_predictions(X, y, found.alpha, splits, weights)))
    np.testing.assert_allclose(found.predictions, expected, 1e-6)


def test_a_sample_keeps_leading_directions_and_the_sum_of_squares():
    leading = torch.randn(200, 3, dtype=torch.float64) @ torch.randn(3, 500, dtype=torch.float64)
    exact = pooling.sample_of(leading, seeded())
    np.testing.assert_allclose(exact @ exact.T, leading @ leading.T, atol=1e-8)
    noisy = leading + torch.randn(200, 500)
    assert pooling.sample_of(noisy, seeded()).norm() == pytest.approx(noisy.norm())
    assert not pooling.sample_of(0 * noisy, seeded()).any()


@pytest.mark.parametrize(("refit", "scale"), [(True, 1), (False, 1), (True, 1e-25)])
@pytest.mark.parametrize("weights", [None, make_weights(400)], ids=["plain", "weighted"])
def test_the_estimate_for_many_targets_costs_what_a_dozen_do(refit, scale, weights):
    X, y = make_problem(400, 1500, 80, noise=1.5, dtype=torch.float32)
    exact = ridge_cv(X, y, cv="loo", sample_weight=weights)
    with forced("estimate"), calls_of(Design, "gram_times") as calls:
        found = ridge_cv(X, scale * y, sample_weight=weights, refit=refit, generator=0)
    assert found.cv == "iterative" and np.median([vectors.shape[1] for _, vectors, _ in calls]) <= 12 + 64
    assert exact.losses[exact.alphas.tolist().index(found.alpha)] < 1.02 * exact.losses.min()
    assert float(found.losses[found.resolved].min()) / scale**2 == pytest.approx(float(exact.losses.min()), 0.1)
    held_out = ridge_cv(X, y, [found.alpha] * 2, cv="loo", sample_weight=weights).predictions
    assert (found.predictions / scale - held_out).norm() < 0.1 * (y - held_out).norm()


def test_the_final_fit_starts_from_the_estimate():
    X, y = make_problem(400, 1500, noise=1.5, dtype=torch.float32)
    with forced("estimate"):
        found = ridge_cv(X, y, solver=PCG(50), generator=0)
    assert found.solution.steps <= ridge(X, y, found.alpha, solver=PCG(50), generator=0).steps / 2
    assert_solves(found.solution, X, y, found.alpha)


@pytest.mark.filterwarnings("ignore:The chosen alpha")
def test_a_factor_keeps_the_digits_of_nearly_noiseless_float32_targets():
    X, y = make_problem(40, 8, 600, noise=1e-6, dtype=torch.float32)
    alphas = np.logspace(-9, 2, 12)
    np.testing.assert_allclose(
        ridge_cv(X, y, alphas, cv="loo").losses, refit_losses(X, y, alphas, one_out(40)).mean(1), 1e-2
    )
