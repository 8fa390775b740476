import numpy as np
import pytest
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.estimator_checks import parametrize_with_checks

from covhomog import SampleCovariance


@parametrize_with_checks([SampleCovariance()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_agrees_with_numpy_and_scikit_learn(iris):
    X, other = iris[0][:100], iris[0][100:]
    np.testing.assert_allclose(SampleCovariance().fit(X).covariance_, np.cov(X.T))
    ours, theirs = SampleCovariance(ddof=0).fit(X), EmpiricalCovariance().fit(X)
    np.testing.assert_allclose(ours.location_, theirs.location_)
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision())
    np.testing.assert_allclose(ours.mahalanobis(other), theirs.mahalanobis(other))
    assert ours.score(other) == pytest.approx(theirs.score(other))
    for options in [{}, {"norm": "spectral"}, {"scaling": False, "squared": False}]:
        expected = theirs.error_norm(np.eye(4), **options)
        assert ours.error_norm(np.eye(4), **options) == pytest.approx(expected)


def test_distances_do_not_depend_on_units(iris):
    X, scaled = iris[0], iris[0] * [1e-50, 1, 1e50, 1]
    expected = SampleCovariance().fit(X).mahalanobis(X)
    np.testing.assert_allclose(SampleCovariance().fit(scaled).mahalanobis(scaled), expected)


@pytest.mark.parametrize(("unit", "phrase"), [(1e200, "too large"), (1e-200, "too small")])
def test_units_beyond_double_precision(unit, phrase, iris):
    with pytest.raises(ValueError, match=phrase):
        SampleCovariance().fit(iris[0] * unit)
