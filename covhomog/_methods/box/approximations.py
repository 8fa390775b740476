"""Approximations to the distribution of M for Wishart matrices with `dfs` degrees of freedom."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import special

from covhomog._calibration.reference import Calibrated, chi2_reference, f_reference
from covhomog._statistics.linalg import n_constraints
from covhomog._typing import Floats, Ints


def _constants(dfs: Floats | Ints, p: int) -> tuple[int, float, float]:
    """Box's (1949) f1, c1 and c2."""
    k, inverses, inverse_total = len(dfs), 1 / dfs, 1 / dfs.sum()
    c1 = (inverses.sum() - inverse_total) * (2 * p**2 + 3 * p - 1) / (6 * (p + 1) * (k - 1))
    c2 = (inverses @ inverses - inverse_total**2) * (p - 1) * (p + 2) / (6 * (k - 1))
    return n_constraints(k, p), float(c1), float(c2)


def uncorrected(m: float, dfs: Floats | Ints, p: int) -> Calibrated:
    return chi2_reference(m, n_constraints(len(dfs), p))


def corrected(m: float, dfs: Floats | Ints, p: int) -> Calibrated:
    f1, c1, _ = _constants(dfs, p)
    return chi2_reference((1 - c1) * m, f1)


def f_approximation(m: float, dfs: Floats | Ints, p: int) -> Calibrated:
    f1, c1, c2 = _constants(dfs, p)
    f2 = (f1 + 2) / max(abs(c2 - c1**2), 1e-300)
    if c2 > c1**2:
        return f_reference(m * (1 - c1 - f1 / f2) / f1, f1, f2)
    bound = f2 / (1 - c1 + 2 / f2)
    return f_reference(f2 * m / (f1 * (bound - m)) if m < bound else np.inf, f1, f2)


def expansion(m: float, dfs: Floats | Ints, p: int) -> Calibrated:
    """Equation 4.2 of Aslam and Rocke (2005), whose ω2 misprints (p + 2) as (p - 2)."""
    f1, c1, c2 = _constants(dfs, p)
    first = corrected(m, dfs, p)
    omega2 = f1 * (c2 - c1**2) / (4 * (1 - c1) ** 2)
    pvalue = first.pvalue + omega2 * (special.chdtrc(f1 + 4, first.statistic) - first.pvalue)
    return replace(first, pvalue=min(float(pvalue), 1.0)) if pvalue > 0 else first


APPROXIMATIONS: dict[str, Callable[[float, Floats | Ints, int], Calibrated]] = {
    "chi2": corrected,
    "f": f_approximation,
    "expansion": expansion,
    "uncorrected": uncorrected,
}


@lru_cache(maxsize=256)
def critical_m(dfs: tuple[int, ...], p: int, level: float) -> float:
    """M's upper point on normal data, from the gamma curve with M's first three cumulants.

    M is independent of the pooled matrix, so its cumulants are differences of those of the
    Wishart log-determinants.
    """
    n = np.append(dfs, sum(dfs)).astype(float)
    signs = np.append(np.ones(len(dfs)), -1)
    halves = (n[:, None] - np.arange(p)) / 2
    mean = -signs @ (n * (special.digamma(halves).sum(axis=1) - p * np.log(n / 2)))
    variance = signs @ (n**2 * special.zeta(2, halves).sum(axis=1))
    third = signs @ (2 * n**3 * special.zeta(3, halves).sum(axis=1))
    scale = third / (2 * variance)
    shape = variance / scale**2
    return float(mean + scale * (special.gammainccinv(shape, level) - shape))
