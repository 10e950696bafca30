"""Draw every speed-up in the tables of `docs/benchmarks.md`, so that the chart cannot disagree with them."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"
COLUMN = "speed-up"
_WIN, _LOSS = "#2a7f9e", "#d1495b"


class Bar(NamedTuple):
    section: str
    job: str
    speed_up: float


def bars_of(page: str) -> Iterator[Bar]:
    """Yield a bar for each row that has a speed-up. It is named by its first cell, up to any colon."""
    section, place = "", None
    for line in page.splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if not line.startswith("|"):
            section = line.removeprefix("## ") if line.startswith("## ") else section
            place = None
        elif COLUMN in cells:
            place = cells.index(COLUMN)
        elif place is not None and cells[place].strip("-"):
            yield Bar(section, cells[0].split(":")[0].replace("`", ""), float(cells[place].strip("*")))


def draw(axes: plt.Axes, bars: list[Bar]) -> None:
    """Draw the bars downwards, from a speed-up of 1, under a heading for each section."""
    height, ticks = 0.0, {}
    for section, members in itertools.groupby(bars, lambda bar: bar.section):
        height += 1.4
        axes.text(-0.02, height, section, weight="bold", ha="right", va="center", transform=axes.get_yaxis_transform())
        for bar in members:
            height += 1
            ticks[height] = bar.job
            drawn = axes.barh(height, bar.speed_up - 1, left=1, color=_WIN if bar.speed_up >= 1 else _LOSS)
            axes.bar_label(drawn, [f"{bar.speed_up:g}"], padding=2, fontsize=7)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.07, 70), ylim=(height + 1, 0.5), xlabel="the best rival's time over ours")
    axes.set_xticks([0.1, 0.3, 1, 3, 10, 30], ["0.1", "0.3", "1", "3", "10", "30"])
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.tick_params(which="both", left=False)
    axes.minorticks_off()
    axes.spines[["top", "right", "left"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart", type=Path, default=DOCS / "figures" / "speed_ups.png")
    options = parser.parse_args()
    bars = list(bars_of((DOCS / "benchmarks.md").read_text("utf-8")))
    starts = [number for number in range(1, len(bars)) if bars[number].section != bars[number - 1].section]
    middle = min(starts, key=lambda number: abs(2 * number - len(bars)))
    plt.rc("font", size=8)
    figure, panels = plt.subplots(1, 2, figsize=(11, 1 + 0.1 * len(bars)), layout="constrained")
    for axes, part in zip(panels, (bars[:middle], bars[middle:]), strict=True):
        draw(axes, part)
    figure.savefig(options.chart, dpi=110)


if __name__ == "__main__":
    main()
