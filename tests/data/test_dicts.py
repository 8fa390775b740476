"""A dict of tables gives what the stacked table and its labels give."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import TESTS, each, labels, quietly

import covhomog as ch

X = np.random.default_rng(0).normal(size=(70, 3))
FRAME, Y = pd.DataFrame(X, columns=["a", "b", "c"]), np.array(["old", "new"])[labels([40, 30])]
OLD, NEW = FRAME[:40], FRAME[40:].reset_index(drop=True)
KINDS = {"pandas": pd.DataFrame, "polars": pl.from_pandas, "arrow": pa.table, "array": np.asarray}
M = pytest.approx(ch.BoxMTest().fit(X, Y).m_)


@each(TESTS)
def test_every_test_takes_a_dict(test):
    found, expected = quietly(test, {"old": OLD, "new": NEW}), quietly(test, FRAME, Y)
    assert list(found.groups_) == list(expected.groups_)
    assert (found.statistic_, found.pvalue_) == (expected.statistic_, expected.pvalue_)


@pytest.mark.parametrize("first", KINDS)
@pytest.mark.parametrize("second", KINDS)
def test_any_two_kinds_of_table(first, second):
    new = NEW if "array" in (first, second) else NEW[["c", "a", "b"]]
    assert ch.BoxMTest().fit({"old": KINDS[first](OLD), "new": KINDS[second](new)}).m_ == M


def test_columns_that_one_table_lacks_are_named_unless_they_are_not_used():
    tables = {"old": OLD.assign(age=1.0), "new": NEW.assign(town="Ayr")}
    with pytest.raises(ValueError, match=r"'age' is not in 'new' and 'town' is not in 'old'"):
        ch.BoxMTest().fit(tables)
    assert ch.BoxMTest().fit(tables, features=["a", "b", "c"]).m_ == M
    with pytest.raises(ValueError, match="'age' is not in 'new'"):
        ch.BoxMTest().fit(tables, features=["a", "b"], covariates="age")


@pytest.mark.parametrize(
    ("tables", "groups", "words"),
    [
        ({}, None, "empty dict"),
        ({"old": OLD, "new": NEW[:0]}, None, "'new' has no rows"),
        ({"old": X, "new": X[:, :2]}, None, "'new' has 2 columns, and table 'old' has 3"),
        ({"old": OLD, "new": NEW}, Y, "already grouped"),
        ({"a": X[:, 0], "b": X[:, 1]}, None, r"pd.DataFrame\(X\)"),
        ({"old": OLD, "new": NEW.set_axis(list("aab"), axis=1)}, None, "several columns named 'a'"),
    ],
)
def test_errors(tables, groups, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ch.BoxMTest().fit(tables, groups)


def test_a_slip_is_named_by_its_table_and_its_own_row():
    new = NEW.copy()
    new.loc[7, "b"] = 500
    test = quietly(ch.HomogeneityTest(random_state=0), {"old": OLD, "new": new})
    assert "('new', 7)" in " ".join(test.notes_)


def test_the_check_and_the_classifier_take_a_dict():
    tables = {"old": OLD, "new": NEW}
    assert ch.HomogeneityCheck(ch.BoxMTest()).fit(tables).test_.m_ == M
    found = ch.RegularizedDiscriminantAnalysis().fit(tables, None)
    expected = ch.RegularizedDiscriminantAnalysis().fit(FRAME, Y)
    np.testing.assert_allclose(found.predict_proba(FRAME), expected.predict_proba(FRAME))
