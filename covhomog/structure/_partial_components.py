"""Flury's (1987) partial common components: the groups share q axes, and the rest are free.

In the basis B, a group's matrix is T_g = B' S_g B. Its fit F_g keeps the first q diagonal entries
and the last block of T_g, and has zeros elsewhere. The likelihood ratio against unrelated matrices
is Σ n_g (log|F_g| - log|T_g|).
"""

import numpy as np

from covhomog._core.linalg import log_det, squared_lengths, transform, whiten
from covhomog._utils.typing import Bools, Floats, Ints
from covhomog.structure._resistant_patterns import PatternFit

# Chosen: this is added to the information about each angle, as a share of the rows, so that equal
# eigenvalues give a finite step. No step turns an axis by more than the second number, in radians.
ANGLE_RIDGE, LARGEST_TURN = 1e-9, 0.5


def partial_constraints(p: int, q: int) -> int:
    """The covariances of one group's scores that q common axes set to 0."""
    return (p * (p - 1) - (p - q) * (p - q - 1)) // 2


def _fitted(matrices: Floats, q: int) -> Floats:
    kept = np.eye(matrices.shape[-1])
    kept[q:, q:] = 1
    return matrices * kept


def partial_ratio(matrices: Floats, dfs: Ints, q: int) -> Floats:
    """The likelihood ratio statistic, from the T_g of shape (..., k, p, p)."""
    return np.maximum((log_det(_fitted(matrices, q)) - log_det(matrices)) @ dfs, 0)


def _scoring_step(matrices: Floats, dfs: Ints, q: int) -> Floats:
    """The skew-symmetric turn (B, p, p) that Fisher's scoring takes from the T_g (B, k, p, p)."""
    factors, fitted = whiten(_fitted(matrices, q))[0], _fitted(matrices, q)
    inverses, p = factors @ factors.mT, matrices.shape[-1]
    products = np.einsum("g,bgij->bij", dfs, inverses @ matrices)
    slopes = (products.mT - products)[:, :, :q]
    # Turning axis i by the vector t costs t' (F_g / λ_gi + λ_gi F_g⁻¹ - 2 I) t in each group.
    variances, precisions = (each.diagonal(0, -2, -1)[..., :q] for each in (fitted, inverses))
    information = np.einsum("g,bgi,bgjl->bijl", dfs, precisions, fitted, optimize=True)
    information += np.einsum("g,bgi,bgjl->bijl", dfs, variances, inverses, optimize=True)
    information -= (2 - ANGLE_RIDGE) * dfs.sum() * np.eye(p)
    turn = np.zeros_like(products)
    turn[:, :, :q] = -np.linalg.solve(information, slopes.mT[..., None])[..., 0].mT
    turn = np.tril(turn, -1)
    return turn - turn.mT


def rotate_partly(
    covariances: Floats, dfs: Ints, start: Floats, q: int, tolerance: float, steps: int
) -> tuple[Floats, Bools]:
    """Lower the likelihood ratio from each start, by scoring. A step that raises it is halved.

    `covariances` has the shape (B, k, p, p), and `start` the shape (B, p, p), with the q common
    axes in its first columns. Returns the bases, and whether each ended in a turn under
    `tolerance`.
    """
    vectors, matrices = start.copy(), transform(covariances, start)
    values, lengths = log_det(_fitted(matrices, q)) @ dfs, np.ones(len(start))
    active, identity = np.flatnonzero(np.isfinite(values)), np.eye(start.shape[-1])
    for _ in range(steps):
        if not len(active):
            break
        turn = _scoring_step(matrices[active], dfs, q)
        largest = np.abs(turn).max(axis=(1, 2))
        share = lengths[active] * LARGEST_TURN / np.maximum(largest, LARGEST_TURN)
        turn *= share[:, None, None] / 2
        moved = vectors[active] @ np.linalg.solve(identity - turn, identity + turn)  # Cayley's map
        scores = transform(covariances[active], moved)
        found = log_det(_fitted(scores, q)) @ dfs
        lower = np.isfinite(found) & (found < values[active])
        better = active[lower]
        vectors[better], matrices[better], values[better] = (
            moved[lower],
            scores[lower],
            found[lower],
        )
        lengths[active] = np.where(lower, np.minimum(2 * lengths[active], 1), lengths[active] / 2)
        active = active[share * largest > tolerance]
    return vectors, ~np.isin(np.arange(len(start)), active)


def partial_pattern(
    vectors: Floats, matrices: Floats, dfs: Ints, units: Floats, q: int
) -> PatternFit:
    """The pattern of these bases (B, p, p), whose T_g are `matrices`.

    Its statistic is Σ n_g Σ r², over the correlations of each common axis's scores with those of
    the other common axes, and its multiple correlation with those of the free ones.
    """
    factors, log_dets = whiten(_fitted(matrices, q))
    squares = np.sum(np.triu(factors.mT @ matrices @ factors, 1) ** 2, axis=(-2, -1))
    statistic = np.where(np.isfinite(log_dets.sum(axis=-1)), squares @ dfs, np.inf)

    def absorbed(y: Floats) -> Floats:
        """The free block has one coordinate, its length. That is enough for a permutation."""
        return (
            np.concatenate([y[..., :q] ** 2, squared_lengths(y[..., q:])[..., None]], -1) / 2**0.5
        )

    return PatternFit(statistic, units[:, None] * vectors[:, None] @ factors, absorbed)
