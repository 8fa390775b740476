"""Mardia's (1970) skewness and kurtosis, and their p-values."""

import numpy as np
from scipy import special

from covhomog._calibration.resampling import Resampler, tail_counts
from covhomog._data.blocks import blocks
from covhomog._statistics.linalg import n_entries, squared_lengths, vech, vech_outer, whiten
from covhomog._statistics.samples import centre_runs
from covhomog._typing import Floats, Ints

_BLOCK_FLOATS = 2**18


def mardia(residuals: Floats) -> Floats:
    """The two statistics of centred rows (..., N, p), along a last axis. NaN where singular."""
    n, p = residuals.shape[-2:]
    factor, log_dets = whiten(residuals.mT @ residuals / n)
    z = residuals @ factor
    kurtosis = (squared_lengths(squared_lengths(z)) / n - p * (p + 2)) / np.sqrt(
        8 * p * (p + 2) / n
    )
    both = np.stack([_cubes(z) / (6 * n), kurtosis], axis=-1)
    return np.where(np.isfinite(log_dets)[..., None], both, np.nan)


def _cubes(z: Floats) -> Floats:
    """Σ D_ij³: from the third moments, or with few rows from a strip of the D_ij at a time."""
    n, p = z.shape[-2:]
    if n < n_entries(p):
        strips = (block @ z.mT for block in blocks(z, max(_BLOCK_FLOATS // n, 1)))
        return np.sum([np.sum(d * d * d, axis=(-2, -1)) for d in strips], axis=0)
    thirds = np.zeros((*z.shape[:-2], p, n_entries(p)))
    for block in blocks(z, max(_BLOCK_FLOATS // n_entries(p), p)):
        thirds += block.mT @ vech_outer(block)
    return np.sum(thirds**2, axis=-2) @ (2 - vech(np.eye(p)))


def seconds_for_one(n_rows: int, p: int) -> float:
    """A model of the time that one simulation takes on one core, fitted to measurements."""
    return 1e-9 * (2000 + n_rows * (30 * p + min(n_rows, n_entries(p)) * (4 + 0.1 * p)))


def limit_pvalues(statistics: Floats, p: int) -> Floats:
    skewness = special.chdtrc(p * (p + 1) * (p + 2) / 6, statistics[0])
    return np.array([skewness, 2 * special.ndtr(-abs(statistics[1]))])


def simulate(sizes: Ints, p: int, resampler: Resampler) -> Floats:
    """The statistics of the residuals of normal groups."""
    sizes = np.sort(sizes)

    def draw(rng: np.random.Generator, size: int) -> Floats:
        runs = centre_runs(rng.standard_normal((size, sizes.sum(), p)), sizes)
        return mardia(np.concatenate([run.reshape(size, -1, p) for run in runs], axis=1))

    return resampler.run(draw, int(sizes.sum()) * max(p, min(sizes.sum(), n_entries(p))))


def simulated_pvalues(statistics: Floats, null: Floats) -> Floats:
    """The two p-values for the data and then for each simulation. Kurtosis has two tails."""
    skewness, kurtosis = np.vstack([statistics, null]).T
    tails = np.minimum(tail_counts(kurtosis, kurtosis), tail_counts(-kurtosis, -kurtosis))
    counts = np.column_stack([tail_counts(skewness, skewness), 2 * tails])
    return np.minimum(counts / len(counts), 1)
