"""Cut a table into strata."""

import numpy as np
import pandas as pd

from covhomog._reading.labels import read_labels
from covhomog._reading.roles import Roles
from covhomog._utils.blocks import group_positions
from covhomog._utils.words import count, quote_all


class Strata:
    """The strata that `by` names, and the rows of each."""

    def __init__(self, roles: Roles, nan_policy: str) -> None:
        if "by" not in roles.columns:
            raise ValueError("by must name one or more columns, or give each row's stratum.")
        columns = roles.columns["by"]
        names = [column.name for column in columns]
        names = ["strata"] if names == [None] else names
        self.labels = read_labels(columns, whole=True)
        self.positions = group_positions(self.labels.codes, len(self.labels.names))
        self.notes = []
        if n_lost := np.count_nonzero(self.labels.codes < 0):
            if nan_policy == "raise":
                raise ValueError(
                    f"{count(n_lost, 'row')} of X lack a stratum (NaN) in {quote_all(names)}. Give "
                    'the test nan_policy="omit" to drop them.'
                )
            self.notes.append(
                f"The table had {count(n_lost, 'row')} with no stratum, which were dropped."
            )
        if len(names) > 1:
            self.index = pd.MultiIndex.from_tuples(self.labels.names, names=names)
        else:
            self.index = pd.Index(self.labels.names, name=names[0], tupleize_cols=False)
