import re

import numpy as np
import pandas as pd
import pytest
from helpers import flat, labels, quietly, t5
from literal import studentized
from literal.common import holm, split
from scipy import linalg, stats
from sklearn.base import clone

import covhomog as ch
from covhomog import HomogeneityTest, check_homogeneity
from covhomog._core.budget import Budget
from covhomog._core.resampling import Resampler
from covhomog._reading.roles import resolve_roles
from covhomog._reading.rows import read_rows
from covhomog._utils.notes import Notes
from covhomog.report._finding.effect_size import doubling_power, measure_effect
from covhomog.report._finding.manova import measure_manova, pillai_size
from covhomog.report._finding.ratio import measure_ratio

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")


def check(*args, **options):
    return check_homogeneity(*args, random_state=0, **options)


def test_iris(iris):
    X, y = iris
    report = check(X, y)
    assert report.rejected and report.pvalue < 1e-10
    assert report.test.parts_.statistic.tolist() == pytest.approx(studentized.parts(split(X, y)))
    assert report.tests.statistic[:2].tolist() == pytest.approx(
        [report.test.statistic_, 140.943050]
    )
    covariances = [np.cov(X[y == g].T) for g in range(3)]
    ratio = max(linalg.eigvalsh(a, b)[-1] for a in covariances for b in covariances)
    assert (report.variance_ratio, report.variance_ratio_groups) == (pytest.approx(ratio), (2, 0))
    last = report.pairwise.iloc[-1]
    assert (last.group_a, last.group_b, last.reject) == (1, 2, True)
    lines = str(report).splitlines()
    assert len(lines) <= 25
    assert max(map(len, lines)) <= 100


def test_seed_gives_the_tests_own_result(uneven_iris):
    X, y = uneven_iris[0][20:], uneven_iris[1][20:]
    report = check(X, y)
    assert report.pvalue == HomogeneityTest(random_state=0).fit(X, y).pvalue_
    assert str(report) == str(check(X, y))


@pytest.mark.parametrize(("sizes", "p"), [([8, 8, 8], 4), ([200, 10], 3), ([10, 15], 60)])
def test_effect_is_unbiased_for_equal_groups(sizes, p, rng):
    samples = (
        read_rows(resolve_roles(t5(rng, sum(sizes), p), labels(sizes)), "raise").data
        for _ in range(300)
    )
    effects = np.array([measure_effect(data)[0] for data in samples])
    assert abs(effects[:, :2].sum(axis=1).mean()) < 0.1 * effects[:, 2:].sum(axis=1).mean()


@pytest.mark.parametrize(
    ("second", "difference", "effect_size"),
    [
        ([2, 2], "scale", 1 / 9),
        ([1.5, 0.5], "shape", (1 / 25 + 1 / 9) / 2),
        ([3, 1], "both", 1 / 8),
    ],
)
def test_scale_or_shape(second, difference, effect_size, rng):
    X = rng.normal(size=(20_000, 2)) * np.repeat(np.sqrt([[1, 1], second]), 10_000, axis=0)
    report = check(X, labels([10_000] * 2))
    assert (report.difference, report.effect_size) == (difference, pytest.approx(effect_size, 0.15))


def test_trivial_difference_in_many_rows(rng):
    X, y = rng.normal(size=(400_000, 3)), labels([200_000] * 2)
    X[y == 1] *= 1.01
    report = check(X, y)
    assert report.rejected
    assert (report.conclusion, report.pattern) == ("trivial", "proportional")
    assert "subset" in report.notes[0]


