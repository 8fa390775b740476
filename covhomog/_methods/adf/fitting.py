"""Fit one covariance structure to one or more groups, by the ADF discrepancy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from covhomog._methods.adf.statistic import Projection, project
from covhomog._methods.adf.structures import LinearStructure, Structure
from covhomog._statistics.linalg import pool, squared_lengths, transform, vech, vech_indices
from covhomog._typing import Floats, Ints

_UNIDENTIFIED = 1e-7  # the smallest singular value of the derivatives, over the largest


@dataclass(frozen=True)
class Weighting:
    """How some groups' matrices enter the discrepancy. Each array has one entry for a group."""

    covariances: Floats
    sizes: Ints
    factors: Floats  # these whiten each group, which keeps its S_Y well conditioned
    roots: Floats

    def only(self, group: int) -> "Weighting":
        return Weighting(*(array[group : group + 1] for array in vars(self).values()))

    def weigh(self, matrices: Floats) -> Floats:
        """Matrices of shape (m, p, p) as weighted columns, of shape (k, p*, m)."""
        repeated = np.broadcast_to(matrices, (len(self.sizes), *matrices.shape))
        return (vech(transform(repeated, self.factors)) @ self.roots).mT

    def residuals(self, matrix: Floats) -> Floats:
        whitened = transform((self.covariances - matrix)[:, None], self.factors)
        return (vech(whitened) @ self.roots)[:, 0]

    def standard_errors(self, basis: Floats) -> Floats:
        """Those of the entries of S - Σ(θ), of shape (k, p, p), given the model's basis."""
        first, second = vech_indices(self.covariances.shape[-1])
        errors = np.empty_like(self.covariances)
        for g, (back, root) in enumerate(zip(np.linalg.inv(self.factors), self.roots, strict=True)):
            # Row (i, j) takes the whitened entries to entry (i, j), in units of `sizes`.
            sizes = np.linalg.norm(back, axis=0)
            back = back / sizes
            a, b = back.T[first], back.T[second]
            rows = (a[:, first] * b[:, second] + a[:, second] * b[:, first]) / (
                1 + (first == second)
            )
            rows = rows @ np.linalg.inv(root).T
            total = squared_lengths(rows)
            left = total - squared_lengths(rows @ basis[g])
            # An entry that the model fits exactly has no residual to standardise.
            entries = np.sqrt(np.where(left > 1e-9 * total, left, np.inf))
            errors[g, first, second] = errors[g, second, first] = (
                entries * sizes[first] * sizes[second]
            )
        return errors


class StructureFit(NamedTuple):
    theta: Floats
    standard_errors: Floats
    matrix: Floats
    projection: Projection
    converged: bool
    identified: bool


def fit_structure(
    structure: Structure, weighting: Weighting, near: Floats | None = None
) -> StructureFit:
    """One θ for all the groups of `weighting`. A search starts from `near`, if it is given."""
    pooled = pool(weighting.covariances, weighting.sizes)
    scales = structure.scales(pooled)

    def residuals(scaled: Floats) -> Floats:
        return weighting.residuals(structure.matrix(scaled * scales)).ravel()

    def derivatives(scaled: Floats) -> Floats:
        columns = weighting.weigh(structure.derivatives(scaled * scales) * scales[:, None, None])
        return columns.reshape(-1, len(scales))

    starts = [start / scales for start in structure.starts(pooled)]
    if near is not None and not isinstance(structure, LinearStructure):
        starts = [near / scales, starts[0]]
    if isinstance(structure, LinearStructure):  # equation 2.2
        scaled = linalg.lstsq(derivatives(starts[0]), residuals(starts[0]))[0]
        converged = True
    else:
        attempts = [
            optimize.least_squares(
                residuals,
                start,
                lambda x: -derivatives(x),
                x_scale="jac",
                ftol=1e-12,
                xtol=1e-12,
                max_nfev=400,
            )
            for start in starts
        ]
        best = min(attempts, key=lambda attempt: attempt.cost)
        scaled, converged = structure.canonical(best.x * scales) / scales, bool(best.success)

    slopes, left = derivatives(scaled), residuals(scaled).reshape(len(weighting.sizes), -1)
    projection = project(left, slopes.reshape(*left.shape, -1))
    # At a minimum, no step along the model's tangent lowers the discrepancy.
    total = np.sum(left**2)
    converged &= bool(total - projection.statistics.sum() < 1e-3 * max(total, 1))
    lengths = np.linalg.norm(slopes, axis=0)
    _, singular, axes = np.linalg.svd(
        slopes / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    identified = bool(singular[-1] > _UNIDENTIFIED * singular[0])
    errors = np.full(len(scales), np.nan)
    if identified:
        errors = np.linalg.norm(axes.T / singular, axis=1) / lengths * scales
    theta = scaled * scales
    projection = projection._replace(residuals=left)
    return StructureFit(theta, errors, structure.matrix(theta), projection, converged, identified)
