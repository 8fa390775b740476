"""Box (1949)."""

import numpy as np
from scipy import stats

from literal.common import cov, sizes_of


def m_of(matrices, dfs):
    pooled = np.average(matrices, axis=0, weights=dfs)
    return dfs.sum() * np.log(np.linalg.det(pooled)) - dfs @ np.log(np.linalg.det(matrices))


def m(groups):
    return m_of([cov(group) for group in groups], sizes_of(groups) - 1)


def pvalues(m, dfs, p):
    k, n = len(dfs), dfs.sum()
    f1 = (k - 1) * p * (p + 1) / 2
    c1 = (np.sum(1 / dfs) - 1 / n) * (2 * p * p + 3 * p - 1) / (6 * (p + 1) * (k - 1))
    c2 = (np.sum(1 / dfs**2) - 1 / n**2) * (p - 1) * (p + 2) / (6 * (k - 1))
    f2, rho = (f1 + 2) / abs(c2 - c1**2), 1 - c1
    b = f2 / (rho + 2 / f2)
    f = m * (rho - f1 / f2) / f1 if c2 > c1**2 else f2 * m / (f1 * (b - m))
    bracket = (p - 1) * (p + 2) * (np.sum(1 / dfs**2) - 1 / n**2) - 6 * (k - 1) * c1**2
    omega = p * (p + 1) * bracket / (48 * rho**2)
    return {
        "uncorrected": stats.chi2.sf(m, f1),
        "chi2": stats.chi2.sf(rho * m, f1),
        "f": stats.f.sf(f, f1, f2),
        "expansion": np.dot([1 - omega, omega], stats.chi2.sf(rho * m, [f1, f1 + 4])),
    }
