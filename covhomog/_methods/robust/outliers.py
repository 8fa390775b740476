"""The doubt about outliers that fall unevenly on the groups."""

import numpy as np
from scipy import special

from covhomog._base.thresholds import CLEAR_PVALUE
from covhomog._data.grouped import GroupedRows
from covhomog._methods.robust import thresholds
from covhomog._notes import Notes, quote
from covhomog._typing import Bools, Ints


def doubt_uneven_outliers(data: GroupedRows, outliers: Bools, notes: Notes) -> None:
    """Warn where some groups hold more of the outliers, which enlarge an S-estimate."""
    counts = np.bincount(data.codes[outliers], minlength=data.n_groups)
    shares = counts / data.sizes
    if (
        equal_shares_pvalue(counts, data.sizes) < CLEAR_PVALUE
        and np.ptp(shares) > thresholds.MATERIAL_OUTLIER_GAP
    ):
        most, fewest = int(shares.argmax()), int(shares.argmin())
        notes.doubt_rejection(
            "uneven outliers",
            f"Outliers are {shares[most]:.0%} of group {quote(data.labels[most])} but "
            f"{shares[fewest]:.0%} of group {quote(data.labels[fewest])}. They get no weight, "
            "yet still enlarge their group's estimate, so the test rejects too often. If they "
            "are errors, remove the rows in outliers_ and test again.",
        )


def equal_shares_pvalue(counts: Ints, sizes: Ints) -> float:
    """Pearson's test that the same share of each group's rows is counted."""
    share = counts.sum() / sizes.sum()
    if not 0 < share < 1:
        return 1.0
    statistic = np.sum((counts - share * sizes) ** 2 / sizes) / (share * (1 - share))
    return float(special.chdtrc(len(sizes) - 1, statistic))
