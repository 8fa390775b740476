"""An untested column whose repeated values mark rows that are alike."""

from itertools import islice

import numpy as np
import pandas as pd
from scipy import special

from covhomog._diagnostics.dependence import (
    CHECKED_ROWS,
    DEPENDENCE_HARM,
    first_used_rows,
    whitened_ranks,
)
from covhomog._reading.containers import label_numbers
from covhomog._reading.rows import Reading
from covhomog._reading.snippets import how_to_cluster
from covhomog._utils.notes import Note
from covhomog._utils.typing import Floats, Ints
from covhomog._utils.words import quote

# Chosen: a column with fewer values is a factor, such as sex or site, and no set of clusters.
LEAST_CLUSTERS = 10


# Chosen: the columns that are tried, the rows in which each is read, and the values that are kept.
CHECKED_COLUMNS, COLUMN_ROWS, CHECKED_VALUES = 30, 50_000, 300


# Chosen (recheck with benchmarks/clusters_level.py): a column is flagged below this p-value, shared
# among those tried, where it raises the variance of a mean by this share or more.
ALIKE_PVALUE, LEAST_DESIGN_EFFECT = 0.001, 0.25


def find_hidden_clusters(reading: Reading) -> list[Note]:
    data, untested = reading.data, reading.roles.untested()
    candidates = list(
        islice((each for each in untested if _may_label(each.values)), CHECKED_COLUMNS)
    )
    for name, column, *_ in candidates:
        rows = first_used_rows(data.codes, COLUMN_ROWS)
        labels = label_numbers(column.iloc[rows])
        kept = np.flatnonzero((labels >= 0) & (labels < CHECKED_VALUES))[: 5 * CHECKED_ROWS]
        rows, labels = rows[kept], labels[kept]
        if not LEAST_CLUSTERS <= labels.max(initial=0) + 1 <= 0.75 * len(rows):
            continue
        scores = whitened_ranks(data, rows)[:, :-1]
        fitted = 1
        if column.dtype.kind in "iuf":
            scores, fitted = _less_trend(scores, column.iloc[rows].to_numpy(float))
        correlation = _intraclass_correlation(
            scores, labels, fitted, ALIKE_PVALUE / len(candidates)
        )
        if correlation:
            source, code = (
                ("label in the index", "frame.index")
                if name is None
                else (f"value of {quote(name)}", repr(name))
            )
            return [
                Note(
                    "dependent rows",
                    f"Rows with the same {source} are alike (intraclass correlation "
                    f"{correlation:.2f}).",
                    f"{DEPENDENCE_HARM} {how_to_cluster(code)}",
                )
            ]
    return []


def _may_label(column: pd.Series) -> bool:
    if column.dtype.kind != "f":
        return True
    head = column.iloc[:100].to_numpy(float, na_value=0)
    return bool(np.all((head == head.round()) | np.isnan(head)))


# Chosen: the neighbouring values of a numeric column that are compared with each other.
BIN_VALUES = 4


def _less_trend(scores: Floats, numbers: Floats) -> tuple[Floats, int]:
    """The scores less their trend along the numbers, and the parameters that this took.

    A measurement in whole numbers also marks alike rows, but its neighbouring values do too.
    """
    bins = np.unique(numbers, return_inverse=True)[1] // BIN_VALUES
    both = np.column_stack([numbers, scores])
    both -= pd.DataFrame(both).groupby(bins).transform("mean").to_numpy()
    line, scores = both[:, :1], both[:, 1:]
    return scores - line @ np.linalg.lstsq(line, scores)[0], int(bins.max()) + 2


def _intraclass_correlation(scores: Floats, labels: Ints, fitted: int, level: float) -> float:
    """The intraclass correlation over all the scores, or 0 unless it is clear and matters."""
    (n, p), sizes = scores.shape, np.bincount(labels)
    sums = np.array([np.bincount(labels, column) for column in scores.T]).reshape(p, len(sizes))
    df_between, df_within = len(sizes) - fitted, n - len(sizes)
    explained = np.sum(sums**2 / sizes)
    ratio = (explained / df_between) / max((np.sum(scores**2) - explained) / df_within, 1e-12)
    typical = (n - sizes @ sizes / n) / (len(sizes) - 1)
    correlation = float((ratio - 1) / (ratio - 1 + typical))
    matters = correlation * (sizes @ sizes / n - 1) >= LEAST_DESIGN_EFFECT
    return (
        correlation
        if matters and special.fdtrc(p * df_between, p * df_within, ratio) < level
        else 0
    )
