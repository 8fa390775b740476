"""The degrees of freedom of the Wishart law that stands in for an S-estimate's."""

import numpy as np

from covhomog._scatter.tbiweight.curve import Biweight
from covhomog._typing import Floats


def asymptotic_wishart_df(curve: Biweight, n_rows: int) -> float:
    """m = 2 / Var(s_ii), from equations 3.5 and 3.6."""
    sigma1, sigma2 = curve.normal_variances()
    return 2 * n_rows / (2 * sigma1 + sigma2)


def empirical_wishart_df(curve: Biweight, n_rows: int) -> float:
    """Equation 3.11."""
    shortfall = 0.449 * np.exp(-0.00078 * n_rows - 0.17128 * curve.p)
    return float(asymptotic_wishart_df(curve, n_rows) * (1 - shortfall))


def simulated_wishart_df(covariances: Floats) -> float:
    """m = 2 / CV² of the diagonal, over estimates from N(0, I). Equation 3.3 omits the square."""
    diagonals = np.diagonal(covariances, axis1=-2, axis2=-1)
    return float(2 * diagonals.mean() ** 2 / diagonals.var(ddof=1))
