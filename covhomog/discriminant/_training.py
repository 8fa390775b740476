"""A classifier's input: scikit-learn's rules, with our messages where they say more."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from covhomog._data.grouped import Design, GroupedRows
from covhomog._diagnostics.identifiers import find_identifiers
from covhomog._diagnostics.missing_codes import find_missing_codes
from covhomog._diagnostics.run import Diagnostic, diagnosed
from covhomog._reading.foreign import from_foreign, is_foreign
from covhomog._reading.labels import Labels
from covhomog._reading.log import ReadingLog
from covhomog._reading.mistakes import refuse_distances
from covhomog._reading.pairing import by_position
from covhomog._reading.roles import resolve_role, resolve_roles
from covhomog._reading.rows import Reading, read_rows
from covhomog._reading.side_columns import cluster_codes, read_clusters
from covhomog._reading.snippets import as_frame
from covhomog._reading.stacking import is_dict
from covhomog._reading.tables import as_table, native_order, read_table
from covhomog._reading.values import describe_missing
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Floats
from covhomog._utils.words import count, join, quote, quote_all
from covhomog.exceptions import InsufficientDataError


def _native(X: Any) -> Any:
    return as_table(X) if is_foreign(X) or isinstance(X, pd.Series | np.ma.MaskedArray | str) else X


def read_training_rows(
    estimator: Any, X: Any, y: Any
) -> tuple[Floats, np.ndarray, GroupedRows, ReadingLog]:
    """X and y as arrays, and the same rows grouped by class, in the order of ``classes_``."""
    paired = Notes()
    if is_dict(X):
        X, y = _stacked(X, y)
    y = by_position(X, y, "y", paired)
    y = from_foreign(y).to_numpy() if is_foreign(y) else y
    y = native_order(y)
    if np.ma.is_masked(y):
        raise ValueError(f"y has {count(np.ma.count_masked(y), 'masked label')}. Drop those rows.")
    y = np.asarray(y) if is_foreign(X) and y is not None else y
    code, masked, X = as_frame(X), isinstance(X, np.ma.MaskedArray), _native(X)
    if (masked or isinstance(X, pd.DataFrame)) and y is not None:
        _name_the_problems(X, y)
    features = list(getattr(X, "columns", []))
    X, y = validate_data(estimator, X, y, dtype=np.float64, ensure_min_samples=2)
    check_classification_targets(y)
    refuse_distances(X)
    classes, codes = np.unique(y, return_inverse=True)
    if blank := [j for j, each in enumerate(classes) if isinstance(each, str) and not each.strip()]:
        paired.warn(
            "blank_labels",
            f"y has {count(np.isin(codes, blank).sum(), 'blank label')}, and blank text was taken "
            "as a class like any other.",
            "If those rows have no class, leave them out.",
        )
    features = features or list(range(X.shape[1]))
    data = GroupedRows.of(pd.Index(classes).tolist(), features, Design([None], [None]), X, codes)
    roles = resolve_roles(X, None)
    roles = replace(roles, table=replace(roles.table, code=code))
    reading = Reading(
        data, ReadingLog(notes=paired.entries), roles, X, Labels(codes, data.labels, [None], [])
    )
    checks: list[Diagnostic] = [partial(find_identifiers, takes_clusters=False), find_missing_codes]
    return X, y, *diagnosed(reading, checks)


def _stacked(tables: Mapping[Hashable, Any], y: Any) -> tuple[Any, np.ndarray]:
    """The rows and the classes of a dict with a table for each class."""
    roles = resolve_roles(tables, y)
    frame, labels = roles.table.frame, roles.columns["groups"][0].values
    return frame if roles.table.has_names else frame.to_numpy(), np.asarray(labels)


def _name_the_problems(X: Any, y: Any) -> None:
    """Raise our own errors, which name the column."""
    if np.ndim(y) == 1:  # blank text is a class like any other
        codes = pd.factorize(pd.Series(y))[0]
        numbered = np.where(codes < 0, np.nan, codes)
        y = pd.Series(numbered, y.index, name=y.name) if isinstance(y, pd.Series) else numbered
    with suppress(InsufficientDataError):
        roles = resolve_roles(X, y)  # a classifier takes every column, even one that is y
        log = read_rows(replace(roles, features=roles.table.selected), None).log
        log.raise_problems()
        if log.empty_columns:
            raise ValueError(f"Column {quote_all(log.empty_columns)} holds no value. Drop it.")


def read_new_rows(estimator: Any, X: Any) -> Floats:
    check_is_fitted(estimator)
    return validate_data(estimator, _native(X), reset=False, dtype=np.float64)


def read_fold_labels(X: Any, clusters: Any, notes: Notes) -> np.ndarray:
    """One label for each row: the user's own, or a number for each combination of several."""
    if not is_list_like(clusters) and not is_foreign(clusters):
        raise TypeError(
            "A classifier takes every column of X as a feature, so clusters must be labels and not "
            f"the name {quote(clusters)}. Pass that column's values, and leave it out of X."
        )
    columns = resolve_role(read_table(X), "clusters", by_position(X, clusters, "clusters", notes))
    read = read_clusters(columns)
    if gaps := describe_missing(read.values, read.names):
        raise ValueError(f"Some clusters are missing (NaN): {join(gaps)}. Drop those rows.")
    return columns[0].values.to_numpy() if len(columns) == 1 else cluster_codes(read)
