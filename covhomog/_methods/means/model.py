"""The cells' means and covariance matrices, for the data or for a batch of resamples."""

from typing import NamedTuple

import numpy as np

from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._statistics.samples import split_groups
from covhomog._typing import Floats


class CellMoments(NamedTuple):
    means: Floats  # (B, k, p), in standard units
    covariances: Floats  # (B, k, p, p), unbiased


class MeansModel:
    """The means are a linear map L of the rows, so their covariance is Σ (L_g L_g') ⊗ S_g."""

    def __init__(self, data: GroupedData) -> None:
        self.data, self.dfs = data, data.residual_dfs
        means = data.means / data.units  # "within" needs their own origin
        self.observed = CellMoments(means[None], data.standard_covariances[None])
        adjustment, k = data.design.adjustment, data.n_groups
        self.shifts = np.zeros((k, 0)) if adjustment is None else adjustment.shifts
        self.grams = np.zeros((k, 0, 0))
        if adjustment is not None:
            self.grams = np.array([q.T @ q for q in split_groups(adjustment.basis, data.sizes)])
        values, vectors = np.linalg.eigh(self.grams)
        self._gram_roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]

    def roots(self, between: Floats) -> Floats:
        """For each group, U with U U' = A L_g L_g' A', of shape (k, rows of A, 1 + slopes)."""
        own = (between / np.sqrt(self.data.sizes)).T[..., None]
        return np.concatenate([own, between @ self.shifts @ self._gram_roots], axis=-1)


class SignFlips:
    """The wild bootstrap: each residual gets a random sign, and the model is fitted again."""

    def __init__(self, model: MeansModel, data: GroupedRows) -> None:
        self.model, self.sizes = model, data.sizes
        residuals = data.pooled_residuals()
        adjustment = data.design.adjustment
        basis = np.empty((data.n_rows, 0)) if adjustment is None else adjustment.basis
        design = np.column_stack([np.ones(data.n_rows), basis])
        terms = (design[:, :, None] * residuals[:, None]).reshape(data.n_rows, -1)
        self.terms = split_groups(terms, self.sizes)
        self.products = np.array([d.T @ d for d in split_groups(residuals, self.sizes)])

    def draw(self, rng: np.random.Generator, size: int) -> CellMoments:
        signs = rng.integers(2, size=(size, self.sizes.sum(), 1)) * 2.0 - 1
        return self.moments(signs)

    def moments(self, signs: Floats) -> CellMoments:
        model, p = self.model, self.products.shape[-1]
        pairs = zip(split_groups(signs, self.sizes), self.terms, strict=True)
        sums = np.stack([s[..., 0] @ terms for s, terms in pairs], axis=1)
        sums = sums.reshape(*sums.shape[:2], -1, p)
        totals, pulls = sums[:, :, :1], sums[:, :, 1:]
        slopes = pulls.sum(axis=1, keepdims=True)
        products = self.products - totals.mT @ totals / self.sizes[:, None, None]
        products += slopes.mT @ (model.grams @ slopes - pulls) - pulls.mT @ slopes
        means = totals[:, :, 0] / self.sizes[:, None] - model.shifts @ slopes[:, 0]
        return CellMoments(means, products / model.dfs[:, None, None])
