"""The warnings for dependent rows, where no clusters were named."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, labels, quietly, t5, warnings_of
from sklearn import datasets

import covhomog as ch

SCHOOL = labels([15] * 20)


def said(*data, **arguments):
    notes = quietly(ch.BoxMTest(), *data, **arguments).notes_
    return " ".join(note for note in notes if "clusters=" in note)


@pytest.fixture
def schools(rng):
    return pd.DataFrame(clustered(rng, SCHOOL), columns=["a", "b"]).assign(g=SCHOOL % 2)


def test_sorted_clusters(schools):
    assert "resemble their neighbours" in warnings_of(ch.MeansTest().fit, schools, "g")
    assert "neighbours" not in warnings_of(ch.MeansTest().fit, schools, "g", clusters=SCHOOL)


def test_a_series_whose_volatility_persists(rng):
    volatility = np.exp(np.sin(np.arange(600) / 15))[:, None]
    assert "neighbours" in said(rng.normal(size=(600, 2)) * volatility, labels([300, 300]))


@pytest.mark.parametrize("form", ["column", "text", "index level"])
def test_a_label_that_marks_alike_rows(form, schools):
    frame = schools.assign(school=SCHOOL).sample(frac=1, random_state=0)
    if form == "text":
        frame["school"] = "no. " + frame.school.astype(str)
    frame = frame.set_index("school") if form == "index level" else frame
    assert "clusters='school'" in said(frame, "g", features=["a", "b"])
    test = quietly(ch.HomogeneityTest(n_resamples=19), frame, "g", clusters="school")
    assert list(test.n_clusters_) == [10, 10]


def test_an_id_that_repeats_unevenly(rng):
    ids = labels(rng.integers(1, 7, 80))
    frame = pd.DataFrame(clustered(rng, ids)).assign(subject_id=ids, g=ids % 2)
    assert "'subject_id'" in said(frame, "g")


def test_stacked_copies_are_counted(rng):
    X = np.tile(rng.normal(size=(60, 3)), (4, 1))
    assert "180 of the 240 rows are copies" in said(X, np.arange(240) % 2)


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer"])
def test_the_bundled_sets_are_left_alone(name):
    assert said(*getattr(datasets, f"load_{name}")(return_X_y=True)) == ""


@pytest.mark.parametrize("kind", ["t5", "scores", "rounded", "sorted"])
def test_independent_rows_are_left_alone(kind, rng):
    def draw():
        X = t5(rng, 150, 2)
        X = {"scores": np.digitize(X, [-1, 0, 1]), "rounded": X.round(1)}.get(kind, X)
        frame = pd.DataFrame(X).assign(g=np.arange(150) % 3, town=rng.integers(15, size=150))
        return frame.sort_values(0) if kind == "sorted" else frame

    assert sum(bool(said(draw(), "g", features=[0, 1])) for _ in range(100)) <= 2
