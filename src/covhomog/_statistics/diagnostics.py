"""Measures of how far data depart from a test's assumptions. They only decide on warnings."""

import numpy as np
from scipy import special

from covhomog._typing import Floats, Ints


def pooled_skew(samples: list[Floats]) -> tuple[Floats, float]:
    """Each feature's skewness, averaged over groups, and a p-value for all being 0.

    The outer 5 % on each side are clipped, so that symmetric heavy tails don't look skewed.
    """
    total, n_rows = np.zeros(samples[0].shape[1]), 0
    for sample in samples:
        clipped = np.clip(sample, *np.quantile(sample, [0.05, 0.95], axis=0))
        clipped -= clipped.mean(axis=0)
        largest = np.abs(clipped).max(axis=0)
        clipped /= np.where(largest > 0, largest, 1)
        cubed_spread = np.mean(clipped**2, axis=0) ** 1.5
        total += np.sum(clipped**3, axis=0) / np.where(largest > 0, cubed_spread, 1)
        n_rows += len(sample)
    skew = total / n_rows
    # On normal to t5 data, the clipped skewness has a variance of 2.3 to 4 over the rows.
    return skew, float(special.chdtrc(len(skew), n_rows * (skew @ skew) / 4))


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
