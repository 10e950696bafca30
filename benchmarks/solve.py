"""Time one solve beside its peers, and print time, extra memory and true error."""

import argparse
from pathlib import Path

import numpy as np
import torch

from torchsketchridge import SketchedRidgeHead, ridge
from torchsketchridge._backend import native

from . import peers, workloads
from .measure import Run, header, measure, megabytes, row, to_numpy, worst_error

PEERS = ["baseline", "sklearn-cholesky", "sklearn-lsqr", "sklearn-sparse_cg", "torch-cholesky", "himalaya", "rlaopt"]


def main() -> None:
    parser = workloads.parser(__doc__)
    parser.add_argument("--features", default="resnet50", choices=[*workloads.NETWORKS, "rocket", "generated"])
    parser.add_argument("--rows", type=int, default=8000)
    parser.add_argument("--alpha", type=float, default=1.0, help="as a multiple of the mean squared centred row norm")
    parser.add_argument("--targets", type=int, default=10, help="how many of the classes to fit")
    parser.add_argument("--device", default="cpu", help="on CUDA the baseline is torch's dual Cholesky")
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--accuracy", action="store_true", help="also score a head on cifar_test.npz")
    parser.add_argument("--chart", type=Path, help="draw the times to this file")
    options = parser.parse_args()

    X, y = workloads.load(options, options.features, options.rows)
    y, alpha = y[:, : options.targets].copy(), options.alpha * workloads.mean_square(X)
    exact = peers.reference(X, y, alpha)
    print(f"X is {X.shape[0]:,} × {X.shape[1]:,} ({megabytes(X.nbytes)} MB); k = {y.shape[1]}; alpha = {alpha:.4g}")
    print(f"Compiled kernels: {'on' if native.VECTOR_BYTES else 'off'}; threads: {torch.get_num_threads()}")

    tensors = [torch.from_numpy(array).to(options.device) for array in (X, y)]
    ours = measure(lambda: ridge(*tensors, alpha, progress=False), repeats=3)
    print(f"Ours: {ours.result.solver}, {ours.result.steps} steps, bound {float(ours.result.error_bound.max()):.1e}")
    runs = {"torchsketchridge": Run(ours.result.coef, ours.seconds, ours.extra_bytes)}
    header("solver", "seconds", "times ours", "extra MB", "true error")
    contenders = peers.contenders(X, y, alpha, exact, options.device)
    for name in ["torchsketchridge", *options.peers]:
        try:
            run = runs[name] = runs.get(name) or contenders[name]()
        except ImportError as error:
            row(name, f"not installed ({error.name})", "", "", "")
            continue
        memory = megabytes(run.extra_bytes) if run.extra_bytes else ""
        row(name, run.seconds, run.seconds / ours.seconds, memory, f"{worst_error(run.result, exact):.0e}")
    if options.accuracy:
        report_accuracy(options, X, y, alpha, exact)
    if options.chart:
        draw(runs, f"{X.shape[0]:,} × {X.shape[1]:,} {options.features} features, {y.shape[1]} targets", options.chart)


def report_accuracy(options: argparse.Namespace, X: np.ndarray, y: np.ndarray, alpha: float, exact: np.ndarray) -> None:
    test = np.load(options.data / "cifar_test.npz")
    features = workloads.network_features(test["images"], options.features)
    head = SketchedRidgeHead(*exact.shape, alpha).fit(X, y.argmax(1), progress=False)
    scores = {"head": to_numpy(head(torch.from_numpy(features))), "exact": (features - X.mean(0)) @ exact + y.mean(0)}
    for name, values in scores.items():
        print(f"Test accuracy, {name}: {(values.argmax(1) == test['labels']).mean():.2%}")


def draw(runs: dict[str, Run], title: str, path: Path) -> None:
    import matplotlib.pyplot as plt

    names = sorted(runs, key=lambda name: -runs[name].seconds)
    labels = [name.replace("baseline", "NumPy syrk + Cholesky").replace("-", " ") for name in names]
    colours = ["#d1495b" if name == "torchsketchridge" else "#9aa5b1" for name in names]
    figure, axes = plt.subplots(figsize=(7, 2.9), layout="constrained")
    axes.bar_label(axes.barh(labels, [runs[name].seconds for name in names], color=colours), fmt="%.1f s", padding=3)
    axes.set(title=title, xlabel=f"seconds to a relative error of {peers.TARGET_ERROR:g} or less")
    axes.margins(x=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
