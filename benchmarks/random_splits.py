"""The level and the power on real tables that are split at random, with all their numeric columns.

The parts of a random split have one distribution, so every rejection is a type I error. For the
power, one column, chosen at random, is multiplied by a constant in the last part. A split that a
test refuses, as where a part has one row, is not counted.

A full run writes its counts to benchmarks/results, and exits with an error if it misses a target.
"""

import sys
from pathlib import Path

import numpy as np
from real_tables import has_tables, numeric_columns, table_names
from simulation import options, outcomes, show, simulate

from covhomog import BoxMTest, HomogeneityTest

RESULTS = Path(__file__).parent / "results" / "random_splits.csv"
TESTS = {
    "default": HomogeneityTest(),
    "199 resamples": HomogeneityTest(n_resamples=199),
    "Box's M": BoxMTest(),
}
SPLITS = {"50:50": [0.5], "80:20": [0.8], "95:5": [0.95], "five": [0.2, 0.4, 0.6, 0.8]}
FACTORS = {"none": 1, "times 1.5": 1.5, "over 1,000": 0.001}
FEWEST_ROWS, LARGE_ROWS = 20, 5000
# The splits of each kind, for a table with no change. Large tables are few, so they get more.
REPEATS, LARGE_REPEATS = 4, 12


def split(rng, X, cuts, factor):
    labels = np.searchsorted(cuts, (rng.permutation(len(X)) + 0.5) / len(X))
    changed = X.copy()
    changed[labels == len(cuts), rng.integers(X.shape[1])] *= factor
    return changed, labels


def measure(rng, repeats, collection, table):
    X = numeric_columns(collection, table)
    if len(X) < FEWEST_ROWS or not X.shape[1]:
        return []
    rows, large = [], len(X) > LARGE_ROWS
    repeats = repeats * LARGE_REPEATS // REPEATS if large else repeats
    for kind, cuts in SPLITS.items():
        for change, factor in FACTORS.items():
            n = repeats if change == "none" else max(repeats // 4, 1)
            samples = [split(rng, X, cuts, factor) for _ in range(n)]
            for name in TESTS if change == "none" else ["default"]:
                pvalues = outcomes(TESTS[name], samples, rng, quick=True).pvalue.dropna()
                rows.append(
                    {
                        "test": name,
                        "rows": f"over {LARGE_ROWS:,}" if large else f"up to {LARGE_ROWS:,}",
                        "split": kind,
                        "change": change,
                        "tested": len(pvalues),
                        "at 5 %": (pvalues <= 0.05).sum(),
                        "at 0.1 %": (pvalues <= 0.001).sum(),
                    }
                )
    return rows


def shares(counts, by):
    totals = counts.groupby(by, sort=False)[["tested", "at 5 %", "at 0.1 %"]].sum()
    return totals.assign(**{at: 100 * totals[at] / totals.tested for at in totals.columns[1:]})


def meets_targets(null):
    """The default rejects 4 to 6 % at 5 %, and at most 0.3 % at 0.1 %, to two standard errors."""
    met = True
    for rows, part in [("all", null), ("large", null[null.rows.str.startswith("over")])]:
        for test, (tested, usual, strict) in shares(part, "test").drop("Box's M").iterrows():
            slack = 200 * np.sqrt(np.array([0.05 * 0.95, 0.003 * 0.997]) / tested)
            holds = 4 - slack[0] <= usual <= 6 + slack[0] and strict <= 0.3 + slack[1]
            print(f"{test}, {rows} tables: {usual:.1f} % and {strict:.2f} %", holds)
            met &= holds
    return met


if __name__ == "__main__":
    quick = options(__doc__).quick
    if has_tables():
        cells = [{"collection": collection, "table": name} for collection, name in table_names()]
        counts = simulate(measure, 1 if quick else REPEATS, cells[:12] if quick else cells)
        null = counts[counts.change == "none"]
        print(f"{len(null[null.tested > 0].groupby(['collection', 'table']))} tables")
        show("Percent rejected with no change", shares(null, ["test", "rows"]).sort_index())
        show("The same, by the split", shares(null, ["test", "split"]).sort_index())
        changed = counts[counts.change != "none"]
        show("Power", shares(changed, ["change", "rows", "test"]).sort_index())
        each = shares(null[null.test == "default"], ["collection", "table"])
        show("The tables that the default rejects most often", each.nlargest(5, "at 5 %"))
        if not quick:
            keys = ["test", "collection", "rows", "split", "change"]
            counts.groupby(keys).sum(numeric_only=True).to_csv(RESULTS)
            sys.exit(not meets_targets(null))
