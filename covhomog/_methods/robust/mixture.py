"""The tail of a weighted sum of two χ² variables."""

import numpy as np
from scipy import special, stats


def two_chi2_pvalue(x: float, first: tuple[float, float], second: tuple[float, float]) -> float:
    """P(w1 χ²(df1) + w2 χ²(df2) > x), for two pairs (w, df) with positive weights.

    A χ² with the larger weight is a negative binomial mixture of χ² with the smaller one. The
    terms are all positive, so a tiny p-value keeps its precision.
    """
    (small, small_df), (large, large_df) = sorted([first, second])
    if large_df == 0:
        return float(special.chdtrc(small_df, x / small))
    extra = stats.nbinom(large_df / 2, small / large)
    # Beyond the last term, the χ² tail is 1 to rounding or the mixing weight underflows.
    steps = np.arange(int(min(x / small + 200, 1e6)))
    tails = special.chdtrc(small_df + large_df + 2 * steps, x / small)
    return float(min(extra.pmf(steps) @ tails + extra.sf(steps[-1]), 1))
