"""A pipeline step that tests the groups and passes the data on."""

from typing import Any, ClassVar, Self

import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.utils import Tags, assert_all_finite, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._data.features import as_table, feature_names
from covhomog._data.options import check_level, check_option
from covhomog._data.state import check_same_features, fresh_fit, record_features
from covhomog._methods.homogeneity.estimator import HomogeneityTest
from covhomog._notes import Notes, format_pvalue
from covhomog._typing import Seed


def resolve_level(test: BaseCovarianceTest, alpha: float) -> BaseCovarianceTest:
    """Give a test that we chose enough resamples to reach a small alpha, within reason."""
    return test.set_params(n_resamples=max(test.n_resamples or 0, int(min(2 / alpha, 10**5))))


def rejects(test: BaseCovarianceTest, alpha: float, notes: Notes) -> bool:
    """The decision, with a doubt where only the number of resamples prevents a rejection."""
    null = test.null_distribution_
    if null is not None and alpha < test.pvalue_ < 1.5 / (1 + len(null)):
        notes.doubt(
            f"The test did not reject only because {len(null):,} resamples cannot give a p-value "
            f"as small as alpha={alpha:g}. Raise alpha, or the test's n_resamples."
        )
    return bool(test.pvalue_ <= alpha)


def prepare_test(test: Any, alpha: float, random_state: Seed) -> BaseCovarianceTest:
    """A checked clone of the `test` argument, seeded unless it has a seed of its own."""
    check_level(alpha)
    if test is not None and not isinstance(test, BaseCovarianceTest):
        raise TypeError(
            f"test must be an instance of a covhomog test, such as HomogeneityTest(), not {test!r}."
        )
    prepared = resolve_level(HomogeneityTest(), alpha) if test is None else clone(test)
    if prepared.random_state is None:
        prepared.set_params(random_state=random_state)
    prepared._check_parameters()
    return prepared


class HomogeneityCheck(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A pipeline step that runs a test during ``fit``, and passes X on unchanged.

    Bad data is an error whatever `on_reject` says.

    Parameters
    ----------
    test : BaseCovarianceTest or None, default=None
        None means ``HomogeneityTest()``.
    alpha : float, default=0.05
    on_reject : {"warn", "raise", "ignore"}, default="warn"
        Give an `AssumptionWarning`, raise a ``ValueError``, or only record the result.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the test, unless that has a seed of its own.

    Attributes
    ----------
    test_ : BaseCovarianceTest
        The fitted test.
    rejected_ : bool
    n_features_in_, feature_names_in_
        Every column that is passed on, a grouping column too.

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

    __metadata_request__fit: ClassVar = {"groups": False}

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

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Test the groups given by `groups`, or else by `y`: labels, or the names of columns."""
        notes = Notes()
        with fresh_fit(self):
            check_option("on_reject", self.on_reject, ("warn", "raise", "ignore"))
            test = prepare_test(self.test, self.alpha, self.random_state)
            table = as_table(X)
            self.test_ = test.fit(table, y, groups=groups)
            self._features_ = list(getattr(table, "columns", range(table.shape[1])))
            record_features(self, self._features_)
            self.rejected_ = rejects(test, self.alpha, notes)
            message = (
                f"{type(test).__name__} rejected the hypothesis that {test._hypothesis()} "
                f"({format_pvalue(test.pvalue_)}, alpha={self.alpha:g}). Run check_homogeneity "
                "to see whether the difference matters, or use AdaptiveDiscriminantAnalysis."
            )
            if self.rejected_ and self.on_reject == "raise":
                raise ValueError(message)
            if self.rejected_ and self.on_reject == "warn":
                notes.doubt(message)
        notes.warn()
        return self

    def transform(self, X: Any) -> Any:
        """Return X as it is, once its columns are found to be those of ``fit``."""
        check_is_fitted(self)
        table = as_table(X)
        if isinstance(table, pd.DataFrame):
            if table.columns.is_unique and feature_names(table.columns) is not None:
                validate_data(self, table, reset=False, skip_check_array=True)
            check_same_features(self, self._features_, list(table.columns))
            return X
        table = validate_data(self, table, reset=False, dtype=None, ensure_all_finite="allow-nan")
        if not get_tags(self).input_tags.allow_nan:
            assert_all_finite(table[~pd.isna(table).all(axis=1)])  # fit allows empty rows
        return table

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = getattr(self.test, "_needs_groups", True)
        tags.input_tags.allow_nan = getattr(self.test, "nan_policy", None) == "omit"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
