"""Aslam and Rocke (2005), by adaptive quadrature. A curve is its constants a and b."""

import numpy as np
from scipy import integrate, stats


def psi(d, a, b):
    return d if d < a else d * (1 - ((d - a) / b) ** 2) ** 2 if d < a + b else 0.0


def rho(d, a, b):
    inner, outer = min(d, a), np.clip(d, a, a + b)
    return inner**2 / 2 + integrate.quad(psi, a, outer, args=(a, b))[0]


def normal_moments(a, b, p):
    """b0 = E ρ, and σ1 and σ2 of equations 3.7 and 3.8 as docs/departures.md corrects them."""

    def mean(function):
        def integrand(d):
            return function(d) * stats.chi.pdf(d, p)

        inside = integrate.quad(integrand, 0, a)[0] + integrate.quad(integrand, a, a + b)[0]
        return inside + function(a + b + 1) * stats.chi.sf(a + b, p)

    b0 = mean(lambda d: rho(d, a, b))
    sigma1 = p * (p + 2) * mean(lambda d: (psi(d, a, b) * d) ** 2)
    sigma1 /= mean(lambda d: psi(d, a, b) * d**3) ** 2
    sigma2 = 4 * mean(lambda d: (rho(d, a, b) - b0) ** 2) / mean(lambda d: psi(d, a, b) * d) ** 2
    return b0, sigma1, sigma2 - 2 * sigma1 / p


def wishart_df(a, b, n, p, kind):
    _, sigma1, sigma2 = normal_moments(a, b, p)
    shortfall = 0.449 * np.exp(-0.00078 * n - 0.17128 * p) if kind == "empirical" else 0
    return 2 * n / (2 * sigma1 + sigma2) * (1 - shortfall)


def sandwich_pvalue(m, distances, a, b, k, p):
    def psi_d(scale):
        return np.array([psi(d, a, b) * d for d in scale * distances])

    step = len(distances) ** -0.2 / np.sqrt(8 * p)
    slope = np.mean(psi_d(1 + step) - psi_d(1 - step)) / (2 * step) + p * psi_d(1).mean()
    shape = p * (p + 2) * np.mean(psi_d(1) ** 2) / slope**2
    scale = 2 * p * np.var([rho(d, a, b) for d in distances]) / psi_d(1).mean() ** 2

    def integrand(x):
        shape_df = (k - 1) * (p * (p + 1) / 2 - 1)
        return stats.chi2.sf((m - scale * x) / shape, shape_df) * stats.chi2.pdf(x, k - 1)

    return integrate.quad(integrand, 0, m / scale)[0] + stats.chi2.sf(m / scale, k - 1)
