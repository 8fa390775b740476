"""Read the values of the covariates, the clusters and the weights."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from covhomog._data.adjustment import SideColumns
from covhomog._reading.foreign import decode_arrow
from covhomog._reading.labels import label_codes, read_labels
from covhomog._reading.roles import Column, Role, Roles
from covhomog._reading.text import describe_text, is_text, read_column
from covhomog._utils.typing import Ints
from covhomog._utils.words import count, quote


def _names(columns: list[Column], role: str) -> list[Hashable]:
    """Each column's own name, or else the role's, numbered if there are several."""
    return [
        column.name if column.name is not None else role if len(columns) == 1 else f"{role} {j}"
        for j, column in enumerate(columns)
    ]


def read_covariates(columns: list[Column]) -> SideColumns:
    names = [j if column.name is None else column.name for j, column in enumerate(columns)]
    values, categorical = np.empty((len(columns[0].values), len(columns)), order="F"), []
    levels: list[list[Hashable]] = []
    for out, name, (_, column, *_) in zip(values.T, names, columns, strict=True):
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        text = None if declared else read_column(_in_days(decode_arrow(column)), name, out)
        if text is not None and text.n_numbers and not is_text(text):
            raise ValueError(describe_text([text], "frame", 0)[0])
        categorical.append(declared or text is not None)
        labels = read_labels([Column(name, column)], whole=False) if categorical[-1] else None
        levels.append([] if labels is None else labels.names)
        if labels is not None:
            out[:] = np.where(labels.codes < 0, np.nan, labels.codes)
    return SideColumns(names, values, categorical, levels)


def _in_days(column: pd.Series) -> pd.Series:
    """Dates and durations of any kind as days from the first. Other columns stay as they are."""
    kind = infer_dtype(column, skipna=True) if column.dtype == object else ""
    if kind == "period" or isinstance(column.dtype, pd.PeriodDtype):
        column = pd.Series(pd.PeriodIndex(column).to_timestamp())
    elif kind in ("date", "datetime", "datetime64"):
        column = pd.to_datetime(column, utc=True)
    elif kind in ("timedelta", "timedelta64"):
        column = pd.to_timedelta(column)
    if column.dtype.kind not in "mM":
        return column
    unit = "ns" if "[ns" in str(column.dtype) else "us"
    moments = column.to_numpy(f"{column.dtype.kind}8[{unit}]", na_value=None)
    ticks, known = moments.view(np.int64), ~np.isnat(moments)
    elapsed = (ticks - ticks[known].min(initial=np.iinfo(np.int64).max)).view(np.uint64)
    return pd.Series(
        np.where(known, elapsed, np.nan) / (pd.Timedelta(1, "D") / pd.Timedelta(1, unit))
    )


def read_clusters(columns: list[Column]) -> SideColumns:
    codes = np.column_stack([label_codes(column)[0] for column in columns])
    return SideColumns(
        _names(columns, "clusters"), np.where(codes < 0, np.nan, codes), [True] * len(columns)
    )


def cluster_codes(clusters: SideColumns) -> Ints:
    """One number for each combination of the columns. A missing label has its own."""
    codes = np.zeros(len(clusters.values), dtype=np.intp)
    for column in np.nan_to_num(clusters.values + 1).astype(np.intp).T:
        codes = pd.factorize(codes * (column.max(initial=0) + 1) + column)[0]
    return codes


def read_weights(columns: list[Column]) -> SideColumns:
    if len(columns) != 1:
        raise ValueError(f"weights has {len(columns)} columns. Pass one number for each row.")
    (name,), values = _names(columns, "weights"), np.empty((len(columns[0].values), 1))
    if (text := read_column(columns[0].values, name, values[:, 0])) is not None:
        raise ValueError(
            f"The weights in column {quote(name)} must be numbers, and one is "
            f'{quote(text.strays[0])}. Correct it, or make it missing and pass nan_policy="omit".'
        )
    wrong = values[(values < 0) | np.isinf(values)]
    if len(wrong):
        raise ValueError(
            f"Column {quote(name)} has {count(len(wrong), 'negative or infinite weight')}, such as "
            f"{wrong[0]:g}. Weights must be finite and 0 or more. If that is a code for a missing "
            'one, make it NaN and pass nan_policy="omit".'
        )
    return SideColumns([name], values, [False])


def read_side_columns(roles: Roles) -> dict[Role, SideColumns]:
    readers: dict[Role, Callable[[list[Column]], SideColumns]] = {
        "covariates": read_covariates,
        "clusters": read_clusters,
        "weights": read_weights,
    }
    return {
        role: read(roles.columns[role]) for role, read in readers.items() if role in roles.columns
    }
