"""The groups' matrices in the metric of the pooled one: A_g = S^(-1/2) S_g S^(-1/2)."""

import numpy as np

from covhomog._statistics.linalg import pool, trace, transform, whiten
from covhomog._typing import Bools, Floats, Ints


def whiten_groups(covariances: Floats, dfs: Ints) -> tuple[Floats, Floats, Bools]:
    """The matrices A_g, the factor that whitens S, and where S is nonsingular."""
    factor, log_dets = whiten(pool(covariances, dfs))
    return transform(covariances, factor), factor, np.isfinite(log_dets)


def shape_and_scale(
    whitened: Floats, shape_weights: Floats, scale_weights: Floats
) -> tuple[Floats, Floats]:
    """Weighted sums of squares between groups, of A_g's traceless part and of its trace.

    S⁻¹ S_g, which is similar to A_g, may stand in for it.
    """
    shares = shape_weights / shape_weights.sum(axis=-1, keepdims=True)
    gaps = whitened - np.einsum("...g,...gij->...ij", shares, whitened)[..., None, :, :]
    traceless = np.einsum("...ij,...ji->...", gaps, gaps) - trace(gaps) ** 2 / gaps.shape[-1]
    traces = trace(whitened)
    mean_trace = _weighted_sum(scale_weights, traces) / scale_weights.sum(axis=-1)
    return (
        _weighted_sum(shape_weights, np.maximum(traceless, 0)),
        _weighted_sum(scale_weights, (traces - mean_trace[..., None]) ** 2),
    )


def _weighted_sum(weights: Floats, values: Floats) -> Floats:
    return np.einsum("...g,...g->...", weights, values)
