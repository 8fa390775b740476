"""Adjust p-values for their number."""

import numpy as np

from covhomog._typing import Floats


def holm(pvalues: Floats, n_tests: int | None = None) -> Floats:
    """Holm's adjustment. Those of the `n_tests` that were not run count as 1."""
    order = np.argsort(pvalues)
    adjusted = np.maximum.accumulate(
        pvalues[order] * ((n_tests or len(order)) - np.arange(len(order)))
    )
    return np.minimum(adjusted, 1)[np.argsort(order)]
