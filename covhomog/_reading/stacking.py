"""A dict of tables, one for each group, as one table."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from covhomog._data.labels import label_array, sort_order
from covhomog._utils.words import count, quote, quote_all


def is_dict(X: Any) -> bool:
    return isinstance(X, Mapping) and not sparse.issparse(X)  # scipy's DOK arrays are dicts too


class Stacked(NamedTuple):
    frame: pd.DataFrame  # indexed by each row's label and its own index
    labels: pd.Series
    lacking: dict[Hashable, list[Hashable]]  # for a column that not all tables have, those without


def stack_tables(frames: Mapping[Hashable, pd.DataFrame], unnamed: list[Hashable]) -> Stacked:
    """Columns are matched by name. Those of the `unnamed` tables are matched by position."""
    if empty := [label for label, frame in frames.items() if not len(frame)]:
        raise ValueError(f"Table {quote_all(empty)} has no rows. Leave it out of the dict.")
    if None in frames:
        raise ValueError("A table has the label None. Give each table of the dict a label.")
    model = next((label for label in frames if label not in unnamed), next(iter(frames)))
    columns, matched = frames[model].columns, dict(frames)
    for label in unnamed:
        if frames[label].shape[1] != len(columns):
            raise ValueError(
                f"Table {quote(label)} has {count(frames[label].shape[1], 'column')}, and table "
                f"{quote(model)} has {len(columns):,}. Without names, columns are matched by "
                "position, so pass the same ones in each."
            )
        matched[label] = frames[label].set_axis(columns, axis=1)
    for label, frame in matched.items():
        if not (
            frame.columns.is_unique
            or all(frame.columns.equals(f.columns) for f in matched.values())
        ):
            repeated = quote_all(frame.columns[frame.columns.duplicated()].unique())
            raise ValueError(
                f"Table {quote(label)} has several columns named {repeated}. Rename them."
            )
    names = list(frames)
    order = sort_order(names, [None])
    categories = pd.Index(label_array([names[i] for i in order]), tupleize_cols=False)
    codes = np.repeat(np.argsort(order), [len(frame) for frame in matched.values()])
    labels = pd.Series(pd.Categorical.from_codes(codes, categories))
    frame = pd.concat(matched.values())
    own = [frame.index.get_level_values(j) for j in range(frame.index.nlevels)]
    frame.index = pd.MultiIndex.from_arrays([labels.array, *own], names=[None, *frame.index.names])
    lacking = {name: [each for each in matched if name not in matched[each]] for name in frame}
    return Stacked(frame, labels, {name: found for name, found in lacking.items() if found})
