"""Read a Dask collection where it lives. Only summaries and bounded samples come back."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from covhomog._data.features import is_dask
from covhomog._data.grouped import GroupedData, Residuals
from covhomog._data.keys import key_names
from covhomog._data.merging import RunningMoments, read_chunk
from covhomog._data.reading import DroppedRows, read_rows

T = TypeVar("T")

_FAN_IN = 16


class DistributedRows(GroupedData):
    """The merged moments of a first pass, and the partitions for a second."""

    def __init__(self, data: GroupedData, parts: list[tuple[Any, Any]], nan_policy: str) -> None:
        super().__init__(data.labels, data.features, data.categories, data.moments)
        self._summary, self._parts, self._nan_policy = data, parts, nan_policy

    def map_parts(self, function: Callable[[Residuals], T], purpose: str) -> list[T]:
        import dask

        task = dask.delayed(partial(_second_pass, function, self._summary, self._nan_policy))
        return list(dask.compute(*(task(*part) for part in self._parts)))

    def _no_rows(self, purpose: str) -> ValueError:
        return ValueError(
            f"{purpose} needs all the rows in memory, and does not collect a Dask collection. "
            "Pass X.compute() or a sample of it, or choose a calibration that does not resample."
        )


def read_dask(X: Any, groups: Any, nan_policy: str) -> tuple[DistributedRows, DroppedRows]:
    import dask

    parts = _partitions(X, groups)
    first_pass = dask.delayed(_first_pass)
    level = [first_pass(*part, nan_policy, number) for number, part in enumerate(parts)]
    while len(level) > 1:
        merge = dask.delayed(_merge)
        level = [merge(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    data, dropped = level[0].compute()[0]
    return DistributedRows(data, parts, nan_policy), dropped


# A summary travels inside a list, because Dask would take a bare named tuple apart.
def _first_pass(X: Any, groups: Any, nan_policy: str, number: int) -> list[RunningMoments]:
    try:
        return [read_chunk(X, groups, nan_policy)]
    except ValueError as error:
        raise ValueError(f"In partition {number}: {error}") from error


def _merge(*summaries: list[RunningMoments]) -> list[RunningMoments]:
    return [reduce(RunningMoments.merge, (summary for (summary,) in summaries))]


def _second_pass(
    function: Callable[[Residuals], T], whole: GroupedData, nan_policy: str, X: Any, groups: Any
) -> T:
    rows, _ = read_rows(X, groups, nan_policy, whole=False)
    place = {label: code for code, label in enumerate(whole.labels)}
    codes = np.array([*(place[label] for label in rows.labels), -1])[rows.codes]
    return function(Residuals(rows.values, codes, whole.moments, whole.units))


def _partitions(X: Any, groups: Any) -> list[tuple[Any, Any]]:
    """Each delayed partition of X, with its labels or the names of its key columns."""
    import dask.array as da

    if "GroupBy" in type(X).__name__:
        X, groups = _ungroup(X, groups)
    if groups is None:
        raise ValueError("There are no group labels. Call fit(X, labels) or fit(frame, 'column').")
    if isinstance(X, da.Array):
        if X.ndim != 2:
            raise ValueError(f"Expected a 2D array, got {X.ndim}D. Reshape X to rows by features.")
        X = X if X.numblocks[1] == 1 else X.rechunk({1: -1})
        if not is_dask(groups) and np.ndim(groups) == 1:
            groups = da.from_array(np.asarray(groups), chunks=-1)
        if (
            isinstance(groups, da.Array)
            and not np.isnan([len(groups.chunks) * X.shape[0], groups.shape[0]]).any()
        ):
            if len(groups) != len(X):
                raise ValueError(f"X has {len(X):,} rows but there are {len(groups):,} labels.")
            groups = groups.rechunk((X.chunks[0], *groups.shape[1:]))
    pieces = list(np.ravel(X.to_delayed())) if isinstance(X, da.Array) else X.to_delayed()
    if not is_dask(groups):
        if not (hasattr(X, "columns") and key_names(X._meta, groups)):
            raise TypeError(
                "For Dask data, groups must be a column's name, a list of names, or a Dask "
                "Series or array with the partitions of X."
            )
        return [(piece, groups) for piece in pieces]
    labels = (
        list(np.ravel(groups.to_delayed())) if isinstance(groups, da.Array) else groups.to_delayed()
    )
    if len(labels) != len(pieces):
        raise ValueError(
            f"X has {len(pieces):,} partitions but the labels have {len(labels):,}. Repartition "
            "them alike, or put the labels in a column of X and pass its name."
        )
    return list(zip(pieces, labels, strict=True))


def _ungroup(grouped: Any, groups: Any) -> tuple[Any, list[Any]]:
    frame, keys = grouped.obj, list(grouped.by)
    if groups is not None or not all(isinstance(key, str) for key in keys):
        raise ValueError("Group a Dask DataFrame by column names, and pass no other labels.")
    selected = grouped._slice
    if selected is not None:
        selected = [selected] if isinstance(selected, str) else selected
        frame = frame[[name for name in dict.fromkeys([*selected, *keys]) if name in frame.columns]]
    return frame, keys
