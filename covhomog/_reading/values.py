"""From a table to a float64 matrix, with NaN for what is missing."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from covhomog._reading.mistakes import misread_file
from covhomog._reading.snippets import as_frame
from covhomog._reading.tables import as_pandas, as_table
from covhomog._reading.text import TextColumn, describe_text, read_column
from covhomog._utils.errors import list_problems
from covhomog._utils.threads import map_threads
from covhomog._utils.typing import Floats, Ints
from covhomog._utils.words import count, quote, quote_all


def read_features(X: Any) -> tuple[Floats, list[Hashable]]:
    """The values and the column names, which are positions for an array. Text is an error."""
    values, names, texts = read_columns(as_pandas(as_table(X)))
    if texts:
        raise ValueError(
            list_problems(describe_text(list(texts.values()), as_frame(X), len(names)))
        )
    return values, names


def read_columns(
    table: pd.DataFrame,
) -> tuple[Floats, list[Hashable], dict[int, TextColumn]]:
    """The values with NaN for text, the names, and what each column with text holds."""
    n_rows, n_features = table.shape
    if n_features == 0:
        raise ValueError(
            f"X has 0 feature(s) (shape={table.shape}) while a minimum of 1 is required. "
            "Select at least one numeric column beside the labels."
        )
    names = table.columns.tolist()
    if all(
        isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(table.dtypes.array)
    ):
        return table.to_numpy(dtype=np.float64), names, {}

    values = np.empty((n_rows, n_features), order="F")
    found = (
        read_column(column, name, values[:, j]) for j, (name, column) in enumerate(table.items())
    )
    texts = {j: text for j, text in enumerate(found) if text is not None}
    if texts and (cause := misread_file(table)):
        raise ValueError(cause)
    return values, names, texts


_PIECE = 2**20  # numbers that one thread checks at a time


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
    """The problem of infinite values, if there are any."""
    columns = [names[j] for j in np.flatnonzero(np.isinf(rows).any(axis=0)).tolist()]
    problem = (
        f"Column {quote_all(columns)} contains infinity (inf). Correct those values, or replace "
        'them with NaN and pass nan_policy="omit".'
    )
    return [problem] if columns else []


def describe_missing(rows: Floats, names: Sequence[Hashable]) -> list[str]:
    """One phrase for each column that has missing values."""
    return [
        f"{count(missing, 'value')} in column {quote(name)}"
        for name, missing in zip(names, np.isnan(rows).sum(axis=0), strict=True)
        if missing
    ]
