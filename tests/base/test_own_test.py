"""A user's own test: one method, and all that the built-in ones have."""

import numpy as np
import pytest
from helpers import LargestTraceTest, labels, power, quietly, rejection_rate, t5
from scipy import stats
from sklearn.base import clone
from sklearn.covariance import LedoitWolf

import covhomog as ch


class BatchedTraceTest(ch.BaseCovarianceTest):
    vectorized = True

    def compute_statistic(self, covariances, sizes):
        traces = np.trace(covariances, axis1=-2, axis2=-1)
        return traces.max(axis=-1) / traces.min(axis=-1)


class OneFeatureTest(ch.BaseCovarianceTest):
    """It leaves out every shared parameter."""

    def __init__(self, feature=0):
        self.feature = feature

    def compute_statistic(self, covariances, sizes):
        return np.ptp(np.log(covariances[:, self.feature, self.feature]))


def own(function, parent=ch.BaseCovarianceTest, **attributes):
    method = {"compute_statistic": lambda self, covariances, sizes: function(covariances, sizes)}
    return type("Mine", (parent,), method | attributes)


def test_the_hook_sees_unbiased_matrices_in_the_users_units(uneven_iris):
    (X, y), seen = uneven_iris, []
    own(lambda *arguments: seen.append(arguments) or 1)(n_resamples=1).fit(X * 100, y)
    np.testing.assert_allclose(seen[0][0], [np.cov(100 * X[y == g].T) for g in range(3)])
    assert seen[0][1].tolist() == [20, 50, 35]
    assert len(seen) == 2


def test_the_pvalue_is_that_of_scipys_permutation_test(rng):
    a, b = rng.normal(size=40), 1.3 * rng.normal(size=25)
    residuals = [(x - x.mean()) * np.sqrt(len(x) / (len(x) - 1)) for x in (a, b)]

    def ratio(u, v, axis):
        return np.exp(np.abs(np.log(u.var(axis, ddof=1) / v.var(axis, ddof=1))))

    null = stats.permutation_test(residuals, ratio, n_resamples=19_999, rng=0).null_distribution
    test = BatchedTraceTest(n_resamples=19_999, random_state=0)
    test.fit(np.r_[a, b][:, None], labels([40, 25]))
    assert test.statistic_ == pytest.approx(ratio(a, b, 0))
    assert test.pvalue_ == pytest.approx(np.mean(null >= test.statistic_), abs=0.015)
    assert (test.calibration_, np.isnan(test.df_)) == ("permutation", True)
    assert test.summary().startswith("BatchedTraceTest\nHypothesis: the 2 groups share one")


@pytest.mark.parametrize("scatter", [None, LedoitWolf(), ch.TBiweightS()])
def test_vectorized_or_not_the_result_is_the_same(scatter, iris):
    one, batched = (
        quietly(kind(scatter=scatter, n_resamples=19, random_state=0), *iris)
        for kind in (LargestTraceTest, BatchedTraceTest)
    )
    np.testing.assert_allclose(one.null_distribution_, batched.null_distribution_)
    traces = np.trace(one.covariances_, axis1=1, axis2=2)
    assert one.statistic_ == pytest.approx(traces.max() / traces.min())
    keeps_traces = not isinstance(scatter, ch.TBiweightS)  # as Ledoit and Wolf's shrinkage does
    assert keeps_traces == (one.statistic_ == pytest.approx(0.888367 / 0.309204, 1e-5))


def test_level_and_power_on_heavy_tails(rng):
    test, y = BatchedTraceTest(n_resamples=99, random_state=rng), labels([40, 20])
    assert rejection_rate(test, lambda: t5(rng, 60, 3), y, 200) < 0.1
    for factor in (4, 1 / 4):
        assert power(test, lambda: t5(rng, 60, 3), y, 40, factor) > 0.7


def test_it_decides_without_the_shared_parameters(iris):
    test = OneFeatureTest(feature=2)
    assert clone(test).get_params() == {"feature": 2}
    assert ch.HomogeneityCheck(test, on_reject="ignore", random_state=0).fit(*iris).rejected_
    report = ch.check_homogeneity(*iris, test=test, random_state=0, n_jobs=2)
    assert (report.conclusion, report.tests.index[0]) == ("differ", "OneFeatureTest")
    assert "OneFeatureTest" in report.paragraph()
    model = ch.AdaptiveDiscriminantAnalysis(OneFeatureTest(feature=1), alpha=0.01).fit(*iris)
    assert type(model.estimator_).__name__ == "LinearDiscriminantAnalysis"


def test_the_base_stays_abstract():
    with pytest.raises(TypeError, match="compute_statistic"):
        ch.BaseCovarianceTest()


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_undefined_resample_counts_as_extreme(vectorized):
    def statistic(covariances, sizes):
        return np.linalg.inv(covariances.round(9))[..., 0, 0].max(axis=-1)

    X = np.array([0, 0, 1, 0, 0, 1, 0, 0, 1.0])[:, None]
    test = own(statistic, vectorized=vectorized)(n_resamples=999, random_state=0)
    with pytest.warns(ch.AssumptionWarning, match="count as extreme"):
        test.fit(X, labels([3, 3, 3]))
    # No group is constant only where each gets one of the three ones: 27 of the 84 ways.
    assert np.isinf(test.null_distribution_).mean() == pytest.approx(57 / 84, abs=0.05)


def test_a_hook_that_writes_on_its_arguments_does_no_harm(iris):
    def statistic(covariances, sizes):
        covariances[:], sizes[:] = 0, 0
        return 1

    test = own(statistic)(n_resamples=5).fit(*iris)
    assert test.covariances_.all()
    assert test.pvalue_ == 1


@pytest.mark.parametrize(
    ("function", "attributes", "message"),
    [
        (lambda c, n: np.nan, {}, "no finite number"),
        (lambda c, n: c[0], {}, "one real number"),
        (lambda c, n: None, {}, "one real number"),
        (lambda c, n: c.max(), {"vectorized": True}, "for each resample"),
    ],
)
def test_a_faulty_hook_is_named(function, attributes, message, iris):
    with pytest.raises((TypeError, ValueError), match=f"Mine.compute_statistic .*{message}"):
        own(function, **attributes)().fit(*iris)


def test_a_trace_takes_more_features_than_rows(rng):
    X = rng.normal(size=(20, 50)) * np.repeat([1, 2], 10)[:, None]
    assert LargestTraceTest(n_resamples=99, random_state=0).fit(X, labels([10, 10])).pvalue_ == 0.01


def test_box_uses_the_hook(iris):
    X, y = iris
    matrices = [np.cov(X[y == g].T) for g in range(3)]
    assert ch.BoxMTest().compute_statistic(matrices, [50] * 3) == pytest.approx(146.663249)
    kind = own(lambda c, n: c[:, 0, 0].max(), ch.BoxMTest)
    test = kind(n_resamples=19).fit(X, y)
    assert (test.calibration_, test.statistic_) == ("permutation", pytest.approx(matrices[2][0, 0]))
    with pytest.raises(ValueError, match="its own compute_statistic"):
        kind(calibration="f").fit(X, y)


@pytest.mark.parametrize(
    "parent",
    [
        kind
        for kind in map(vars(ch).get, ch.__all__)
        if isinstance(kind, type) and issubclass(kind, ch.BaseCovarianceTest)
        if kind not in (ch.BaseCovarianceTest, ch.BoxMTest)
    ],
)
def test_a_test_that_bypasses_the_hook_refuses_an_override(parent, iris):
    with pytest.raises(TypeError, match="never calls compute_statistic"):
        own(lambda c, n: 1, parent)().fit(*iris)
