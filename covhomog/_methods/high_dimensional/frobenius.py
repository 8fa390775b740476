"""Tests of Σ ‖Σ_g - Σ_h‖² for many features: Li and Chen (2012) and Schott (2007).

They need only inner products of rows, so no p x p matrix is formed where p is large.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from covhomog._methods.high_dimensional import thresholds
from covhomog._statistics.linalg import squared_lengths
from covhomog._statistics.traces import Traces, unbiased_square_trace
from covhomog._typing import Floats, Ints

Formula = Callable[[Traces, Ints], tuple[Floats, Floats]]


def distance_sum(products: Floats) -> Floats:
    """T = Σ_{g<h} (A_g + A_h - 2 tr S_g S_h), where the diagonal of `products` holds the A_g."""
    return products.shape[-1] * np.einsum("...gg->...", products) - products.sum(axis=(-2, -1))


def _with_diagonal(products: Floats, diagonal: Floats) -> Floats:
    return np.where(np.eye(products.shape[-1], dtype=bool), diagonal[..., None], products)


def _null_deviation(common: Floats, weights: Floats) -> Floats:
    """2 Ā √W. It is infinite where Ā is not positive, which makes the statistic 0."""
    inverses = 1 / weights
    w = ((len(weights) - 1) ** 2 - 1) * inverses @ inverses + inverses.sum() ** 2
    return np.where(common > 0, 2 * common * np.sqrt(w), np.inf)


def li_chen(sample: Traces, sizes: Ints) -> tuple[Floats, Floats]:
    """T and its standard deviation under the null."""
    n = sizes.astype(float)
    own = unbiased_square_trace(np.diagonal(sample.products), sample.traces, sample.fourths, n)
    return distance_sum(_with_diagonal(sample.products, own)), _null_deviation(own @ n / n.sum(), n)


def schott_2007(sample: Traces, sizes: Ints) -> tuple[Floats, Floats]:
    """The same, with the estimate of tr Σ² that is unbiased at the normal."""

    def unbiased(square_trace: Floats, trace: Floats, m: Floats) -> Floats:
        return m**2 / ((m + 2) * (m - 1)) * (square_trace - trace**2 / m)

    dfs = (sizes - 1).astype(float)
    shares = dfs / dfs.sum()
    own = unbiased(np.diagonal(sample.products, axis1=-2, axis2=-1), sample.traces, dfs)
    common = unbiased(sample.products @ shares @ shares, sample.traces @ shares, dfs.sum())
    return distance_sum(_with_diagonal(sample.products, own)), _null_deviation(common, dfs)


def pair_kernel(residuals: Floats, sizes: Ints) -> Floats:
    """The N x N matrix H whose blocks have the means A_g and tr S_g S_h, diagonal left out.

    Centring makes a group's rows dependent, which ruins a permutation of residuals when p is
    large. The entries of H are free of that, so the labels are permuted over H instead.
    """
    kernel = residuals @ residuals.T
    ends = np.cumsum(sizes)
    for start, end, n in zip(ends - sizes, ends, sizes, strict=True):
        block = kernel[start:end, start:end]
        np.fill_diagonal(block, 0)
        sums = block.sum(axis=1)
        block -= (sums[:, None] + sums) / (n - 2) - sums.sum() / ((n - 1) * (n - 2))
        np.fill_diagonal(block, 0)
        # The last factor undoes the one that every block gets below.
        block *= np.sqrt((n - 1) / (n - 3)) * (n - 1) / n
    kernel **= 2
    inflation = np.repeat(sizes / (sizes - 1), sizes)
    kernel *= inflation[:, None]
    kernel *= inflation
    return kernel


class RelabelledSum:
    """T under a batch of relabellings of the rows, from H and the rows' squared lengths."""

    def __init__(self, residuals: Floats, sizes: Ints, formula: Formula) -> None:
        self.sizes, self.formula, self.starts = sizes, formula, np.cumsum(sizes) - sizes
        self.kernel = pair_kernel(residuals, sizes)
        self.lengths = squared_lengths(residuals) * np.repeat(sizes / (sizes - 1), sizes)

    def __call__(self, orders: Ints) -> Floats:
        """`orders` has shape (B, N), and deals the rows to the groups in turn."""
        n = self.sizes.astype(float)
        products = self._block_sums(orders) / (np.outer(n, n) - np.diag(n))
        if self.formula is li_chen:
            return distance_sum(products)
        # Schott's estimate needs tr S_g², which is linear in A_g given the rows' lengths.
        traces, fourths = np.add.reduceat(
            [self.lengths[orders], self.lengths[orders] ** 2], self.starts, -1
        )
        traces, fourths = traces / n, fourths * ((n - 1) / n) ** 2
        at_zero = unbiased_square_trace(0 * n, traces, fourths, n)
        slope = unbiased_square_trace(1 + 0 * n, 0 * n, 0 * n, n)
        squares = (np.diagonal(products, axis1=1, axis2=2) - at_zero) / slope
        return self.formula(Traces(_with_diagonal(products, squares), traces, fourths), self.sizes)[
            0
        ]

    def _block_sums(self, orders: Ints) -> Floats:
        """The sum of H over each pair of groups. With many groups, a sparse product is faster."""
        k, n_rows = len(self.sizes), len(self.kernel)
        if k > thresholds.DENSE_GROUPS:
            ends = np.append(self.starts, n_rows)
            members = [sparse.csr_array((np.ones(n_rows), order, ends)) for order in orders]
            return np.array([each @ (each @ self.kernel).T for each in members])
        member = np.zeros((len(orders), k, n_rows))
        member[np.arange(len(orders))[:, None], np.repeat(np.arange(k), self.sizes), orders] = 1
        return (member.reshape(-1, n_rows) @ self.kernel).reshape(member.shape) @ member.mT


def relabelling_seconds(n_rows: int, n_groups: int) -> float:
    """A model of the time that one relabelling takes on one core, fitted to measurements."""
    return 1e-9 * n_rows * (n_rows * min(0.08 * n_groups, 1.5) + 6 * n_groups)