def test_manova_size_agrees_with_manova_on_rows(rng):
    sizes, spreads = np.array([30, 12, 8]), np.array([[1, 1], [1, 2], [3, 2]])
    rows = rng.normal(size=(4000, 50, 2)) * np.repeat(spreads, sizes, axis=0)
    total = rows - rows.mean(axis=1, keepdims=True)
    within = np.hstack([g - g.mean(1, keepdims=True) for g in np.split(rows, [30, 42], axis=1)])
    v = 2 - np.trace(np.linalg.solve(total.mT @ total, within.mT @ within), axis1=1, axis2=2)
    expected = np.mean(stats.f.sf(94 / 4 * v / (2 - v), 4, 94) < 0.05)
    covariances = np.array([np.diag(spread**2.0) for spread in spreads])
    found = pillai_size(covariances, sizes, 0.05, Resampler(20_000, rng))
    assert found == pytest.approx(expected, abs=0.025)
    assert expected > 0.2


def test_says_why_box_disagrees(rng):
    report = check(t5(rng, 600, 5), labels([200] * 3))
    assert report.tests.rejected.tolist()[:2] == [False, True]
    assert "heavy tails" in report.disagreement


def test_names_the_outliers_that_hide_a_difference(frame, rng):
    frame.index = [f"pupil {i}" for i in range(90)]
    frame.loc[frame.school == "west", ["verbal", "maths", "art"]] *= 4
    frame.iloc[:9, :3] = rng.normal(size=(9, 3)) * [9000, 3000, 1000]
    report = check(frame.groupby("school"))
    assert sorted(report.outliers[:9]) == list(frame.index[:9])
    assert f"'{report.outliers[0]}'" in report.disagreement
    assert "outliers" in report.recommendation


def test_small_groups_are_too_small_to_tell(rng):
    report = check(rng.normal(size=(14, 3)), labels([11, 3]))
    assert "too small to tell" in report.recommendation
    assert "needs at least 4" in report.tests.note["BoxMTest"]
    assert report.tests.rejected.isna().tolist() == [False, True, True]


def test_wide_data(rng):
    X, y = rng.normal(size=(45, 80)), labels([15] * 3)
    X[y == 2] *= 2
    report = check(X, y)
    assert (report.tests.index[0], report.difference) == ("HighDimensionalTest", "scale")
    assert report.pairwise.reject.tolist() == [False, True, True]
    assert np.isnan(report.manova_size)


def test_a_wide_verdict_in_stages_searches_for_its_differences_once(monkeypatch):
    stages, searches = [], []
    for step, calls in [("_test", stages), ("_finish", searches)]:
        original = getattr(ch.HighDimensionalTest, step)

        def counted(test, *arguments, original=original, calls=calls):
            calls.append(test)
            return original(test, *arguments)

        monkeypatch.setattr(ch.HighDimensionalTest, step, counted)
    X = np.random.default_rng(1).normal(size=(20, 120))
    X[10:] *= 13 / 12  # a close call, which takes several stages
    verdict = check(X, labels([10, 10])).test
    assert stages.count(verdict) > 1
    assert searches.count(verdict) == 1
    assert len(verdict.largest_differences_) > 0


def test_bad_input_is_an_error(frame):
    with pytest.raises(ValueError, match="linear function"):
        check(frame.assign(total=frame.art + frame.maths), "school")
    with pytest.raises(ValueError, match="omit"):
        check(pd.concat([frame, frame[:1].assign(art=np.nan)]), "school")


@pytest.mark.parametrize("p", [5, 20, 37, 60])
def test_a_scale_difference_reads_as_one_at_any_width(p, rng):
    report = check(rng.normal(size=(40, p)) * np.repeat([5, 1], 20)[:, None], labels([20, 20]))
    assert (report.difference, report.effect_size > 0.3) == ("scale", True)


def test_pairs_are_adjusted_by_holms_method(rng):
    y = labels([60, 70, 80, 90])
    X = rng.normal(size=(300, 2)) * np.array([1, 1.1, 1.35, 1.6])[y, None]
    report = check(X, y)
    pairs = report.pairwise
    np.testing.assert_allclose(
        pairs.pvalue, np.maximum(holm(list(pairs.raw_pvalue)), report.pvalue)
    )
    assert pairs.reject.tolist() == (pairs.pvalue <= 0.05).tolist()
    assert (pairs.pvalue > 1.5 * pairs.raw_pvalue).sum() >= 3


