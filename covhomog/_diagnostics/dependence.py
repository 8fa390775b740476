"""What the checks of dependence between rows share: the rows that they read, as rank scores."""

import numpy as np
from scipy import sparse

from covhomog._data.grouped import GroupedRows
from covhomog._utils.typing import Floats, Ints

# Chosen: the rows and the features that these checks read. Any harmful dependence shows in them.
CHECKED_ROWS, CHECKED_FEATURES = 2000, 20
# Chosen: fewer rows cannot show it.
LEAST_DEPENDENCE_ROWS = 20

DEPENDENCE_HARM = (
    "The rows may not be independent, which can make a test far too liberal or far too weak."
)


def first_used_rows(codes: Ints, most: int) -> Ints:
    return np.flatnonzero(codes[: 10 * most] >= 0)[:most]


def whitened_ranks(data: GroupedRows, rows: Ints) -> Floats:
    """The ranks of these rows' whitened features and, last, of r², standardised in each group."""
    codes, k = data.codes[rows], data.n_groups
    members = (
        sparse.csr_array((np.ones(len(rows)), codes, np.arange(len(rows) + 1)), (len(rows), k))
        if k > 30
        else np.eye(k)[codes]
    )
    sizes = np.maximum(np.bincount(codes, minlength=k), 1)[:, None]

    def group_means(x: Floats) -> Floats:
        return (members.T @ x / sizes)[codes]

    x = data.values[rows, : min(CHECKED_FEATURES, max(len(rows) // 5, 1))]
    x = x - x[0]
    x -= group_means(x)
    x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
    spreads, axes = np.linalg.eigh(x.T @ x)
    kept = spreads > 1e-12 * spreads[-1]
    z = x @ (axes[:, kept] / np.sqrt(spreads[kept]))
    columns = np.vstack([z.T, np.vecdot(z, z)]).round(12)
    # Tied values share a rank, or their order in the table would pass for dependence.
    ranks = np.array(
        [
            np.searchsorted(ordered, column)
            for ordered, column in zip(np.sort(columns), columns, strict=True)
        ],
        dtype=float,
    ).T
    ranks -= group_means(ranks)
    return ranks / np.sqrt(np.maximum(group_means(ranks**2), 1e-6))
