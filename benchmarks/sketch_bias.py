"""The simulations on the theory page: one sketch's bias and variance, and the gain from `"min_variance"`."""

import warnings

import torch

from torchsketchridge import Sketch, ridge, sketch_covariance, theory

from .measure import header, row

DRAWS = 600


def bias_and_variance() -> None:
    X, y = torch.randn(20, 3000, dtype=torch.float64), torch.randn(20, dtype=torch.float64)
    alpha = float(X.var(0, correction=0).sum()) / 100
    exact, dimension = ridge(X, y, alpha).coef, theory.effective_dimension(X, alpha)
    print(f"d = {dimension:.1f}")
    header("size", "simulated over predicted variance", "bias", "with `debias`", "RMS error", "with `debias`")
    for multiple in (2, 10, 30, 100):
        size = round(multiple * dimension)
        solvers = (Sketch(size, scheme="column_norm", debias=debias) for debias in (False, True))
        draws = [torch.stack([ridge(X, y, alpha, solver=solver).coef for _ in range(DRAWS)]) for solver in solvers]
        predicted = sketch_covariance(X, y, alpha, size=size, scheme="column_norm").coef_variance().sum()
        biases = (f"{coefs.mean(0) @ exact / (exact @ exact) - 1:.0%}" for coefs in draws)
        errors = (float((coefs - exact).square().sum(1).mean().sqrt() / exact.norm()) for coefs in draws)
        row(f"{multiple}·d", float(draws[0].var(0).sum() / predicted), *biases, *errors)


def min_variance() -> None:
    header("row j scaled by j to the power", "variance saved")
    for power in (0, 0.5, 1, 2):
        X = torch.randn(40, 3000, dtype=torch.float64) * torch.arange(1.0, 41)[:, None] ** -power
        y, alpha = torch.randn(40, dtype=torch.float64), float(X.var(0, correction=0).sum()) / 100
        schemes = ("min_variance", "optimal")
        least, papers = (
            sketch_covariance(X, y, alpha, size=1000, scheme=name).coef_variance().sum() for name in schemes
        )
        row(-power, f"{1 - least / papers:.0%}")


if __name__ == "__main__":
    torch.manual_seed(0)
    warnings.simplefilter("ignore")  # small sketches diverge, and their variance is past the formula's reach
    bias_and_variance()
    min_variance()
