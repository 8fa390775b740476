"""Jennrich's (1970) statistic, and a test of each correlation alone."""

import numpy as np

from covhomog._methods.patterns.fits import PatternFit
from covhomog._statistics.linalg import pool, squared_lengths, transform, whiten
from covhomog._typing import Floats, Ints

_ROUNDING = 1e-12


def standardise(covariances: Floats) -> tuple[Floats, Floats]:
    """The correlation matrices and 1 / sd. A constant feature correlates with none."""
    variances = np.diagonal(covariances, 0, -2, -1)
    inverses = np.where(variances > 0, variances, np.inf) ** -0.5
    correlations = covariances * inverses[..., :, None] * inverses[..., None, :]
    np.einsum("...ii->...i", correlations)[:] = 1
    return correlations, inverses


def fisher_z(correlations: Floats) -> Floats:
    """It has no bounds, so a near-perfect correlation in a small group stands out."""
    return np.arctanh(np.clip(correlations, _ROUNDING - 1, 1 - _ROUNDING))


def fit_correlations(covariances: Floats, dfs: Ints, *, classical: bool = False) -> PatternFit:
    """Unless `classical`, R_g - R̄ is taken through Fisher's z, which is locally the same."""
    correlations, inverses = standardise(covariances)
    pooled = pool(correlations, dfs)
    factor, log_dets = whiten(pooled)
    precision = factor @ factor.mT
    mixing = whiten(np.eye(pooled.shape[-1]) + pooled * precision)[0]  # of H⁻¹
    gaps = correlations - pooled[:, None]
    if not classical:
        z = fisher_z(correlations)
        gaps = (z - pool(z, dfs)[:, None]) * (1 - pooled**2)[:, None]
    diagonals = np.vecdot(gaps, precision[:, None])  # of Z_g
    squares = np.sum(transform(gaps, factor) ** 2, axis=(-2, -1))
    j = np.maximum(squares / 2 - squared_lengths(diagonals @ mixing), 0) @ dfs

    def absorbed(y: Floats) -> Floats:
        """What a change of the group's standard deviations accounts for."""
        return (y @ (factor.mT @ pooled)) * (y @ np.ascontiguousarray(factor.mT)) @ mixing

    maps = inverses[..., None] * factor[:, None]
    return PatternFit(np.where(np.isfinite(log_dets), j, np.inf), maps, absorbed)


def z_variances(x: Floats, pooled: Floats, shares: Floats) -> Floats:
    """N times the variance of each Fisher's z, from weighted, standardised rows (..., N, p).

    It is 1 on normal data: mean((x_i x_j - r (x_i² + x_j²) / 2)²) / (1 - r²)².
    """
    squares = x * x
    weighted = (squares * shares[:, None]).mT
    even, odd = weighted @ squares, (weighted * x.mT) @ x
    fourths = np.diagonal(even, 0, -2, -1)
    both = fourths[..., :, None] + fourths[..., None, :]
    spread = even - pooled * (odd + odd.mT) + pooled**2 * (both + 2 * even) / 4
    return np.maximum(spread, _ROUNDING) / np.maximum(1 - pooled**2, _ROUNDING) ** 2


def each_correlation(correlations: Floats, dfs: Floats | Ints, variances: Floats | float) -> Floats:
    """For each pair of features, the weighted sum of squares between the groups' z."""
    z = fisher_z(correlations)
    weights = np.maximum(dfs - 2, 0.5)[:, None, None] / variances * np.ones_like(z)
    gaps = z - np.average(z, axis=-3, weights=weights, keepdims=True)
    first, second = np.triu_indices(z.shape[-1], 1)
    return np.sum(weights * gaps**2, axis=-3)[..., first, second]
