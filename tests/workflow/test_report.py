import re

import numpy as np
import pandas as pd
import pytest
from helpers import flat, labels, t5
from literal import homogeneity
from literal.common import holm, split
from scipy import linalg, stats

from covhomog import HomogeneityTest, check_homogeneity
from covhomog._calibration.resampling import Resampler
from covhomog._data.reading import read_rows
from covhomog._workflow import thresholds
from covhomog._workflow.report.effect import doubling_power
from covhomog._workflow.report.manova import pillai_size
from covhomog._workflow.report.measures import measure_effect

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")


def check(*args, **options):
    return check_homogeneity(*args, random_state=0, **options)


def test_iris(iris):
    X, y = iris
    report = check(X, y)
    expected = stats.combine_pvalues(homogeneity.combined_sandwich(split(X, y)))
    assert (report.rejected, report.pvalue) == (True, pytest.approx(expected.pvalue, 1e-6, 0))
    assert report.tests.statistic[:2].tolist() == pytest.approx([expected.statistic, 140.943050])
    covariances = [np.cov(X[y == g].T) for g in range(3)]
    ratio = max(linalg.eigvalsh(a, b)[-1] for a in covariances for b in covariances)
    assert (report.variance_ratio, report.variance_ratio_groups) == (pytest.approx(ratio), (2, 0))
    last = report.pairwise.iloc[-1]
    assert (last.group_a, last.group_b, last.reject) == (1, 2, True)
    lines = str(report).splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 88


def test_seed_gives_the_tests_own_result(uneven_iris):
    X, y = uneven_iris[0][20:], uneven_iris[1][20:]
    report = check(X, y)
    assert report.pvalue == HomogeneityTest(random_state=0).fit(X, y).pvalue_
    assert str(report) == str(check(X, y))


@pytest.mark.parametrize(("sizes", "p"), [([8, 8, 8], 4), ([200, 10], 3), ([10, 15], 60)])
def test_effect_is_unbiased_for_equal_groups(sizes, p, rng):
    samples = (read_rows(t5(rng, sum(sizes), p), labels(sizes), "raise")[0] for _ in range(300))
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
    assert "trivial" in report.recommendation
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


def test_html_keeps_labels_as_text(frame):
    frame = frame.replace({"west": "<b>$x$"}).rename(columns={"art": "<i>"})
    frame.loc[frame.school == "east", "<i>"] *= 5
    html = check(frame, "school")._repr_html_()
    assert "&lt;b&gt;$x$" in html
    assert "&lt;i&gt;" in html
    assert "<b>" not in html
    assert "<i>" not in html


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
    monkeypatch.setattr(thresholds, "MOST_PAIRS", 4)
    y = labels([60] * 5)
    pairs = check(rng.normal(size=(300, 2)) * np.where(y == 4, 4, 1)[:, None], y).pairwise
    assert (pairs.group_b.tolist(), pairs.reject.all()) == ([4] * 4, True)


def test_one_small_group_beside_a_large_one_is_too_small_to_tell(rng):
    assert "too small to tell" in check(rng.normal(size=(66, 2)), labels([60, 6])).recommendation
    assert doubling_power(np.array([2000, 5]), 2, 0, 0.05) < 0.5


def test_size_is_worded_as_a_typical_gap(rng):
    X = rng.normal(size=(20_000, 1)) * np.repeat([1, np.sqrt(3)], 10_000)[:, None]
    # The variances 1 and 3 are each 50 % from their average.
    assert re.search(r"typically (49|5[01]) % from", flat(check(X, labels([10_000] * 2))))


def test_very_many_groups_need_no_table_of_all_pairs(rng, monkeypatch):
    y = labels([12] * 30)
    X = rng.normal(size=(360, 2)) * np.where(y == 7, 5, 1)[:, None]
    data = read_rows(X, y, "raise")[0]
    monkeypatch.setattr(thresholds, "MOST_PAIRS", 5)
    effect = measure_effect(data)[0]
    monkeypatch.setattr(thresholds, "MOST_PAIRED_GROUPS", 10)
    again, pairs = measure_effect(data)
    assert again == pytest.approx(effect)
    assert [7 in pair for pair in pairs] == [True] * 5
