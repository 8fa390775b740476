import numpy as np
import pytest
from helpers import labels, notes_of, power, quietly, rejection_rate
from literal import eigenvalue
from literal.common import split
from scipy import stats

from covhomog import EigenvalueRankTest

SPREADS = np.sqrt([6, 3, 1])


def chi2(**options):
    return EigenvalueRankTest(calibration="chi2", **options)


@pytest.mark.parametrize("component", [1, 2, 4])
@pytest.mark.parametrize("method", ["mood", "ansari"])
def test_iris(component, method, iris):
    test = quietly(chi2(component=component, method=method), *iris)
    assert test.statistic_ == pytest.approx(eigenvalue.statistic(split(*iris), component, method))
    expected = np.linalg.eigvalsh(np.cov(iris[0][:50].T))[::-1]
    np.testing.assert_allclose(test.eigenvalues_[0], expected)


@pytest.mark.parametrize("sizes", [[70, 60], [70, 61]])
def test_two_groups_of_one_feature_match_scipy(sizes, rng):
    X, y = rng.exponential(size=(sum(sizes), 1)), labels(sizes)
    a, b = (X[y == g, 0] - X[y == g].mean() for g in (0, 1))
    assert quietly(chi2(), X, y).pvalue_ == pytest.approx(stats.mood(a, b).pvalue)
    assert quietly(chi2(method="ansari"), X, y).pvalue_ == pytest.approx(stats.ansari(a, b).pvalue)


def test_rotating_or_reflecting_a_group_changes_nothing(iris, rng):
    X, y = iris
    turned = X.copy()
    turned[y == 1] = X[y == 1] @ stats.ortho_group.rvs(4, random_state=rng)
    turned[y == 2] *= -1
    before, after = (quietly(chi2(component="all"), data, y) for data in (X, turned * 1e-90))
    np.testing.assert_allclose(before.components_table_, after.components_table_)


def test_all_components_are_adjusted(iris):
    test = quietly(chi2(component="all"), *iris)
    table = test.components_table_
    assert table.index.tolist() == [1, 2, 3, 4]
    assert test.pvalue_ == pytest.approx(4 * table.pvalue.min())
    table = quietly(EigenvalueRankTest(component="all", random_state=0), *iris).components_table_
    assert (table.adjusted_pvalue >= table.pvalue).all()


def test_permutation_repairs_much_of_the_harm_of_skew(rng):
    def draw():
        return rng.exponential(size=(150, 3)) * SPREADS

    y = labels([50] * 3)
    assert rejection_rate(chi2(), draw, y, 100) > 0.2
    test = EigenvalueRankTest(n_resamples=19, random_state=0)
    assert rejection_rate(test, draw, y, 400) < 0.15
    assert min(power(test, draw, y, 40, factor) for factor in (1 / 5, 5)) > 0.6


def test_correlation_ignores_units_and_finds_a_change(rng):
    X, y = rng.normal(size=(300, 3)), labels([150, 150])
    X[y == 1, 1] += 2 * X[y == 1, 0]
    test = EigenvalueRankTest(matrix="correlation", n_resamples=199, random_state=0)
    plain, scaled = quietly(test, X, y), quietly(test, X * np.where(y[:, None], [1e50, 2, 3], 1), y)
    assert plain.pvalue_ < 0.02
    assert scaled.statistic_ == pytest.approx(plain.statistic_)
    np.testing.assert_allclose(
        plain.eigenvalues_[0], np.linalg.eigvalsh(np.corrcoef(X[:150].T))[::-1]
    )


def test_large_data_is_resampled_in_part(rng):
    X, y = rng.normal(size=(30_000, 3)) * SPREADS, labels([20_000, 10_000])
    test = EigenvalueRankTest(n_resamples=399, random_state=0).fit(X, y)
    assert test.pvalue_ == pytest.approx(chi2().fit(X, y).pvalue_, abs=0.08)
    assert "3,000 of them" in test.notes_[0]


@pytest.mark.parametrize(
    ("make", "phrase"),
    [
        (lambda rng: rng.exponential(size=(300, 3)) * [9, 3, 1], "skewed"),
        (lambda rng: rng.normal(size=(300, 3)), "too close"),
        (lambda rng: rng.binomial(4, 0.5, (300, 1)), "few distinct values"),
    ],
)
def test_warnings(make, phrase, rng):
    assert phrase in notes_of(chi2(), make(rng), labels([100] * 3))


@pytest.mark.parametrize(
    ("test", "phrase"),
    [
        (chi2(matrix="correlation"), "does not hold"),
        (chi2(component=0), "from 1"),
        (chi2(component=5), "to 4"),
        (chi2(method="levene"), "'mood' or 'ansari'"),
    ],
)
def test_bad_arguments(test, phrase, iris):
    with pytest.raises(ValueError, match=phrase):
        test.fit(*iris)
