"""Bound the work of "auto": deal only some rows of a large group, or use fewer resamples."""

import numpy as np

from covhomog._calibration.resampling import Resampler
from covhomog._data.errors import InsufficientDataError
from covhomog._data.grouped import GroupedData
from covhomog._methods.homogeneity.thresholds import LARGE_TOTAL
from covhomog._methods.patterns import thresholds
from covhomog._notes import Notes, count
from covhomog._typing import Ints


def dealt_sizes(data: GroupedData, calibration: str) -> Ints:
    if calibration != "auto" or data.n_rows <= LARGE_TOTAL:
        return data.sizes
    most = max(thresholds.DEALT_ROWS, thresholds.DEALT_ROWS_PER_FEATURE * data.n_features)
    return np.minimum(data.sizes, most)


def _seconds_for_one(data: GroupedData, seconds_for_group: float) -> float:
    """A model of one resample's time, given what it spends on each group's matrix."""
    n_rows, p = dealt_sizes(data, "auto").sum(), data.n_features
    return float(data.n_groups * seconds_for_group + 1e-9 * n_rows * (40 + 15 * p + 0.2 * p * p))


def require_affordable(data: GroupedData, seconds_for_group: float) -> None:
    seconds = thresholds.LEAST_RESAMPLES * _seconds_for_one(data, seconds_for_group)
    if seconds > thresholds.MOST_SECONDS:
        raise InsufficientDataError(
            f"Permuting {data.n_groups:,} groups with {count(data.n_features, 'feature')} would "
            f"pass the limit of about {thresholds.MOST_SECONDS} seconds. Merge small groups, use "
            'fewer features, or pass calibration="permutation" and wait.'
        )


def within_budget(
    resampler: Resampler, data: GroupedData, seconds_for_group: float, notes: Notes
) -> Resampler:
    sizes = dealt_sizes(data, "auto")
    if sizes.sum() < data.n_rows:
        notes.add(
            "The statistic uses all rows. To bound the work, its null distribution comes from "
            f"permuting at most {sizes.max():,} rows of each group."
        )
    affordable = int(thresholds.PERMUTATION_BUDGET / _seconds_for_one(data, seconds_for_group))
    return resampler.at_most(max(affordable, thresholds.LEAST_RESAMPLES), notes)
