"""Browne's ADF statistic and its corrections (Matsumoto, Yanagihara and Wakaki).

The discrepancy N F(θ) is a sum of squares once each vech is multiplied by a root of N S_Y⁻¹.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covhomog._statistics.linalg import squared_lengths, vech, whiten
from covhomog._statistics.samples import centre_groups, fourth_moment_sums, sample_covariances
from covhomog._typing import Bools, Floats, Ints


def weight_roots(fourth_sums: Floats, entries: Floats, sizes: Ints) -> tuple[Floats, Bools]:
    """R with R R' = N S_Y⁻¹ for each group, and where S_Y of equation 1.4 is nonsingular.

    `entries` is vech(S) and `fourth_sums` is Σ vech(d d') vech(d d')', in whitened units.
    """
    n = sizes[:, None, None]
    outer = entries[..., :, None] * entries[..., None, :]
    roots, log_dets = whiten(fourth_sums / n - (1 - 2 / n) * outer, fourth_sums / n)
    return roots * np.sqrt(n), np.isfinite(log_dets)


class Projection(NamedTuple):
    residuals: Floats  # weighted, of shape (..., k, p*)
    basis: Floats  # orthonormal columns that span the model, of shape (..., k, p*, dim)

    @property
    def statistics(self) -> Floats:
        """Each group's share of T."""
        return squared_lengths(self.residuals)

    @property
    def dfs(self) -> Floats:
        """Each group's share of the degrees of freedom: p* less its leverage."""
        return self.basis.shape[-2] - np.sum(self.basis**2, axis=(-2, -1))


def project(entries: Floats, derivatives: Floats) -> Projection:
    """Equation 2.3, for weighted entries (..., k, p*) and derivatives (..., k, p*, dim)."""
    *batch, k, q, dim = derivatives.shape
    basis = np.linalg.qr(derivatives.reshape(*batch, k * q, dim))[0]
    stacked = entries.reshape(*batch, k * q, 1)
    residuals = stacked - basis @ (basis.mT @ stacked)
    return Projection(residuals.reshape(entries.shape), basis.reshape(derivatives.shape))


# From T, the rows n and the degrees of freedom: T_B (equation 2.13), T, T_YB, T_C and T_F.
CORRECTIONS: dict[str, Callable[[Floats, Ints, Floats], Floats]] = {
    "bartlett": lambda t, n, df: n * t / (n + 3 * (df + 1)),
    "none": lambda t, n, df: t,
    "yuan_bentler": lambda t, n, df: t / (1 + n * t / (n - 1.0) ** 2),
    "scaled": lambda t, n, df: np.maximum(1 - (df + 1) / (n - 1), 0) * t,
    "f": lambda t, n, df: (n - df) * t / ((n - 1) * df),
}


def equality_statistic(rows: Floats, sizes: Ints, correction: str) -> Floats:
    """The corrected T for "the groups share one unstructured matrix", for a batch of samples.

    The rows should be roughly whitened. It is infinite where a weight matrix is singular.
    """
    groups = centre_groups(rows, sizes)
    entries = vech(sample_covariances(groups))
    sums = np.stack([fourth_moment_sums(group) for group in groups], axis=-3)
    roots, regular = weight_roots(sums, entries, sizes)
    fit = project((entries[..., None, :] @ roots)[..., 0, :], roots.mT)
    statistics = CORRECTIONS[correction](fit.statistics, sizes, fit.dfs).sum(axis=-1)
    return np.where(regular.all(axis=-1), statistics, np.inf)
