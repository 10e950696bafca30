"""The head's probabilities beside logistic regression, and its time and memory on tall data."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression

from torchsketchridge import SketchedRidgeHead

from . import release, workloads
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


def probabilities(options: argparse.Namespace) -> None:
    X, y = map(torch.from_numpy, workloads.load(options, "resnet50", 6000))
    labels, pooled = y.argmax(1), X[:, -8192:].view(len(X), 2048, 4).mean(2)
    header("features", "model", "accuracy", "log loss", "seconds")
    for name, features in {"pooled": pooled, "wide": X}.items():
        train, new = features.split([4000, 2000])
        heads = {flag: SketchedRidgeHead(train.shape[1], 10, calibrate=flag) for flag in (False, True)}
        runs = release.in_turns(*(partial(head.fit, train, labels[:4000]) for head in heads.values()))
        results = {f"`calibrate={flag}`": (run.result(new), run.seconds) for flag, run in zip(heads, runs, strict=True)}
        peer = measure(partial(logistic_logits, train, labels[:4000], new))
        for model, (logits, seconds) in {**results, "logistic regression": (peer.result, peer.seconds)}.items():
            accuracy = (logits.argmax(1) == labels[4000:]).double().mean()
            row(name, model, f"{accuracy:.1%}", float(F.cross_entropy(logits, labels[4000:])), seconds)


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


def main() -> None:
    parts = {part.__name__: part for part in (probabilities, tall)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
