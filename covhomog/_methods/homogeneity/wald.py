"""The statistic of HomogeneityTest: a Wald statistic with its two fourth moments estimated."""

from typing import NamedTuple

import numpy as np

from covhomog._statistics.linalg import (
    eliminate,
    squared_distances,
    squared_lengths,
    trace,
    vech_outer,
)
from covhomog._statistics.samples import centre_groups, sample_covariances
from covhomog._statistics.whitened import shape_and_scale, whiten_groups
from covhomog._typing import Floats, Ints

_ROUNDING = 1e-9


class WaldParts(NamedTuple):
    shape: Floats
    scale: Floats  # infinite where r² is constant within groups but differs between them
    shape_variance: Floats  # u
    scale_variance: Floats  # v; infinite where it is 0 to rounding, so that 1/v drops out


def squared_radii(residuals: Floats, factor: Floats, size: int) -> Floats:
    """r² for rows of a group of `size` rows. Its mean over the group is tr A_g."""
    return squared_distances(residuals, factor) * (size / (size - 1))


def wald_parts(whitened: Floats, radial_squares: Floats, sizes: Ints) -> WaldParts:
    """The two parts of T. `radial_squares` is each group's Σ (r² - tr A_g)²."""
    p, dfs = whitened.shape[-1], sizes - 1
    shares, traces = dfs / dfs.sum(), trace(whitened)
    u = 2 * (radial_squares / sizes + traces**2) @ shares / (p * (p + 2))
    v = (radial_squares / dfs) @ shares
    shape, scale = shape_and_scale(whitened, dfs.astype(float), dfs.astype(float))
    v = np.where(v > (_ROUNDING * p) ** 2, v, np.inf)
    undefined = np.isinf(v) & (np.abs(traces - p).max(axis=-1) > _ROUNDING * p)
    return WaldParts(shape / np.where(u > 0, u, 1), np.where(undefined, np.inf, scale / v), u, v)


def wald_statistic(rows: Floats, sizes: Ints) -> Floats:
    """T for a batch of samples, infinite where the pooled matrix is singular."""
    residuals = centre_groups(rows, sizes)
    whitened, factor, regular = whiten_groups(sample_covariances(residuals), sizes - 1)
    traces = trace(whitened)
    radial_squares = [
        squared_lengths(squared_radii(group, factor, size) - traces[..., g, None])
        for g, (group, size) in enumerate(zip(residuals, sizes, strict=True))
    ]
    parts = wald_parts(whitened, np.stack(radial_squares, axis=-1), sizes)
    return np.where(regular, parts.shape + parts.scale, np.inf)


class RelabelledWald:
    """`homogeneity_statistic` of fixed, whitened rows under a batch of labellings.

    Both the groups' moments and each r² are linear in a row's terms (1, z, z z'), so two large
    matrix products replace thousands of tiny ones. That pays with few groups and features.
    """

    def __init__(self, rows: Floats, sizes: Ints) -> None:
        self.sizes = sizes
        self.terms = np.column_stack([np.ones(len(rows)), rows, vech_outer(rows)]).T.copy()
        self.p = rows.shape[1]
        self.pairs = first, second = np.triu_indices(self.p)
        self.term_of = np.empty((self.p, self.p), dtype=np.intp)
        self.term_of[first, second] = self.term_of[second, first] = np.arange(len(first))
        self.term_of += 1 + self.p

    def __call__(self, labels: Ints) -> Floats:
        """T for labels of shape (B, N). Inside, the batch is the last axis."""
        (batch, n_rows), k, (first, second) = labels.shape, len(self.sizes), self.pairs
        n, dfs = self.sizes[:, None], self.sizes - 1
        member = (labels == np.arange(k, dtype=labels.dtype)[:, None, None]).astype(float)
        member = member.reshape(k * batch, n_rows)
        sums = (self.terms @ member.T).reshape(-1, k, batch)
        means = sums[1 : 1 + self.p] / n
        products = sums[self.term_of]
        products -= means[:, None] * sums[1 : 1 + self.p]
        factor = eliminate(products.sum(axis=2) / dfs.sum())
        precision = np.einsum("ilb,jlb->ijb", factor, factor)
        # The rows are whitened, so a regular pooled matrix has an inverse of modest size.
        regular = np.einsum("iib->b", precision) < 1e10
        precision[..., ~regular] = 0
        whitened = np.einsum("ijb,jlgb->ilgb", precision, products)
        whitened /= n - 1

        pulled = np.einsum("ijb,jgb->igb", precision, means)
        weights = np.empty_like(sums)
        weights[0] = np.einsum("igb,igb->gb", pulled, means)
        weights[1 : 1 + self.p] = -2 * pulled
        doubled = np.where(first == second, 1, 2)[:, None]
        weights[1 + self.p :] = (doubled * precision[first, second])[:, None]
        weights *= n / (n - 1)
        weights[0] -= np.einsum("iigb->gb", whitened)
        member *= weights.reshape(-1, k * batch).T @ self.terms
        radial_squares = np.vecdot(member, member).reshape(k, batch).T

        parts = wald_parts(whitened.transpose(3, 2, 0, 1), radial_squares, self.sizes)
        return np.where(regular, parts.shape + parts.scale, np.inf)
