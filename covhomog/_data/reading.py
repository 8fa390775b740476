"""Read the user's rows and labels into grouped data, by the rules for missing entries."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from covhomog._data.errors import InsufficientDataError
from covhomog._data.features import describe_missing, incomplete_rows, read_features
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.keys import no_labels_error, split_keys
from covhomog._data.labels import Labels, describe_near_duplicates, read_labels, renumber
from covhomog._notes import Notes, count, join, quote
from covhomog._typing import Floats, Ints

ONE_SAMPLE = "all rows"


@dataclass(frozen=True)
class DroppedRows:
    """Counts of the rows that were left out."""

    empty: int = 0
    unlabelled: int = 0
    incomplete: Counter[Hashable] = field(default_factory=Counter)  # by group

    def __add__(self, other: "DroppedRows") -> "DroppedRows":
        return DroppedRows(
            self.empty + other.empty,
            self.unlabelled + other.unlabelled,
            self.incomplete + other.incomplete,
        )


def read_rows(
    X: Any, groups: Any, nan_policy: str, *, whole: bool = True, labels_optional: bool = False
) -> tuple[GroupedRows, DroppedRows]:
    """Read data in memory. `whole` is False for a chunk, which may hold any number of rows."""
    table, keys = split_keys(X, groups)
    if keys:
        labels = read_labels(keys, whole=whole)
    elif labels_optional:
        labels = Labels(np.zeros(len(table), dtype=np.intp), [ONE_SAMPLE], [None], [])
    else:
        raise no_labels_error(len(table))
    values, features = read_features(table)
    codes, names, dropped = labels.codes, labels.names, DroppedRows()

    incomplete = incomplete_rows(values, features)
    if len(incomplete) or labels.missing:
        codes, dropped = _drop_rows(values, features, labels, incomplete, nan_policy, bool(keys))
    sizes = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
    if not sizes.all():
        kept = np.flatnonzero(sizes)
        codes, names, sizes = (
            renumber(codes, kept, len(names)),
            [names[g] for g in kept],
            sizes[kept],
        )
    return GroupedRows(names, features, labels.categories, values, codes, sizes), dropped


def _drop_rows(
    values: Floats,
    features: list[Hashable],
    labels: Labels,
    incomplete: Ints,
    nan_policy: str,
    labelled: bool,
) -> tuple[Ints, DroppedRows]:
    empty = np.isnan(values[incomplete]).all(axis=1)
    if labelled:
        empty &= labels.unlabelled(incomplete)
    n_empty, partial = int(empty.sum()), incomplete[~empty]

    if nan_policy == "raise":
        gaps = describe_missing(values[partial], features) + [
            f"{count(int(where.sum()) - n_empty, 'label')} in {key}"
            for key, where in labels.missing
            if where.sum() > n_empty
        ]
        if gaps:
            raise ValueError(
                f'Some entries are missing (NaN): {join(gaps, 12)}. Pass nan_policy="omit" '
                "to drop the rows that hold them, or fill them in first."
            )
    lost = pd.Series(labels.codes[partial]).value_counts().drop(-1, errors="ignore").sort_index()
    unlabelled = int(np.count_nonzero(labels.codes < 0)) - n_empty if labelled else 0
    codes = labels.codes.copy()
    codes[incomplete] = -1
    by_group = Counter({labels.names[code]: int(rows) for code, rows in lost.items()})
    return codes, DroppedRows(n_empty, unlabelled, by_group)


def note_reading(data: GroupedData, dropped: DroppedRows, notes: Notes) -> None:
    """Say what reading left out or found odd, once all the rows have been read."""
    for label, rows in dropped.incomplete.items():
        if label not in data.labels:
            raise InsufficientDataError(
                f"Group {quote(label)} has 0 rows left: each of its {count(rows, 'row')} has a "
                "missing value. Drop the columns that it lacks, or remove the group."
            )
    if dropped.empty:
        notes.add(f"Dropped {count(dropped.empty, 'wholly empty row')}.")
    lost = dropped.incomplete
    parts = [f"{lost[label]:,} from {quote(label)}" for label in data.labels if label in lost]
    if dropped.unlabelled:
        parts.append(f"{dropped.unlabelled:,} with no label")
    if parts:
        total = dropped.incomplete.total() + dropped.unlabelled
        notes.add(f"Dropped {count(total, 'row')} with missing entries: {join(parts, 20)}.")
    for sentence in describe_near_duplicates(data.labels):
        notes.doubt(("similar labels", sentence), sentence)
