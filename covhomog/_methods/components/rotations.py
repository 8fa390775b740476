"""Flury's (1984) common principal components, found by pairwise rotations."""

from functools import cache
from typing import NamedTuple

import numpy as np

from covhomog._methods.components import thresholds
from covhomog._methods.patterns.fits import PatternFit
from covhomog._statistics.linalg import pool, transform
from covhomog._typing import Bools, Floats, Ints

_TINY = 1e-100


class Axes(NamedTuple):
    vectors: Floats  # (B, p, p), in columns
    matrices: Floats  # the covariance matrices of the groups' scores, (B, k, p, p)
    converged: Bools

    @property
    def eigenvalues(self) -> Floats:
        return _diagonals(self.matrices)


def _diagonals(matrices: Floats) -> Floats:
    return np.maximum(np.diagonal(matrices, 0, -2, -1), _TINY)


@cache
def _rounds(p: int) -> list[tuple[Ints, Ints]]:
    """Every pair of axes once, in rounds of pairs that share no axis."""
    first, second = np.triu_indices(p, 1)
    odd = p - 1 + p % 2
    rounds = np.where(second < odd, first + second, 2 * first) % odd
    return [(first[rounds == r], second[rounds == r]) for r in range(odd)]


def rotate(covariances: Floats, dfs: Ints, start: Floats, tolerance: float, sweeps: int) -> Axes:
    """Minimise Σ n_g Σ_j log(b_j' S_g b_j) from each start. No rotation raises it."""
    p = covariances.shape[-1]
    vectors, matrices, active = start.copy(), transform(covariances, start), np.arange(len(start))
    for _ in range(sweeps):
        b, t, largest = vectors[active], matrices[active], np.zeros(len(active))
        for i, j in _rounds(p):
            variances = _diagonals(t)
            gaps = variances[..., i] - variances[..., j]
            weights = gaps / variances[..., i] / variances[..., j]
            angles = np.arctan2(2 * dfs @ (weights * t[..., i, j]), dfs @ (weights * gaps)) / 2
            turn, sines = np.tile(np.eye(p), (len(active), 1, 1)), np.sin(angles)
            turn[:, i, i] = turn[:, j, j] = np.cos(angles)
            turn[:, j, i], turn[:, i, j] = sines, -sines
            b, t = b @ turn, transform(t, turn)
            largest = np.maximum(largest, np.abs(angles).max(axis=1))
        vectors[active], matrices[active] = b, t
        active = active[largest > tolerance]
        if not len(active):
            break
    return Axes(vectors, matrices, ~np.isin(np.arange(len(start)), active))


def best_axes(covariances: Floats, dfs: Ints) -> Axes:
    """The best of several starts, in order of pooled variance. Largest loadings are positive."""
    largest = np.argsort(-dfs, kind="stable")[: thresholds.GROUP_STARTS]
    starts = np.linalg.eigh([pool(covariances, dfs), *covariances[largest]])[1]
    copies = np.broadcast_to(covariances, (len(starts), *covariances.shape))
    found = rotate(copies, dfs, starts, thresholds.TOLERANCE, thresholds.MOST_SWEEPS)
    best = (np.log(found.eigenvalues).sum(axis=-1) @ dfs).round(6).argmin()
    vectors = found.vectors[best][:, np.argsort(-dfs @ found.eigenvalues[best])]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), range(len(vectors))])
    return Axes(vectors[None], transform(covariances, vectors)[None], found.converged[[best]])


def score_correlations(axes: Axes) -> Floats:
    roots = np.sqrt(axes.eigenvalues)
    return axes.matrices / roots[..., :, None] / roots[..., None, :]


def pattern_of(axes: Axes, dfs: Ints, units: Floats) -> PatternFit:
    """Its statistic is Σ n_g Σ r² over the correlations of the scores."""
    squares = np.sum(np.triu(score_correlations(axes), 1) ** 2, axis=(-2, -1))
    maps = units[:, None] * axes.vectors[:, None] / np.sqrt(axes.eigenvalues)[..., None, :]
    return PatternFit(squares @ dfs, maps, lambda y: y * y / np.sqrt(2))


def pulls(eigenvalues: Floats, dfs: Ints) -> Floats:
    """How far turning axes i and j moves √n_g r_gij, for each radian. Of shape (k, p, p)."""
    ratios = np.sqrt(eigenvalues[:, :, None] / eigenvalues[:, None, :])
    return np.sqrt(dfs)[:, None, None] * (ratios - 1 / ratios)
