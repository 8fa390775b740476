"""What is printed is true of the data: its figures, its directions and its causes."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import ONE_SAMPLE, TESTS, clustered, each, flat, labels, quietly, warnings_of
from scipy import stats
from sklearn.base import clone

import covhomog as ch

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
WITH_DF = re.compile(r"(F|χ²|chi-square)\(([\d., ]+)\) = ([\d.,]+\d), p = (\d?\.\d+)(?![e\d])")


def check(*data, **options):
    return ch.check_homogeneity(*data, random_state=0, **options)


def codes(test, raised=None):
    return [n["code"] for n in test.to_dict()["notes"] if raised in (None, n["warning"])]


def assert_df_give_their_pvalues(text):
    for name, dfs, statistic, pvalue in WITH_DF.findall(flat(text)):
        law = (stats.f if name == "F" else stats.chi2)(*map(float, dfs.split(",")))
        low, high = law.sf(float(statistic.replace(",", "")) + np.array([0.006, -0.006]))
        assert low - 0.001 <= float(pvalue) <= high + 0.001


@each([*TESTS, *ONE_SAMPLE, ch.ADFStructureTest(shared=True)])
def test_degrees_of_freedom_stand_only_beside_their_own_pvalue(test, frame):
    for calibration in test._calibrations:
        fitted = clone(test).set_params(calibration=calibration, n_resamples=19)
        if (type(test), calibration) == (ch.ADFStructureTest, "bootstrap"):
            fitted.set_params(structure="known", theta0=np.eye(3))
        fitted.fit(frame[:45].assign(verbal=frame.verbal / 9, maths=frame.maths / 3), "school")
        text = fitted.summary() + fitted.paragraph()
        assert_df_give_their_pvalues(text)
        if fitted.null_distribution_ is not None:
            assert not WITH_DF.search(flat(text))
            assert f" {len(fitted.null_distribution_)} " in fitted.paragraph()


def test_box_has_its_df_and_one_pvalue_in_a_report(frame):
    report = check(frame, "school")
    text = flat(report) + report.to_markdown() + report.paragraph()
    assert len(WITH_DF.findall(text)) == 3
    assert_df_give_their_pvalues(text)
    assert "chi-square" not in text and f"{report.tests.statistic['BoxMTest']:.2f}" not in text
    named = check(frame, "school", test=ch.BoxMTest())
    assert f"F({named.box_m.df_[0]}" not in flat(named) + named.to_markdown() + named.paragraph()


@pytest.mark.parametrize("purpose", [None, "manova", "lda"])
def test_every_interval_states_its_level(purpose, iris):
    report = check(*iris, purpose=purpose, alpha=0.025)
    text = flat(report) + report.to_markdown() + report.paragraph() + report.equivalence.summary()
    assert set(re.findall(r"(\S+) ?(?:interval|CI)\b", flat(text).replace(" %", "%"))) <= {
        "(95%", "95%", "(80%"
    }  # fmt: skip


def test_one_variable_gets_an_anova(frame):
    one = frame[["art", "school"]]
    means = ch.MeansTest(method="pillai").fit(one, "school")
    report = check(one, "school", purpose="manova")
    for text in (means.summary(), means.paragraph(), str(report), report.paragraph()):
        body = text.partition("References")[0]
        assert "ANOVA" in body and "MANOVA" not in body and "matri" not in body


def test_a_paragraph_gives_the_direction_with_welchs_interval(rng):
    frame = pd.DataFrame(
        {"score": rng.normal(size=120) + 2 * labels([60, 60]), "arm": labels([60, 60])}
    )
    low, high = stats.ttest_ind(
        frame.score[60:], frame.score[:60], equal_var=False
    ).confidence_interval()
    for table in (frame, frame.assign(arm=1 - frame.arm)):
        a = table.arm.iloc[-1]
        assert (
            f"higher for arm {a} than for arm {1 - a} (by {(low + high) / 2:.3f}, 95% CI {low:.3f} "
            f"to {high:.3f})"
        ) in ch.MeansTest().fit(table, "arm").paragraph()


def test_repeated_measures_get_their_name_their_simple_effects_and_the_correction(rng):
    sex = np.repeat(["boy", "girl"], 20)
    values = rng.normal(size=(40, 3)).cumsum(axis=1) + np.outer(sex == "boy", [0, 0, 4])
    wide = pd.DataFrame(values, pd.Index(sex, name="sex"), pd.Index([8, 10, 12], name="age"))
    test = ch.MeansTest(within=True, calibration="f").fit(wide, "sex")
    text, last = test.paragraph(), values[:20, 2].mean() - values[20:, 2].mean()
    assert "interaction of sex and age" in text and "(sex boy minus sex girl)" in text
    assert re.search(rf"{last:.2f} \(95% CI [^)]*\) for age 12", text)
    epsilon = ch.SphericityTest().fit(wide, "sex").epsilons_.iloc[0]
    assert (
        f"F({2 * epsilon:.2f}" in text
        and f"Greenhouse-Geisser correction, ε = {epsilon:.2f}" in text
    )


def test_the_tables_df_do_not_move_with_the_seed(rng):
    school = labels(rng.integers(4, 25, 90))
    X, groups = clustered(rng, school), np.minimum(school // 40, 2)
    fits = [ch.MeansTest(random_state=s).fit(X, groups, clusters=school) for s in range(3)]
    assert fits[0].calibration_ == "bootstrap"
    for other in fits[1:]:
        pd.testing.assert_frame_equal(fits[0].pairwise_, other.pairwise_)
    by_formula = ch.MeansTest(calibration="f").fit(X, groups, clusters=school).pairwise_
    assert fits[0].pairwise_.df2[0] == by_formula.df2[0] > 30


@pytest.mark.parametrize("factor", [12, 1000, 1e-3])
@pytest.mark.parametrize("k", [2, 4])
def test_one_column_in_other_units_is_the_cause(factor, k, rng):
    frame = pd.DataFrame(rng.lognormal(2, 0.3, (400, 4)), columns=list("abcd"))
    groups = np.arange(400) % k
    frame.loc[groups == 1, "c"] *= factor
    report = check(frame, groups)
    assert "'c' may be recorded in different units" in flat(report)
    assert not re.search("logarithm|square root", report.to_markdown() + report.paragraph())


def test_a_small_factor_blames_that_column_alone_and_not_its_units(rng):
    frame = pd.DataFrame(rng.lognormal(2, 0.3, (400, 4)), columns=list("abcd"))
    frame.loc[200:, "c"] *= 2.54
    report = check(frame, labels([200, 200]))
    assert "'c' accounts for most" in flat(report) and "units" not in flat(report)
    assert report.transformation["features"] == ["c"]


def test_a_wider_column_with_the_same_mean_is_not_in_other_units(rng):
    X, y = rng.normal(size=(400, 3)), labels([200, 200])
    X[200:, 0] *= 5
    text = flat(check(X + 50, y))
    assert "Feature 0 accounts for most" in text and "units" not in text


def test_a_slip_is_no_unequal_slope(rng):
    frame = pd.DataFrame({"age": rng.normal(45, 10, 150), "g": np.arange(150) % 3})
    frame["y"] = frame.age / 5 + rng.normal(size=150)
    frame.loc[77, "age"] *= 10
    report = check(frame, "g", covariates="age")
    assert flat(report).count("Row 77") == 1 and not re.search(
        "slopes (seem to )?differ", flat(report)
    )
    assert "unequal_slopes" not in codes(ch.MeansTest().fit(frame, "g", covariates="age"))


def test_the_school_is_likelier_than_a_measurement_of_it(rng):
    school = labels([15] * 60)
    frame = pd.DataFrame(clustered(rng, school, 2, 0.3), columns=["a", "b"]).assign(
        band=(school % 12).astype(str), size=rng.permutation(60)[school], schoolNR=school
    )
    found = ch.MeansTest().fit(frame, school % 2, features=["a", "b"]).to_dict()["notes"]
    assert [note["subjects"] for note in found] == [["schoolNR"]]


@pytest.mark.parametrize(("correlation", "expected"), [(0, []), (0.7, ["dependent_rows"])])
def test_a_serial_number_is_a_subject_only_where_its_rows_are_alike(correlation, expected, rng):
    serial = np.tile(np.arange(50), 4)
    frame = pd.DataFrame(clustered(rng, serial, 2, correlation), columns=["a", "b"])
    test = ch.MeansTest().fit(frame.assign(index=serial), labels([50] * 4), features=["a", "b"])
    assert codes(test) == expected


def test_means_note_the_slopes_that_the_report_finds(rng):
    n_found = 0
    for _ in range(8):
        x, y = rng.normal(size=80), labels([40, 40])
        X = (0.5 * x * y + rng.normal(size=80))[:, None]
        found = check(X, y, covariates=x).slopes.pvalue_ <= 0.05
        assert ("unequal_slopes" in codes(ch.MeansTest().fit(X, y, covariates=x))) == found
        n_found += found
    assert 2 <= n_found <= 6


def test_many_lost_subjects_get_a_note_and_fiml_counts_what_was_observed(rng):
    wide = pd.DataFrame(rng.normal(size=(80, 3))).mask(np.arange(80)[:, None] < [0, 10, 30])
    wide = wide.assign(arm=np.arange(80) % 2)
    long = wide.reset_index(names="id").melt(["id", "arm"], var_name="visit").dropna()
    long["other"] = rng.normal(size=len(long))
    fit = (test := ch.MeansTest(calibration="f")).fit
    assert not warnings_of(fit, long, ["arm", "visit"], clusters="id")
    assert "30 of the 80 clusters" in test.notes_[0] and "one outcome at a time" in test.notes_[0]
    assert "may be biased" in test.paragraph()
    fiml = ch.MeansTest(within=True, nan_policy="fiml", calibration="f").fit(wide, "arm")
    assert (
        fiml.marginal_means().n.tolist() == wide.groupby("arm").count().to_numpy().ravel().tolist()
    )


def test_near_dependence_is_true_of_the_columns_that_it_names(rng):
    a = rng.integers(10, size=3000)
    rare = (rng.random((3000, 12)) < 0.02) * rng.integers(1, 4, (3000, 12))
    X = np.column_stack([a, 9 - a + (rng.random(3000) < 0.03), rare, a + (rng.random(3000) < 0.03)])
    test = quietly(ch.HomogeneityTest(n_resamples=19), X, np.arange(3000) % 2)
    (note,) = (n for n in test.to_dict()["notes"] if n["code"] == "nearly_singular")
    assert note["subjects"] == [1, 14]


def test_one_warning_covers_all_the_strata(frame):
    both = pd.concat([frame] * 3, keys=list("abc"), names=["site"]).reset_index("site")
    with pytest.warns(ch.AssumptionWarning) as caught:
        ch.fit_by(ch.BoxMTest(), both.eval("total = verbal + maths").round(1), "school", by="site")
    (message,) = (str(w.message) for w in caught if w.message.code == "nearly_singular")
    assert "stratum 'a'" in message and "strata 'b' and 'c'" in message


@pytest.mark.parametrize(
    ("sizes", "spread", "warns"),
    [([15, 100], 1, True), ([60, 60], 1, False), ([60, 200], 4, False)],
)
def test_the_wald_statistic_warns_where_it_may_have_missed_something(sizes, spread, warns, rng):
    X = rng.normal(size=(sum(sizes), 2)) * spread ** labels(sizes)[:, None]
    test = ch.HomogeneityTest(calibration="sandwich").fit(X, labels(sizes))
    assert "low_power" in codes(test, warns)


def test_thousands_of_rows_are_not_called_small(rng):
    amounts = np.exp(2 * rng.normal(size=(7000, 4))) * (rng.random((7000, 4)) < 0.005)
    report = check(np.column_stack([rng.normal(size=7000), amounts]), np.arange(7000) % 2)
    assert report.conclusion == "too small" and "Heavy tails" in report.recommendation
    assert "small" not in flat(report) + report.paragraph()


def test_no_claim_is_made_of_an_undefined_box_m(rng):
    X = np.column_stack([[1] + [0] * 16, rng.poisson(4, (17, 2))])
    text = flat(ch.MeansTest(method="pillai").fit(X, np.arange(17) < 12).summary())
    assert "Box" not in text and "does not vary" in text
