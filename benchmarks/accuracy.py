"""The head's accuracy on real features, beside logistic regression and discriminant analysis. It needs `--data`."""

import argparse
import itertools
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from torchsketchridge import Accumulator, SketchedRidgeHead

from . import probes, release, workloads
from .measure import header, measure, row
from .probes import real_rows

Model = Callable[[Tensor], Tensor]
_ABSENT = -30.0  # the log probability of a class that a peer has not seen


def head(X: Tensor, labels: Tensor, classes: int, **options: object) -> Model:
    return SketchedRidgeHead(X.shape[-1], classes, **options).fit(X, labels, progress=False)


def from_moments(X: Tensor, labels: Tensor, classes: int) -> Model:
    accumulator = Accumulator(X.shape[-1], keep_rows=False)
    accumulator.update(X, labels)
    return SketchedRidgeHead(X.shape[-1], classes).fit(accumulator, progress=False)


def _tuned(model: object, name: str, values: np.ndarray, X: Tensor, labels: Tensor, classes: int) -> Model:
    """Try values in turn until the log loss on a fifth of the rows or sequences rises, and refit with the best."""
    cut = len(X) * 4 // 5
    train, held_out, whole = (real_rows(X[part], labels[part]) for part in (slice(cut), slice(cut, None), slice(None)))
    mean, deviation = whole[0].mean(0), whole[0].std(0)
    deviation = deviation.clamp_min(0.1 * deviation.median())

    def fit(value: float, rows: Tensor, targets: Tensor) -> None:
        if len(getattr(model, "classes_", ())) != len(targets.unique()):
            vars(model).pop("coef_", None)  # which a warm start could not use
        model.set_params(**{name: value}).fit(((rows - mean) / deviation).numpy(), targets.numpy())

    def logits(rows: Tensor) -> Tensor:
        scores = torch.from_numpy(model.decision_function(((rows - mean) / deviation).numpy())).float()
        scores = F.pad(scores[:, None], (1, 0)) if scores.ndim == 1 else scores
        everything = torch.full((len(rows), classes), _ABSENT)
        return everything.index_copy_(1, torch.from_numpy(model.classes_), scores.log_softmax(1))

    losses = []
    for value in values:
        fit(value, *train)
        losses.append(float(F.cross_entropy(logits(held_out[0]), held_out[1])))
        if losses[-1] > min(losses):
            break
    fit(values[np.argmin(losses)], *whole)
    return logits


def logistic_regression(X: Tensor, labels: Tensor, classes: int) -> Model:
    return _tuned(LogisticRegression(max_iter=300, warm_start=True), "C", np.logspace(-3.5, 2, 12), X, labels, classes)


def discriminant_analysis(X: Tensor, labels: Tensor, classes: int) -> Model:
    shrinkages = np.array([0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 0.001])
    return _tuned(LinearDiscriminantAnalysis(solver="lsqr"), "shrinkage", shrinkages, X, labels, classes)


MODELS = {
    "plain": partial(head, calibrate=False),
    "default": head,
    "moments": from_moments,
    "logistic": logistic_regression,
    "discriminant": discriminant_analysis,
}


def judged(model: Model, X: Tensor, labels: Tensor) -> tuple[float, float]:
    logits = model(X)
    return 100 * float((logits.argmax(1) == labels).double().mean()), float(F.cross_entropy(logits, labels))


def classes(options: argparse.Namespace) -> None:
    """Print each model's top-1, log loss and seconds. Classes that training lacks are not tested."""
    header("features", "rows", "columns", "classes", *options.models)
    for probe in itertools.chain(probes.vision(options), probes.language(options)):
        train, test = probe.split()
        test = real_rows(test[0], torch.where(torch.isin(test[1], train[1]), test[1], -100))
        works = {name: partial(MODELS[name], *train, probe.classes) for name in options.models}
        ours = [name for name in works if name in ("plain", "default", "moments")]
        runs = dict(zip(ours, release.in_turns(*map(works.get, ours)), strict=True))
        runs |= {name: measure(work) for name, work in works.items() if name not in ours}
        cells = ("{:.1f}, {:.3f}, {:.2f} s".format(*judged(runs[n].result, *test), runs[n].seconds) for n in works)
        row(probe.name, f"{len(real_rows(*train)[1]):,}", f"{test[0].shape[1]:,}", f"{probe.classes:,}", *cells)


def shots(options: argparse.Namespace) -> None:
    """Print the default's top-1 less that of a fixed alpha of m, over episodes with 1 to 5 rows of each class."""
    header("features", "mean", "worst of 40")
    generator = torch.Generator().manual_seed(0)
    for probe in itertools.chain(probes.vision(options), probes.language(options)):
        (X, labels), test = (real_rows(*part) for part in probe.split())
        count = min(probe.classes, 20)
        test = test[0][test[1] < count], test[1][test[1] < count]
        gains = []
        for _ in range(40):
            order = torch.randperm(len(X), generator=generator)
            sizes = torch.randint(1, 6, (count,), generator=generator)
            rows = torch.cat([order[labels[order] == label][:size] for label, size in enumerate(sizes)])
            fits = (head(X[rows], labels[rows], count, alpha=a) for a in ("auto", X[rows].var(0, correction=0).sum()))
            default, fixed = (judged(fit, *test)[0] for fit in fits)
            gains.append(default - fixed)
        row(probe.name, f"{np.mean(gains):+.1f}", f"{min(gains):+.1f}")


def main() -> None:
    parts = {part.__name__: part for part in (classes, shots)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data is required")
    warnings.filterwarnings("ignore", module="sklearn")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
