"""Every branch of the conclusion and the advice, and of the reasons that the tests disagree."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import labels

from covhomog._reading.roles import resolve_roles
from covhomog._reading.rows import read_rows
from covhomog._utils.notes import Bearing, Note, Notes
from covhomog.report._advice import advise
from covhomog.report._attempts import Attempt
from covhomog.report._findings import (
    Background,
    Dissent,
    clear_findings,
    conclude,
    difference_from_parts,
    find_disagreements,
    find_tails,
    is_trivial,
)
from covhomog.report._sentences import dissenters
from covhomog.report._steps import Call


def findings_of(conclusion, alpha=0.05, manova_size=np.nan, rejected=True, kappa=0, **background):
    test, background = SimpleNamespace(kappa_=kappa), Background(**background)
    return SimpleNamespace(
        pattern=None,
        equivalence=None,
        slopes=None,
        _turns_on_rows=False,
        _slopes_mislead=False,
        _misleading_dependence=False,
        _evidence=background,
        conclusion=conclusion,
        alpha=alpha,
        manova_size=manova_size,
        rejected=rejected,
        test=test,
    )


def tails_of(kappa):
    return find_tails(SimpleNamespace(kappa_=kappa, group_kappas_=np.array([kappa])))


PHRASES = {
    "pool": "Pooling is reasonable",
    "small": "too small to tell",
    "trivial": "real but trivial",
    "separate": "Do not assume one pooled",
    "manova": "use MANOVA",
    "means": "use MeansTest",
    "fewer": "you need fewer",
    "lda": "use LDA",
    "rda": "use Regularized",
    "log": "log transform",
    "wide": "cannot run",
    "liberal": "would reject too often",
    "conservative": "conservative",
    "outliers": "Check the outliers",
}


@pytest.mark.parametrize(
    ("conclusion", "p", "findings", "expected"),
    [
        ("no difference", 2, {}, "pool manova lda"),
        ("no difference", 2, {"manova_size": 0.09, "log_helps": True}, "pool manova lda"),
        ("trivial", 2, {}, "trivial manova lda"),
        ("too small", 2, {}, "small means rda"),
        ("mixed", 2, {"dissent": Dissent(["BoxMTest"])}, "separate means rda"),
        ("differ", 2, {}, "separate means rda"),
        ("differ", 2, {"log_helps": True}, "separate means rda log"),
        ("differ", 8, {}, "separate fewer rda"),
        ("differ", 40, {}, "separate wide rda"),
        ("differ", 2, {"manova_size": 0.08}, "separate means rda liberal"),
        ("differ", 2, {"manova_size": 0.07}, "separate means rda"),
        ("differ", 2, {"manova_size": 0.03}, "separate means rda"),
        ("differ", 2, {"manova_size": 0.02}, "separate means rda conservative"),
        ("differ", 2, {"manova_size": 0.02, "alpha": 0.01}, "separate means rda liberal"),
        ("differ", 2, {"outliers_decide": True}, "separate means rda outliers"),
    ],
)
def test_advice(conclusion, p, findings, expected, rng):
    X, y = rng.normal(size=(26, p)), labels([20, 6])
    call = Call(read_rows(resolve_roles(X, y), "raise").data, X, y, resolve_roles(X, y), "raise")
    advice, steps = advise(findings_of(conclusion, **findings), call)
    assert {key for key, phrase in PHRASES.items() if phrase in advice} == set(expected.split())
    assert len(steps) == len({"manova", "means", "lda", "rda"} & set(expected.split()))
    assert ("pillai" in steps[0]) == ("pooling=1" in steps[-1]) == ("lda" in expected)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("rejected too_small", "differ"),
        ("rejected trivial", "trivial"),
        ("trivial", "no difference"),
        ("too_small", "too small"),
        ("mixed too_small", "mixed"),
    ],
)
def test_conclusion(flags, expected):
    names = ["rejected", "trivial", "mixed", "too_small"]
    assert conclude(**{name: name in flags for name in names}) == expected


def test_trivial_needs_both_a_small_effect_and_a_small_ratio():
    assert [is_trivial(0.001, 1.2), is_trivial(0.01, 1.2), is_trivial(0.001, 2)] == [1, 0, 0]


@pytest.mark.parametrize(
    ("pvalues", "statistics", "by_size", "expected"),
    [
        ((0.01, 0.04), (9, 20), "scale", "both"),
        ((0.01, 0.001), (9, 900), "shape", "shape"),
        ((0.01, 0.001), (9, 900), "scale", "both"),
        ((0.001, 0.04), (900, 20), "scale", "scale"),
        ((0.01, 0.3), (9, 12), "shape", "scale"),
        ((0.09, 0.07), (5, 17), "scale", "shape"),
    ],
)
def test_difference_follows_the_parts(pvalues, statistics, by_size, expected):
    parts = pd.DataFrame({"pvalue": pvalues, "statistic": statistics}, ["scale", "shape"])
    assert difference_from_parts(parts, np.array([2, 10]), 0.05, by_size) == expected


def attempts(box, robust, caveat=None):
    note = caveat and Note(caveat, "", bearing=Bearing.UNRELIABLE)
    notes, ties = Notes([note] if note else []), note if caveat == "ties" else None
    return [
        Attempt(name, value and SimpleNamespace(pvalue_=value), notes, ties=ties)
        for name, value in [("BoxMTest", box), ("RobustLRTest", robust)]
    ]


@pytest.mark.parametrize(
    ("others", "feature", "kappa", "expected"),
    [
        (attempts(0.005, 0.02), 0.02, 0, []),
        (attempts(1e-4, 0.01), 0.5, 0, ["Box's M", "the robust test"]),
        (attempts(1e-4, None), 0.5, 0.5, []),
        (attempts(1e-4, 0.005, "skewed"), 0.5, 0, []),
        (attempts(None, None), 0.009, 0, ["a separate test of 'art'"]),
    ],
)
def test_only_a_clear_and_valid_finding_counts(others, feature, kappa, expected):
    features = pd.DataFrame({"pvalue": [feature]}, ["art"])
    dissent = clear_findings(others, features, features[:0], 0.05, tails_of(kappa))
    assert dissenters(findings_of("mixed", dissent=dissent)) == " and ".join(expected)


@pytest.mark.parametrize(
    ("rejected", "others", "kappa", "outliers", "expected"),
    [
        (
            False,
            attempts(0.01, 0.5),
            1,
            [],
            "Box's M rejects: the data have heavy tails (excess kurtosis 3.0)",
        ),
        (True, attempts(0.5, 0.01), -0.3, [], "Box's M does not reject: the data have light tails"),
        (False, attempts(0.03, 0.5), 0, [], "Box's M rejects, but only narrowly"),
        (False, attempts(0.005, 0.5), 0, [], "Box's M rejects: it assumes normality"),
        (False, attempts(0.5, 0.01), 0, [], "The robust test rejects: it weighs"),
        (False, attempts(0.5, 0.01, "ties"), 0, [], "The robust test rejects: it is unreliable"),
        (True, attempts(0.01, 0.5), 0, [], "less power"),
        (
            False,
            attempts(0.5, 0.01),
            0,
            [7],
            "(farthest first: row 7), which may hide a difference",
        ),
        (True, attempts(0.01, 0.5), 0, [7, 2], "rows 7 and 2), which may be what differs"),
        (True, attempts(0.01, 0.01), 1, [7], ""),
        (True, attempts(None, None), 1, [], ""),
    ],
)
def test_disagreement(rejected, others, kappa, outliers, expected):
    causes = find_disagreements(rejected, others, Dissent(), 0.05, tails_of(kappa), bool(outliers))
    background = {"disagreements": causes, "named_outliers": outliers}
    text = disagreement(findings_of("", rejected=rejected, kappa=kappa, **background))
    assert expected in text if expected else text == ""


@pytest.mark.parametrize("bearing", Bearing)
def test_only_a_note_that_doubts_a_rejection_silences_it(bearing):
    box = Attempt("BoxMTest", SimpleNamespace(pvalue_=1e-6), Notes([Note("new", "", "", bearing)]))
    nothing = pd.DataFrame({"pvalue": []})
    silenced = not clear_findings([box], nothing, nothing, 0.05, "normal")
    assert silenced == (bearing.name in ("UNRELIABLE", "LIBERAL"))
