"""Cai, Liu and Xia's (2013) test: the largest standardised difference of two covariances."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covhomog._typing import Floats, Ints

BLOCK = 128  # features on a side
_ROUNDING = 1e-12


class LargestEntries(NamedTuple):
    scores: Floats  # the squared standardised differences
    rows: Ints
    columns: Ints
    group_a: Ints
    group_b: Ints


def seconds_for_one(n_rows: int, p: int, n_groups: int) -> float:
    """A model of the time that one D takes on one core, fitted to measurements."""
    per_entry = 0.15 * n_rows + 3 * n_groups + 2 * n_groups * (n_groups - 1)
    return 1e-9 * (p * (p + min(p, BLOCK)) / 2 * per_entry + 20 * n_rows * p)


def _blocks(groups: list[Floats]) -> Iterator[tuple[int, int, int, Floats]]:
    """The scores of each block of entries, from centred rows (..., N_g, p).

    Each yield compares the group a with all those after it, which run along the first axis.
    """
    *batch, _, p = groups[0].shape
    squares = [group**2 for group in groups]
    for top in range(0, p, BLOCK):
        for left in range(top, p, BLOCK):
            i, j = slice(top, top + BLOCK), slice(left, left + BLOCK)
            shape = len(groups), *batch, min(BLOCK, p - top), min(BLOCK, p - left)
            covariances, variances = np.empty(shape), np.empty(shape)
            for g, (group, square) in enumerate(zip(groups, squares, strict=True)):
                n = group.shape[-2]
                np.matmul((group[..., i] / n).mT, group[..., j], out=covariances[g])
                np.matmul(
                    (square[..., i] * ((1 - _ROUNDING) / n)).mT, square[..., j], out=variances[g]
                )
                variances[g] -= covariances[g] ** 2
                variances[g] /= n
            for a in range(len(groups) - 1):
                scores, variance = (
                    covariances[a] - covariances[a + 1 :],
                    variances[a] + variances[a + 1 :],
                )
                scores *= scores
                # An entry whose products don't vary is skipped. Features are in standard units.
                variance[variance <= 1e-24] = np.inf
                scores /= variance
                yield top, left, a, scores


def largest_score(groups: list[Floats]) -> Floats:
    """D, over all entries and all pairs of groups."""
    largest = np.zeros(groups[0].shape[:-2])
    for *_, scores in _blocks(groups):
        largest = np.maximum(largest, scores.max(axis=(0, -2, -1)))
    return largest


def largest_differences(groups: list[Floats], count: int) -> LargestEntries:
    """The entries on or above the diagonal with the largest scores, largest first."""
    best = np.empty((5, 0))
    for top, left, a, scores in _blocks(groups):
        floor = best[0, -1] if best.shape[1] == count else 0
        if scores.max() <= floor:
            continue
        flat = (np.triu(scores) if top == left else scores).ravel()
        chosen = np.argpartition(-flat, min(count, len(flat) - 1))[:count]
        chosen = chosen[flat[chosen] > floor]
        later, rows, columns = np.unravel_index(chosen, scores.shape)
        found = np.broadcast_arrays(flat[chosen], rows + top, columns + left, a, a + 1 + later)
        best = np.concatenate([best, found], axis=1)
        best = best[:, np.argsort(-best[0], kind="stable")[:count]]
    return LargestEntries(best[0], *best[1:].astype(np.intp))


def extreme_value_statistic(largest: Floats, p: int) -> Floats:
    return largest - 4 * np.log(p) + np.log(np.log(p))


def extreme_value_pvalue(statistic: float, n_groups: int) -> float:
    """The Gumbel limit, with its rate multiplied by the number of pairs of groups."""
    n_pairs = n_groups * (n_groups - 1) / 2
    return float(-np.expm1(-n_pairs * np.exp(-statistic / 2) / np.sqrt(8 * np.pi)))