def test_ratio_of_single_features_names_the_more_variable_group_first(rng):
    X, y = rng.normal(size=(20, 30)), labels([10, 10])
    X[:10, 7] *= 30
    report = check(X, y)
    assert (report.variance_ratio_groups, report.variance_ratio_features) == ((0, 1), [7])
    assert report.variance_ratio == pytest.approx(X[:10, 7].var() / X[10:, 7].var())


def test_the_most_different_pairs_are_kept(rng, monkeypatch):
    monkeypatch.setattr("covhomog.report._finding.effect_size.MOST_PAIRS", 4)
    y = labels([60] * 5)
    pairs = check(rng.normal(size=(300, 2)) * np.where(y == 4, 4, 1)[:, None], y).pairwise
    assert (pairs.group_b.tolist(), pairs.reject.all()) == ([4] * 4, True)


@pytest.mark.parametrize("n_kept", [10, 4])
def test_holm_counts_every_pair_of_groups(n_kept, rng, monkeypatch):
    """The pairs that are kept were picked from all ten, so all ten count."""
    monkeypatch.setattr("covhomog.report._finding.effect_size.MOST_PAIRS", n_kept)
    y = labels([200] * 5)
    report = check(rng.normal(size=(1000, 2)) * np.array([1, 1, 1.1, 1.25, 1.5])[y, None], y)
    pairs = report.pairwise.sort_values("raw_pvalue")
    expected = np.maximum.accumulate(pairs.raw_pvalue * np.arange(10, 10 - n_kept, -1))
    assert len(pairs) == n_kept
    assert ((expected > report.pvalue) & (expected < 1)).sum() >= 3
    np.testing.assert_allclose(pairs.pvalue, expected.clip(report.pvalue, 1))


def test_one_small_group_beside_a_large_one_is_too_small_to_tell(rng):
    assert "too small to tell" in check(rng.normal(size=(66, 2)), labels([60, 6])).recommendation
    assert doubling_power(np.array([2000, 5]), 2, 0, 0.05) < 0.5


def test_size_is_worded_as_a_typical_gap(rng):
    X = rng.normal(size=(20_000, 1)) * np.repeat([1, np.sqrt(3)], 10_000)[:, None]
    # The variances 1 and 3 are each 50 % from their average.
    assert re.search(r"groups' average by (49|5[01]) %", flat(check(X, labels([10_000] * 2))))


def test_very_many_groups_need_no_table_of_all_pairs(rng, monkeypatch):
    y = labels([12] * 30)
    X = rng.normal(size=(360, 2)) * np.where(y == 7, 5, 1)[:, None]
    data = read_rows(resolve_roles(X, y), "raise").data
    monkeypatch.setattr("covhomog.report._finding.effect_size.MOST_PAIRS", 5)
    effect = measure_effect(data)[0]
    monkeypatch.setattr("covhomog.report._finding.effect_size.MOST_SEARCHED_GROUPS", 10)
    again, pairs = measure_effect(data)
    assert again == pytest.approx(effect)
    assert [7 in pair for pair in pairs] == [True] * 5


def test_tables_of_features_and_correlations(iris):
    report, groups = check(*iris), split(*iris)
    table = report.features
    # R's heplots 1.8.1.
    np.testing.assert_allclose(table.statistic, [6.3527200, 0.5902116, 19.480339, 19.892439], 1e-7)
    raw = [stats.levene(*(group[:, j] for group in groups)).pvalue for j in range(4)]
    np.testing.assert_allclose(table[["raw_pvalue", "pvalue"]].T, [raw, holm(raw)])
    deviations = np.array([group.std(axis=0, ddof=1) for group in groups])
    np.testing.assert_allclose(table[["sd_0", "sd_1", "sd_2"]].T, deviations)
    np.testing.assert_allclose(table.ratio, (deviations.max(axis=0) / deviations.min(axis=0)) ** 2)
    first = report.correlations.iloc[0]
    assert (first.feature_a, first.feature_b) == (0, 2)
    np.testing.assert_allclose(
        first[["r_0", "r_1", "r_2"]], [np.corrcoef(g.T)[0, 2] for g in groups]
    )
    assert report.normality.parts_.statistic["skewness"] == pytest.approx(31.848063)


