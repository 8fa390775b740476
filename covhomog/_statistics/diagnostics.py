"""Measures of how far data depart from a test's assumptions. They only decide on warnings."""

import numpy as np
from scipy import special

from covhomog._typing import Bools, Floats, Ints


def pooled_skew(samples: list[Floats]) -> tuple[Floats, float]:
    """The size of each feature's skewness over the groups, and a p-value for symmetry.

    The outer 5 % on each side are clipped, so that symmetric heavy tails don't look skewed.
    """
    skews, sizes = [], np.array([len(sample) for sample in samples])
    for sample in samples:
        clipped = np.clip(sample, *np.quantile(sample, [0.05, 0.95], axis=0))
        clipped -= clipped.mean(axis=0)
        largest = np.abs(clipped).max(axis=0)
        clipped /= np.where(largest > 0, largest, 1)
        cubed_spread = np.mean(clipped**2, axis=0) ** 1.5
        skews.append(np.mean(clipped**3, axis=0) / np.where(largest > 0, cubed_spread, 1))
    # The variance is about 2 / N at the normal, and more in small heavy-tailed groups.
    weights = sizes / (3.5 + 30 / sizes)
    together, each = (weights @ skews) ** 2 / weights.sum(), weights @ np.square(skews)
    pvalues = special.chdtrc([len(each), np.size(skews)], [together.sum(), each.sum()])
    return np.sqrt(each / weights.sum()), float(pvalues.min())


def equal_shares_pvalue(counts: Ints, sizes: Ints) -> float:
    """Pearson's test that the same share of each group's rows is counted."""
    share = counts.sum() / sizes.sum()
    if not 0 < share < 1:
        return 1.0
    statistic = np.sum((counts - share * sizes) ** 2 / sizes) / (share * (1 - share))
    return float(special.chdtrc(len(sizes) - 1, statistic))


def equal_kurtosis_pvalue(kappas: Floats, sizes: Ints, normal_variance: float) -> float:
    """A rough test that the groups have one κ. `normal_variance` is one row's at the normal.

    On the log scale, the estimate's spread grows only slowly with the common kurtosis.
    """
    known = ~np.isnan(kappas)
    if known.sum() < 2:
        return 1.0
    logs, weights = np.log1p(np.maximum(kappas[known], -0.9)), sizes[known]
    statistic = weights @ (logs - np.average(logs, weights=weights)) ** 2
    lightest = max(np.expm1(np.sort(logs)[(len(logs) - 1) // 2]), 0)
    variance = normal_variance * (1 + 6 * lightest) ** 2
    return float(special.chdtrc(len(logs) - 1, statistic / variance))


def close_eigenvalues(values: Floats, dfs: Ints, kappa: float) -> Bools:
    """For each neighbouring pair of eigenvalues, whether the groups fail to tell them apart."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.nan_to_num(np.log(values[:, :-1] / values[:, 1:]), nan=50, posinf=50)
    # Where two eigenvalues are equal, each group's term is χ² on 2 degrees of freedom.
    terms = dfs[:, None] * gaps**2 / (4 * (1 + np.clip(np.nan_to_num(kappa), 0, 1)))
    in_all = terms.sum(axis=0) < special.chdtri(2 * len(dfs), 0.05)
    return in_all | ((terms.min(axis=0) < 4) & (terms.max(axis=0) > 40))


def tie_inflation(scores: list[Floats]) -> float:
    """About how much tied scores add to a rank statistic, once each group is centred."""
    inflation = 0.0
    for group in scores:
        counts = np.unique((group / np.abs(group).max()).round(10), return_counts=True)[1]
        share_tied = counts @ (counts - 1) / len(group) ** 2
        inflation = max(inflation, 10 * len(group) * share_tied**2)
    return inflation
