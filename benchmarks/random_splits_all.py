"""Every test, and the report, on real tables split at random: as they are, and with a slip.

The splits are those of random_splits.py, on at most 30,000 rows of a table. A slip moves one cell
by 1,000 standard deviations before the split, so the null hypothesis still holds. A test that
resamples has 39 resamples, which keep its level exactly and cost a little power.

A full run writes its counts to benchmarks/results, and exits with an error if it misses a target.
"""

import sys
import zlib
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from random_splits import FEWEST_ROWS, LARGE_ROWS, SPLITS
from real_tables import has_tables, numeric_columns, table_names
from simulation import options, show, simulate
from sklearn.base import clone

import covhomog as ch
from covhomog._reading.roles import ColumnArguments
from covhomog.base._test import read_for, run_test

RESULTS = Path(__file__).parent / "results" / "random_splits_all.csv"
MOST_ROWS, REPEATS, FEW = 30_000, 2, {"n_resamples": 39}
ON_ROWS = "leverage_point", "influential_rows"


class LargestTraceTest(ch.BaseCovarianceTest):
    """The manual's example of a user's own test."""

    vectorized = True

    def compute_statistic(self, covariances, sizes):
        traces = np.trace(covariances, axis1=-2, axis2=-1)
        return traces.max(axis=-1) / traces.min(axis=-1)


class Entry(NamedTuple):
    test: Any  # None for the report
    target: float = np.inf  # the percent of splits without a slip that it may reject
    difference: str = ""  # for its power
    most_features: float = np.inf  # wider tables would take hours
    most_rows: float = np.inf
    repeats: int = REPEATS


TESTS = {
    "HomogeneityTest": Entry(ch.HomogeneityTest(**FEW), 7, "spread", repeats=1),
    "HighDimensionalTest": Entry(ch.HighDimensionalTest(**FEW), 7, "spread"),
    "BoxMTest, permuted": Entry(ch.BoxMTest(calibration="permutation", **FEW), 7, "spread"),
    "own test": Entry(LargestTraceTest(**FEW), 7, "spread"),
    "ScatterRankTest": Entry(ch.ScatterRankTest(**FEW), 7, repeats=1),
    "CorrelationTest": Entry(ch.CorrelationTest(**FEW), 7, "relation"),
    "ProportionalityTest": Entry(ch.ProportionalityTest(**FEW), 7, "relation"),
    "CommonComponentsTest": Entry(ch.CommonComponentsTest(**FEW), 7, "", 10, repeats=1),
    "EigenvalueRankTest": Entry(ch.EigenvalueRankTest(**FEW), 7, "", 40),
    "ADFStructureTest": Entry(
        ch.ADFStructureTest(structure="unstructured", shared=True, **FEW), 7, "", 10, repeats=1
    ),
    "MeansTest": Entry(ch.MeansTest(**FEW), 7, repeats=4),
    "SlopesTest": Entry(ch.SlopesTest(**FEW), 7, "relation", 40),
    "EquivalenceTest, lower bound": Entry(ch.EquivalenceTest(), 5, "spread", 40),
    # These assume normal or elliptical data, and warn of other kinds.
    "BoxMTest": Entry(ch.BoxMTest(), repeats=1),
    "SchottWaldTest": Entry(ch.SchottWaldTest(), repeats=1),
    "StepDownTest": Entry(ch.StepDownTest(), most_features=10, repeats=1),
    "RobustLRTest": Entry(ch.RobustLRTest(n_resamples=19), np.inf, "", 5, 200, 1),
    "report": Entry(None, 8, repeats=1),
}


def split(rng, X, cuts, change):
    """The table after one change, and its labels. Only the last part gets a difference."""
    (n, p), changed, spreads = X.shape, X.copy(), X.std(axis=0)
    labels = np.searchsorted(cuts, (rng.permutation(n) + 0.5) / n)
    last, j = labels == len(cuts), rng.integers(p)
    if change == "slip":
        changed[rng.integers(n), j] += 1000 * spreads[j]
    elif change == "spread":
        changed[last, j] *= 1.5
    elif change == "relation" and p > 1:  # half a standard deviation of the first column is added
        j = max(j, 1)
        changed[last, j] += (X[last, 0] - X[:, 0].mean()) / spreads[0] * spreads[j] / 2
    return changed, labels


