"""``scatter=`` on the default test, the tests of patterns and the classifier."""

import numpy as np
import pytest
from helpers import flat, labels, quietly
from sklearn.covariance import LedoitWolf, MinCovDet

import covhomog as ch

KINDS = [ch.HomogeneityTest, ch.CorrelationTest, ch.ProportionalityTest, ch.CommonComponentsTest]
kinds = pytest.mark.parametrize("kind", KINDS)
SEEDED = {"n_resamples": 19, "random_state": 0}


class Clipped:
    """A user's own estimator, with no base class."""

    def fit(self, X):
        rows = np.clip(X, *np.quantile(X, [0.1, 0.9], axis=0))
        self.location_, self.covariance_ = rows.mean(axis=0), np.cov(rows.T)
        return self


@kinds
def test_the_sample_covariance_changes_nothing(kind, uneven_iris):
    usual, named = (
        quietly(kind(scatter=scatter, **SEEDED), *uneven_iris)
        for scatter in (None, ch.SampleCovariance())
    )
    assert (named.statistic_, named.pvalue_) == (usual.statistic_, usual.pvalue_)


@kinds
@pytest.mark.parametrize("scatter", [Clipped(), LedoitWolf(), MinCovDet(random_state=0)])
def test_the_matrices_are_the_estimators_own(kind, scatter, iris):
    X, y = iris
    test = quietly(kind(scatter=scatter, n_resamples=2, random_state=0), X, y)
    np.testing.assert_allclose(test.covariances_[2], scatter.fit(X[y == 2]).covariance_)
    assert test.calibration_ == "permutation"
    assert type(scatter).__name__ in test.summary()


@kinds
def test_normal_theory_is_refused(kind, iris):
    with pytest.raises(ValueError, match="permutation"):
        kind(scatter=ch.TBiweightS(), calibration="sandwich").fit(*iris)


@kinds
def test_level_and_power_among_outliers(kind, rng):
    y, test = labels([70, 40]), kind(scatter=Clipped(), **SEEDED)

    def rate(last_correlation, repeats):
        pvalues = []
        for _ in range(repeats):
            z = rng.normal(size=(110, 2)) * np.where(rng.random((110, 1)) < 0.05, 6, 1)
            r = np.where(y, last_correlation, 0.5)
            X = np.column_stack([2 * z[:, 0], r * z[:, 0] + np.sqrt(1 - r * r) * z[:, 1]])
            pvalues.append(quietly(test, X, y).pvalue_)
        return np.mean(np.array(pvalues) <= 0.05)

    assert rate(0.5, 60) < 0.14
    assert rate(-0.6, 10) > 0.7


@kinds
def test_the_s_estimate_sees_past_far_rows(kind, rng):
    y = labels([80, 80])
    X = rng.normal(size=(160, 2)) @ [[2, 0.7], [0, 0.5]] * np.where(y[:, None], [1, -1], 1)
    X[::10] = rng.normal(0, 60, (16, 2))
    assert quietly(kind(scatter=ch.TBiweightS(), **SEEDED), X, y).pvalue_ == 0.05
    assert quietly(kind(**SEEDED), X, y).pvalue_ > 0.05


def test_refits_of_unknown_cost_keep_to_the_budget_and_show_progress(iris, capsys):
    test = quietly(ch.CorrelationTest(scatter=Clipped(), verbose=True), *iris)
    assert len(test.null_distribution_) == 199
    assert "199 resamples were used" in flat(test.notes_)
    assert "199" in capsys.readouterr().err


def test_the_robust_classifier_keeps_its_accuracy(iris, rng):
    X, y = iris
    robust, plain = [], []
    for _ in range(5):
        spoilt = X * np.where(rng.random(X.shape) < 0.02, 10, 1)
        for scores, scatter in [(robust, ch.TBiweightS()), (plain, None)]:
            model = ch.RegularizedDiscriminantAnalysis(scatter=scatter, random_state=0)
            scores.append(quietly(model, spoilt, y).score(X, y))
    assert np.mean(plain) < 0.9 < 0.96 < np.mean(robust)
