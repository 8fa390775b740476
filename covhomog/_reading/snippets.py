"""Code for our messages, in a form that runs on the user's own kind of table."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

HOW_TO_STACK = (
    "To compare two tables, pass one dict of both, and no labels: {'first': first, 'second': "
    "second}. Or stack them with pd.concat, and add a column of labels."
)
_FOR_EACH = " for label, frame in X.items()}"


def literal(names: Sequence[Hashable]) -> str | None:
    """The names as a list in code, if each can be written as it is."""

    def is_literal(name: object) -> bool:
        if isinstance(name, tuple):
            return all(map(is_literal, name))
        return type(name) in (str, int) or (type(name) is float and math.isfinite(name))

    values = [name.item() if isinstance(name, np.generic) else name for name in names]
    return repr(values) if all(map(is_literal, values)) else None


def as_frame(X: Any) -> str:
    """Code for a pandas DataFrame of the user's table, which we call `frame` or `X`."""
    library, kind = type(X).__module__.partition(".")[0], type(X).__name__
    if library == "polars":  # to_pandas would need pyarrow
        table = "frame.to_frame()" if kind == "Series" else "frame"
        return f"pd.DataFrame({table}.to_dict(as_series=False))"
    if library == "pyarrow":
        return "frame.to_pandas()"
    if library == "pandas":
        return "frame.to_frame()" if kind == "Series" else "frame"
    return "pd.DataFrame(X)"


def each_frame(table: Any) -> str:
    """Code for a dict of pandas DataFrames, from the user's dict `X` of tables such as this."""
    return f"{{label: {as_frame(table).replace('(X)', '(frame)')}{_FOR_EACH}"


def is_each_frame(frame: str) -> bool:
    return frame.endswith(_FOR_EACH)


def with_call(frame: str, call: str) -> str:
    """Code that applies a call such as ".dropna()" to `frame`, or to each of a dict's tables."""
    return frame.removesuffix(_FOR_EACH) + call + _FOR_EACH * is_each_frame(frame)


def how_to_drop(frame: str, names: Sequence[Hashable]) -> str:
    """Code that drops these columns from `frame`, which is from `as_frame`."""
    listed = literal(names) if len(names) <= 12 else None
    return with_call(frame, f".drop(columns={listed})") if listed else "pandas' drop"


def how_to_select(frame: str, names: Sequence[Hashable], n_columns: int) -> str:
    """Code for these columns of `frame`, or for all of it where they are too many to write."""
    listed = literal(names) if len(names) < min(n_columns - 1, 13) else None
    selected = with_call(frame, f"[{listed}]") if listed else frame
    return f"pd.concat({selected})" if is_each_frame(frame) else selected
