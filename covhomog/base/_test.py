"""The base of every test, whatever its hypothesis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from covhomog._core.pvalues import Calibrated
from covhomog._core.resampling import Resampler
from covhomog._core.tails import mean_kappa
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.labels import label_array
from covhomog._data.options import check_count, check_jobs, check_option, check_seed
from covhomog._data.reading import ReadingLog, note_reading, read_rows, require_no_group_lost
from covhomog._data.requirements import require_clusters, require_groups
from covhomog._data.side_columns import Columns
from covhomog._data.state import fresh_fit, record_features
from covhomog._docstrings import with_shared_text
from covhomog._notes import Note, Notes, join, list_in, list_problems
from covhomog._typing import Floats, Seed
from covhomog.base._assumptions import group_kappas
from covhomog.base._summary import USUAL_LEVEL, SamplingFacts, Wording, describe_sampling, summarise
from covhomog.exceptions import InsufficientDataError

# Under scikit-learn's metadata routing, these reach a test only if it asks for them.
UNREQUESTED = dict.fromkeys(["groups", "features", "clusters", "weights"], False)


RESULT_COLUMNS = [
    "statistic",
    "df",
    "df2",
    "pvalue",
    "calibration",
    "kappa",
    "n_samples",
    "n_groups",
    "n_features",
]


class BaseTest(BaseEstimator, ABC):
    """The input rules, the course of a fit and the summary. It knows no hypothesis.

    A test fills in the three abstract methods. `run_test` shows when each hook is called.
    """

    __metadata_request__fit: ClassVar = UNREQUESTED

    _calibrations: ClassVar[tuple[str, ...]]

    # The shared parameters. A subclass whose constructor leaves one out gets this value.
    calibration: str = "auto"
    n_resamples: int | None = None
    nan_policy: str = "raise"
    random_state: Seed = None
    n_jobs: int | None = None
    verbose: bool = False

    statistic_: float
    df_: Any
    pvalue_: float
    calibration_: str
    null_distribution_: Floats | None
    kappa_: float
    groups_: np.ndarray
    group_sizes_: np.ndarray
    n_features_in_: int
    notes_: list[str]
    _features_: list[Hashable]
    _sampling_: SamplingFacts | None

    @with_shared_text
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        groups: Any = None,
        features: Any = None,
        covariates: Any = None,
        clusters: Any = None,
        weights: Any = None,
    ) -> Self:
        """Run the test.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), DataFrame, Series or pandas groupby
            One row for each observation. A groupby brings its own labels.
        y : array-like of shape (n_samples,), column name or list of names, default=None
            The group of each row. Several names give the combinations that occur.
        groups : as `y`, default=None
            Used in place of `y` where both are given.
        {columns}

        Returns
        -------
        self
            The fitted test. A fit that raises leaves it unfitted.
        """
        with fresh_fit(self):
            columns = Columns(features, covariates, clusters, weights)
            notes = read_and_run(self, X, y, groups, columns)
            notes.emit()
        return self

    def summary(self) -> str:
        """The hypothesis, the result and the notes, as a short text."""
        self._check_result()
        return summarise(self, self._wording())

    def to_frame(self) -> pd.DataFrame:
        """The result as one row, named for the class. Those of different tests concatenate.

        Returns
        -------
        DataFrame
            `statistic`, `df`, `df2` (NaN unless ``df_`` is a pair), `pvalue`, `calibration`,
            `kappa`, `n_samples`, `n_groups` and `n_features`.
        """
        self._check_result()
        df, df2 = self.df_ if isinstance(self.df_, tuple) else (self.df_, np.nan)
        numbers = map(float, (self.statistic_, df, df2, self.pvalue_))
        shape = int(self.group_sizes_.sum()), len(self.groups_), self.n_features_in_
        row = [*numbers, self.calibration_, self.kappa_, *shape]
        return pd.DataFrame([row], pd.Index([type(self).__name__], name="test"), RESULT_COLUMNS)

    def _check_result(self) -> None:
        check_is_fitted(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self._needs_groups
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "pvalue_" in vars(self)

    @property
    def _needs_groups(self) -> bool:
        return True

    @abstractmethod
    def _require(self, data: GroupedData) -> None:
        """Refuse data that is too small or too degenerate for this test."""

    @abstractmethod
    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        """Compute the statistic, calibrate it by ``calibration_``, and set own attributes."""

    @abstractmethod
    def _wording(self) -> Wording:
        """The fitted test's own parts of its summary."""

    def _check_parameters(self) -> None:
        check_option("calibration", self.calibration, ("auto", *self._calibrations))
        check_option("nan_policy", self.nan_policy, ("raise", "omit"))
        if self.n_resamples is not None:
            check_count("n_resamples", self.n_resamples)
        check_seed(self.random_state)
        check_jobs(self.n_jobs)

    def _check_sampling(self, given: str) -> None:
        """Refuse the `given` clusters or weights, unless this test's options allow for them."""
        raise ValueError(
            f"{type(self).__name__} cannot allow for {given}. HomogeneityTest, MeansTest, "
            "EquivalenceTest and check_homogeneity can."
        )

    def _read(self, X: Any, groups: Any, columns: Columns) -> tuple[GroupedData, ReadingLog]:
        optional = not self._needs_groups
        return read_rows(
            X, groups, self.nan_policy, columns, labels_optional=optional, n_jobs=self.n_jobs
        )

    def _prepare(self, data: GroupedData) -> GroupedData:
        """The data in the form that this test works on."""
        return data

    def _auto_calibration(self, data: GroupedData) -> str:
        return self._calibrations[0]

    def _describe(self, data: GroupedData, notes: Notes) -> None:
        """Set the attributes that describe the groups, and that `_test` may use."""
        self.kappa_ = mean_kappa(group_kappas(data), data.sizes)

    def _finish(self, data: GroupedData, log: ReadingLog, notes: Notes) -> None:
        """Set what the p-value does not need. A run for the p-value alone skips this."""

    def _resampler(self, default: int = 1999) -> Resampler:
        n_resamples = default if self.n_resamples is None else self.n_resamples
        return Resampler(n_resamples, self.random_state, self.n_jobs, self.verbose)


