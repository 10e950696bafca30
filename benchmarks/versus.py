"""Variants of the headline workload, beside the baseline or another checkout of the package in one process."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchsketchridge

from . import peers, release, workloads
from .measure import header, megabytes, row, to_numpy, worst_error

Case = tuple[str, Any, Any, float]


def deep(options: argparse.Namespace) -> Iterator[Case]:
    X, y = workloads.load(options, "resnet50", 8000)
    m = workloads.mean_square(X)
    yield from [("headline", X, y, m), ("alpha = m/10", X, y, m / 10), ("one target", X, y[:, :1], m)]


def classes(options: argparse.Namespace) -> Iterator[Case]:
    X, y = workloads.load(options, options.features, 8000)
    m = workloads.mean_square(X)
    yield from ((f"{count:,} classes", X, workloads.finer_classes(X, y, count), m) for count in options.classes)


def larger(options: argparse.Namespace) -> Iterator[Case]:
    X, y = workloads.load(options, "resnet50", 16_000)
    yield "16,000 rows", X, y, (m := workloads.mean_square(X))
    if (path := options.cache / "resnet50.npy").exists():
        del X
        yield "16,000 rows, mapped", np.load(path, mmap_mode="r")[:16_000], y, m


def others(options: argparse.Namespace) -> Iterator[Case]:
    for name, rows, share in (("dinov2", 8000, 1), ("vit", 8000, 1), ("rocket", 8926, 0.1)):
        X, y = workloads.load(options, name, rows)
        yield name, X, y, share * workloads.mean_square(X)


def narrow(options: argparse.Namespace) -> Iterator[Case]:
    """The same small integers in each dtype, so that one reference serves them all."""
    X, y = workloads.load(options, "resnet50", 8000)
    X = torch.from_numpy(X).mul_(8 / float(X[:100].std())).round_().clamp_(0, 127)
    m = workloads.mean_square(X.numpy())
    for dtype in (torch.float32, torch.bfloat16, torch.float16, torch.int8, torch.uint8):
        yield str(dtype), X.to(dtype), y, m


def text(options: argparse.Namespace) -> Iterator[Case]:
    X, y = workloads.tfidf(options)
    yield from ((f"TF-IDF, alpha = {alpha}", X, y, alpha) for alpha in (1.0, 0.1))


def compare(name: str, works: list[Callable[[], Any]], turns: int, repeats: int = 1, exact: Any = None) -> None:
    ours, *theirs = release.in_turns(*works, turns=turns, repeats=repeats)
    solution = getattr(ours.result, "solution", ours.result)
    error = "" if exact is None else f"{worst_error(solution.coef, exact):.0e}"
    beside = (theirs[0].seconds, theirs[0].seconds / ours.seconds) if theirs else ("", "")
    report = type(solution.solver).__name__, solution.steps, solution.passes, megabytes(ours.extra_bytes), error
    row(name, ours.seconds, *beside, *report)


def main() -> None:
    parts = {part.__name__: part for part in (deep, classes, larger, others, narrow, text)}
    parser = workloads.parser(__doc__)
    parser.add_argument("other", type=Path, nargs="?", help="another checkout, with its kernels built")
    parser.add_argument("--parts", nargs="+", default=[*parts, "choice", "task"], choices=[*parts, "choice", "task"])
    parser.add_argument("--features", default="resnet50", help="for the parts classes and choice")
    parser.add_argument("--classes", nargs="+", type=int, default=[100, 1000])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--baseline", action="store_true", help="time the fastest exact solve as the other side")
    parser.add_argument("--errors", action="store_true", help="also solve each to 1e-5, and compare")
    options = parser.parse_args()
    packages = [torchsketchridge, release.load(options.other)] if options.other else [torchsketchridge]
    warnings.filterwarnings("ignore", "The given NumPy array")
    header("workload", "seconds", "other", "ratio", "solver", "steps", "passes", "extra MB", "error")
    for name, X, y, alpha in (case for part in options.parts if part in parts for case in parts[part](options)):
        ours, *theirs = (partial(package.ridge, X, y, alpha, tol=1e-3, progress=False) for package in packages)
        ours = partial(ours, dtype=torch.float32) if X.dtype in (torch.int8, torch.uint8) else ours
        exact = to_numpy(ours(tol=1e-5).coef) if options.errors else None
        if options.baseline and isinstance(X, np.ndarray):
            theirs = [partial(peers.baseline, X, y, alpha)]
        compare(name, [ours, *theirs], options.turns, exact=exact)
    if "choice" in options.parts:
        X, y = workloads.load(options, options.features, 8000)
        for targets in (y, workloads.finer_classes(X, y, 100)):
            works = [partial(package.ridge_cv, X, targets, progress=False) for package in packages]
            compare(f"{targets.shape[1]} classes, choosing alpha", works, options.turns)
    if "task" in options.parts:
        X, y = torch.randn(25, 1600), torch.eye(5).repeat(5, 1)
        compare("25 × 1,600", [partial(package.ridge, X, y, 50.0) for package in packages], 5, repeats=100)


if __name__ == "__main__":
    main()
