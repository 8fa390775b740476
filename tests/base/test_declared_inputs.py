"""A test takes what it declares, refuses the rest, and advises only what then runs."""

import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import ONE_SAMPLE, TESTS, each, labels, pupils, quietly, warnings_of
from sklearn.base import clone

import covhomog as ch
from covhomog._data.inputs import Input

FRAME = pupils()
X = FRAME[["a", "b"]]
CALLS = {
    Input.COVARIATES: lambda test: test.fit(X, FRAME.arm, covariates=FRAME.age),
    Input.CLUSTERS: lambda test: test.fit(X, FRAME.arm, clusters=FRAME.school),
    Input.WEIGHTS: lambda test: test.fit(X, FRAME.arm, weights=FRAME.w),
    Input.DASK: lambda test: test.fit(dd.from_pandas(FRAME[["a", "b", "arm"]], 2), "arm"),
    Input.SUMMARIES: lambda test: test.fit_summaries(
        [np.eye(2) * 2] * 2,
        [30, 30],
        **({"means": np.eye(2)} if isinstance(test, ch.MeansTest) else {"kappas": 0}),
    ),
    Input.CHUNKS: lambda test: test.partial_fit(X, FRAME.arm),
}


def named_tests(text):
    return [getattr(ch, name)() for name in re.findall(r"\b[A-Z]\w+Test\b", text)]


@pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
@each([*TESTS, *ONE_SAMPLE, ch.ADFStructureTest()])
@pytest.mark.parametrize("given", CALLS, ids=lambda given: given.name)
def test_the_declaration_is_true(test, given):
    if given in test._declared_inputs:
        assert 0 <= CALLS[given](clone(test)).pvalue_ <= 1
        return
    with pytest.raises((ValueError, TypeError, AttributeError)) as caught:
        CALLS[given](clone(test))
    if caught.type is not AttributeError:
        advised = named_tests(str(caught.value).replace(type(test).__name__, ""))
        assert advised
        assert all(given in other._declared_inputs for other in advised)


def test_the_manuals_table_follows_the_declarations():
    page = (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8")
    for name in [name for name in ch.__all__ if name.endswith("Test")]:
        if name != "BaseCovarianceTest":
            kind = getattr(ch, name)
            inputs = ", ".join(
                each.name.lower() for each in kind._declared_inputs & ~Input.COVARIATES
            )
            calibrations = ", ".join(f"`{each}`" for each in kind._calibrations[1:])
            row = re.search(rf"^\| `{name}` \|.*", page, re.M)[0]
            assert [cell.strip() for cell in row.split("|")[3:5]] == [
                calibrations,
                inputs.replace("dask", "Dask"),
            ]


@pytest.mark.parametrize(
    ("test", "sizes", "p", "clustered", "advised"),
    [
        (ch.BoxMTest(), [40, 4], 5, False, "HomogeneityTest"),
        (ch.BoxMTest(), [15, 15], 50, False, "HighDimensionalTest"),
        (ch.BoxMTest(), [15, 3], 50, False, None),
        (ch.HomogeneityTest(), [15, 15], 50, True, None),
        (ch.CorrelationTest(), [15, 15], 50, False, None),
        (ch.MeansTest(), [40, 4], 5, False, 'method="pillai"'),
        (ch.MeansTest(), [15, 15], 60, False, None),
        (ch.MeansTest(), [40, 9], 10, True, None),
    ],
)
def test_an_alternative_is_offered_only_where_it_runs(test, sizes, p, clustered, advised, rng):
    data = rng.normal(size=(sum(sizes), p)), labels(sizes)
    more = {"clusters": np.arange(sum(sizes)) // 3} if clustered else {}
    with pytest.raises(ch.InsufficientDataError) as caught:
        test.fit(*data, **more)
    offered = re.findall(r"Or use (\S+),", str(caught.value))
    assert offered == ([advised] if advised else [])
    if advised:
        other = ch.MeansTest(method="pillai") if "=" in advised else getattr(ch, advised)()
        assert 0 < quietly(other, *data).pvalue_ <= 1


@each(
    [
        ch.StepDownTest(control=1),
        ch.SchottWaldTest(assume="normal", kurtosis="mardia"),
        ch.RobustLRTest(wishart_df="asymptotic", calibration="sandwich"),
    ]
)
def test_an_option_without_effect_is_warned_of(test, iris):
    assert "had no effect" in warnings_of(clone(test).fit, *iris)


def test_a_small_cell_is_not_called_empty(rng):
    cells = labels([8, 8, 2, 8])
    with pytest.raises(ValueError, match="has 2 rows") as caught:
        ch.MeansTest().fit(rng.normal(size=(26, 2)), [cells // 2, cells % 2])
    assert "had none" not in str(caught.value)


def test_text_is_not_blamed_on_a_group(frame):
    frame["art"] = ["950.00"] + [f"{x:,.2f}" for x in np.linspace(1500, 4000, 89)]
    with pytest.raises(ValueError, match="thousands") as caught:
        ch.BoxMTest().fit(frame, "school")
    assert "problems" not in str(caught.value)


def test_the_advised_breakdown_point_runs():
    rng = np.random.default_rng(0)
    scores = np.where(rng.random((300, 4)) < 0.85, 1, rng.integers(2, 9, size=(300, 4)))
    with pytest.raises(ValueError, match="exact fit") as caught:
        ch.TBiweightS(breakdown=0.25, random_state=0).fit(scores)
    lower = float(re.search(r"breakdown=([\d.]*\d)", str(caught.value))[1])
    assert np.linalg.det(ch.TBiweightS(breakdown=lower, random_state=0).fit(scores).covariance_) > 0
