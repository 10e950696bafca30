"""The head on wide feature maps, on tall data, and in continual learning. `benchmarks.accuracy` has more probes."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression

from torchsketchridge import Accumulator, SketchedRidgeHead

from . import probes, release, workloads
from .measure import header, measure, megabytes, row


def logistic_logits(X: torch.Tensor, labels: torch.Tensor, new: torch.Tensor) -> torch.Tensor:
    """Its penalty is tuned on a fifth of the rows. Wide X is first rotated, exactly, into the span of its rows."""
    X, new = X - X.mean(0), new - X.mean(0)
    if X.shape[1] > len(X):
        values, vectors = torch.linalg.eigh((X @ X.T).double())
        basis = (vectors[:, 1:] * values[1:].rsqrt()).float()
        X, new = X @ X.T @ basis, new @ X.T @ basis
    unit, cut = X.square().sum(1).mean().sqrt(), len(X) * 4 // 5

    def logits(strength: float, stop: int, rows: torch.Tensor) -> torch.Tensor:
        model = LogisticRegression(C=strength, max_iter=300).fit(X[:stop] / unit, labels[:stop])
        return torch.from_numpy(model.decision_function(rows / unit))

    best = min(np.logspace(0, 3, 7), key=lambda strength: F.cross_entropy(logits(strength, cut, X[cut:]), labels[cut:]))
    return logits(best, len(X), new)


def wide(options: argparse.Namespace) -> None:
    X, y = map(torch.from_numpy, workloads.load(options, "resnet50", 6000))
    (train, new), labels = X.split([4000, 2000]), y.argmax(1)
    heads = {flag: SketchedRidgeHead(X.shape[1], 10, calibrate=flag) for flag in (False, "auto")}
    runs = release.in_turns(*(partial(head.fit, train, labels[:4000]) for head in heads.values()))
    results = {f"`calibrate={flag!r}`": (run.result(new), run.seconds) for flag, run in zip(heads, runs, strict=True)}
    peer = measure(partial(logistic_logits, train, labels[:4000], new))
    header("model", "accuracy", "log loss", "seconds")
    for model, (logits, seconds) in {**results, "logistic regression": (peer.result, peer.seconds)}.items():
        accuracy = (logits.argmax(1) == labels[4000:]).double().mean()
        row(model, f"{accuracy:.1%}", float(F.cross_entropy(logits, labels[4000:])), seconds)


def batches(rows: int, width: int) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """A thousand classes. The noise is drawn once, and shifted, so that making a batch takes next to no time."""
    centres, noise = 0.1 * torch.randn(1000, width), torch.randn(1 << 22)
    for start in range(0, rows, 500):
        labels = torch.randint(1000, (min(500, rows - start),))
        offset = int(torch.randint(len(noise) - 500 * width, ()))
        yield centres[labels] + noise[offset : offset + len(labels) * width].view(-1, width), labels


def tall(options: argparse.Namespace) -> None:
    header("rows", "features", "seconds", "extra MB")
    for rows, width in [(50_000, 256), (1_280_000, 2048)]:
        run = measure(partial(SketchedRidgeHead(width, 1000).fit_loader, batches(rows, width), progress=False))
        row(f"{rows:,}", width, run.seconds, megabytes(run.extra_bytes))


def _tasks_by_head(tasks: list[tuple[torch.Tensor, torch.Tensor]], classes: int) -> torch.Tensor:
    seen = Accumulator(tasks[0][0].shape[1], keep_rows=False)
    head = SketchedRidgeHead(seen.in_features, classes)
    for features, labels in tasks:
        for batch in zip(features.split(128), labels.split(128), strict=True):
            seen.update(*batch)
        head.fit(seen, progress=False)
    return torch.cat([head.weight.T, head.bias[None]])


def _tasks_by_hand(tasks: list[tuple[torch.Tensor, torch.Tensor]], classes: int) -> torch.Tensor:
    """As in RanPAC, alpha is chosen on a fifth of each new task. Float32 serves, at the alphas where it can."""
    width = tasks[0][0].shape[1]
    gram, cross = torch.zeros(width, width), torch.zeros(width, classes)

    def solve(alpha: float) -> torch.Tensor:
        shifted = gram.clone()
        shifted.diagonal().add_(alpha)
        lower, failure = torch.linalg.cholesky_ex(shifted)
        return torch.cholesky_solve(cross, lower) if failure == 0 else torch.full_like(cross, 1e9)

    for features, labels in tasks:
        parts = (F.one_hot(labels, classes).float(), features)
        (y_held_out, y), (held_out, X) = (part.tensor_split([len(labels) // 5]) for part in parts)
        gram.addmm_(X.T, X), cross.addmm_(X.T, y)
        errors = {alpha: F.mse_loss(held_out @ solve(alpha), y_held_out) for alpha in np.logspace(-1, 7, 9)}
        gram.addmm_(held_out.T, held_out), cross.addmm_(held_out.T, y_held_out)
        coef = solve(min(errors, key=errors.get))
    return F.pad(coef, (0, 0, 0, 1))


def continual(options: argparse.Namespace) -> None:
    """Classes arrive in five tasks, through a random projection to 5,000 features. It needs `--data`."""
    header("features", "classes", "learner", "accuracy", "seconds", "extra MB")
    for probe in probes.vision(options):
        if (probe.name, probe.classes) not in (("ResNet-50, stage 3", 10), ("ResNet-50, views", 1000)):
            continue
        (X, labels), (new, new_labels) = probe.split()
        projection = torch.randn(X.shape[1], 5000, generator=torch.Generator().manual_seed(0))
        X, new = ((F.layer_norm(rows, rows.shape[1:]) @ projection).relu_() for rows in (X, new))
        task_of = labels * 5 // probe.classes
        tasks = [(X[task_of == task], labels[task_of == task]) for task in range(5)]
        for name, learn in {"the head": _tasks_by_head, "by hand": _tasks_by_hand}.items():
            run = measure(partial(learn, tasks, probe.classes))
            hits = (F.pad(new, (0, 1), value=1) @ run.result).argmax(1) == new_labels
            row(probe.name, probe.classes, name, f"{hits.double().mean():.1%}", run.seconds, megabytes(run.extra_bytes))


def main() -> None:
    parts = {part.__name__: part for part in (wide, tall, continual)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    options = parser.parse_args()
    if options.data is None:
        options.parts = [name for name in options.parts if name != "continual"]
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
