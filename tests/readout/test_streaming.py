"""What a stream costs: updates, refits, rough sums and checkpoints."""

from unittest import mock

import numpy as np
import pytest
import torch
from oracle import errors, make_problem, make_weights, numpy, one_out, refit_losses, solve
from routes import forced

from torchsketchridge import Accumulator, SketchedRidgeHead
from torchsketchridge._readout.moments import Moments
from torchsketchridge._readout.refit import Refit
from torchsketchridge._solvers.normal_equations import ScaledCholesky


def counting(owner, name):
    return mock.patch.object(owner, name, side_effect=getattr(owner, name))


def moments_of(X, y, **options):
    accumulator = Accumulator(X.shape[1], keep_rows=False)
    accumulator.update(X, y, **options)
    return accumulator


def assert_exact(head, X, y, weights=None):
    coef, intercept = solve(X, y, head.alpha_, weights, head.bias is not None)
    found = errors(head.weight.T, coef)
    assert head.report_.converged and found.max() < 1e-6 and (found <= numpy(head.report_.error_bound) + 1e-12).all()
    assert head.bias is None or np.allclose(numpy(head.bias), intercept, atol=1e-6)


def test_small_updates_are_summed_in_one_block():
    X, labels, accumulator = torch.randn(900, 30), torch.arange(900) % 3, Accumulator(30, keep_rows=False)
    with counting(Moments, "of") as sums:
        for rows in torch.arange(900).split(3):
            accumulator.update(X[rows], labels[rows])
        state = accumulator.state_dict()
    assert sums.call_count == 1 and not {"features", "sample_features"} & set(state)


@pytest.mark.parametrize("keep_rows", [True, False])
@pytest.mark.parametrize("bias", [True, False])
def test_refits_reuse_one_factorisation(device, keep_rows, bias):
    X, weights = make_problem(140, 80)[0], make_weights(140)
    X[:110, 7] = 2  # a column that starts to vary, as a class starts to appear
    labels = torch.where(torch.arange(140) < 115, torch.arange(140) % 3, 3)
    accumulator = Accumulator(80, keep_rows=keep_rows, device=device)
    head = SketchedRidgeHead(80, 4, 2.0, bias=bias, dtype=X.dtype)
    with counting(ScaledCholesky, "of") as factorisations:
        for stop in (100, 101, 102, 110, 110, 126, 140):
            rows = slice(len(accumulator), stop)
            accumulator.update(X[rows], labels[rows], sample_weight=weights[rows])
            assert_exact(head.fit(accumulator), X[:stop], torch.eye(4)[labels[:stop]], weights[:stop])
    assert factorisations.call_count == 1


def test_a_refit_follows_whatever_else_has_changed():
    X, y = make_problem(400, 20)
    accumulator, head = moments_of(X[:100], y[:100]), SketchedRidgeHead(20, 3, 2.0, dtype=X.dtype)
    head.fit(accumulator)
    accumulator.update(X[100:103], y[100:103])
    for other in ({"alpha": 50.0}, {"alpha": 50.0, "bias": False}, {"alpha": 2.0}):
        assert_exact(SketchedRidgeHead(20, 3, **other, dtype=X.dtype).fit(accumulator), X[:103], y[:103])
    assert_exact(head.fit(accumulator.merge(moments_of(X[103:105], y[103:105]))), X[:105], y[:105])
    accumulator.update(X[105:107], y[105:107])
    assert_exact(head.fit(accumulator.merge(moments_of(X[107:109], y[107:109]))), X[:109], y[:109])
    accumulator.load_state_dict(moments_of(X[200:309], y[200:309]).state_dict())
    assert_exact(head.fit(accumulator), X[200:309], y[200:309])


def test_a_recursion_that_has_drifted_is_not_accepted():
    X, y = make_problem(110, 20)
    accumulator, head = moments_of(X[:100], y[:100]), SketchedRidgeHead(20, 3, 2.0, dtype=X.dtype)
    head.fit(accumulator)
    accumulator.update(X[100:], y[100:])
    exact = Refit._inverse_times
    with mock.patch.object(Refit, "_inverse_times", lambda self, right: 1.01 * exact(self, right)):
        assert_exact(head.fit(accumulator), X, y)


