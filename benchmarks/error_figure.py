"""Draw docs/error_map.png from the tables of error_map.py and error_map_slow.py."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from error_map import RESULTS, SETTINGS
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from simulation import options, show

TESTS = {
    "HomogeneityTest": "Homogeneity\n(wald)",
    "RobustLRTest": "RobustLR*",
    "HighDimensionalTest": "HighDim.\n(combined)",
    "SchottWaldTest": "SchottWald",
    "StepDownTest": "StepDown*",
    "BoxMTest": "Box's M",
}
BANDS = {"under 2.5": "#C6DBEF", "2.5 to 8": "#F7F7F7", "8 to 15": "#FDD49E", "15 to 30": "#FC8D59"}
BANDS["over 30"] = "#B30000"


def panel(ax, values, title, text, dark, **colours):
    image = ax.imshow(values, aspect="auto", **colours)
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if value >= dark else "black"
        ax.text(column, row, text(row, column), ha="center", va="center", color=colour)
    ax.set_xticks(range(len(TESTS)), TESTS.values(), fontsize="small")
    ax.set_yticks(range(len(SETTINGS)), SETTINGS)
    ax.axhline(7.5, color="black", linewidth=1)
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.set_title(title, fontweight="bold")
    return image


if __name__ == "__main__":
    quick = options(__doc__).quick
    table = pd.concat(pd.read_csv(path) for path in sorted(RESULTS.glob("error_map*.csv")))

    def percent(column, summary, rows=table):
        return 100 * rows.pivot_table(column, "setting", "test", summary).loc[SETTINGS, list(TESTS)]

    # Power is averaged over the shapes that Box's M can run on, so that the columns compare.
    shared = table.merge(table.loc[table.test == "BoxMTest", ["setting", "sizes", "p"]])
    mean, worst, power = (
        percent("rejected", "mean"),
        percent("rejected", "max"),
        percent("power", "mean", shared),
    )
    show(
        "Worst rate of rejections with no warning, %",
        percent("silent", "max"),
    )

    figure = Figure(figsize=(13, 5.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    image = panel(
        left,
        mean.to_numpy(),
        "False alarms at the 5 % level: mean (worst), in %",
        lambda row, column: f"{mean.iat[row, column]:.0f} ({worst.iat[row, column]:.0f})",
        30,
        cmap=ListedColormap(list(BANDS.values())),
        norm=BoundaryNorm([0, 2.5, 8, 15, 30, 100], len(BANDS)),
    )
    bar = figure.colorbar(image, ax=left, location="bottom", shrink=0.7, aspect=35)
    bar.set_ticks([1.25, 5.25, 11.5, 22.5, 65], labels=list(BANDS))
    bar.ax.minorticks_off()
    image = panel(
        right,
        power.to_numpy(),
        "Power at a true size of 5 %: mean, in %",
        lambda row, column: f"{power.iat[row, column]:.0f}",
        65,
        cmap=matplotlib.colormaps["Blues"],
        vmin=0,
        vmax=100,
    )
    figure.colorbar(image, ax=right, location="bottom", shrink=0.7, aspect=35)
    figure.supxlabel(
        "Over 2 to 10 groups of 10 to 200 rows, and 2 to 20 features. * On a smaller grid.\n"
        "Below the line, one group's tails differ. So does its bulk, which RobustLR compares.",
        fontsize="small",
    )
    if not quick:
        figure.savefig(Path(__file__).parents[1] / "docs/error_map.png", dpi=90)
