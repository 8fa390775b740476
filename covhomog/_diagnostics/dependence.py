"""What the checks of dependence between rows share: the rows that they read, as rank scores."""

import numpy as np
from scipy import linalg, sparse

from covhomog._data.grouped import GroupedRows
from covhomog._utils.typing import Floats, Ints

# Chosen: the rows and the features that these checks read. Any harmful dependence shows in them.
CHECKED_ROWS, CHECKED_FEATURES = 2000, 20
# Chosen: the clusters that they read.
CHECKED_VALUES = 300
# Chosen: fewer rows cannot show it.
LEAST_DEPENDENCE_ROWS = 20

DEPENDENCE_HARM = (
    "The test assumes independent rows, so its p-value may be far too small or far too large."
)


def first_used_rows(codes: Ints, most: int) -> Ints:
    return (codes[: 10 * most] >= 0).nonzero()[0][:most]


def whitened_ranks(data: GroupedRows, rows: Ints) -> Floats:
    """The ranks of these rows' whitened features and, last, of r², standardised in each group."""
    codes, k = data.codes[rows], data.n_groups
    shares = 1 / np.bincount(codes)[codes]
    averages = (
        sparse.csc_array((shares, codes, np.arange(len(rows) + 1)), (k, len(rows)))
        if k > 30
        else (codes == np.arange(k)[:, None]) * shares
    )
    x = data.values[rows, : min(CHECKED_FEATURES, max(len(rows) // 5, 1))]
    x = x - x[0]
    x -= (averages @ x).take(codes, axis=0)
    x /= np.abs(x).max(axis=0, initial=1e-300)
    spreads, axes, _ = linalg.lapack.dsyev(x.T @ x)
    kept = spreads > 1e-12 * spreads[-1]
    z = (axes[:, kept] / np.sqrt(spreads[kept])).T @ x.T
    columns = np.rint(1e12 * np.concatenate([z, np.vecdot(z.T, z.T)[None]])).astype(np.int64)
    # Tied values share a rank, or their order in the table would pass for dependence.
    ranks = np.array(list(map(np.ndarray.searchsorted, np.sort(columns), columns)), float).T
    ranks -= (averages @ ranks).take(codes, axis=0)
    return ranks / np.sqrt(np.maximum(averages @ (ranks * ranks), 1e-6)).take(codes, axis=0)
