"""HomogeneityTest, as docs/methods.md states it."""

import numpy as np

from literal.common import inverse_root, pooled, residuals, sizes_of


def whitened(groups):
    return [d @ inverse_root(pooled(groups)) for d in residuals(groups)]


def fourth_moments(groups):
    """u and v."""
    p, dfs = groups[0].shape[1], sizes_of(groups) - 1
    radii = [np.sum(z**2, axis=1) for z in whitened(groups)]
    u = 2 * np.average([np.mean(r**2) for r in radii], weights=dfs) / (p * (p + 2))
    return u, np.average([np.var(r, ddof=1) for r in radii], weights=dfs)


def wald_parts(groups):
    (u, v), shape, scale = fourth_moments(groups), 0, 0
    for z in whitened(groups):
        (n, p), a = z.shape, z.T @ z / len(z)
        shape += (n - 1) * np.sum((a - np.trace(a) * np.eye(p) / p) ** 2) / u
        scale += (n - 1) * (np.trace(a) - p) ** 2 / v
    return shape, scale


def wald(groups):
    return sum(wald_parts(groups))


def mean_and_variance(vectors):
    """E and V of the sandwich, from each group's rows of w."""
    dfs = sizes_of(vectors) - 1
    psis, own = [np.cov(w.T) for w in vectors], []
    for w, psi in zip(vectors, psis, strict=True):
        n, q = len(w), np.sum(np.sum((w - w.mean(axis=0)) ** 2, axis=1) ** 2) / (len(w) - 1)
        inner = (n - 1) * (n - 2) * np.sum(psi**2) + np.trace(psi) ** 2 - n * q
        own.append((n - 1) / (n * (n - 2) * (n - 3)) * inner)
    projection = np.eye(len(dfs)) - np.sqrt(np.outer(dfs, dfs)) / dfs.sum()
    products = np.einsum("gij,hij->gh", psis, psis)
    np.fill_diagonal(products, own)
    mean = np.diag(projection) @ np.trace(psis, axis1=1, axis2=2)
    return mean, 2 * np.sum(projection**2 * products)


def traceless_products(z):
    n, p = z.shape
    radii = np.sum(z**2, axis=1)
    return (z[:, :, None] * z[:, None, :] - radii[:, None, None] * np.eye(p) / p).reshape(n, -1)


def sandwich(groups):
    """The statistic and its df, where neither of the mean's two corrections applies."""
    u, v = fourth_moments(groups)
    mean, variance = mean_and_variance(
        [
            np.column_stack([traceless_products(z) / np.sqrt(u), np.sum(z**2, 1) / np.sqrt(v)])
            for z in whitened(groups)
        ]
    )
    df = 2 * mean**2 / variance
    return wald(groups) * df / mean, df
