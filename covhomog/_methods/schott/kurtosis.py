"""The two estimators of κ for T2 and T3. `fourth` is Σ d⁴ / (Σ d²)² for a group's feature."""

import numpy as np

from covhomog._statistics.kurtosis import mean_over_features
from covhomog._statistics.linalg import squared_distances, squared_lengths
from covhomog._typing import Floats, Ints


def relative_fourth(residuals: Floats) -> Floats:
    squared = residuals**2
    totals = squared.sum(axis=-2)
    return (squared**2).sum(axis=-2) / np.where(totals > 0, totals**2, np.inf)


@np.errstate(divide="ignore", invalid="ignore")
def schott_kappas(fourth: Floats, sizes: Ints) -> Floats:
    """Schott (2001), section 3, with z and w in units of the squared variance."""
    n = sizes[:, None].astype(float)
    z = ((n - 1) ** 2 * fourth - 6) / (n - 4)
    w = n / (n - 1) * (1 - z / n)
    return mean_over_features(z / w, fourth) / 3 - 1


def distance_fourths(residuals: Floats, factor: Floats) -> Floats:
    return squared_lengths(squared_distances(residuals, factor))


def mardia_kappas(fourth_sums: Floats, sizes: Ints, n_features: int) -> Floats:
    """Mardia's estimate, from each group's `distance_fourths` under its own covariance."""
    n = sizes.astype(float)
    b2 = fourth_sums * n / (n - 1) ** 2
    return b2 * (n + 1) / ((n - 1) * n_features * (n_features + 2)) - 1