@pytest.mark.parametrize(("alpha", "decay", "is_rough"), [(3e4, 0, True), (1e-4, 3, False)])
@forced("moments")
@forced("float32 sums")
def test_float32_sums_are_kept_only_if_the_fit_can_bear_them(alpha, decay, is_rough):
    X, y = make_problem(9000, 40, decay=decay, dtype=torch.float32)
    weights = make_weights(9000)
    batches = [{"x": X[r] + 100, "y": y[r], "sample_weight": weights[r]} for r in torch.arange(9000).split(300)]
    with counting(Moments, "of") as exact_sums:
        head = SketchedRidgeHead(40, 3, alpha).fit_loader(batches)
    found = errors(head.weight.T, solve(X + 100, y, alpha, weights)[0])
    assert (exact_sums.call_count == 0) == is_rough and head.report_.converged
    assert (found <= numpy(head.report_.error_bound) + 1e-7).all()


@pytest.mark.parametrize("rows", [100, 400])
@forced("gcv by a band")
def test_gcv_by_a_band_is_its_formula(rows):
    (X, y), alphas = make_problem(rows, 150, noise=1), np.array([0.1, 10, 1e3, 1e5])
    head = SketchedRidgeHead(150, 3, alphas=alphas).fit(moments_of(X, y))
    A, b = numpy(X - X.mean(0)), numpy(y - y.mean(0))
    hats = [A @ np.linalg.solve(A.T @ A + alpha * np.eye(150), A.T) for alpha in alphas]
    expected = [np.mean((b - hat @ b) ** 2) / (1 - (1 + np.trace(hat)) / rows) ** 2 for hat in hats]
    np.testing.assert_allclose(head.report_.losses, expected, rtol=1e-4)


def test_gcv_gives_heavy_rows_their_leverage():
    generator, alphas = torch.Generator().manual_seed(0), [3.0, 30.0, 300.0, 3e3, 3e4]
    X = torch.randn(120, 30, generator=generator).double()
    y = X[:, :3] + torch.randn(120, 3, generator=generator)
    weights = torch.where(torch.arange(120) < 20, 32.0, 1.0)
    head = SketchedRidgeHead(30, 3, alphas=alphas).fit(moments_of(X, y, sample_weight=weights))
    exact = refit_losses(X, y, alphas, one_out(120), weights).mean(1)
    np.testing.assert_allclose(head.report_.losses, exact, rtol=0.1)


def test_a_checkpoint_holds_one_triangle():
    state = moments_of(torch.randn(500, 300), torch.arange(500) % 10).state_dict()
    assert sum(tensor.nbytes for tensor in state.values()) < 1.1 * 8 * 300 * (300 / 2 + 6 * 10)


def test_ignored_tokens_are_never_read():
    tokens, tags = torch.randn(30, 8, 20), torch.randint(3, (30, 8))
    tags[:, 3:] = -100
    with mock.patch("torchsketchridge._readout.fitting.fit_rows", side_effect=InterruptedError) as fit:
        with pytest.raises(InterruptedError):
            SketchedRidgeHead(20, 3).fit(tokens, tags)
        assert torch.equal(fit.call_args.args[0].features, tokens[:, :3].flatten(0, 1))


@pytest.mark.parametrize(("weight", "offset"), [(1e24, 0), (1e36, 0), (1, 1.7e9)])
def test_a_refit_counts_the_rounding_of_its_centring(weight, offset):
    X, y = make_problem(140, 8)
    X[:, 0] = X[:, 0].mul(2**12).round() / 2**12
    accumulator, head = Accumulator(8), SketchedRidgeHead(8, 3, 2.0, dtype=X.dtype)
    weights = torch.ones(140).double().index_fill(0, torch.tensor([45]), weight)
    for stop in range(40, 50):
        rows = slice(len(accumulator), stop)
        accumulator.update(X[rows] + offset * torch.eye(8)[0].double(), y[rows], sample_weight=weights[rows])
        head.fit(accumulator)
    expected = solve(X[:49], y[:49], 2.0, weights[:49].clamp_max(1e10))[0]  # which is as good as infinite
    assert head.report_.converged and errors(head.weight.T, expected).max() < 1e-7


@forced("moments")
@forced("float32 sums")
def test_folds_share_the_allowance_for_rounding():
    X, y = torch.randn(9000, 20).repeat(1, 2), torch.randn(9000, 1)
    batches = [{"x": X[rows], "y": y[rows], "groups": rows % 5} for rows in torch.arange(9000).split(300)]
    assert all(SketchedRidgeHead(40, 1, alpha).fit_loader(batches).report_.converged for alpha in np.logspace(0, 2, 12))
