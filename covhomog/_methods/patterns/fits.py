"""A pattern fitted to the groups' matrices, and the calibrations that need only that fit.

The fit maps each group's residuals to rows y, whose covariance matrix is I if the pattern holds.
The statistic is then close to a sum of squares of the groups' means of y y' / √2, less the part
of y y' that each group's own parameters absorb. Call what is left of a row w.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covhomog._calibration.reference import Calibrated, chi2_reference
from covhomog._calibration.resampling import Resampler
from covhomog._data.blocks import blocks
from covhomog._methods.homogeneity.rows import RowSample
from covhomog._statistics.linalg import squared_lengths, vech, vech_outer
from covhomog._statistics.samples import centre_runs
from covhomog._statistics.t_scatter import t_weights
from covhomog._typing import Floats, Ints

_BLOCK_ROWS, _CENTRE_STEPS, _ROUNDING = 1000, 3, 1e-12


class PatternFit(NamedTuple):
    """Each array has a leading axis for the samples in a batch."""

    statistic: Floats  # of shape (B,); infinite where a matrix is singular
    maps: Floats  # (B, k, p, p), from residuals in standard units to y
    absorbed: Callable[[Floats], Floats]  # from y (B, N, p) to that part's coordinates


Fitter = Callable[[Floats, Ints], PatternFit]  # of matrices (B, k, p, p) and their df


def typical_size(values: Floats) -> Floats:
    """A spread for each column that a few far rows hardly raise."""
    return np.mean(np.sqrt(np.abs(values)), axis=0) ** 2


def robustly_centred(y: Floats) -> Floats:
    """An outlier also drags its group's mean, which spreads it over all the group's residuals."""
    for _ in range(_CENTRE_STEPS):
        squares = squared_lengths(y)
        weights = t_weights(y.shape[1] * squares / max(np.median(squares), _ROUNDING), y.shape[1])
        y = y - weights @ y / weights.sum()
    return y


def w_squares(fit: PatternFit, y: Floats) -> Floats:
    """|w|² for each row. On normal data its mean is the number of constraints on one group."""
    return squared_lengths(y) ** 2 / 2 - squared_lengths(fit.absorbed(y))


def studentise(fit: PatternFit, mean_square: Floats, constraints: float) -> Floats:
    """The statistic over the weight of the tails, which is 1 on normal data."""
    return fit.statistic * constraints / np.maximum(mean_square, _ROUNDING)


def permute_pattern(
    resampler: Resampler, groups: list[Floats], fit: PatternFit, refit: Fitter, constraints: float
) -> Floats:
    """Deal the y, give each group its fitted matrix back, and fit the pattern again."""
    order = np.argsort([len(y) for y in groups], kind="stable")
    sizes, back = np.array([len(groups[g]) for g in order]), np.linalg.inv(fit.maps[0, order])

    def statistic(dealt: Floats) -> Floats:
        runs = [d * np.sqrt(d.shape[2] / (d.shape[2] - 1)) for d in centre_runs(dealt, sizes)]
        matrices = np.concatenate([d.mT @ d / d.shape[2] for d in runs], axis=1)
        again = refit(back.mT @ matrices @ back, sizes - 1)
        maps = np.split(back @ again.maps, np.cumsum([d.shape[1] for d in runs])[:-1], axis=1)
        rows = [(d @ m).reshape(len(d), -1, d.shape[3]) for d, m in zip(runs, maps, strict=True)]
        squares = w_squares(again, np.concatenate(rows, axis=1))
        return studentise(again, squares.mean(axis=1), constraints)

    return resampler.permute(statistic, np.concatenate([groups[g] for g in order]))


def sandwich(fit: PatternFit, samples: list[RowSample], shared: Floats, df: int) -> Calibrated:
    """The statistic on the scale of a χ² with its mean E and variance V.

    For each entry of vech(y y'), `shared` is the unit vector over the groups along which the
    common parameters move it. With P = I - shared shared', E = Σ P_gg tr Ψ_g and
    V = 2 Σ P_gh² tr(Ψ_g Ψ_h), entry by entry. The absorbed coordinates count negatively.
    """
    p = samples[0].rows.shape[1]
    halves = np.sqrt(1 - vech(np.eye(p)) / 2)

    def vectors(y: Floats) -> Floats:
        return np.hstack([vech_outer(y) * halves, fit.absorbed(y[None])[0]])

    n_absorbed = fit.absorbed(np.zeros((1, 1, p))).shape[-1]
    signs = np.r_[np.ones(len(halves)), -np.ones(n_absorbed)]
    shared = np.hstack([shared, np.repeat(shared[:, :1], n_absorbed, axis=1)])
    mean, variance, pooled = 0.0, 0.0, np.zeros((len(signs),) * 2)
    for (y, counts), along in zip(samples, shared, strict=True):
        own, shares = signs * (1 - along**2), (counts / counts.sum())[:, None]
        pieces = list(zip(blocks(y, _BLOCK_ROWS), blocks(shares, _BLOCK_ROWS), strict=True))
        centre = sum(share[:, 0] @ vectors(rows) for rows, share in pieces)
        psi, with_itself = np.zeros_like(pooled), 0.0
        for rows, share in pieces:
            w = (vectors(rows) - centre) * np.sqrt(share)
            psi += w.T @ w
            with_itself += float(squared_lengths(w**2 @ own))
        mean += own @ psi.diagonal()
        pooled += psi * np.outer(along, along)
        psi **= 2
        variance += own @ psi @ own - with_itself - (signs * along**2) @ psi @ (signs * along**2)
    variance = 2 * (variance + signs @ pooled**2 @ signs)
    if min(mean, variance) < _ROUNDING:  # the rows' products do not vary
        return chi2_reference(float(fit.statistic[0]), df)
    matched = min(2 * mean**2 / variance, df)
    excess = (fit.statistic[0] - mean) / np.sqrt(variance)
    return chi2_reference(max(matched + excess * np.sqrt(2 * matched), 0), matched)
