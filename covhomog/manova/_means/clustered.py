"""The cells' means with clusters or weights.

The design has a column for each group, and the covariates within the groups.
"""

import numpy as np

from covhomog._core.cluster_scores import ClusterScores, cluster_places
from covhomog._core.hypotheses import CellMoments, Flips
from covhomog._core.samples import split_groups
from covhomog._data.grouped import GroupedRows
from covhomog._utils.typing import Floats
from covhomog.manova._means.model import MeansModel


class ClusteredModel(MeansModel):
    def __init__(self, data: GroupedRows) -> None:
        super().__init__(data)
        k, s, adjustment = data.n_groups, data.n_slopes, data.design.adjustment
        bases = split_groups(
            np.empty((data.n_rows, 0)) if adjustment is None else adjustment.basis, data.sizes
        )
        parts = (
            (
                np.r_[g, k : k + s],
                np.column_stack([np.full(len(basis), len(basis) ** -0.5), basis]),
                data.fit_residuals(g),
            )
            for g, basis in enumerate(bases)
        )
        self.scores = ClusterScores(data, parts, k + s)
        self.observed = self._moments(self.of_rows.means, self.scores.sandwich())
        self.inverse_dfs = self.scores.inverse_dfs(
            self.of_rows.covariances[0], self.observed.covariances[0], [1.0] * k
        )

    def _moments(self, means: Floats, sandwich: Floats) -> CellMoments:
        k = self.data.n_groups
        return CellMoments(means, np.einsum("bgigj->bgij", sandwich[:, :k, :, :k]), sandwich)

    @property
    def resample_floats(self) -> int:
        return self.scores.size

    def flips(self, data: GroupedRows) -> Flips:
        return self

    def draw(self, rng: np.random.Generator, size: int) -> CellMoments:
        coefficients, sandwich = self.scores.draw(rng, size)
        return self._moments(self.to_means @ coefficients, sandwich)


def scores_size(data: GroupedRows) -> tuple[int, int]:
    """The number of clusters, and of the coefficients that one of them bears on."""
    return cluster_places(data)[1], data.n_slopes + (1 if data.is_nested else data.n_groups)
