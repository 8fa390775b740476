"""Simulate normal groups from their means and Wishart matrices, at a cost free of the rows."""

from dataclasses import replace

import numpy as np
from scipy import special

from covhomog._calibration.resampling import Resampler
from covhomog._statistics.linalg import trace, whiten
from covhomog._statistics.traces import sampling_variances
from covhomog._typing import Floats, Ints
from covhomog._workflow.thresholds import MOST_SHARED_SAMPLES


def wishart_roots(rng: np.random.Generator, size: int, df: int, p: int) -> Floats:
    """R with R' R ~ Wishart(df, I), by Bartlett's decomposition. It also holds for df < p."""
    rank = min(df, p)
    roots = np.triu(rng.standard_normal((size, rank, p)))
    roots[:, range(rank), range(rank)] = np.sqrt(rng.chisquare(df - np.arange(rank), (size, rank)))
    return roots


def less_noise(matrices: Floats, fourths: Floats, sizes: Ints) -> Floats:
    """Whitened matrices, drawn together until they are as far apart as the true ones seem to be.

    Sampling noise alone sets them apart, and would pass for a difference that harms MANOVA. Scale
    and each group's shape keep the share of their squared gap that is not noise.
    """
    p, dfs = matrices.shape[-1], sizes - 1.0
    traces, own = np.maximum(trace(matrices), 1e-100), np.sum(matrices**2, axis=(1, 2))
    noise, trace_noise = sampling_variances(own, traces, fourths, np.maximum(sizes, 4.0))
    # Few rows cannot show their noise, so it is taken to be that of normal data at least.
    trace_noise = np.maximum(trace_noise / traces**2, 2 / (p * dfs))
    shape_noise = np.where(sizes < 4, np.inf, np.maximum(noise - trace_noise * traces**2 / p, 0))
    shapes = matrices - traces[:, None, None] / p * np.eye(p)
    gaps = np.maximum(own - traces**2 / p, 1e-300)
    shapes *= np.sqrt(np.maximum(1 - (1 - dfs / dfs.sum()) * shape_noise / gaps, 0))[:, None, None]
    logs = np.log(traces) - np.average(np.log(traces), weights=1 / trace_noise)
    kept = np.sqrt(max(1 - (len(sizes) - 1) / max(logs**2 @ (1 / trace_noise), 1e-300), 0))
    return (shapes * (p / traces)[:, None, None] + np.eye(p)) * np.exp(kept * logs)[:, None, None]


def pillai_size(covariances: Floats, sizes: Ints, alpha: float, resampler: Resampler) -> float:
    """The share of samples with equal means in which Pillai's F test rejects."""
    k, p, _ = covariances.shape
    values, vectors = np.linalg.eigh(covariances)
    colours = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).mT

    # The means are cheap to draw, and with many rows nearly all the chance lies in them. So several
    # samples share one within-group matrix, which adds at most a tenth to the variance.
    shared = int(np.clip((sizes.sum() - k - p) // (2 * (k - 1)), 1, MOST_SHARED_SAMPLES))

    def draw(rng: np.random.Generator, size: int) -> Floats:
        within = np.zeros((size, p, p))
        for n, colour in zip(sizes, colours, strict=True):
            root = wishart_roots(rng, size, n - 1, p) @ colour
            within += root.mT @ root
        means = (rng.standard_normal((k, size * shared, p)) @ colours).swapaxes(0, 1)
        means /= np.sqrt(sizes)[:, None]
        gaps = (means - (sizes / sizes.sum() @ means)[:, None]) * np.sqrt(sizes)[:, None]
        gaps = (gaps.reshape(size, shared * k, p) @ whiten(within)[0]).reshape(-1, k, p)
        # Either product has the eigenvalues λ of W⁻¹ B, and Pillai's trace is Σ λ / (1 + λ).
        ratio = gaps @ gaps.mT if k < p else gaps.mT @ gaps
        return min(k, p) - np.sum(whiten(ratio + np.eye(min(k, p)))[0] ** 2, axis=(1, 2))

    resampler = replace(resampler, n_resamples=-(-resampler.n_resamples // shared))
    # Pillai's F approximation says that the trace over s has this beta distribution.
    s = min(p, k - 1)
    critical = special.betainccinv(p * (k - 1) / 2, s * (sizes.sum() - k - p + s) / 2, alpha)
    return float(np.mean(resampler.run(draw, p * max(p, k * shared)) / s > critical))
