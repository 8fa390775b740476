"""Other ways in, for the tests that can work from moments: summaries, chunks and Dask."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

from sklearn.exceptions import NotFittedError

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._data.distributed import read_dask
from covhomog._data.errors import InsufficientDataError
from covhomog._data.features import is_dask
from covhomog._data.grouped import GroupedData
from covhomog._data.merging import RunningMoments, read_chunk
from covhomog._data.reading import DroppedRows
from covhomog._data.state import check_same_features, fresh_fit, record_features
from covhomog._data.summaries import read_summaries
from covhomog._notes import Notes


class ReadsDask(BaseCovarianceTest):
    """A test whose `fit` also takes a Dask DataFrame or array."""

    def _read(self, X: Any, groups: Any) -> tuple[GroupedData, DroppedRows]:
        return read_dask(X, groups, self.nan_policy) if is_dask(X) else super()._read(X, groups)


class FitsSummaries(ReadsDask):
    """A test that can run on the groups' covariance matrices alone."""

    def fit_summaries(
        self, covariances: Any, sizes: Any, *, groups: Any = None, kappas: Any = None
    ) -> Self:
        """Run the test on covariance matrices and group sizes, such as published ones.

        Parameters
        ----------
        covariances : array of shape (k, p, p), list or dict of matrices, or DataFrame
            The unbiased matrices, with divisor N - 1. A DataFrame is the result of
            ``frame.groupby(...).cov()``.
        sizes : list, dict or Series of shape (k,)
            The rows in each group, such as ``frame.groupby(...).size()``.
        groups : list of shape (k,), default=None
            The labels, where the other arguments have none.
        kappas : float, or as `sizes`, default=None
            A third of each group's excess kurtosis. Schott's T2 and T3 need it. The other
            tests use it to check normality.

        Returns
        -------
        self
        """
        with fresh_fit(self):
            self._check_parameters()
            self._check_summaries(kappas)
            notes = self._run(read_summaries(covariances, sizes, groups, kappas), DroppedRows())
            self.__dict__.pop("_summary_", None)  # without the means, no rows can be merged in
            if kappas is None:
                notes.add("This test assumes normal data, which summaries alone cannot show.")
        notes.warn()
        return self

    def _check_summaries(self, kappas: Any) -> None:
        """Refuse parameters that need more than the summaries give."""


class FitsChunks(FitsSummaries):
    """A test that can merge moments chunk by chunk."""

    __metadata_request__partial_fit: ClassVar = {"groups": False}
    _summary_: RunningMoments

    def partial_fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Add a chunk of rows, and test all the rows so far, those of an earlier `fit` too.

        While the rows so far cannot be tested, there is no result, and reading one gives the
        reason. A chunk that is refused changes nothing. The arguments are those of `fit`.

        Returns
        -------
        self
        """
        self._check_parameters()
        self._check_chunks()
        summary = read_chunk(X, y if groups is None else groups, self.nan_policy)
        before = dict(vars(self))
        if "_summary_" in before:
            check_same_features(self, self._summary_.data.features, summary.data.features)
            summary = self._summary_.merge(summary)
        elif self.__sklearn_is_fitted__():
            raise ValueError(
                "partial_fit cannot add rows to a fit on summaries, which has no means. Start "
                "from a new estimator."
            )
        try:
            with fresh_fit(self):
                notes = self._run(*summary)
        except InsufficientDataError as reason:
            notes, self._reason_ = Notes(), str(reason)
            record_features(self, summary.data.features)
        except BaseException:
            self.__dict__.update(before)
            raise
        self._summary_ = summary
        # A lasting doubt stays in notes_, and is raised once. Its figures change with each chunk.
        raised = before.get("_raised_", set())
        self._raised_ = raised | {str(doubt)[:24] for doubt in notes.doubts}
        Notes(doubts=[doubt for doubt in notes.doubts if str(doubt)[:24] not in raised]).warn()
        return self

    def summary(self) -> str:
        self._explain_no_result()
        return super().summary()

    summary.__doc__ = BaseCovarianceTest.summary.__doc__

    def _check_chunks(self) -> None:
        """Refuse parameters that would need the rows again."""

    def _run(self, data: GroupedData, dropped: DroppedRows) -> Notes:
        notes = super()._run(data, dropped)
        self._summary_ = RunningMoments.of(data, dropped)
        return notes

    def _explain_no_result(self) -> None:
        if "_reason_" in vars(self):
            raise NotFittedError(f"There is no result for the rows so far. {self._reason_}")

    if not TYPE_CHECKING:  # a type checker would then accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name.endswith("_") and not name.startswith("_"):
                self._explain_no_result()
            return object.__getattribute__(self, name)
