"""Banded ridge, beside refits and a search of every point on a grid."""

import itertools

import numpy as np
import pytest
import torch
from oracle import errors, numpy, penalised_solve
from routes import calls_of, forced

from torchsketchridge import ColumnBlocks, ridge, ridge_cv
from torchsketchridge._design import Design

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")


def bands(n, widths, shares):
    """A covariate, then blocks in very different units. `shares` are (blocks, targets) variances of the signal."""
    rng = np.random.default_rng(0)
    blocks = [rng.standard_normal((n, width)) for width in widths]
    y = sum(
        block @ rng.standard_normal((block.shape[1], len(share))) * np.sqrt(np.array(share) / block.shape[1])
        for block, share in zip(blocks, shares, strict=True)
    )
    age = rng.uniform(20, 70, n)
    y = y + 0.3 * rng.standard_normal(y.shape) + age[:, None]
    return ColumnBlocks(age, *(block * 30.0**number for number, block in enumerate(blocks))), y


def held_out(X, y, alpha, factors, runs):
    dense, found = np.hstack(X.blocks), np.empty_like(y)
    for run in np.unique(runs):
        coef, intercept = penalised_solve(dense[runs != run], y[runs != run], alpha, np.repeat(factors, X.widths))
        found[runs == run] = (dense[runs == run] @ coef + intercept).reshape(found[runs == run].shape)
    return found


@pytest.mark.parametrize("widths", [(15, 60, 90), (4, 10, 16)])
def test_the_search_is_as_good_as_a_whole_grid(device, widths):
    (X, y), runs = bands(90, widths, [[1, 1], [0.3, 0.3], [0, 0]]), np.arange(90) % 3
    result = ridge_cv(X, y, groups=runs, penalty_factor=[0, 1, 1, 1], alpha_per_block=True, device=device)
    factors = numpy(result.penalty_factor)
    refits = held_out(X, y, result.alpha, factors, runs)
    assert errors(result.predictions, refits).max() < 1e-6 and factors[0] == 0
    assert float(result.losses.min()) == pytest.approx(((refits - y) ** 2).mean())
    grid = itertools.product([0.3, 3, 30], 900 * np.logspace(0, 3, 4), [1e8, 1e14])
    assert result.losses.min() < 1.01 * min(
        ((held_out(X, y, 1.0, [0, *point], runs) - y) ** 2).mean() for point in grid
    )
    sizes = [part.norm() * 30.0**number for number, part in enumerate(result.solution.coef.split(X.widths)[1:])]
    assert sizes[2] < 0.1 * sizes[0]


@pytest.mark.parametrize("options", [{}, {"cv": 3, "loss": "correlation"}, {"cv": "reml"}, {"standardize": True}])
def test_each_target_finds_its_own_block(options):
    X, y = bands(100, (20, 30, 70), np.eye(3)[:, [0, 1, 0, 1]])
    result = ridge_cv(X, y, penalty_factor=[0, 1, 1, 1], alpha_per_block=True, alpha_per_target=True, **options)
    factors, standardize = numpy(result.penalty_factor), options.get("standardize", False)
    signal = np.stack(
        [
            (block @ numpy(coef)).std(0)
            for block, coef in zip(X.blocks, result.solution.coef.split(X.widths), strict=True)
        ]
    )
    assert factors.shape == (4, 4) and (signal[1:].argmax(0) == [0, 1, 0, 1]).all() and (signal[3] < 0.2).all()
    again = ridge(X, y, result.alpha.cpu(), penalty_factor=factors, standardize=standardize)
    assert errors(again.coef, result.solution.coef).max() < 1e-5
    for target, alpha in enumerate(numpy(result.alpha)):
        own = np.repeat(factors[:, target], X.widths)
        coef, _ = penalised_solve(np.hstack(X.blocks), y[:, target], alpha, own, standardize=standardize)
        assert errors(result.solution.coef[:, target], coef) < 1e-5


@pytest.mark.parametrize("options", [{"cv": 3, "loss": "correlation", "standardize": True}, {"cv": "reml"}])
@forced("few bands tried")
def test_an_accelerator_finds_the_same_bands(accelerator, options):
    X, y = bands(100, (20, 30, 70), np.eye(3)[:, [0, 1, 0, 1]])
    options = options | {"penalty_factor": [0, 1, 1, 1], "alpha_per_block": True, "alpha_per_target": True}
    here, there = (ridge_cv(X, y, device=device, generator=0, **options) for device in ("cpu", accelerator))
    assert errors(there.penalty_factor, here.penalty_factor).max() < 1e-9
    assert errors(there.solution.coef, here.solution.coef).max() < 1e-5


def test_a_loss_function_always_sees_every_target():
    X, y = bands(60, (10, 70), np.eye(2))
    options = {"penalty_factor": [0, 1, 1], "alpha_per_block": True, "alpha_per_target": True, "cv": 3}
    result = ridge_cv(X, y, loss=lambda found, y: (found - y).abs().mean(0) * torch.tensor([1, 2]), **options)
    assert (
        result.penalty_factor[2, 0] / result.penalty_factor[1, 0]
        > 100 * result.penalty_factor[2, 1] / result.penalty_factor[1, 1]
    )


def test_each_block_has_one_gram_matrix():
    X, y = bands(60, (40, 50, 60), np.eye(3))
    with calls_of(Design, "gram") as calls:
        ridge_cv(X, y, penalty_factor=[0, 1, 1, 1], alpha_per_block=True, alpha_per_target=True, standardize=True)
    assert [block for *_, block in calls] == [1, 2, 3]


def test_a_block_in_tiny_units_is_not_lost():
    X = torch.randn(30, 6).double()
    blocks, y = ColumnBlocks(X[:, 0], 1e8 * X[:, 1:3], X[:, 3:]), 3 * X[:, 3] + 0.3 * torch.randn(30)
    assert ridge_cv(blocks, y, alpha_per_block=True, penalty_factor=[0, 1, 1]).losses.min() < 0.3
