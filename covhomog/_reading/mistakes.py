"""Tables that are not what they seem, and the message for each."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from covhomog._data.labels import MEASUREMENT_SHARE
from covhomog._reading.foreign import from_foreign, is_foreign
from covhomog._reading.snippets import HOW_TO_STACK
from covhomog._utils.typing import Floats
from covhomog._utils.words import as_typed, quote

_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?")
_SEPARATORS = {";": "sep=';'", "\t": "sep='\\t'", "|": "sep='|'", ",": "sep=','"}


def is_unnamed(name: Hashable) -> bool:
    """Whether pandas made this name up for a column whose header was empty."""
    return bool(_UNNAMED.fullmatch(as_typed(name)))


# Chosen: the first rows that are searched for a misplaced header.
HEADER_ROWS = 10


def misread_file(frame: pd.DataFrame, wanted: Hashable = None) -> str | None:
    """How a file was read wrongly, if it was. `wanted` is a column that it lacks."""
    names = [as_typed(name) for name in frame.columns]
    if any(name.startswith("sep=") for name in names):
        return "The file's first line names its separator. Read it with skiprows=1 and that sep=."
    for separator, argument in _SEPARATORS.items():
        if len(names) == 1 and separator in names[0]:
            return (
                f"The table has a single column, {quote(names[0])}, so the file was read with the "
                f"wrong separator. Read it with pd.read_csv(..., {argument})."
            )
    # A header among the rows would have made every column text.
    if wanted is None or frame.select_dtypes("number").notna().any(axis=None):
        return None
    top = frame.head(HEADER_ROWS).reset_index(allow_duplicates=True)
    if any(as_typed(wanted) in map(str.strip, map(as_typed, row)) for row in top.to_numpy()):
        return (
            f"The name {quote(wanted)} is among the first rows, so the file has other lines above "
            "its header. Skip them with pd.read_csv(..., skiprows=...)."
        )
    if len(names) == 1 and as_typed(wanted) in names[0].split():
        return r"The table has a single column. If spaces separate them, read it with sep=r'\s+'."
    return None


def refuse_second_table(table: pd.DataFrame, labels: Any) -> None:
    """Refuse labels in several columns that look like the table itself, and not like keys."""
    if isinstance(labels, list) and labels and isinstance(labels[0], list):
        labels = pd.DataFrame(labels)
    labels = from_foreign(labels) if is_foreign(labels) else labels
    shape: tuple[int, ...] = getattr(labels, "shape", ())
    if len(shape) != 2 or shape[1] != table.shape[1] or shape[1] < 2:
        return
    named_alike = (
        isinstance(labels, pd.DataFrame)
        and labels.columns.equals(table.columns)
        and labels.columns.inferred_type == "string"
    )
    values = np.asarray(labels)
    numeric = values.dtype.kind in "iuf"
    measured = numeric and len(np.unique(values, axis=0)) > MEASUREMENT_SHARE * shape[0]
    if named_alike or measured or (numeric and shape[0] != len(table)):
        raise ValueError(
            f"The second argument looks like another table, not labels. {HOW_TO_STACK}"
        )


# Chosen: a smaller square table is symmetric and hollow by chance too easily.
LEAST_DISTANCES = 4


def refuse_distances(values: Floats) -> None:
    n = len(values)
    if n < LEAST_DISTANCES or values.shape != (n, n):
        return
    largest = np.abs(values).max()
    rounding = 1e-6 * largest
    hollow = 0 < largest < np.inf and np.abs(values.diagonal()).max() <= rounding
    if hollow and np.abs(values - values.T).max() <= rounding:
        raise ValueError(
            f"X looks like a distance matrix: it is {n:,} x {n:,} and symmetric, with a zero "
            "diagonal. Read as features, it would show a shift of means as a difference in spread. "
            "Pass the rows that the distances came from, or their principal coordinates."
        )
