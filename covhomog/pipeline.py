"""A test within a larger analysis: as a step of a pipeline, or in each of several strata."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.utils import Tags, assert_all_finite, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from covhomog._core.pvalues import holm
from covhomog._data.inputs import policy_inputs
from covhomog._diagnostics.identifiers import find_identifiers
from covhomog._diagnostics.missing_codes import find_missing_codes
from covhomog._diagnostics.run import OF_THE_CALL, OF_THE_ROWS, diagnose, diagnosed
from covhomog._reading.foreign import is_foreign
from covhomog._reading.roles import ColumnArguments, Roles, resolve_roles
from covhomog._reading.strata import Strata
from covhomog._reading.tables import as_table
from covhomog._utils.docstrings import with_shared_text
from covhomog._utils.notes import Notes
from covhomog._utils.options import check_option
from covhomog._utils.state import check_same_features, feature_names, fresh_fit, record_features
from covhomog._utils.typing import Seed
from covhomog._utils.words import format_pvalue, quote, quote_all
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.base._decision import prepare_test, rejects, require_equal_matrices
from covhomog.base._test import (
    RESULT_COLUMNS,
    UNREQUESTED,
    BaseTest,
    check_inputs,
    read_and_run,
    read_roles,
    run_test,
)
from covhomog.equality._equivalence import EquivalenceTest
from covhomog.equality._homogeneity.estimator import HomogeneityTest
from covhomog.exceptions import InsufficientDataError

__all__ = ["HomogeneityCheck", "fit_by"]


OnReject: TypeAlias = Literal["warn", "raise", "ignore"]


@with_shared_text
class HomogeneityCheck(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A pipeline step that runs a test during ``fit``, and passes X on unchanged.

    Under ``on_reject="ignore"`` it also passes data that cannot be tested, such as one-hot or
    sparse columns, or a tiny class. Malformed data, such as text or missing values, is an error.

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
    test_ : BaseCovarianceTest or None
        The fitted test, or None where it could not run.
    rejected_ : bool
        Whether its p-value is at most `alpha`.
    n_features_in_ : int
        The number of columns that are passed on, a grouping column too.
    notes_ : list of str
        The test's notes, or the reason why it could not run.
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

    n_features_in_: int
    feature_names_in_: np.ndarray
    test_: BaseCovarianceTest | None
    rejected_: bool
    notes_: list[str]

    def __init__(
        self,
        test: BaseCovarianceTest | None = None,
        *,
        alpha: float = 0.05,
        on_reject: OnReject = "warn",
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
            check_option("on_reject", self.on_reject, get_args(OnReject))
            test = prepare_test(self.test, HomogeneityTest(), self.alpha, self.random_state)
            if isinstance(test, EquivalenceTest):
                require_equal_matrices(test, "decide a check")
            table = X if self._passes(X) else as_table(X)
            self._features_ = list(getattr(table, "columns", range(table.shape[1])))
            record_features(self, self._features_)
            self.test_ = None
            self.rejected_, notes = False, Notes()
            try:
                if self._passes(X):
                    raise InsufficientDataError("Sparse data is unsupported.")
                notes = read_and_run(
                    test,
                    X,
                    y,
                    groups,
                    ColumnArguments(features, covariates, clusters, weights),
                    self.alpha,
                )
            except InsufficientDataError as reason:
                if self.on_reject != "ignore":
                    raise
                notes.add(f"The groups were not tested. {reason}")
            else:
                self.test_, self.rejected_ = test, rejects(test, self.alpha, notes)
                if self.rejected_ and self.on_reject != "ignore":
                    self._object(test, notes)
            self.notes_ = notes.texts
            notes.emit()
        return self

    def _passes(self, X: Any) -> bool:
        return self.on_reject == "ignore" and sparse.issparse(X)

    def _object(self, test: BaseCovarianceTest, notes: Notes) -> None:
        cause = (
            f"{type(test).__name__} rejected the hypothesis that {test._wording().hypothesis} "
            f"({format_pvalue(test.pvalue_)}, alpha={self.alpha:g})."
        )
        remedy = (
            "Run check_homogeneity to see whether the difference matters, or use "
            "RegularizedDiscriminantAnalysis."
        )
        if self.on_reject == "raise":
            raise ValueError(f"{cause} {remedy}")
        notes.warn("rejected", cause, remedy)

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
        if self._passes(X):
            return validate_data(self, X, reset=False, skip_check_array=True)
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
        tags.input_tags.allow_nan = getattr(self.test, "nan_policy", None) in ("omit", "fiml")
        tags.input_tags.sparse = self.on_reject == "ignore"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


Adjust: TypeAlias = Literal["holm", "fdr"]


def fit_by(
    test: BaseTest,
    X: Any,
    groups: Any = None,
    *,
    by: Any,
    adjust: Adjust | None = "holm",
    **fit_params: Any,
) -> pd.DataFrame:
    """Run a test in each stratum, and adjust the p-values for their number.

    A stratum that cannot be tested gets NaN and the reason, and is not counted in the adjustment.
    A fault of the whole table is an error. Each warning names its stratum.

    Parameters
    ----------
    test : estimator
        Any of the library's tests, or one of your own. It is cloned for each stratum.
    X : array-like of shape (n_samples, n_features), DataFrame or pandas groupby
        One row for each observation.
    groups : array-like of shape (n_samples,), column name or list of names, default=None
        The groups to compare within each stratum. A groupby brings its own.
    by : array-like of shape (n_samples,), column name or list of names
        The stratum of each row. A named column is not a feature.
    adjust : {"holm", "fdr"} or None, default="holm"
        Holm's method bounds the chance of any false finding. "fdr" is Benjamini and Hochberg's,
        which bounds their expected share.
    **fit_params
        `features`, `covariates`, `clusters` and `weights`, as in the test's ``fit``.

    Returns
    -------
    DataFrame
        A row for each stratum, with the columns of the test's ``to_frame()``. `pvalue` is adjusted,
        `raw_pvalue` is not, and `note` holds the stratum's notes or why it was not tested.

    See Also
    --------
    HomogeneityTest : The recommended test of equal covariance matrices.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import BoxMTest, fit_by
    >>> frame = load_iris(as_frame=True).frame.assign(batch=["early", "late"] * 75)
    >>> fit_by(BoxMTest(), frame, "target", by="batch")[["df", "n_samples"]].values.tolist()
    [[20.0, 75.0], [20.0, 75.0]]
    """
    if not isinstance(test, BaseTest):
        raise TypeError(
            f"test must be an instance of a covhomog test, such as HomogeneityTest(), not {test!r}."
        )
    if adjust is not None:
        check_option("adjust", adjust, get_args(Adjust))
    if unknown := fit_params.keys() - set(ColumnArguments._fields):
        raise TypeError(
            f"A test's fit takes {quote_all(ColumnArguments._fields)}, not {quote_all(unknown)}."
        )
    arguments = ColumnArguments(**fit_params)
    test._check_parameters()
    check_inputs(test, arguments.inputs | policy_inputs(test.nan_policy))
    roles = resolve_roles(X, groups, arguments, by=by)
    strata = Strata(roles, test.nan_policy)
    reading = read_roles(test, roles.of_rows(np.flatnonzero(strata.labels.codes >= 0)))
    whole, log = diagnosed(reading, [find_identifiers])
    log.raise_problems()
    rows, notes = {}, Notes(diagnose(reading, OF_THE_CALL), rejected=True)
    shared = [*strata.notes, *notes.texts]
    for label, positions in zip(strata.labels.names, strata.positions, strict=True):
        stratum = roles.of_rows(positions)
        rows[label] = _fit_stratum(clone(test), stratum, whole.features, label, shared, notes)
    table = pd.DataFrame(list(rows.values()), strata.index, [*RESULT_COLUMNS, "note"])
    table = table.astype(dict.fromkeys(["statistic", "df", "df2", "pvalue", "kappa"], float))
    raw = table["pvalue"].to_numpy(copy=True)
    if np.isnan(raw).all():  # the cause may be one that the whole table has
        run_test(clone(test), whole, log, pvalue_only=True)
    for note in find_missing_codes(reading):  # a small stratum hides them
        notes.keep(note)
    table.insert(len(RESULT_COLUMNS), "raw_pvalue", raw)
    if adjust == "holm":
        table["pvalue"] = holm(raw)
    elif adjust == "fdr":
        table.loc[~np.isnan(raw), "pvalue"] = stats.false_discovery_control(raw[~np.isnan(raw)])
    notes.emit()
    return table


def _fit_stratum(
    test: BaseTest,
    roles: Roles,
    features: list[Hashable],
    label: Hashable,
    shared: list[str],
    warnings: Notes,
) -> dict[str, Any]:
    """One row of the result, whose note starts with `shared`. Its warnings go to `warnings`."""
    try:
        data, log = diagnosed(read_roles(test, roles), OF_THE_ROWS)
        if lacking := [name for name in features if name not in data.features]:
            raise InsufficientDataError(f"Column {quote_all(lacking)} has no values here.")
        notes = run_test(test, data, log, pvalue_only=True)
    except ValueError as reason:
        return {"n_samples": len(roles.table.frame), "note": str(reason)}
    warnings.entries += [
        replace(note, cause=f"In stratum {quote(label)}: {note.cause}") for note in notes.warnings
    ]
    return test.to_frame().iloc[0].to_dict() | {"note": " ".join([*shared, *notes.texts])}
