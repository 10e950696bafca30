import pickle
import subprocess
import sys

import numpy as np
import oracle
import pandas as pd
import pytest
import sklearn
from oracle import errors, make_problem, refit_predictions, solve
from scipy.special import softmax
from sklearn import exceptions, linear_model, metrics
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import torchsketchridge
from torchsketchridge import ColumnBlocks
from torchsketchridge import sklearn as ours

pytestmark = pytest.mark.filterwarnings("ignore:The chosen alpha")
X, Y = (tensor.numpy() for tensor in make_problem(60, 150, 4, noise=1))
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 60)
ALPHAS = [1.0, 30.0, 1000.0, 30_000.0]
LABELS = {
    "binary": np.where(Y[:, 0] > np.quantile(Y[:, 0], 0.6), "yes", "no"),
    "classes": np.array(list("abcd"))[(Y - Y.mean(0)).argmax(1)],
    "multilabel": (Y.mean(0) < Y).astype(int),
}


@parametrize_with_checks(
    [
        ours.Ridge(),
        ours.RidgeClassifier(),
        ours.RidgeCV(),
        ours.RidgeClassifierCV(),
        ours.Ridge(solver="sparse_cg", tol=1e-10),
    ]
)
@pytest.mark.filterwarnings("ignore:.*float32 cannot hold")
def test_estimator_checks(estimator, check):
    check(estimator)


def assert_twins(name, y, weights, attributes=(), **options):
    found, expected = (getattr(module, name)(**options).fit(X, y, weights) for module in (ours, linear_model))
    for attribute in ("coef_", "intercept_", *attributes):
        values = getattr(found, attribute), getattr(expected, attribute)
        assert np.shape(values[0]) == np.shape(values[1]), attribute
        np.testing.assert_allclose(*values, rtol=1e-6, atol=1e-10, err_msg=attribute)
    assert found.predict(X).shape == expected.predict(X).shape
    assert found.score(X, y) == pytest.approx(expected.score(X, y))


@pytest.mark.parametrize("y", [Y[:, 0], Y[:, :1], Y], ids=["flat", "column", "several"])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_regressors_match_scikit_learn(y, weights):
    assert_twins("Ridge", y, weights, alpha=5.0)
    assert_twins("Ridge", y, weights, fit_intercept=False)
    assert_twins("RidgeCV", y, weights, ["alpha_", "best_score_"], alphas=ALPHAS, cv=3)
    each = {"alpha_per_target": True}
    for options in ({}, {"scoring": "r2"}, *([each, each | {"scoring": "r2"}] if y is Y else [])):
        attributes = ["alpha_", "best_score_", "cv_results_"]
        assert_twins("RidgeCV", y, weights, attributes, alphas=ALPHAS, store_cv_results=True, **options)


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("options", [{}, {"class_weight": "balanced"}])
def test_classifiers_match_scikit_learn(kind, options):
    y, attributes = LABELS[kind], ["alpha_", "best_score_"]
    assert_twins("RidgeClassifier", y, WEIGHTS, alpha=5.0, **options)
    assert_twins("RidgeClassifierCV", y, WEIGHTS, attributes, alphas=ALPHAS, cv=3, **options)
    options = options | {"alphas": ALPHAS, "store_cv_results": True}
    assert_twins("RidgeClassifierCV", y, WEIGHTS, [*attributes, "cv_results_"], **options)
    if kind == "classes":
        assert_twins("RidgeClassifierCV", y, None, attributes, scoring="accuracy", **options)


def test_two_class_accuracy_is_that_of_refits():
    y = np.random.default_rng(0).choice([-1, 1], 60)
    splits = [(np.delete(np.arange(60), row), [row]) for row in range(60)]
    expected = (np.sign(np.concatenate(list(refit_predictions(X, y, 30.0, splits)))[:, 0]) == y).mean()
    assert ours.RidgeClassifierCV([30.0], scoring="accuracy").fit(X, y).best_score_ == pytest.approx(expected)
    assert expected < 0.7


def test_zero_weights_with_a_scorer_leave_rows_out():
    options = {"alphas": ALPHAS, "scoring": "neg_mean_absolute_error", "store_cv_results": True}
    found = ours.RidgeCV(**options).fit(X, Y[:, 0], np.arange(60) >= 9)
    expected = linear_model.RidgeCV(**options).fit(X[9:], Y[9:, 0])
    assert (found.alpha_, found.best_score_) == pytest.approx((expected.alpha_, expected.best_score_))
    np.testing.assert_allclose(found.cv_results_[:9, ALPHAS.index(found.alpha_)], expected.predict(X[:9]))


@pytest.mark.parametrize("cv", [None, "auto", 3])
def test_the_edge_warns_and_none_follows_the_scale(cv):
    with pytest.warns(UserWarning, match="edge of the grid"):
        fixed = ours.RidgeCV(cv=cv).fit(X * 1e3, Y)
    assert ours.RidgeCV(None, cv=cv).fit(X * 1e3, Y).best_score_ > fixed.best_score_


