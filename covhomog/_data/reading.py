"""Read the user's rows and labels into grouped data, and keep a log of what was wrong or odd."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from covhomog._data.advice import as_frame
from covhomog._data.covariates import regress_out
from covhomog._data.dependence import find_dependence
from covhomog._data.grouped import Design, GroupedData, GroupedRows
from covhomog._data.identifiers import identifier_warnings, long_form_warnings
from covhomog._data.keys import no_labels_error, other_columns, select_features, split_keys
from covhomog._data.labels import Labels, describe_near_duplicates, read_labels
from covhomog._data.missing_codes import describe_missing_codes, find_missing_codes
from covhomog._data.mistakes import is_unnamed, refuse_distances
from covhomog._data.sampling import Sampling
from covhomog._data.side_columns import (
    ALL_FEATURES,
    Columns,
    SideColumns,
    cluster_codes,
    split_side_columns,
)
from covhomog._data.tables import describe_infinite, describe_missing, incomplete_rows, read_columns
from covhomog._data.text import describe_text, is_text
from covhomog._notes import Note, Notes, count, join, list_problems, quote, quote_all
from covhomog._typing import Floats, Ints
from covhomog.exceptions import InsufficientDataError

ONE_SAMPLE = "all rows"


@dataclass
class ReadingLog:
    """What reading left out, found odd or could not accept."""

    empty: int = 0
    unlabelled: int = 0
    incomplete: Counter[Hashable] = field(default_factory=Counter)  # by group
    empty_columns: list[Hashable] = field(default_factory=list)
    identifiers: dict[Hashable, Note] = field(default_factory=dict)  # by column
    problems: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)  # any others

    def __add__(self, other: "ReadingLog") -> "ReadingLog":
        return ReadingLog(
            self.empty + other.empty,
            self.unlabelled + other.unlabelled,
            self.incomplete + other.incomplete,
            list(dict.fromkeys(self.empty_columns + other.empty_columns)),
            other.identifiers | self.identifiers,
            self.problems + other.problems,
            list({note.key: note for note in other.notes + self.notes}.values()),
        )

    def raise_problems(self) -> None:
        if self.problems:
            raise ValueError(list_problems(self.problems))


def read_rows(
    X: Any,
    groups: Any,
    nan_policy: str | None,
    columns: Columns = ALL_FEATURES,
    *,
    whole: bool = True,
    labels_optional: bool = False,
    n_jobs: int | None = None,
) -> tuple[GroupedRows, ReadingLog]:
    """Read data in memory. `whole` is False for a chunk, which may hold any number of rows.

    `nan_policy` is None for an estimator that has no such parameter.

    Where the log has problems, the data are what is left without their causes. They serve only
    to find more problems, so that one error can list them all.
    """
    table, keys = split_keys(X, groups)
    if whole and not len(table):
        raise ValueError(
            "X has no rows (0 rows, n_samples=0). Check that the file holds more than its header, "
            "and that no filter removed them all."
        )
    table, side = split_side_columns(X, table, columns)
    if columns.features is not None:
        table = select_features(X, table, columns.features)
    if keys:
        labels = read_labels(keys, whole=whole)
    elif labels_optional:
        labels = Labels(np.zeros(len(table), dtype=np.intp), [ONE_SAMPLE], [None], [])
    else:
        raise no_labels_error(len(table))

    log, frame = ReadingLog(), as_frame(X)
    values, features, unread = _read_values(table, labels.codes, frame, whole, log)
    names = [*features, *(name for each in side.values() for name in each.names)]
    arrays = [values, *(each.values for each in side.values())]
    incomplete = reduce(np.union1d, (incomplete_rows(each, n_jobs) for each in arrays))
    codes = labels.codes
    if len(incomplete) or labels.missing:
        suspects = np.hstack([each[incomplete] for each in arrays])
        log.problems += describe_infinite(suspects, names)
        codes = _drop_rows(suspects, names, labels, incomplete, unread, nan_policy, bool(keys), log)
    elif whole:
        refuse_distances(values)
    sampling = None
    if side.keys() & {"clusters", "weights"}:
        sampling, codes = _read_sampling(side, labels, codes, log)
    levels = getattr(table, "columns", None)
    measures = list(levels.names) if isinstance(levels, pd.MultiIndex) else []
    design = Design(
        labels.categories,
        [key.name for key in keys] or [None],
        measures=measures,
        sampling=sampling,
    )
    data = GroupedRows.of(labels.names, features, design, values, codes)
    if "covariates" in side and data.labels and not log.problems:
        data = regress_out(data, side["covariates"])
    data.n_jobs = n_jobs
    if not log.problems:
        log.notes += find_missing_codes(data, values, frame)
        if (extra := side.get("covariates")) is not None:
            measured = np.where(extra.categorical, np.nan, extra.values)
            log.notes += describe_missing_codes(measured, extra.names, codes, frame, "covariates")
    if "clusters" not in side:
        others = other_columns(X, [*getattr(table, "columns", []), *names], keys)
        log.identifiers |= long_form_warnings(others)
        if (
            whole
            and data.labels
            and not log.problems
            and not any(note.kind == "repeated ID" for note in log.identifiers.values())
        ):
            log.notes += find_dependence(data, values, others)
    return data, log


def _read_values(
    table: pd.DataFrame | np.ndarray, codes: Ints, frame: str, whole: bool, log: ReadingLog
) -> tuple[Floats, list[Hashable], list[Hashable]]:
    """The usable columns, their names, and the names of those with cells that were not read."""
    values, names, texts = read_columns(table)
    empty = [
        j
        for j in np.flatnonzero(np.isnan(values[:1]).any(axis=0)).tolist()
        # A chunk's column may have values in the next chunk, unless it has not even a name.
        if j not in texts and np.isnan(values[:, j]).all() and (whole or is_unnamed(names[j]))
    ]
    empty = empty if len(empty) < len(names) else []
    log.empty_columns = [names[j] for j in empty]
    useless = {*empty, *(j for j, text in texts.items() if is_text(text) or not text.n_numbers)}
    features = [name for j, name in enumerate(names) if j not in useless]
    if useless:
        values = np.delete(values, list(useless), axis=1)
    log.identifiers = identifier_warnings(values, features, codes, frame, whole=whole)
    if texts:
        log.problems += describe_text(list(texts.values()), frame, len(names))
        columns = pd.DataFrame(table).iloc[:, list(texts)].items()
        log.problems += [note.text for note in long_form_warnings(columns).values()]
    if not features:
        log.raise_problems()
    return values, features, [text.name for text in texts.values()]


def _drop_rows(
    suspects: Floats,
    features: list[Hashable],
    labels: Labels,
    incomplete: Ints,
    unread: list[Hashable],
    nan_policy: str | None,
    labelled: bool,
    log: ReadingLog,
) -> Ints:
    """The groups' codes, with -1 for each row that lacks a value or a label.

    `suspects` holds the values of the `incomplete` rows.
    """
    empty = np.isnan(suspects).all(axis=1)
    if labelled:
        empty &= labels.unlabelled(incomplete)
    log.empty, partial = int(empty.sum()), incomplete[~empty]

    if nan_policy != "omit":
        read = [j for j, name in enumerate(features) if name not in unread]
        gaps = describe_missing(suspects[~empty][:, read], [features[j] for j in read]) + [
            f"{count(int(where.sum()) - log.empty, 'label')} in {key}"
            for key, where in labels.missing
            if where.sum() > log.empty
        ]
        if gaps:
            how = 'Pass nan_policy="omit" to drop' if nan_policy == "raise" else "Drop"
            log.problems.append(
                f"Some entries are missing (NaN): {join(gaps, 12)}. {how} the rows that hold them."
            )
    lost = pd.Series(labels.codes[partial]).value_counts().drop(-1, errors="ignore").sort_index()
    log.incomplete = Counter({labels.names[code]: int(rows) for code, rows in lost.items()})
    log.unlabelled = int(np.count_nonzero(labels.codes < 0)) - log.empty if labelled else 0
    codes = labels.codes.copy()
    codes[incomplete] = -1
    return codes


def _read_sampling(
    side: dict[str, SideColumns], labels: Labels, codes: Ints, log: ReadingLog
) -> tuple[Sampling, Ints]:
    """The clusters and weights, and the groups' codes with -1 for each row of weight 0."""
    clusters = cluster_codes(side["clusters"]) if "clusters" in side else None
    if "weights" not in side:
        return Sampling(clusters, None), codes
    weights = side["weights"].values[:, 0]
    weightless = (weights == 0) & (codes >= 0)
    if weightless.any():
        lost, codes = codes[weightless], np.where(weightless, -1, codes)
        log.notes.append(
            Note("dropped", f"Dropped {count(len(lost), 'row')} of weight 0.", category=None)
        )
        if empty := [labels.names[g] for g in np.setdiff1d(lost, codes)]:
            log.problems.append(
                f"Every weight in group {quote_all(empty)} is 0. Remove the group, or correct its "
                "weights."
            )
    used = weights[codes >= 0]
    if len(used) and np.ptp(used) > 0 and np.all(used == used.round()):
        log.notes.append(
            Note(
                "whole weights",
                "The weights are whole numbers. They were taken as sampling weights, so a weight "
                "of 2 is not two rows.",
                "If they are counts of rows, repeat each row that often, and pass no weights.",
                category=None,
            )
        )
    return Sampling(clusters, weights), codes


