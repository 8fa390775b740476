"""Combine the parts of a test: by Fisher's method, or by the smallest p-value."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from covhomog._calibration.reference import Calibrated
from covhomog._calibration.resampling import tail_counts
from covhomog._typing import Floats

_UNDERFLOW, _ROUNDING = 1e-305, 1e-9


class Outcome(NamedTuple):
    """What one calibration found, for the whole and for each part."""

    calibration: str
    result: Calibrated
    part_statistics: Floats
    part_pvalues: Floats

    def parts_table(self, names: list[str]) -> pd.DataFrame:
        numbers = np.column_stack([self.part_statistics, self.part_pvalues])
        return pd.DataFrame(numbers, pd.Index(names, name="part"), ["statistic", "pvalue"])


@np.errstate(divide="ignore", invalid="ignore")
def chi2_evidence(statistic: Floats | float, df: float) -> Floats:
    """Fisher's term -2 log p for a χ² statistic. It stays finite where p underflows."""
    a, x = df / 2, np.maximum(statistic, 0) / 2
    tail = special.gammaincc(a, x)
    # The first step of the tail's continued fraction.
    far = a * np.log(x) - x - special.gammaln(a) - np.log(x - a + 1)
    return -2 * np.where((tail < _UNDERFLOW) & np.isfinite(x), far, np.log(tail)) + 0.0


def resampled_evidence(values: Floats) -> Floats:
    """-2 log p for each value of one part, under the gamma law with their mean and variance.

    The data's value is among them and is treated like the rest, so ranks stay valid p-values.
    """
    bulk = _bulk(values)
    if not len(bulk) or bulk.std() <= _ROUNDING * max(bulk.mean(), 1):
        return np.where(values > bulk.max(initial=0) + np.sqrt(_ROUNDING), np.inf, 0.0)
    scale = bulk.var() / (2 * bulk.mean())
    return chi2_evidence(values / scale, bulk.mean() / scale)


def _bulk(values: Floats) -> Floats:
    """The finite values, with the largest cut to the next. A gross one would set its own scale."""
    ordered = np.sort(values[np.isfinite(values)])
    return np.minimum(ordered, ordered[-2]) if len(ordered) > 2 else ordered


def smallest_pvalues(values: Floats, *, by_distance: bool) -> tuple[Floats, float]:
    """Combine statistics, one in each column, by their smallest p-value over the same resamples.

    The first row is the data's. Returns that smallest p-value for each row, and its own p-value.
    Ties would make the test conservative. They go to the row with the smaller next p-value, or
    `by_distance` to the row that stands farthest out in one statistic.
    """
    counts = np.sort([tail_counts(column, column) for column in values.T], axis=0)
    second = counts[1]
    if by_distance:
        bulks = [_bulk(column) for column in values.T]
        distances = (values - [b.mean() for b in bulks]) / [b.std() + _ROUNDING for b in bulks]
        second = tail_counts(distances.max(axis=1), distances.max(axis=1))
    ranks = counts[0] * (len(values) + 1) + second
    return counts[0] / len(values), float(np.mean(ranks <= ranks[0]))
