"""Every route takes any mix of group sizes, zero weights and covariates, at the cost that the job needs."""

import numpy as np
import pytest
import torch
from oracle import by_group, numpy
from peak_memory import extra_bytes
from routes import allowed, calls_of, forced

from torchsketchridge import RidgeProblem, ridge_cv
from torchsketchridge._design import Design
from torchsketchridge._factorisations import hat
from torchsketchridge._held_out import by_downdates, by_factorisation, by_gram
from torchsketchridge._held_out.by_splits import BySplits
from torchsketchridge._problem.single import Problem

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")
ALPHAS = [0.3, 5.0, 100.0]
GROUPS = np.repeat(np.arange(9), [1, 1, 2, 5, 6, 6, 9, 14, 16])


def with_baselines(rng, p):
    """Five groups have a baseline of their own, two have a drift too, and one covariate varies everywhere."""
    baselines = GROUPS[:, None] == np.array([0, 2, 4, 5, 8])
    drifts = baselines[:, 3:] * rng.standard_normal((60, 1)) * [10, 0.1]
    X = np.c_[baselines * [1, 2, 3, 1, 1], drifts, rng.standard_normal((60, 1 + p)) + GROUPS[:, None] / 3]
    y = X[:, :12] @ rng.standard_normal((12, 3)) + rng.standard_normal((60, 3)) * [5, 0.1, 1] + 7
    weights = rng.uniform(0.5, 2, 60)
    weights[[3, 5, 11, 12, 50]] = 0
    return X, y, weights, np.r_[np.zeros(8), np.ones(p)]


def least_norm_solve(X, y, alpha, factors, weights=None):
    """Fit the penalised columns net of the others, whose coefficients then take their least norm."""
    weights = np.ones(len(X)) if weights is None else weights
    x_mean, y_mean = (np.average(part, 0, weights) for part in (X, y))
    A, B = (np.sqrt(weights)[:, None] * part for part in (X - x_mean, y - y_mean))
    free = factors == 0
    inverse = np.linalg.pinv(A[:, free], 1e-10)
    left = A[:, ~free] - A[:, free] @ inverse @ A[:, ~free]
    values, vectors = np.linalg.eigh(left.T @ left)
    coef = np.zeros((X.shape[1], y.shape[1]))
    coef[~free] = vectors @ (vectors.T @ left.T @ B / (values[:, None] + alpha))
    coef[free] = inverse @ (B - A @ coef)
    return coef, y_mean - x_mean @ coef


def refits(X, y, alpha, weights, factors, splits):
    """Return the loss net of what each split cannot estimate, and the mean of the least-norm predictions."""
    squares, total, sums, counts = 0, 0, np.zeros_like(y), np.zeros((len(y), 1))
    unpenalised = np.c_[np.ones(len(X)), X[:, factors == 0]]
    for train, test in splits:
        coef, intercept = least_norm_solve(X[train], y[train], alpha, factors, weights[train])
        predictions = X[test] @ coef + intercept
        sums[test] += predictions
        counts[test] += 1
        _, singular, directions = np.linalg.svd(unpenalised[train][weights[train] > 0])
        roots = np.sqrt(weights[test])[:, None]
        unseen = roots * unpenalised[test] @ directions[singular < 1e-9].T
        left, sizes, _ = np.linalg.svd(unseen, full_matrices=False)
        errors = roots * (y[test] - predictions)
        squares += np.square(errors).sum(0) - np.square(left[:, sizes > 1e-9].T @ errors).sum(0)
        total += weights[test].sum()
    return squares / total, sums / np.where(counts, counts, np.nan)


