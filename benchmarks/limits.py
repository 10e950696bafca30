"""How near the hardware's limit a step is, how well the default chooses, and batches of small tasks."""

import argparse
import itertools
import warnings

import numpy as np
import torch

from torchsketchridge import PCG, CoordinateDescent, Exact, ridge
from torchsketchridge._backend.host import CPU
from torchsketchridge._backend.speeds import speeds
from torchsketchridge._plan import costs
from torchsketchridge._plan import solves as plan
from torchsketchridge._storage.base import Footprint

from . import workloads
from .measure import header, measure, row, timed


def step(options: argparse.Namespace) -> None:
    """The difference between two step counts leaves out the set-up."""
    X = torch.from_numpy(workloads.load(options, "resnet50", 8000)[0]).to(options.device)
    y = torch.randn(len(X), 10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        few, many = (measure(lambda n=n: ridge(X, y, 1e3, solver=PCG(0, max_steps=n)), 3).seconds for n in (2, 12))
    read = measure(X.sum, 9).seconds
    header("one step, ms", "one read of X, ms", "ratio")
    row(100 * (many - few), 1e3 * read, (many - few) / 10 / read)


def choice(options: argparse.Namespace) -> None:
    """The default beside each solver. Steps are cut off once they could never win."""
    warnings.simplefilter("ignore")
    header(
        "data",
        "n",
        "p",
        "k",
        "alpha / m",
        "dtype",
        "`Exact` s",
        "`PCG` s",
        "sweeps s",
        "default s",
        "its solver",
        "ratio",
    )
    ratios = []
    for features, (n, p) in zip(itertools.cycle(options.features), options.shapes):
        whole, labels = workloads.load(options, features, n)
        sample = np.ascontiguousarray(whole[:, np.sort(np.random.default_rng(0).permutation(whole.shape[1])[:p])])
        for dtype, k in [(np.float32, 1), (np.float32, 10), (np.float32, 100), (np.float32, 1000), (np.float64, 10)]:
            X = torch.from_numpy(sample.astype(dtype)).to(options.device)
            y = labels[:, :k] if k <= labels.shape[1] else torch.randn(n, k)
            for multiple in (10, 1, 0.01) if k < 1000 else (1,):
                steps = 2 + n // (6 * k + 20)
                solvers = Exact(), PCG(max_steps=steps), CoordinateDescent(max_steps=steps), None
                (*others, default), ran = race(X, y, multiple * workloads.mean_square(sample), solvers)
                ratios.append(default / min(others))
                row(features, n, X.shape[1], k, multiple, np.dtype(dtype).name, *others, default, ran, ratios[-1])
    print(f"\n{len(ratios)} cells: median {np.median(ratios):.2f}, worst {max(ratios):.2f}, ", end="")
    print(f"{sum(ratio > 1.25 for ratio in ratios)} over 1.25")


def race(X: torch.Tensor, y: object, alpha: float, solvers: tuple) -> tuple[list[float], str]:
    """Each solver's best time in turns, and what the last one ran. Short solves are noisy, and get more turns."""
    best, spent = [np.inf] * len(solvers), 0.0
    for turn in range(9):
        for index, solver in enumerate(solvers):
            if turn == 0 or best[index] < 2 * min(best) or solver is None:
                run = timed(lambda solver=solver: ridge(X, y, alpha, solver=solver, progress=False))
                best[index] = min(best[index], run.seconds if run.result.converged else np.inf)
                spent += run.seconds
        if turn and spent > 2:
            break
    return best, type(run.result.solver).__name__


def threads(options: argparse.Namespace) -> None:
    """What the plan expects of the headline workload on more cores. Nothing is timed."""
    n, p, request = 8000, 57_344, plan.Request(10, 1.0, 1e-3)
    facts = {"is_dual": True, "precision": torch.float32, "footprint": Footprint(4 * n * p, kernel_values=n * p)}
    facts |= {"speeds": speeds(CPU), "free_bytes": 16e9, "mean_eigenvalue": 1.0, "float64_rounding": 2e-13}
    header("threads", "that sweep", "rows in a block", "work between barriers, µs", "a barrier, µs", "the default")
    for count in (8, 32, 128):
        shape = costs.ProblemFacts(n_rows=n, n_columns=p, has_row_kernel=True, threads=count, **facts)
        height, team = plan.sweep_layout(shape, 10)
        times = costs.work_between_barriers(shape, 10, height, team), costs.barrier_seconds(10, height, team)
        first = plan.by_default(shape, request)[0]
        row(count, team, height, *(1e6 * seconds for seconds in times), first.algorithm.value)


def batch(options: argparse.Namespace) -> None:
    """64 few-shot tasks, forward and backward."""
    X = torch.randn(64, 25, 16_000, device=options.device, requires_grad=True)
    y = torch.eye(5, device=options.device).repeat(64, 5, 1)
    alpha = torch.tensor(50.0, device=options.device, requires_grad=True)

    def by_hand() -> torch.Tensor:
        lower = torch.linalg.cholesky(X @ X.mT + alpha * torch.eye(25, device=options.device))
        return X.mT @ torch.cholesky_solve(y, lower)

    queries = torch.randn(64, 15, 16_000, device=options.device)
    losses = {
        "of 15 queries": lambda coef: (queries @ coef).square().sum(),
        "‖coef‖²": lambda coef: coef.square().sum(),
    }
    header("64 tasks of 25 × 16,000, and a loss", "`ridge` ms", "batched Cholesky with no intercept, ms")
    for name, loss in losses.items():
        works = [
            lambda coef=coef, loss=loss: torch.autograd.grad(loss(coef()), (X, alpha))
            for coef in (lambda: ridge(X, y, alpha).coef, by_hand)
        ]
        row(name, *(1e3 * measure(work, 9).seconds for work in works))


def main() -> None:
    parts = {part.__name__: part for part in (step, choice, threads, batch)}
    parser = workloads.parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    parser.add_argument("--features", nargs="+", default=["resnet50", "vit"], help="taken in turn")
    parser.add_argument(
        "--shapes",
        nargs="+",
        type=lambda text: tuple(map(int, text.split("x"))),
        default=[(300, 6000), (1000, 3000), (1200, 24_000), (2500, 15_000), (4000, 10_000)],
    )
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
