"""fit_summaries and partial_fit give the answer of fit on the rows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import each, printed, quietly, warnings_of
from literal import box
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from covhomog import BoxMTest, SchottWaldTest, StepDownTest

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")

STREAMING = [
    BoxMTest(),
    *(SchottWaldTest(assume=a) for a in ("normal", "elliptical", "heterokurtic")),
]
GOOD = np.array([[2.0, 1], [1, 3]])


@each([*STREAMING, StepDownTest(alternative="successive")])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # from pandas, for the unused category
@pytest.mark.parametrize("form", ["groupby", "arrays", "frames", "dict"])
def test_summaries_agree_with_rows(test, form, frame):
    frame = frame[7:].astype({"school": pd.CategoricalDtype(["west", "none", "east", "north"])})
    if form != "groupby":
        frame = frame.astype({"school": str})
    whole = quietly(test, frame, "school")
    grouped, names = frame.groupby("school", observed=False), whole.groups_
    kappas = pd.Series(whole.group_kappas_, names)
    tables = [grouped.get_group(name).drop(columns="school").cov() for name in names]
    covariances, sizes, groups = {
        "groupby": lambda: (grouped.cov(), grouped.size()[::-1], None),
        "arrays": lambda: (whole.covariances_[::-1], whole.group_sizes_[::-1], names[::-1]),
        "frames": lambda: (
            [tables[0], tables[1].iloc[::-1, ::-1], tables[2]],
            grouped.size(),
            None,
        ),
        "dict": lambda: (dict(zip(names, tables, strict=True)), grouped.size().to_dict(), None),
    }[form]()
    test = clone(test).fit_summaries(covariances, sizes, groups=groups, kappas=kappas)
    assert (test.statistic_, test.pvalue_) == pytest.approx((whole.statistic_, whole.pvalue_))
    assert list(test.groups_) == list(names)


def test_summaries_of_crossed_groups(frame):
    grouped = frame.assign(year=np.repeat([2, 1], 45)).groupby(["school", "year"])
    test = BoxMTest().fit_summaries(grouped.cov(), grouped.size())
    assert test.m_ == pytest.approx(BoxMTest().fit(grouped).m_)
    assert (test.groups_[0], list(test.feature_names_in_)) == (
        ("east", 1),
        ["verbal", "maths", "art"],
    )


def test_printed_matrices():
    test = BoxMTest(calibration="f").fit_summaries([np.eye(2), np.diag([9, 4])], [10, 10])
    dfs = np.array([9, 9])
    expected = box.pvalues(box.m_of([np.eye(2), np.diag([9, 4])], dfs), dfs, 2)["f"]
    assert test.pvalue_ == pytest.approx(expected)
    BoxMTest().fit_summaries([[[1.21, 0.35], [0.36, 0.87]], GOOD], [30, 30])


@pytest.mark.parametrize(
    ("second", "sizes", "phrase"),
    [
        ([[2, 1], [0, 3]], [9, 9], "'b' is not symmetric"),
        ([[1, 2], [2, 1]], [9, 9], "'b' is not positive definite"),
        ([[1, 0], [0, -1]], [9, 9], "'b' is not positive definite"),
        ([[1, np.nan], [np.nan, 1]], [9, 9], "'b' holds NaN"),
        ([[1], [0.5, 1, 2]], [9, 9], "'b' must be a full 2 x 2"),
        (GOOD * 1j, [9, 9], "complex"),
        (np.eye(3), [9, 9], "'b' has shape"),
        (GOOD, [9, 2], "'b' has 2 rows"),
        (GOOD, [9, 9.5], "'b' is 9.5"),
        (GOOD, [9], "2 matrices but 1 sizes"),
        (GOOD, {"a": 9, "c": 9}, "same labels"),
    ],
)
def test_bad_summaries(second, sizes, phrase):
    with pytest.raises(ValueError, match=phrase):
        BoxMTest().fit_summaries([GOOD, second], sizes, groups=["a", "b"])


@each([SchottWaldTest(), SchottWaldTest(assume="general"), BoxMTest(calibration="bootstrap")])
def test_options_that_need_more_than_summaries(test):
    with pytest.raises(ValueError, match=r"kappas=|needs the rows"):
        test.fit_summaries([GOOD, GOOD], [9, 9])


@each(STREAMING)
@pytest.mark.parametrize("step", [1, 7, 200])
def test_chunks_agree_with_fit(test, step, rng):
    X = rng.standard_t(5, (240, 3)) + 1e6
    y = np.array([*rng.choice(["m", "z"], 200), *["a"] * 40])
    whole, test = quietly(test, X, y), clone(test)
    for start in range(0, 240, step):
        test.partial_fit(X[start : start + step], y[start : start + step])
    for name in ["statistic_", "pvalue_", "covariances_", "group_kappas_"]:
        np.testing.assert_allclose(getattr(test, name), getattr(whole, name), rtol=1e-9)
    assert list(test.groups_) == ["a", "m", "z"]


def test_no_result_yet_gives_the_reason(iris):
    X, y = iris
    test = pickle.loads(pickle.dumps(BoxMTest().partial_fit(X[:50], y[:50])))
    with pytest.raises(NotFittedError, match="only 1 group"):
        test.summary()
    assert not hasattr(test.partial_fit(X[50:52], y[50:52]), "pvalue_")
    with pytest.raises(NotFittedError, match="1 has 2 rows"):
        _ = test.statistic_
    assert test.partial_fit(X[52:], y[52:]).m_ == pytest.approx(146.663249)


def test_new_small_group_withdraws_the_result(iris):
    X, y = iris
    test = BoxMTest().fit(X[:100], y[:100]).partial_fit(X[100:101], y[100:101])
    assert not hasattr(test, "pvalue_")
    assert test.partial_fit(X[101:], y[101:]).m_ == pytest.approx(146.663249)


def test_inadmissible_kurtosis_holds_no_result(rng):
    test = SchottWaldTest().partial_fit(rng.random((400, 5)), np.arange(400) % 2)
    with pytest.raises(NotFittedError, match="inadmissible"):
        _ = test.pvalue_


def test_refused_chunk_changes_nothing(frame):
    test = BoxMTest().partial_fit(frame[:60], "school")
    before, rest = pickle.dumps(test), frame[60:]
    for bad in [
        rest.assign(art=np.nan),
        rest.drop(columns="art"),
        rest.assign(art=rest.art * 1e200),
    ]:
        with pytest.raises(ValueError):
            test.partial_fit(bad, "school")
        assert test.m_ == pickle.loads(before).m_
    assert test.partial_fit(rest, "school").m_ == pytest.approx(BoxMTest().fit(frame, "school").m_)


def test_chunks_add_up_their_dropped_rows(frame):
    frame.loc[[0, 60], "art"] = np.nan
    test = BoxMTest(nan_policy="omit")
    for chunk in (frame[:1], frame[:0], frame[1:]):
        test.partial_fit(chunk, "school")
    assert test.notes_ == ["Dropped 2 rows with missing entries: 2 from 'north'."]


@each([BoxMTest(calibration="permutation"), SchottWaldTest(kurtosis="mardia")])
def test_options_that_chunks_cannot_serve(test, iris):
    with pytest.raises(ValueError, match="partial_fit"):
        test.partial_fit(*iris)


def test_nothing_is_paired_by_position_against_its_labels(iris):
    numbered = pd.DataFrame(iris[0])
    test = BoxMTest().partial_fit(numbered[::2], iris[1][::2])
    test.partial_fit(numbered[[3, 2, 1, 0]][1::2], iris[1][1::2])
    assert test.m_ == printed("146.66")
    with pytest.raises(ValueError, match="Pass groups="):
        BoxMTest().fit_summaries([GOOD, GOOD], pd.Series([0] * 10 + [1] * 50).value_counts())


def test_a_lasting_caveat_is_raised_once_and_a_new_one_is_not_lost(rng):
    def raised(*names):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            test.partial_fit(
                rng.standard_t(3, (400, 2)) * np.tile([[1], [3]], (200, 1)), list(names) * 200
            )
        return [str(each.message) for each in caught]

    test, stem = BoxMTest(), "the children of the northern "
    assert len(raised(f"{stem}town", f"{stem}Town")) == 2  # the labels, and the tails
    assert raised(f"{stem}town", f"{stem}Town") == []
    (new,) = raised(f"{stem}isle", f"{stem}Isle")
    assert "isle" in new
    assert len(test.notes_) == 2  # one for each cause


def test_plain_sizes_follow_the_order_of_groups():
    test = BoxMTest().fit_summaries({"a": GOOD, "b": 2 * GOOD}, [10, 200], groups=["b", "a"])
    assert dict(zip(test.groups_, test.group_sizes_, strict=True)) == {"a": 200, "b": 10}
    np.testing.assert_allclose(test.covariances_, [GOOD, 2 * GOOD])


@each([BoxMTest(), SchottWaldTest(assume="normal"), StepDownTest()])
def test_correlation_matrices_are_warned_of(test, frame):
    grouped = frame.groupby("school")
    assert "CorrelationTest" in warnings_of(test.fit_summaries, grouped.corr(), grouped.size())
    assert warnings_of(test.fit_summaries, grouped.cov(), grouped.size()) == ""


def test_a_chunk_whose_caveat_is_an_error_is_not_kept(rng):
    y = np.arange(300) % 3
    test = BoxMTest().partial_fit(rng.normal(size=(300, 3)), y)
    before = test.m_
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning):
            test.partial_fit(3 * rng.standard_t(3, size=(300, 3)), y)
    assert (test.m_, test.group_sizes_.sum()) == (before, 300)
