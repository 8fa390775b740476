"""Signs that the rows are not independent, for users who have named no clusters."""

from collections.abc import Hashable
from itertools import islice

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from covhomog._data.advice import how_to_cluster
from covhomog._data.grouped import GroupedRows
from covhomog._notes import Note, quote
from covhomog._typing import Floats, Ints

# Chosen: the rows and the features that these checks read. Any harmful dependence shows in them.
CHECKED_ROWS, CHECKED_FEATURES = 2000, 20
# Chosen: fewer rows cannot show it.
LEAST_ROWS = 20

_HARM = "The rows may not be independent, which can make a test far too liberal or far too weak."


def find_dependence(
    data: GroupedRows, values: Floats, others: list[tuple[Hashable, pd.Series]]
) -> list[Note]:
    """The most telling sign, if there is one. `values` are those before any covariates."""
    if data.n_rows < LEAST_ROWS:
        return []
    with np.errstate(all="ignore"):
        note = (
            _copies(values, data.codes)
            or _alike_by_column(data, others)
            or _alike_neighbours(data, values)
        )
    return [note] if note else []


def _used_rows(codes: Ints, most: int) -> Ints:
    return np.flatnonzero(codes[: 10 * most] >= 0)[:most]


def _scores(data: GroupedRows, rows: Ints) -> Floats:
    """The ranks of these rows' whitened features and, last, of r², standardised in each group."""
    codes, k = data.codes[rows], data.n_groups
    members = (
        sparse.csr_array((np.ones(len(rows)), codes, np.arange(len(rows) + 1)), (len(rows), k))
        if k > 30
        else np.eye(k)[codes]
    )
    sizes = np.maximum(np.bincount(codes, minlength=k), 1)[:, None]

    def group_means(x: Floats) -> Floats:
        return (members.T @ x / sizes)[codes]

    x = data.values[rows, : min(CHECKED_FEATURES, max(len(rows) // 5, 1))]
    x = x - x[0]
    x -= group_means(x)
    x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
    spreads, axes = np.linalg.eigh(x.T @ x)
    kept = spreads > 1e-12 * spreads[-1]
    z = x @ (axes[:, kept] / np.sqrt(spreads[kept]))
    columns = np.vstack([z.T, np.vecdot(z, z)]).round(12)
    # Tied values share a rank, or their order in the table would pass for dependence.
    ranks = np.array(
        [
            np.searchsorted(ordered, column)
            for ordered, column in zip(np.sort(columns), columns, strict=True)
        ],
        dtype=float,
    ).T
    ranks -= group_means(ranks)
    return ranks / np.sqrt(np.maximum(group_means(ranks**2), 1e-6))


# Measured by benchmarks/clusters_level.py: a mean autocorrelation over so many lags is flagged
# above this size and this many standard errors.
LAGS, LEAST_CORRELATION, LEAST_Z = 5, 0.1, 3.5


def _alike_neighbours(data: GroupedRows, values: Floats) -> Note | None:
    rows = _used_rows(data.codes, CHECKED_ROWS)
    if len(rows) < LEAST_ROWS:
        return None
    rows = rows[np.argsort(data.codes[rows], kind="stable")]
    codes, scores = data.codes[rows], _scores(data, rows)
    products, n_pairs = np.zeros(scores.shape[1]), 0
    for lag in range(1, LAGS + 1):
        same = codes[lag:] == codes[:-lag]
        products += same @ (scores[lag:] * scores[:-lag])
        n_pairs += int(np.count_nonzero(same))
    parts = [part / max(n_pairs, 1) for part in (products[:-1], products[-1:]) if len(part)]
    found = [
        part.mean()
        for part in parts
        if part.mean() > max(LEAST_CORRELATION, LEAST_Z / np.sqrt(max(n_pairs, 1) * len(part)))
    ]
    if not found:
        return None
    steps = np.diff(values[rows], axis=0)[codes[1:] == codes[:-1]]
    if np.any((steps >= 0).all(axis=0) != (steps <= 0).all(axis=0)):  # sorted by a feature
        return None
    return Note(
        "dependent rows",
        f"Rows resemble their neighbours in the table (autocorrelation {max(found):.2f}), as in "
        "sorted clusters, a time series, or rows sorted by a factor that was left out.",
        f"{_HARM} Label each cluster or stretch of time. {how_to_cluster()}",
    )


# Chosen: a column with fewer values is a factor, such as sex or site, and no set of clusters.
LEAST_CLUSTERS = 10
# Chosen: the columns that are tried, the rows in which each is read, and the values that are kept.
CHECKED_COLUMNS, COLUMN_ROWS, CHECKED_VALUES = 30, 50_000, 300
# Measured by benchmarks/clusters_level.py: a column is flagged below this p-value, shared among
# those tried, where it raises the variance of a mean by this share or more.
ALIKE_PVALUE, LEAST_DESIGN_EFFECT = 0.001, 0.25


def _alike_by_column(data: GroupedRows, others: list[tuple[Hashable, pd.Series]]) -> Note | None:
    candidates = list(
        islice(((name, column) for name, column in others if _may_label(column)), CHECKED_COLUMNS)
    )
    for name, column in candidates:
        rows = _used_rows(data.codes, COLUMN_ROWS)
        try:
            labels = pd.factorize(column.iloc[rows])[0]
        except TypeError:  # cells that hold lists
            continue
        kept = np.flatnonzero((labels >= 0) & (labels < CHECKED_VALUES))[: 5 * CHECKED_ROWS]
        rows, labels = rows[kept], labels[kept]
        if not LEAST_CLUSTERS <= labels.max(initial=0) + 1 <= 0.75 * len(rows):
            continue
        scores = _scores(data, rows)[:, :-1]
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
            return Note(
                "dependent rows",
                f"Rows with the same {source} are alike (intraclass correlation "
                f"{correlation:.2f}).",
                f"{_HARM} {how_to_cluster(code)}",
            )
    return None


def _may_label(column: pd.Series) -> bool:
    if column.dtype.kind != "f":
        return True
    head = column.iloc[:100].to_numpy(float, na_value=0)
    return bool(np.all((head == head.round()) | np.isnan(head)))


# Chosen: the neighbouring values of a numeric column that are compared with each other.
BIN_VALUES = 4


def _less_trend(scores: Floats, numbers: Floats) -> tuple[Floats, int]:
    """A measurement in whole numbers also marks alike rows, but its neighbouring values do too.

    Returns the scores less their trend along the numbers, and the parameters that this took.
    """
    bins = np.unique(numbers, return_inverse=True)[1] // BIN_VALUES
    both = np.column_stack([numbers, scores])
    both -= pd.DataFrame(both).groupby(bins).transform("mean").to_numpy()
    line, scores = both[:, :1], both[:, 1:]
    return scores - line @ np.linalg.lstsq(line, scores)[0], int(bins.max()) + 2


def _intraclass_correlation(scores: Floats, labels: Ints, fitted: int, level: float) -> float:
    """By one-way analysis of variance, over all the scores. 0 unless it is clear and matters."""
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


# Chosen: copies are flagged where they are this share of the rows, of at least so many distinct
# rows, and over this many times as many as rounding would explain.
COPIED_SHARE, LEAST_COPIED, BEYOND_ROUNDING = 0.05, 5, 10


def _copies(values: Floats, codes: Ints) -> Note | None:
    first = np.ascontiguousarray(values[:, 0])  # quicker to read twice than a strided column
    chosen = codes >= 0
    if len(first) > CHECKED_ROWS:  # a row's copies may be anywhere, but they share its first value
        some = first[:: len(first) // CHECKED_ROWS]
        low, high = np.quantile(np.nan_to_num(some), [0.4, 0.4 + CHECKED_ROWS / len(first) / 2])
        chosen &= (first >= low) & (first <= high)
    rows = np.flatnonzero(chosen)[:CHECKED_ROWS]
    table = np.column_stack([codes[rows], values[rows, :CHECKED_FEATURES]])
    keys = np.ascontiguousarray(table).view(f"V{table.shape[1] * 8}")
    if len(set(keys.ravel().tolist())) > (1 - COPIED_SHARE) * len(rows):
        return None
    distinct, counts = np.unique(table, axis=0, return_counts=True)
    n_copied = np.count_nonzero(counts > 1)
    if n_copied < LEAST_COPIED or not _beyond_chance(distinct[:, 1:], distinct[:, 0], counts):
        return None
    n_copies = int(pd.DataFrame(values).assign(group=codes)[codes >= 0].duplicated().sum())
    if n_copies < COPIED_SHARE * np.count_nonzero(codes >= 0):
        return None
    return Note(
        "dependent rows",
        f"{n_copies:,} of the {np.count_nonzero(codes >= 0):,} rows are copies of others, as after "
        "oversampling or stacking imputations.",
        "A test counts them as new evidence, and rejects far too often. Drop them, or give a row "
        f"and its copies one label. {how_to_cluster()}",
    )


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
