"""The map from a head's scores to its logits, judged on new rows against logistic regression."""

import contextlib
import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from oracle import errors, numpy, one_out, refit_predictions, seeded, solve
from scipy import optimize
from sklearn.linear_model import LogisticRegression

from torchsketchridge import Accumulator, SketchedRidgeHead
from torchsketchridge._calibration import evidence_from_rows
from torchsketchridge._calibration.discriminant import Discriminant
from torchsketchridge.sklearn import RidgeClassifierCV

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def gaussian_classes(rows, width, classes, gap, tail=0.0, seed=0):
    """Return training and test rows. The classes' shares fall as their rank to the power `-tail`."""
    generator = seeded(seed)
    centres = torch.randn(classes, width, generator=generator) * gap / math.sqrt(width)
    labels = torch.multinomial(torch.arange(1.0, classes + 1) ** -tail, rows + 4000, True, generator=generator)
    labels[:classes] = torch.arange(classes)
    X = centres[labels] + torch.randn(len(labels), width, generator=generator) + 1
    return X[:rows], labels[:rows], X[rows:], labels[rows:]


def judged(logits, labels):
    logits = torch.as_tensor(logits).cpu()
    return float((logits.argmax(1) == labels).double().mean()), float(F.cross_entropy(logits, labels))


def fitted(route, X, labels, classes, **options):
    head = SketchedRidgeHead(X.shape[1], classes, **options)
    groups = torch.arange(len(X)) // 10 if "groups" in route else None
    if "rows" in route:
        return head.fit(X, labels, groups=groups)
    accumulator = Accumulator(X.shape[1], keep_rows="sample" in route, device=options.get("device"))
    accumulator.update(X, labels, groups=groups)
    assert "moments" in repr(accumulator)
    return head.fit(accumulator)


ROUTES = ["rows", "rows in groups", "sample", "sample in groups", "moments", "moments in groups"]


@pytest.fixture(scope="module", params=[(2, 1.0, 3.0), (60, 3.5, 1.0), (150, 5.0, 0.0)], ids=["two", "tail", "many"])
def problem(request):
    X, labels, new, new_labels = gaussian_classes(2500, 32, *request.param)
    models = (LogisticRegression(C=strength, tol=1e-3).fit(X, labels) for strength in (0.1, 1))
    accuracies, losses = zip(*(judged(model.predict_log_proba(new), new_labels) for model in models), strict=True)
    return X, labels, new, new_labels, max(accuracies), min(losses)


@pytest.mark.parametrize("route", ROUTES)
def test_the_default_is_as_good_as_logistic_regression(device, problem, route):
    X, labels, new, new_labels, their_accuracy, their_loss = problem
    head = fitted(route, X, labels, int(labels.max()) + 1, device=device)
    accuracy, loss = judged(head(new.to(device)), new_labels)
    assert accuracy > their_accuracy - 0.02 and loss < 1.08 * their_loss
    assert list(head.state_dict()) == ["weight", "bias"] and head.report_.temperature > 0


def test_the_discriminant_of_the_scores_is_that_of_the_features():
    X, labels, new, _ = gaussian_classes(300, 12, 5, 2.0, tail=1.0)
    X, new, Y = X.double(), numpy(new[:20]), torch.eye(5).double()[labels]
    coef, intercept = solve(X, Y, 7.0)
    scores = torch.tensor(numpy(X) @ coef + intercept)
    classes, _ = evidence_from_rows(scores, labels, torch.ones(300), Y - scores, True)
    discriminant = Discriminant.of(classes)
    found = discriminant.times(torch.tensor(new @ coef + intercept) - classes.shares) + discriminant.offsets

    means = np.stack([numpy(X[labels == label]).mean(0) for label in range(5)])
    within = numpy(X) - means[labels]
    precision = np.linalg.inv((within.T @ within + 7.0 * np.eye(12)) / 300)
    expected = torch.tensor(-0.5 * np.einsum("nkp,pq,nkq->nk", new[:, None] - means, precision, new[:, None] - means))
    assert errors(found.log_softmax(1), expected.log_softmax(1)).max() < 2e-3