@pytest.mark.parametrize(
    ("mixing", "pattern"),
    [
        ([[1, 0], [0, 1]], "equal"),
        ([[2, 0], [0, 2]], "proportional"),
        ([[2, 0], [0, 1]], "same correlations"),
        ([[1, 1], [0, 1]], "unrelated"),
    ],
)
def test_pattern(mixing, pattern, rng):
    X = rng.normal(size=(100, 2))
    assert check(np.vstack([X, X @ mixing]), labels([100, 100])).pattern == pattern


def test_mixed_evidence_never_advises_pooling(rng):
    y = labels([200, 200])
    X = rng.normal(size=(400, 2)) * np.where(y, 1.6, 1)[:, None]
    X[:4] *= 15  # they make up for the first group's smaller spread
    report = check(X, y)
    assert (report.rejected, report.conclusion) == (False, "mixed")
    assert "Do not assume equal covariance matrices: the robust test" in report.recommendation
    assert "Pooling is reasonable" not in report.recommendation
    assert "mixed" in report.plot().get_suptitle()
    assert "cannot be assumed" in report.paragraph()
    assert report.pattern != "equal"


@pytest.mark.parametrize(("sizes", "p", "spread"), [([20] * 6, 20, 1), ([60, 15], 5, 3)])
def test_manova_size_is_not_noise(sizes, p, spread, rng, monkeypatch):
    monkeypatch.setattr("covhomog.report._finding.manova.SIMULATIONS", 500)
    y, matrices = labels(sizes), np.array([np.eye(p)] * (len(sizes) - 1) + [spread * np.eye(p)])
    samples = rng.normal(size=(10, len(y), p)) * np.where(y == y[-1], spread**0.5, 1)[:, None]
    found = [
        measure_manova(read_rows(resolve_roles(X, y), "raise").data, 0.05, rng, Notes())
        for X in samples
    ]
    truth = pillai_size(matrices, np.array(sizes), 0.05, Resampler(3000, rng))
    assert np.mean(found) == pytest.approx(truth, rel=0.25)


def test_scores_are_not_called_outliers(rng):
    rows = rng.normal(size=(1200, 2)) + rng.normal(size=(1200, 1))
    report = check(np.digitize(rows, [0, 1, 1.8, 2.6]), np.arange(1200) % 2)
    assert report.outliers == []
    assert "outliers" not in report.recommendation + report.disagreement
    assert "tied" in report.tests.note["RobustLRTest"] and "tied" in str(report)


def test_a_pair_is_tested_on_the_features_that_vary_in_it(rng):
    y = labels([30] * 3)
    X = rng.normal(size=(90, 4)) * np.where(y == 1, 4, 1)[:, None]
    X[y < 2, 2], X[y < 2, 3] = 7, X[y < 2, :2].sum(axis=1)
    report = check(X, y)
    assert report.pairwise.reject.tolist() == [True] * 3
    assert "In 1 pair" in report.notes[0]


def test_an_untested_pair_is_not_counted_as_equal(rng):
    y = labels([30] * 3)
    report = check(rng.normal(size=(90, 2)) * (y == 2)[:, None], y)
    assert report.pairwise.reject.isna().tolist() == [True, False, False]
    assert "All 2 tested pairs of groups differ. 1 more could not be tested" in flat(report)