def test_right_where_float32_normal_equations_are_not():
    offset = (X + 1e5).astype("f")
    found = ours.Ridge(1e-4).fit(offset, Y)
    assert found.coef_.dtype == np.float32 and errors(found.coef_.T, solve(offset, Y, 1e-4)[0]).max() < 1e-3


def test_pipelines_searches_frames_and_pickles():
    frame, scores = pd.DataFrame(X).add_prefix("x"), []
    for module in (ours, linear_model):
        pipeline = make_pipeline(StandardScaler(), module.RidgeClassifier())
        search = GridSearchCV(pipeline, {"ridgeclassifier__alpha": ALPHAS}, cv=3, n_jobs=2)
        scores.append(search.fit(frame, LABELS["classes"]).cv_results_["mean_test_score"])
    np.testing.assert_allclose(*scores)
    model = pickle.loads(pickle.dumps(clone(ours.Ridge(solver=torchsketchridge.PCG(20))).fit(frame, Y)))
    assert list(model.feature_names_in_) == list(frame) and model.solver_ == "sparse_cg" and len(model.n_iter_) == 4


def test_a_miss_matches_both_libraries_warnings():
    for category in (exceptions.ConvergenceWarning, torchsketchridge.ConvergenceWarning):
        with pytest.warns(category):
            ours.Ridge(solver="lsqr", max_iter=1).fit(X, Y)


def test_a_refusal_keeps_the_earlier_fit():
    model = ours.RidgeClassifier().fit(X, LABELS["classes"])
    expected = model.predict(X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X[:, :5] * np.nan, LABELS["binary"])
    for options, message in [({"positive": True}, "positive=True"), ({"solver": "lbfgs"}, "solver must be")]:
        with pytest.raises(ValueError, match=message):
            clone(model).set_params(**options).fit(X, LABELS["binary"])
    assert (model.predict(X) == expected).all()


def test_the_core_needs_neither_scikit_learn_nor_scipy():
    program = (
        "import sys; sys.modules.update(sklearn=None, scipy=None)\n"
        "import torchsketchridge as t; print(t.ridge([[1.0], [2.0]], [1, 2]).converged)\n"
        "import torchsketchridge.sklearn"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == "True\n" and "pip install 'scikit-learn" in result.stderr


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cv", [3, [(np.arange(20), np.arange(-8, 0))]])
def test_an_alpha_that_the_scorer_refuses_loses(cv):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 5))
    y, options = np.exp(X[:, 0] + rng.standard_normal(30)), {"cv": cv, "scoring": "neg_mean_poisson_deviance"}
    found, expected = (module.RidgeCV([1e-3, 1e4], **options).fit(X, y) for module in (ours, linear_model))
    assert found.alpha_ == expected.alpha_ and found.best_score_ == pytest.approx(expected.best_score_)


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error", "function"])
def test_metadata_is_routed_as_in_scikit_learn(scoring):
    groups, weights, names = np.arange(60) // 6, np.linspace(0.2, 3, 60), np.arange(60) % 3
    with sklearn.config_context(enable_metadata_routing=True):
        if scoring == "function":
            scoring = metrics.make_scorer(lambda y, found, cost: -np.mean(cost * (y - found) ** 2))
            scoring.set_score_request(cost=True, sample_weight=False)
        elif scoring:
            scoring = metrics.get_scorer(scoring).set_score_request(sample_weight=False)
        extra = {"cost": weights**2} if "cost" in str(getattr(scoring, "_metadata_request", "")) else {}
        options = {"cv": GroupKFold(4), "scoring": scoring}
        found, expected = (
            module.RidgeCV([1, 100, 1e4], **options).fit(X, Y[:, 0], weights, groups=groups, **extra)
            for module in (ours, linear_model)
        )
        assert (found.alpha_, found.best_score_) == pytest.approx((expected.alpha_, expected.best_score_))
        found, expected = (
            m.RidgeClassifierCV(cv=3, class_weight="balanced").fit(X, names) for m in (ours, linear_model)
        )
        assert errors(found.coef_, expected.coef_).max() < 1e-5


@pytest.mark.parametrize("cv", [None, 4, GroupKFold(4)])
def test_groups_need_no_routing(cv):
    groups = np.arange(60) // 15
    splits = [(groups != group, groups == group) for group in range(4)]
    found = ours.RidgeCV([1, 100, 1e4], cv=cv, scoring="neg_mean_squared_error").fit(X, Y, groups=groups)
    expected = linear_model.RidgeCV([1, 100, 1e4], cv=splits, scoring="neg_mean_squared_error").fit(X, Y)
    assert (found.alpha_, found.best_score_) == pytest.approx((expected.alpha_, expected.best_score_))


