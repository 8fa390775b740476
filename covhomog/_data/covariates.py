"""Read covariates, and regress them out with one slope for all groups, as MANCOVA does."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from covhomog._data.grouped import Adjustment, GroupedRows
from covhomog._data.keys import key_names, without_columns
from covhomog._data.labels import read_labels
from covhomog._data.options import check_memory, suggest
from covhomog._data.tables import GROUPBYS, from_foreign, is_dask, is_foreign
from covhomog._data.text import describe_text, is_text, read_column
from covhomog._notes import count, quote, quote_all
from covhomog._typing import Floats
from covhomog.exceptions import InsufficientDataError


class Covariates(NamedTuple):
    names: list[Hashable]
    values: Floats  # a column for each: numbers, or category codes; NaN if missing
    categorical: list[bool]


def split_covariates(
    X: Any, table: pd.DataFrame | np.ndarray, given: Any
) -> tuple[pd.DataFrame | np.ndarray, Covariates]:
    """The table without the covariates that are columns of it, and the covariates."""
    if is_dask(given):
        raise TypeError("covariates are a Dask collection but X is not. Pass covariates.compute().")
    source: Any = X.obj if isinstance(X, GROUPBYS) else table
    names = key_names(source, given) if isinstance(source, pd.DataFrame) else []
    if names:
        if wrong := [name for name in names if name not in source.columns]:
            name = wrong[0]
            raise ValueError(
                f"There is no column {quote(name)} for a covariate, beside the labels. "
                f"{suggest(name, list(source.columns))}"
            )
        return without_columns(table, names), _read(source[names])
    if not is_list_like(given) and not is_foreign(given):
        raise ValueError(
            f"covariates={quote(given)} would name a column, but X has none by name. Pass the "
            "covariate's values, or the whole DataFrame."
        )
    indexed = isinstance(given, pd.Series | pd.DataFrame)
    frame = pd.DataFrame(from_foreign(given) if is_foreign(given) else given).infer_objects()
    if len(frame) != len(table) or not frame.shape[1]:
        raise ValueError(
            f"X has {count(len(table), 'row')} but the covariates have {len(frame):,}. Pass one "
            "row of covariates for each, or the names of columns of a DataFrame."
        )
    if isinstance(table, pd.DataFrame) and indexed and not is_foreign(X):
        if not frame.index.equals(table.index):
            raise ValueError(
                "The indexes of X and the covariates differ. Pass covariates.loc[X.index] to pair "
                "them by index, or covariates.to_numpy() to pair them by position."
            )
        table = without_columns(table, [name for name in frame.columns if isinstance(name, str)])
    return table, _read(frame)


def _read(frame: pd.DataFrame) -> Covariates:
    values, categorical = np.empty(frame.shape, order="F"), []
    for out, (name, column) in zip(values.T, frame.items(), strict=True):
        if column.dtype.kind in "mM":
            column = (column - column.min()) / pd.Timedelta(days=1)
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        text = None if declared else read_column(column, name, out)
        if text is not None and text.n_numbers and not is_text(text):
            raise ValueError(describe_text([text], [])[0])
        categorical.append(declared or text is not None)
        if categorical[-1]:
            codes = read_labels([column], whole=False).codes
            out[:] = np.where(codes < 0, np.nan, codes)
    return Covariates(frame.columns.tolist(), values, categorical)


# Derived: the statistics keep about five digits where a correlation matrix's smallest eigenvalue
# is this. Below it, the matrix counts as singular.
SINGULAR = 1e-11


def regress_out(data: GroupedRows, covariates: Covariates) -> GroupedRows:
    """The groups' adjusted means plus their residuals, which are inflated to be unbiased."""
    used = np.flatnonzero(data.codes >= 0)
    codes, sizes = data.codes[used], data.sizes
    design, owners = _design(covariates, used, data)

    def centred(values: Floats) -> tuple[Floats, Floats]:
        means = pd.DataFrame(values).groupby(codes).mean().to_numpy()
        return values - means[codes], means

    within, design_means = centred(design)
    basis, triangle = np.linalg.qr(within)
    if wrong := np.flatnonzero(np.abs(triangle.diagonal()) ** 2 < SINGULAR * len(used)).tolist():
        j = wrong[0]
        raise InsufficientDataError(
            f"Covariate {quote(owners[j])} is constant within the groups, or a function of the "
            "groups and the other covariates, so it has no slope of its own. Leave it out."
        )
    shifts = np.linalg.solve(triangle.T, design_means.T).T
    residuals, means = centred(data.values[used])
    totals, slopes = np.linalg.norm(residuals / data.units, axis=0), basis.T @ residuals
    residuals -= basis @ slopes
    left = np.linalg.norm(residuals / data.units, axis=0)
    if explained := np.flatnonzero(left**2 < SINGULAR * totals**2).tolist():
        raise InsufficientDataError(
            f"Column {quote_all(data.features[j] for j in explained)} is a linear function of the "
            "covariates, so nothing of it is left to test. Drop it from the features."
        )
    dfs = np.subtract(sizes - 1, np.bincount(codes, np.sum(basis**2, axis=1)), dtype=np.float64)
    if wrong := np.flatnonzero((dfs < 0.5) & (sizes > 1)).tolist():
        g = wrong[0]
        raise InsufficientDataError(
            f"The covariates fit the {count(sizes[g], 'row')} of group {quote(data.labels[g])} "
            "almost exactly. Use fewer covariates, or merge the group."
        )
    inflations = np.sqrt((sizes - 1) / np.maximum(dfs, 0.5))
    values = np.full(data.values.shape, np.nan)
    values[used] = residuals * inflations[codes, None] + (means - shifts @ slopes)[codes]
    order = np.argsort(codes, kind="stable")
    adjustment = Adjustment(covariates.names, basis[order], shifts, dfs)
    facts = replace(data.design, adjustment=adjustment)
    return GroupedRows(data.labels, data.features, facts, values, data.codes, sizes)


def _design(
    covariates: Covariates, used: np.ndarray, data: GroupedRows
) -> tuple[Floats, list[Hashable]]:
    """Standardised columns, with an indicator for each category but one, and whose each is."""
    columns: list[np.ndarray] = []
    owners: list[Hashable] = []
    values = covariates.values[used].T
    for name, column, categorical in zip(
        covariates.names, values, covariates.categorical, strict=True
    ):
        levels = np.unique(column)[1:].tolist() if categorical else []
        owners += [name] * max(len(levels), 1)
        if len(owners) >= data.dfs.sum():
            raise InsufficientDataError(
                f"With covariate {quote(name)} there are {len(owners):,} slopes for "
                f"{count(data.n_rows, 'row')}. Use fewer covariates, or merge categories."
            )
        check_memory(4 * len(used) * len(owners), "The covariates", "Merge their categories.")
        columns += [column == level for level in levels] or [column]
    design = np.column_stack(columns).astype(float)
    design -= design.mean(axis=0)
    spans = np.abs(design).max(axis=0)
    design /= np.where(spans > 0, spans, 1)
    return design / np.where(spans > 0, design.std(axis=0), 1), owners
