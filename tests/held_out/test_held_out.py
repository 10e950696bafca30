"""Groups, splits and held-out predictions, each against real refits."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from oracle import by_group, errors, make_problem, make_weights, numpy, one_out, refit_losses, refit_predictions, seeded
from peak_memory import extra_bytes
from routes import AS_IF_LARGE, allowed, calls_of, forced
from sklearn.model_selection import GroupKFold, RepeatedKFold, ShuffleSplit, StratifiedKFold, TimeSeriesSplit

from torchsketchridge import LazyColumns, RidgeProblem, ridge_cv
from torchsketchridge._design import Design

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")
ALPHAS = [30.0, 0.01, 3000.0, 1.0]
SHAPES = [(36, 120), (60, 12)]


def mean_predictions(X, y, alpha, splits, weights=None, **options):
    sums, counts = np.zeros((X.shape[0], y.shape[1])), np.zeros((X.shape[0], 1))
    for (_, test), found in zip(splits, refit_predictions(X, y, numpy(alpha), splits, weights, **options), strict=True):
        np.add.at(sums, test, found)
        np.add.at(counts, test, 1)
    return sums / np.where(counts > 0, counts, np.nan)


def assert_equals_refits(result, X, y, splits, weights=None, rtol=1e-5, **options):
    expected = refit_losses(X, y, ALPHAS, splits, weights, **options)
    np.testing.assert_allclose(numpy(result.losses), expected, rtol=rtol)
    assert result.alpha.tolist() == [ALPHAS[index] for index in expected.argmin(0)]
    predictions = mean_predictions(X, y, result.alpha, splits, weights, **options)
    np.testing.assert_allclose(numpy(result.predictions), predictions, atol=10 * rtol)


def varied_problem(n, p, **options):
    """Its targets want different alphas."""
    X, y = make_problem(n, p, noise=0.01, **options)
    return X, y + torch.randn(n, 3, dtype=y.dtype) * torch.tensor([3, 0, 0.5])


SPLITS = {
    "uneven groups": lambda n: by_group(np.arange(n) ** 2 % 11),
    "repeated folds": lambda n: list(RepeatedKFold(n_splits=3, n_repeats=2, random_state=0).split(range(n))),
    "time series": lambda n: list(TimeSeriesSplit(3, gap=2).split(range(n))),
    "bootstrap": lambda n: [(np.r_[8:n, 9, 9, 12], np.r_[0:8, 3]), (np.r_[0 : n - 9, 0], np.r_[n - 8 : n, n - 1])],
}


def routes_that_serve(kinds):
    """Yield each route with each shape and kind of splits that the plan can give it."""
    routes = "factorisation", "gram", "cholesky", "krylov", "krylov on gram", "refits"
    for route, shape, kind in itertools.product(routes, SHAPES, kinds):
        lacks_row_gram = route in ("krylov on gram", "cholesky") and shape[0] > shape[1]
        lacks_complements = route == "factorisation" and kind in ("time series", "bootstrap")
        if not (lacks_row_gram or lacks_complements):
            yield pytest.param(route, shape, kind, id=f"{route}-{shape}-{kind}")


def assert_route_equals_refits(route, shape, kind, is_plain, device):
    (X, y), splits = varied_problem(*shape), SPLITS[kind](shape[0])
    weights, options = None if is_plain else make_weights(shape[0]), {"fit_intercept": is_plain or kind != "bootstrap"}
    with forced(f"splits by {route}", *["residuals made again"] * (not is_plain)):
        result = ridge_cv(X.to(device), y, ALPHAS, cv=splits, sample_weight=weights, alpha_per_target=True, **options)
    assert_equals_refits(result, X, y, splits, weights, **options)


@pytest.mark.parametrize(("route", "shape", "kind"), list(routes_that_serve(SPLITS)))
@pytest.mark.parametrize("is_plain", [True, False])
def test_every_route_equals_refits(route, shape, kind, is_plain):
    assert_route_equals_refits(route, shape, kind, is_plain, "cpu")


@pytest.mark.parametrize(("route", "shape", "kind"), list(routes_that_serve(["uneven groups", "bootstrap"])))
def test_every_route_equals_refits_on_an_accelerator(accelerator, route, shape, kind):
    assert_route_equals_refits(route, shape, kind, kind == "uneven groups", accelerator)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("storage", ["float32", "sparse", "lazy", "mapped", "by columns"])
@pytest.mark.parametrize("route", ["spectrum", "tridiagonal", "splits by gram"])
@forced(*AS_IF_LARGE)
def test_every_storage_equals_refits(device, shape, storage, route, tmp_path):
    cv = TimeSeriesSplit(3) if route == "splits by gram" else "auto"
    X, y = varied_problem(*shape, dtype=torch.float32 if storage == "float32" else torch.float64)
    np.save(tmp_path / "X.npy", X)
    given = {
        "sparse": scipy.sparse.csr_array(X.numpy()),
        "lazy": LazyColumns(lambda index: X[:, index], X.shape, dtype=X.dtype),
        "mapped": np.load(tmp_path / "X.npy", mmap_mode="r"),
        "by columns": X.T.contiguous().T,
    }.get(storage, X)
    groups, weights = np.arange(len(X)) // 5 if cv == "auto" else None, make_weights(len(X))
    options = {"sample_weight": weights, "alpha_per_target": True, "device": device}
    with forced(route, *["splits by factorisation"] * (cv == "auto")), allowed("narrow bands"):
        result = ridge_cv(given, y, ALPHAS, cv=cv, groups=groups, **options)
    splits = by_group(groups) if cv == "auto" else list(cv.split(X))
    assert_equals_refits(result, X, y, splits, weights, rtol=2e-3 if storage == "float32" else 1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@forced("few targets at a time")
def test_many_targets_in_several_blocks(shape):
    X, y = make_problem(*shape, 150, noise=0.01)
    y = y + torch.randn(y.shape) * torch.linspace(0, 2, 150)
    for splits in (one_out(len(X)), SPLITS["uneven groups"](len(X)), SPLITS["time series"](len(X))):
        assert_equals_refits(ridge_cv(X, y, ALPHAS, cv=splits, alpha_per_target=True), X, y, splits)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("groups", [None, "pairs"])
def test_held_out_equals_refits(device, shape, groups):
    (X, y), weights, alpha = make_problem(*shape), make_weights(shape[0]), [5.0, 0.1, 5.0]
    groups = groups and np.arange(len(X)) // 2
    problem, splits = RidgeProblem(X.to(device), sample_weight=weights), one_out(len(X))
    expected = mean_predictions(X, y, alpha, splits if groups is None else by_group(groups), weights)
    np.testing.assert_allclose(numpy(problem.held_out(y, alpha, groups=groups)), expected, atol=1e-6)
    np.testing.assert_allclose(numpy(problem.held_out(y[:, 1], 0.1, groups=groups)), expected[:, 1], atol=1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        torch.tensor,
        lambda codes: [f"run {code}" for code in codes],
        lambda codes: codes / 2,
        lambda codes: np.stack([codes // 2, codes % 2], 1),
        lambda codes: np.datetime64("2020-01-01") + codes,
        lambda codes: [(None if code == 9 else "a", code) for code in codes.tolist()],
    ],
)
def test_groups_are_labels_of_any_kind(convert):
    (X, y), codes = varied_problem(36, 120), np.arange(36) % 5
    result = ridge_cv(X, y, ALPHAS, groups=convert(codes), alpha_per_target=True, refit=False)
    assert (result.cv, result.solution) == ("groups", None)
    assert_equals_refits(result, X, y, by_group(codes))


def test_random_folds_keep_groups_whole():
    groups, X = np.repeat(np.arange(20), 5), torch.randn(20, 300).repeat_interleave(5, 0) + 0.1 * torch.randn(100, 300)
    y = torch.randn(20).repeat_interleave(5)  # noise, which only a row of the same group can predict
    assert ridge_cv(X, y, cv=4, generator=seeded()).losses.min() < 0.2 * y.var()
    assert ridge_cv(X, y, cv=4, groups=groups, generator=seeded()).losses.min() > 0.7 * y.var()


def test_a_splitter_receives_the_groups_and_the_classes():
    (X, y), groups = varied_problem(36, 120), np.arange(36) % 7
    result = ridge_cv(X, y, ALPHAS, cv=GroupKFold(3), groups=torch.tensor(groups), alpha_per_target=True)
    assert_equals_refits(result, X, y, list(GroupKFold(3).split(X, groups=groups)))
    labels = np.arange(36) // 12
    y = torch.eye(3).double()[labels]
    result = ridge_cv(X, y, ALPHAS, cv=StratifiedKFold(3), alpha_per_target=True)
    assert_equals_refits(result, X, y, list(StratifiedKFold(3).split(X, labels)))


def correlation_loss(predictions, y, weights):
    matrices = (np.cov(*pair, aweights=weights) for pair in zip(predictions.T, y.T, strict=True))
    return np.array([1 - matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1]) for matrix in matrices])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["loo", "groups", "shuffled"])
def test_correlation_and_functions(device, shape, kind):
    (X, y), weights, n = varied_problem(*shape), numpy(make_weights(shape[0])), shape[0]
    splits = {
        "loo": one_out(n),
        "groups": by_group(np.arange(n) % 4),
        "shuffled": list(ShuffleSplit(3, test_size=9, train_size=20, random_state=0).split(X)),
    }[kind]
    options = {"cv": "loo" if kind == "loo" else splits, "alpha_per_target": True}
    correlations, absolute = [], []
    for alpha in ALPHAS:
        found = list(refit_predictions(X, y, alpha, splits, weights))
        parts = [(np.concatenate(found), np.arange(n))] if kind == "loo" else zip(found, (s[1] for s in splits))  # noqa: B905
        correlations.append(np.mean([correlation_loss(part, numpy(y)[rows], weights[rows]) for part, rows in parts], 0))
        found = np.concatenate(list(refit_predictions(X, y, alpha, splits)))
        absolute.append(np.abs(found - numpy(y)[np.concatenate([test for _, test in splits])]).mean(0))
    result = ridge_cv(X.to(device), y, ALPHAS, loss="correlation", sample_weight=weights, **options)
    np.testing.assert_allclose(numpy(result.losses), correlations, atol=1e-6)
    result = ridge_cv(X.to(device), y, ALPHAS, loss=lambda found, truth: (found - truth).abs().mean(0), **options)
    np.testing.assert_allclose(numpy(result.losses), absolute, rtol=1e-6)


def test_a_constant_target_has_no_correlation():
    X, y = make_problem()
    y[:, 1] = 4
    losses = ridge_cv(X, y, ALPHAS, groups=np.arange(60) % 3, loss="correlation", alpha_per_target=True).losses
    assert losses[:, 1].tolist() == [1] * 4 and losses[:, 0].max() < 1


def test_folds_share_one_gram_matrix():
    for shape in SHAPES:
        for cv in (5, TimeSeriesSplit(4)):
            with calls_of(Design, "gram") as calls:
                ridge_cv(*make_problem(*shape), ALPHAS, cv=cv)
            assert len(calls) == 1


def test_a_zero_alpha_is_scored_on_all_rows_at_once():
    X, y = make_problem(30, 5, 1)
    found = np.concatenate(list(refit_predictions(X, y, 0.0, one_out(30))))
    loss = ridge_cv(X, y, [0.0, 1e-9], cv=one_out(30), loss="correlation").losses[0]
    assert float(loss) == pytest.approx(1 - np.corrcoef(found[:, 0], y[:, 0])[0, 1])


def test_a_split_that_tests_only_rows_of_zero_weight_is_predicted():
    (X, y), weights = make_problem(30, 50), make_weights(30)
    found = RidgeProblem(X, sample_weight=weights).held_out(y, 5.0, cv=one_out(30))
    assert errors(found, np.concatenate(list(refit_predictions(X, y, 5.0, one_out(30), weights)))).max() < 1e-6


def test_a_prediction_that_float64_cannot_settle_warns():
    X, y = make_problem(40, 5)
    X[-1, 0] = 1e10
    with pytest.warns(UserWarning, match="predictions are NaN"):
        RidgeProblem(X).held_out(y)


@forced("splits by krylov")
def test_folds_share_each_pass():
    X, y = make_problem(200, 600, 1, decay=0.2)
    few, many = (ridge_cv(X, y, [300.0, 3000.0], cv=count).solution.passes for count in (3, 10))
    assert many < 1.5 * few


def test_memory_follows_neither_alphas_nor_folds():
    call = "ridge_cv(X, y, np.logspace(1, 5, {}), cv={}, alpha_per_target=True, refit=False)"
    works = [call.format(*counts) for counts in ((4, 4), (32, 4), (4, 25))]
    least, *others = extra_bytes("X, y = torch.randn(400, 900), torch.randn(400, 6000)", *works)
    assert max(others) < 1.25 * least


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": np.arange(59)}, "one label for each of the 60 rows"),
        ({"groups": np.zeros(60)}, "one group"),
        ({"groups": np.r_[np.arange(59), np.nan]}, "missing label at row 59"),
        ({"groups": np.arange(60) % 3, "cv": 4}, "4 folds is impossible with 3 groups"),
        ({"groups": np.arange(60) % 3, "cv": "gcv"}, "cannot keep groups apart"),
        ({"groups": np.arange(60) % 3, "cv": [(range(30), range(30, 60))]}, "groups has no effect"),
        ({"cv": [(np.arange(60) % 2, 1 - np.arange(60) % 2)]}, "Split 0 .* look like a mask"),
        ({"cv": [(range(9), range(9, 60)), (np.ones(60, bool), np.zeros(60, bool))]}, "Split 1 .* empty"),
        ({"loss": lambda found, y: found - y}, "one loss for each target"),
        ({"refit": "no"}, "refit"),
    ],
)
def test_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ridge_cv(*make_problem(), **arguments)


def test_an_overlap_is_named():
    X, y = varied_problem(36, 120)
    splits = [(np.arange(20), np.arange(20, 36)), (np.arange(10, 36), np.arange(12))]
    with pytest.warns(UserWarning, match="overlap in split 1 "):
        assert_equals_refits(ridge_cv(X, y, ALPHAS, cv=splits, alpha_per_target=True), X, y, splits)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ridge_cv(X, y, cv=splits[:1])
