"""Li and Chen (2012), Schott (2007), and Cai, Liu and Xia (2013)."""

from itertools import combinations

import numpy as np

from literal.common import cov, deal, pooled, sizes_of


def square_trace(rows):
    """Li and Chen's U-statistic for tr Σ²: its sums over distinct pairs, triples and fours."""
    n, gram = len(rows), rows @ rows.T
    np.fill_diagonal(gram, 0)
    pairs = np.sum(gram**2)
    triples = np.sum(gram.sum(axis=1) ** 2) - pairs
    fours = gram.sum() ** 2 - 4 * triples - 2 * pairs
    return (pairs - 2 * triples / (n - 2) + fours / ((n - 2) * (n - 3))) / (n * (n - 1))


def _z(groups, own, common, weights):
    k, total, variance = len(groups), 0, 0
    for g, h in combinations(range(k), 2):
        total += own[g] + own[h] - 2 * np.trace(cov(groups[g]) @ cov(groups[h]))
        variance += (1 / weights[g] + 1 / weights[h]) ** 2
    variance += (k - 1) * (k - 2) * np.sum(1 / weights**2)
    return total / (2 * common * np.sqrt(variance))


def li_chen(groups):
    own = [square_trace(group - group.mean(axis=0)) for group in groups]
    return _z(groups, own, np.average(own, weights=sizes_of(groups)), sizes_of(groups))


def schott(groups):
    def unbiased(s, n):
        return n**2 / ((n + 2) * (n - 1)) * (np.trace(s @ s) - np.trace(s) ** 2 / n)

    dfs = sizes_of(groups) - 1
    own = [unbiased(cov(group), len(group) - 1) for group in groups]
    return _z(groups, own, unbiased(pooled(groups), dfs.sum()), dfs)


def scores(groups):
    """For each pair of groups, the squared standardised difference of each covariance."""
    centred = [group - group.mean(axis=0) for group in groups]
    return [
        (a.mean(0) - b.mean(0)) ** 2 / (a.var(0) / len(a) + b.var(0) / len(b))
        for a, b in combinations([d[:, :, None] * d[:, None, :] for d in centred], 2)
    ]


def largest(groups):
    p = groups[0].shape[1]
    return np.max(scores(groups)) - 4 * np.log(p) + np.log(np.log(p))


def largest_pvalue(groups):
    rate = np.exp(-largest(groups) / 2) / np.sqrt(8 * np.pi)
    return 1 - np.exp(-rate) ** len(scores(groups))


def relabelled_sum(groups, order):
    """Li and Chen's T, with the labels permuted over the adjusted squared inner products."""
    n, y = sizes_of(groups), np.repeat(np.arange(len(groups)), sizes_of(groups))
    d = np.concatenate([group - group.mean(axis=0) for group in groups])
    kernel = (d @ d.T) ** 2 * np.outer((n / (n - 1))[y], (n / (n - 1))[y])
    for g, m in enumerate(n):
        off = 1 - np.eye(m)
        gram = d[y == g] @ d[y == g].T * off
        gram += gram.sum() / ((m - 1) * (m - 2)) - np.add.outer(gram.sum(1), gram.sum(1)) / (m - 2)
        kernel[np.ix_(y == g, y == g)] = gram**2 * off * (m - 1) / (m - 3)

    def mean(g, h):
        block = kernel[np.ix_(order[y == g], order[y == h])]
        return block.sum() / (n[g] * (n[h] - (g == h)))

    return sum(mean(g, g) + mean(h, h) - 2 * mean(g, h) for g, h in combinations(range(len(n)), 2))


def scale(groups, order=None):
    """The squares between the groups' log means of O'Brien's transform of the squared lengths."""
    values, n = [], sizes_of(groups)
    for rows in groups:
        m, lengths = len(rows), np.sum((rows - rows.mean(axis=0)) ** 2, axis=1)
        total = np.trace(cov(rows))
        values.append(((m - 1.5) * m * lengths - 0.5 * total * (m - 1)) / ((m - 1) * (m - 2)))
    logs = np.log([part.mean() for part in (values if order is None else deal(values, order))])
    pool = np.concatenate(values)
    return n @ (logs - np.average(logs, weights=n)) ** 2 * pool.mean() ** 2 / pool.var(ddof=1)