def test_an_alpha_for_each_target_with_splits():
    alphas, y = np.logspace(0, 5, 6), Y + np.random.default_rng(0).standard_normal(Y.shape) * [0, 1, 3, 9]
    found = ours.RidgeCV(alphas, cv=KFold(4), alpha_per_target=True).fit(X, y)
    each = [linear_model.RidgeCV(alphas, cv=KFold(4)).fit(X, column) for column in y.T]
    np.testing.assert_allclose(
        [found.alpha_, found.best_score_], [[m.alpha_ for m in each], [m.best_score_ for m in each]]
    )
    assert (
        found.converged_ and (errors(found.coef_.T, solve(X, y, found.alpha_)[0]) <= found.error_bound_ + 1e-13).all()
    )


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("options", [{}, {"cv": 4}, {"cv": 4, "scoring": lambda model, X, y: model.score(X, y)}])
def test_probabilities_are_near_those_of_the_true_model(classes, options):
    rng = np.random.default_rng(0)
    centres, labels = 0.5 * rng.standard_normal((classes, 20)), rng.integers(classes, size=3000)
    features, names = centres[labels] + rng.standard_normal((3000, 20)), np.array(list("abcd"))[labels]
    assert not hasattr(ours.RidgeClassifierCV(), "predict_proba")
    with pytest.raises(AttributeError) as refusal:
        ours.RidgeClassifierCV().predict_proba(features)
    assert "probability=True" in str(refusal.value.__cause__)
    model = ours.RidgeClassifierCV(probability=True, **options).fit(features[:1000], names[:1000])
    found, truth = (
        model.predict_proba(features[1000:]),
        softmax(features[1000:] @ centres.T - (centres**2).sum(1) / 2, 1),
    )
    assert metrics.log_loss(names[1000:], found) < 1.1 * metrics.log_loss(names[1000:], truth)
    assert (model.classes_[found.argmax(1)] == model.predict(features[1000:])).all()


def subjects(seed=0):
    """Eight scans of each of twelve subjects, whose age is the target."""
    rng, subject = np.random.default_rng(seed), np.arange(96) // 8
    traits = rng.standard_normal((12, 30))
    return traits[subject] + 0.3 * rng.standard_normal((96, 30)), traits[subject, :5].sum(1), subject


@pytest.mark.parametrize("routes", [False, True])
def test_groups_are_held_out_without_a_splitter(routes):
    (X, y, subject), alphas = subjects(), np.logspace(-2, 4, 7)
    losses = oracle.refit_losses(X, y[:, None], alphas, list(LeaveOneGroupOut().split(X, y, subject)))
    with sklearn.config_context(enable_metadata_routing=routes):
        model = ours.RidgeCV(alphas)
        make_pipeline(model).fit(X, y, **{"groups" if routes else "ridgecv__groups": subject})
    assert model.alpha_ == alphas[losses.argmin()]
    assert model.best_score_ == pytest.approx(-losses.min())


def test_a_table_of_groups_goes_to_a_splitter():
    X, y, subject = subjects()
    table = np.c_[subject // 4, subject % 4]
    found, truth = (ours.RidgeCV([100.0], cv=GroupKFold(3)).fit(X, y, groups=groups) for groups in (table, subject))
    assert found.best_score_ == pytest.approx(truth.best_score_)


@pytest.mark.parametrize("options", [{"scoring": "r2"}, {"cv": LeaveOneGroupOut()}], ids=["scorer", "splitter"])
def test_rows_are_pooled_where_each_group_has_one_target_value(options):
    (X, y, subject), alphas = subjects(), np.logspace(4, -2, 7)
    losses = oracle.refit_losses(X, y[:, None], alphas, list(LeaveOneGroupOut().split(X, y, subject)))
    model = ours.RidgeCV(alphas, **options).fit(X, y, groups=subject)
    assert model.alpha_ == alphas[losses.argmin()]
    assert model.best_score_ == pytest.approx(1 - losses.min() / y.var())


@pytest.mark.parametrize("cv", [None, 3])
def test_a_scorer_may_ask_for_probabilities(cv):
    rng, labels = np.random.default_rng(0), np.arange(300) % 3
    X = 2 * np.eye(3, 5)[labels] + rng.standard_normal((300, 5))
    model = ours.RidgeClassifierCV([10.0], cv=cv, scoring="neg_log_loss", probability=True).fit(X, labels)
    assert -model.best_score_ == pytest.approx(metrics.log_loss(labels, softmax(2 * X[:, :3], axis=1)), rel=0.15)


def test_the_packages_own_forms_of_x_are_refused_by_name():
    X, y = make_problem()
    with pytest.raises(ValueError, match="X is a ColumnBlocks.*call ridge"):
        ours.Ridge().fit(ColumnBlocks(X, X), y.numpy())


@pytest.mark.parametrize("kind", [ours.Ridge, ours.RidgeCV, ours.RidgeClassifier, ours.RidgeClassifierCV])
def test_a_frame_s_names_are_checked_before_its_values(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind())
