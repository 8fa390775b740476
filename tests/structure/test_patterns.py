"""Printed values are from R's cpc 0.1-7. Jennrich's are from two separate computations."""

import numpy as np
import pandas as pd
import pytest
from helpers import flat, labels, notes_of, printed, quietly, rejection_rate, t5, warnings_of
from literal import patterns
from literal.common import cov, holm, rank_pvalue, split
from scipy import optimize, stats
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning

from covhomog import CommonComponentsTest, CorrelationTest, ProportionalityTest
from covhomog._core.budget import Budget
from covhomog.structure._correlation import fit_spreads

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
LITERAL = {
    CorrelationTest: patterns.correlations,
    ProportionalityTest: patterns.proportional,
    CommonComponentsTest: patterns.components,
}
each_kind = pytest.mark.parametrize("kind", LITERAL)
MIXING = np.array([[4, 2, 0], [-1, 2, 0], [0, 0, 0.8]])  # its rows are orthogonal
Y = labels([22, 31, 40])
X = np.random.default_rng(4).standard_t(9, (93, 3)) @ MIXING * (1 + Y[:, None]) + 9 * Y[:, None]


@pytest.mark.parametrize(
    ("kind", "on_iris", "df", "on_wine"),
    [
        (CorrelationTest, "57.536083", 12, "26.553271"),
        (ProportionalityTest, "112.31984", 18, "56.803220"),
        (CommonComponentsTest, "63.909940", 12, "27.607648"),
    ],
)
def test_classical_numbers(kind, on_iris, df, on_wine, iris):
    test, (wine, cultivars) = kind(calibration="chi2").fit(*iris), load_wine(return_X_y=True)
    assert (test.statistic_, test.df_) == (printed(on_iris), df)
    assert test.pvalue_ == pytest.approx(stats.chi2.sf(test.statistic_, df), abs=0)
    assert test.fit(wine[:, :5], cultivars).statistic_ == printed(on_wine)

    summaries = kind().fit_summaries([cov(group) for group in split(*iris)], [50] * 3)
    assert (summaries.statistic_, summaries.calibration_) == (printed(on_iris), "chi2")
    assert "assumes normal" in summaries.notes_[-1]
    with pytest.raises(ValueError, match="permutation calibration needs the rows"):
        kind(calibration="permutation").fit_summaries(summaries.covariances_, [50] * 3)


def test_estimates(iris):
    scales = ProportionalityTest(n_resamples=1).fit(*iris).scales_
    assert list(scales) == [1, printed("1.4863954"), printed("2.5529896")]
    test = CommonComponentsTest(n_resamples=1).fit(*iris)
    np.testing.assert_allclose(
        test.components_[0], [0.736653, 0.246786, 0.604748, 0.175268], atol=1e-6
    )
    np.testing.assert_allclose(test.eigenvalues_[:, 0], [0.146443, 0.484603, 0.692235], atol=1e-6)
    assert np.all(np.diff(test.eigenvalues_.mean(axis=0)) < 0)


@each_kind
def test_permutation_matches_the_formula(kind, orders):
    test = kind(calibration="permutation", n_resamples=39, random_state=0).fit(X, Y)
    groups = split(X, Y)
    seen = patterns.studentised(LITERAL[kind], groups)
    null = [patterns.permuted(LITERAL[kind], groups, order) for order in orders[:39]]
    assert test.statistic_ == pytest.approx(seen, rel=1e-5)
    np.testing.assert_allclose(test.null_distribution_, null, rtol=5e-3)
    assert 1 / 40 < test.pvalue_ == rank_pvalue(seen, null) < 1


@each_kind
def test_sandwich_matches_the_formula(kind):
    test = kind(calibration="sandwich").fit(X, Y)
    assert test.pvalue_ == pytest.approx(patterns.sandwich_pvalue(LITERAL[kind], split(X, Y)), 1e-5)
    assert "can reject too often" in test.notes_[0]


@each_kind
@pytest.mark.parametrize("sizes", [(70, 50), (5200, 200), (5200, 90)], ids=str)
def test_level_and_power(kind, sizes, rng):
    y, test = labels(sizes), kind(n_resamples=19, random_state=rng)
    turned = MIXING * [1, -1, 1] * [[1], [0.2], [1]]

    def draw(last):
        return np.vstack([t5(rng, sizes[0], 3) @ MIXING, 3 * t5(rng, sizes[1], 3) @ last])

    assert rejection_rate(test, lambda: draw(MIXING), y, 40) <= 0.15
    assert rejection_rate(test, lambda: draw(turned), y, 8) >= 0.75
    fitted = quietly(test, draw(MIXING), y)
    assert fitted.calibration_ == ("sandwich" if sizes[1] == 200 else "permutation")
    assert ("at most 500 rows" in flat(fitted.notes_)) == (sizes == (5200, 90))


