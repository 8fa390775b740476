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


def test_the_conclusion_and_the_advice_come_first(report):
    text = flat(report)
    order = ["matrices differ (p = 6.49e-11", "Advice:", "Next:", "How:", "Holm p", "M = 146.66"]
    assert [text.index(each) for each in order] == sorted(text.index(each) for each in order)
    assert "In one combination of the features" in text
    assert re.search(r"RobustLRTest \S+ 20 <= 0.0167 permutation", text)


def test_paragraph(report):
    text, _, references = report.paragraph().partition("\n\nReferences\n")
    for phrase in [
        "4 variables across 3 groups (n = 50 each)",
        "library's own",
        "Fisher's method",
        "differed (χ²(4) = 53.56, p < .001)",
        "M = 146.66, F(20, 77567) = 7.05",  # as SPSS prints it
    ]:
        assert phrase in text
    cited = set(re.findall(r"([A-Z][a-z]+)(?: and \w+)?, (\d{4})", text))
    assert cited == set(re.findall(r"^(\w+),.*\((\d{4})\)", references, re.M))
    assert len(cited) == 5


def test_html_folds_the_details_and_shows_the_advice(report):
    shown, _, folded = report._repr_html_().partition("<details>")
    assert "Advice" in shown and "MeansTest()" in shown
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
    assert len(text.splitlines()) <= 45
    assert text.index("'id'") < text.index("Dropped 1 row") < text.index("Advice")
    assert "to_markdown" in text and "In one combination" in report.to_markdown()
    assert (
        len({len(line.split()) for line in text.splitlines() if line.startswith("  score_")}) == 1
    )


def test_a_smallest_pvalue_is_not_printed_as_a_statistic(rng):
    rows = rng.normal(size=(6, 20))
    report = check(np.vstack([rows, 1 - rows]), labels([6, 6]))
    assert re.search(r"HighDimensionalTest - ", flat(report))
    assert "Box's M and the robust test did not run" in flat(report)
    assert report.conclusion == "too small"


def test_a_size_that_noise_hides_is_not_called_zero(report):
    hidden = dataclasses.replace(report, effect_size=0.0)
    assert "cannot be estimated" in flat(hidden)
    assert "typically" not in flat(hidden) + hidden.paragraph()


def test_a_report_with_only_the_first_releases_fields_still_prints(report):
    fields = [each.name for each in dataclasses.fields(report)]
    old = ch.HomogeneityReport(
        **{name: getattr(report, name) for name in fields[: fields.index("conclusion")]}
    )
    assert "matrices differ" in str(old) + old._repr_html_()
    assert len(old.plot().axes) == 4


def test_progress(frame, capsys):
    quiet = str(check(frame, "school"))
    assert capsys.readouterr().err == ""
    assert str(check(frame, "school", verbose=True, n_jobs=2)) == quiet
    assert "pair 3 of 3" in capsys.readouterr().err


def test_what_could_not_be_tested_is_not_reported_as_tested(rng):
    y = labels([40] * 3)
    X = rng.lognormal(size=(120, 4)) * (np.arange(4) != y[:, None])
    text = flat(check(X, y))
    assert "did not run. Column 0 is constant within group 0" in text
    assert "pooled residuals." in text


def test_columns_without_names_are_called_by_their_numbers():
    text = flat(check(*load_iris(return_X_y=True)))
    assert "The correlation of features 0 and 2 differs most" in text
    assert "times the variance of group 0 (interval" in text
