"""One command for a machine with a GPU: the CUDA tests, and our time beside torch's exact solve, in one report.

It downloads and compiles nothing, goes on after a failure, and keeps to a budget of time.
"""

import argparse
import platform
import subprocess
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

import torch

from torchsketchridge import ridge, ridge_cv
from torchsketchridge._backend.memory import free_bytes

from .measure import timed

SHAPES = [(2000, 20_000), (8000, 57_344), (20_000, 100_000), (50_000, 200_000)]
TEST_SECONDS, TOTAL_SECONDS = 220, 420
_BLOCK = 4096


def generated(rows: int, columns: int, device: torch.device) -> tuple[torch.Tensor, torch.Tensor, float]:
    """Centred random ReLU features, ten one-hot targets, and m. No second copy of X is ever held."""
    torch.manual_seed(0)
    inputs = torch.randn(rows, 256, device=device) * torch.arange(1, 257, device=device) ** -0.5
    X = (inputs @ torch.randn(256, columns, device=device)).sub_(1).relu_()
    X -= X.mean(0)
    scores = inputs @ torch.randn(256, 10, device=device) + torch.randn(rows, 10, device=device)
    m = sum(float(block.square().sum()) for block in X.split(512)) / rows
    return X, torch.nn.functional.one_hot(scores.argmax(1), 10).float(), m


def exact(X: torch.Tensor, y: torch.Tensor, alpha: float, tf32: bool) -> torch.Tensor:
    """Torch's dual Cholesky at its best: only half of the Gram matrix is formed, and X comes centred."""
    gram = X.new_zeros(len(X), len(X))
    torch.backends.cuda.matmul.fp32_precision = "tf32" if tf32 else "ieee"
    try:
        for start in range(0, len(X), _BLOCK):
            gram[start : start + _BLOCK, : start + _BLOCK] = X[start : start + _BLOCK] @ X[: start + _BLOCK].T
    finally:
        torch.backends.cuda.matmul.fp32_precision = "ieee"
    gram.diagonal().add_(alpha)
    lower = torch.linalg.cholesky(gram)
    del gram
    half = torch.linalg.solve_triangular(lower, y - y.mean(0), upper=False)
    return X.T @ torch.linalg.solve_triangular(lower.T, half, upper=True)


def error_bound(X: torch.Tensor, y: torch.Tensor, alpha: float, coef: torch.Tensor) -> float:
    """The norm of the gradient over alpha, in float64, is a bound that needs no reference. It is a loose one."""
    coef, gradient = coef.double(), -alpha * coef.double()
    for block, targets in zip(X.split(512), (y - y.mean(0)).split(512), strict=True):
        gradient += block.double().T @ (targets - block.double() @ coef)
    return float((gradient.norm(dim=0) / alpha / coef.norm(dim=0)).max())


def compare(rows: int, columns: int, device: torch.device) -> Iterator[str]:
    X, y, m = generated(rows, columns, device)
    reference = ridge(X, y, m, tol=1e-5, progress=False).coef  # which also warms the device up
    yield f"| {rows:,} × {columns:,} | the reference, error under {error_bound(X, y, m, reference):.0e} | | | |"
    works = {
        "`ridge`": lambda: ridge(X, y, m, progress=False).coef,
        "torch": lambda: exact(X, y, m, tf32=False),
        "torch with TF32": lambda: exact(X, y, m, tf32=True),
    }
    ours = None
    for name, work in works.items():
        try:
            run = timed(work)
            run = min(run, timed(work), key=lambda found: found.seconds) if run.seconds < 3 else run
        except torch.OutOfMemoryError:
            yield f"| | {name} | out of memory | | |"
            continue
        ours, error = ours or run.seconds, ((run.result - reference).norm(dim=0) / reference.norm(dim=0)).max()
        yield f"| | {name} | {run.seconds:.3g} | {run.seconds / ours:.2g} | {error:.0e} |"
    if rows <= 8000:
        run = timed(lambda: ridge_cv(X, y, progress=False))
        yield f"| | `ridge_cv`, by {run.result.cv} | {run.seconds:.3g} | | |"


def run_tests(device: torch.device, is_quick: bool) -> str:
    selection = ["-m", "cuda"] if device.type == "cuda" else ["-k", "cpu"]
    files = ["tests/problem/test_batch.py"] if is_quick else ["tests", "--continue-on-collection-errors"]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", *selection, *files]
    try:
        done = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[1], timeout=TEST_SECONDS)
    except subprocess.TimeoutExpired as stopped:
        return f"{(stopped.stdout or b'').decode()[-6000:]}\nStopped after {TEST_SECONDS} s."
    return (done.stdout + done.stderr).decode()[-6000:]


def report(device: torch.device, is_quick: bool) -> Iterator[str]:
    start = time.monotonic()
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    yield f"# {name}, torch {torch.__version__}\n\n```text\n{run_tests(device, is_quick)}\n```\n"
    yield "| shape | solver | seconds | times ours | error |\n|---|---|---|---|---|"
    for rows, columns in [(500, 4000)] if is_quick else SHAPES:
        if 4.4 * rows * columns > free_bytes(device) or time.monotonic() - start > TOTAL_SECONDS - 100:
            yield f"| {rows:,} × {columns:,} | left out, for want of memory or time | | | |"
            continue
        try:
            yield from compare(rows, columns, device)
        except Exception:
            yield f"\n```text\nFAILED\n{traceback.format_exc()}```\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--quick", action="store_true", help="a few tests, and one small shape")
    parser.add_argument("--report", type=Path, default=Path("gpu_report.md"))
    options, text = parser.parse_args(), ""
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device: install a CUDA build of it, or pass --device cpu.")
    for line in report(torch.empty(0, device=options.device).device, options.quick):
        print(line, flush=True)
        options.report.write_text(text := f"{text}{line}\n", "utf-8")
    sys.exit("FAILED" in text)


if __name__ == "__main__":
    main()
