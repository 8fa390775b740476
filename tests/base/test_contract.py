"""What holds for every test."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import ONE_SAMPLE, TESTS, each, labels, quietly
from literal.common import split
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from covhomog import (
    BaseCovarianceTest,
    BoxMTest,
    HomogeneityTest,
    ProportionalityTest,
    SchottWaldTest,
)

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")

INVARIANT = [
    BoxMTest(),
    ProportionalityTest(n_resamples=9),
    ProportionalityTest(calibration="sandwich"),
    HomogeneityTest(random_state=0),
    HomogeneityTest(method="combined", calibration="sandwich"),
    HomogeneityTest(method="wald"),
    HomogeneityTest(calibration="chi2"),
    SchottWaldTest(assume="normal"),
    SchottWaldTest(assume="general"),
    SchottWaldTest(kurtosis="mardia"),
    SchottWaldTest(assume="heterokurtic", kurtosis="mardia"),
]


@parametrize_with_checks([*TESTS, *ONE_SAMPLE])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each([*TESTS, *ONE_SAMPLE])
def test_pickle_pipeline_and_summary(test, iris):
    X, y = iris
    with pytest.raises(NotFittedError):
        test.summary()
    last = make_pipeline(StandardScaler(), clone(test)).fit(X, y)[-1]
    assert last.pvalue_ == quietly(test, StandardScaler().fit_transform(X), y).pvalue_
    assert pickle.loads(pickle.dumps(last)).summary() == last.summary()
    assert last.calibration_ != "auto"
    assert "Hypothesis" in last.summary()


@each(INVARIANT)
def test_affine_invariance(test, iris, rng):
    X, y = iris
    mapped = X @ rng.normal(size=(4, 4)) + rng.normal(size=(3, 4))[y]
    assert quietly(test, mapped, y).statistic_ == pytest.approx(quietly(test, X, y).statistic_)


@each([*INVARIANT, SchottWaldTest()])
def test_extreme_units_and_offsets(test, iris):
    X, y = iris
    clean = quietly(test, X, y)
    scaled = quietly(test, X * [1e-100, 1e100, 1, 1e40], y)
    assert scaled.statistic_ == pytest.approx(clean.statistic_, rel=1e-9)
    assert scaled.kappa_ == pytest.approx(clean.kappa_, rel=1e-9)
    # Rounding the rows can change the permutations, on which Fisher's statistic depends.
    fits = quietly(test, X + 1e9, y), clean
    fisher = getattr(clean, "calibration_", "") == "studentized"
    moved, same = (list(fit.parts_.statistic) if fisher else fit.statistic_ for fit in fits)
    assert moved == pytest.approx(same, rel=1e-5)


@each([BoxMTest(), HomogeneityTest(n_resamples=9, random_state=0)])
def test_no_determinant_underflows_at_150_features(test, rng):
    X, y = rng.normal(size=(800, 150)), labels([400, 400])
    expected = quietly(test, X, y).statistic_
    assert quietly(test, X * 1e-100, y).statistic_ == pytest.approx(expected)


def test_base_class_is_abstract():
    with pytest.raises(TypeError, match="abstract"):
        BaseCovarianceTest()


def test_import_loads_no_extra():
    code = "import covhomog, sys; print({'matplotlib', 'dask', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_kappas_match_scipy(uneven_iris):
    test = BoxMTest().fit(*uneven_iris)
    expected = [stats.kurtosis(group, bias=False).mean() / 3 for group in split(*uneven_iris)]
    np.testing.assert_allclose(test.group_kappas_, expected)
    assert test.kappa_ == pytest.approx(np.average(expected, weights=[19, 49, 34]))