def check_call(test: BaseTest, columns: Columns) -> None:
    """What can be refused before the table is read."""
    test._check_parameters()
    if given := join(columns.given("clusters", "weights")):
        test._check_sampling(given)


def read_and_run(
    test: BaseTest, X: Any, y: Any, groups: Any, columns: Columns, alpha: float = 0
) -> Notes:
    check_call(test, columns)
    data, log = test._read(X, y if groups is None else groups, columns)
    if y is not None and groups is not None:
        cause = "groups= names the groups that were compared, and y was not used."
        remedy = (
            "If it marks rows that belong together, as in scikit-learn's splitters, pass it as "
            "clusters=."
        )
        log.notes.append(Note("y unused", cause, remedy, category=None))
    return run_test(test, data, log, alpha=alpha)


def run_test(
    test: BaseTest,
    data: GroupedData,
    log: ReadingLog | None = None,
    *,
    pvalue_only: bool = False,
    alpha: float = 0,
) -> Notes:
    """Fit a test to data that has been read. Every fit, and the whole workflow, comes here.

    The warnings are returned and not raised, so the caller decides whom to warn. `alpha` is a
    level at which the caller will reject.
    """
    notes, log = Notes(), log or ReadingLog()
    with fresh_fit(test):
        test._check_parameters()
        data = _accept(test, data, log)
        note_reading(data, log, notes)

        record_features(test, data.features)
        test._features_ = data.features
        test.groups_, test.group_sizes_ = label_array(data.labels), data.sizes.copy()
        test._sampling_ = describe_sampling(data)
        test._describe(data, notes)
        try:
            result = test._test(data, notes)
        except InsufficientDataError as error:
            # A warning about the table may name the cause, and would be lost.
            list_in(error, [str(error), *(note.text for note in notes.caveats)])
            raise
        if not 0 <= result.pvalue <= 1:
            raise InsufficientDataError(
                f"{type(test).__name__} lost its precision on these data and has no p-value. "
                "Look for extreme values and for columns that nearly repeat others."
            )
        test.statistic_, test.df_, test.pvalue_ = result.statistic, result.df, result.pvalue
        test.null_distribution_ = result.null_distribution
        if not pvalue_only:
            test._finish(data, log, notes)
        notes.rejected |= result.pvalue <= max(alpha, getattr(test, "alpha", USUAL_LEVEL))
        test.notes_ = notes.texts
    return notes


def accepts(test: BaseTest, data: GroupedData) -> bool:
    """Whether the data meet the requirements of this unfitted test, which is then spent."""
    try:
        _accept(test, data, ReadingLog())
    except ValueError:
        return False
    return True


def _accept(test: BaseTest, data: GroupedData, log: ReadingLog) -> GroupedData:
    """The data as the test takes them, or one error that lists all their problems."""

    def check(data: GroupedData) -> GroupedData:
        if test._needs_groups:
            require_groups(data)
        if data.design.sampling is not None:
            test._check_sampling(data.design.sampling.given)
            require_clusters(data)
        data, auto = test._prepare(data), test.calibration == "auto"
        test.calibration_ = test._auto_calibration(data) if auto else test.calibration
        test._require(data)
        return data

    problems = list(log.problems)
    try:
        require_no_group_lost(data, log)
        accepted = check(data)
    except InsufficientDataError as error:
        problems += [str(error), *_further_problems(check, data, error)]
        if not log.problems:
            list_in(error, _with_identifiers(problems, log) if len(problems) > 1 else problems)
            raise
    except ValueError as error:
        if not problems:
            raise
        problems.append(str(error))
    if problems:
        raise ValueError(list_problems(_with_identifiers(problems, log)))
    return accepted


def _with_identifiers(problems: list[str], log: ReadingLog) -> list[str]:
    """And what would be a warning once the problems are mended."""
    return list(dict.fromkeys([*problems, *(note.text for note in log.identifiers.values())]))


def _further_problems(
    check: Callable[[GroupedData], object], data: GroupedData, error: InsufficientDataError
) -> Iterator[str]:
    """Those that the user would meet after removing each error's features or groups."""
    while isinstance(data, GroupedRows) and (error._features or error._groups):
        data = data.without(error._features, error._groups)
        if not data.n_features or data.n_groups < (2 if error._groups else 1):
            return
        try:
            check(data)
            return
        except InsufficientDataError as following:
            error = following
            yield str(error)
        except ValueError:
            return
