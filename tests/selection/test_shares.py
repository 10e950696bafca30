"""REML's shares of the variance, and their standard errors."""

import numpy as np
import pytest
import torch
from oracle import numpy, restricted_log_likelihood
from scipy import linalg, optimize

from torchsketchridge import ColumnBlocks, ridge_cv


def traits(n, widths, shares, count, seed=0):
    rng = np.random.default_rng(seed)
    blocks = [
        rng.standard_normal((n, 12)) @ rng.standard_normal((12, p)) / 4 + rng.standard_normal((n, p)) for p in widths
    ]
    parts = (
        A @ rng.standard_normal((A.shape[1], count)) * np.sqrt(h / A.var(0).sum())
        for A, h in zip(blocks, shares, strict=True)
    )
    return blocks, sum(parts) + np.sqrt(1 - sum(shares)) * rng.standard_normal((n, count))


@pytest.mark.parametrize("width", [60, 400])
def test_the_error_matches_the_scatter_over_traits(width):
    (X,), y = traits(300, [width], [0.5], 600)
    result = ridge_cv(X, y, cv="reml", alpha_per_target=True)
    assert result.variance_share.shape == (600,) and float(result.variance_share.mean()) == pytest.approx(0.5, abs=0.03)
    assert float(result.variance_share_error.square().mean().sqrt() / result.variance_share.std()) == pytest.approx(
        1, 0.12
    )


@pytest.mark.parametrize("widths", [(20, 30), (100, 150)])
def test_two_blocks_match_an_independent_likelihood(device, widths):
    (A, B), y = traits(200, widths, [0.3, 0.4], 1)
    covariate = np.random.default_rng(1).standard_normal((200, 1))
    y = y[:, 0] + 5 * covariate[:, 0]
    options = {"cv": "reml", "alpha_per_block": True, "penalty_factor": [0, 1, 1], "device": device}
    result = ridge_cv(ColumnBlocks(covariate, A, B), y, **options)

    contrasts = linalg.null_space(np.c_[np.ones(200), covariate].T)
    kernels = [part @ part.T * 198 / np.square(contrasts.T @ part).sum() for part in (A, B)]

    def loss(shares):
        return -restricted_log_likelihood(np.tensordot(shares, kernels, 1) / (1 - sum(shares)), y, covariate)

    best = optimize.minimize(loss, [0.3, 0.3], method="Nelder-Mead").x
    steps = 1e-3 * np.eye(2)
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(numpy(result.variance_share), [0, *best], atol=0.005)
    expected = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6).diagonal())
    np.testing.assert_allclose(numpy(result.variance_share_error), [0, *expected], rtol=0.03)


def test_a_share_of_zero_has_a_finite_error():
    (X,), y = traits(200, [300], [0.0], 40)
    result = ridge_cv(X, y, cv="reml", alpha_per_target=True)
    assert result.variance_share.min() < 1e-6 and 0.01 < result.variance_share_error.min() < 0.3
    assert result.variance_share_error.max() < 0.5


def test_targets_that_share_alpha_pool_their_evidence():
    (X,), y = traits(200, [300], [0.5], 16)
    each, shared = (ridge_cv(X, y, cv="reml", alpha_per_target=flag) for flag in (True, False))
    assert float(4 * shared.variance_share_error[0] / each.variance_share_error.mean()) == pytest.approx(1, 0.1)


def test_the_shapes_follow_x_and_y():
    (A, B), y = traits(40, [30, 50], [0.3, 0.3], 3)
    for X, lead in [(A, ()), (ColumnBlocks(A, B), (2,))]:
        for targets in (y, y[:, 0], np.ones(40)):
            result = ridge_cv(X, targets, cv="reml")
            assert result.variance_share.shape == result.variance_share_error.shape == lead + targets.shape[1:]
    assert not result.variance_share.any()
    assert ridge_cv(A, y).variance_share is None and ridge_cv(torch.ones(40, 3), y, cv="reml").variance_share.max() == 0
