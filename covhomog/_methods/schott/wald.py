"""Schott's (2001) Wald statistics.

`whitened` holds A_g = S^(-1/2) S_g S^(-1/2), with shape (..., k, p, p).
"""

import numpy as np

from covhomog._statistics.linalg import squared_lengths, vech, whiten
from covhomog._statistics.whitened import shape_and_scale
from covhomog._typing import Bools, Floats, Ints


def is_admissible(kappas: Floats, n_features: int) -> Bools:
    """Whether every κ_g is above -2/(p + 2), as Theorems 2 and 4 require."""
    return np.all(np.isfinite(kappas) & (kappas > -2 / (n_features + 2) + 1e-12), axis=-1)


def elliptical_wald(whitened: Floats, dfs: Ints, kappas: Floats) -> Floats:
    """T3 of Theorem 4. It is T2 when the κ_g are equal, and T1 when they are 0.

    Equation 7 separates into a shape and a scale part. As sums of squares they can't be
    negative, and they avoid the paper's misprinted τ_ij.
    """
    p = whitened.shape[-1]
    shape_variance = 2 * (1 + kappas)
    scale_variance = p * (shape_variance + p * kappas)
    shape, scale = shape_and_scale(whitened, dfs / shape_variance, dfs / scale_variance)
    return shape + scale


def schott_psi(fourth_sums: Floats, sizes: Ints, n_features: int) -> Floats:
    """Section 3's estimate of Ψ_g, from sums over rows whitened by S."""
    identity = vech(np.eye(n_features))
    outer = np.outer(identity, identity)
    normal = np.diag(1 + identity)  # I + K, on the distinct entries
    return (fourth_sums - 2 * (outer + normal)) / (sizes - 4)[:, None, None] - outer


def empirical_psi(fourth_sums: Floats, whitened: Floats, sizes: Ints) -> Floats:
    """The covariance of vech(z z') in each group, with divisor N_g."""
    means = vech(whitened) * ((sizes - 1) / sizes)[:, None]
    return fourth_sums / sizes[:, None, None] - means[..., :, None] * means[..., None, :]


def general_wald(whitened: Floats, fourth_sums: Floats, sizes: Ints) -> tuple[Floats, Bools]:
    """T4 of equation 7, and where it fell back on `empirical_psi`. Infinite if that fails too."""
    factors, log_dets = whiten(schott_psi(fourth_sums, sizes, whitened.shape[-1]))
    fell_back = np.asarray(np.isinf(log_dets).any(axis=-1))
    if fell_back.any():
        other_factors, other_log_dets = whiten(
            empirical_psi(fourth_sums, whitened, sizes), fourth_sums / sizes[:, None, None]
        )
        factors = np.where(fell_back[..., None, None, None], other_factors, factors)
        log_dets = np.where(fell_back[..., None], other_log_dets, log_dets)
    defined = np.asarray(np.isfinite(log_dets).all(axis=-1))
    factors = np.where(defined[..., None, None, None], factors, np.eye(factors.shape[-1]))

    weights = (sizes - 1)[:, None, None] * (factors @ factors.mT)
    entries = vech(whitened)[..., None]
    common = np.linalg.solve(weights.sum(axis=-3), (weights @ entries).sum(axis=-3))
    standardised = (factors.mT @ (entries - common[..., None, :, :]))[..., 0]
    return np.where(defined, squared_lengths(standardised) @ (sizes - 1), np.inf), fell_back
