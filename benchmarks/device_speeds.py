"""Measure a device's `Speeds`, which are the constants of the plan. This needs nothing but the package."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch

from torchsketchridge import PCG, ridge
from torchsketchridge._backend import factor, products
from torchsketchridge._backend.speeds import Speeds, speeds
from torchsketchridge._storage import open_storage

from .measure import timed


def seconds(work: Callable[[], object]) -> float:
    """Return the best time of three calls."""
    return min(timed(work).seconds for _ in range(3))


def step_latency(device: torch.device) -> float:
    """Return the time of a step of PCG on a matrix too small for its products to count."""
    X, y = torch.randn(500, 600, device=device), torch.randn(500, 4, device=device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        few, many = (seconds(lambda n=n: ridge(X, y, 1e-3, solver=PCG(0, max_steps=n))) for n in (2, 22))
    return (many - few) / 20


def measured_speeds(device: torch.device, is_quick: bool = False) -> Speeds:
    order = 400 if is_quick else 2500 if device.type == "cpu" else 8192
    X = torch.randn(order, 8 * order, device=device)
    square, thin = X[:, :order].contiguous(), torch.randn(X.shape[1], 32, device=device)
    double = square.double()
    gram = products.gram(X)
    sparse = open_storage((X[:, : 4 * order] > 2.3).float().to_sparse())
    sparse_flops = 64 * sparse.footprint(torch.float32).sparse_values
    flops = 2 * order**3 / seconds(lambda: products.matmul(square, square))
    return replace(
        speeds(device),
        flops=flops,
        bandwidth=X.nbytes / seconds(X.sum),
        latency=step_latency(device),
        thin_share=64 * X.numel() / seconds(lambda: products.matmul(X, thin)) / flops,
        blas_thin_share=20 * X.numel() / seconds(lambda: X @ thin[:, :10]) / flops,
        sparse_share=sparse_flops / seconds(lambda: sparse.times(thin[: 4 * order])) / flops,
        cholesky_share=order**3 / 3 / seconds(lambda: factor.shifted_cholesky(gram, 1.0)) / flops,
        eigh_flops=seconds(lambda: factor.eigh(gram)) * flops / order**3,
        float64_share=2 * order**3 / seconds(lambda: products.matmul(double, double)) / flops,
        rough_speed_up=seconds(lambda: products.gram(X)) / seconds(lambda: products.gram(X, speeds(device).rough)),
    )


def describe(found: Speeds) -> str:
    """Return the speeds as they would stand in `_backend/speeds.py`."""
    numbers = {name: value for name, value in vars(found).items() if name != "rough"}
    return f"Speeds({', '.join(f'{name}={value:.3g}' for name, value in numbers.items())})"
