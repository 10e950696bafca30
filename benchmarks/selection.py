"""Choosing alpha, beside scikit-learn."""

import argparse
import warnings

import numpy as np
from sklearn import linear_model

from torchsketchridge import ridge, ridge_cv
from torchsketchridge import sklearn as drop_in

from . import workloads
from .measure import header, measure, megabytes, row


def automatic(options: argparse.Namespace) -> None:
    """Ten alphas on 8,000 rows. scikit-learn's exact leave-one-out losses judge our choice."""
    header("features", "ours s", "`RidgeCV` s", "ratio", "method", "loss over the best", "residuals' error")
    for features in options.features:
        X, y = workloads.load(options, features, 8000)
        alphas = workloads.mean_square(X) * np.logspace(-2.5, 2, 10)
        ours = measure(lambda X=X, y=y, alphas=alphas: ridge_cv(X, y, alphas, progress=False), 3)
        theirs = measure(lambda X=X, y=y, alphas=alphas: linear_model.RidgeCV(alphas, store_cv_results=True).fit(X, y))
        losses = theirs.result.cv_results_.mean((0, 1))
        regret = losses[alphas == ours.result.alpha][0] / losses.min() - 1
        sizes = np.sqrt(theirs.result.cv_results_[:, :, alphas == ours.result.alpha][:, :, 0])
        error = np.linalg.norm(np.abs(y - ours.result.predictions.numpy()) - sizes) / np.linalg.norm(sizes)
        times = ours.seconds, theirs.seconds, theirs.seconds / ours.seconds
        row(features, *times, ours.result.cv, f"{regret:.1%}", f"{error:.1%}")


def text(options: argparse.Namespace) -> None:
    """TF-IDF of 3,000 documents, on which the estimate tends to give way."""
    (X, y), alphas = workloads.tfidf(options), np.logspace(-3, 3, 10)
    rows = np.random.default_rng(0).permutation(len(y))[:3000]
    X, y = X[rows], y[rows]
    header("call", "seconds", "method", "alpha")
    for cv in ("auto", "loo"):
        run = measure(lambda cv=cv: ridge_cv(X, y, alphas, cv=cv, progress=False), 3)
        row(f"`cv={cv!r}`", run.seconds, run.result.cv, run.result.alpha)
    run = measure(lambda: linear_model.RidgeCV(alphas).fit(X, y), 3)
    row("`RidgeCV`", run.seconds, "", float(run.result.alpha_))


def many_targets(options: argparse.Namespace) -> None:
    """An alpha for each of 10,000 targets, by leave-one-out."""
    X, y = workloads.generated(2000, 20_000, 10_000)

    def alphas(count: int) -> np.ndarray:
        return workloads.mean_square(X) * np.logspace(-2.5, 2, count)

    header("solver", "seconds", "extra MB")
    for name, work in {
        "ours, 10 alphas": lambda: ridge_cv(X, y, alphas(10), alpha_per_target=True, progress=False),
        "ours, 40 alphas": lambda: ridge_cv(X, y, alphas(40), alpha_per_target=True, progress=False),
        "scikit-learn `RidgeCV`": lambda: linear_model.RidgeCV(alphas(10), alpha_per_target=True).fit(X, y),
    }.items():
        run = measure(work)
        row(name, run.seconds, megabytes(run.extra_bytes))
        del run


def estimators(options: argparse.Namespace) -> None:
    """The drop-in classifier on ROCKET features, and what the wrapper adds to `ridge`."""
    X, y = workloads.load(options, "rocket", 8926)
    labels, alphas = y.argmax(1), np.logspace(-3, 3, 10)
    header("`RidgeClassifierCV`", "seconds", "alpha")
    for name, model in {
        "ours, exact": drop_in.RidgeClassifierCV(alphas),
        "ours, `cv='auto'`": drop_in.RidgeClassifierCV(alphas, cv="auto"),
        "scikit-learn": linear_model.RidgeClassifierCV(alphas),
    }.items():
        row(name, measure(lambda model=model: model.fit(X, labels)).seconds, float(model.alpha_))


def probabilities(options: argparse.Namespace) -> None:
    """Beside aeon's prevalidated ridge, on aeon's ROCKET features of ElectricDevices."""
    from aeon.classification.sklearn import PrevalidatedRidgeClassifier
    from aeon.transformations.collection.convolution_based import Rocket
    from sklearn.metrics import log_loss
    from sklearn.preprocessing import StandardScaler

    data = np.load(options.data / "electric_devices.npz")
    rows = np.random.default_rng(0).permutation(len(data["y_train"]))[:3000]
    rocket, scaler = Rocket(n_kernels=2000, n_jobs=-1, random_state=0), StandardScaler()
    X = scaler.fit_transform(rocket.fit_transform(data["X_train"][rows, None]))
    new, labels = scaler.transform(rocket.transform(data["X_test"][::3, None])), data["y_test"][::3]
    ours = drop_in.RidgeClassifierCV(np.logspace(-3, 3, 10), probability=True)
    header("classifier", "seconds", "accuracy", "log loss")
    for name, model in {"ours": ours, "aeon's": PrevalidatedRidgeClassifier()}.items():
        seconds = measure(lambda model=model: model.fit(X, data["y_train"][rows])).seconds
        row(name, seconds, f"{model.score(new, labels):.1%}", log_loss(labels, model.predict_proba(new)))


def wrapper(options: argparse.Namespace) -> None:
    X, y = workloads.load(options, "resnet50", 8000)
    alpha = workloads.mean_square(X)
    header("call", "seconds", "extra MB")
    for name, work in 2 * [
        ("`ridge`", lambda: ridge(X, y, alpha)),
        ("`Ridge`", lambda: drop_in.Ridge(alpha).fit(X, y)),
    ]:
        run = measure(work, 3)
        row(name, run.seconds, megabytes(run.extra_bytes))


def main() -> None:
    parts = {part.__name__: part for part in (automatic, text, many_targets, estimators, probabilities, wrapper)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    parser.add_argument("--features", nargs="+", default=["resnet50", "dinov2", "rocket"])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chosen alpha")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
