"""Bound the work of an automatic choice."""

import numpy as np

from covhomog._core.resampling import Resampler
from covhomog._data.grouped import GroupedData
from covhomog._notes import Notes, count
from covhomog._typing import Ints
from covhomog.exceptions import InsufficientDataError

# Chosen: above LARGE_TOTAL rows in all, "auto" deals this many rows of a larger group, or this many
# for each feature. The null distribution hardly changes beyond that.
DEALT_ROWS, DEALT_ROWS_PER_FEATURE = 500, 10
# Chosen: up to this many rows in all, permuting takes about a second at most.
LARGE_TOTAL = 5000


def dealt_sizes(data: GroupedData, calibration: str) -> Ints:
    if calibration != "auto" or data.n_rows <= LARGE_TOTAL:
        return data.sizes
    most = max(DEALT_ROWS, DEALT_ROWS_PER_FEATURE * data.n_features)
    return np.minimum(data.sizes, most)


def _seconds_for_one(data: GroupedData, seconds_for_group: float) -> float:
    """A model of one resample's time, given what it spends on each group's matrix."""
    n_rows, p = dealt_sizes(data, "auto").sum(), data.n_features
    return float(data.n_groups * seconds_for_group + 1e-9 * n_rows * (40 + 15 * p + 0.2 * p * p))


# Chosen: modelled seconds that "auto" spends on permutations, and beyond which it refuses to start.
PERMUTATION_BUDGET, MOST_SECONDS = 1.5, 60
# Chosen: the fewest resamples that the budget may leave. They reach p = 0.005.
LEAST_RESAMPLES = 199


def require_affordable(data: GroupedData, seconds_for_group: float) -> None:
    seconds = LEAST_RESAMPLES * _seconds_for_one(data, seconds_for_group)
    if seconds > MOST_SECONDS:
        raise InsufficientDataError(
            f"Permuting {data.n_groups:,} groups with {count(data.n_features, 'feature')} would "
            f"pass the limit of about {MOST_SECONDS} seconds. Merge small groups, use "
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
    affordable = int(PERMUTATION_BUDGET / _seconds_for_one(data, seconds_for_group))
    return resampler.at_most(max(affordable, LEAST_RESAMPLES), notes)
