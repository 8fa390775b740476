"""The next steps as code, which names the user's own X and groups, and runs on them."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from covhomog._data.grouped import GroupedRows
from covhomog._data.keys import key_names
from covhomog._data.reading import read_rows
from covhomog._data.tables import GROUPBYS, as_table, is_foreign
from covhomog.base._test import BaseTest, accepts
from covhomog.discriminant._regularized import RegularizedDiscriminantAnalysis
from covhomog.discriminant._training import read_training_rows


def _literal(names: Sequence[Hashable]) -> str | None:
    """The names as a list in code, if they are plain text or whole numbers."""
    values = [name.item() if isinstance(name, np.generic) else name for name in names]
    return repr(values) if all(type(value) in (str, int) for value in values) else None


# Chosen: the classifier is advised where its matrices have up to this many entries.
CLASSIFIER_ENTRIES = 2e8


class Call:
    """The user's call. Each way to write its data again is tried, until one gives those data."""

    def __init__(
        self,
        data: GroupedRows,
        X: Any,
        groups: Any,
        features: Any,
        covariates: Any,
        nan_policy: str,
    ) -> None:
        self.data, self.X, self.groups, self.nan_policy = data, X, groups, nan_policy
        self.selected, grouped = features is not None, isinstance(X, GROUPBYS)
        self.table = X.obj if grouped else as_table(X)
        self.source = "X.obj" if grouped else "X"
        self.keys = self._columns(X.keys if grouped else groups)
        self.covariates = self._columns(covariates)
        # Covariates given by value have no name in the user's session.
        self.unnamed_covariates = bool(data.n_slopes) and not (
            self.covariates and _literal(self.covariates)
        )

    def _columns(self, given: Any) -> list[Hashable]:
        if given is None or not isinstance(self.table, pd.DataFrame):
            return []
        return [name for name in key_names(self.table, given) if name in self.table.columns]

    def test(self, test: BaseTest, result: str = "") -> str | None:
        """Code that fits this test, or None if it cannot run."""
        if self.unnamed_covariates:
            return None
        shown = clone(test).set_params(nan_policy=self.nan_policy)
        code = repr(shown) + ".fit({})" + result
        extra = f", covariates={_literal(self.covariates)}" if self.covariates else ""
        if accepts(test, self.data):
            if not self.selected:
                return code.format(("X" if self.groups is None else "X, groups") + extra)
            candidates = self._arguments(self.covariates, named_keys=True)
        else:  # as for a design with empty cells, whose cells can be compared as plain groups
            design = replace(self.data.design, factors=[None])
            plain_groups = GroupedRows.of(
                self.data.labels, self.data.features, design, self.data.values, self.data.codes
            )
            if not accepts(test, plain_groups):
                return None
            candidates = self._arguments(self.covariates, named_keys=False)
        options: dict[str, Any] = {"nan_policy": self.nan_policy, "covariates": self.covariates}
        found = self._first(candidates, lambda X, y: read_rows(X, y, **options)[0])
        return found and code.format(found + extra)

    def classifier(self, options: str = "") -> str | None:
        model, (n_rows, p) = RegularizedDiscriminantAnalysis(), self.data.values.shape
        if 3 * self.data.n_groups * min(n_rows, p) ** 2 > CLASSIFIER_ENTRIES:
            return None
        found = self._first(self._arguments([]), lambda X, y: read_training_rows(model, X, y)[2])
        return found and f"{type(model).__name__}({options}).fit({found})"

    def _first(self, candidates: Iterator[str], read: Any) -> str | None:
        for arguments in candidates:
            # The text holds only our own words, and the repr of plain strings and numbers.
            with suppress(AttributeError, LookupError, NameError, TypeError, ValueError):
                found = read(*eval(arguments, {"X": self.X, "groups": self.groups}))
                same_groups = np.array_equal(np.sort(found.sizes), np.sort(self.data.sizes))
                if same_groups and found.n_features == self.data.n_features:
                    return arguments
        return None

    def _arguments(self, also: list[Hashable], *, named_keys: bool = False) -> Iterator[str]:
        """The features and the labels, from the plainest form to the most general."""
        columns, keys = [*self.data.features, *also], _literal(self.keys) if self.keys else None
        if named_keys and keys:
            for table in self._tables(self.source, [*columns, *self.keys]):
                yield f"{table}, {keys if self.groups is None else 'groups'}"
        sources = [(self.source, self.source)]
        if self.data.n_rows < len(self.data.codes):
            used = _literal([*self.data.features, *self.covariates, *self.keys])
            sources.append((f"(complete := {self.source}.dropna(subset={used}))", "complete"))
        for source, name in sources:
            labels = ["groups", "list(map(str, groups))", "groups.loc[complete.index]"]
            if keys:
                labels = [f"{name}.groupby({keys}, observed=True).ngroup()"]
                labels[:0] = [f"{name}[{keys[1:-1]}]"] * (len(self.keys) == 1)
            elif self.groups is None:
                labels = ["X.ngroup()"]
            yield from (f"{t}, {y}" for t in self._tables(source, columns) for y in labels)

    def _tables(self, source: str, columns: list[Hashable]) -> list[str]:
        known = list(getattr(self.table, "columns", [])) or list(range(np.size(self.table[:1])))
        if isinstance(self.table, pd.Series) or known == columns:
            return [source]
        names = _literal(columns)
        if not isinstance(self.table, pd.DataFrame):
            rows = f"[[row[j] for j in {names}] for row in X]"
            return [f"X[:, {names}]" if isinstance(self.X, np.ndarray) else rows]
        if is_foreign(self.X):
            return [f"X.select({names})"]
        wanted = set(columns)
        others = _literal([name for name in known if name not in wanted])
        forms = [f"{source}[{names}]"] * bool(names) + [f"{source}.drop(columns={others})"] * bool(
            others
        )
        positions = [j for j, name in enumerate(known) if name in wanted]
        return sorted(forms, key=len) or [f"{source}.iloc[:, {positions}]"]