@pytest.mark.parametrize("sizes", [(20, 30), (5000, 300)])
def test_correlations_ignore_each_groups_units(sizes, rng):
    y, test = labels(sizes), CorrelationTest(n_resamples=99, random_state=0)
    rows = t5(rng, len(y), 3) @ MIXING
    plain, scaled = (
        quietly(test, d, y) for d in (rows, rows * np.array([[1e-9, 1, 7], [3, 1e9, 1]])[y])
    )
    assert scaled.pvalue_ == pytest.approx(plain.pvalue_)
    pd.testing.assert_frame_equal(scaled.comparisons_, plain.comparisons_)


def test_correlation_matrices_are_valid_summaries():
    matrices = [np.corrcoef(group.T) for group in split(X, Y)]
    test = CorrelationTest()
    assert not warnings_of(test.fit_summaries, matrices, np.bincount(Y))
    assert test.statistic_ == pytest.approx(patterns.correlations(split(X, Y), True)[0])
    np.testing.assert_allclose(test.correlations_, matrices)
    table, weights = test.comparisons_, np.bincount(Y) - 3
    for row in table.itertuples():
        r = np.array(matrices)[:, row.feature_a, row.feature_b]
        z = np.arctanh(r)
        statistic = weights @ (z - np.average(z, weights=weights)) ** 2
        assert row.raw_pvalue == pytest.approx(stats.chi2.sf(statistic, 2))
        assert (row.lowest_group, row.highest) == pytest.approx((r.argmin(), r.max()))
    np.testing.assert_allclose(table.pvalue, holm(list(table.raw_pvalue)))


@pytest.mark.parametrize("calibration", ["permutation", "sandwich"])
def test_comparisons_find_the_changed_correlation_and_no_other(calibration, rng):
    y, test, found = (
        labels([200, 200]),
        CorrelationTest(calibration=calibration, n_resamples=39),
        [],
    )
    for seed in range(30):
        rows = t5(rng, 400, 4)
        rows[200:, 3] += 1.2 * rows[200:, 1]
        table = test.set_params(random_state=seed).fit(rows, y).comparisons_
        flagged = table[table.pvalue <= 0.05]
        found.append(set(zip(flagged.feature_a, flagged.feature_b, strict=True)))
    assert np.mean([(1, 3) in each for each in found]) >= 0.9
    assert np.mean([each <= {(1, 3)} for each in found]) >= 0.85
    assert "1 with 3: from" in test.summary()


def test_intervals_for_the_factors(rng):
    # With summaries, log(c_2 / c_1) has the variance 2 / (p n_1) + 2 / (p n_2).
    table = ProportionalityTest().fit_summaries([np.eye(4), 3 * np.eye(4)], [51, 26]).scales_table_
    margin = np.exp(stats.norm.ppf(0.975) * np.sqrt(0.03))
    np.testing.assert_allclose(table, [[1, 1, 1], [3, 3 / margin, 3 * margin]])
    y, test = labels([80, 50]), ProportionalityTest(calibration="chi2")
    rows = [
        test.fit(t5(rng, 130, 3) * (1 + y[:, None]), y).scales_table_.iloc[1] for _ in range(100)
    ]
    assert 0.87 < np.mean([row.lower < 4 < row.upper for row in rows]) < 1


