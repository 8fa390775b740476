"""From a table of any kind to a float64 matrix, with NaN for what is missing."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from covhomog._notes import count, join, quote, quote_all
from covhomog._typing import Floats, Ints

GROUPBYS = pd.api.typing.DataFrameGroupBy | pd.api.typing.SeriesGroupBy
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+([eE][-+]?\d+)?\s*")
_COMPLEX = "Complex data not supported: complex numbers are unsupported"


def is_dask(X: Any) -> bool:
    return type(X).__module__.partition(".")[0] in ("dask", "dask_expr")


def as_table(X: Any) -> pd.DataFrame | np.ndarray:
    """A DataFrame or a two-dimensional array that shares the user's memory where it can."""
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series):
        return X.to_frame()
    if is_dask(X):
        raise TypeError(
            "This needs all the rows in memory, and does not collect a Dask collection. Pass "
            "X.compute() or a sample of it, or use HomogeneityTest, BoxMTest, SchottWaldTest "
            "or StepDownTest, which read Dask data in place."
        )
    if isinstance(X, GROUPBYS | pd.api.typing.Resampler):
        raise TypeError(
            f"A {type(X).__name__} is not accepted here. Pass the plain DataFrame, and any labels "
            "as y or groups."
        )
    if sparse.issparse(X):
        raise TypeError("Sparse data is unsupported. Pass a dense array: X.toarray().")
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float if X.dtype.kind in "biuf" else object), np.nan)
    if hasattr(X, "columns") and hasattr(X, "to_pandas"):
        return X.to_pandas()
    try:
        table = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The rows of X differ in length. Pass one table with a row for each observation, "
            "and the labels as groups."
        ) from error
    if table.ndim == 0:
        raise TypeError(
            f"X must be an array, a DataFrame or a grouped DataFrame, not {type(X).__name__}."
        )
    if table.ndim == 1:
        raise ValueError(
            f"Expected a 2D array, got a 1D array of length {len(table):,}. Reshape your data "
            "with X.reshape(-1, 1) if it is a single feature."
        )
    if table.ndim > 2:
        raise ValueError(
            f"Expected a 2D array, got shape {table.shape}. Stack the groups into one table "
            "with a row for each observation, and pass the labels as groups."
        )
    return table


def read_features(table: pd.DataFrame | np.ndarray) -> tuple[Floats, list[Hashable]]:
    """The values and the column names, which are positions for an array."""
    n_rows, n_features = table.shape
    if n_features == 0:
        raise ValueError(
            f"X has 0 feature(s) (shape={table.shape}) while a minimum of 1 is required. "
            "Select at least one numeric column beside the labels."
        )
    if isinstance(table, np.ndarray):
        if table.dtype.kind in "biuf":
            return table.astype(np.float64, copy=False), list(range(n_features))
        table = pd.DataFrame(table.astype(str) if table.dtype.kind == "S" else table)
    names = table.columns.tolist()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes):
        return table.to_numpy(dtype=np.float64), names

    values = np.empty((n_rows, n_features), order="F")
    strays, usable = [], []
    for position, (name, column) in enumerate(table.items()):
        stray = _read_column(column, name, out=values[:, position])
        if stray is None:
            usable.append(name)
        else:
            strays.append((name, stray))
    if strays:
        raise ValueError(_describe_text(strays, usable))
    return values, names


def _read_column(column: pd.Series, name: Hashable, out: Floats) -> object | None:
    """Write a column's numbers to `out`, or return a value that is not a number."""
    if isinstance(column.dtype, pd.SparseDtype):
        raise TypeError(
            f"Column {quote(name)} is sparse, which is unsupported. Use .sparse.to_dense()."
        )
    if types.is_complex_dtype(column.dtype):
        raise ValueError(f"{_COMPLEX} in column {quote(name)}. Pass its real and imaginary parts.")
    if types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype):
        out[:] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return None
    present = column.notna().to_numpy()
    cells = column.astype(object).to_numpy()
    out[:] = np.nan
    for row in np.flatnonzero(present):
        cell = cells[row]
        if isinstance(cell, complex | np.complexfloating):
            raise ValueError(f"{_COMPLEX} in column {quote(name)}, such as {cell}.")
        if isinstance(cell, str) and not cell.strip():
            continue
        # float() would read the code "1_2" as 12, and a time in nanoseconds as a count.
        if isinstance(cell, np.datetime64 | np.timedelta64) or (
            isinstance(cell, str) and "_" in cell
        ):
            return cell
        try:
            out[row] = float(cell)
        except ValueError:
            return cell
        except TypeError as error:
            if isinstance(cell, Hashable):
                return cell
            raise TypeError(
                f"Column {quote(name)} holds a {type(cell).__name__} in one cell ({error}). "
                "Give each number a column of its own."
            ) from error
    return None


def _describe_text(strays: list[tuple[Hashable, object]], usable: list[Hashable]) -> str:
    found = join(f"{quote(name)} (such as {quote(value)})" for name, value in strays)
    message = f"Column {found} is" if len(strays) == 1 else f"Columns {found} are"
    message += " not numeric."
    if any(isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value) for _, value in strays):
        message += (
            " If that is a decimal comma, read the file with pd.read_csv(..., decimal=','); "
            "if it separates thousands, with thousands=','."
        )
    selection = repr(usable) if 0 < len(usable) <= 8 else "columns"
    return (
        f"{message} Select the features that you want to compare, as in "
        f"frame.groupby(key)[{selection}], or leave a column out with frame.drop(columns=...). "
        "If the value marks a missing entry, read the file with na_values=[...]."
    )


def incomplete_rows(values: Floats, names: Sequence[Hashable]) -> Ints:
    """The positions of rows that hold a NaN. Infinity is an error."""
    # One matrix-vector product finds the rows to look at, without a mask the size of X.
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(values @ np.ones(values.shape[1])))
    if not len(suspects):
        return suspects
    rows = values[suspects]
    infinite = np.flatnonzero(np.isinf(rows).any(axis=0)).tolist()
    if infinite:
        columns = quote_all(names[position] for position in infinite)
        raise ValueError(
            f"Column {columns} contains infinity (inf). Correct those values, or replace them "
            'with NaN and pass nan_policy="omit".'
        )
    return suspects[np.isnan(rows).any(axis=1)]


def range_error(name: Hashable, *, too_small: bool) -> ValueError:
    return ValueError(
        f"The values in column {quote(name)} are too {'small' if too_small else 'large'} for "
        "their variance to be held in double precision. Rescale it to lie between 1e-140 and 1e140."
    )


def describe_missing(rows: Floats, names: Sequence[Hashable]) -> list[str]:
    """One phrase for each column that has missing values."""
    return [
        f"{count(missing, 'value')} in column {quote(name)}"
        for name, missing in zip(names, np.isnan(rows).sum(axis=0), strict=True)
        if missing
    ]


def feature_names(names: Sequence[Hashable]) -> np.ndarray | None:
    """scikit-learn's ``feature_names_in_``, which exists only where every name is text."""
    if all(isinstance(name, str) for name in names):
        return np.array(names, dtype=object)
    return None
