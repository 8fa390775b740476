"""Columns that are linear functions of others: exactly, or but for rounding."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from covhomog._data.covariates import SINGULAR
from covhomog._data.grouped import GroupedData
from covhomog._notes import Notes, insufficient, quote, quote_all, within
from covhomog._typing import Floats


class Directions(NamedTuple):
    clipped: Floats  # (rows - origin) / units, each shrunk to have no coordinate beyond 3
    origins: Floats  # the most central row, of shape (..., 1, p)
    units: Floats  # each feature's median absolute deviation, of shape (..., 1, p)
    outlyingness: Floats  # each row's largest distance from a median, in those units


def clipped_directions(rows: Floats) -> Directions:
    """For rows of shape (..., n, p). The clipped rows span what the centred rows span."""
    columns = np.ascontiguousarray(rows.mT)
    deviations = np.abs(columns - np.median(columns, axis=-1, keepdims=True))
    units = np.median(deviations, axis=-1, keepdims=True)
    if not units.all():
        # Over half the values tie. The nearest other value sets the scale.
        nearest = np.where(deviations > 0, deviations, np.inf).min(axis=-1, keepdims=True)
        units = np.where(units > 0, units, np.where(np.isfinite(nearest), nearest, 1))
    outlyingness = (deviations / units).max(axis=-2)
    # A row of the data satisfies every linear relation in them. The median need not.
    origins = np.take_along_axis(columns, outlyingness.argmin(axis=-1)[..., None, None], axis=-1)
    clipped = (columns - origins) / units
    clipped /= np.maximum(np.abs(clipped).max(axis=-2, keepdims=True) / 3, 1)
    return Directions(clipped.mT, origins.mT, units.mT, outlyingness)


def direction_scatter(rows: Floats) -> Floats:
    """A matrix with the null space of the rows' covariance matrix."""
    clipped, _, units, _ = clipped_directions(rows)
    return clipped.T @ clipped * (units.T @ units)


_MOST_RELATIONS = 30


def standard_units(covariances: Floats) -> Floats:
    """Each feature's standard deviation, or 1 where it has none."""
    variances = np.diagonal(covariances, axis1=-2, axis2=-1)
    return np.sqrt(np.where(variances > 0, variances, 1))


def to_correlation(covariances: Floats) -> Floats:
    """A constant feature keeps its zeros."""
    units = standard_units(covariances)
    return covariances / units[..., :, None] / units[..., None, :]


def is_singular(correlation: Floats, tolerance: float = SINGULAR) -> bool:
    return bool(np.linalg.eigvalsh(correlation)[0] < tolerance)


def require_independent(
    covariance: Floats, features: Sequence[Hashable], group: Hashable | None = None
) -> None:
    """No column is constant or a linear function of the others. Names each that is."""
    constant = np.flatnonzero(np.diagonal(covariance) == 0).tolist()
    if constant:
        raise insufficient(
            f"{columns_are([features[j] for j in constant])} constant{within(group)}, so the "
            "covariance matrix is singular",
            "Drop what is constant from the features.",
            features=constant,
        )
    relations = _relations(to_correlation(covariance), SINGULAR)
    if relations:
        found = [
            f"{quote(features[column])} is a linear function of "
            f"{quote_all(features[j] for j in others)}"
            for column, others in relations.items()
        ]
        remedy = f"Drop {quote_all((features[j] for j in relations), _MOST_RELATIONS)}."
        if len(relations) == 1:
            remedy = f"Drop one of these {len(*relations.values()) + 1} columns."
        listed = "; ".join(found[:8]) + (" and so on" if len(found) > 8 else "")
        raise insufficient(
            f"Column {listed}{within(group)}, so the covariance matrix is singular",
            remedy,
            features=list(relations),
        )


def columns_are(names: Sequence[Hashable]) -> str:
    return (
        f"Column {quote(names[0])} is" if len(names) == 1 else f"Columns {quote_all(names, 30)} are"
    )


# Chosen: an eigenvalue this small may be a linear relation that rounding has blurred.
NEARLY_SINGULAR = 1e-8
# Chosen: a relation holds up to rounding where it leaves at most ROUNDING_EXCESS times the variance
# of the rounding, and at most ROUNDED_SHARE of the columns' own. Coarse scores leave more.
ROUNDING_EXCESS, ROUNDED_SHARE = 2, 0.01


def warn_of_near_dependence(data: GroupedData, notes: Notes, *, inverted: bool) -> None:
    """Warn of a column that is a linear function of others, but for rounding.

    `inverted` says that the test inverts the sample covariance, which a wild row also harms.
    """
    pooled = np.average(data.standard_covariances, axis=0, weights=data.dfs)
    spare = data.dfs.sum() - data.n_features + 1
    if spare < 2 or not pooled.diagonal().all() or not is_singular(pooled, ROUNDED_SHARE):
        return
    # What a relation may leave of the variance. In few rows, a fitted one leaves too little.
    noise = ROUNDING_EXCESS * (data.rounding_steps / data.units) ** 2 / 12
    allowed = np.minimum(noise * spare / data.dfs.sum(), ROUNDED_SHARE)
    allowed = np.maximum(allowed, NEARLY_SINGULAR if inverted else SINGULAR)
    for column, others in _relations(pooled, allowed).items():
        notes.warn(
            "nearly dependent",
            f"Column {quote(data.features[column])} is very nearly a linear function of "
            f"{quote_all(data.features[j] for j in others)}.",
            "If it is a rounded total or share, the test also compares rounding errors: drop it. A "
            "wild row can have the same effect.",
            subject=data.features[column],
        )


def _relations(correlation: Floats, allowed: Floats | float) -> dict[int, list[int]]:
    """Each column that depends on earlier ones, and those that it depends on.

    A relation with the coefficients a holds where its variance is under Σ a² allowed.
    """
    p = len(correlation)
    excess = correlation - np.diag(np.broadcast_to(allowed, p))
    kept, relations = list(range(p)), {}
    while len(kept) > 1:
        # Cholesky's method stops at the first column that makes the matrix indefinite.
        stop = linalg.lapack.dpotrf(excess[np.ix_(kept, kept)])[1]
        if stop <= 1:
            break
        earlier, column = kept[: stop - 1], kept.pop(stop - 1)
        inverse = np.linalg.inv(correlation[np.ix_(earlier, earlier)])
        slopes = inverse @ correlation[earlier, column]
        # A column is involved where leaving it out would spoil the relation.
        gains = slopes**2 / inverse.diagonal()
        least = min(np.max(allowed), gains.max() / 2)
        relations[column] = [j for j, gain in zip(earlier, gains, strict=True) if gain > least]
    return relations