def test_components_warn_of_undefined_axes_and_of_no_convergence(rng, monkeypatch):
    test = CommonComponentsTest(n_resamples=9)
    assert "Components (2, 3) have close" in warnings_of(
        test.fit, rng.normal(size=(93, 3)) * [9, 1, 1], Y
    )
    assert not warnings_of(test.fit, X, Y)
    monkeypatch.setattr("covhomog.structure._common_axes.MOST_SWEEPS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        test.fit(X, Y)
    with pytest.raises(ValueError, match="one unit"):
        test.fit(X * [1, 1, 1e12], Y)


@each_kind
def test_awkward_data(kind, rng, monkeypatch):
    test = kind(n_resamples=19)
    with pytest.raises(ValueError, match=r"2 or more features.*HomogeneityTest"):
        test.fit(X[:, :1], Y)
    with pytest.raises(ValueError, match="only 1 group"):
        test.fit(X, 0 * Y)
    with pytest.raises(ValueError, match="constant within group 1"):
        test.fit(X * np.where(Y == 1, [[0], [1], [1]], 1).T, Y)
    singular = X.copy()
    singular[Y == 0, 2] = singular[Y == 0, 0]
    if kind is CorrelationTest:
        assert test.fit(singular, Y).pvalue_ == 0.05
    else:
        with pytest.raises(ValueError, match=r"linear function.*within group 0"):
            test.fit(singular, Y)
    assert 0 < test.fit(rng.integers(2, size=(93, 3)), Y).pvalue_ <= 1
    assert "heavier tails" in notes_of(kind(calibration="chi2"), t5(rng, 900, 3), labels([450] * 2))
    monkeypatch.setattr("covhomog._core.budget.LONGEST_WAIT", Budget(0.001))
    with pytest.raises(ValueError, match=r"limit of about 0\.001 seconds"):
        kind().fit(X, Y)


def mostly_zero(rng, n):
    amounts = np.exp(2 * rng.normal(size=(n, 2))) * (rng.random((n, 1)) < 24 / n)
    return np.column_stack([rng.normal(size=n), amounts])


def test_permutations_overrule_the_sandwich_on_columns_that_are_mostly_zero(rng):
    y, found = labels([4000, 1200]), []
    for seed in range(25):
        rows = mostly_zero(rng, len(y))
        if np.count_nonzero(rows[4000:, 1]) > 1:
            named = quietly(CorrelationTest(calibration="sandwich"), rows, y)
            if named.pvalue_ <= 0.01:
                found.append(quietly(CorrelationTest(random_state=seed), rows, y))
    assert len(found) >= 3
    assert np.mean([test.pvalue_ > 0.01 for test in found]) > 0.6
    overruled = max(found, key=lambda test: test.pvalue_)
    assert overruled.calibration_ == "permutation" and "refuted" in flat(overruled.notes_)
    assert overruled.pvalue_ == rank_pvalue(overruled.statistic_, overruled.null_distribution_)


def test_a_sandwich_that_the_permutations_bear_out_stands(rng):
    y = labels([4000, 1200])
    rows = rng.normal(size=(len(y), 3))
    rows[4000:, 1] += 0.3 * rows[4000:, 0]
    auto, named = (quietly(CorrelationTest(calibration=c), rows, y) for c in ("auto", "sandwich"))
    assert auto.pvalue_ == named.pvalue_ < 1e-6


@pytest.mark.parametrize("kind", [CorrelationTest, ProportionalityTest])
def test_heavy_tails_in_the_large_group_do_not_overrule_a_real_difference(kind, rng):
    y, ratios = labels([5000, 200]), []
    for seed in range(20):
        rows = t5(rng, len(y), 3)
        rows[5000:, 1] = 0.95 * rows[5000:, 1] + 0.3 * rows[5000:, 0]
        named = quietly(kind(calibration="sandwich"), rows, y).pvalue_
        if 0.001 < named <= 0.05:
            ratios.append(quietly(kind(random_state=seed), rows, y).pvalue_ / named)
    assert len(ratios) >= 5
    assert np.median(ratios) < 1.5


def test_the_spreads_of_the_resistant_fit_maximise_the_likelihood(rng):
    matrices = np.array([cov(rng.normal(size=(12, 3)) @ MIXING * (1 + g)) for g in range(2)])
    correlations = np.array([each / np.sqrt(np.outer(*[each.diagonal()] * 2)) for each in matrices])
    precision = np.linalg.inv(correlations.mean(axis=0))
    maps = fit_spreads(matrices[None], np.array([11, 11])).maps[0]

    def spreads(matrix):
        def deviance(logs):
            return np.exp(-logs) @ (precision * matrix) @ np.exp(-logs) + 2 * logs.sum()

        return np.exp(optimize.minimize(deviance, np.log(matrix.diagonal()) / 2).x)

    ratios = np.diagonal(maps[0] @ np.linalg.inv(maps[1]))
    np.testing.assert_allclose(ratios, spreads(matrices[1]) / spreads(matrices[0]), rtol=5e-3)


def test_default_correlation_test_where_a_column_nearly_repeats_others(rng):
    y, test = labels([25] * 5), CorrelationTest(n_resamples=19, random_state=rng)

    def draw(weight=1.0):
        parts = rng.exponential(size=(125, 3))
        total = parts @ [1, 1, 0] + np.where(y == 0, weight, 1) * parts[:, 2]
        return np.column_stack([parts, total + 0.02 * rng.normal(size=125)])

    assert rejection_rate(test, draw, y, 40) <= 0.15
    assert rejection_rate(test, lambda: draw(-1), y, 8) >= 0.75
