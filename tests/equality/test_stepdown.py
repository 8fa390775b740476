import numpy as np
import pandas as pd
import pytest
from helpers import labels, notes_of, power, quietly, rejection_rate, t5
from literal import stepdown
from literal.common import split
from scipy import stats

from covhomog import StepDownTest

MIXED = {"variances": ["control", "all_pairs", "successive"], "coefficients": ["successive"] * 2}


def test_iris_statistics(iris):
    test = StepDownTest().fit(*iris)
    pair = test.comparisons_.query("group_a == 0 and group_b == 1").groupby("kind").statistic
    first = [next(stepdown.comparisons(split(*iris), step)) for step in range(4)]
    np.testing.assert_allclose(pair.get_group("variance"), [ratio[0] for ratio, _ in first])
    np.testing.assert_allclose(pair.get_group("coefficient"), np.hstack([t**2 for _, t in first]))
    assert (len(test.steps_), len(test.comparisons_)) == (7, 30)
    np.testing.assert_allclose(test.steps_.level, 1 - 0.95 ** (1 / 7))
    assert test.pvalue_ == pytest.approx(1 - (1 - test.statistic_) ** 7, rel=1e-5)
    assert "assume equal residual variances" in test.notes_[0]


def test_two_equal_groups_of_one_feature_are_the_f_test(rng):
    X = rng.normal(size=(40, 1))
    test, ratio = StepDownTest().fit(X, labels([20, 20])), X[:20].var() / X[20:].var()
    assert test.pvalue_ == pytest.approx(2 * stats.f.sf(max(ratio, 1 / ratio), 19, 19))
    row = test.comparisons_.iloc[0]
    assert [row.lower, row.upper] == pytest.approx(ratio / stats.f.isf([0.025, 0.975], 19, 19))


def test_coefficients_are_in_the_users_units(frame):
    frame["art"] *= 1e30
    rows = StepDownTest(order=["art", 0, "maths"]).fit(frame, "school").comparisons_
    row = rows.query("feature == 'verbal' and kind == 'coefficient'").iloc[0]
    east, north = (frame[frame.school == name] for name in (row.group_a, row.group_b))
    slopes = [stats.linregress(group.art, group.verbal).slope for group in (east, north)]
    assert (row.predictor, row.estimate) == ("art", pytest.approx(slopes[0] - slopes[1], 1e-9, 0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alternative": "successive", "limits": "locally_unbiased"},
        {"alternative": "control", "control": 2},
        {"alternative": MIXED, "control": 0},
        {"calibration": "permutation", "n_resamples": 99, "random_state": 0},
    ],
)
def test_intervals_decisions_and_pvalues_agree(options, rng):
    y, seen = labels([12, 30, 20]), set()
    for _ in range(12):
        X = rng.normal(size=(62, 3))
        X[y == 1] = X[y == 1] @ (np.eye(3) + 0.3 * rng.normal(size=(3, 3)))
        test = quietly(StepDownTest(alpha=0.1, **options), X, y)
        rows = test.comparisons_
        null = np.where(rows.kind == "variance", 1, 0)
        assert rows.reject.equals((rows.lower > null) | (rows.upper < null))
        assert test.steps_.reject.equals(test.steps_.pvalue < test.steps_.level)
        assert (test.pvalue_ <= 0.1) == rows.reject.any() == (test.first_rejection_ is not None)
        seen.add(rows.reject.any())
    assert seen == {True, False}


def test_interval_touches_its_null_value_at_the_rows_pvalue(uneven_iris):
    rows = StepDownTest().fit(*uneven_iris).comparisons_
    for index, row in rows[rows.pvalue.between(1e-4, 0.5)].groupby("kind").head(2).iterrows():
        again = StepDownTest(alpha=row.pvalue).fit(*uneven_iris).comparisons_.loc[index]
        null = 1 if row.kind == "variance" else 0
        assert min(abs(again.lower - null), abs(again.upper - null)) < 1e-7


