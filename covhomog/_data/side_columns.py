"""Read the columns that are neither features nor groups: covariates, clusters and weights."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from covhomog._data.keys import index_error, key_names, named_key, without_columns
from covhomog._data.labels import label_codes, read_labels
from covhomog._data.tables import (
    GROUPBYS,
    as_table,
    from_foreign,
    is_dask,
    is_foreign,
    native_order,
)
from covhomog._data.text import describe_text, is_text, read_column
from covhomog._notes import count, quote
from covhomog._typing import Floats, Ints


class Columns(NamedTuple):
    """The arguments of a fit that say what the table's columns are for."""

    features: Any = None
    covariates: Any = None
    clusters: Any = None
    weights: Any = None

    def given(self, *roles: str) -> list[str]:
        """Those of these arguments that the user passed. An empty list of names is none."""
        values = {role: getattr(self, role) for role in roles}
        return [
            role
            for role, x in values.items()
            if x is not None and not (isinstance(x, list) and not x)
        ]


ALL_FEATURES = Columns()


class SideColumns(NamedTuple):
    names: list[Hashable]
    values: Floats  # a column for each: numbers, or category codes; NaN if missing
    categorical: list[bool]


def split_side_columns(
    X: Any, table: pd.DataFrame | np.ndarray, columns: Columns
) -> tuple[pd.DataFrame | np.ndarray, dict[str, SideColumns]]:
    """The table without those that are columns of it, and what each given argument holds."""
    found, taken = {}, []
    for role in columns.given("covariates", "clusters", "weights"):
        frame, names = side_frame(X, table, getattr(columns, role), role)
        found[role] = _READERS[role](frame)
        taken += names
    return without_columns(table, taken) if taken else table, found


def side_frame(
    X: Any, table: pd.DataFrame | np.ndarray, given: Any, role: str
) -> tuple[pd.DataFrame, list[Hashable]]:
    """An argument's values, and the names of the table's columns that they are."""
    if is_dask(given):
        raise TypeError(f"{role} are a Dask collection but X is not. Pass {role}.compute().")
    source = X.obj if isinstance(X, GROUPBYS) else as_table(X)
    source = source.to_frame() if isinstance(source, pd.Series) else source
    names = (
        key_names(source, given)
        if isinstance(source, pd.DataFrame) and not is_foreign(given)
        else []
    )
    if names:
        if role == "covariates" and not isinstance(X, GROUPBYS):
            source = table  # the labels cannot be a covariate, but can be part of a cluster's name
        purpose = (
            "for a covariate, beside the labels" if role == "covariates" else f"for the {role}"
        )
        keys = [named_key(source, name, purpose).reset_index(drop=True) for name in names]
        return pd.concat(keys, axis=1).set_axis(pd.Index(names, tupleize_cols=False), axis=1), names
    if not is_list_like(given) and not is_foreign(given):
        raise ValueError(
            f"{role}={quote(given)} would name a column, but X has none by name. Pass the values, "
            "or the whole DataFrame."
        )
    frame = _side_values(given, role)
    if len(frame) != len(table) or not frame.shape[1]:
        raise ValueError(
            f"X has {count(len(table), 'row')} but the {role} have {len(frame):,}. Pass one row of "
            f"{role} for each, or the names of columns of a DataFrame."
        )
    if not isinstance(table, pd.DataFrame):
        return frame, []
    if (
        isinstance(given, pd.Series | pd.DataFrame)
        and not is_foreign(X)
        and not frame.index.equals(table.index)
    ):
        raise index_error(role, frame.index, table.index)
    named = is_foreign(given) or isinstance(given, pd.Series | pd.DataFrame)
    return frame, [name for name in frame.columns if named and isinstance(name, str)]


def _side_values(given: Any, role: str) -> pd.DataFrame:
    """Values with a row for each observation, in whatever container."""
    if isinstance(given, set | frozenset) or (isinstance(given, dict) and role != "covariates"):
        raise TypeError(f"{role} must hold a value for each row, not be a {type(given).__name__}.")
    if isinstance(given, pd.MultiIndex):
        given = given.to_frame(index=False)
    elif isinstance(given, list) and given and isinstance(given[0], pd.Series):
        given = pd.concat(given, axis=1)
    frame = pd.DataFrame(
        from_foreign(given) if is_foreign(given) else native_order(given)
    ).infer_objects()
    unnamed = role != "covariates" and list(frame.columns) == [0]
    return frame.set_axis([role], axis=1) if unnamed else frame


def _read_covariates(frame: pd.DataFrame) -> SideColumns:
    values, categorical = np.empty(frame.shape, order="F"), []
    for out, (name, column) in zip(values.T, frame.items(), strict=True):
        if column.dtype.kind in "mM":
            column = (column - column.min()) / pd.Timedelta(days=1)
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        text = None if declared else read_column(column, name, out)
        if text is not None and text.n_numbers and not is_text(text):
            raise ValueError(describe_text([text], "frame", 0)[0])
        categorical.append(declared or text is not None)
        if categorical[-1]:
            codes = read_labels([column], whole=False).codes
            out[:] = np.where(codes < 0, np.nan, codes)
    return SideColumns(frame.columns.tolist(), values, categorical)


def read_clusters(frame: pd.DataFrame) -> SideColumns:
    codes = np.column_stack([label_codes(column)[0] for _, column in frame.items()])
    return SideColumns(
        frame.columns.tolist(), np.where(codes < 0, np.nan, codes), [True] * frame.shape[1]
    )


def cluster_codes(clusters: SideColumns) -> Ints:
    """One number for each combination of the columns. A missing label has its own."""
    codes = np.zeros(len(clusters.values), dtype=np.intp)
    for column in np.nan_to_num(clusters.values + 1).astype(np.intp).T:
        codes = pd.factorize(codes * (column.max(initial=0) + 1) + column)[0]
    return codes


def _read_weights(frame: pd.DataFrame) -> SideColumns:
    if frame.shape[1] != 1:
        raise ValueError(f"weights has {frame.shape[1]} columns. Pass one number for each row.")
    name, values = frame.columns[0], np.empty(frame.shape)
    if (text := read_column(frame.iloc[:, 0], name, values[:, 0])) is not None:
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


_READERS = {"covariates": _read_covariates, "clusters": read_clusters, "weights": _read_weights}
