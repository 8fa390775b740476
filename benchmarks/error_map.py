"""The map of error rates: size and power of the tests of equal covariances.

This script covers the four quick tests, and error_map_slow.py the other two on a smaller grid.
Full runs write their tables to benchmarks/results, from which error_figure.py draws the map.

Permutation tests use 19 resamples, which gives a test of exactly 5 % on exchangeable rows and
loses a little power. Power is against one group whose matrix is scaled and correlated by an
amount that shrinks with its size. It is taken at equal true size: at the p-value that 5 % of
the cell's own true nulls reach.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from populations import DIFFERENT_TAILS, SAME_LAW, draw
from simulation import grid, options, outcomes, rates, show, simulate

import covhomog

RESULTS = Path(__file__).parent / "results"
SETTINGS = [*SAME_LAW, *DIFFERENT_TAILS]
METHODS = {"HomogeneityTest": {"method": "wald"}, "HighDimensionalTest": {"method": "combined"}}
DESIGNS = [(10, 10), (20, 20, 20), (50, 50, 50), (60, 30, 15), (200, 200), (200, 25)]
DESIGNS += [(10,) * 10, (50,) * 10]


def alternative(size: int, p: int) -> np.ndarray:
    lags = np.abs(np.subtract.outer(range(p), range(p)))
    return np.exp(5 / np.sqrt(size * np.sqrt(p))) * (1.5 / np.sqrt(size)) ** lags


def power_at_true_size(null: pd.Series, changed: pd.Series) -> float:
    """Ties at the critical p-value are rejected at the rate that makes the size 5 %."""
    critical = np.quantile(null, 0.05, method="inverted_cdf")
    share = (0.05 - np.mean(null < critical)) / np.mean(null == critical)
    return np.mean(changed < critical) + share * np.mean(changed == critical)


def measure(rng, repeats, setting, sizes, p, tests):
    null = [draw(rng, setting, sizes, p) for _ in range(repeats)]
    changed = [draw(rng, setting, sizes, p, alternative(sizes[-1], p)) for _ in range(repeats // 4)]
    rows = []
    for name in tests:
        test = getattr(covhomog, name)(n_resamples=19, **METHODS.get(name, {}))
        results = outcomes(test, null, rng)
        if results.pvalue.notna().mean() >= 0.5:  # otherwise the test refuses such data
            pvalues = outcomes(test, changed, rng).pvalue.dropna()
            power = power_at_true_size(results.pvalue.dropna(), pvalues)
            rows.append({"test": name, **rates(results), "power": power})
    return rows


def run(name: str, cells: list[dict], repeats: int, quick: bool) -> None:
    table = simulate(measure, 8 if quick else repeats, cells[::11] if quick else cells)
    table = table.drop(columns="tests").assign(samples=repeats)
    for column in ["rejected", "silent", "power"]:
        show(f"Mean {column}", table.pivot_table(column, "setting", "test", sort=False))
    show("Over 10 % rejected with no warning", table[table.silent > 0.1], index=False)
    if not quick:
        RESULTS.mkdir(exist_ok=True)
        table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.3f")


if __name__ == "__main__":
    tests = ("BoxMTest", "SchottWaldTest", "HomogeneityTest", "HighDimensionalTest")
    cells = grid(setting=SETTINGS, sizes=DESIGNS, p=[2, 5, 20], tests=[tests])
    run("error_map", cells, 300, options(__doc__).quick)
