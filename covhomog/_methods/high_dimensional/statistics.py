"""The three kinds of statistic in HighDimensionalTest, each with its limit and its permutation."""

from collections.abc import Callable

import numpy as np
from scipy import special

from covhomog._methods.high_dimensional import thresholds
from covhomog._methods.high_dimensional.frobenius import Formula, RelabelledSum, li_chen
from covhomog._methods.high_dimensional.max_entry import (
    BLOCK,
    extreme_value_pvalue,
    extreme_value_statistic,
    largest_score,
)
from covhomog._statistics.linalg import squared_lengths
from covhomog._statistics.samples import centre_groups
from covhomog._statistics.traces import sample_traces
from covhomog._typing import Floats, Ints

_LEAST_MEAN = 1e-12


class SumStatistic:
    """The sum of squared differences over all entries, as a z score."""

    def __init__(self, residuals: Floats, sizes: Ints, formula: Formula) -> None:
        self.residuals, self.sizes, self.formula = residuals, sizes, formula
        self.sample = sample_traces(residuals, sizes)
        total, self.deviation = formula(self.sample, sizes)
        self.observed = float(total / self.deviation)
        self.floats_each = len(residuals) * len(sizes)

    def of_orders(self) -> Callable[[Ints], Floats]:
        relabelled = RelabelledSum(self.residuals, self.sizes, self.formula)
        return lambda orders: relabelled(orders) / self.deviation

    def limit_pvalue(self) -> float:
        return float(special.ndtr(-self.observed))

    def against_limit(self, kappa: float) -> list[str]:
        # Schott's T differs from Li and Chen's unbiased one by a term in the kurtosis.
        bias = self.observed - li_chen(self.sample, self.sizes)[0] / self.deviation
        causes = {
            "heavy tails": kappa > thresholds.LIMIT_KAPPA or bias > thresholds.LIMIT_BIAS,
            "few features": self.residuals.shape[1] < thresholds.LIMIT_FEATURES,
        }
        return [cause for cause, found in causes.items() if found]


class MaxStatistic:
    """The largest standardised difference, on the scale of its Gumbel limit."""

    def __init__(self, residuals: Floats, sizes: Ints, largest: Floats) -> None:
        self.residuals, self.sizes, self.p = residuals, sizes, residuals.shape[1]
        self.observed = float(extreme_value_statistic(largest, self.p))
        self.floats_each = max(residuals.size, 2 * min(self.p, BLOCK) ** 2)

    def of_orders(self) -> Callable[[Ints], Floats]:
        sizes = self.sizes
        rows = self.residuals * np.repeat(np.sqrt(sizes / (sizes - 1)), sizes)[:, None]
        return lambda orders: extreme_value_statistic(
            largest_score(centre_groups(rows[orders], sizes)), self.p
        )

    def limit_pvalue(self) -> float:
        return extreme_value_pvalue(self.observed, len(self.sizes))

    def against_limit(self, kappa: float) -> list[str]:
        needed = thresholds.GUMBEL_ROWS
        return [f"groups of under {needed} rows"] if self.sizes.min() < needed else []


class ScaleStatistic:
    """The weighted sum of squares between the groups' log total variances."""

    def __init__(self, residuals: Floats, sizes: Ints) -> None:
        self.sizes, self.starts = sizes, np.cumsum(sizes) - sizes
        lengths, n = squared_lengths(residuals), np.repeat(sizes, sizes)
        totals = np.repeat(np.add.reduceat(lengths, self.starts), sizes)
        # O'Brien's transform. Its mean in a group is tr S_g, and it undoes the effect of centring.
        self.values = ((n - 1.5) * n * lengths - totals / 2) / ((n - 1) * (n - 2))
        self.values /= self.values.mean()
        self.observed = float(self._of_values(self.values))
        self.floats_each = len(residuals)

    def _of_values(self, values: Floats) -> Floats:
        means = np.add.reduceat(values, self.starts, axis=-1) / self.sizes
        logs = np.log(np.maximum(means, _LEAST_MEAN))
        gaps = logs - np.average(logs, -1, self.sizes, keepdims=True)
        return gaps**2 @ self.sizes / max(self.values.var(ddof=1), _LEAST_MEAN)

    def of_orders(self) -> Callable[[Ints], Floats]:
        return lambda orders: self._of_values(self.values[orders])

    def limit_pvalue(self) -> float:
        return float(special.chdtrc(len(self.sizes) - 1, self.observed))

    def against_limit(self, kappa: float) -> list[str]:
        return []  # the other statistics' limits fail first


Statistic = SumStatistic | MaxStatistic | ScaleStatistic
