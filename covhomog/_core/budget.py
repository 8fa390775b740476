"""Bound the work of an automatic choice, by a model of its running time.

A clock would tie the result to the machine. So each test states the price of its work, fitted to
measurements, and a `Budget` turns that into a number of resamples.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from covhomog._core.resampling import Resampler
from covhomog._data.grouped import GroupedData
from covhomog._notes import Notes, count
from covhomog._typing import Ints
from covhomog.exceptions import InsufficientDataError

# The nanoseconds on one core for one row or one matrix: the coefficients of 1, p, p² and so on.
Price: TypeAlias = tuple[float, ...]


def seconds(p: int, *work: tuple[float, Price]) -> float:
    """The time for so many items at each price, with p features."""
    return 1e-9 * sum(float(n) * c * p**power for n, price in work for power, c in enumerate(price))


# Chosen: the fewest resamples that a budget may leave. They reach p = 0.005.
LEAST_RESAMPLES = 199


@dataclass(frozen=True)
class Budget:
    """The seconds that a choice may take. `each` is the `seconds` of one resample."""

    limit: float

    def affordable(self, each: float) -> int:
        return int(self.limit / max(each, 1e-12))

    def allows(self, each: float, wanted: int = LEAST_RESAMPLES) -> bool:
        """Whether it pays for the fewest resamples that are of any use."""
        return self.affordable(each) >= min(wanted, LEAST_RESAMPLES)

    def resamples(self, each: float, wanted: int) -> int:
        """All that are wanted, or else a number that ends in 99, so that p-values are round."""
        affordable = self.affordable(each)
        if affordable >= wanted:
            return wanted
        return max((affordable + 1) // 100 * 100 - 1, min(wanted, LEAST_RESAMPLES))

    def trim(self, resampler: Resampler, each: float, notes: Notes) -> Resampler:
        used = self.resamples(each, resampler.n_resamples)
        note_fewer(used, resampler.n_resamples, notes)
        return replace(resampler, n_resamples=used)


def note_fewer(used: int, wanted: int, notes: Notes) -> None:
    if used < wanted:
        notes.add(f"To bound the work, {used:,} resamples were used, not {wanted:,}.")


# Chosen: up to this many rows in all, permuting takes about a second at most.
LARGE_TOTAL = 5000
# Chosen: above that, "auto" permutes this many rows of a larger group, or this many for each
# feature. The null distribution hardly changes beyond that.
PERMUTED_ROWS, PERMUTED_ROWS_PER_FEATURE = 500, 10


def permuted_sizes(data: GroupedData, calibration: str) -> Ints:
    """The rows of each group to permute, for a statistic with one null law in all large groups."""
    if calibration != "auto" or data.n_rows <= LARGE_TOTAL:
        return data.sizes
    return np.minimum(data.sizes, max(PERMUTED_ROWS, PERMUTED_ROWS_PER_FEATURE * data.n_features))


# Chosen: what "auto" spends on those permutations, and beyond which it refuses to start.
SUBSET_BUDGET, LONGEST_WAIT = Budget(1.5), Budget(60)
_ROW_PRICE = 40, 15, 0.2


def _subset_seconds(data: GroupedData, matrix_price: Price) -> float:
    n_rows = permuted_sizes(data, "auto").sum()
    return seconds(data.n_features, (n_rows, _ROW_PRICE), (data.n_groups, matrix_price))


def require_affordable(data: GroupedData, matrix_price: Price) -> None:
    require_within_wait(data, _subset_seconds(data, matrix_price))


def require_within_wait(data: GroupedData, each: float) -> None:
    if not LONGEST_WAIT.allows(each):
        raise InsufficientDataError(
            f"Permuting {data.n_groups:,} groups with {count(data.n_features, 'feature')} would "
            f"pass the limit of about {LONGEST_WAIT.limit:g} seconds. Merge small groups, use "
            'fewer features, or pass calibration="permutation" and wait.'
        )


def note_permuted_sizes(data: GroupedData, sizes: Ints, notes: Notes) -> None:
    if sizes.sum() < data.n_rows:
        notes.add(
            "The statistic uses all rows. To bound the work, its null distribution comes from "
            f"permuting at most {sizes.max():,} rows of each group."
        )


def within_budget(
    resampler: Resampler, data: GroupedData, matrix_price: Price, notes: Notes
) -> Resampler:
    note_permuted_sizes(data, permuted_sizes(data, "auto"), notes)
    return SUBSET_BUDGET.trim(resampler, _subset_seconds(data, matrix_price), notes)
