"""polars and Arrow data as pandas data. A column of any type converts, if only to objects."""

from contextlib import suppress
from typing import Any

import pandas as pd


def is_foreign(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("polars", "pyarrow")


def from_foreign(value: Any) -> pd.DataFrame | pd.Series:
    library, kind = type(value).__module__.partition(".")[0], type(value).__name__
    if library == "pyarrow" and hasattr(value, "to_pandas"):
        return _from_arrow(value)
    if kind == "Series":
        return _from_polars(value)
    if kind == "DataFrame":
        return pd.DataFrame({column.name: _from_polars(column) for column in value}, copy=False)
    remedy = "frame.collect()" if kind == "LazyFrame" else "the frame itself"
    raise TypeError(
        f"A {kind} of {library} is not accepted. Pass {remedy}, with the name of its grouping "
        "column."
    )


def _from_arrow(value: Any) -> pd.DataFrame | pd.Series:
    import pyarrow

    # Beside a missing value, large whole numbers would become floats, and labels would merge.
    exact = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    with suppress(pyarrow.ArrowException, ValueError, OverflowError):  # pandas lacks some types
        return value.to_pandas(types_mapper=exact.get)
    if hasattr(value, "column_names"):
        columns = [_from_arrow(column) for column in value.columns]
        return pd.concat(columns, axis=1).set_axis(value.column_names, axis=1)
    try:
        return pd.Series(value.to_pylist(), dtype=object)
    except (ValueError, OverflowError):  # Python lacks them too, as for a date in the year 20,000
        return pd.Series(value.cast(pyarrow.string()).to_pylist(), dtype=object)


def _from_polars(series: Any) -> pd.Series:
    dtype, kind = series.dtype, type(series.dtype).__name__
    values: Any
    if kind == "Enum":
        values = pd.Categorical(series.to_list(), list(dtype.categories))
    elif dtype.is_integer() and (series.null_count() or kind.endswith("128")):
        # numpy would round the labels, or lacks the type. Beyond 64 bits, so does pandas.
        fits = not kind.endswith("128") or series.is_between(-(2**63), 2**63 - 1).all()
        values = pd.array(series.to_list(), None if fits else object)
    elif kind in ("Boolean", "String") or (dtype.is_numeric() and kind != "Decimal"):
        values = series.to_numpy()
    elif kind in ("Date", "Datetime") and not series.dt.year().is_between(1, 9999).all():
        values = series.to_numpy()  # Python has no such dates
    elif kind in ("Datetime", "Duration") and dtype.time_unit == "ns":  # Python would round them
        values = pd.Series(series.to_numpy())
        if zone := getattr(dtype, "time_zone", None):
            values = values.dt.tz_localize("UTC").dt.tz_convert(zone)
    else:
        values = pd.Series(series.to_list(), dtype=object)
    return pd.Series(values, name=series.name or None, copy=False)


def decode_arrow(column: pd.Series) -> pd.Series:
    """A pandas column of an encoded or nested Arrow type, as one that pandas can work on.

    An ordered dictionary becomes a Categorical.
    """
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow_type is None or column.dtype.kind in "biufm" or hasattr(arrow_type, "tz"):
        return column
    decoded = _from_arrow(column.array.__arrow_array__()).set_axis(column.index)
    decoded.name = column.name
    return decoded if getattr(arrow_type, "ordered", False) else decoded.astype(object)
