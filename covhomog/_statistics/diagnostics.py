"""Measures of how far data depart from a test's assumptions. They only decide on warnings."""

import numpy as np
from scipy import special

from covhomog._typing import Floats, Ints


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
