"""Flury's (1986) fit of Σ_g = c_g Σ, and its likelihood ratio."""

import numpy as np

from covhomog._methods.patterns.fits import PatternFit
from covhomog._statistics.linalg import log_det, pool, squared_lengths, whiten
from covhomog._typing import Floats, Ints

_MOST_STEPS = 1000


def fit_scales(covariances: Floats, dfs: Ints, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """The c_g, the factor that whitens Σ, and X². Each step raises the likelihood."""
    p, log_dets = covariances.shape[-1], log_det(covariances)
    regular = np.isfinite(log_dets.sum(axis=-1))
    covariances = np.where(regular[:, None, None, None], covariances, np.eye(p))
    log_dets = np.where(regular[:, None], log_dets, 0)
    scales = np.exp(log_dets / p)
    for _ in range(_MOST_STEPS):
        factor, common = whiten(pool(covariances / scales[..., None, None], dfs))
        before, scales = scales, np.einsum("bij,bgij->bg", factor @ factor.mT, covariances) / p
        if np.abs(scales / before - 1).max() < tolerance:
            break
    statistic = np.maximum((p * np.log(scales) + common[:, None] - log_dets) @ dfs, 0)
    return scales, factor, np.where(regular, statistic, np.inf)


def fit_proportional(covariances: Floats, dfs: Ints, tolerance: float = 1e-5) -> PatternFit:
    scales, factor, statistic = fit_scales(covariances, dfs, tolerance)
    maps = factor[:, None] / np.sqrt(scales)[..., None, None]
    return PatternFit(statistic, maps, _overall_size)


def _overall_size(y: Floats) -> Floats:
    return squared_lengths(y)[..., None] / np.sqrt(2 * y.shape[-1])
