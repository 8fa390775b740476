"""Read a Dask collection where it lives. Only summaries and bounded samples come back."""

import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from covhomog._data.grouped import GroupedData, GroupedRows, Residuals
from covhomog._data.keys import key_names, split_keys
from covhomog._data.labels import read_labels
from covhomog._data.merging import RunningMoments
from covhomog._data.reading import ReadingLog, read_rows
from covhomog._data.side_columns import Columns
from covhomog._data.tables import is_dask

T = TypeVar("T")
Reader = Callable[[Any, Any], tuple[GroupedRows, ReadingLog]]  # of one partition and its labels

_FAN_IN = 16


class DistributedRows(GroupedData):
    """The merged moments of a first pass, and the partitions for a second."""

    def __init__(self, data: GroupedData, parts: list[tuple[Any, Any]], read: Reader) -> None:
        super().__init__(data.labels, data.features, data.design, data.moments)
        self.rounding_steps = data.rounding_steps
        self._summary, self._parts, self._read = data, parts, read

    def map_parts(self, function: Callable[[Residuals], T], purpose: str) -> list[T]:
        import dask

        task = dask.delayed(partial(_second_pass, function, self._summary, self._read))
        return list(dask.compute(*(task(*part) for part in self._parts)))

    def _no_rows(self, purpose: str) -> ValueError:
        return ValueError(
            f"{purpose} needs all the rows in memory, and does not collect a Dask collection. "
            "Pass X.compute() or a sample of it, or choose a calibration that does not resample."
        )


def read_dask(
    X: Any, groups: Any, nan_policy: str, columns: Columns
) -> tuple[DistributedRows, ReadingLog]:
    import dask

    parts = pair_partitions(X, groups)
    read = partial(read_rows, nan_policy=nan_policy, columns=columns, whole=False)
    first_pass = dask.delayed(partial(_first_pass, read))
    level = [first_pass(*part, number) for number, part in enumerate(parts)]
    while len(level) > 1:
        merge = dask.delayed(_merge)
        level = [merge(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    data, log = level[0].compute()[0]
    return DistributedRows(data, parts, read), log


# A summary travels inside a list, because Dask would take a bare named tuple apart.
def _first_pass(read: Reader, X: Any, groups: Any, number: int) -> list[RunningMoments]:
    try:
        return [RunningMoments.of(*read(X, groups))]
    except ValueError as error:
        raise ValueError(f"In partition {number}: {error}") from error


def _merge(*summaries: list[RunningMoments]) -> list[RunningMoments]:
    return [reduce(RunningMoments.merge, (summary for (summary,) in summaries))]


def _second_pass(
    function: Callable[[Residuals], T], whole: GroupedData, read: Reader, X: Any, groups: Any
) -> T:
    rows, _ = read(X, groups)
    place = {label: code for code, label in enumerate(whole.labels)}
    codes = np.array([*(place[label] for label in rows.labels), -1])[rows.codes]
    return function(Residuals(rows.values, codes, whole.moments, whole.units))


# The shuffles that leave a partition's rows in another order each time they run.
_UNORDERED = re.compile("diskshuffle|p2pshuffle|hashjoinp2p")


def pair_partitions(X: Any, groups: Any) -> list[tuple[Any, Any]]:
    """Each delayed partition of X, with its labels or the names of its key columns."""
    if "GroupBy" in type(X).__name__:
        X, groups = _ungroup(X, groups)
    if groups is None:
        raise ValueError("There are no group labels. Call fit(X, labels) or fit(frame, 'column').")
    if _is_array(X):
        if X.ndim != 2:
            raise ValueError(f"Expected a 2D array, got {X.ndim}D. Reshape X to rows by features.")
        X = X if X.numblocks[1] == 1 else X.rechunk({1: -1})
    if is_dask(groups):
        return _with_lazy_labels(X, groups)
    if _is_array(X):
        return _with_labels_in_memory(X, groups)
    from dask.dataframe.utils import make_meta

    if not (hasattr(X, "columns") and key_names(make_meta(X), groups)):
        raise TypeError(
            "For a Dask DataFrame, groups must be a column's name, a list of names, or a Dask "
            "Series with the partitions of X."
        )
    return [(piece, groups) for piece in X.to_delayed()]


def _is_array(collection: Any) -> bool:
    return not hasattr(collection, "divisions")


def _pieces(collection: Any, *, optimize: bool) -> list[Any]:
    pieces = collection.to_delayed(optimize_graph=optimize)
    return list(pieces.ravel()) if isinstance(pieces, np.ndarray) else pieces


def _shuffles(pieces: list[Any]) -> set[str]:
    names = {str(key[0] if isinstance(key, tuple) else key) for key in pieces[0].__dask_graph__()}
    return set(filter(_UNORDERED.search, names))


def _shuffled_apart() -> ValueError:
    return ValueError(
        "X and the labels do not come out of one and the same shuffle, and a shuffle orders its "
        "rows anew each time, so rows would get the wrong labels. Keep the labels as a column of "
        "the DataFrame, and call fit(frame, 'column name')."
    )


def _with_lazy_labels(X: Any, groups: Any) -> list[tuple[Any, Any]]:
    arrays = _is_array(X) and _is_array(groups)
    if arrays and not np.isnan([X.shape[0], groups.shape[0]]).any():
        if len(groups) != len(X):
            raise ValueError(f"X has {len(X):,} rows but there are {len(groups):,} labels.")
        groups = groups.rechunk((X.chunks[0], *groups.shape[1:]))
    # Optimised apart, the two would each run a shuffle of their own, or merge other partitions.
    pieces, labels = _pieces(X, optimize=False), _pieces(groups, optimize=False)
    if _shuffles(pieces) != _shuffles(labels):
        raise _shuffled_apart()
    if len(labels) != len(pieces):
        raise ValueError(
            f"X has {len(pieces):,} partitions but the labels have {len(labels):,}. Repartition "
            "them alike, or put the labels in a column of X and pass its name."
        )
    return list(zip(pieces, labels, strict=True))


def _with_labels_in_memory(X: Any, groups: Any) -> list[tuple[Any, Any]]:
    if _shuffles(_pieces(X, optimize=False)):
        raise _shuffled_apart()
    if np.isnan(X.shape[0]):
        raise ValueError(
            "The lengths of X's chunks are unknown, so labels in memory cannot be matched to "
            "them. Pass X.compute_chunk_sizes()."
        )
    _, keys = split_keys(np.empty((len(X), 0)), groups)
    read_labels(keys, whole=True)  # no one chunk can tell a measurement from labels
    table = pd.concat([key.reset_index(drop=True) for key in keys], axis=1)
    table.columns = pd.Index([key.name for key in keys], dtype=object)
    ends = np.cumsum(X.chunks[0])
    labels = [table.iloc[end - length : end] for length, end in zip(X.chunks[0], ends, strict=True)]
    return list(zip(_pieces(X, optimize=True), labels, strict=True))


def _ungroup(grouped: Any, groups: Any) -> tuple[Any, list[Any]]:
    frame, keys = grouped.obj, list(grouped.by)
    if groups is not None or not all(isinstance(key, str) for key in keys):
        raise ValueError("Group a Dask DataFrame by column names, and pass no other labels.")
    result = grouped.first()  # never computed; its columns are the groupby's selection
    selected = list(result.columns) if result.ndim == 2 else [result.name]
    return frame[
        [name for name in dict.fromkeys([*selected, *keys]) if name in frame.columns]
    ], keys
