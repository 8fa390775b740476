"""A view of a sample's linear relations that no far row can dominate."""

from typing import NamedTuple

import numpy as np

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
