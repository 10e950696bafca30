"""Sparse, mapped and generated X, and how time and memory grow with its size."""

import argparse
import math

import numpy as np
import scipy.sparse as sp
import torch

from torchsketchridge import PCG, LazyColumns, Sketch, ridge

from . import peers, workloads
from .measure import header, measure, megabytes, row, to_numpy, worst_error


def sparse(options: argparse.Namespace) -> None:
    (X, y), alpha = workloads.tfidf(options), 0.1
    exact = peers.Ridge(alpha, solver="sparse_cg", tol=1e-7).fit(X, y).coef_.T
    header("sparse", "dtype", "seconds", "true error")
    for matrix in (X, X.astype(np.float32)):
        runs = {"ours": measure(lambda matrix=matrix: ridge(matrix, y, alpha, tol=1e-3, progress=False).coef, 3)}
        runs |= {name: peers.scikit_learn(matrix, y, alpha, name, exact) for name in ("sparse_cg", "lsqr")}
        for name, run in runs.items():
            row(name, matrix.dtype, run.seconds, f"{worst_error(run.result, exact):.0e}")
    # liblinear penalises an intercept, so both go without one.
    exact = peers.Ridge(alpha, solver="sparse_cg", tol=1e-7, fit_intercept=False).fit(X, y).coef_.T
    ours = measure(lambda: ridge(X, y, alpha, tol=1e-3, fit_intercept=False, progress=False).coef, 3)
    for name, run in {"ours": ours, "liblinear": peers.liblinear(X, y, alpha, exact)}.items():
        row(f"{name}, no intercept", X.dtype, run.seconds, f"{worst_error(run.result, exact):.0e}")


def very_wide(options: argparse.Namespace) -> None:
    """20 million columns. The error is measured by the gradient, which bounds it."""
    rng = np.random.default_rng(0)
    index = np.repeat(np.arange(5000), 400), (rng.zipf(1.1, 2_000_000) * 7919) % 20_000_000
    X, y = sp.csr_matrix((np.ones(2_000_000), index), (5000, 20_000_000)).sign(), rng.standard_normal(5000)
    header("5,000 × 20,000,000", "seconds", "extra MB", "error at most")
    for name, solver in [("default", None), ("`PCG(500)`", PCG(500))]:
        run = measure(lambda solver=solver: ridge(X, y, 100.0, solver=solver, progress=False))
        coef = to_numpy(run.result.coef)
        gradient = X.T @ (y - X @ coef - float(run.result.intercept)) - 100 * coef
        row(
            name,
            run.seconds,
            megabytes(run.extra_bytes),
            f"{np.linalg.norm(gradient) / 100 / np.linalg.norm(coef):.0e}",
        )


def mapped(options: argparse.Namespace) -> None:
    """The file is in the page cache, so these times leave out the disk. The passes say what a disk would add."""
    X, y = workloads.load(options, "resnet50", options.rows)
    alpha, path = workloads.mean_square(X), options.cache / "mapped.npy"
    in_memory = to_numpy(ridge(X, y, alpha, tol=1e-5, progress=False).coef)
    path.parent.mkdir(parents=True, exist_ok=True)
    header("memory map", "file MB", "seconds", "own MB", "passes", "distance from the float32 solution")
    for dtype, order in [("float32", "C"), ("float32", "F"), ("float16", "C"), ("float16", "F")]:
        file = np.lib.format.open_memmap(path, "w+", dtype, X.shape, fortran_order=order == "F")
        for start in range(0, X.shape[1], 256):
            file[:, start : start + 256] = X[:, start : start + 256]
        file.flush()
        file = np.load(path, mmap_mode="r")
        run = measure(lambda file=file: ridge(file, y, alpha, progress=False))
        distance = f"{worst_error(run.result.coef, in_memory):.0e}"
        row(
            f"{dtype}, {order}",
            megabytes(file.nbytes),
            run.seconds,
            megabytes(run.extra_bytes),
            run.result.passes,
            distance,
        )
        path.unlink()


def hdf5(options: argparse.Namespace) -> None:
    """Beside a memory map of the same values. All the files are in the page cache."""
    import h5py

    X, y = workloads.load(options, "resnet50", options.rows)
    alpha, path = workloads.mean_square(X), options.cache / "features.h5"
    np.save(path.with_suffix(".npy"), X)
    header("file", "seconds", "own MB", "passes")

    def solve(name: str, stored: object) -> None:
        run = measure(lambda: ridge(stored, y, alpha, progress=False))
        row(name, run.seconds, megabytes(run.extra_bytes), run.result.passes)

    solve("memory map", np.load(path.with_suffix(".npy"), mmap_mode="r"))
    path.with_suffix(".npy").unlink()
    for name, chunks in {"HDF5, in one piece": None, "HDF5, in chunks of 1,000 × 256": (1000, 256)}.items():
        with h5py.File(path, "w") as file:
            solve(name, file.create_dataset("X", data=X, chunks=chunks))
        path.unlink()


def lazy(options: argparse.Namespace) -> None:
    """Two million random Fourier features of time series."""
    rows, width = 2000, 2_000_000
    if options.data:
        data = np.load(options.data / "electric_devices.npz")
        chosen = np.random.default_rng(0).permutation(len(data["y_train"]))[:rows]
        inputs, y = torch.tensor(data["X_train"][chosen]).float(), workloads.one_hot(data["y_train"][chosen])
    else:
        inputs, y = map(torch.from_numpy, workloads.generated(rows, 96))
    # The sum of one direction from each of two tables gives every column its own, from little memory.
    tables = torch.randn(2, math.isqrt(width) + 1, inputs.shape[1]) / (2 * inputs.var(0).sum()).sqrt()
    made = [0]

    def columns(index: torch.Tensor) -> torch.Tensor:
        made[0] += len(index)
        directions = tables[0, index // tables.shape[1]] + tables[1, index % tables.shape[1]]
        return torch.addmm((index % 64) * (math.pi / 32), inputs, directions.T).cos_()

    X, exact = LazyColumns(columns, (rows, width), dtype=torch.float32), None
    header("2,000 × 2,000,000", "seconds", "extra MB", "columns made / p", "error bound", "distance from the default")
    for name, solver in [("default", None), ("`Sketch(50_000, scheme='uniform')`", Sketch(50_000, scheme="uniform"))]:
        made[0] = 0
        run = measure(lambda solver=solver: ridge(X, y, width / 4, solver=solver, progress=False))
        exact = to_numpy(run.result.coef) if exact is None else exact
        errors = float(run.result.error_bound.max()), worst_error(run.result.coef, exact)
        row(name, run.seconds, megabytes(run.extra_bytes), made[0] / width, *(f"{error:.0e}" for error in errors))


def scaling(options: argparse.Namespace) -> None:
    header("generated", "X MB", "seconds", "extra MB", "solver", "steps")
    for shape in [(2000, 20_000), (20_000, 20_000), (2000, 200_000)]:
        X, y = workloads.generated(*shape)
        alpha = workloads.mean_square(X)
        run = measure(lambda X=X, y=y, alpha=alpha: ridge(X, y, alpha, progress=False), 3)
        solved = type(run.result.solver).__name__, run.result.steps
        row(f"{shape[0]:,} × {shape[1]:,}", megabytes(X.nbytes), run.seconds, megabytes(run.extra_bytes), *solved)


def main() -> None:
    parts = {part.__name__: part for part in (sparse, very_wide, mapped, hdf5, lazy, scaling)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    parser.add_argument("--rows", type=int, default=16_000, help="of the memory map")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
