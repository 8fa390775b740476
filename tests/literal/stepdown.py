"""Krishnaiah (1968), for all pairs of groups, by one least-squares fit after another."""

from itertools import combinations

import numpy as np
from scipy import optimize, stats

from literal.common import sizes_of


def regress(rows, step):
    """The coefficients, the inverse of the predictors' products, and the residual squares."""
    d = rows - rows.mean(axis=0)
    inverse = np.linalg.inv(d[:, :step].T @ d[:, :step])
    coefficients = inverse @ d[:, :step].T @ d[:, step]
    return coefficients, inverse, np.sum((d[:, step] - d[:, :step] @ coefficients) ** 2)


def unbiased_level(ratio, df_a, df_b):
    """The level of the two-sided F test whose limits have equal f times density."""

    def height(log_f):
        return df_a * log_f - (df_a + df_b) * np.log1p(df_a / df_b * np.exp(log_f))

    x = np.log(ratio)
    lower, upper = sorted(
        [x, optimize.brentq(lambda t: height(t) - height(x), 0, -50 * np.sign(x))]
    )
    return stats.f.cdf(np.exp(lower), df_a, df_b) + stats.f.sf(np.exp(upper), df_a, df_b)


def comparisons(groups, step):
    """For each pair: the ratio of residual variances with its df, and the coefficients' t."""
    fits, dfs = [regress(group, step) for group in groups], sizes_of(groups) - 1 - step
    variance = sum(fit[2] for fit in fits) / dfs.sum()
    for a, b in combinations(range(len(groups)), 2):
        errors = np.sqrt(variance * np.diag(fits[a][1] + fits[b][1]))
        ratio = fits[a][2] / dfs[a] / (fits[b][2] / dfs[b])
        yield (ratio, dfs[a], dfs[b]), (fits[a][0] - fits[b][0]) / errors


def smallest_sidak(groups):
    families = []
    for step in range(groups[0].shape[1]):
        ratios, t = zip(*comparisons(groups, step), strict=True)
        families.append([unbiased_level(*ratio) for ratio in ratios])
        if step:
            families.append(2 * stats.t.sf(np.abs(t), np.sum(sizes_of(groups) - 1 - step)).ravel())
    return min(1 - (1 - min(levels)) ** len(levels) for levels in families)


def family_pvalues(groups, rng, draws=200_000):
    """Each family's p-value in step order, by simulating its normal theory."""
    pairs = list(combinations(range(len(groups)), 2))
    for step in range(groups[0].shape[1]):
        ratios, t = zip(*comparisons(groups, step), strict=True)
        dfs, level = sizes_of(groups) - 1 - step, min(unbiased_level(*ratio) for ratio in ratios)
        variances, crossed = rng.chisquare(dfs, (draws, len(dfs))) / dfs, np.zeros(draws, bool)
        for a, b in pairs:
            lower, upper = (
                optimize.brentq(
                    lambda f, *df, level=level: unbiased_level(f, *df) - level,
                    *ends,
                    args=(dfs[a], dfs[b]),
                )
                for ends in [(1e-3, 0.9999), (1.0001, 1e3)]
            )
            ratio = variances[:, a] / variances[:, b]
            crossed |= (ratio < lower) | (ratio > upper)
        yield crossed.mean()
        if step:
            inverses = [regress(group, step)[1] for group in groups]
            noise = [rng.multivariate_normal(np.zeros(step), each, draws) for each in inverses]
            z = [
                (noise[a] - noise[b]) / np.diag(inverses[a] + inverses[b]) ** 0.5 for a, b in pairs
            ]
            largest = np.abs(z).max(axis=(0, 2)) / np.sqrt(variances @ dfs / dfs.sum())
            yield np.mean(largest >= np.abs(t).max())
