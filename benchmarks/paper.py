"""Redraw Figures 1 to 16 of Li & Niu: error and time against r, λ, m and r₀, for the paper's six schemes."""

import argparse
import csv
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import tqdm

from torchsketchridge import ConvergenceWarning, Exact, Sketch, ridge

from .measure import timed

SCHEMES = {
    "UNI": "uniform",
    "COL": "column_norm",
    "LEV": "leverage",
    "RLEV": "ridge_leverage",
    "OPL": "optimal",
    "NOPL": "near_optimal",
}
AXES = {"r": "sketch size r", "alpha": "penalty λ", "m": "steps m", "r0": "pilot size r₀"}
MEASURES = {"estimation": "estimation error", "prediction": "prediction error", "seconds": "seconds"}
Data = tuple[np.ndarray, np.ndarray]


def example_1(_: Path | None) -> Data:
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((500, 20_000)), full_matrices=False)
    A = left * (9 * np.arange(1.0, 501) ** -8) @ right
    return A, A @ rng.standard_normal(20_000) + rng.standard_normal(500)


def example_2(_: Path | None) -> Data:
    rng = np.random.default_rng(0)
    diagonal = (1 - np.arange(500) / 20_000) ** np.arange(1, 501)
    A = rng.standard_normal((500, 500)) * diagonal @ np.linalg.qr(rng.standard_normal((20_000, 500)))[0].T
    A += 1e-4 * rng.standard_normal(A.shape)
    return A, A @ rng.standard_normal(20_000) + 0.5 * rng.standard_normal(500)


def real(name: str, rows: int | None = None) -> Callable[[Path], Data]:
    def load(folder: Path) -> Data:
        data = np.load(folder / f"{name}.npz")
        X, y = data["X"][:rows].astype(float), data["y"][:rows].astype(float)
        return X - X.mean(0), y - y.mean()

    return load


@dataclass(frozen=True)
class Experiment:
    """One of the paper's tables: the settings held fixed, and the range of each when it is the one that varies."""

    title: str
    load: Callable[..., Data]
    fixed: dict[str, int]
    ranges: dict[str, tuple[int, int]]
    size_beside_pilots: int
    needs_folder: bool = False

    def settings(self, axis: str, points: int) -> list[dict[str, int]]:
        fixed = self.fixed | ({"r": self.size_beside_pilots} if axis == "r0" else {})
        return [fixed | {axis: int(value)} for value in np.linspace(*self.ranges[axis], points).round()]


EXPERIMENTS = [
    Experiment(
        "Example 1",
        example_1,
        {"r": 1000, "alpha": 10, "m": 3, "r0": 100},
        {"r": (500, 5000), "alpha": (1, 50), "m": (1, 15), "r0": (100, 2000)},
        2000,
    ),
    Experiment(
        "Example 2",
        example_2,
        {"r": 5000, "alpha": 20, "m": 15, "r0": 2000},
        {"r": (3000, 10_000), "alpha": (1, 200), "m": (1, 30), "r0": (500, 20_000)},
        5000,
    ),
    Experiment(
        "nakayama, standing in for the RNA-Seq set",
        real("nakayama"),
        {"r": 8000, "alpha": 10, "m": 16, "r0": 5000},
        {"r": (5000, 10_000), "alpha": (1, 50), "m": (1, 26), "r0": (1000, 20_531)},
        8000,
        needs_folder=True,
    ),
    Experiment(
        "Gisette, 100 rows",
        real("gisette", 100),
        {"r": 2000, "alpha": 10, "m": 10, "r0": 900},
        {"r": (1000, 5000), "alpha": (1, 50), "m": (1, 26), "r0": (500, 5000)},
        2000,
        needs_folder=True,
    ),
]


def trial(data: Data, setting: dict[str, int], scheme: str, replications: int) -> dict[str, float]:
    """The medians over replications. Errors are relative to the exact ridge solution and its fitted values."""
    # Torch finds the errors, since NumPy's threads would spin on and slow the next timed call.
    A, y = map(torch.from_numpy, data)
    alpha = setting["alpha"]
    exact = A.T @ torch.linalg.solve(A @ A.T + alpha * torch.eye(len(A), dtype=A.dtype), y)
    solver = Exact()
    if scheme in SCHEMES:
        solver = Sketch(
            setting["r"], scheme=SCHEMES[scheme], steps=setting["m"], pilot_size=setting["r0"], safeguard=False
        )
    generator, results = torch.Generator().manual_seed(0), []
    for _ in range(replications):
        run = timed(lambda: ridge(A, y, alpha, solver=solver, fit_intercept=False, generator=generator, progress=False))
        error = run.result.coef - exact
        norms = [float(vector.norm()) for vector in (error, exact, A @ error, A @ exact)]
        results.append([norms[0] / norms[1], norms[2] / norms[3], run.seconds])
    return dict(zip(MEASURES, np.median(results, 0), strict=True))


def draw(records: list[dict], panels: list[tuple[str, str]], title: str, path: Path) -> None:
    figure, all_axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    for axes, (axis, measure) in zip(all_axes, panels, strict=True):
        for number, scheme in enumerate([*SCHEMES, "exact"] if measure == "seconds" else SCHEMES):
            points = [(r[axis], r[measure]) for r in records if (r["axis"], r["scheme"]) == (axis, scheme)]
            style = (
                {"color": "k", "ls": "--"} if scheme == "exact" else {"color": f"C{number}", "marker": "osv^D*"[number]}
            )
            if points:
                axes.semilogy(*zip(*points, strict=True), label=scheme, markersize=5, **style)
        axes.set(xlabel=AXES[axis], ylabel=MEASURES[measure])
        axes.grid(alpha=0.3)
    figure.legend(*all_axes[-1].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def reproduce(number: int, options: argparse.Namespace) -> list[dict]:
    experiment = EXPERIMENTS[number]
    data = experiment.load(options.data)
    trials = [
        (axis, setting, scheme)
        for axis in AXES
        for setting in experiment.settings(axis, options.points)
        for scheme in [*(("OPL", "NOPL") if axis == "r0" else SCHEMES), "exact"]
    ]
    records = [
        {"data": experiment.title, "axis": axis, "scheme": scheme, **setting}
        | trial(data, setting, scheme, options.replications)
        for axis, setting, scheme in tqdm(trials, desc=experiment.title)
    ]
    figures = [[(axis, measure) for axis in ("r", "alpha", "m")] for measure in MEASURES]
    for figure, panels in enumerate([*figures, [("r0", measure) for measure in MEASURES]], 4 * number + 1):
        title = f"Figure {figure}: {experiment.title} (median of {options.replications})"
        draw(records, panels, title, options.out / f"figure_{figure:02}.png")
    return records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder with nakayama.npz and gisette.npz, for Figures 9 to 16")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="for the figures and medians.csv")
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--points", type=int, default=6, help="on each axis")
    parser.add_argument("--quick", action="store_true", help="one replication, at the two ends of each axis")
    options = parser.parse_args()
    if options.quick:
        options.replications, options.points = 1, 2
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", ConvergenceWarning)  # divergence shows in the figures
    records = []
    for number, experiment in enumerate(EXPERIMENTS):
        if experiment.needs_folder and options.data is None:
            print(f"Skipping {experiment.title}: it needs --data.")
        else:
            records += reproduce(number, options)
    with open(options.out / "medians.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)


if __name__ == "__main__":
    main()
