"""MeansTest's follow-up tables: which groups, which features, and by how much."""

import numpy as np
import pandas as pd
from scipy import special

from covhomog._core.hypotheses import (
    CLASSICAL,
    Hypothesis,
    LinearModel,
    contrasts,
    f_test,
    has_variance,
    matched_df2,
    partial_eta_squared,
    sandwich_variances,
)
from covhomog._core.linalg import pool, squared_lengths, whiten
from covhomog._core.pvalues import holm
from covhomog._data.grouped import GroupedData
from covhomog._data.labels import label_array
from covhomog._utils.typing import Floats, Ints
from covhomog.base._summary import USUAL_LEVEL
from covhomog.manova._means.model import MeansModel


def tests_table(
    method: str, model: LinearModel, hypotheses: list[Hypothesis], *, criteria: bool = False
) -> pd.DataFrame:
    """A hypothesis that cannot be tested has NaN."""
    numbers = np.full((len(hypotheses), 5), np.nan)
    for row, hypothesis in zip(numbers, hypotheses, strict=True):
        if has_variance(model, hypothesis):
            test = f_test(method, model, model.observed, hypothesis)
            if np.isfinite(test.statistic) and test.df2 > 0:
                row[:] = np.concatenate([*test[1:], test.pvalue, test.criterion])
    table = pd.DataFrame(numbers, columns=["statistic", "df1", "df2", "pvalue", "criterion"])
    return table if criteria else table.drop(columns="criterion")


def _adjusted(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(pvalue=holm(table["pvalue"].to_numpy()), raw_pvalue=table["pvalue"])


def each_feature(data: GroupedData) -> list[Hypothesis]:
    between = contrasts(data.n_groups)
    return [Hypothesis(between, row[None]) for row in np.eye(data.n_features)]


def features_table(method: str, model: MeansModel) -> pd.DataFrame:
    data, hypotheses = model.data, each_feature(model.data)
    # With one feature, Johansen's F is Welch's.
    table = _adjusted(tests_table(method if method in CLASSICAL else "johansen", model, hypotheses))
    table["effect_size"] = [partial_eta_squared(model, hypothesis) for hypothesis in hypotheses]
    return table.set_axis(pd.Index(data.features, name="feature", tupleize_cols=False))


def _pairs(k: int) -> tuple[Ints, Ints, Floats]:
    a, b = np.triu_indices(k, 1)
    return a, b, np.eye(k)[a] - np.eye(k)[b]


def pairwise_table(method: str, model: MeansModel, within: Floats) -> pd.DataFrame:
    """The test of each pair of groups, on the features that `within` picks."""
    data, means = model.data, model.of_rows.means[0] @ within.T
    covariances = within @ model.of_rows.covariances[0] @ within.T
    (a, b, rows), labels = _pairs(data.n_groups), label_array(data.labels)
    hypotheses = [Hypothesis(row[None], within) for row in rows]
    table = _adjusted(tests_table(method, model, hypotheses))
    pooled = pool(covariances, model.dfs)
    matrices = (
        pooled if method in CLASSICAL else (covariances[g] + covariances[h]) / 2
        for g, h in zip(a, b, strict=True)
    )
    distances = [
        np.linalg.norm(gap @ whiten(m)[0]) for gap, m in zip(rows @ means, matrices, strict=True)
    ]
    groups = pd.DataFrame({"group_a": labels[a], "group_b": labels[b]})
    return pd.concat([groups, table.assign(effect_size=distances)], axis=1)


@np.errstate(invalid="ignore")  # a constant baseline has NaN
def differences_table(method: str, model: MeansModel) -> pd.DataFrame:
    """Welch's t for each pair and feature, or Student's, with Bonferroni's intervals."""
    data, means, covariances = model.data, model.observed.means[0], model.observed.covariances[0]
    (a, b, rows), labels, p = _pairs(data.n_groups), label_array(data.labels), data.n_features
    weights, variances = squared_lengths(model.roots(rows)).T, np.diagonal(covariances, 0, 1, 2)
    if method in CLASSICAL:
        squares = np.outer(weights.sum(axis=1), np.average(variances, 0, model.dfs))
        dfs = np.full(squares.shape, model.dfs.sum())
    else:
        squares = weights @ variances
        shares = weights[:, None] * variances.T / squares[..., None]
        dfs = 1 / np.vecdot(shares @ model.inverse_dfs, shares)
    if model.observed.sandwich is not None:
        squares = sandwich_variances(model, model.observed, rows)[0]
    if (null := model.resamples) is not None:
        dfs = matched_df2((rows @ null.means) ** 2 / sandwich_variances(model, null, rows), 1)
    gaps, errors = rows @ means * data.units, np.sqrt(squares) * data.units
    margins = -special.stdtrit(dfs, USUAL_LEVEL / (2 * gaps.size)) * errors
    raw = 2 * special.stdtr(dfs, -np.abs(gaps / errors)).ravel()
    return pd.DataFrame(
        {
            "group_a": np.repeat(labels[a], p),
            "group_b": np.repeat(labels[b], p),
            "feature": np.tile(label_array(data.features), len(a)),
            "difference": gaps.ravel(),
            "lower": (gaps - margins).ravel(),
            "upper": (gaps + margins).ravel(),
            "pvalue": np.minimum(raw * gaps.size, 1),
            "raw_pvalue": raw,
        }
    )
