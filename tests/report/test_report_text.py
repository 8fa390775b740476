"""What a report says, in each of its forms."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from helpers import flat, labels
from sklearn.datasets import load_iris

import covhomog as ch

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")


def check(*args, **options):
    return ch.check_homogeneity(*args, random_state=0, **options)


@pytest.fixture(scope="module")
def report():
    iris = load_iris(as_frame=True)
    return check(iris.data, iris.target_names[iris.target])


def test_without_a_purpose_the_report_leads_with_how_the_groups_differ(report):
    text = flat(report)
    order = ["matrices differ (p < 0.001", "How:", "Why:", "MANOVA:", "LDA:", "Next:", "M = 146.66"]
    assert [text.index(each) for each in order] == sorted(text.index(each) for each in order)
    assert "In one combination of the features" in text
    assert re.search(r"RobustLRTest \| statistic = \S+ \| ≤", report.to_markdown())


def test_paragraph(report):
    text, _, references = report.paragraph().partition("\n\nReferences\n")
    for phrase in [
        "across 3 groups (n = 50 each)",
        "library's own",
        "Fisher's method",
        f"differed (combined statistic = {report.test.statistic_:.2f}, p < .001, from 1,999 ",
        "M = 146.66, F(20, 77567) = 7.05",  # as SPSS prints it
    ]:
        assert phrase in text
    cited = set(re.findall(r"([A-Z][a-z]+)(?: and \w+)?, (\d{4})", text))
    assert cited == set(re.findall(r"^(\w+),.*\((\d{4})\)", references, re.M))
    assert len(cited) == 5


def test_html_folds_the_details_and_shows_the_advice(report):
    shown, _, folded = report._repr_html_().partition("<details>")
    assert "MANOVA:" in shown and "Why:" in shown and "MeansTest(" in shown
    assert "146.66" in folded and "<table" not in shown


def test_names_stay_text(frame):
    frame = frame.replace({"west": "<b>$x$"}).rename(columns={"art": "<i>|*a*", "maths": "_m_"})
    frame.loc[frame.school == "east", "<i>|*a*"] *= 5
    report = check(frame, "school", features=["<i>|*a*", "_m_"])
    html, markdown = report._repr_html_(), re.sub("```.*```", "", report.to_markdown(), flags=re.S)
    assert "&lt;b&gt;$x$" in html and "&lt;i&gt;|*a*" in html
    assert (
        r"&lt;b&gt;\$x\$" in markdown
        and r"| &lt;i&gt;\|\*a\* |" in markdown
        and r"\_m\_" in markdown
    )
    assert not re.search("<b>|<i>", html + markdown)


def test_the_text_fits_and_keeps_its_caveats(rng):
    y = labels([25] * 5)
    frame = pd.DataFrame(rng.lognormal(size=(125, 9)) * 1e7 * 1.5 ** y[:, None]).add_prefix(
        "score_"
    )
    frame = frame.assign(id=range(125), site=np.array([f"hospital {g}" for g in "ABCDE"])[y])
    frame.iloc[0, 0] = np.nan
    report = check(frame, "site", nan_policy="omit")
    text = str(report)
    assert len(text.splitlines()) <= 25
    assert text.index("'id'") < text.index("Dropped 1 row") < text.index("MANOVA:")
    assert "to_markdown" in text and "In one combination" in report.to_markdown()
    assert "| score_8 |" in report.to_markdown()


def test_a_smallest_pvalue_is_not_printed_as_a_statistic(rng):
    rows = rng.normal(size=(6, 20))
    report = check(np.vstack([rows, 1 - rows]), labels([6, 6]))
    assert "| HighDimensionalTest | - |" in report.to_markdown()
    assert "Box's M and the robust test did not run" in flat(report)
    assert report.conclusion == "too small"


def test_a_size_that_noise_hides_is_not_called_zero(report):
    hidden = dataclasses.replace(report, effect_size=0.0)
    assert "cannot be estimated" in hidden.to_markdown()
    assert "typically" not in flat(hidden) + hidden.paragraph()


def test_a_report_with_only_the_first_releases_fields_still_prints(report):
    fields = [each.name for each in dataclasses.fields(report)]
    old = ch.HomogeneityReport(
        **{
            name: getattr(report, name)
            for name in fields[: fields.index("conclusion")]
            if name[0] != "_"
        }
    )
    assert "matrices differ" in str(old) + old._repr_html_()
    assert flat(old.recommendation) in flat(old)
    assert "matrices differ" in old.plot().get_suptitle() and "differed" in old.paragraph()


def test_progress(frame, capsys):
    quiet = str(check(frame, "school"))
    assert capsys.readouterr().err == ""
    assert str(check(frame, "school", verbose=True, n_jobs=2)) == quiet
    assert "pair 3 of 3" in capsys.readouterr().err


def test_what_could_not_be_tested_is_not_reported_as_tested(rng):
    y = labels([40] * 3)
    X = rng.lognormal(size=(120, 4)) * (np.arange(4) != y[:, None])
    text = check(X, y).to_markdown()
    assert "did not run. Column 0 is constant within group 0" in text
    assert "pooled residuals." in text


def test_columns_without_names_are_called_by_their_numbers():
    text = check(*load_iris(return_X_y=True)).to_markdown()
    assert "The correlation of features 0 and 2 differs most" in text
    assert "times the variance of group 0 (90 % interval" in text


def test_long_and_broken_names_keep_the_lines_short(frame):
    names = {"art": "Height\n(cm)", "maths": "x" * 150}
    frame.loc[frame.school == "east", ["art", "maths"]] *= 5
    for features in (["Height\n(cm)"], list(names.values())):
        text = str(check(frame.rename(columns=names), "school", features=features))
        assert "\n(cm)" not in text and "Height (cm)" in flat(text)
        assert (
            max(len(line) for line in text.splitlines() if "['" not in line and "']" not in line)
            <= 100
        )


def test_pooling_is_not_called_reasonable_without_a_feature_that_differs(rng):
    X = np.tile(rng.normal(size=(150, 8)), (2, 1))
    X[150:, 3] *= 1.29
    report = check(X, labels([150, 150]))
    assert report.conclusion == "no difference" and 0.01 < report.features.pvalue[3] <= 0.05
    assert "the spread of feature 3 does differ" in report.recommendation
    assert "variable 3 differed significantly in spread" in report.paragraph()


@pytest.mark.parametrize(("df", "doubted"), [(60, False), (6, True)])
def test_box_is_doubted_only_over_a_kurtosis_that_matters(df, doubted, rng):
    X = rng.normal(size=(8000, 8)) / np.sqrt(rng.chisquare(df, (8000, 1)))
    report = check(X * 1.2 ** (y := labels([4000, 4000]))[:, None], y)
    assert "heavier tails" in report.tests.note["BoxMTest"]
    assert ("unreliable" in report.paragraph()) == doubted
    assert ("Box's M may mislead" in report.to_markdown()) == doubted


def test_a_certain_departure_from_normality_gets_no_caveat(rng):
    report = check(rng.lognormal(size=(200, 3)), labels([100, 100]))
    assert "can be far off" in flat(report.normality.notes_)
    assert "can be far off" not in report.paragraph()


def test_the_paragraph_keeps_the_caveats_of_each_claim(rng):
    X, y = rng.normal(size=(600, 1)), np.arange(600) % 2
    assert "rare outliers may have been missed" in check(X, y).paragraph()
    assert "too few independent clusters" in check(X, y, clusters=np.arange(600) // 50).paragraph()

    y = labels([60, 60])
    X = rng.normal(size=(120, 3)) @ np.triu(np.ones((3, 3)))
    X[60:] = 9 * rng.standard_t(2, (60, 3))
    report = check(X, y, test=ch.ScatterRankTest())
    doubts = report._evidence.pattern.correlations._notes_.warnings
    assert [note.code for note in doubts] == ["unequal_tails"]
    assert "Group 1 had much heavier tails" in report.paragraph()
