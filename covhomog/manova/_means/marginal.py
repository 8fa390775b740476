"""Marginal means and their differences, from what a fitted MeansTest keeps of its model."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from covhomog._core.effects import cells_of, factor_names, measure_names
from covhomog._core.hypotheses import CLASSICAL, Estimates, matched_df2, sandwich_variances
from covhomog._core.linalg import squared_lengths
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.labels import label_array
from covhomog._utils.options import check_memory
from covhomog._utils.typing import Floats, Ints
from covhomog._utils.words import quote_all
from covhomog.base._summary import USUAL_LEVEL
from covhomog.manova._means.tables import each_feature_under, pairs_of


class Levels(NamedTuple):
    """The combinations of some factors' levels."""

    table: pd.DataFrame  # a column for each factor
    members: Floats  # 1 where a cell, the column, belongs to the combination

    @property
    def averages(self) -> Floats:
        return self.members / self.members.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class MarginalMeans:
    alone: Estimates  # of each feature
    pooled: bool
    cells: list[Any]
    factors: list[str]
    keys: list[Hashable]  # the factors' names as the user gave them
    features: list[Hashable]
    measures: list[str]  # the names of the levels of a column MultiIndex
    units: Floats
    origin: Floats | float
    sizes: Ints
    # The cells' own means and variances, before any covariates were regressed out:
    plain_means: Floats
    plain_variances: Floats

    @classmethod
    def of(cls, data: GroupedData, alone: Estimates, method: str, origin: Floats | float) -> Self:
        plain = data
        if isinstance(data, GroupedRows) and data.design.adjustment is not None:
            plain = data.without_matrices()
            plain.values = data.given_values
        names = cells_of(data), factor_names(data), data.design.factors, data.features
        moments = data.sizes, plain.means, plain.variances
        return cls(
            alone, method in CLASSICAL, *names, measure_names(data), data.units, origin, *moments
        )

    def levels(self, factor: Any) -> Levels:
        """The levels of one factor or of a list of them. None means all."""
        asked = self.factors if factor is None else factor if isinstance(factor, list) else [factor]
        known = {key: j for j, key in enumerate(self.keys)}
        known |= {name: j for j, name in enumerate(self.factors)}
        if not asked or not all(isinstance(each, Hashable) and each in known for each in asked):
            raise ValueError(
                f"factor must name one or more of {quote_all(self.factors)}, not {factor!r}. The "
                "features, and so any repeated measures, always have rows of their own."
            )
        chosen = list(dict.fromkeys(known[each] for each in asked))
        combinations = [tuple(cell[j] for j in chosen) for cell in self.cells]
        places = {each: row for row, each in enumerate(dict.fromkeys(combinations))}
        columns = zip(chosen, zip(*places, strict=True), strict=True)
        table = pd.DataFrame({self.factors[j]: label_array(list(each)) for j, each in columns})
        return Levels(table, np.eye(len(places))[[places[each] for each in combinations]].T)

    def means(self, factor: Any) -> pd.DataFrame:
        levels = self.levels(factor)
        means, errors, dfs = self._estimate(levels.averages)
        means, margins = means + self.origin, -special.stdtrit(dfs, USUAL_LEVEL / 2) * errors
        rows = levels.members * self.sizes
        n = rows.sum(axis=1, keepdims=True)
        gaps = self.plain_means - (rows @ self.plain_means / n)[:, None]
        squares = (rows - levels.members) @ self.plain_variances
        squares += np.einsum("lg,lgj->lj", rows, gaps**2)
        columns = {
            "mean": means,
            "se": errors,
            "lower": means - margins,
            "upper": means + margins,
            "n": np.broadcast_to(n, means.shape).astype(np.intp),
            "sd": np.sqrt(squares / (n - 1)),
        }
        index = each_feature_under(levels.table, self.features)
        return pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index)

    def compare(self, factor: Any) -> pd.DataFrame:
        levels = self.levels(factor)
        if (k := len(levels.table)) < 2:
            raise ValueError(
                f"{quote_all(levels.table)} has one level, so there is no pair to compare."
            )
        check_memory(
            k * k * (len(self.cells) + 20 * len(self.features)),
            f"The pairs of {k:,} levels",
            "Merge levels.",
        )
        names = list(levels.table.itertuples(index=False, name=None))
        return self.differences(
            [each if len(each) > 1 else each[0] for each in names], levels.averages
        )

    @np.errstate(invalid="ignore", divide="ignore")
    def differences(self, names: list[Hashable], averages: Floats) -> pd.DataFrame:
        """Welch's t for each pair and feature, or Student's, with Bonferroni's adjustment."""
        (a, b, rows), labels, p = pairs_of(len(names)), label_array(names), len(self.features)
        gaps, errors, dfs = self._estimate(rows @ averages)
        margins = -special.stdtrit(dfs, USUAL_LEVEL / (2 * gaps.size)) * errors
        raw = 2 * special.stdtr(dfs, -np.abs(gaps / errors)).ravel()
        return pd.DataFrame(
            {
                "group_a": np.repeat(labels[a], p),
                "group_b": np.repeat(labels[b], p),
                "feature": np.tile(label_array(self.features), len(a)),
                "difference": gaps.ravel(),
                "lower": (gaps - margins).ravel(),
                "upper": (gaps + margins).ravel(),
                "pvalue": np.minimum(raw * gaps.size, 1),
                "raw_pvalue": raw,
            }
        )

    @np.errstate(invalid="ignore")  # a constant baseline has NaN
    def _estimate(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """These combinations of the cells in each feature, their standard errors and their df."""
        model, p = self.alone, len(self.features)
        weights, variances = (
            squared_lengths(model.roots(rows)).T,
            model.observed.covariances[..., 0, 0],
        )
        if self.pooled:
            squares = np.outer(weights.sum(axis=1), np.average(variances, 1, model.dfs))
            dfs = np.full(squares.shape, model.dfs.sum())
        else:
            squares = weights @ variances.T
            shares = weights[:, None] * variances / squares[..., None]
            dfs = 1 / np.vecdot(shares @ model.inverse_dfs, shares)
        if model.observed.sandwich is not None:
            squares = sandwich_variances(model, model.observed, rows)[..., 0].T
        if (null := model.resamples) is not None:
            walds = (rows @ null.means) ** 2 / sandwich_variances(model, null, rows)
            dfs = matched_df2(walds.reshape(-1, p, len(rows)), 1).T
        return (
            rows @ model.observed.means[..., 0].T * self.units,
            np.sqrt(squares) * self.units,
            dfs,
        )