@pytest.mark.parametrize("alpha", [50.0, [50.0, 60, 50, 70]])
def test_few_rows_get_the_one_temperature_that_is_best_for_refits(device, alpha):
    X, labels = gaussian_classes(24, 100, 4, 4.0)[0].double(), torch.arange(24) % 4
    X[:, :4] += 3 * torch.eye(4)[labels]
    head = SketchedRidgeHead(100, 4, alpha, calibrate=True, device=device, dtype=X.dtype).fit(X, labels)
    scores = torch.tensor(np.concatenate(list(refit_predictions(X, torch.eye(4)[labels], alpha, one_out(24)))))
    best = optimize.minimize_scalar(
        lambda t: float(F.cross_entropy(scores / t, labels, label_smoothing=1 / 25)), bounds=(1e-3, 10)
    )
    assert head.report_.temperature == pytest.approx(best.x, rel=0.03)
    assert errors(head.weight.T * head.report_.temperature, solve(X, torch.eye(4)[labels], alpha)[0]).max() < 1e-5


def test_auto_calibrates_only_labels_at_a_chosen_alpha():
    X, labels, _, _ = gaussian_classes(100, 10, 3, 2.0)
    assert SketchedRidgeHead(10, 3).fit(X, labels).report_.temperature is not None
    for head in SketchedRidgeHead(10, 3, 5.0).fit(X, labels), SketchedRidgeHead(10, 3).fit(X, torch.eye(3)[labels]):
        assert head.report_.temperature is None
        assert errors(head.weight.T, solve(X, torch.eye(3)[labels], head.alpha_)[0]).max() < 1e-4


@pytest.mark.parametrize("route", ["rows", "moments"])
@pytest.mark.parametrize("labels", [[1, 1, 1], [0, 1], [0, 1, 2], [0, 0, 2], [0, 1] * 20])
@pytest.mark.parametrize("spread", [0, 1])
def test_auto_never_refuses_or_warns(route, labels, spread):
    labels = torch.tensor(labels)
    X = spread * torch.randn(len(labels), 50) + 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        logits = fitted(route, X, labels, 4)(X)
    assert logits.isfinite().all() and torch.isin(logits.argmax(1), labels).all()


@pytest.mark.parametrize("route", ROUTES)
def test_classes_that_have_not_arrived_never_win(route):
    X, labels, new, new_labels = gaussian_classes(1500, 16, 5, 2.5)
    probabilities = fitted(route, X, 2 * labels, 30)(new).softmax(1)
    assert probabilities[:, 0:10:2].sum(1).min() > 0.999 and probabilities.min() > 0
    assert judged(probabilities[:, 0:10:2].log(), new_labels)[1] < 0.5


@pytest.mark.parametrize("route", ["rows", "moments"])
@pytest.mark.parametrize("seed", range(4))
def test_uneven_shots_do_as_well_as_a_fixed_alpha(route, seed):
    pool, labels, new, new_labels = gaussian_classes(500, 200, 10, 3.0, seed=seed)
    rows = torch.cat([(labels == label).nonzero()[: 1 + label % 3 * (seed % 2 + 1), 0] for label in range(10)])
    X, labels = pool[rows], labels[rows]
    coef, intercept = solve(X, torch.eye(10)[labels], float(X.var(0, correction=0).sum()))
    fixed = judged(numpy(new) @ coef + intercept, new_labels)[0]
    assert judged(fitted(route, X, labels, 10)(new), new_labels)[0] > fixed - 0.03


def test_the_map_follows_the_class_weights():
    X, labels, new, _ = gaussian_classes(4000, 5, 2, 1.0, tail=3.0)
    found = SketchedRidgeHead(5, 2, class_weight="balanced").fit(X, labels)(new).softmax(1)
    expected = LogisticRegression(class_weight="balanced").fit(X, labels).predict_proba(new)
    assert np.abs(numpy(found) - expected).mean() < 0.02


