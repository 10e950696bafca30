"""Time one solve beside its peers, and print time, extra memory and true error."""

import argparse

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


def report_accuracy(options: argparse.Namespace, X: np.ndarray, y: np.ndarray, alpha: float, exact: np.ndarray) -> None:
    test = np.load(options.data / "cifar_test.npz")
    features = workloads.network_features(test["images"], options.features)
    head = SketchedRidgeHead(*exact.shape, alpha).fit(X, y.argmax(1), progress=False)
    scores = {"head": to_numpy(head(torch.from_numpy(features))), "exact": (features - X.mean(0)) @ exact + y.mean(0)}
    for name, values in scores.items():
        print(f"Test accuracy, {name}: {(values.argmax(1) == test['labels']).mean():.2%}")


if __name__ == "__main__":
    main()
