"""Rows that resemble their neighbours in the table, as in a time series."""

import numpy as np

from covhomog._data.grouped import GroupedRows
from covhomog._diagnostics.dependence import (
    CHECKED_ROWS,
    LEAST_DEPENDENCE_ROWS,
    first_used_rows,
    whitened_ranks,
)
from covhomog._diagnostics.design_effects import Dependence, DesignEffects, column_effects
from covhomog._reading.rows import Reading
from covhomog._reading.snippets import how_to_cluster
from covhomog._utils.notes import Note

# Chosen (recheck with benchmarks/clusters_level.py): a mean autocorrelation over so many lags is
# flagged above this size and this many standard errors.
LAGS, LEAST_CORRELATION, LEAST_Z = 5, 0.1, 3.5


def find_alike_neighbours(reading: Reading) -> list[Note]:
    data, values = reading.data, reading.values
    rows = first_used_rows(data.codes, CHECKED_ROWS)
    if len(rows) < LEAST_DEPENDENCE_ROWS:
        return []
    rows = rows[data.codes[rows].argsort(kind="stable")]
    codes, scores = data.codes[rows], whitened_ranks(data, rows)
    # Each row meets the sum of those up to LAGS places before it in its group.
    places = np.arange(len(rows))
    starts = np.maximum(places - LAGS, codes.searchsorted(codes))
    before = scores.cumsum(axis=0) - scores
    n_pairs = max(int((places - starts).sum()), 1)
    *features, radii = (np.vecdot(scores.T, (before - before[starts]).T) / n_pairs).tolist()
    found = [
        mean
        for part in (features, [radii])
        if part
        and (mean := sum(part) / len(part))
        > max(LEAST_CORRELATION, LEAST_Z / (n_pairs * len(part)) ** 0.5)
    ]
    if not found:
        return []
    steps = np.diff(values[rows], axis=0)[codes[1:] == codes[:-1]]
    if np.any((steps >= 0).all(axis=0) != (steps <= 0).all(axis=0)):  # sorted by a feature
        return []
    return [
        Dependence(
            "dependent rows",
            f"Rows resemble their neighbours in the table (autocorrelation {max(found):.2f}), as "
            "in sorted clusters, a time series, or rows sorted by a factor that was left out.",
            f"Label each cluster or stretch of time. {how_to_cluster()}",
            effects=_stretch_effects(data),
        )
    ]


# Chosen: the stretches into which each group is cut. Longer ones catch slower drifts, and fewer
# give a rougher design effect.
STRETCHES = 10


def _stretch_effects(data: GroupedRows) -> DesignEffects:
    """The design effects, if each stretch of a group's rows were a cluster."""
    stretches = np.full(len(data.codes), -1)
    for g, positions in enumerate(data.positions):
        stretches[positions] = g * STRETCHES + np.arange(len(positions)) * STRETCHES // len(
            positions
        )
    return column_effects(data, stretches)
