"""Box's M, the modified likelihood-ratio statistic."""

import numpy as np

from covhomog._statistics.linalg import log_det, pool
from covhomog._typing import Floats, Ints


def box_m(covariances: Floats, dfs: Floats | Ints) -> Floats:
    """M = n log|S| - Σ n_g log|S_g|, which is infinite where a group's matrix is singular."""
    return m_from_log_dets(log_det(covariances), log_det(pool(covariances, dfs)), dfs)


@np.errstate(invalid="ignore")
def m_from_log_dets(log_dets: Floats, pooled_log_det: Floats, dfs: Floats | Ints) -> Floats:
    m = (pooled_log_det[..., None] - log_dets) @ dfs
    return np.where(np.isfinite(m), np.maximum(m, 0), np.inf)
