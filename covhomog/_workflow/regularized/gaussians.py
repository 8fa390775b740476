"""One normal law for each class, with Friedman's (1989) regularised matrices."""

from typing import NamedTuple

import numpy as np

from covhomog._data.blocks import group_positions
from covhomog._data.options import check_memory
from covhomog._statistics.linalg import squared_lengths
from covhomog._typing import Floats, Ints
from covhomog._workflow.regularized import thresholds


class Spectra(NamedTuple):
    values: Floats  # (k, r), before shrinkage
    axes: Floats  # (k, r, r)


class ClassGaussians:
    """The classes' means and sums of products, in standard units. A class may have no rows.

    With more features than rows they are kept in the span of the rows, beyond which every
    matrix is a multiple of I.
    """

    def __init__(self, X: Floats, codes: Ints, n_classes: int) -> None:
        self.sizes = np.bincount(codes, minlength=n_classes)
        self.dfs = np.maximum(self.sizes - 1, 0)
        self.origin, spans = X[0], np.ptp(X, axis=0)
        self.varying = spans > 0
        z = (X - self.origin)[:, self.varying] / spans[self.varying]
        groups = [z[positions] for positions in group_positions(codes, n_classes)]
        means = np.array([group.sum(axis=0) / max(len(group), 1) for group in groups])
        squares = np.sum((z - means[codes]) ** 2, axis=0) / max(self.dfs.sum(), 1)
        # A feature that is constant within the classes is measured by its range.
        deviations = np.sqrt(np.where(squares > 1e-28, squares, 1))
        self.units, self.p = spans[self.varying] * deviations, len(deviations)
        self.basis = np.linalg.qr((z / deviations).T)[0] if self.p > len(z) else None
        check_memory(
            3 * n_classes * min(z.shape) ** 2, "The classes' matrices", "Use fewer features."
        )
        self.means = self._in_span(means / deviations)
        residuals = (
            self._in_span((group - mean) / deviations)
            for group, mean in zip(groups, means, strict=True)
        )
        self.products = np.array([d.T @ d for d in residuals])

    def _in_span(self, z: Floats) -> Floats:
        return z if self.basis is None else z @ self.basis

    def spectra(self, pooling: float) -> Spectra:
        """One decomposition serves every shrinkage. A class of one row gets the pooled matrix."""
        shares = np.where(self.dfs > 0, pooling, 1.0)[: 1 if pooling == 1 else None, None, None]
        products, dfs = self.products[: len(shares)], self.dfs[: len(shares), None, None]
        mixed = (1 - shares) * products + shares * self.products.sum(axis=0)
        values, axes = np.linalg.eigh(
            mixed / np.maximum((1 - shares) * dfs + shares * self.dfs.sum(), 1e-300)
        )
        shape = self.products.shape
        return Spectra(np.broadcast_to(values, shape[:2]), np.broadcast_to(axes, shape))

    def log_densities(self, X: Floats, spectra: Spectra, shrinkages: Floats) -> Floats:
        """Up to a constant, of shape (shrinkages, rows, classes)."""
        z = (X - self.origin)[:, self.varying] / self.units
        inside = self._in_span(z)
        outside, n_outside = np.zeros(len(z)), self.p - inside.shape[1]
        if self.basis is not None:
            outside = squared_lengths(z - inside @ self.basis.T)
        result = np.full((len(shrinkages), len(z), len(self.sizes)), -np.inf)
        for g in np.flatnonzero(self.sizes):
            floor = shrinkages * spectra.values[g].sum() / max(self.p, 1)
            variances = np.outer(1 - shrinkages, spectra.values[g]) + floor[:, None]
            variances, floor = (
                np.maximum(v, thresholds.LEAST_VARIANCE) for v in (variances, floor)
            )
            distances = (1 / variances) @ (((inside - self.means[g]) @ spectra.axes[g]) ** 2).T
            # Without shrinkage the classes share the same vast term outside, which says nothing.
            distances += np.outer(
                np.where(floor > thresholds.LEAST_VARIANCE, 1 / floor, 0), outside
            )
            log_dets = np.log(variances).sum(axis=1) + n_outside * np.log(floor)
            result[:, :, g] = -(distances + log_dets[:, None]) / 2
        return result
