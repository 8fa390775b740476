"""Traces of products of covariance matrices, and unbiased estimates that need only those."""

from typing import NamedTuple, TypeVar

import numpy as np

from covhomog._statistics.linalg import squared_lengths
from covhomog._statistics.samples import split_groups
from covhomog._typing import Floats, Ints

_SMALL_MATRICES = 2**25  # entries in all

Number = TypeVar("Number", float, Floats)


def unbiased_square_trace(
    square_trace: Number, trace: Number, fourth_sum: Number, n: Number
) -> Number:
    """Li and Chen's A for any distribution, from tr S², tr S, Σ |x - mean|⁴ and the rows."""
    inner = (n - 1) * (n - 2) * square_trace + trace**2 - n * fourth_sum / (n - 1)
    return (n - 1) / (n * (n - 2) * (n - 3)) * inner


def sampling_variances(
    square_trace: Floats, trace: Floats, fourth_sum: Floats, n: Floats
) -> tuple[Floats, Floats]:
    """Unbiased estimates of E ‖S - Σ‖² and of Var tr S, from the same four arguments."""
    inner = 2 * square_trace + (n**2 - 3 * n + 1) * trace**2 - n * fourth_sum / (n - 1)
    squared_trace = (n - 1) / (n * (n - 2) * (n - 3)) * inner  # Himeno and Yamada (2014)
    own = unbiased_square_trace(square_trace, trace, fourth_sum, n)
    return square_trace - own, trace**2 - squared_trace


class Traces(NamedTuple):
    products: Floats  # tr S_g S_h, of shape (..., k, k)
    traces: Floats  # tr S_g
    fourths: Floats  # Σ |x - mean|⁴ in each group


def forms_matrices(sizes: Ints, p: int) -> bool:
    """Whether `sample_traces` multiplies the groups' matrices, and not their rows."""
    return bool(
        p * len(sizes) < sizes.sum() or (p < len(sizes) and len(sizes) * p**2 <= _SMALL_MATRICES)
    )


def sample_traces(residuals: Floats, sizes: Ints) -> Traces:
    """From centred rows of shape (N, p), group after group, by the smaller of two products."""
    groups, dfs = split_groups(residuals, sizes), sizes - 1.0
    if forms_matrices(sizes, residuals.shape[1]):
        flat = np.array([(group.T @ group).ravel() for group in groups])
        squares = flat @ flat.T
    else:
        squares = np.zeros((len(sizes),) * 2)
        for g, h in zip(*np.triu_indices(len(sizes)), strict=True):
            gram = (groups[g] @ groups[h].T).ravel()
            squares[g, h] = squares[h, g] = gram @ gram
    return Traces(squares / np.outer(dfs, dfs), *length_sums(groups))


def length_sums(groups: list[Floats]) -> tuple[Floats, Floats]:
    """Each centred group's tr S and Σ |x - mean|⁴."""
    lengths = [squared_lengths(group) for group in groups]
    traces, fourths = np.array([(each.sum() / (len(each) - 1), each @ each) for each in lengths]).T
    return traces, fourths
