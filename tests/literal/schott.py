"""Schott (2001): equation 7, with each theorem's Ψ written out entry by entry."""

import numpy as np

from literal.common import cov, inverse_root, pooled, vech


def schott_kappa(rows):
    n, variances = len(rows), rows.var(axis=0, ddof=1)
    z = (np.sum((rows - rows.mean(axis=0)) ** 4, axis=0) - 6 * variances**2) / (n - 4)
    w = n / (n - 1) * (variances**2 - z / n)
    return np.mean(z / w) / 3 - 1


def mardia_kappa(rows):
    n, p = rows.shape
    z = (rows - rows.mean(axis=0)) @ inverse_root(cov(rows) * (n - 1) / n)
    return np.mean(np.sum(z**2, axis=1) ** 2) * (n + 1) / ((n - 1) * p * (p + 2)) - 1


def elliptical_psi(s, kappa):
    pairs = list(zip(*np.triu_indices(len(s)), strict=True))
    normal = [[s[i, a] * s[j, b] + s[i, b] * s[j, a] for a, b in pairs] for i, j in pairs]
    return (1 + kappa) * np.array(normal) + kappa * np.outer(vech(s), vech(s))


def products(rows):
    return np.array([vech(np.outer(d, d)) for d in rows - rows.mean(axis=0)])


def general_psis(groups):
    """The paper's estimates, or the products' own covariance if one is not positive definite."""
    s = pooled(groups)
    outer = np.outer(vech(s), vech(s))
    psis = [
        (w.T @ w - 2 * (outer + elliptical_psi(s, 0))) / (len(w) - 4) - outer
        for w in map(products, groups)
    ]
    if np.linalg.eigvalsh(psis).min() > 0:
        return psis
    return [np.cov(products(group).T, ddof=0) for group in groups]


def statistic(groups, assume, kurtosis="schott"):
    p = groups[0].shape[1]
    kappas = np.array([(schott_kappa if kurtosis == "schott" else mardia_kappa)(g) for g in groups])
    if assume == "general":
        psis = general_psis(groups)
    else:
        used = {"normal": 0 * kappas, "elliptical": 0 * kappas + kappas.mean()}.get(assume, kappas)
        if used.min() <= -2 / (p + 2):
            return statistic(groups, assume, "mardia")
        psis = [elliptical_psi(pooled(groups), kappa) for kappa in used]
    weights = [(len(g) - 1) * np.linalg.inv(psi) for g, psi in zip(groups, psis, strict=True)]
    terms = [(w, vech(cov(group))) for w, group in zip(weights, groups, strict=True)]
    common = np.linalg.solve(sum(weights), sum(w @ s for w, s in terms))
    return sum((s - common) @ w @ (s - common) for w, s in terms)
