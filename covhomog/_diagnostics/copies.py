"""Rows that are copies of each other, as after oversampling."""

import numpy as np
import pandas as pd
from scipy import stats

from covhomog._diagnostics.dependence import CHECKED_FEATURES, CHECKED_ROWS
from covhomog._diagnostics.design_effects import Dependence, DesignEffects
from covhomog._reading.rows import Reading
from covhomog._reading.snippets import how_to_select
from covhomog._utils.notes import Note
from covhomog._utils.typing import Floats, Ints

# Chosen: copies are flagged where they are this share of the rows, of at least so many distinct
# rows, and over this many times as many as rounding would explain.
COPIED_SHARE, LEAST_COPIED, BEYOND_ROUNDING = 0.05, 5, 10
_IRRATIONAL_WEIGHTS = np.exp(np.arange(1, CHECKED_FEATURES + 1) / 7)


def find_copies(reading: Reading) -> list[Note]:
    values, codes = reading.values, reading.data.codes
    first = np.ascontiguousarray(values[:, 0])  # quicker to read twice than a strided column
    chosen = codes >= 0
    if len(first) > CHECKED_ROWS:  # a row's copies may be anywhere, but they share its first value
        some = first[:: len(first) // CHECKED_ROWS]
        low, high = np.quantile(np.nan_to_num(some), [0.4, 0.4 + CHECKED_ROWS / len(first) / 2])
        chosen &= (first >= low) & (first <= high)
    rows = np.flatnonzero(chosen)[:CHECKED_ROWS]
    checked = values[:, :CHECKED_FEATURES][rows]
    # Copies share any weighted sum, so distinct sums rule them out at little cost.
    sums = np.vecdot(checked, _IRRATIONAL_WEIGHTS[: checked.shape[1]]) + codes[rows]
    sums.sort()
    if np.count_nonzero(sums[1:] == sums[:-1]) < COPIED_SHARE * len(rows):
        return []
    table = np.column_stack([codes[rows], checked])
    distinct, counts = np.unique(table, axis=0, return_counts=True)
    n_copied = np.count_nonzero(counts > 1)
    if n_copied < LEAST_COPIED or len(distinct) > (1 - COPIED_SHARE) * len(rows):
        return []
    if not _beyond_chance(distinct[:, 1:], distinct[:, 0], counts):
        return []
    table = pd.DataFrame(values).assign(group=codes)[codes >= 0]
    repeats = pd.util.hash_pandas_object(table, index=False).value_counts().to_numpy()
    if (n_copies := len(table) - len(repeats)) < COPIED_SHARE * len(table):
        return []
    given = reading.roles.table
    frame = how_to_select(given.code, reading.data.features, given.frame.shape[1])
    return [
        Dependence(
            "dependent_rows",
            f"{n_copies:,} of the {len(table):,} rows are copies of others, as after oversampling "
            "or stacking imputations.",
            "Drop the copies, or make each row and its copies one cluster, with "
            f"clusters=pd.util.hash_pandas_object({frame}, index=False).to_numpy().",
            harm="The test counts them as new evidence, so its p-value may be too small.",
            effects=DesignEffects.of_all(float(repeats @ repeats / len(table))),
        )
    ]


def _beyond_chance(distinct: Floats, groups: Floats, counts: Ints) -> bool:
    """Whether these distinct rows repeat otherwise than ties of rounded or discrete values do."""
    varying = np.ptp(distinct, axis=0) > 0
    if not varying.any():
        return False
    x = distinct[:, varying] / np.ptp(distinct[:, varying], axis=0)
    n, chance = len(x), 1.0  # that two rows of a group tie
    for column in x.T:
        levels, repeats = np.unique(column, return_counts=True)
        by_step = float(np.quantile(np.diff(levels), 0.1)) / (2 * np.sqrt(np.pi) * column.std())
        chance *= min(max(by_step, float(repeats @ (repeats - 1)) / n**2), 1)
    chance /= np.sqrt(max(np.linalg.det(np.atleast_2d(np.corrcoef(x.T))), 1e-6))
    n_pairs = np.sum(np.bincount(groups.astype(np.intp)) ** 2) / 2
    # Ties are commonest near the centre, even after a rotation hides the steps. Copies are not.
    distances = np.sum(((x - np.average(x, 0, counts)) / x.std(axis=0)) ** 2, axis=1)
    central = (
        np.corrcoef(stats.rankdata(counts), stats.rankdata(distances))[0, 1] * np.sqrt(n) < -2.5
    )
    return bool(np.count_nonzero(counts > 1) > BEYOND_ROUNDING * n_pairs * chance and not central)
