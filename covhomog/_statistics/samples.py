"""Moments of a batch of samples. `rows` has shape (..., N, p), group after group."""

import numpy as np

from covhomog._data.blocks import blocks
from covhomog._statistics.linalg import n_entries, vech_outer
from covhomog._typing import Floats, Ints

_PRODUCT_BLOCK_FLOATS = 2**18


def split_groups(rows: Floats, sizes: Ints) -> list[Floats]:
    return np.split(rows, np.cumsum(sizes)[:-1], axis=-2)


def centre_groups(rows: Floats, sizes: Ints) -> list[Floats]:
    """Each group's rows minus their mean."""
    return [_centre(group) for group in split_groups(rows, sizes)]


def centre_runs(rows: Floats, sizes: Ints) -> list[Floats]:
    """`centre_groups` for many groups: an array (..., m, N_g, p) for m equal sizes in a row."""
    starts = np.flatnonzero(np.diff(sizes, prepend=0))
    runs = split_groups(rows, np.add.reduceat(sizes, starts))
    return [
        _centre(run.reshape(*rows.shape[:-2], -1, size, rows.shape[-1]))
        for run, size in zip(runs, sizes[starts], strict=True)
    ]


def _centre(rows: Floats) -> Floats:
    # A matrix product is several times faster than mean() along a middle axis.
    return rows - (np.full(rows.shape[-2], 1 / rows.shape[-2]) @ rows)[..., None, :]


def sample_covariances(residuals: list[Floats]) -> Floats:
    """The unbiased covariance matrices of centred groups, of shape (..., k, p, p)."""
    return np.stack([d.mT @ d / (d.shape[-2] - 1) for d in residuals], axis=-3)


def fourth_moment_sums(residuals: Floats, factor: Floats | None = None) -> Floats:
    """Σ vech(z z') vech(z z')' over one group's rows, where z is a residual times `factor`."""
    q = n_entries(residuals.shape[-1])
    total = np.zeros((*residuals.shape[:-2], q, q))
    for block in blocks(residuals, max(_PRODUCT_BLOCK_FLOATS // q, q)):
        products = vech_outer(block if factor is None else block @ factor)
        total += products.mT @ products
    return total