def require_no_group_lost(data: GroupedData, log: ReadingLog) -> None:
    for label, rows in log.incomplete.items():
        if label not in data.labels:
            raise InsufficientDataError(
                f"Group {quote(label)} has 0 rows left: each of its {count(rows, 'row')} has a "
                "missing value. Drop the columns that it lacks, or remove the group."
            )


def note_reading(data: GroupedData, log: ReadingLog, notes: Notes) -> None:
    """Say what reading left out or found odd, once all the rows have been read."""
    if data.design.adjustment is not None:
        names = quote_all(data.design.adjustment.names, 20)
        notes.add(f"The covariates were regressed out, with one slope for all groups: {names}.")
    if log.empty:
        notes.add(f"Dropped {count(log.empty, 'wholly empty row')}.", "dropped")
    if log.empty_columns:
        found = count(len(log.empty_columns), "wholly empty column")
        notes.add(f"Dropped {found}: {quote_all(log.empty_columns, 20)}.", "dropped")
    lost = log.incomplete
    parts = [f"{lost[label]:,} from {quote(label)}" for label in data.labels if label in lost]
    if log.unlabelled:
        parts.append(f"{log.unlabelled:,} with no label")
    if parts:
        total = lost.total() + log.unlabelled
        notes.add(
            f"Dropped {count(total, 'row')} with missing entries: {join(parts, 20)}.", "dropped"
        )
    for note in [*log.identifiers.values(), *log.notes, *describe_near_duplicates(data.labels)]:
        notes.keep(note)