@pytest.mark.parametrize("route", ["rows", "sample", "moments"])
def test_the_map_has_no_offsets_without_a_bias(route):
    X, labels, new, new_labels = gaussian_classes(2500, 20, 8, 2.5, tail=1.0)
    expected = LogisticRegression(fit_intercept=False).fit(X, labels).predict_log_proba(new)
    head = fitted(route, X, labels, 8, bias=False)
    assert head.bias is None and judged(head(new), new_labels)[1] < 1.08 * judged(expected, new_labels)[1]


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("classes", [2, 30])
def test_the_estimator_predicts_its_likeliest_class_and_keeps_its_scores(classes, fit_intercept):
    X, labels, new, new_labels = gaussian_classes(2000, 24, classes, 2.5, tail=1.5)
    plain, model = (
        RidgeClassifierCV(probability=flag, fit_intercept=fit_intercept).fit(X, labels) for flag in (False, True)
    )
    probabilities = model.predict_proba(new)
    np.testing.assert_allclose(model.decision_function(new), plain.decision_function(new), atol=1e-5)
    np.testing.assert_array_equal(model.predict(new), probabilities.argmax(1))
    expected = LogisticRegression(fit_intercept=fit_intercept).fit(X, labels).predict_log_proba(new)
    assert judged(np.log(probabilities), new_labels)[1] < 1.08 * judged(expected, new_labels)[1]


def test_without_rows_classes_of_different_spreads_are_not_overconfident():
    generator, labels = seeded(), torch.arange(9000) % 30
    strengths = 6 * torch.rand(9000, 1, generator=generator) ** 2
    X = F.one_hot(labels, 40) * strengths + 0.3 * torch.randn(9000, 40, generator=generator)
    rows, moments = (
        judged(fitted(route, X[:6000], labels[:6000], 30)(X[6000:]), labels[6000:])[1] for route in ("rows", "moments")
    )
    assert moments < 1.12 * rows


@pytest.mark.parametrize("route", ["rows", "sample", "moments"])
def test_the_map_does_not_learn_that_a_held_out_group_leaves_its_class_smaller(route):
    for seed in range(6):
        X, labels, new, new_labels = gaussian_classes(2000, 8, 2, 1.2, tail=0.5, seed=seed)
        groups = 2 * labels + torch.arange(2000) % 2
        accumulator = Accumulator(8, keep_rows=route == "sample")
        accumulator.update(X, labels, groups=groups)
        heads = (SketchedRidgeHead(8, 2, calibrate=flag) for flag in ("auto", False))
        fits = (head.fit(X, labels, groups=groups) if route == "rows" else head.fit(accumulator) for head in heads)
        default, plain = (judged(fit(new), new_labels)[0] for fit in fits)
        assert default > plain - 0.01


def test_a_few_heavy_rows_are_little_evidence():
    for seed in range(6):
        X, labels, new, new_labels = gaussian_classes(1000, 32, 10, 1.0, tail=1.5, seed=seed)
        accumulator = Accumulator(32, keep_rows=False)
        accumulator.update(X, labels, sample_weight=torch.randn(1000, generator=seeded(seed)).mul(2).exp())
        heads = (SketchedRidgeHead(32, 10, calibrate=flag).fit(accumulator) for flag in ("auto", False))
        default, plain = (judged(head(new), new_labels)[0] for head in heads)
        assert default > plain - 0.01


def test_constant_features_give_the_classes_their_shares():
    labels = (torch.arange(500) % 4).clamp_max(2)
    logits = fitted("sample", torch.ones(500, 4), labels, 3)(torch.ones(1, 4))
    np.testing.assert_allclose(logits.softmax(1)[0], [0.25, 0.25, 0.5], atol=0.02)


def test_a_label_that_never_varies_is_nearly_certain():
    X = torch.randn(200, 5).numpy()
    Y = np.c_[X[:, 0] > 0, np.zeros(200), np.ones(200)].astype(int)
    probabilities = RidgeClassifierCV(probability=True, fit_intercept=False).fit(X, Y).predict_proba(X)
    assert probabilities[:, 1].max() < 0.01 and probabilities[:, 2].min() > 0.99


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("route", ["rows", "sample in groups", "moments"])
@pytest.mark.parametrize(
    "setting", [partial(torch.autocast, "cpu"), partial(torch.device, "meta"), partial(default_dtype, torch.bfloat16)]
)
def test_torch_s_global_settings_change_nothing(route, setting):
    X, labels, _, _ = gaussian_classes(1500, 16, 80, 4.0, tail=1.0)
    groups = torch.arange(1500) // 10 if "groups" in route else None

    def weights():
        head = SketchedRidgeHead(16, 80, dtype=torch.float32, device="cpu")
        accumulator = Accumulator(16, keep_rows=route != "moments")
        accumulator.update(X, labels, groups=groups)
        return (head.fit(X, labels) if route == "rows" else head.fit(accumulator)).weight

    with setting():
        found = weights()
    torch.testing.assert_close(found, weights())
