"""Code for our messages, in a form that runs on the user's own kind of table."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

HOW_TO_STACK = (
    "To compare two tables, stack them and label the rows: pd.concat([pd.DataFrame(first), "
    "pd.DataFrame(second)], keys=['first', 'second'], names=['group']).groupby('group')."
)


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


def how_to_drop(frame: str, names: Sequence[Hashable]) -> str:
    """Code that drops these columns from `frame`, which is from `as_frame`."""
    listed = literal(names) if len(names) <= 12 else None
    return f"{frame}.drop(columns={listed})" if listed else "pandas' drop"


def how_to_select(frame: str, names: Sequence[Hashable], n_columns: int) -> str:
    """Code for these columns of `frame`, or for all of it where they are too many to write."""
    listed = literal(names) if len(names) < min(n_columns - 1, 13) else None
    return f"{frame}[{listed}]" if listed else frame
