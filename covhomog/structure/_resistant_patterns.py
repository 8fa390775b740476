"""Fit a pattern so that outliers cannot move it, and permute random blocks of rows under that fit.

Each group has a centre and spreads of its own, which must be taken out before rows can change
groups. An outlier inflates its group's ordinary spreads and so hides itself. The pooled rows then
have too light tails, and permuting them rejects a true null hypothesis too often. See
"Without normality" in docs/methods/patterns.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covhomog._core.centres import LEAST_T_VARIANCE, sample_for_centres, t_weights
from covhomog._core.linalg import squared_lengths, trace
from covhomog._core.random_blocks import assign_to_blocks
from covhomog._core.resampling import Resampler
from covhomog._data.grouped import GroupedData, Residuals
from covhomog._utils.typing import Floats, Ints


class PatternFit(NamedTuple):
    """A fitted pattern. Each array has a leading axis for the samples in a batch."""

    statistic: Floats  # of shape (B,); infinite where a matrix is singular
    maps: Floats  # (B, k, p, p), from residuals in standard units to y
    absorbed: Callable[[Floats], Floats]  # from y (B, N, p) to what a group's parameters absorb


Fitter = Callable[[Floats, Ints], PatternFit]  # of matrices (B, k, p, p) and their df

# Chosen (recheck with error_rates/random_splits_all): the t fit stops where no row's weight moves
# by this share, or after so many steps.
PATTERN_WEIGHT_TOLERANCE, MOST_PATTERN_STEPS = 0.05, 30
LEAST_SQUARE = 1e-12


def w_squares(fit: PatternFit, y: Floats) -> Floats:
    """|w|² for each of the rows y (B, N, p), of shape (B, N).

    On normal data its mean is the number of constraints on one group.
    """
    return squared_lengths(y) ** 2 / 2 - squared_lengths(fit.absorbed(y))


class ResistantFit(NamedTuple):
    centres: Floats  # (k, p), in standard units
    maps: Floats  # (k, p, p), from rows less their centre to y

    def rows(self, group: int, residuals: Floats) -> Floats:
        """The rows y of one group's `residuals`, both of shape (N_g, p)."""
        return (residuals - self.centres[group]) @ self.maps[group]


def resistant_fit(groups: list[Floats], maps: Floats, fitter: Fitter) -> ResistantFit:
    """Fit a multivariate t whose scatter matrices follow the pattern, by reweighting the rows.

    The steps stop before a matrix becomes singular, as it would on a column that is mostly 0.

    Parameters
    ----------
    groups : list of k ndarrays of shape (N_g, p)
        Each group's residuals, in standard units.
    maps : ndarray of shape (k, p, p)
        The ordinary fit's maps, from which the steps start.
    fitter : Fitter
        Fits the pattern to the weighted matrices of each step.

    Returns
    -------
    ResistantFit
    """
    dfs, p = np.array([len(rows) - 1 for rows in groups]), maps.shape[-1]
    fit, before = ResistantFit(np.zeros((len(groups), p)), maps), np.zeros(1)
    for _ in range(MOST_PATTERN_STEPS):
        weights = [t_weights(squared_lengths(fit.rows(*each)), p) for each in enumerate(groups)]
        after = np.concatenate(weights)
        if np.all(np.abs(after - before) < PATTERN_WEIGHT_TOLERANCE * after):
            break
        centres = np.array([w @ rows / w.sum() for w, rows in zip(weights, groups, strict=True)])
        matrices = np.array(
            [
                ((rows - centre).T * w) @ (rows - centre) / w.sum() * len(w) / (len(w) - 1)
                for rows, centre, w in zip(groups, centres, weights, strict=True)
            ]
        )
        again, before = fitter(matrices[None], dfs), after
        growth = np.linalg.solve(maps, again.maps[0])
        if np.isinf(again.statistic[0]) or LEAST_T_VARIANCE**2 * np.max(growth**2) > 1:
            return fit._replace(centres=centres)
        fit = ResistantFit(centres, again.maps[0])
    return fit


def permute_blocks(
    data: GroupedData, fit: PatternFit, fitter: Fitter, aligner: Fitter, resampler: Resampler
) -> tuple[Floats, Floats]:
    """The pattern's statistic in B permutations of random blocks of all the rows, of shape (B,).

    `fit` is the ordinary one. `aligner` is the fitter for the `resistant_fit`, whose rows y are
    permuted, and `fitter` gives the statistic.

    Also returns each permutation's weight of the tails over the data's own, of shape (B,). A weight
    below the median counts as the median: on columns that are mostly 0, the resistant fit can make
    the data's own tails look lighter than those of any permutation.
    """

    def survey(partition: Residuals) -> tuple[dict[int, Floats], list[int]]:
        return sample_for_centres(partition), [len(each) for each in partition.positions]

    sampled, partition_sizes = zip(*data.map_partitions(survey, "The permutations"), strict=True)
    k, p, sizes = data.n_groups, data.n_features, data.sizes
    samples = [np.concatenate([each[g] for each in sampled if g in each]) for g in range(k)]
    resistant = resistant_fit(samples, fit.maps[0], aligner)
    back = np.linalg.inv(resistant.maps)

    def terms(group: int, residuals: Floats) -> Floats:
        y = resistant.rows(group, residuals) * np.sqrt(sizes[group] / data.dfs[group])
        w_lengths = np.sqrt(np.maximum(w_squares(fit, y[None])[0], 0))
        return np.column_stack([np.ones(len(y)), y, w_lengths])

    blocks = assign_to_blocks(data, np.array(partition_sizes), terms, p + 2, resampler.rng)

    def tail_weight(grams: Floats) -> Floats:
        """Σ (1 - N_g / N) mean |w|², with each group's rows scaled to a mean |y|² of 1."""
        squares = np.maximum(trace(grams[..., 1:-1, 1:-1]), LEAST_SQUARE)
        each = grams[..., -1, -1] * sizes / squares**2
        return np.maximum(each @ (1 - sizes / sizes.sum()), LEAST_SQUARE)

    def permute(rng: np.random.Generator, size: int) -> Floats:
        grams = blocks.grams(rng, size)
        sums = grams[..., 1:-1, :1]
        products = grams[..., 1:-1, 1:-1] - sums * sums.mT / grams[..., :1, :1]
        again = fitter(back.mT @ (products / data.dfs[:, None, None]) @ back, data.dfs)
        return np.column_stack([again.statistic, tail_weight(grams)])

    statistics, weights = resampler.run(permute, blocks.floats_each).T
    usual = np.median(weights)
    return statistics, np.maximum(weights, usual) / np.maximum(tail_weight(blocks.grams()), usual)
