"""Find the groups' labels in a table of summaries, so that none is paired by its mere position."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from covhomog._reading.foreign import from_foreign, is_foreign
from covhomog._utils.typing import Ints
from covhomog._utils.words import quote_all


def in_pandas(value: Any) -> Any:
    """A polars or Arrow table as a DataFrame, and such a column as an array: it has no labels."""
    if not is_foreign(value):
        return value
    converted = from_foreign(value)
    return converted if isinstance(converted, pd.DataFrame) else converted.to_numpy()


def flat_index(index: pd.Index) -> pd.Index:
    """``frame[["g"]].value_counts()`` has a MultiIndex of one level, whose labels are tuples."""
    return index.get_level_values(0) if index.nlevels == 1 else index


def one_for_each_label(values: Any, labels: pd.Index | None, name: str) -> Any:
    """Sizes or the like, as a labelled Series if they are a table with columns of labels."""
    values = in_pandas(values)
    if isinstance(values, pd.DataFrame):
        keys = list(values.columns[:-1])
        if labels is not None:
            keys = _label_columns(values, labels, list(values.columns)) or keys
        values = values.set_index(keys) if keys else values
        if values.shape[1] != 1:
            raise ValueError(
                f"{name} has the columns {quote_all(values.columns)}. Pass the one that holds a "
                "number for each group, beside the labels."
            )
        values = values.iloc[:, 0]
    return values.set_axis(flat_index(values.index)) if isinstance(values, pd.Series) else values


def _label_columns(table: pd.DataFrame, labels: pd.Index, candidates: list[Hashable]) -> list[Any]:
    """For each key of the labels, the column that bears its name, or else that holds its values."""
    keys = []
    for level, name in enumerate(labels.names):
        wanted = set(labels.get_level_values(level))
        found = (
            [name] if name in candidates else [c for c in candidates if _holds(table[c], wanted)]
        )
        keys += [c for c in found if c not in keys][:1]
    return keys if len(keys) == labels.nlevels else []


def _holds(column: pd.Series, labels: set[Hashable]) -> bool:
    """Whether it has these labels. Any further ones must be of their kind, and not measurements."""
    values = set(column)
    return values == labels or (labels < values and column.dtype.kind not in "iuf")


def matched_means(means: Any, labels: pd.Index, used: Ints, features: list[Hashable]) -> Any:
    """The means in the order of the labels and the features, as far as they name either.

    `used` gives the positions of the labels that must be there.
    """
    has_index, means = not is_foreign(means), in_pandas(means)
    if isinstance(means, list | tuple) and means and all(isinstance(m, pd.Series) for m in means):
        names = [row.name for row in means]
        has_index = len(set(names) - {None}) == len(names)
        means = pd.DataFrame(list(means)).set_axis(names if has_index else range(len(names)))
    elif isinstance(means, Mapping):
        means = pd.DataFrame([pd.Series(row) for row in means.values()], list(means))
    elif isinstance(means, pd.Series):
        means = means.to_frame() if len(features) == 1 else pd.DataFrame([means], labels[:1])
    if not isinstance(means, pd.DataFrame):
        return means
    if means.shape[1] > len(features) and means.columns.is_unique:
        others = [name for name in means.columns if name not in features]
        if keys := _label_columns(means, labels[used], others):
            means, has_index = means.set_index(keys), True
    if has_index:
        means = _matched(means.set_axis(flat_index(means.index)), 0, labels, labels[used])
    return _matched(means, 1, pd.Index(features), pd.Index(features))


def _are_positions(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _matched(means: pd.DataFrame, axis: int, wanted: pd.Index, needed: pd.Index) -> pd.DataFrame:
    have = means.axes[axis]
    if have.is_unique and set(needed) <= set(have):
        return means.reindex(wanted, axis=axis)
    if not (_are_positions(have) or _are_positions(wanted)):
        raise ValueError(
            f"means is for {quote_all(have)}, but the matrices are for {quote_all(wanted)}. "
            "Use the same labels, with a row for each group."
        )
    return means
