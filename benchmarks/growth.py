"""Time against the number of rows, beside the baseline."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt

from torchsketchridge import ridge

from . import peers, workloads
from .measure import header, measure, row


def main() -> None:
    parser = workloads.parser(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 1000, 2000, 4000, 8000, 16_000])
    parser.add_argument("--chart", type=Path, help="draw the times to this file")
    options, ours, theirs = parser.parse_args(), [], []
    X, y = workloads.load(options, "resnet50", max(options.rows))
    header("rows", "ours, s", "baseline, s", "ratio")
    for rows in options.rows:
        problem = X[:rows], y[:rows], workloads.mean_square(X[:rows])
        ours.append(measure(partial(ridge, *problem, progress=False), 3).seconds)
        theirs.append(measure(partial(peers.baseline, *problem)).seconds)
        row(rows, ours[-1], theirs[-1], theirs[-1] / ours[-1])
    if options.chart:
        figure, axes = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
        axes.loglog(options.rows, theirs, "o-", color="#9aa5b1", label="NumPy syrk + Cholesky")
        axes.loglog(options.rows, ours, "o-", color="#d1495b", label="torchsketchridge")
        axes.set(xlabel=f"rows, of {X.shape[1]:,} features", ylabel="seconds")
        axes.set_xticks(options.rows, [f"{rows:,}" for rows in options.rows])
        axes.set_xticks([], minor=True)
        axes.legend()
        figure.savefig(options.chart, dpi=130)


if __name__ == "__main__":
    main()
