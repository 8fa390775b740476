"""Every branch of the advice, and of the reasons that the tests disagree."""

from types import SimpleNamespace

import numpy as np
import pytest

from covhomog._workflow.report.advice import explain_disagreement, is_trivial, recommend
from covhomog._workflow.report.comparisons import Attempt

PHRASES = {
    "pool": "pooling is reasonable",
    "small": "too small to tell",
    "trivial": "real but trivial",
    "differ": "do not assume one pooled",
    "qda": "To classify",
    "log": "log transform",
    "wide": "cannot run",
    "liberal": "would reject too often",
    "maybe": "If the differences seen are real",
    "conservative": "conservative",
    "fine": "stays close to its level",
    "outliers": "Check the outliers",
}
USUAL = {
    "rejected": True,
    "alpha": 0.05,
    "trivial": False,
    "difference": "shape",
    "manova_size": np.nan,
    "too_small": False,
    "wide": False,
    "outliers_matter": False,
}


@pytest.mark.parametrize(
    ("findings", "expected"),
    [
        ({"rejected": False}, "pool"),
        ({"rejected": False, "too_small": True}, "small"),
        ({"rejected": False, "manova_size": 0.05}, "pool"),
        ({"rejected": False, "manova_size": 0.01}, "pool"),
        ({"rejected": False, "manova_size": 0.2}, "pool maybe"),
        ({"trivial": True}, "trivial"),
        ({}, "differ qda"),
        ({"too_small": True}, "differ qda"),
        ({"difference": "scale"}, "differ qda log"),
        ({"wide": True}, "differ wide"),
        ({"manova_size": 0.08}, "differ qda liberal"),
        ({"manova_size": 0.07}, "differ qda fine"),
        ({"manova_size": 0.03}, "differ qda fine"),
        ({"manova_size": 0.02}, "differ qda conservative"),
        ({"manova_size": 0.02, "alpha": 0.01}, "differ qda liberal"),
        ({"outliers_matter": True}, "differ qda outliers"),
    ],
)
def test_advice(findings, expected):
    advice = recommend(**USUAL | findings)
    assert {key for key, phrase in PHRASES.items() if phrase in advice} == set(expected.split())


def test_trivial_needs_both_a_small_effect_and_a_small_ratio():
    assert [is_trivial(0.001, 1.2), is_trivial(0.01, 1.2), is_trivial(0.001, 2)] == [1, 0, 0]


@pytest.mark.parametrize(
    ("pvalues", "kappa", "outliers", "expected"),
    [
        ((0.5, 0.01, 0.5), 1, [], "Box's M rejects: the data have heavy tails"),
        ((0.01, 0.5, 0.01), -0.3, [], "Box's M does not reject: the data have light tails"),
        ((0.5, 0.01, 0.5), 0, [], "Box's M rejects: the tails look normal"),
        ((0.5, 0.5, 0.01), 0, [], "The robust test rejects: it found no outliers"),
        ((0.5, 0.5, 0.01), 0, [7], "(farthest first: row 7), which may hide a difference"),
        ((0.01, 0.01, 0.5), 0, [7, 2], "rows 7 and 2), which may be what differs"),
        ((0.01, 0.01, 0.01), 1, [7], ""),
        ((0.01, None, None), 1, [], ""),
    ],
)
def test_disagreement(pvalues, kappa, outliers, expected):
    attempts = [Attempt("", value and SimpleNamespace(pvalue_=value)) for value in pvalues]
    text = explain_disagreement(attempts, 0.05, kappa, outliers)
    assert expected in text if expected else text == ""
