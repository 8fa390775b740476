"""Deal all the residuals out to the groups at random, to see what one shared law would give."""

import numpy as np

from covhomog._core.linalg import log_det
from covhomog._core.pvalues import combine_permuted
from covhomog._core.resampling import resampled_pvalue
from covhomog._core.samples import as_if_from_all, centre_groups, sample_covariances
from covhomog._core.stopping import STAGES
from covhomog._data.grouped import GroupedRows
from covhomog._data.inputs import NOT_WISHART
from covhomog._utils.typing import Floats, Ints
from covhomog.equality._homogeneity.combined import matrix_parts
from covhomog.report._attempts import SIMULATED_ENTRIES

# Chosen: the rows that a larger group is dealt. They show the tails as well as all would.
DEALT_ROWS = 20_000


class Dealer:
    def __init__(self, data: GroupedRows) -> None:
        self.data, self.rows = data, data.pooled_residuals()
        self.drawn: Ints = np.minimum(data.sizes, DEALT_ROWS)

    def _groups(self, rng: np.random.Generator, size: int) -> list[Floats]:
        chosen = [rng.choice(len(self.rows), self.drawn.sum(), replace=False) for _ in range(size)]
        return centre_groups(self.rows.take(chosen, axis=0), self.drawn)

    def covariances(self, rng: np.random.Generator, size: int) -> Floats:
        """The groups' matrices in so many deals, of shape (size, k, p, p)."""
        matrices = sample_covariances(self._groups(rng, size))
        return as_if_from_all(matrices, self.data.pooled_correlation, self.drawn, self.data.sizes)

    def variances(self, rng: np.random.Generator, size: int) -> Floats:
        """The groups' variances in so many deals, of the features that vary in some group."""
        each = np.stack([np.var(d, axis=1, ddof=1) for d in self._groups(rng, size)], axis=1)
        each = each[:, :, None, self.data.moments.squares.any(axis=0)]
        return as_if_from_all(each, np.ones(1), self.drawn, self.data.sizes)[:, :, 0]


# Chosen: from this many comparisons, Holm's method takes any rough p-value to about 1.
SHARING_COMPARISONS = 20


def can_share_permutations(data: GroupedRows, n_comparisons: int) -> bool:
    if n_comparisons < SHARING_COMPARISONS or data.inputs & NOT_WISHART:
        return False
    if (
        data.sizes.min() <= data.n_features
        or (STAGES[1] + 1) * data.values.size > SIMULATED_ENTRIES
    ):
        return False
    return bool(np.isfinite(log_det(data.standard_covariances)).all())


def rough_pvalues(data: GroupedRows, sides: Floats, rng: np.random.Generator) -> list[float]:
    """Compare two pools of groups by scale and shape, for many such pairs on the same deals.

    `sides`, of shape (comparisons, 2, k), marks each pool's groups. All the residuals are taken to
    be exchangeable, so this serves only where no difference was found.
    """
    matrices = np.concatenate(
        [data.standard_covariances[None], Dealer(data).covariances(rng, STAGES[1])]
    )
    (batch, k, p, _), pvalues = matrices.shape, []
    for dfs in sides * data.dfs:
        pools = dfs / dfs.sum(axis=1, keepdims=True) @ matrices.reshape(batch, k, -1)
        parts = matrix_parts(pools.reshape(batch, 2, p, p), dfs.sum(axis=1))
        fisher = combine_permuted(parts, p).neg2_log_p.sum(axis=1)
        pvalues.append(resampled_pvalue(fisher[0], fisher[1:]))
    return pvalues
