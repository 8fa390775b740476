"""Quasi-Monte Carlo points that are the same on every call."""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from covhomog._typing import Floats


def uniform_points(dimension: int, log2_points: int) -> Floats:
    """Scrambled Sobol' points, strictly inside the unit cube."""
    # The scramble is part of the quadrature rule, so it is fixed and no random_state applies.
    return qmc.Sobol(dimension, rng=1968).random_base2(log2_points) + 2.0**-31


@lru_cache(maxsize=2)
def normal_points(dimension: int, log2_points: int) -> tuple[Floats, Floats]:
    """One uniform coordinate, and `dimension` standard normal ones."""
    points = uniform_points(dimension + 1, log2_points)
    return points[:, 0], np.asfortranarray(special.ndtri(points[:, 1:]))
