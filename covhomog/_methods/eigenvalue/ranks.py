"""Murakami, Hino and Tsukada's (2007) rank statistics on principal component scores.

Scores have shape (..., components, rows).
"""

import numpy as np
from scipy import stats

from covhomog._data.relations import to_correlation
from covhomog._statistics.samples import centre_groups, sample_covariances
from covhomog._typing import Floats, Ints

_TIE_DECIMALS = 10


def principal_axes(matrices: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues from the largest down, and the eigenvectors as columns."""
    values, vectors = np.linalg.eigh(matrices)
    return values[..., ::-1], vectors[..., ::-1]


def orientation(scores: Floats) -> Floats:
    """The signs that make the third moment of centred scores positive, or else the fifth.

    The paper leaves the sign of an eigenvector open, and the statistic depends on it.
    """
    squared = scores**2
    moments = np.vecdot(squared, scores)
    tied = np.abs(moments) <= 1e-12 * squared.sum(axis=-1) ** 1.5
    if tied.any():
        moments = np.where(tied, np.vecdot(squared**2, scores), moments)
    return np.where(moments < 0, -1.0, 1.0)[..., None]


def rank_statistic(groups: list[Floats], method: str) -> Floats:
    """The k-sample Mood or Ansari-Bradley statistic of each group's centred scores.

    With mid-ranks and the rank scores' own variance, it allows for ties. Without ties it is the
    paper's M_k, AB_ke or AB_ko.
    """
    sizes = np.array([group.shape[-1] for group in groups])
    pooled = np.concatenate([group * orientation(group) for group in groups], axis=-1)
    largest = np.abs(pooled).max(axis=-1, keepdims=True)
    # Rounding keeps equal scores tied, whatever the order of the arithmetic behind them.
    pooled = np.round(pooled / np.where(largest > 0, largest, 1), _TIE_DECIMALS)
    offsets = stats.rankdata(pooled, axis=-1) - (sizes.sum() + 1) / 2
    values = offsets**2 if method == "mood" else np.abs(offsets)
    values -= values.mean(axis=-1, keepdims=True)
    totals = np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=-1)
    variance = np.vecdot(values, values) / (sizes.sum() - 1)
    return totals**2 @ (1 / sizes) / np.where(variance > 0, variance, np.inf)


def standardised_axes(covariances: Floats, matrix: str) -> tuple[Floats, Floats]:
    """The eigenvalues of the chosen matrix, and the maps from centred rows to scores."""
    if matrix == "covariance":
        return principal_axes(covariances)
    # A resample may hold a constant feature.
    covariances = covariances + 1e-300 * np.eye(covariances.shape[-1])
    values, vectors = principal_axes(to_correlation(covariances))
    return values, vectors / np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))[..., None]


def dealt_scores(
    whitened: Floats, sizes: Ints, colours: Floats, values: Floats, matrix: str, components: Ints
) -> list[Floats]:
    """Give each group's dealt, whitened scores its own matrix, and find the components afresh.

    The new scores are divided by the group's own root eigenvalue, so the hypothesis holds
    whatever the axes and the other eigenvalues are.
    """
    scores = []
    for g, group in enumerate(centre_groups(whitened, sizes)):
        rows = group @ colours[g]
        axes = standardised_axes(sample_covariances([rows])[:, 0], matrix)[1][..., components]
        scores.append((axes / np.sqrt(values[g, components])).mT @ rows.mT)
    return scores
