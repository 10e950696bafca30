"""Measure the constants of the plan, and print them as they stand in `_backend/speeds.py` and `_plan/costs.py`."""

import argparse
import itertools
import warnings
from dataclasses import replace

import numpy as np
import torch

from torchsketchridge import PCG, CoordinateDescent, ridge
from torchsketchridge._api.problem import SingleUseProblem
from torchsketchridge._backend import factor, products
from torchsketchridge._backend.speeds import Speeds, speeds
from torchsketchridge._plan import costs
from torchsketchridge._storage import open_storage

from . import workloads
from .measure import measure


def measured_speeds(device: torch.device) -> Speeds:
    order = 2500 if device.type == "cpu" else 10_000
    X = torch.randn(order, 8 * order, device=device)
    square, thin = X[:, :order].contiguous(), torch.randn(X.shape[1], 32, device=device)
    gram = products.gram(X)
    sparse = open_storage((X[:, : 4 * order] > 2.3).float().to_sparse())

    def seconds(work: object) -> float:
        return measure(work, 3).seconds

    flops = 2 * order**3 / seconds(lambda: products.matmul(square, square))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        few, many = (
            seconds(lambda n=n: ridge(square[:500, :600], square[:500, :4], 1e-3, solver=PCG(0, max_steps=n)))
            for n in (2, 22)
        )
    sparse_flops = 64 * sparse.footprint(torch.float32).sparse_values
    return replace(
        speeds(device),
        flops=flops,
        bandwidth=X.nbytes / seconds(X.sum),
        latency=(many - few) / 20,
        thin_share=64 * X.numel() / seconds(lambda: products.matmul(X, thin)) / flops,
        blas_thin_share=20 * X.numel() / seconds(lambda: X @ thin[:, :10]) / flops,
        sparse_share=sparse_flops / seconds(lambda: sparse.times(thin[: 4 * order])) / flops,
        cholesky_share=order**3 / 3 / seconds(lambda: factor.shifted_cholesky(gram, 1.0)) / flops,
        rough_speed_up=seconds(lambda: products.gram(X)) / seconds(lambda: products.gram(X, speeds(device).rough)),
        eigh_flops=seconds(lambda: factor.eigh(gram)) * flops / order**3,
    )


def fitted_steps(options: argparse.Namespace, solver: object) -> costs.StepModel:
    """Least squares on the logarithms, over shapes, targets, alphas and tolerances."""
    terms, steps = [], []
    for features, (n, p) in itertools.product(options.features, [(800, 12_000), (2000, 5000), (4000, 20_000)]):
        whole, y = workloads.load(options, features, n)
        X = torch.from_numpy(whole[:, :: whole.shape[1] // p][:, :p].copy()).to(options.device)
        many = workloads.finer_classes(whole, y, 60)
        with SingleUseProblem("calibrate", X).opened() as problem:
            facts = problem.workspace.facts()
        for targets, ratio, tol in itertools.product((y[:, :1], y[:, :7], many), (10, 1, 0.1, 0.01), (1e-2, 1e-4)):
            alpha = ratio * facts.mean_eigenvalue
            terms.append(costs.StepModel.terms(facts, targets.shape[1], alpha, tol))
            steps.append(ridge(X, targets, alpha, solver=solver, tol=tol).steps)
    design = np.column_stack([np.ones(len(terms)), np.log(terms)])
    fit = np.linalg.lstsq(design, np.log(steps))[0]
    print(f"# the fit is within a factor of {np.exp((design @ fit - np.log(steps)).std()):.2f}, typically")
    return costs.StepModel(round(float(np.exp(fit[0])), 1), tuple(fit[1:].round(2).tolist()))


def main() -> None:
    parser = workloads.parser(__doc__)
    parser.add_argument("--features", nargs="+", default=["resnet50", "dinov2", "rocket"])
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    found = measured_speeds(torch.device(options.device))
    numbers = {name: value for name, value in vars(found).items() if name != "rough"}
    print(f"Speeds({', '.join(f'{name}={value:.3g}' for name, value in numbers.items())})")
    print(f"krylov_steps = {fitted_steps(options, PCG())}")
    print(f"sweeps = {fitted_steps(options, CoordinateDescent())}")


if __name__ == "__main__":
    main()
