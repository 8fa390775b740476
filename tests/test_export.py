"""What a program can read: to_dict(), the codes of notes, and HomogeneityError."""

import dataclasses
import json
import pickle
import re
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from helpers import ONE_SAMPLE, TESTS, each, labels, quietly

import covhomog as ch
from covhomog._utils.codes import Code
from covhomog.base._caveats import CAVEATS

ROOT = Path(__file__).parents[1]


def through_json(value):
    assert json.loads(json.dumps(value, allow_nan=False)) == value
    return value


@each([*TESTS, *ONE_SAMPLE, ch.ADFStructureTest()])
def test_a_test_exports_its_result_and_its_notes(test, frame):
    fitted = quietly(test, frame.assign(id=range(90)), "school")
    found = through_json(fitted.to_dict())
    assert found["test"] == type(test).__name__
    assert (found["statistic"], found["pvalue"]) == (fitted.statistic_, fitted.pvalue_)
    assert (found["groups"], found["group_sizes"]) == (["east", "north", "west"], [30] * 3)
    assert {"df", "calibration", "kappa"} < set(found) and "null_distribution" not in found
    assert [note["message"] for note in found["notes"]] == fitted.notes_
    (note,) = (note for note in found["notes"] if note["code"] == "identifier")
    assert (note["warning"], note["subjects"]) == (True, ["id"])


@pytest.mark.parametrize(
    ("kind", "exported"),
    [
        (lambda g: pd.to_datetime(g, unit="D"), ["1970-01-01T00:00:00", "1970-01-02T00:00:00"]),
        (lambda g: g.astype(bool), [False, True]),
        (lambda g: g.astype(np.float32) / 2, [0, 0.5]),
        (lambda g: pd.cut(g, [-1, 0, 1]), ["(-1, 0]", "(0, 1]"]),
        (lambda g: [(each, "x") for each in g.tolist()], [[0, "x"], [1, "x"]]),
    ],
)
def test_labels_of_any_kind(kind, exported, rng):
    X, groups = rng.normal(size=(60, 2)), kind(labels([30, 30]))
    assert through_json(ch.MeansTest().fit(X, groups).to_dict())["groups"] == exported
    report = through_json(ch.check_homogeneity(X, groups).to_dict())
    assert [row["group"] for row in report["by_group"]] == exported


def test_a_report_exports_each_attribute(frame):
    frame.loc[0, "art"] = 500
    with pytest.warns(ch.AssumptionWarning):
        report = ch.check_homogeneity(
            frame.eval("maths = maths * (1 + 4 * (school == 'east'))"), "school", random_state=0
        )
    found = through_json(report.to_dict())
    assert set(found) == {f.name for f in dataclasses.fields(report) if f.name[0] != "_"}
    assert found["test"] == report.test.to_dict() and found["slopes"] is None
    assert found["lda_loss"] is None and found["lda_loss_interval"] == [None, None]
    assert found["pairwise"] == report.pairwise.to_dict("records")
    assert [row["feature"] for row in found["features"]] == ["verbal", "maths", "art"]
    assert [(row["row"], row["value"]) for row in found["influential_rows"]] == [(0, 500)]
    assert [note["message"] for note in found["notes"]] == report.notes


def test_a_large_table_is_none(rng):
    found = ch.MeansTest(calibration="f").fit(rng.normal(size=(400, 2)), np.arange(400) % 40)
    assert len(found.to_dict()["pairwise"]) == 780 and found.to_dict()["differences"] is None


def test_a_warning_has_its_notes_code_and_keeps_it_in_another_process(frame):
    with pytest.warns(ch.AssumptionWarning) as caught:
        ch.BoxMTest().fit(frame.assign(id=range(90)), "school")
    assert pickle.loads(pickle.dumps(caught[0].message)).code == "identifier"


def test_a_note_that_was_not_raised_says_so(rng):
    X = np.tile(rng.standard_t(3, (100, 2)), (2, 1))
    (note,) = ch.BoxMTest().fit(X, labels([100, 100])).to_dict()["notes"]
    assert (note["code"], note["warning"]) == ("not_normal", False)


def test_the_manual_lists_every_code_and_the_package_uses_each():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/notes.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(get_args(Code))
    sources = [p for p in (ROOT / "covhomog").rglob("*.py") if p.stem not in ("codes", "_caveats")]
    text = "".join(path.read_text("utf-8") for path in sources)
    assert [code for code in listed if f'"{code}"' not in text] == []
    assert not [each for each in CAVEATS.values() if re.search(r"=|_|\w+Test|software", each)]


def test_a_checks_rejection_holds_the_test_and_names_the_feature(frame):
    frame.loc[frame.school == "east", "art"] /= 1000
    with pytest.raises(ch.HomogeneityError, match="differs most in 'art'") as caught:
        ch.HomogeneityCheck(on_reject="raise", random_state=0).fit(frame, "school")
    assert pickle.loads(pickle.dumps(caught.value)).test.pvalue_ <= 0.05
    with pytest.warns(ch.AssumptionWarning, match="differs most in 'art'") as warned:
        ch.HomogeneityCheck(random_state=0).fit(frame, "school")
    assert [each.message.code for each in warned] == ["rejected"]


def test_a_check_blames_no_feature_where_only_a_correlation_differs(rng):
    X, y = rng.normal(size=(400, 2)), labels([200, 200])
    X[:, 1] = 0.6 * X[:, 1] + 0.8 * X[:, 0] * (2 * y - 1)
    with pytest.raises(ch.HomogeneityError, match="no single feature differs clearly"):
        ch.HomogeneityCheck(on_reject="raise", random_state=0).fit(X, y)


@pytest.mark.parametrize("spread", [1, 3])
def test_a_check_runs_the_reports_test_on_wide_data(spread, rng):
    X, y = rng.normal(size=(40, 60)) * np.repeat([1, spread], 20)[:, None], labels([20, 20])
    check = ch.HomogeneityCheck(on_reject="ignore", random_state=0).fit(X, y)
    assert type(check.test_) is ch.HighDimensionalTest and check.rejected_ is (spread > 1)
