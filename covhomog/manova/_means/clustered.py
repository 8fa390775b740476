"""The cluster sandwich of the whole regression on groups and covariates, and its wild bootstrap.

The design U has orthonormal columns under the weights: one for each group, and the covariates
within the groups. A cluster has G = U_c' W U_c and t = U_c' W e_c. Its score is (I - G)^(-1/2) t,
which is Bell and McCaffrey's (2002) adjustment (I - H_cc)^(-1/2) of its residuals.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from covhomog._core.linalg import ROUNDING, trace
from covhomog._core.resampling import Resampler
from covhomog._core.samples import split_groups
from covhomog._data.grouped import GroupedRows
from covhomog._data.sampling import GroupCells
from covhomog._utils.typing import Floats, Ints
from covhomog.manova._means.model import CellMoments, Flips, MeansModel

# Derived: below this leverage, three terms of the root's series are right to ten digits.
_SMALL_LEVERAGE = 5e-4


def _adjustments(grams: Floats) -> tuple[Floats, Floats]:
    """(I - G)^(-1/2) and the leverage of each cluster, less what it fits exactly."""
    leverages = trace(grams)
    roots = np.eye(grams.shape[-1]) + grams / 2 + 3 / 8 * grams @ grams
    large = leverages > _SMALL_LEVERAGE
    values, vectors = np.linalg.eigh(grams[large])
    values = np.where(values < 1 - ROUNDING, values, -np.inf)
    roots[large] = vectors / np.sqrt(1 - values)[:, None] @ vectors.mT
    leverages[large] = np.maximum(values.max(axis=1, initial=0), 0)
    return roots, leverages


class _Block:
    """Clusters that bear on the same coefficients."""

    def __init__(self, coefficients: Ints, grams: Floats, sums: Floats) -> None:
        self.coefficients, self.grams = coefficients, grams
        self.roots, self.leverages = _adjustments(grams)
        self.scores = self.roots * sums if len(coefficients) == 1 else self.roots @ sums


def _outer(a: Floats, b: Floats) -> Floats:
    return (a[:, :, None] * b[:, None]).reshape(len(a), -1)


# Chosen: the resamples that set the tables' degrees of freedom, and the numbers that they may
# handle, which take about a second.
DF_RESAMPLES, MOST_MATCHING_WORK = 999, 2e8


class ClusteredModel(MeansModel):
    def __init__(self, data: GroupedRows) -> None:
        super().__init__(data)
        k, p, s = data.n_groups, data.n_features, data.n_slopes
        adjustment, slopes = data.design.adjustment, np.arange(k, k + s)
        bases = split_groups(
            np.empty((data.n_rows, 0)) if adjustment is None else adjustment.basis, data.sizes
        )
        places, n_clusters = _cluster_places(data)
        grams, sums = [], []
        for g, (group, basis) in enumerate(zip(data.cells, bases, strict=True)):
            design = np.column_stack([np.full(len(basis), len(basis) ** -0.5), basis])
            residuals = data.residuals.take(g)
            residuals *= np.sqrt(self.dfs[g] / data.dfs[g])  # as they were before their inflation
            grams.append(group.sums(_outer(design, design)).reshape(-1, 1 + s, 1 + s))
            sums.append(group.sums(_outer(design, residuals)).reshape(-1, 1 + s, p))
        if data.is_nested:
            self.blocks = [_Block(np.r_[g, slopes], grams[g], sums[g]) for g in range(k)]
            leverages = [block.leverages for block in self.blocks]
        else:
            all_grams, all_sums = (
                np.zeros((n_clusters, k + s, k + s)),
                np.zeros((n_clusters, k + s, p)),
            )
            for g, place in enumerate(places):
                own = np.r_[g, slopes]
                all_grams[np.ix_(place, own, own)] += grams[g]
                all_sums[np.ix_(place, own)] += sums[g]
            self.blocks = [_Block(np.arange(k + s), all_grams, all_sums)]
            leverages = [self.blocks[0].leverages[place] for place in places]
        self.observed = self._moments(
            self.of_rows.means, [block.scores[None] for block in self.blocks]
        )
        shares = [
            self._variance_shares(g, group) / np.sqrt(1 - leverages[g])
            for g, group in enumerate(data.cells)
        ]
        if data.is_nested:
            self.inverse_dfs = np.diag([each @ each for each in shares])
        else:
            by_cluster = np.zeros((k, n_clusters))
            for row, place, each in zip(by_cluster, places, shares, strict=True):
                row[place] = each
            self.inverse_dfs = by_cluster @ by_cluster.T

    def _variance_shares(self, g: int, group: GroupCells) -> Floats:
        """Each cell's share of the variance of its group's mean, if its rows correlate equally."""
        apart, together = np.bincount(group.of_row, group.weights**2), group.totals**2
        rows, mean = (each.covariances[0, g].diagonal() for each in (self.of_rows, self.observed))
        variance = len(group.weights) * np.mean(mean / np.maximum(rows, ROUNDING))
        correlation = np.clip(
            (variance - apart.sum()) / max(together.sum() - apart.sum(), ROUNDING), 0, 1
        )
        shares = (1 - correlation) * apart + correlation * together
        return shares / shares.sum()

    def _moments(self, means: Floats, scores: list[Floats]) -> CellMoments:
        (batch, k, p), m = means.shape, self.to_means.shape[1]
        sandwich = np.zeros((batch, m * p, m * p))
        for block, each in zip(self.blocks, scores, strict=True):
            places = (p * block.coefficients[:, None] + np.arange(p)).ravel()
            flat = each.reshape(batch, -1, len(places))
            sandwich[:, places[:, None], places] += flat.mT @ flat
        sandwich = sandwich.reshape(batch, m, p, m, p)
        return CellMoments(means, np.einsum("bgigj->bgij", sandwich[:, :k, :, :k]), sandwich)

    def match_to_bootstrap(self, resampler: Resampler, n_hypotheses: int) -> None:
        """Let the bootstrap set the degrees of freedom of each F from now on, if that is quick.

        The formula for them is far too cautious where one cluster outweighs the rest.
        """
        floats = self.to_means.shape[1] ** 2 * self.data.n_features**2
        n_scores = sum(block.scores.size for block in self.blocks)
        if DF_RESAMPLES * (floats * (n_hypotheses + 10) + 10 * n_scores) > MOST_MATCHING_WORK:
            return
        batches: list[CellMoments] = []

        def keep(rng: np.random.Generator, size: int) -> Floats:
            batches.append(self.draw(rng, size))
            return np.zeros(size)

        replace(resampler, n_resamples=DF_RESAMPLES, n_jobs=None, verbose=False).run(keep, n_scores)
        self.resamples = CellMoments(*(np.concatenate(each) for each in zip(*batches, strict=True)))

    def flips(self, data: GroupedRows) -> Flips:
        return self

    def draw(self, rng: np.random.Generator, size: int) -> CellMoments:
        return self.flipped(
            [rng.integers(2, size=(size, len(block.scores))) * 2.0 - 1 for block in self.blocks]
        )

    def flipped(self, signs: list[Floats]) -> CellMoments:
        """Give each cluster's adjusted residuals a sign, and fit the model again."""
        size, p = len(signs[0]), self.data.n_features
        coefficients = np.zeros((size, self.to_means.shape[1], p))
        for block, sign in zip(self.blocks, signs, strict=True):
            coefficients[:, block.coefficients] += np.tensordot(sign, block.scores, 1)
        scores = []
        for block, sign in zip(self.blocks, signs, strict=True):
            fitted = (block.roots @ block.grams).reshape(
                -1, len(block.coefficients)
            ) @ coefficients[:, block.coefficients]
            scores.append(
                sign[..., None, None] * (block.roots @ block.scores)
                - fitted.reshape(size, *block.scores.shape)
            )
        return self._moments(self.to_means @ coefficients, scores)


def _cluster_places(data: GroupedRows) -> tuple[list[Ints], int]:
    """The place of each group's cells among clusters that span groups, and the clusters' count."""
    if data.is_nested:
        return [], int(data.n_clusters.sum())
    places, distinct = pd.factorize(np.concatenate([group.clusters for group in data.cells]))
    return np.split(places, np.cumsum(data.n_clusters)[:-1]), len(distinct)


def scores_size(data: GroupedRows) -> tuple[int, int]:
    """The number of clusters, and of the coefficients that one of them bears on."""
    return _cluster_places(data)[1], data.n_slopes + (1 if data.is_nested else data.n_groups)