SPLITS = {
    "groups": by_group(GROUPS),
    "repeated": by_group(GROUPS) + by_group(GROUPS // 3),
    "forward in time": [(np.arange(stop), np.arange(stop, stop + 12)) for stop in (21, 30, 44)],
}
CASES = [
    (route, p, kind)
    for route in ("factorisation", "gram", "cholesky", "krylov", "refits")
    for p in (6, 90)
    for kind in SPLITS
    if (route, kind) != ("factorisation", "forward in time") and (route, p) != ("cholesky", 6)
]


@pytest.mark.parametrize(("route", "p", "kind"), CASES)
def test_every_route_takes_gaps_and_zero_weights(rng, route, p, kind):
    X, y, weights, factors = with_baselines(rng, p)
    options = {"sample_weight": weights, "penalty_factor": factors, "alpha_per_target": True}
    with forced(f"splits by {route}"):
        result = ridge_cv(X, y, ALPHAS, cv=SPLITS[kind], **options)
    losses = [refits(X, y, alpha, weights, factors, SPLITS[kind])[0] for alpha in ALPHAS]
    np.testing.assert_allclose(numpy(result.losses), losses, rtol=1e-4)
    predictions = refits(X, y, numpy(result.alpha), weights, factors, SPLITS[kind])[1]
    np.testing.assert_allclose(numpy(result.predictions), predictions, atol=1e-3)


@pytest.mark.parametrize("route", ["factorisation", "gram"])
@pytest.mark.parametrize("p", [6, 90])
@pytest.mark.parametrize("pieces", [(), ("small pieces",)])
def test_gaps_and_zero_weights_need_no_refit(rng, device, route, p, pieces):
    X, y, weights, factors = with_baselines(rng, p)
    alpha = np.array([5.0, 0.3, 5.0])
    problem = RidgeProblem(X, sample_weight=weights, penalty_factor=factors, device=device)
    with forced(f"splits by {route}"), allowed(*pieces), calls_of(Problem, "with_weights") as refitted:
        found = problem.held_out(y, alpha, groups=GROUPS)
    np.testing.assert_allclose(numpy(found), refits(X, y, alpha, weights, factors, SPLITS["groups"])[1], atol=1e-7)
    assert not refitted


@pytest.mark.parametrize("cv", ["loo", "gcv"])
def test_tall_rows_in_pieces_share_one_reading_among_all_alphas(rng, cv):
    X, y = rng.standard_normal((80, 5)), rng.standard_normal(80)
    alphas = np.logspace(-1, 3, 30)
    with forced("small pieces"), allowed("few targets at a time"), calls_of(Design, "rows_at") as reads:
        result = ridge_cv(X, y, alphas, cv=cv, refit=False)
    design = np.c_[np.ones(80), X]
    for alpha, loss in zip(alphas, result.losses.tolist(), strict=True):
        maker = np.eye(80) - design @ np.linalg.solve(design.T @ design + alpha * np.diag([0] + [1] * 5), design.T)
        assert loss == pytest.approx(
            np.mean((maker @ y / (np.diag(maker) if cv == "loo" else np.trace(maker) / 80)) ** 2)
        )
    assert sum(index.numel() for _, index, _ in reads) <= 3 * 80  # the curve, the predictions and the grid's edge


def test_small_groups_beside_large_ones_take_their_own_route(rng):
    X, y = rng.standard_normal((3000, 20)), rng.standard_normal(3000)
    groups = np.r_[np.arange(2000) % 2, 2 + np.arange(1000) // 2]
    with calls_of(BySplits, "_by_route") as routes:
        found = RidgeProblem(X).held_out(y, 10.0, groups=groups)
    assert {route.value: len(splits) for _, route, _, splits, _ in routes} == {"factorisation": 500, "gram": 2}
    for held in (groups == 1, groups == 300):
        coef, intercept = least_norm_solve(X[~held], y[~held, None], 10.0, np.ones(20))
        np.testing.assert_allclose(numpy(found)[held], (X[held] @ coef + intercept)[:, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("route", "p", "owner", "work"),
    [
        ("gram", 6, by_downdates, "eigh"),
        ("gram", 90, by_gram, "eigh"),
        ("cholesky", 90, by_gram, "cholesky_or_nan"),
        ("factorisation", 90, by_factorisation, "_cholesky"),
    ],
)
def test_a_problem_keeps_the_work_on_its_latest_splits(rng, route, p, owner, work):
    X, y = rng.standard_normal((60, p)), rng.standard_normal((60, 2))
    problem = RidgeProblem(X)
    with forced(f"splits by {route}"):
        for groups, is_new in ((GROUPS, True), (GROUPS, False), (GROUPS[::-1], True)):
            y = rng.permutation(y)
            with calls_of(owner, work) as calls:
                found = problem.held_out(y, 2.0, groups=groups)
            np.testing.assert_allclose(
                numpy(found), refits(X, y, 2.0, np.ones(60), np.ones(p), by_group(groups))[1], atol=1e-8
            )
            assert bool(calls) == is_new


def test_correlation_scores_many_uneven_groups_at_once(rng):
    groups = np.repeat(np.arange(40), rng.integers(1, 9, 40))
    X = rng.standard_normal((len(groups), 4))
    y = X[:, :2] + rng.standard_normal((len(groups), 2))
    predictions = refits(X, y, 3.0, np.ones(len(y)), np.ones(4), by_group(groups))[1]
    scored = [test for _, test in by_group(groups) if len(test) >= 3]
    expected = 1 - np.mean([np.corrcoef(predictions[test, j], y[test, j])[0, 1] for test in scored for j in range(2)])
    assert float(ridge_cv(X, y, [3.0], groups=groups, loss="correlation").losses) == pytest.approx(expected)


def test_memory_follows_neither_the_groups_sizes_nor_their_zero_weights():
    setup = "X, y, rows = torch.randn(60_000, 10), torch.randn(60_000), torch.arange(60_000)"
    works = [
        "ridge_cv(X, y, [1.0], groups=rows // 100)",
        "ridge_cv(X, y, [1.0], groups=(rows % 2).index_fill(0, rows[:1], 2))",
        "ridge_cv(X, y, [1.0], groups=rows // 30, sample_weight=rows % 10 > 0)",
    ]
    assert max(extra_bytes(setup, *works)) < 100e6


@pytest.mark.parametrize("cv", ["loo", "gcv"])
@pytest.mark.parametrize("pieces", [(), ("small pieces",)])
def test_many_targets_that_share_an_alpha_are_summed_without_their_residuals(rng, device, cv, pieces):
    X = rng.standard_normal((50, 4)) * [1, 10, 0.1, 1]
    y = (X @ rng.standard_normal((4, 30)) + rng.standard_normal((50, 30))) * np.logspace(-3, 2, 30) + 5
    alphas = np.logspace(-3, 4, 8)
    with allowed(*pieces), calls_of(hat._ByRightVectors, "pooled_squares") as calls:
        result = ridge_cv(X, y, alphas, cv=cv, device=device)
    design = np.c_[np.ones(50), X]
    for alpha, loss in zip(alphas, numpy(result.losses), strict=True):
        maker = np.eye(50) - design @ np.linalg.solve(design.T @ design + alpha * np.diag([0] + [1] * 4), design.T)
        residuals = maker @ y / (np.diag(maker)[:, None] if cv == "loo" else np.trace(maker) / 50)
        assert loss == pytest.approx(np.mean(residuals**2))
        assert alpha != result.alpha or np.allclose(numpy(result.predictions), y - residuals)
    assert calls


@pytest.mark.parametrize("per_target", [False, True])
def test_float32_does_not_blur_the_loss_of_nearly_noiseless_targets(rng, per_target):
    X = rng.standard_normal((200, 20)).astype(np.float32)
    y = (X @ rng.standard_normal((20, 60)) + 1e-5 * rng.standard_normal((200, 60))).astype(np.float32)
    with allowed("own precision first"):
        result = ridge_cv(X, y, [1e-6, 1e-3, 1.0], alpha_per_target=per_target)
    design = np.c_[np.ones(200), X]
    maker = np.eye(200) - design @ np.linalg.solve(design.T @ design + 1e-6 * np.diag([0] + [1] * 20), design.T)
    expected = np.mean((maker @ y / np.diag(maker)[:, None]) ** 2)
    assert float(result.losses[0].mean()) / expected == pytest.approx(1, rel=1e-3)


def one_less_correlation(predictions, y):
    return 1 - torch.corrcoef(torch.cat([predictions, y], 1).T)[0, 1]


@pytest.mark.parametrize("loss", ["correlation", one_less_correlation])
@pytest.mark.parametrize(
    ("route", "p"), [("gram", 5), ("gram", 80), ("factorisation", 5), ("krylov", 80), ("refits", 5)]
)
def test_a_runs_own_drift_does_not_count_as_predicted(rng, route, p, loss):
    runs, time = np.repeat(np.arange(4), [14, 15, 15, 16]), rng.standard_normal((60, 1))
    baselines = np.eye(4)[runs]
    X, y = np.c_[baselines, baselines * time, rng.standard_normal((60, p))], 5 * time + rng.standard_normal((60, 1))
    factors = np.r_[np.zeros(8), np.ones(p)]
    with forced(f"splits by {route}"):
        result = ridge_cv(X, y, [3.0], groups=runs, penalty_factor=factors, loss=loss)
    both = np.c_[refits(X, y, 3.0, np.ones(60), factors, by_group(runs))[1], y]
    both -= X[:, :8] @ np.linalg.lstsq(X[:, :8], both)[0]
    each = [np.corrcoef(both[runs == run].T)[0, 1] for run in range(4)]
    expected = 1 - np.average(each, weights=None if loss == "correlation" else np.bincount(runs))
    assert float(result.losses) == pytest.approx(expected, abs=1e-5)
