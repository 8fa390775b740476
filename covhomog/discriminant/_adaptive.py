"""A classifier that lets a test choose between LDA and QDA."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis

from covhomog._core.budget import Budget
from covhomog._data.grouped import GroupedRows
from covhomog._data.requirements import require_group_ranks, require_more_rows_than_features
from covhomog._utils.docstrings import with_shared_text
from covhomog._utils.notes import Notes
from covhomog._utils.state import fresh_fit
from covhomog._utils.typing import Floats, Seed
from covhomog.base._course import run_test
from covhomog.base._covariance import BaseCovarianceTest, require_equal_matrices
from covhomog.base._decision import prepare_test, rejects
from covhomog.discriminant._training import read_new_rows, read_training_rows
from covhomog.equality._homogeneity.estimator import HomogeneityTest
from covhomog.equality._homogeneity.studentized import studentized_seconds
from covhomog.exceptions import InsufficientDataError

_BETTER = "Use RegularizedDiscriminantAnalysis, which chooses by cross-validation."


# Chosen: above this κ, half that of exponential data, unequal matrices need not favour QDA.
POOR_GUIDE_KAPPA = 1


@with_shared_text
class AdaptiveDiscriminantAnalysis(ClassifierMixin, BaseEstimator):
    """QDA where a test rejects equal covariance matrices, and LDA otherwise.

    It fits wherever LDA does. Where the test or QDA cannot run, as with a small class or with
    constant or redundant columns, it uses LDA and warns.

    Prefer `RegularizedDiscriminantAnalysis`. On real data the test usually rejects, and unequal
    matrices do not make QDA the better classifier. This one chose QDA in every fold on 8 of 12 real
    tables, and its log loss was worse than LDA's on 7 of those, by up to five times.

    Parameters
    ----------
    test : BaseCovarianceTest or None, default=None
        The test to run, which is cloned. None means ``HomogeneityTest()``.
    alpha : float, default=0.05
        The level: the test rejects where its p-value is at most this.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the test, unless that has a seed of its own.

    Attributes
    ----------
    test_ : BaseCovarianceTest or None
        The fitted test, or None where it could not run.
    estimator_ : LinearDiscriminantAnalysis or QuadraticDiscriminantAnalysis
        It takes rows in the user's units. QDA's ``scalings_`` are those of the standardised
        features, and its ``rotations_`` include the standardisation.
    classes_ : ndarray of shape (n_classes,)
        The class labels.
    {notes}
    {features}

    See Also
    --------
    RegularizedDiscriminantAnalysis : Pools by degrees, and usually classifies better.
    HomogeneityCheck : Runs the test in a pipeline, before any classifier.
    HomogeneityTest : The recommended test of equal covariance matrices.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import AdaptiveDiscriminantAnalysis
    >>> model = AdaptiveDiscriminantAnalysis().fit(*load_iris(return_X_y=True))
    >>> type(model.estimator_).__name__
    'QuadraticDiscriminantAnalysis'
    """

    feature_names_in_: np.ndarray
    n_features_in_: int
    test_: BaseCovarianceTest | None
    notes_: list[str]
    estimator_: LinearDiscriminantAnalysis | QuadraticDiscriminantAnalysis
    classes_: np.ndarray

    def __init__(
        self,
        test: BaseCovarianceTest | None = None,
        *,
        alpha: float = 0.05,
        random_state: Seed = None,
    ) -> None:
        self.test = test
        self.alpha = alpha
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Test the classes, and fit the classifier that the test points to.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows. With ``y=None``, a dict with a table for each class.
        y : array-like of shape (n_samples,)
            The class of each row.

        Returns
        -------
        self
            The fitted classifier.
        """
        with fresh_fit(self):
            test = prepare_test(self.test, HomogeneityTest(), self.alpha, self.random_state)
            require_equal_matrices(test, "choose between LDA and QDA")
            X, y, data, log = read_training_rows(self, X, y)
            self.test_, notes = None, Notes(log.notes.copy())
            quadratic = None
            try:
                if self.test is None and _is_slow(data):
                    _require_qda(data, "so the test was not run either")
                notes = run_test(test, data, log, alpha=self.alpha)
                self.test_ = test
                if rejects(test, self.alpha, notes):
                    _require_qda(data, "though the test points to it")
                    quadratic = _fit_qda(data, y)
            except InsufficientDataError as reason:
                cause = (
                    str(reason)
                    if isinstance(reason, _NoQDAError)
                    else f"the test cannot run: {reason}"
                )
                notes.warn("lda_fallback", f"LDA was used, because {cause}", _BETTER)
            if self.test_ is not None and test.kappa_ > POOR_GUIDE_KAPPA:
                notes.warn(
                    "not_normal",
                    f"The data are far from normal (excess kurtosis {3 * test.kappa_:.1f}), so the "
                    "test is a poor guide to whether LDA or QDA classifies better.",
                    _BETTER,
                )
            self.notes_ = notes.texts
            self.estimator_ = (
                LinearDiscriminantAnalysis().fit(X, y) if quadratic is None else quadratic
            )
            self.classes_ = self.estimator_.classes_
            notes.emit()
        return self

    def _call(self, method: str, X: Any) -> np.ndarray:
        rows = read_new_rows(self, X)
        return getattr(self.estimator_, method)(rows)

    @with_shared_text
    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row.

        Parameters
        ----------
        {new rows}
        """
        return self._call("predict", X)

    @with_shared_text
    def predict_proba(self, X: Any) -> Floats:
        """Each row's probability of each class, in the order of ``classes_``.

        Parameters
        ----------
        {new rows}
        """
        return self._call("predict_proba", X)

    @with_shared_text
    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithm of `predict_proba`.

        Parameters
        ----------
        {new rows}
        """
        return self._call("predict_log_proba", X)

    @with_shared_text
    def decision_function(self, X: Any) -> Floats:
        """Each class's log posterior up to a constant, or the log odds for two classes.

        Parameters
        ----------
        {new rows}
        """
        return self._call("decision_function", X)


class _NoQDAError(InsufficientDataError):
    """A class's covariance matrix is singular."""


# Chosen: what the classifier spends on a test whose result it cannot use.
IDLE_TEST_BUDGET = Budget(2)


def _is_slow(data: GroupedRows) -> bool:
    """Whether even the fewest permutations of the default test would take long."""
    return not IDLE_TEST_BUDGET.allows(studentized_seconds(data.sizes, data.n_features))


def _require_qda(data: GroupedRows, consequence: str) -> None:
    try:
        require_more_rows_than_features(data, "QDA")
        require_group_ranks(data)
    except InsufficientDataError as reason:
        raise _NoQDAError(f"QDA cannot run, {consequence}: {reason}") from reason


def _fit_qda(data: GroupedRows, y: np.ndarray) -> QuadraticDiscriminantAnalysis:
    """QDA that is fitted in standard units, and takes rows in the user's.

    scikit-learn's rank tolerance is an absolute variance, so `_require_qda` replaces it.
    """
    model = QuadraticDiscriminantAnalysis(tol=0).fit(data.values / data.units, y)
    model.means_ = model.means_ * data.units
    model.rotations_ = [rotation / data.units[:, None] for rotation in model.rotations_]
    return model
