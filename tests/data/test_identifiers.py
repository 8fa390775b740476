"""Row numbers and IDs are named. Counts, scores and whole-number measurements are not."""

import numpy as np
import pandas as pd
import pytest
from helpers import TESTS, each, flat, quietly, warnings_of
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_linnerud, load_wine

import covhomog as ch

IDS = {
    "n": lambda rng: np.arange(90),
    "shuffled": lambda rng: rng.permutation(90) + 1001,
    "tens": lambda rng: 10 * np.arange(90),
    "filtered": lambda rng: np.sort(rng.choice(200, 90, replace=False)),
    "in each group": lambda rng: np.arange(90) // 3,
    "Unnamed: 0": lambda rng: np.r_[0:40, 0:50],
    "patientID": lambda rng: rng.choice(10**7, 90, replace=False),
    "Subject no.": lambda rng: rng.choice(10**7, 90, replace=False),
}
MEASUREMENTS = {
    "counts": lambda rng, n: rng.poisson(3, n),
    "scores": lambda rng, n: rng.integers(1, 6, n),
    "age": lambda rng, n: rng.integers(18, 80, n),
    "income": lambda rng, n: np.sort(rng.integers(10**4, 10**6, n)),
    "lipid": lambda rng, n: rng.normal(200, 40, n).round(),
    "dose": lambda rng, n: np.arange(n) % 3,
}


@pytest.mark.parametrize("name", IDS)
def test_an_id_is_named_and_still_tested(name, frame, rng):
    test = ch.BoxMTest()
    found = warnings_of(test.fit, frame.assign(**{name: IDS[name](rng)}), "school")
    assert f"frame.drop(columns=[{name!r}])" in found
    assert test.n_features_in_ == 4


@pytest.mark.parametrize("n", [12, 30, 300])
def test_measurements_are_no_ids(n, rng):
    for _ in range(100):
        table = pd.DataFrame({name: draw(rng, n) for name, draw in MEASUREMENTS.items()})
        notes = quietly(ch.SchottWaldTest(assume="normal"), table, np.arange(n) % 2).notes_
        assert "ID" not in " ".join(notes)


@pytest.mark.parametrize(
    "load", [load_wine, load_linnerud, lambda **kw: load_diabetes(scaled=False, **kw)]
)
def test_real_measurements_are_no_ids(load):
    X = load(as_frame=True).data
    assert "ID" not in warnings_of(ch.BoxMTest().fit, X, np.arange(len(X)) % 2)


@each([*TESTS, ch.ADFStructureTest(), ch.HomogeneityCheck(), ch.AdaptiveDiscriminantAnalysis()])
def test_every_estimator_warns(test, frame):
    X = frame.drop(columns="school").assign(id=range(90))
    assert "'id' looks like" in warnings_of(clone(test).fit, X, frame.school)


def test_chunks_and_reports_warn(frame):
    frame["id"] = range(90)
    assert "'id' looks like" in warnings_of(ch.BoxMTest().partial_fit, frame, "school")
    assert "'id' looks like" in warnings_of(ch.check_homogeneity, frame, "school")


@pytest.mark.parametrize(
    "arguments",
    [
        lambda long: (long[["person", "school", "value"]], "school"),
        lambda long: (long.rename(columns={"person": "k"})[["k", "school", "value"]], "school"),
        lambda long: (long.set_index("person")[["school", "value"]], "school"),
        lambda long: (long.groupby("school")[["value"]],),
        lambda long: (long[["person", "variable", "value"]], "variable"),
    ],
)
def test_long_form_is_sent_to_pivot(arguments, frame):
    long = frame.assign(person=range(90)).melt(["person", "school"])
    assert "pivot" in warnings_of(ch.BoxMTest().fit, *arguments(long))


def test_long_form_with_text_ids_is_sent_to_pivot(frame):
    long = frame.assign(person=[f"P{i}" for i in range(90)]).melt(["person", "school"])
    with pytest.raises(ValueError, match="pivot"):
        ch.BoxMTest().fit(long, "school")


def test_summary_and_report_list_the_features(frame):
    report = ch.check_homogeneity(frame, "school")
    assert "Features: verbal, maths and art" in flat(report.test.summary())
    assert "verbal, maths and art" in report.to_markdown()
    assert all(f"\n  {name} " in str(report) for name in ("verbal", "maths", "art"))
