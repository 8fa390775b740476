"""A classifier that lets a test choose between LDA and QDA."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._data.errors import InsufficientDataError
from covhomog._data.reading import read_rows
from covhomog._data.requirements import require_group_ranks, require_sizes
from covhomog._data.state import fresh_fit
from covhomog._docstrings import with_shared_text
from covhomog._notes import Notes
from covhomog._typing import Floats, Seed
from covhomog._workflow.pipeline import prepare_test, rejects


@with_shared_text
class AdaptiveDiscriminantAnalysis(ClassifierMixin, BaseEstimator):
    """QDA where a test rejects equal covariance matrices, and LDA otherwise.

    It fits wherever LDA does. Where the test or QDA cannot run, as with a small class or with
    constant or redundant columns, it uses LDA and says why in ``notes_``.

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
    HomogeneityCheck : Runs the test in a pipeline, before any classifier.
    HomogeneityTest : The recommended test of equal covariance matrices.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from covhomog import AdaptiveDiscriminantAnalysis
    >>> model = AdaptiveDiscriminantAnalysis().fit(*load_breast_cancer(return_X_y=True))
    >>> type(model.estimator_).__name__
    'QuadraticDiscriminantAnalysis'
    """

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
            The training rows.
        y : array-like of shape (n_samples,)
            The class of each row.

        Returns
        -------
        self
            The fitted classifier.
        """
        notes = Notes()
        with fresh_fit(self):
            test = prepare_test(self.test, self.alpha, self.random_state)
            if not test._needs_groups and not getattr(test, "shared", False):
                raise ValueError(
                    f"{test!r} does not compare the classes' matrices, so it cannot choose "
                    "between LDA and QDA. Use HomogeneityTest()."
                )
            X = X.to_frame() if isinstance(X, pd.Series) else X
            columns = getattr(X, "columns", None)
            if isinstance(X, pd.DataFrame) and y is not None:
                # Our errors name the column, and refuse labels with another index.
                with suppress(InsufficientDataError):
                    read_rows(X, y, "raise")
            X, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
            check_classification_targets(y)
            named = pd.DataFrame(X, columns=columns, copy=False)
            self.test_: BaseCovarianceTest | None = None
            self.notes_ = notes.sentences
            quadratic = None
            try:
                self.test_ = test.fit(named, y)
                self.notes_.extend(test.notes_)
                if rejects(test, self.alpha, notes):
                    quadratic = _fit_qda(named, y)
            except InsufficientDataError as reason:
                failed = "the test" if self.test_ is None else "QDA, which the test points to,"
                self.notes_.append(f"LDA was used, because {failed} cannot run: {reason}")
            self.estimator_ = (
                LinearDiscriminantAnalysis().fit(X, y) if quadratic is None else quadratic
            )
            self.classes_ = self.estimator_.classes_
        notes.warn()
        return self

    def _call(self, method: str, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = X.to_frame() if isinstance(X, pd.Series) else X
        return getattr(self.estimator_, method)(
            validate_data(self, X, reset=False, dtype=np.float64)
        )

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with the columns of `fit`.
        """
        return self._call("predict", X)

    def predict_proba(self, X: Any) -> Floats:
        """Each row's probability of each class, in the order of ``classes_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with the columns of `fit`.
        """
        return self._call("predict_proba", X)

    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithm of `predict_proba`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with the columns of `fit`.
        """
        return self._call("predict_log_proba", X)

    def decision_function(self, X: Any) -> Floats:
        """Each class's log posterior up to a constant, or the log odds for two classes.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with the columns of `fit`.
        """
        return self._call("decision_function", X)


def _fit_qda(named: pd.DataFrame, y: np.ndarray) -> QuadraticDiscriminantAnalysis:
    """scikit-learn's rank tolerance is an absolute variance, so our own check replaces it."""
    data, _ = read_rows(named, y, "raise")
    require_sizes(data, data.n_features + 1, "QDA", "Use fewer features.")
    require_group_ranks(data)
    model = QuadraticDiscriminantAnalysis(tol=0).fit(data.values / data.units, y)
    model.means_ = model.means_ * data.units
    model.rotations_ = [rotation / data.units[:, None] for rotation in model.rotations_]
    return model
