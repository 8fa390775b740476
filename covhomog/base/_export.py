"""Results as plain Python values, which ``json.dumps(..., allow_nan=False)`` takes."""

import math
from collections.abc import Mapping
from datetime import date, time
from typing import Any

import numpy as np
import pandas as pd

from covhomog._utils.words import as_typed

# Chosen: a test exports its tables of up to this many rows, and its arrays of so many entries.
MOST_EXPORTED = 1000
_NOT_EXPORTED = "notes_", "null_distribution_", "covariances_"


def plain(value: Any) -> Any:
    """NaN and infinity become None, a table a list of its rows, and an unknown label its text."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int | str):
        return value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, pd.DataFrame):
        return _rows(value)
    if isinstance(value, Mapping | pd.Series):
        return {as_typed(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(each) for each in value]
    return value.to_dict() if hasattr(value, "to_dict") else as_typed(value)


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A dict for each row, with the index first unless it merely counts them."""
    index, columns = table.index, {as_typed(name): column for name, column in table.items()}
    if list(index.names) != [None] or not index.equals(pd.RangeIndex(len(index))):
        names = ["index" if name is None else as_typed(name) for name in index.names]
        levels = {
            f"{name} (index)" if name in columns else name: index.get_level_values(j)
            for j, name in enumerate(names)
        }
        columns = levels | columns
    cells = zip(*(each.tolist() for each in columns.values()), strict=True)
    return [dict(zip(columns, map(plain, row), strict=True)) for row in cells]


def with_row_labels(rows: pd.DataFrame) -> pd.DataFrame:
    """A table of the user's rows, whose index is exported even where it starts 0, 1, 2."""
    return rows.rename_axis("row") if list(rows.index.names) == [None] else rows


def fitted_attributes(estimator: object) -> dict[str, Any]:
    """An estimator's public results, by their names without the underscore. Large ones are None."""
    found = {}
    for name, value in vars(estimator).items():
        if name.startswith("_") or not name.endswith("_") or name in _NOT_EXPORTED:
            continue
        size = value.size if isinstance(value, np.ndarray) else 0
        size = len(value) if isinstance(value, pd.DataFrame) else size
        value = with_row_labels(value) if name == "influential_rows_" else value
        small = size <= MOST_EXPORTED or name in ("groups_", "group_sizes_")
        found[name.removesuffix("_")] = plain(value) if small else None
    return found
