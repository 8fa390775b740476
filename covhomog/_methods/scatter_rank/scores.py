"""Each row keeps its direction, and its squared length becomes a score of its rank."""

from typing import NamedTuple

import numpy as np
from scipy import special

from covhomog._data.grouped import GroupedRows
from covhomog._methods.homogeneity.combined_permutation import shape_gaps
from covhomog._methods.homogeneity.rows import even_choice
from covhomog._methods.scatter_rank import thresholds
from covhomog._statistics.linalg import squared_lengths
from covhomog._statistics.t_scatter import t_fit, t_weights
from covhomog._statistics.whitened import shape_and_scale, whiten_groups
from covhomog._typing import Floats, Ints

_ROUNDING = 1e-9


class RankedGroups(NamedTuple):
    """Whitened residuals with a column for each row, from the smallest group to the largest."""

    rows: Floats  # (p, N)
    offsets: Floats  # (N,), added to a row's length before it is ranked
    sizes: Ints

    @classmethod
    def of(cls, groups: list[Floats]) -> "RankedGroups":
        groups = sorted(groups, key=len)
        lengths = [np.sqrt(squared_lengths(z)) for z in groups]
        # Rows that tie at the centre can make the median length nothing but the centre's error.
        quantiles = np.quantile(np.concatenate(lengths), [0.5, 0.8]) / [1, 2]
        typical = quantiles.max() / np.sqrt(groups[0].shape[1])
        offsets = thresholds.TIE_SPREAD * typical * np.concatenate([*map(_spread, lengths)])
        sizes = np.array([len(z) for z in groups])
        return cls(np.concatenate([z.T for z in groups], axis=1), offsets, sizes)


def _spread(lengths: Floats) -> Floats:
    """Normal scores within each set of equal lengths, and 0 for a length that stands alone.

    A block of tied rows would rank wholly above or below the same block in another group, by the
    mere error of the two centres.
    """
    order, spread = np.argsort(lengths), np.zeros(len(lengths))
    starts = np.flatnonzero(np.diff(lengths[order], prepend=-1) > _ROUNDING)
    if len(starts) < len(lengths):
        counts = np.diff(starts, append=len(lengths))
        places = np.arange(len(lengths)) - np.repeat(starts, counts)
        order = order[np.lexsort([order, np.repeat(starts, counts)])]
        spread[order] = special.ndtri((places + 0.5) / np.repeat(counts, counts))
    return spread


def robust_residuals(data: GroupedRows, most: Ints) -> tuple[list[Floats], list[Floats]]:
    """Each group, centred and whitened by the t fit, and at `most` so many of its rows."""
    factor = whiten_groups(data.standard_covariances, data.dfs)[1]
    groups = [data.residuals.take(g) @ factor for g in range(data.n_groups)]
    some = [_some(z, n) for z, n in zip(groups, most, strict=True)]
    centres, factor = t_fit(
        np.concatenate(some), most, thresholds.T_STEPS, 1.0, thresholds.T_TOLERANCE
    )
    for g, centre in enumerate(centres):
        z = (groups[g] - centre) @ factor
        for _ in range(thresholds.CENTRE_STEPS * (len(z) > most[g])):
            pull = t_weights(squared_lengths(z), data.n_features)
            z -= pull @ z / pull.sum()
        z *= np.sqrt(len(z) / (len(z) - 1))
        groups[g] = z
    return groups, [_some(z, n) for z, n in zip(groups, most, strict=True)]


def _some(z: Floats, n: int) -> Floats:
    return z if n == len(z) else z[even_choice(np.argsort(squared_lengths(z)), n)]


def rank_scores(n_rows: int, p: int, kind: str) -> Floats:
    """K(rank / (N + 1)) for each rank."""
    above = np.arange(n_rows, 0, -1) / (n_rows + 1)
    exact = n_rows <= thresholds.EXACT_SCORES
    at = above if exact else np.geomspace(above[-1], above[0], thresholds.EXACT_SCORES)
    # p F / (6 + p F) has a beta law.
    scores = special.chdtri(p, at) if kind == "normal" else special.betainccinv(p / 2, 3, at)
    return scores if exact else np.interp(above, at, scores)


def recentre(rows: Floats, sizes: Ints) -> Floats:
    """Centre each dealt group as the t fit would, in place. `rows` has the shape (B, p, N)."""
    starts = np.cumsum(sizes) - sizes
    for _ in range(thresholds.CENTRE_STEPS):
        pull = t_weights(np.einsum("bin,bin->bn", rows, rows), rows.shape[1])[:, None]
        centres = np.add.reduceat(rows * pull, starts, axis=2) / np.add.reduceat(
            pull, starts, axis=2
        )
        rows -= np.repeat(centres, sizes, axis=2)
    rows *= np.repeat(np.sqrt(sizes / (sizes - 1)), sizes)
    return rows


def rank_parts(
    rows: Floats, offsets: Floats, sizes: Ints, scores: Floats, *, wald: bool = False
) -> Floats:
    """Scale and shape, of shape (B, 2), for rows of shape (B, p, N).

    The `wald` shape is closer to its χ², but hardly sees a variance collapse in a small group.
    """
    p, squares = rows.shape[1], np.einsum("bin,bin->bn", rows, rows)
    given = np.empty_like(squares)
    np.put_along_axis(given, np.argsort(np.sqrt(squares) + offsets, axis=1), scores, axis=1)
    means = np.add.reduceat(given, np.cumsum(sizes) - sizes, axis=1) / sizes
    scale = (means - scores.mean()) ** 2 @ sizes / scores.var()
    if p == 1:
        return np.column_stack([scale, np.zeros(len(scale))])
    # A residual of zero has no direction, and stays zero.
    scored = rows * np.sqrt(given / np.where(squares > _ROUNDING**2, squares, np.inf))[:, None]
    groups = np.split(scored, np.cumsum(sizes)[:-1], axis=2)
    matrices = np.stack([z @ z.mT / z.shape[2] for z in groups], axis=1)
    whitened, weights = whiten_groups(matrices, sizes)[0], sizes.astype(float)
    shape = (
        shape_and_scale(whitened, weights, weights)[0]
        if wald
        else 2 * shape_gaps(whitened, sizes - 1) @ sizes
    )
    u = 2 * p / (p + 2) * np.mean(scores**2) / scores.mean() ** 2
    return np.column_stack([scale, shape / u])
