"""Estimators of the kurtosis parameter κ, which is 0 at the normal.

`fourth` is Σ d⁴ / (Σ d²)² for each group and feature, and 0 for a constant feature.
"""

import numpy as np

from covhomog._typing import Floats, Ints


@np.errstate(divide="ignore", invalid="ignore")
def mean_over_features(values: Floats, fourth: Floats) -> Floats:
    varies = fourth > 0
    return np.where(varies, values, 0).sum(axis=-1) / varies.sum(axis=-1)


def marginal_kappas(fourth: Floats, sizes: Ints) -> Floats:
    """A third of the bias-corrected excess kurtosis, averaged over features. NaN below 4 rows."""
    n = np.where(sizes >= 4, sizes, np.nan)[:, None]
    excess = ((n + 1) * (n * fourth - 3) + 6) * (n - 1) / ((n - 2) * (n - 3))
    return mean_over_features(excess / 3, fourth)


def pooled_kappa(fourth: Floats, squares: Floats, sizes: Ints) -> float:
    """κ of all the residuals together, for features that vary in some group.

    It sees an outlier that a small group's own variance would absorb. Unequal variances raise
    it too.
    """
    shares, n = squares / squares.sum(axis=0), sizes.sum()
    pooled = np.sum(fourth * shares**2, axis=0, keepdims=True)
    return float(marginal_kappas(pooled, np.array([n]))[0])


def mean_kappa(kappas: Floats, sizes: Ints) -> float:
    """The mean with weights N_g - 1, over the groups that have an estimate."""
    known = ~np.isnan(kappas)
    return float(np.average(kappas[known], weights=sizes[known] - 1)) if known.any() else np.nan


def normal_kappa_variance(correlation: Floats, n_rows: int) -> float:
    """The variance of `mean_kappa` on normal data."""
    return float(24 * np.sum(correlation**4) / (9 * len(correlation) ** 2 * n_rows))


def cross_fourths(z: Floats) -> Floats:
    """Σ over rows of the mean of z_i² z_j² for i ≠ j. A standard normal row gives 1."""
    squares, p = z * z, z.shape[-1]
    lengths = squares @ np.ones(p)
    return (np.vecdot(lengths, lengths) - np.sum(squares * squares, axis=(-2, -1))) / (p * (p - 1))
