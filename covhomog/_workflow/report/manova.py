"""Simulate normal groups from their means and Wishart matrices, at a cost free of the rows."""

import numpy as np
from scipy import special

from covhomog._calibration.resampling import Resampler
from covhomog._statistics.linalg import trace, whiten
from covhomog._typing import Floats, Ints


def wishart_roots(rng: np.random.Generator, size: int, df: int, p: int) -> Floats:
    """R with R' R ~ Wishart(df, I), by Bartlett's decomposition. It also holds for df < p."""
    rank = min(df, p)
    roots = np.triu(rng.standard_normal((size, rank, p)))
    roots[:, range(rank), range(rank)] = np.sqrt(rng.chisquare(df - np.arange(rank), (size, rank)))
    return roots


def pillai_size(covariances: Floats, sizes: Ints, alpha: float, resampler: Resampler) -> float:
    """The share of samples with equal means in which Pillai's F test rejects."""
    k, p, _ = covariances.shape
    values, vectors = np.linalg.eigh(covariances)
    colours = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).mT

    def draw(rng: np.random.Generator, size: int) -> Floats:
        means = (rng.standard_normal((k, size, p)) @ colours).swapaxes(0, 1) / np.sqrt(sizes)[
            :, None
        ]
        gaps = (means - (sizes / sizes.sum() @ means)[:, None]) * np.sqrt(sizes)[:, None]
        between = gaps.mT @ gaps
        total = between.copy()
        for n, colour in zip(sizes, colours, strict=True):
            root = wishart_roots(rng, size, n - 1, p) @ colour
            total += root.mT @ root
        factor = whiten(total)[0]
        return trace(factor.mT @ between @ factor)

    # Pillai's F approximation says that the trace over s has this beta distribution.
    s = min(p, k - 1)
    critical = special.betainccinv(p * (k - 1) / 2, s * (sizes.sum() - k - p + s) / 2, alpha)
    return float(np.mean(resampler.run(draw, p * max(p, k)) / s > critical))
