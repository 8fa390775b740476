"""Adjust p-values for their number."""

import numpy as np

from covhomog._typing import Floats


def holm(pvalues: Floats) -> Floats:
    order = np.argsort(pvalues)
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]
