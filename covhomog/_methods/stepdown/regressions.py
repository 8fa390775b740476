"""Krishnaiah's (1968) step-down statistics: each feature regressed on those before it.

Steps count from 0, so step j has j predictors. `pairs` has shape (m, 2): the groups a and b.
"""

import numpy as np

from covhomog._statistics.linalg import whiten
from covhomog._typing import Floats, Ints


def pairs_for(alternative: str, n_groups: int, control: int) -> Ints:
    """The pairs of groups that the paper's A1, A2 and A3 compare."""
    if alternative == "successive":
        return np.array([(g, g + 1) for g in range(n_groups - 1)])
    if alternative == "control":
        return np.array([(g, control) for g in range(n_groups) if g != control])
    return np.column_stack(np.triu_indices(n_groups, 1))


class Regressions:
    """All the regressions of matrices of shape (..., k, p, p), from one triangular factor.

    Column j of the factor W with W' S W = I is (-coefficients, 1) over the residual deviation.
    """

    def __init__(self, covariances: Floats, dfs: Ints) -> None:
        factors, log_dets = whiten(covariances)
        self.regular = np.isfinite(log_dets).all(axis=-1)
        identity = np.eye(covariances.shape[-1])
        factors = np.where(np.isfinite(log_dets)[..., None, None], factors, identity)
        self.dfs = dfs
        self.factors = factors / np.sqrt(dfs)[:, None, None]  # for the sums of products

    def squares(self, step: int) -> Floats:
        """Each group's residual sum of squares, on ``dfs - step`` degrees of freedom."""
        return self.factors[..., step, step] ** -2

    def log_ratios(self, step: int, pairs: Ints) -> Floats:
        """log of a's residual sum of squares over b's."""
        logs = np.log(self.squares(step))
        return logs[..., pairs[:, 0]] - logs[..., pairs[:, 1]]

    def pooled_df(self, step: int) -> int:
        return int((self.dfs - step).sum())

    def roots(self, step: int) -> Floats:
        """Each group's R, where R R' is the inverse of its predictors' sums of products."""
        return self.factors[..., :step, :step]

    def differences(self, step: int, pairs: Ints) -> tuple[Floats, Floats]:
        """a's coefficients minus b's, and their standard errors, of shape (..., m, step)."""
        coefficients = -self.factors[..., :step, step] / self.factors[..., step, step, None]
        variance = self.squares(step).sum(axis=-1) / self.pooled_df(step)
        inverses = np.sum(self.roots(step) ** 2, axis=-1) * variance[..., None, None]
        a, b = pairs.T
        return (
            coefficients[..., a, :] - coefficients[..., b, :],
            np.sqrt(inverses[..., a, :] + inverses[..., b, :]),
        )