def test_label_names_do_not_matter(uneven_iris):
    X, y = uneven_iris
    plain, renamed = (StepDownTest().fit(X, g).steps_.pvalue for g in (y, np.array([2, 0, 1])[y]))
    np.testing.assert_allclose(plain, renamed, rtol=1e-8)


def test_planted_difference_is_found_and_described(frame):
    frame.loc[frame.school == "west", "maths"] *= 3
    test = quietly(StepDownTest(alternative="control", control="east"), frame, "school")
    found = test.comparisons_.query("reject")[["feature", "kind", "group_a", "group_b"]]
    assert found.to_numpy().tolist() == [["maths", "variance", "west", "east"]]
    assert test.first_rejection_ == "variance of maths"
    sentence = "'maths' varies more in group 'west' than in 'east', given 'verbal'"
    assert sentence in " ".join(test.summary().split())


def test_successive_groups_follow_the_categories(frame):
    frame["school"] = pd.Categorical(frame.school, ["west", "east", "north"])
    rows = StepDownTest(alternative="successive").fit(frame, "school").comparisons_
    assert rows[["group_a", "group_b"]][:2].to_numpy().tolist() == [
        ["west", "east"],
        ["east", "north"],
    ]


def test_heavy_tails_warn_and_permutation_holds_the_level(rng):
    y = labels([40] * 3)
    assert "permutation" in notes_of(StepDownTest(), t5(rng, 1200, 3), labels([400] * 3))
    test = StepDownTest(calibration="permutation", n_resamples=39, random_state=0)
    assert 0.02 < rejection_rate(test, lambda: t5(rng, 120, 2), y, 300) < 0.09
    assert min(power(test, lambda: t5(rng, 120, 2), y, 30, f) for f in (1 / 6, 6)) > 0.6


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"alternative": "control"}, "'east', 'north' or 'west'"),
        ({"alternative": "control", "control": "West"}, "Did you mean 'west'"),
        ({"order": ["art", "math", "verbal"]}, "Did you mean 'maths'"),
        ({"order": ["art"]}, "leaves out or repeats 'verbal' and 'maths'"),
        ({"alternative": {"variances": ["control"]}}, "3 names"),
        ({"alternative": "pairs"}, "'all_pairs'"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"limits": "locally_unbiased"}, "equal size"),
        ({"calibration": "permutation", "n_resamples": 9}, "at least 19"),
    ],
)
def test_bad_arguments(options, phrase, frame):
    with pytest.raises(ValueError, match=phrase):
        StepDownTest(**options).fit(frame[1:], "school")


def test_too_many_comparisons(rng):
    with pytest.raises(ValueError, match="limit is 40,000"):
        StepDownTest().fit(rng.normal(size=(2000, 20)), labels([40] * 50))


def test_a_date_names_the_control_group(frame):
    frame["school"] = pd.to_datetime(
        frame.school.map({"east": "2020", "west": "2021", "north": "2022"})
    )
    test = StepDownTest(alternative="control", control="2021-01-01").fit(frame, "school")
    assert set(test.comparisons_.group_b) == {pd.Timestamp("2021")}


@pytest.mark.parametrize("wider", ["a", "b"])
def test_findings_name_the_more_variable_group_first(wider):
    matrices = {name: np.eye(1) * (5 if name == wider else 1) for name in "ab"}
    summary = " ".join(StepDownTest().fit_summaries(matrices, [40, 40]).summary().split())
    assert f"varies more in group '{wider}'" in summary
    assert "its variance is 5 times as large" in summary


def test_the_bounded_search_finds_the_same_limits(rng, monkeypatch):
    X, y = rng.normal(size=(100, 1)), labels([8, 30, 12, 40, 10])
    test = StepDownTest(alternative="successive", limits="locally_unbiased")
    full = quietly(test, X, y)
    monkeypatch.setattr("covhomog.equality._stepdown.estimator.FULL_SEARCH_WORK", 0)
    quick = quietly(test, X, y)
    np.testing.assert_allclose(quick.comparisons_.upper, full.comparisons_.upper, rtol=1e-5)
    assert "To bound the work" in quick.notes_[0]
