"""A pipeline step that tests the groups and passes the data on."""

from typing import Any, ClassVar, Self

import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, assert_all_finite, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from covhomog._data.options import check_option
from covhomog._data.side_columns import Columns
from covhomog._data.state import check_same_features, fresh_fit, record_features
from covhomog._data.tables import as_table, feature_names, is_foreign
from covhomog._docstrings import with_shared_text
from covhomog._notes import format_pvalue
from covhomog._typing import Seed
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.base._decision import prepare_test, rejects
from covhomog.base._test import UNREQUESTED, read_and_run
from covhomog.equality._homogeneity.estimator import HomogeneityTest

__all__ = ["HomogeneityCheck"]


@with_shared_text
class HomogeneityCheck(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A pipeline step that runs a test during ``fit``, and passes X on unchanged.

    Bad data is an error whatever `on_reject` says.

    Parameters
    ----------
    test : BaseCovarianceTest or None, default=None
        The test to run, which is cloned. None means ``HomogeneityTest()``.
    alpha : float, default=0.05
        The level: the test rejects where its p-value is at most this.
    on_reject : {"warn", "raise", "ignore"}, default="warn"
        Give an `AssumptionWarning`, raise a ``ValueError``, or only record the result.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the test, unless that has a seed of its own.

    Attributes
    ----------
    test_ : BaseCovarianceTest
        The fitted test.
    rejected_ : bool
        Whether its p-value is at most `alpha`.
    n_features_in_ : int
        The number of columns that are passed on, a grouping column too.
    {features}

    See Also
    --------
    AdaptiveDiscriminantAnalysis : Lets the test choose between LDA and QDA.
    check_homogeneity : A verdict with sizes, pairs and advice.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    >>> from sklearn.pipeline import make_pipeline
    >>> from covhomog import HomogeneityCheck
    >>> model = make_pipeline(HomogeneityCheck(on_reject="ignore"), LinearDiscriminantAnalysis())
    >>> model.fit(*load_iris(return_X_y=True))[0].rejected_
    True
    """

    __metadata_request__fit: ClassVar = UNREQUESTED

    def __init__(
        self,
        test: BaseCovarianceTest | None = None,
        *,
        alpha: float = 0.05,
        on_reject: str = "warn",
        random_state: Seed = None,
    ) -> None:
        self.test = test
        self.alpha = alpha
        self.on_reject = on_reject
        self.random_state = random_state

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
        """Test the groups, and act on the result as `on_reject` says.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features) or DataFrame
            One row for each observation.
        y : array-like of shape (n_samples,), column name or list of names, default=None
            The group of each row.
        groups : as `y`, default=None
            Used in place of `y` where both are given.
        {columns}

        Returns
        -------
        self
            The fitted step.
        """
        with fresh_fit(self):
            check_option("on_reject", self.on_reject, ("warn", "raise", "ignore"))
            test = prepare_test(self.test, HomogeneityTest(), self.alpha, self.random_state)
            table = as_table(X)
            columns = Columns(features, covariates, clusters, weights)
            notes = read_and_run(test, X, y, groups, columns, self.alpha)
            self.test_ = test
            self._features_ = list(getattr(table, "columns", range(table.shape[1])))
            record_features(self, self._features_)
            self.rejected_ = rejects(test, self.alpha, notes)
            cause = (
                f"{type(test).__name__} rejected the hypothesis that {test._wording().hypothesis} "
                f"({format_pvalue(test.pvalue_)}, alpha={self.alpha:g})."
            )
            remedy = (
                "Run check_homogeneity to see whether the difference matters, or use "
                "RegularizedDiscriminantAnalysis."
            )
            if self.rejected_ and self.on_reject == "raise":
                raise ValueError(f"{cause} {remedy}")
            if self.rejected_ and self.on_reject == "warn":
                notes.warn("rejected", cause, remedy)
            notes.emit()
        return self

    def transform(self, X: Any) -> Any:
        """Pass the data on.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with the columns of `fit`.

        Returns
        -------
        array-like of shape (n_samples, n_features)
            X, unchanged.
        """
        check_is_fitted(self)
        table = as_table(X)
        if isinstance(table, pd.DataFrame):
            if table.columns.is_unique and feature_names(table.columns) is not None:
                validate_data(self, table, reset=False, skip_check_array=True)
            check_same_features(self, self._features_, list(table.columns))
            if is_foreign(X) and self._output() == "pandas":  # which cannot wrap every table
                return table
            # set_output writes its own names on the frame that it is given.
            renamed = feature_names(table.columns) is None and isinstance(X, pd.DataFrame)
            return X.copy(deep=False) if renamed and self._output() != "default" else X
        table = validate_data(self, table, reset=False, dtype=None, ensure_all_finite="allow-nan")
        if not get_tags(self).input_tags.allow_nan:
            gaps = pd.isna(table)  # fit allows empty rows and columns
            assert_all_finite(table[~gaps.all(axis=1)][:, ~gaps.all(axis=0)])
        return table

    def _output(self) -> str:
        own = getattr(self, "_sklearn_output_config", {})  # set_output has no public getter
        return str(own.get("transform", get_config()["transform_output"]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = getattr(self.test, "_needs_groups", True)
        tags.input_tags.allow_nan = getattr(self.test, "nan_policy", None) == "omit"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
