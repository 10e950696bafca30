"""Measure the constants of the plan, and print them as they stand in `_backend/speeds.py` and `_plan/costs.py`."""

import argparse
import itertools

import numpy as np
import torch

from torchsketchridge import PCG, CoordinateDescent, ridge
from torchsketchridge._api.problem import SingleUseProblem
from torchsketchridge._plan import costs

from . import workloads
from .device_speeds import describe, measured_speeds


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
    print(describe(measured_speeds(torch.device(options.device))))
    print(f"krylov_steps = {fitted_steps(options, PCG())}")
    print(f"sweeps = {fitted_steps(options, CoordinateDescent())}")


if __name__ == "__main__":
    main()
