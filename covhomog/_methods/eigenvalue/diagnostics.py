"""Signs that the rank test's assumptions fail. They only decide on warnings."""

import numpy as np
from scipy import special

from covhomog._base.thresholds import USUAL_LEVEL
from covhomog._methods.eigenvalue import thresholds
from covhomog._typing import Bools, Floats, Ints


def close_eigenvalues(values: Floats, dfs: Ints, kappa: float) -> Bools:
    """For each neighbouring pair of eigenvalues, whether the groups fail to tell them apart."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.nan_to_num(np.log(values[:, :-1] / values[:, 1:]), nan=50, posinf=50)
    # Where two eigenvalues are equal, each group's term is χ² on 2 degrees of freedom.
    terms = dfs[:, None] * gaps**2 / (4 * (1 + np.clip(np.nan_to_num(kappa), 0, 1)))
    in_all = terms.sum(axis=0) < special.chdtri(2 * len(dfs), USUAL_LEVEL)
    return in_all | (
        (terms.min(axis=0) < thresholds.MIXED_TERM) & (terms.max(axis=0) > thresholds.CLEAR_TERM)
    )


def tie_inflation(scores: list[Floats]) -> float:
    """About how much tied scores add to a rank statistic, once each group is centred."""
    inflation = 0.0
    for group in scores:
        counts = np.unique((group / np.abs(group).max()).round(10), return_counts=True)[1]
        share_tied = counts @ (counts - 1) / len(group) ** 2
        inflation = max(inflation, 10 * len(group) * share_tied**2)
    return inflation
