"""The report's tables of single features and of single correlations."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from covhomog._core.hypotheses import Hypothesis, contrasts, each_feature_alone
from covhomog._core.pvalues import holm
from covhomog._core.resampling import Resampler
from covhomog._data.grouped import GroupedRows
from covhomog._data.inputs import Input
from covhomog._data.labels import label_array
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Floats, Ints
from covhomog._utils.words import as_typed
from covhomog.manova._means.clustered import ClusteredModel
from covhomog.manova._means.tables import tests_table
from covhomog.structure._correlation import each_correlation, standardise


def features_table(data: GroupedRows) -> pd.DataFrame:
    variances = data.variances
    table = pd.DataFrame(
        np.sqrt(variances).T,
        pd.Index(data.features, name="feature", tupleize_cols=False),
        [f"sd_{as_typed(label)}" for label in data.labels],
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = variances.max(axis=0) / variances.min(axis=0)
    if Input.GAPS in data.inputs:
        statistics = raw = np.full(data.n_features, np.nan)
    elif data.design.sampling is None:
        statistics = _brown_forsythe(data)
        raw = special.fdtrc(data.n_groups - 1, data.dfs.sum(), statistics)
    else:
        statistics, raw = _clustered_brown_forsythe(data)
    return table.assign(ratio=ratios, statistic=statistics, raw_pvalue=raw, pvalue=holm(raw))


def clearest_features(table: pd.DataFrame) -> Ints:
    """The table's rows by falling statistic, or by falling ratio where none was tested."""
    key = table["statistic" if table["statistic"].notna().any() else "ratio"]
    return np.argsort(-key.fillna(-1).to_numpy(), kind="stable")


def _brown_forsythe(data: GroupedRows) -> Floats:
    """The F for each feature's distances from the groups' medians. NaN where those don't vary.

    scipy's levene gives the same, but loops over features and groups, and warns.
    """
    codes = np.repeat(np.arange(data.n_groups), data.sizes)
    rows = pd.DataFrame(data.stacked_residuals())
    distances = (rows - rows.groupby(codes).transform("median")).abs()
    means = distances.groupby(codes).mean().to_numpy()
    within = np.sum((distances.to_numpy() - means[codes]) ** 2, axis=0) / data.dfs.sum()
    between = data.sizes @ (means - data.sizes @ means / data.n_rows) ** 2 / (data.n_groups - 1)
    return between / np.where(within > 1e-12, within, np.nan)


def _clustered_brown_forsythe(data: GroupedRows) -> tuple[Floats, Floats]:
    """MeansTest's F for the same distances, and its p-value."""
    distances = np.zeros(data.values.shape)
    for rows, group, positions in zip(
        data.group_residuals(), data.cells, data.positions, strict=True
    ):
        weights = np.broadcast_to(group.weights[:, None], rows.shape)
        medians = [
            np.quantile(side * rows, 0.5, 0, weights=weights, method="inverted_cdf")
            for side in (1, -1)
        ]
        distances[positions] = np.abs(rows - (medians[0] - medians[1]) / 2)
    design = replace(data.design, adjustment=None)
    model = ClusteredModel(
        GroupedRows(data.labels, data.features, design, distances, data.codes, data.sizes)
    )
    if data.effective_sizes.min() < 100:  # with a fixed seed, since a conclusion can rest on it
        model.match_to_bootstrap(Resampler(1, 0), data.n_features)
    table = tests_table(
        "zhang", each_feature_alone(model), [Hypothesis(contrasts(data.n_groups), np.eye(1))]
    )
    return table["statistic"].to_numpy(), table["pvalue"].to_numpy()


# Chosen: the pairs of features that the report lists.
LISTED_CORRELATIONS = 10


def correlations_table(data: GroupedRows, notes: Notes) -> pd.DataFrame:
    """The pairs of features whose correlations are farthest apart, for the groups' sizes."""
    names = [f"r_{as_typed(label)}" for label in data.labels]
    if not data.has_matrices:
        notes.add("There are too many features to compare their correlations.")
        return pd.DataFrame(columns=["feature_a", "feature_b", *names, "range"])
    matrices, inverses = standardise(data.standard_covariances)
    first, second = np.triu_indices(data.n_features, 1)
    defined = (inverses[:, first] > 0) & (inverses[:, second] > 0)
    # A group in which a feature is constant has no correlation, and gets no weight.
    variances = np.where(inverses[:, :, None] * inverses[:, None] > 0, 1.0, 1e30)
    order = np.argsort(-each_correlation(matrices, data.dfs, variances), kind="stable")
    order = order[defined.sum(axis=0)[order] > 1][:LISTED_CORRELATIONS]
    values = np.where(defined[:, order], matrices[:, first[order], second[order]], np.nan)
    features, each = label_array(data.features), pd.DataFrame(values.T, columns=names)
    pairs = pd.DataFrame(
        {"feature_a": features[first[order]], "feature_b": features[second[order]]}
    )
    return pd.concat([pairs, each.assign(range=each.max(axis=1) - each.min(axis=1))], axis=1)


# Chosen: a logarithm is advised where it leaves this share of the variation between the groups'
# log standard deviations.
LOG_LEAVES = 0.5


def log_would_help(data: GroupedRows) -> bool:
    """Whether the values are positive, and their spread grows with the mean."""
    weighted = data.design.sampling is not None and data.design.sampling.weights is not None
    if weighted or data.n_slopes or not np.all(data.values[data.codes >= 0] > 0):
        return False
    varying = data.moments.squares.all(axis=0)
    logs = pd.DataFrame(np.log(data.values[data.codes >= 0][:, varying]))
    after = logs.groupby(data.codes[data.codes >= 0]).var().to_numpy()
    before = data.variances[:, varying]
    spread = [np.log(np.maximum(each, 1e-300)).var(axis=0).sum() for each in (after, before)]
    return bool(spread[0] < LOG_LEAVES * spread[1])
