"""Time against the number of rows, beside the baseline."""

from functools import partial

from torchsketchridge import ridge

from . import peers, workloads
from .measure import header, measure, row


def main() -> None:
    parser = workloads.parser(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 1000, 2000, 4000, 8000, 16_000])
    options = parser.parse_args()
    X, y = workloads.load(options, "resnet50", max(options.rows))
    header("rows", "ours, s", "baseline, s", "ratio")
    for rows in options.rows:
        problem = X[:rows], y[:rows], workloads.mean_square(X[:rows])
        ours = measure(partial(ridge, *problem, progress=False), 3).seconds
        theirs = measure(partial(peers.baseline, *problem)).seconds
        row(rows, ours, theirs, theirs / ours)


if __name__ == "__main__":
    main()
