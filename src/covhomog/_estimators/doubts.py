"""Doubts that several tests share. Their thresholds come from benchmarks/error_map.py."""

import numpy as np

from covhomog._data.grouped import GroupedData
from covhomog._notes import Notes
from covhomog._statistics.kurtosis import normal_kappa_variance
from covhomog._statistics.linalg import pool
from covhomog._typing import Floats

# In standard errors at the normal. The estimate is skewed, so the two sides differ.
_HEAVY, _LIGHT = 2.9, -2.5
# Kurtosis moves a χ² statistic by about κ √(df / 2) of its standard deviations.
_HARMLESS_SHIFT = 0.1


def doubt_normality(data: GroupedData, kappa: float, df: float, notes: Notes) -> None:
    """Warn where a normal-theory p-value meets tails that are clearly not normal."""
    correlation = pool(data.standard_covariances, data.dfs)
    z = kappa / np.sqrt(normal_kappa_variance(correlation, int(data.dfs.sum())))
    if abs(kappa) * np.sqrt(df / 2) > _HARMLESS_SHIFT and (z > _HEAVY or z < _LIGHT):
        tails, error = (
            ("heavier", "rejects too often (it is liberal: the p-value is too small)")
            if kappa > 0
            else ("lighter", "rejects too seldom (it is conservative: the p-value is too large)")
        )
        notes.doubt(
            f"The data have {tails} tails than the normal (kurtosis kappa_ = {kappa:.2f}, where "
            f"the normal has 0). This calibration assumes normality, so it {error}. Use "
            "HomogeneityTest, which allows for kurtosis."
        )


def doubt_singular_resamples(null: Floats, notes: Notes) -> None:
    """Warn where enough resamples were singular to hold the p-value up."""
    share = np.mean(np.isinf(null))
    if share > 0.01:
        notes.doubt(
            f"{share:.0%} of the resamples had a singular matrix, because the groups are small "
            "or have many ties. They count as extreme, so the p-value is too large. Use "
            'HomogeneityTest with calibration="permutation".'
        )
