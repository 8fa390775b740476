"""Separate the features from the grouping keys, however the user passed the two."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable, is_list_like

from covhomog._data.mistakes import misread_file, refuse_second_table
from covhomog._data.options import find_features, suggest
from covhomog._data.tables import (
    GROUPBYS,
    as_table,
    from_foreign,
    is_dask,
    is_foreign,
    native_order,
)
from covhomog._notes import count, quote

_HOW_TO_GROUP = (
    "Call fit(X, labels), fit(frame, 'column name') or fit(frame.groupby('column name'))."
)


def split_keys(X: Any, groups: Any) -> tuple[pd.DataFrame | np.ndarray, list[pd.Series]]:
    """The table of features, and a Series for each key: none if the user gave no groups."""
    if isinstance(X, GROUPBYS):
        if groups is not None:
            raise ValueError(
                "X is already grouped, and labels were passed as well. Pass the grouped frame "
                "alone, or the frame itself with its labels."
            )
        return _split_groupby(X)
    table = as_table(X)
    if groups is None:
        return table, []
    if is_foreign(X) or is_foreign(groups):  # one of them has no index, so rows pair by position
        groups = from_foreign(groups) if is_foreign(groups) else groups
        indexed = isinstance(groups, pd.Series | pd.DataFrame) and isinstance(table, pd.DataFrame)
        if indexed and len(groups) == len(table):
            groups = groups.set_axis(table.index)  # type: ignore[union-attr]
    if isinstance(table, pd.DataFrame):
        names = key_names(table, groups)
        if names:
            keys = [named_key(table, name) for name in names]
            return without_columns(table, names), keys
        if _is_list_of_keys(groups, len(table)):
            names = [key for key in groups if not is_list_like(key)]
            keys = [named_key(table, key) if not is_list_like(key) else key for key in groups]
            return without_columns(table, names), _outside_keys(table, keys)
    elif not is_list_like(groups) and not hasattr(groups, "__array__"):
        raise ValueError(
            f"groups={quote(groups)} would name a column, but X is an array without column "
            "names. Pass one label for each row, or pass X as a DataFrame."
        )
    return table, _outside_keys(table, groups)


def no_labels_error(n_rows: int) -> ValueError:
    return ValueError(
        f"There are no group labels for the {count(n_rows, 'row')} of X: this test requires y "
        f"to be passed, but the target y is None and so is groups. {_HOW_TO_GROUP}"
    )


def key_names(frame: pd.DataFrame, groups: Any) -> list[Hashable]:
    """The column names that `groups` gives, or nothing if it holds the labels themselves."""
    if isinstance(groups, pd.Index) and len(groups) != len(frame):
        groups = list(groups)
    if not isinstance(groups, list | tuple):
        return [] if is_list_like(groups) or hasattr(groups, "__array__") else [groups]
    known = [*frame.columns, *(name for name in frame.index.names if name is not None)]
    if len(groups) > len(known) or not all(map(is_hashable, groups)):
        return []
    if isinstance(groups, tuple) and groups in known:
        return [groups]
    # Labels repeat and names don't, which tells a short list of labels from a misspelt name.
    distinct = len(set(groups)) == len(groups)
    named = len(groups) != len(frame) or all(name in known for name in groups)
    return list(groups) if distinct and named else []


def _is_list_of_keys(groups: Any, n_rows: int) -> bool:
    """Whether this list holds several whole keys, not one label for each row."""
    if not isinstance(groups, list) or len(groups) == n_rows:
        return False
    return any(hasattr(key, "__array__") and np.ndim(key) == 1 for key in groups[:20])


def named_key(frame: pd.DataFrame, name: Hashable, purpose: str = "to group by") -> pd.Series:
    if name in frame.columns:
        key = frame[name]
        if isinstance(key, pd.DataFrame):
            raise ValueError(f"{key.shape[1]} columns are named {quote(name)}. Rename all but one.")
        return key
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name))
    cause = misread_file(frame, name) or suggest(name, list(frame.columns))
    raise ValueError(f"There is no column {quote(name)} {purpose}. {cause}")


def without_columns(frame: Any, names: list[Hashable]) -> pd.DataFrame:
    kept = np.ones(frame.shape[1], dtype=bool)
    for name in names:
        if name in frame.columns:
            kept[frame.columns.get_loc(name)] = False
    return frame if kept.all() else frame.take(np.flatnonzero(kept), axis=1)


def select_features(X: Any, table: pd.DataFrame | np.ndarray, features: Any) -> pd.DataFrame:
    """The chosen columns. A position counts all the columns of X, or those of its groupby."""
    frame = pd.DataFrame(table, copy=False)
    known = list(
        frame.columns if isinstance(X, GROUPBYS) else getattr(as_table(X), "columns", frame)
    )
    wanted = features if is_list_like(features) else [features]
    names = [known[j] for j in find_features(wanted, known, "features")]
    if wrong := [name for name in names if name not in frame.columns]:
        name = wrong[0]
        raise ValueError(
            f"features holds {quote(name)}, which another argument names. Leave it out."
        )
    if not names or len(set(names)) < len(names):
        raise ValueError(f"features must name one or more columns, each once, not {features!r}.")
    return frame[names]


def _outside_keys(table: pd.DataFrame | np.ndarray, groups: Any) -> list[pd.Series]:
    if is_dask(groups):
        raise TypeError("The labels are a Dask collection but X is not. Pass groups.compute().")
    if isinstance(groups, set | frozenset | dict):
        raise TypeError(
            f"groups must be a sequence of labels, not a {type(groups).__name__}. {_HOW_TO_GROUP}"
        )
    nested = isinstance(groups, list) and len(groups) > 0 and isinstance(groups[0], list)
    refuse_second_table(table, pd.DataFrame(groups) if nested else groups)
    if isinstance(groups, pd.DataFrame):
        given = [column for _, column in groups.items()]
    elif isinstance(groups, pd.MultiIndex):
        given = [groups.get_level_values(level) for level in range(groups.nlevels)]
    elif _is_list_of_keys(groups, len(table)):
        given = groups
    else:
        given = [groups]
    keys = []
    for labels in given:
        columns = _as_series(labels)
        if len(columns[0]) != len(table):
            raise ValueError(
                f"X has {count(len(table), 'row')} but there are {len(columns[0]):,} labels. "
                "Pass one label for each row."
            )
        if (
            isinstance(labels, pd.Series)
            and isinstance(table, pd.DataFrame)
            and not labels.index.equals(table.index)
        ):
            raise index_error("labels", labels.index, table.index)
        keys.extend(columns)
    return keys


def index_error(role: str, index: pd.Index, wanted: pd.Index) -> ValueError:
    by_index = (
        f"{role}.loc[X.index] to pair them by index, or "
        if index.is_unique and wanted.isin(index).all()
        else ""
    )
    return ValueError(
        f"The indexes of X and the {role} differ, so it is unclear which belongs to which row. "
        f"Pass {by_index}{role}.to_numpy() to pair them by position."
    )


def _as_series(labels: Any) -> list[pd.Series]:
    if isinstance(labels, pd.Series):
        return [labels]
    if isinstance(labels, pd.Index | pd.api.extensions.ExtensionArray | np.ma.MaskedArray):
        return [pd.Series(labels)]
    if not hasattr(labels, "__array__"):
        labels = list(labels)
        if not (labels and isinstance(labels[0], list)):
            # np.asarray would turn 1 and "1" into one label, and tuples into a matrix.
            return [pd.Series(labels, dtype=object)]
        labels = np.array(labels, dtype=object)
    array = native_order(np.asarray(labels))
    if array.ndim not in (1, 2):
        raise ValueError(f"The labels have shape {array.shape}. Pass one label for each row.")
    columns = [array] if array.ndim == 1 else array.T
    dtype = object if array.dtype.kind in "OU" else None
    return [pd.Series(column, dtype=dtype, copy=False) for column in columns]


def _split_groupby(grouped: Any) -> tuple[pd.DataFrame, list[pd.Series]]:
    frame = grouped.obj
    if isinstance(frame, pd.Series):
        table = frame.to_frame()
    else:
        selected = grouped.head(0).columns
        table = frame if selected.equals(frame.columns) else frame[selected.unique()]
        table = without_columns(table, list(grouped.exclusions))
        by = grouped.keys if isinstance(grouped.keys, list) else [grouped.keys]
        if all(isinstance(key, str) and key in grouped.exclusions for key in by):
            # The columns themselves show which key is missing where.
            return table, [named_key(frame, name) for name in by]

    counts = grouped.size()
    if isinstance(counts, pd.DataFrame):  # as_index=False
        cells, counts = counts.iloc[:, :-1], counts.iloc[:, -1]
    else:
        cells = counts.index.to_frame(index=False, name=range(counts.index.nlevels))
        cells.columns = pd.Index(counts.index.names, dtype=object)
    used = counts.to_numpy() > 0
    # ngroup() is NaN where a key is missing, so those rows reach the missing-label rule.
    cell_of_row = pd.factorize(grouped.ngroup(), sort=True)[0]
    found = np.bincount(cell_of_row[cell_of_row >= 0])
    if not cells.shape[1] or not np.array_equal(found, counts.to_numpy()[used]):
        raise ValueError(
            "The keys of this groupby cannot be matched to its rows. Put them in columns and "
            "call fit(frame, ['key', ...])."
        )
    return table, [
        pd.Series(column.array.take(cell_of_row, allow_fill=True), name=name)
        for name, column in cells[used].items()
    ]


def other_columns(
    X: Any, tested: list[Hashable], keys: list[pd.Series]
) -> list[tuple[Hashable, pd.Series]]:
    """The named index levels of a frame, and the columns that are not tested.

    An index that has no name is among them, under the name None, if it repeats.
    """
    frame = X.obj if isinstance(X, GROUPBYS) else X
    if not isinstance(frame, pd.DataFrame | pd.Series):
        return []
    levels = [(name, level) for level, name in enumerate(frame.index.names) if name is not None]
    found = [(name, pd.Series(frame.index.get_level_values(level))) for name, level in levels]
    used = {*tested, *(key.name for key in keys)}
    found = [(name, column) for name, column in found if name not in used]
    if list(frame.index.names) == [None] and not frame.index.is_unique:
        found.append((None, pd.Series(frame.index)))
    if isinstance(frame, pd.DataFrame):
        found += [(name, frame.iloc[:, j]) for j, name in enumerate(frame) if name not in used]
    return found
