"""Cut a call into strata: for each, the same arguments on its own rows."""

from typing import Any

import numpy as np
import pandas as pd

from covhomog._data.blocks import group_positions
from covhomog._data.keys import select_features, split_keys, without_columns
from covhomog._data.labels import read_labels
from covhomog._data.side_columns import Columns, side_frame
from covhomog._notes import count, quote_all
from covhomog._typing import Ints


class Strata:
    def __init__(self, X: Any, groups: Any, by: Any, columns: Columns, nan_policy: str) -> None:
        table, self.keys = split_keys(X, groups)
        strata, taken = side_frame(X, table, by, "strata")
        self.labels = read_labels([column for _, column in strata.items()], whole=True)
        self.positions = group_positions(self.labels.codes, len(self.labels.names))
        self.notes = []
        if n_lost := np.count_nonzero(self.labels.codes < 0):
            if nan_policy != "omit":
                raise ValueError(
                    f"{count(n_lost, 'row')} of X lack a stratum (NaN) in "
                    f'{quote_all(strata.columns)}. Give the test nan_policy="omit" to drop them.'
                )
            self.notes.append(
                f"The table had {count(n_lost, 'row')} with no stratum, which were dropped."
            )
        self.columns, self.sides = columns, {}
        for role in columns.given("covariates", "clusters", "weights"):
            self.sides[role], names = side_frame(X, table, getattr(columns, role), role)
            taken += names
        self.table = pd.DataFrame(without_columns(table, taken) if taken else table, copy=False)
        if columns.features is not None:  # positions count the columns of X itself
            self.columns = columns._replace(
                features=list(select_features(X, self.table, columns.features))
            )
        if strata.shape[1] > 1:
            self.index = pd.MultiIndex.from_tuples(self.labels.names, names=list(strata.columns))
        else:
            self.index = pd.Index(self.labels.names, name=strata.columns[0], tupleize_cols=False)

    def arguments(self, rows: Ints) -> tuple[pd.DataFrame, Any, Columns]:
        """X, the groups and the other columns, for these rows."""
        table = self.table.iloc[rows]

        def cut(values: Any) -> Any:
            return values.iloc[rows].set_axis(table.index)

        keys = [cut(key) for key in self.keys]
        groups = keys if len(keys) > 1 else keys[0] if keys else None
        return (
            table,
            groups,
            self.columns._replace(**{role: cut(each) for role, each in self.sides.items()}),
        )
