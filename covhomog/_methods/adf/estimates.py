"""Estimates of θ that are free of the ADF minimiser's bias, with intervals.

The ADF weights come from the same rows as S, which pulls the minimiser towards small variances.
Normal-theory weights from the fitted matrix do not, and the sandwich keeps the intervals valid.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from covhomog._methods.adf import thresholds
from covhomog._methods.adf.fitting import StructureFit, Weighting, fit_structure
from covhomog._methods.adf.structures import Structure
from covhomog._notes import plain
from covhomog._statistics.linalg import pool, vech, vech_indices, whiten
from covhomog._typing import Floats


def estimate(structure: Structure, weighting: Weighting, fit: StructureFit) -> Floats:
    """The estimates and their lower and upper limits, of shape (n_parameters, 3)."""
    sizes, pooled = weighting.sizes, pool(weighting.covariances, weighting.sizes)
    p = len(pooled)
    # The root of n times the inverse of Ψ at the normal, for whitened entries.
    roots = np.sqrt(sizes - 1)[:, None, None] * np.diag((1 + vech(np.eye(p))) ** -0.5)
    for _ in range(thresholds.REWEIGHTINGS):
        factor, log_det = whiten(fit.matrix)
        factor = factor if np.isfinite(log_det) else np.diag(pooled.diagonal() ** -0.5)
        factors = np.broadcast_to(factor, (len(sizes), p, p))
        normal = Weighting(weighting.covariances, sizes, factors, roots)
        fit = fit_structure(structure, normal, fit.theta)
    errors = fit.standard_errors
    if fit.identified:
        errors = np.maximum(errors, _sandwich_errors(structure, fit, normal, weighting))
    margins = special.stdtrit(sizes.sum() - len(sizes), 0.975) * errors
    return np.column_stack([fit.theta, fit.theta - margins, fit.theta + margins])


def _sandwich_errors(
    structure: Structure, fit: StructureFit, normal: Weighting, own: Weighting
) -> Floats:
    """The standard errors that follow from each group's own fourth moments."""
    scales = structure.scales(pool(own.covariances, own.sizes))
    slopes = normal.weigh(structure.derivatives(fit.theta) * scales[:, None, None])
    lengths = np.sqrt(np.sum(slopes**2, axis=(0, 1)))
    influence = np.linalg.pinv((slopes / lengths).reshape(-1, len(lengths))).T / lengths
    influence = normal.roots @ influence.reshape(slopes.shape)
    first, second = vech_indices(len(fit.matrix))
    variances = np.zeros(len(lengths))
    for g, factor in enumerate(normal.factors):
        # Each parameter is tr(M A) for a whitened matrix A. Move M to the group's own whitening.
        matrices = np.zeros((len(lengths), *fit.matrix.shape))
        matrices[:, first, second] = influence[g].T / 2
        change = np.linalg.solve(own.factors[g], factor)
        moved = vech(change @ (matrices + matrices.mT) @ change.T) * np.where(first == second, 1, 2)
        variances += np.sum(np.linalg.solve(own.roots[g], moved.T) ** 2, axis=0)
    return np.sqrt(variances) * scales


def parameter_names(structure: object, features: list[Hashable], n_parameters: int) -> list[str]:
    names = [plain(feature) for feature in features]
    loadings = [f"loading of {name}" for name in names]
    known = {
        "spherical": ["variance"],
        "compound_symmetry": ["variance", "covariance"],
        "diagonal": [f"variance of {name}" for name in names],
        "toeplitz": ["variance", *(f"covariance at lag {lag}" for lag in range(1, len(names)))],
        "unstructured": [
            f"variance of {names[i]}" if i == j else f"covariance of {names[i]} and {names[j]}"
            for i, j in zip(*vech_indices(len(names)), strict=True)
        ],
        "spiked": [*loadings, "noise variance"],
        "one_factor": [*loadings, *(f"noise variance of {name}" for name in names)],
    }
    if isinstance(structure, str):
        return known[structure][:n_parameters]
    return [f"theta[{j}]" for j in range(n_parameters)]


def estimates_table(
    numbers: list[Floats], names: list[str], labels: list[Hashable]
) -> pd.DataFrame:
    """A row for each parameter, under each group's label where there are several fits."""
    index = pd.Index(names, name="parameter")
    if len(numbers) > 1:
        groups = pd.Index(labels, tupleize_cols=False)
        index = pd.MultiIndex.from_product([groups, index], names=["group", "parameter"])
    return pd.DataFrame(np.concatenate(numbers), index, ["estimate", "lower", "upper"])
