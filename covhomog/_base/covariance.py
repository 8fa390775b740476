"""The base class of every test."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from covhomog._calibration.reference import Calibrated
from covhomog._calibration.resampling import Resampler
from covhomog._data.grouped import GroupedData
from covhomog._data.labels import label_array
from covhomog._data.options import (
    check_count,
    check_jobs,
    check_option,
    check_seed,
)
from covhomog._data.reading import DroppedRows, note_reading, read_rows
from covhomog._data.requirements import doubt_near_dependence, require_groups
from covhomog._data.state import fresh_fit, record_features
from covhomog._notes import Notes, count, format_pvalue, join, plain, wrap
from covhomog._statistics.kurtosis import marginal_kappas, mean_kappa
from covhomog._statistics.linalg import pool
from covhomog._typing import Floats, Seed


class BaseCovarianceTest(BaseEstimator, ABC):
    """The abstract base of every test. It is public for ``isinstance`` and for typing.

    Every test takes these keyword-only parameters and sets these attributes.

    Parameters
    ----------
    calibration : str, default="auto"
        How the statistic becomes a p-value. Each test lists its choices.
    n_resamples : int
        The number of permutations or simulations, where the calibration uses any. The
        smallest possible p-value is then ``1 / (n_resamples + 1)``.
    nan_policy : {"raise", "omit"}, default="raise"
        "omit" drops each row with a missing value or label, and counts them in ``notes_``.
    random_state : int, Generator, RandomState or None, default=None
        Fixes every random step.
    n_jobs : int or None, default=None
        Threads for resampling. The result does not depend on it.
    verbose : bool, default=False
        Show the progress of resampling.

    Attributes
    ----------
    statistic_ : float
        The number that is compared with the reference distribution.
    df_ : float or tuple of float
        That distribution's degrees of freedom: a pair for F, NaN where none apply. Under
        resampling, the number of constraints tested.
    pvalue_ : float
    calibration_ : str
        The calibration that was used, never "auto".
    null_distribution_ : ndarray of shape (n_resamples,) or None
        The resampled or simulated statistics, where there are any.
    groups_, group_sizes_ : ndarray of shape (n_groups,)
        The labels, in category order or else sorted, and the rows used.
    covariances_ : ndarray of shape (n_groups, n_features, n_features)
    pooled_covariance_ : ndarray of shape (n_features, n_features)
    group_kappas_ : ndarray of shape (n_groups,)
        A third of each group's excess kurtosis, averaged over features: 0 at the normal and
        positive for heavy tails. NaN below four rows.
    kappa_ : float
        Their mean, weighted by degrees of freedom.
    notes_ : list of str
        Rows dropped, fallbacks taken and assumptions in doubt.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Set where every feature's name is text.

    Examples
    --------
    >>> from covhomog import BaseCovarianceTest, BoxMTest
    >>> isinstance(BoxMTest(), BaseCovarianceTest)
    True
    """

    __metadata_request__fit: ClassVar = {"groups": False}

    _title: ClassVar[str]
    _calibrations: ClassVar[tuple[str, ...]]
    _needs_groups: ClassVar[bool] = True

    calibration: str
    n_resamples: int | None
    nan_policy: str
    random_state: Seed
    n_jobs: int | None
    verbose: bool

    covariances_: Any
    pooled_covariance_: Any

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Run the test.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), DataFrame, Series or pandas groupby
            One row for each observation. A groupby brings its own labels.
        y : array-like of shape (n_samples,), column name or list of names, default=None
            The group of each row. Several names give the combinations that occur.
        groups : as `y`, default=None
            Used in place of `y` where both are given.

        Returns
        -------
        self
        """
        with fresh_fit(self):
            self._check_parameters()
            data, dropped = self._read(X, y if groups is None else groups)
            notes = self._run(data, dropped)
        notes.warn()
        return self

    def summary(self) -> str:
        """The hypothesis, the result and the notes, as a short text."""
        check_is_fitted(self)
        lines = [
            self._heading(),
            wrap(self._hypothesis(), "Hypothesis: "),
            wrap(self._data_line(), "Data:       "),
            wrap(self._result(), "Result:     "),
            wrap(self._reading(), "Reading:    "),
            *self._details(),
            *(wrap(note, "Note:       ") for note in self.notes_),
        ]
        return "\n".join(lines)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self._needs_groups
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "pvalue_" in vars(self)

    # A new test fills in the next three hooks.

    @abstractmethod
    def _require(self, data: GroupedData) -> None:
        """Refuse data that is too small or too degenerate for this test."""

    def _auto_calibration(self, data: GroupedData) -> str:
        return self._calibrations[0]

    @abstractmethod
    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        """Compute the statistic, calibrate it by ``calibration_``, and set own attributes."""

    def _inverts_sample_covariance(self) -> bool:
        return True

    def _check_parameters(self) -> None:
        check_option("calibration", self.calibration, ("auto", *self._calibrations))
        check_option("nan_policy", self.nan_policy, ("raise", "omit"))
        if self.n_resamples is not None:
            check_count("n_resamples", self.n_resamples)
        check_seed(self.random_state)
        check_jobs(self.n_jobs)

    def _read(self, X: Any, groups: Any) -> tuple[GroupedData, DroppedRows]:
        return read_rows(X, groups, self.nan_policy, labels_optional=not self._needs_groups)

    def _run(self, data: GroupedData, dropped: DroppedRows) -> Notes:
        """Test data that has been read, and set every fitted attribute."""
        notes = Notes()
        note_reading(data, dropped, notes)
        if self._needs_groups:
            require_groups(data)
        auto = self.calibration == "auto"
        self.calibration_ = self._auto_calibration(data) if auto else self.calibration
        self._require(data)
        if self._inverts_sample_covariance():
            doubt_near_dependence(data, notes)

        record_features(self, data.features)
        self._features_ = data.features
        self.groups_ = label_array(data.labels)
        self.group_sizes_ = data.sizes.copy()
        if data.has_matrices:
            self._set_covariances(data.covariances, data.dfs)
        self._set_kappas(marginal_kappas(data.moments.fourth, data.sizes), data)
        result = self._test(data, notes)
        if not 0 <= result.pvalue <= 1:
            raise ValueError(
                f"{type(self).__name__} lost its precision on these data and has no p-value. "
                "Look for extreme values and for columns that nearly repeat others."
            )
        self.statistic_ = result.statistic
        self.df_ = result.df
        self.pvalue_ = result.pvalue
        self.null_distribution_ = result.null_distribution
        self.notes_ = notes.sentences
        return notes

    def _fit_quietly(self, data: GroupedData) -> Notes:
        """Fit on data that was read elsewhere, and return the doubts without raising them."""
        with fresh_fit(self):
            self._check_parameters()
            return self._run(data, DroppedRows())

    def _set_covariances(self, covariances: Floats, weights: np.ndarray) -> None:
        self.covariances_ = covariances
        self.pooled_covariance_ = pool(covariances, weights)

    def _set_kappas(self, kappas: Floats, data: GroupedData) -> None:
        self.group_kappas_ = kappas if data.given_kappas is None else data.given_kappas
        self.kappa_ = mean_kappa(self.group_kappas_, data.sizes)

    def _default_resamples(self) -> int:
        return 1999

    def _resampler(self) -> Resampler:
        n_resamples = self._default_resamples() if self.n_resamples is None else self.n_resamples
        return Resampler(n_resamples, self.random_state, self.n_jobs, self.verbose)

    # The parts of the summary.

    @property
    def _statistic_is_pvalue(self) -> bool:
        """Whether small values of the statistic are the extreme ones."""
        return False

    def _heading(self) -> str:
        return self._title

    def _hypothesis(self) -> str:
        return f"the {len(self.groups_)} groups share one covariance matrix"

    def _data_line(self) -> str:
        shape = f"{count(self.n_features_in_, 'feature')}, {count(self.group_sizes_.sum(), 'row')}"
        if len(self.groups_) == 1:
            return shape
        sizes = zip(self.groups_, self.group_sizes_, strict=True)
        return f"{shape}: {join((f'{plain(label)} ({n:,})' for label, n in sizes), 12)}"

    def _result(self) -> str:
        dfs = [f"{round(df, 2):.10g}" for df in np.atleast_1d(self.df_) if not np.isnan(df)]
        degrees = f" on {' and '.join(dfs)} df" if dfs else ""
        method = f"{self.calibration_} calibration"
        if self.null_distribution_ is not None:
            method += f", {count(len(self.null_distribution_), 'resample')}"
            if self.pvalue_ * (len(self.null_distribution_) + 1) < 1.5:
                method += ", which can give no smaller p-value"
        statistic = f"{self.statistic_:.4g}" if self.statistic_ < 1e3 else f"{self.statistic_:,.0f}"
        return f"statistic {statistic}{degrees}, {format_pvalue(self.pvalue_)} ({method})"

    def _reading(self) -> str:
        alpha = getattr(self, "alpha", 0.05)
        if self.pvalue_ <= alpha:
            return f"rejected at the {100 * alpha:g} % level"
        return f"not rejected at the {100 * alpha:g} % level, which does not prove it true"

    def _details(self) -> list[str]:
        return []
