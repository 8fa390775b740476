"""Adjust p-values for their number."""

import numpy as np

from covhomog._typing import Floats


def holm(pvalues: Floats, n_tests: int | None = None) -> Floats:
    """Holm's adjustment. A NaN stays, and is no test. Any further `n_tests` count as p = 1."""
    order, n_given = np.argsort(pvalues), np.count_nonzero(~np.isnan(pvalues))  # NaN sorts last
    factors = (n_tests or n_given) - np.arange(len(order))
    return np.minimum(np.maximum.accumulate(pvalues[order] * factors), 1)[np.argsort(order)]
