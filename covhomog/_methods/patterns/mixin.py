"""The course of a pattern test: its auto rule, its calibrations and its doubts."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from covhomog._base.doubts import doubt_normality, doubt_small_groups, doubt_unequal_tails
from covhomog._base.mixins import Mixin
from covhomog._calibration.reference import Calibrated, chi2_reference, resampled_reference
from covhomog._calibration.resampling import Resampler
from covhomog._data.errors import InsufficientDataError
from covhomog._data.grouped import GroupedData
from covhomog._data.options import check_memory
from covhomog._methods.homogeneity.combined import sandwich_alone_rows
from covhomog._methods.homogeneity.rows import WhitenedGroups, measure_rows
from covhomog._methods.homogeneity.thresholds import LARGE_TOTAL, SAMPLE_ROWS
from covhomog._methods.patterns import thresholds
from covhomog._methods.patterns.budget import dealt_sizes, require_affordable, within_budget
from covhomog._methods.patterns.fits import (
    Fitter,
    PatternFit,
    permute_pattern,
    sandwich,
    studentise,
    w_squares,
)
from covhomog._notes import Notes, count
from covhomog._statistics.linalg import n_entries
from covhomog._typing import Floats


class PatternRows(NamedTuple):
    """The rows y of a fit."""

    groups: WhitenedGroups  # with a weighted sample of each large group
    dealt: list[Floats]  # those that a permutation deals
    resampler: Resampler

    def mean_square(self, fit: PatternFit) -> Floats:
        y, counts = (np.concatenate(arrays) for arrays in zip(*self.groups.samples, strict=True))
        return np.average(w_squares(fit, y[None]), axis=1, weights=counts)


class PatternMixin(Mixin):
    """A test that the groups' matrices share some of their parameters."""

    _calibrations = ("permutation", "sandwich", "chi2")

    @property
    def _tests_equal_matrices(self) -> bool:
        return False

    def _seconds_for_group(self, p: int) -> float:
        """A model of what one resample spends on a group's matrix, fitted to measurements."""
        return 1e-9 * (2000 + 100 * p**2 + 2 * p**3)

    @abstractmethod
    def _robustly_scaled(self, y: Floats) -> Floats:
        """One group's rows over robust estimates of the spreads that are its own.

        An outlier inflates its group's variances, and so hides in y. The pooled y would have too
        light tails, and permuting them would reject too often.
        """

    def _auto_calibration(self, data: GroupedData) -> str:
        if not data.has_means:
            return "chi2"
        large = data.sizes.min() >= sandwich_alone_rows(data.n_features)
        return "sandwich" if large and data.n_rows > LARGE_TOTAL else "permutation"

    def _require_pattern(self, data: GroupedData, with_one_feature: str) -> None:
        p = data.n_features
        if p < 2:
            raise InsufficientDataError(
                f"{type(self).__name__} needs 2 or more features (n_features=1): "
                f"{with_one_feature}. To compare one feature's variances, use HomogeneityTest."
            )
        if self.calibration == "permutation" or (
            self.calibration_ != "chi2" and not data.has_means
        ):
            data.in_memory(f"The {self.calibration_} calibration")
        if (self.calibration, self.calibration_) == ("auto", "permutation"):
            require_affordable(data, self._seconds_for_group(p))
        if self.calibration_ == "sandwich":
            what = f"The fourth moments of {p:,} features"
            check_memory(4 * n_entries(p) ** 2, what, 'Use fewer, or calibration="permutation".')

    def _rows(self, data: GroupedData, fit: PatternFit, notes: Notes) -> PatternRows | None:
        """None for summaries."""
        if not data.has_means:
            return None
        resampler, permuted = self._resampler(), self.calibration_ == "permutation"
        sizes = dealt_sizes(data, self.calibration) * permuted
        if permuted and self.calibration == "auto":
            resampler = within_budget(
                resampler, data, self._seconds_for_group(data.n_features), notes
            )
        cut = sizes < data.sizes
        groups, even = measure_rows(data, fit.maps[0], np.maximum(sizes, SAMPLE_ROWS), sizes * cut)
        dealt = (even[g] if cut[g] else groups.samples[g].rows for g in range(data.n_groups))
        return PatternRows(groups, [self._robustly_scaled(y) for y in dealt if permuted], resampler)

    def _calibrate(
        self,
        data: GroupedData,
        fit: PatternFit,
        rows: PatternRows | None,
        refit: Fitter,
        constraints: int,
        notes: Notes,
        shared: Floats | None = None,
    ) -> Calibrated:
        """`constraints` are those on one group. `shared` is as in `sandwich`."""
        df, p, smallest = (data.n_groups - 1) * constraints, data.n_features, data.sizes.min()
        if self.calibration_ == "permutation" and rows is not None:
            doubt_unequal_tails(data, notes)
            doubt_small_groups(data, notes)
            observed = studentise(fit, rows.mean_square(fit), constraints)[0]
            null = permute_pattern(rows.resampler, rows.dealt, fit, refit, constraints)
            return resampled_reference(observed, df, null)
        classical = self.calibration_ == "chi2"
        if smallest < (
            thresholds.CHI2_ROWS_PER_FEATURE * p if classical else sandwich_alone_rows(p)
        ):
            notes.doubt_rejection(
                "poor approximation",
                f"With {count(p, 'feature')} and groups as small as {smallest} rows, the "
                f'"{self.calibration_}" calibration can reject too often. Use '
                'calibration="permutation", which needs the rows.',
            )
        if classical or rows is None:
            doubt_normality(data, self.kappa_, df, notes, 'calibration="auto" on the rows')
            return chi2_reference(float(fit.statistic[0]), df)
        if shared is None:
            shared = np.outer(np.sqrt(data.dfs / data.dfs.sum()), np.ones(n_entries(p)))
        return sandwich(fit, rows.groups.samples, shared, df)