def test_features(frame):
    extra = frame.assign(town="Ayr")[["school", "town", "verbal", "maths", "art"]]
    expected = check(frame[["art", "verbal", "school"]], "school").pvalue
    for features in (["art", "verbal"], [4, 2]):
        report = check(extra, "school", features=features)
        assert (report.pvalue, list(report.features.index)) == (expected, ["art", "verbal"])
    for features, message in [
        (["Art"], "mean 'art'"),
        (["school"], "another argument"),
        ([], "one or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            check(extra, "school", features=features)


@pytest.mark.parametrize(
    ("test", "rows"),
    [
        (ch.BoxMTest(calibration="f"), "BoxMTest HomogeneityTest RobustLRTest"),
        (ch.RobustLRTest(n_resamples=19), "RobustLRTest HomogeneityTest BoxMTest"),
        (ch.HomogeneityTest(method="wald"), "HomogeneityTest BoxMTest RobustLRTest"),
        (ch.ScatterRankTest(), "ScatterRankTest HomogeneityTest BoxMTest RobustLRTest"),
        (ch.StepDownTest(), "StepDownTest HomogeneityTest BoxMTest RobustLRTest"),
    ],
)
def test_the_users_test_decides(test, rows, iris):
    report = check(*iris, test=test)
    assert list(report.tests.index) == rows.split()
    assert report.pvalue == quietly(clone(test).set_params(random_state=0), *iris).pvalue_
    assert not hasattr(test, "pvalue_")
    assert "differ" in str(report) and "{" not in report.paragraph()


def test_a_test_of_something_else_cannot_decide(iris):
    for test in (ch.CorrelationTest(), ch.SphericityTest(), ch.MeansTest()):
        with pytest.raises((ValueError, TypeError), match="HomogeneityTest"):
            check(*iris, test=test)


def test_a_tiny_alpha_does_not_make_a_pattern_fit(iris, monkeypatch):
    monkeypatch.setattr("covhomog.base._decision.MOST_RESAMPLES", 400)
    report = check(*iris, alpha=1e-6)
    assert (report.conclusion, report.pattern) == ("differ", "unrelated")


@pytest.mark.parametrize(("spread", "n_resamples"), [(1, 59), (1.5, 99), (4, 19)])
def test_a_slow_robust_test_goes_on_only_in_a_close_case(spread, n_resamples, rng, monkeypatch):
    monkeypatch.setattr("covhomog.report._finding.robust.ROBUST_FIRST_BUDGET", Budget(0))
    monkeypatch.setattr("covhomog.report._finding.robust.REFIT_RESAMPLES", 99)
    X, y = rng.normal(size=(120, 2)), labels([60, 60])
    X[60:] *= spread
    robust = check(X, y)._evidence.others[-1].test
    assert len(robust.null_distribution_) == n_resamples


@pytest.mark.parametrize(("k", "p", "n"), [(2, 6, 60), (5, 2, 30), (3, 4, 3)])
def test_manova_on_equal_matrices_has_its_level(k, p, n, rng):
    size = pillai_size(np.array([np.eye(p)] * k), np.full(k, n), 0.05, Resampler(40_000, rng))
    assert size == pytest.approx(0.05, abs=0.005 if n > p else 0.02)


@pytest.mark.parametrize("part", ["EquivalenceTest", "MardiaTest", "BoxMTest", "ScatterRankTest"])
def test_a_bug_in_a_part_is_raised(part, frame, monkeypatch):
    def broken(*arguments):
        raise ValueError("shapes do not broadcast")

    monkeypatch.setattr(getattr(ch, part), "_test", broken)
    with pytest.raises(ValueError, match="broadcast"):
        check(frame, "school")


def test_equivalence_says_why_it_was_not_tested(frame):
    frame.loc[frame.school == "east", "art"] = 1.5
    report = check(frame, "school")
    assert report.equivalence is None
    assert any("Equivalence was not tested" in note and "'art'" in note for note in report.notes)


@pytest.mark.parametrize("group", [0, 2])
def test_one_vast_group_does_not_overflow(group, rng):
    y = np.arange(120) % 3
    report = check(rng.normal(size=(120, 3)) * np.where(y == group, 1e100, 1)[:, None], y)
    assert 1e199 < report.equivalence.ratio_interval_[0] < report.equivalence.ratio_ < 1e201


@pytest.mark.parametrize("k", [3, 8])
def test_a_rough_pvalue_of_a_pair_follows_its_own_test(k, rng):
    y = labels([40] * k)
    X = rng.normal(size=(40 * k, 3))
    report = check(X, y)
    own = [
        HomogeneityTest(n_resamples=199, random_state=0).fit(X[rows], y[rows]).pvalue_
        for rows in (np.isin(y, pair) for pair in report.pairwise.iloc[:, :2].to_numpy())
    ]
    assert not report.rejected
    assert np.abs(report.pairwise.raw_pvalue - own).mean() < 0.1


def test_a_pair_needs_only_holms_level_once_the_clear_ones_reject(rng):
    y = labels([30] * 5)
    X = np.tile(rng.normal(size=(30, 2)), (5, 1)) * np.array([1, 1.45, 9, 70, 500])[y, None]
    pairs = check(X, y).pairwise
    assert pairs.reject.all()
    assert 0.05 / 10 < pairs.raw_pvalue[0] <= 0.05


def test_skewed_data_spend_no_resamples_on_a_robust_test_that_is_in_doubt(rng):
    y = labels([300, 300])
    report = check(rng.lognormal(size=(600, 5)) * 1.2 ** y[:, None], y)
    assert "skewed" in report.tests.note["RobustLRTest"]
    assert len(report._evidence.others[-1].test.null_distribution_) == 19


def test_chance_comes_from_the_users_own_tails(rng):
    y, ratios = labels([150, 50]), []
    for _ in range(40):
        data = read_rows(resolve_roles(rng.lognormal(size=(200, 4)), y), "raise").data
        found = measure_ratio(data, rng)
        ratios.append([found.ratios[0], found.median_by_chance])
    observed, chance = np.transpose(ratios)
    assert 0.3 <= np.mean(observed > chance) <= 0.7


def test_chance_in_large_groups_falls_as_the_root_of_their_size(rng, monkeypatch):
    monkeypatch.setattr("covhomog.report._finding.ratio.CHANCE_ROWS", 200)
    data = read_rows(resolve_roles(rng.normal(size=(6000, 1)), labels([3000, 3000])), "raise").data
    expected = np.log(stats.f.ppf(0.75, 2999, 2999))
    assert np.log(measure_ratio(data, rng).median_by_chance) == pytest.approx(expected, rel=0.25)


def test_directions(iris):
    report, groups = check(*iris), split(*iris)
    larger, smaller = (np.cov(groups[g].T) for g in report.variance_ratio_groups)
    ratios, vectors = linalg.eigh(larger, smaller)
    np.testing.assert_allclose(report.directions["ratio"], ratios[::-1])
    rows = np.vstack([groups[g] - groups[g].mean(axis=0) for g in report.variance_ratio_groups])
    correlations = np.corrcoef(rows @ vectors[:, ::-1], rows, rowvar=False)[:4, 4:]
    np.testing.assert_allclose(report.directions[[0, 1, 2, 3]].abs(), np.abs(correlations))


def test_single_features_stand_in_for_directions_on_wide_data(rng):
    X = pd.DataFrame(rng.normal(size=(20, 600))).rename(columns={0: "ratio"})
    report = check(X, y := labels([10, 10]))
    a, b = (X[y == g].var() for g in report.variance_ratio_groups)
    ratios = np.sort(a / b)[::-1]
    np.testing.assert_allclose(report.directions["ratio"], [*ratios[:5], *ratios[-5:]])
    assert report.directions.iloc[0][(a / b).idxmax()] == pytest.approx(1)
    r = [np.corrcoef(X[y == g].T) for g in (0, 1)]
    gaps = np.abs(np.arctanh(np.triu(r[0], 1)) - np.arctanh(np.triu(r[1], 1)))
    first = report.correlations.iloc[0]
    assert (first.r_0, first.r_1) == pytest.approx([each.flat[gaps.argmax()] for each in r])
