"""From a table of any kind to a float64 matrix, with NaN for what is missing."""

from collections.abc import Hashable, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from covhomog._data.advice import HOW_TO_STACK, as_frame
from covhomog._data.blocks import map_threads
from covhomog._data.mistakes import misread_file
from covhomog._data.text import TextColumn, describe_text, read_column
from covhomog._notes import count, list_problems, quote, quote_all
from covhomog._typing import Floats, Ints


def is_foreign(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("polars", "pyarrow")


def from_foreign(value: Any) -> pd.DataFrame | pd.Series:
    kind = type(value).__name__
    if type(value).__module__.startswith("pyarrow") and hasattr(value, "to_pandas"):
        import pyarrow

        # Beside a missing value, large whole numbers would become floats, and labels would merge.
        exact = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
        return value.to_pandas(types_mapper=exact.get)
    if kind == "Series":
        return _polars_series(value)
    if kind == "DataFrame":
        return pd.DataFrame({column.name: _polars_series(column) for column in value}, copy=False)
    remedy = "frame.collect()" if kind == "LazyFrame" else "the frame itself"
    raise TypeError(
        f"A {kind} of {type(value).__module__.partition('.')[0]} is not accepted. Pass {remedy}, "
        "with the name of its grouping column."
    )


def _polars_series(series: Any) -> pd.Series:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        values = pd.Categorical(series.to_list(), list(series.dtype.categories))
    elif series.dtype.is_integer() and series.null_count():
        values = pd.array(series.to_list())  # numpy would make the labels floats
    elif kind == "Decimal" or not (series.dtype.is_numeric() or kind in ("Boolean", "String")):
        values = pd.Series(series.to_list(), dtype=object)
    else:
        values = series.to_numpy()
    return pd.Series(values, name=series.name or None, copy=False)


def decode_dictionary(key: pd.Series) -> pd.Series:
    """An Arrow dictionary as a Categorical if it has an order, and else as its values."""
    arrow_type = getattr(key.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow_type, "index_type"):
        return key
    labels = key.array.__arrow_array__().to_pandas().rename(key.name)
    return labels if arrow_type.ordered else labels.astype(object)  # type: ignore[union-attr]


_PIECE = 2**20  # numbers that one thread checks at a time
GROUPBYS = pd.api.typing.DataFrameGroupBy | pd.api.typing.SeriesGroupBy


def native_order(values: Any) -> Any:
    """pandas cannot hash the big-endian numbers of FITS and netCDF files."""
    dtype = getattr(values, "dtype", None)
    foreign = isinstance(dtype, np.dtype) and not dtype.isnative
    return values.astype(values.dtype.newbyteorder("=")) if foreign else values


def is_dask(X: Any) -> bool:
    return type(X).__module__.partition(".")[0] in ("dask", "dask_expr")


def as_table(X: Any) -> pd.DataFrame | np.ndarray:
    """A DataFrame or a two-dimensional array that shares the user's memory where it can."""
    if is_foreign(X):
        X = from_foreign(X)
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, str | PathLike):
        raise TypeError(
            f"X must be a table, and {str(X)!r} looks like the path of a file. Read it first, as "
            "with pd.read_csv."
        )
    if isinstance(X, pd.Series):
        return X.to_frame()
    if is_dask(X):
        raise TypeError(
            "This needs all the rows in memory, and does not collect a Dask collection. Call "
            "compute() on it or on a sample of it, or use HomogeneityTest, BoxMTest, "
            "SchottWaldTest or StepDownTest, which read Dask data in place."
        )
    if isinstance(X, GROUPBYS | pd.api.typing.Resampler):
        raise TypeError(
            f"A {type(X).__name__} is not accepted here. Pass the DataFrame itself, and any labels "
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
            f"and the labels as groups. {HOW_TO_STACK}"
        ) from error
    if table.ndim == 0:
        raise TypeError(
            f"X must be an array, a DataFrame or a grouped DataFrame, not {type(X).__name__}."
        )
    if table.ndim == 1:
        raise ValueError(
            f"Expected a 2D array, got a 1D array of length {len(table):,}. Reshape your data "
            "with np.reshape(X, (-1, 1)) if it is a single feature."
        )
    if table.ndim > 2:
        raise ValueError(
            f"Expected a 2D array, got shape {table.shape}. Stack the groups into one table "
            f"with a row for each observation, and pass the labels as groups. {HOW_TO_STACK}"
        )
    return table


def read_features(X: Any) -> tuple[Floats, list[Hashable]]:
    """The values and the column names, which are positions for an array. Text is an error."""
    values, names, texts = read_columns(as_table(X))
    if texts:
        raise ValueError(
            list_problems(describe_text(list(texts.values()), as_frame(X), len(names)))
        )
    return values, names


def read_columns(
    table: pd.DataFrame | np.ndarray,
) -> tuple[Floats, list[Hashable], dict[int, TextColumn]]:
    """The same, with NaN for text, and what each column with text holds, by position."""
    n_rows, n_features = table.shape
    if n_features == 0:
        raise ValueError(
            f"X has 0 feature(s) (shape={table.shape}) while a minimum of 1 is required. "
            "Select at least one numeric column beside the labels."
        )
    if isinstance(table, np.ndarray):
        if table.dtype.kind in "biuf":
            return table.astype(np.float64, copy=False), list(range(n_features)), {}
        table = pd.DataFrame(table.astype(str) if table.dtype.kind == "S" else table)
    names = table.columns.tolist()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes):
        return table.to_numpy(dtype=np.float64), names, {}

    values = np.empty((n_rows, n_features), order="F")
    found = (
        read_column(column, name, values[:, j]) for j, (name, column) in enumerate(table.items())
    )
    texts = {j: text for j, text in enumerate(found) if text is not None}
    if texts and (cause := misread_file(table)):
        raise ValueError(cause)
    return values, names, texts


def incomplete_rows(values: Floats, n_jobs: int | None = None) -> Ints:
    """The positions of rows that hold a NaN or an infinity."""
    step = _PIECE // max(values.shape[1], 1) + 1

    def search(start: int) -> Ints:
        rows = values[start : start + step]
        if np.isfinite(rows.sum()):  # the usual case, which needs no mask
            return np.arange(0)
        return start + np.flatnonzero(~np.isfinite(rows).all(axis=1))

    with np.errstate(all="ignore"):
        return np.concatenate(list(map_threads(search, range(0, len(values) or 1, step), n_jobs)))


def describe_infinite(rows: Floats, names: Sequence[Hashable]) -> list[str]:
    """The problem, if there is one."""
    columns = [names[j] for j in np.flatnonzero(np.isinf(rows).any(axis=0)).tolist()]
    problem = (
        f"Column {quote_all(columns)} contains infinity (inf). Correct those values, or replace "
        'them with NaN and pass nan_policy="omit".'
    )
    return [problem] if columns else []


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
