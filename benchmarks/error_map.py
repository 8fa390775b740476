"""The map of error rates: the level and power of each test of equal matrices, at its defaults.

A full run writes every cell to benchmarks/results, from which error_figure.py draws the map.
With --tests it measures only those, on the same samples, and keeps the other rows.

Power is against each difference in the bank, and is taken at equal true size: at the p-value
that 5 % of the cell's own true nulls reach. So a test gains nothing by raising false alarms.
The two slow tests get 19 resamples, which keeps their level and loses a little power.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from populations import BANK, BANK_DESIGNS, DIFFERENT_TAILS, SAME_LAW, draw
from simulation import grid, options, outcomes, rates, show, simulate

import covhomog

RESULTS = Path(__file__).parent / "results"
SETTINGS = [*SAME_LAW, *DIFFERENT_TAILS]
QUICK = ("HomogeneityTest", "ScatterRankTest", "HighDimensionalTest", "SchottWaldTest", "BoxMTest")
HARD_DESIGNS = [((10, 10), 2), ((10,) * 10, 5), ((50, 50, 50), 20)]


class Part(NamedTuple):
    tests: tuple[str, ...]
    designs: list[tuple[tuple[int, ...], int]]
    n_resamples: int
    n_nulls: int
    n_changed: int  # samples for each difference


PARTS = {
    "bank": Part(QUICK, BANK_DESIGNS, 199, 1000, 200),
    "hard": Part(QUICK, HARD_DESIGNS, 199, 500, 100),
    "stepdown": Part(("StepDownTest",), BANK_DESIGNS, 19, 500, 100),
    "robust": Part(("RobustLRTest",), BANK_DESIGNS, 19, 500, 100),
}


def power_at_true_size(null: pd.Series, changed: pd.Series) -> float:
    """Ties at the critical p-value are rejected at the rate that makes the size 5 %.

    A sample that the test refuses counts as a miss.
    """
    critical = np.quantile(null, 0.05, method="inverted_cdf")
    share = (0.05 - np.mean(null < critical)) / np.mean(null == critical)
    return np.mean(changed < critical) + share * np.mean(changed == critical)


def measure(rng, repeats, part, setting, sizes, p, *, tests):
    plan = PARTS[part]
    n_changed = max(repeats * plan.n_changed // plan.n_nulls, 1)
    null = [draw(rng, setting, sizes, p) for _ in range(repeats)]
    changed = {
        name: [draw(rng, setting, sizes, p, matrix(p)) for _ in range(n_changed)]
        for name, matrix in BANK.items()
    }
    rows = []
    for name in tests:
        test = getattr(covhomog, name)(n_resamples=plan.n_resamples)
        results = outcomes(test, null, rng, quick=True)
        if results.pvalue.notna().mean() >= 0.5:  # otherwise the test refuses such data
            powers = {
                change: power_at_true_size(
                    results.pvalue.dropna(), outcomes(test, samples, rng, quick=True).pvalue
                )
                for change, samples in changed.items()
            }
            level = {key: rates(results)[key] for key in ("rejected", "silent", "refused")}
            rows.append({"test": name, **level, **powers})
    return rows


def store(table, part):
    path, keys = RESULTS / f"error_map_{part}.csv", ["setting", "sizes", "p"]
    if path.exists():
        kept = pd.read_csv(path).loc[lambda old: ~old.test.isin(table.test)]
        table = pd.concat([kept, table.astype({"sizes": str})])
    order = table.groupby(keys, sort=False).ngroup() * len(QUICK)
    table = table.iloc[np.argsort(order + table.test.map(PARTS[part].tests.index))]
    table.to_csv(path, index=False, float_format="%.3f")


if __name__ == "__main__":
    every = dict.fromkeys(name for part in PARTS.values() for name in part.tests)
    arguments = options(__doc__, PARTS, tests=every)
    for part in arguments.only:
        if not (tests := [name for name in PARTS[part].tests if name in arguments.tests]):
            continue
        cells = [
            {**cell, "sizes": sizes, "p": p}
            for cell in grid(part=[part], setting=SETTINGS)
            for sizes, p in PARTS[part].designs
        ]
        if arguments.quick:
            table = simulate(partial(measure, tests=tests), 4, cells[::7])
        else:
            table = simulate(partial(measure, tests=tests), PARTS[part].n_nulls, cells)
            store(table, part)
        table["power"] = table[list(BANK)].mean(axis=1)
        for column in ["rejected", "silent", "power"]:
            show(f"Mean {column}", table.pivot_table(column, "setting", "test", sort=False))
