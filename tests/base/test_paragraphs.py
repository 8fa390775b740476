"""Every test's paragraph gives its sample, its result, the rows left out and its caveats."""

import re

import numpy as np
import pytest
from helpers import ONE_SAMPLE, TESTS, each, labels, needed_by, quietly
from sklearn.base import clone

import covhomog as ch


@pytest.fixture
def flawed(rng):
    """120 rows, of which 17 have a gap and three hold the code 99."""
    X = rng.normal(size=(120, 3))
    X[::7][:17, 2], X[1:4, 0] = np.nan, 99
    return X, labels([60, 60])


@each([*TESTS, *ONE_SAMPLE, ch.ADFStructureTest()])
def test_a_paragraph_keeps_what_a_reviewer_needs(test, flawed):
    test = clone(test).set_params(nan_policy="omit")
    fitted = quietly(test, *flawed, **needed_by(type(test), flawed[0]))
    text, _, references = fitted.paragraph().partition("\n\nReferences\n")
    assert "excluded 17 incomplete observations of 120" in text and "(n = 51 and 52)" in text
    assert "of variable 0 may have been codes for missing values" in text and "covhomog" in text
    assert not re.search(r"[{}]|\bnan\b|  | ,", text)
    for author, year in re.findall(r"([A-Z][a-z]+)(?: et al.)?, (\d{4})", text):
        assert re.search(rf"{author}.*\({year}\)", references)
    given = re.search(r"p ([<=≤]) (1?\.\d+)", text)
    assert fitted.pvalue_ == pytest.approx(float(given[2]), abs=1e-3)


def test_the_reports_paragraph_keeps_its_caveats(flawed):
    with pytest.warns(ch.AssumptionWarning):
        report = ch.check_homogeneity(*flawed, nan_policy="omit", random_state=0)
    assert "of variable 0 may have been codes for missing values" in report.paragraph()


def test_the_verdict_follows_the_pvalue(iris, rng):
    assert "was rejected" in quietly(ch.BoxMTest(), *iris).paragraph()
    text = (
        ch.BoxMTest().fit(np.tile(rng.normal(size=(30, 2)), (2, 1)), labels([30, 30])).paragraph()
    )
    assert "was not rejected" in text and "may" not in text and "excluded" not in text


def test_a_subclass_is_not_passed_off_as_ours(iris):
    class Mine(ch.BoxMTest):
        pass

    assert "We used Mine" in quietly(Mine(), *iris).paragraph()


def test_repeated_measures_are_called_so(iris):
    assert "variable" not in quietly(ch.MeansTest(within=True), *iris).paragraph()
