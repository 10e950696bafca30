"""Time and memory when one size of a usual choice of alpha grows ten times, and twenty bands beside himalaya."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchsketchridge import ColumnBlocks, ridge_cv

from .jobs import features
from .measure import header, measure, megabytes, row, timed


@dataclass(frozen=True)
class Sizes:
    rows: int
    columns: int
    targets: int = 10
    alphas: int = 8
    groups: int = 20
    covariates: int = 2  # beside the intercept; each is the baseline of one group
    bands: int = 0


USUAL = {"wide": Sizes(300, 4000), "tall": Sizes(10_000, 40)}


def grown(sizes: Sizes) -> dict[str, tuple[Sizes, Sizes]]:
    """Return each way to grow, with the problem before and after."""
    ways = {
        name: (sizes, replace(sizes, **{name: 10 * getattr(sizes, name)})) for name in ("columns", "targets", "alphas")
    }
    many_groups = replace(sizes, groups=10 * sizes.groups)
    banded = replace(sizes, bands=2, covariates=0)
    return {
        "rows": (sizes, replace(many_groups, rows=10 * sizes.rows)),
        **ways,
        "groups": (sizes, many_groups),
        "group size": (sizes, replace(sizes, rows=10 * sizes.rows)),
        "covariates": (sizes, replace(sizes, covariates=10 * sizes.covariates)),
        "bands": (banded, replace(banded, bands=20)),
    }


def choice(sizes: Sizes) -> Callable[[], object]:
    """Return a call that leaves out one group at a time, on data of these sizes."""
    X = features(sizes.rows, sizes.columns)
    y = X[:, :20] @ torch.randn(20, sizes.targets) + 5 * torch.randn(sizes.rows, sizes.targets)
    groups = torch.arange(sizes.rows) * sizes.groups // sizes.rows
    alphas = float(X.var(0).sum()) * np.logspace(-2, 2, sizes.alphas)
    if sizes.bands:
        return lambda: ridge_cv(ColumnBlocks(*X.chunk(sizes.bands, 1)), y, alphas, groups=groups, alpha_per_block=True)
    baselines = (groups[:, None] == torch.arange(sizes.covariates)).float()
    return lambda: ridge_cv(ColumnBlocks(baselines, X), y, alphas, groups=groups, penalty_factor=[0, 1])


def growth(scale: float) -> None:
    header("X", "ten times the", "before, s", "after, s", "ratio", "before, MB", "after, MB")
    for shape, usual in USUAL.items():
        usual = replace(usual, rows=max(200, int(scale * usual.rows)), columns=max(40, int(scale * usual.columns)))
        choice(usual)()
        for name, pair in grown(usual).items():
            before, after = (measure(choice(sizes)) for sizes in pair)
            sizes = megabytes(before.extra_bytes), megabytes(after.extra_bytes)
            row(shape, name, before.seconds, after.seconds, after.seconds / before.seconds, *sizes)


def bands(rows: int, count: int, width: int, most_draws: int) -> None:
    """Give himalaya's random search more and more draws, until it reaches our loss on the same folds."""
    from himalaya.backend import set_backend
    from himalaya.kernel_ridge import solve_multiple_kernel_ridge_random_search
    from sklearn.model_selection import KFold

    set_backend("torch")
    blocks = [features(rows, width, seed) for seed in range(count)]
    blocks = [block - block.mean(0) for block in blocks]
    signal = sum(block @ torch.randn(width, 1) / (1 + number) ** 2 for number, block in enumerate(blocks))
    y = signal + signal.std() * torch.randn(rows, 1)
    alphas = float(blocks[0].var(0).sum()) * np.logspace(-2, 3, 11)
    options = {"cv": KFold(5), "fit_intercept": False}
    ours = timed(lambda: ridge_cv(ColumnBlocks(*blocks), y, count * alphas, alpha_per_block=True, **options))
    loss = float(ours.result.losses.min())
    header(f"{count} bands", "seconds", "held-out squared error")
    row("`ridge_cv`", ours.seconds, f"{loss:.5g}")

    def search(draws: int) -> float:
        kernels = torch.stack([block @ block.T for block in blocks])
        found = solve_multiple_kernel_ridge_random_search(
            kernels, y, n_iter=draws, alphas=alphas, random_state=0, progress_bar=False, **options
        )
        return -float(found[2].max())

    for draws in (draws for draws in (10, 30, 100, 300, 1000, 3000) if draws <= most_draws):
        theirs = timed(lambda draws=draws: search(draws))
        row(f"himalaya, {draws} draws", theirs.seconds, f"{theirs.result:.5g}")
        if theirs.result <= loss:
            break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["growth", "bands"], help="growth, bands, or both")
    parser.add_argument("--scale", type=float, default=1.0, help="of the usual rows and columns")
    parser.add_argument("--draws", type=int, default=1000, help="the most that himalaya is given")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # about the edge of a grid
    torch.manual_seed(0)
    if "growth" in options.parts:
        growth(options.scale)
    if "bands" in options.parts:
        bands(int(200 * options.scale), 20, 50, options.draws)


if __name__ == "__main__":
    main()
