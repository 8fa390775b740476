"""Read a Dask collection where it lives. Only summaries and bounded samples come back."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from covhomog._data.grouped import GroupedData, Residuals
from covhomog._data.merging import RunningMoments, read_chunk
from covhomog._data.partitions import pair_partitions
from covhomog._data.reading import ReadingLog, read_rows

T = TypeVar("T")

_FAN_IN = 16


class DistributedRows(GroupedData):
    """The merged moments of a first pass, and the partitions for a second."""

    def __init__(self, data: GroupedData, parts: list[tuple[Any, Any]], nan_policy: str) -> None:
        super().__init__(data.labels, data.features, data.design, data.moments)
        self.rounding_steps = data.rounding_steps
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


def read_dask(X: Any, groups: Any, nan_policy: str) -> tuple[DistributedRows, ReadingLog]:
    import dask

    parts = pair_partitions(X, groups)
    first_pass = dask.delayed(_first_pass)
    level = [first_pass(*part, nan_policy, number) for number, part in enumerate(parts)]
    while len(level) > 1:
        merge = dask.delayed(_merge)
        level = [merge(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    data, log = level[0].compute()[0]
    return DistributedRows(data, parts, nan_policy), log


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