def run(entry, X, labels, rng):
    """The p-value, and whether a warning doubts it. SlopesTest's covariate is the first column."""
    if entry.test is None:
        report = ch.check_homogeneity(X, labels, random_state=rng)
        return (0.05 if report.conclusion in ("differ", "mixed") else 1), False
    test, arguments = clone(entry.test).set_params(random_state=rng), ColumnArguments()
    if isinstance(test, ch.SlopesTest):
        X, arguments = X[:, 1:], ColumnArguments(covariates=X[:, 0])
    data, log = read_for(test, X, labels, arguments)
    notes = run_test(test, data, log, pvalue_only=True)
    if isinstance(test, ch.EquivalenceTest):
        return (0.05 if test.ratio_interval_[0] > 1 else 1), False
    causes = [note for note in notes.caveats if note.doubts_rejection or note.code in ON_ROWS]
    return test.pvalue_, bool(causes)


def measure(rng, repeats, collection, table, names, changes):
    X, rows = numeric_columns(collection, table), []
    if len(X) < FEWEST_ROWS or not X.shape[1]:
        return []
    # Each split's seed is its own, so that a result does not depend on what else is run.
    seed = zlib.crc32(f"{collection} {table}".encode())
    if len(X) > MOST_ROWS:
        X = X[np.random.default_rng(seed).choice(len(X), MOST_ROWS, replace=False)]
    for name in names:
        entry = TESTS[name]
        if X.shape[1] > entry.most_features or len(X) > entry.most_rows:
            continue
        plan = {"none": min(entry.repeats, repeats), "slip": entry.test is not None}
        plan |= {entry.difference: 1} if entry.difference else {}
        for change, n in plan.items():
            kind = "difference" if change == entry.difference else change
            for (place, cuts), repeat in product(
                enumerate(SPLITS.values()), range(n * (kind in changes))
            ):
                own = np.random.default_rng([seed, place, repeat])
                with suppress(ValueError):  # the test refused the split
                    pvalue, warned = run(entry, *split(own, X, cuts, change), own)
                    rows.append(
                        {
                            "test": name,
                            "change": kind,
                            "rows": "large" if len(X) > LARGE_ROWS else "small",
                            "split": [*SPLITS][place],
                            "tested": 1,
                            "at 5 %": pvalue <= 0.05,
                            "silent": pvalue <= 0.05 and not warned,
                            "under 0.1 %": pvalue < 0.001,
                        }
                    )
    return rows


def percents(counts, by):
    totals = counts.groupby(by, sort=False).sum(numeric_only=True)
    return totals.assign(**{at: 100 * totals[at] / totals.tested for at in totals.columns[1:]})


if __name__ == "__main__":
    arguments = options(__doc__, TESTS, change=["none", "slip", "difference"])
    if has_tables():
        chosen = {"names": arguments.only, "changes": arguments.change}
        cells = [{"collection": c, "table": name, **chosen} for c, name in table_names()]
        found = simulate(
            measure, 1 if arguments.quick else 4, cells[:2] if arguments.quick else cells
        )
        keys = ["test", "change", "rows", "split"]
        counts = found.drop(columns=[*cells[0]]).groupby(keys, sort=False).sum().reset_index()
        show("Percent rejected", percents(counts, keys[:2]).sort_index())
        null = counts[counts.change == "none"]
        show("With no change, in large tables", percents(null[null.rows == "large"], "test"))
        if not arguments.quick:
            earlier = pd.read_csv(RESULTS) if RESULTS.exists() else counts[:0]
            stored = pd.concat([earlier, counts]).drop_duplicates(keys, keep="last")
            stored.sort_values(keys).to_csv(RESULTS, index=False)
            rates = percents(null, "test")["at 5 %"]
            missed = [name for name, rate in rates.items() if rate > TESTS[name].target]
            sys.exit(f"Over its target: {', '.join(missed)}" if missed else 0)
