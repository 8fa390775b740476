"""Draw docs/error_map.png from the stored error map: python -m benchmarks.error_figure."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from benchmarks.common.parts import read_results
from benchmarks.common.populations import BANK
from benchmarks.error_rates.error_map import SETTINGS

TESTS = {
    "HomogeneityTest": "Homogeneity",
    "ScatterRankTest": "ScatterRank",
    "HighDimensionalTest": "HighDim.",
    "SchottWaldTest": "SchottWald",
    "BoxMTest": "Box's M",
    "Levene": "Levene",
    "StepDownTest": "StepDown*",
    "RobustLRTest": "RobustLR*",
}
BANDS = {"under 2.5": "#C6DBEF", "2.5 to 8": "#F7F7F7", "8 to 15": "#FDD49E", "15 to 30": "#FC8D59"}
BANDS["over 30"] = "#B30000"


def percent(rows, column, summary):
    table = rows.pivot_table(column, "setting", "test", summary)
    return 100 * table.reindex(index=SETTINGS, columns=list(TESTS))


def panel(ax, mean, worst, title, dark, **colours):
    image = ax.imshow(mean, aspect="auto", **colours)
    for (row, column), value in np.ndenumerate(mean):
        text, colour = f"{value:.0f} ({worst.iat[row, column]:.0f})", "wk"[int(value < dark)]
        ax.text(column, row, text, ha="center", va="center", color=colour)
    ax.set_xticks(range(len(TESTS)), TESTS.values(), fontsize="small")
    ax.set_yticks(range(len(SETTINGS)), SETTINGS)
    ax.axhline(7.5, color="black", linewidth=1)
    ax.axvline(5.5, color="white", linewidth=4)
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.set_title(f"{title}: mean (worst cell), in %", fontweight="bold")
    return ax.figure.colorbar(image, ax=ax, location="bottom", shrink=0.7, aspect=35)


if __name__ == "__main__":
    table = pd.concat(read_results(f"error_rates/error_map/{n}").assign(test=n) for n in TESTS)
    # In the hard designs every test misses some difference, so the worst cell would say nothing.
    powers = table[table.part != "hard"].melt(["setting", "test"], list(BANK), value_name="power")

    figure = Figure(figsize=(8.4, 10.5), layout="constrained")
    top, bottom = figure.subplots(2, 1)
    bar = panel(
        top,
        percent(table, "rejected", "mean"),
        percent(table, "rejected", "max"),
        "Type I errors at the 5 % level",
        30,
        cmap=ListedColormap(list(BANDS.values())),
        norm=BoundaryNorm([0, 2.5, 8, 15, 30, 100], len(BANDS)),
    )
    bar.set_ticks([1.25, 5.25, 11.5, 22.5, 65], labels=list(BANDS))
    bar.ax.minorticks_off()
    panel(
        bottom,
        percent(powers, "power", "mean"),
        percent(powers, "power", "min"),
        "Power against seven differences",
        65,
        cmap=matplotlib.colormaps["Blues"],
        vmin=0,
        vmax=100,
    )
    figure.supxlabel(
        "* These two ran only in the three designs in which power is measured.\n"
        "Below the line, one group's tails differ, and so does the spread of most of its rows.\n"
        "ScatterRank and RobustLR compare that spread, and not the covariance matrices.",
        fontsize="small",
    )
    figure.savefig(Path(__file__).parents[1] / "docs/error_map.png", dpi=100)
