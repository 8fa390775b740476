"""polars and pyarrow objects as pandas ones. polars needs no pyarrow for it."""

from typing import Any

import pandas as pd


def is_foreign(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("polars", "pyarrow")


def from_foreign(value: Any) -> pd.DataFrame | pd.Series:
    kind = type(value).__name__
    if type(value).__module__.startswith("pyarrow") and hasattr(value, "to_pandas"):
        return value.to_pandas()
    if kind == "Series":
        return _polars_series(value)
    if kind == "DataFrame":
        return pd.DataFrame({column.name: _polars_series(column) for column in value}, copy=False)
    remedy = "frame.collect()" if kind == "LazyFrame" else "the plain frame"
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


def plain_labels(key: pd.Series) -> pd.Series:
    """An Arrow dictionary as a Categorical if it has an order, and else as its values."""
    arrow_type = getattr(key.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow_type, "index_type"):
        return key
    labels = key.array.__arrow_array__().to_pandas().rename(key.name)
    return labels if arrow_type.ordered else labels.astype(object)  # type: ignore[union-attr]
