"""Each step that a report names runs on the user's own data, and on the rows that it used."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import flat, labels

import covhomog

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
RNG, Y = np.random.default_rng(0), labels([20, 20, 20])
X = RNG.normal(size=(60, 3)) * (1 + 2 * Y[:, None])
FRAME = pd.DataFrame(X, columns=["a b", "it's", "c"]).assign(g=np.array(["x", "y", "z"])[Y])
FULL = FRAME.assign(town="Ayr", age=RNG.normal(size=60), sex=[0, 1] * 30)
TWO, HOLED = ["a b", "it's"], FRAME.assign(c=FRAME.c.where(FRAME.index != 3))
ALL, MEANS, CLASSIFIER = "Means Regularized", "Means", "Regularized"
CASES = {
    "array": (X, Y, {}, ALL),
    "equal": (X / (1 + 2 * Y[:, None]), Y, {}, ALL),
    "positions": (X, Y, {"features": [2, 0]}, ALL),
    "lists": (X.tolist(), list(Y / 2), {"features": [1]}, ALL),
    "column": (FRAME, "g", {}, ALL),
    "features": (FULL, "g", {"features": TWO}, ALL),
    "outside labels": (FULL, FULL.g, {"features": [0, 1]}, ALL),
    "groupby": (FULL.groupby("g")[TWO], None, {}, ALL),
    "groupby and features": (FULL.groupby("g"), None, {"features": TWO}, ALL),
    "index level": (FRAME.set_index("g").groupby("g"), None, {}, ALL),
    "named index level": (FRAME.set_index("g"), "g", {}, ALL),
    "fractions": (FRAME.assign(g=Y / 2), "g", {}, ALL),
    "partly text names": (FRAME.rename(columns={"c": 3}), "g", {}, ALL),
    "dates as names": (
        pd.DataFrame(X, columns=pd.date_range("2020", periods=3)),
        Y,
        {"features": [2, 0]},
        ALL,
    ),
    "series": (FRAME.groupby("g")["c"], None, {}, ALL),
    "two factors": (FULL, ["g", "sex"], {"features": TWO}, ALL),
    "empty cell": (FULL.assign(sex=FULL.sex * (Y > 0)), ["g", "sex"], {"features": TWO}, ALL),
    "missing": (HOLED, "g", {"nan_policy": "omit"}, ALL),
    "missing, outside": (HOLED.drop(columns="g"), HOLED.g, {"nan_policy": "omit"}, ALL),
    "missing, array": (HOLED.to_numpy()[:, :3].astype(float), Y, {"nan_policy": "omit"}, MEANS),
    "covariates": (FULL, "g", {"features": TWO, "covariates": "age"}, ALL),
    "covariates by value": (X, Y, {"covariates": FULL.age.to_numpy()}, CLASSIFIER),
    "polars": (pl.from_pandas(FULL), "g", {"features": TWO}, ALL),
    "dict": ({"x": FULL[:20], "y": FULL[20:]}, None, {"features": TWO}, ALL),
    "dict of arrays": ({0: X[:20], 1: X[20:]}, None, {}, ALL),
    "dict with clusters and gaps": (
        {"x": HOLED[:20].assign(g=range(20)), "y": HOLED[20:].assign(g=range(40))},
        None,
        {"clusters": "g", "nan_policy": "omit"},
        MEANS,
    ),
    "odd names": (FRAME.set_axis([0.5, 1.5, (2, 3), "g"], axis=1), "g", {}, ALL),
    "tiny group": (X[:43], Y[:43], {}, CLASSIFIER),
    "constant in a group": (X * np.where(Y == 0, [[0], [1], [1]], 1).T, Y, {}, CLASSIFIER),
    "clusters": (FULL.assign(id=np.arange(60) // 2), "g", {"features": TWO, "clusters": "id"}, ALL),
    "clusters in the index": (
        FRAME.set_index(pd.Index(np.arange(60) % 20, name="id")),
        "g",
        {"clusters": "id"},
        ALL,
    ),
    "clusters in a column and the index": (
        FRAME.assign(town=np.arange(60) // 10).set_index(pd.Index(np.arange(60) % 5, name="id")),
        "g",
        {"clusters": ["town", "id"]},
        ALL,
    ),
    "a feature fixed in each cluster": (
        FRAME.assign(c=np.tile(X[:20, 0], 3), id=np.arange(60) % 20),
        "g",
        {"clusters": "id"},
        CLASSIFIER,
    ),
    "weights": (FRAME.assign(w=RNG.uniform(1, 2, 60)), "g", {"weights": "w"}, MEANS),
    "wide": (RNG.normal(size=(12, 20)), labels([6, 6]), {}, CLASSIFIER),
}


@pytest.mark.parametrize("case", CASES)
def test_every_step_runs(case):
    data, groups, options, expected = CASES[case]
    report = covhomog.check_homogeneity(data, groups, random_state=0, **options)
    for name in (MEANS, CLASSIFIER):
        assert any(step.startswith(name) for step in report.next_steps) == (name in expected)
    for step in report.next_steps:
        result = eval(step, vars(covhomog) | {"X": data, "groups": groups})
        assert len(re.sub(r"\[[^]]*]", "[]", step)) < 130
        assert not re.search(":=|ngroup", step)
        assert all(f"{role}=" in step for role in {"clusters", "weights"} & set(options))
        if step.startswith(MEANS):
            assert sorted(result.group_sizes_) == sorted(report.test.group_sizes_)
            assert ("covariates" in " ".join(result.notes_)) == ("covariates" in options)
        assert getattr(result, "n_features_in_", len(report.features)) == len(report.features)
    assert "QDA" not in report.recommendation
    assert "log" not in report.recommendation
    assert len(str(report).splitlines()) <= 25 or "Caution" in str(report)
    assert max(map(len, str(report).splitlines())) <= 100
    assert all(flat(step) in flat(report) for step in report.next_steps[:2])
    assert "covhomog" in report.paragraph()


def test_the_classifier_step_runs_on_an_arrow_table_with_two_cluster_columns(rng):
    columns = {"a": rng.normal(size=80), "b": rng.normal(size=80), "g": np.arange(80) // 40}
    X = pa.table(columns | {"school": np.arange(80) // 8, "room": np.arange(80) % 2})
    report = covhomog.check_homogeneity(X, "g", clusters=["school", "room"], random_state=0)
    (step,) = (each for each in report.next_steps if "Discriminant" in each)
    assert eval(step, vars(covhomog) | {"X": X, "groups": "g"}).n_features_in_ == 2
