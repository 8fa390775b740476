"""Why the groups differ: each cause is taken out, and the report says what that did."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import design_options, flat, labels

import covhomog as ch

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
Y = labels([100] * 3)


def check(X, y=Y, **options):
    return ch.check_homogeneity(X, y, random_state=0, **options)


def lognormal(rng):
    frame = pd.DataFrame(np.exp(rng.normal(size=(300, 2)) / 4 + Y[:, None]), columns=["a", "b"])
    return frame.assign(c=rng.normal(size=300))


@pytest.mark.parametrize("given", ["plain", "clusters", "weights", "covariates", "gaps"])
def test_a_log_is_tried_on_the_features_whose_spread_follows_the_mean(given, rng):
    X = lognormal(rng)
    options = design_options(given, 300, rng)
    if given == "gaps":
        X.iloc[::9, 0] = np.nan
    report = check(X, **options)
    by_hand = check(X.assign(a=np.log(X.a), b=np.log(X.b)), **options)
    tried = report.transformation
    assert (tried["function"], tried["features"]) == ("log", ["a", "b"])
    assert tried["effect_size"] == pytest.approx(by_hand.effect_size)
    assert tried["pvalue"] == pytest.approx(by_hand.pvalue, abs=0.15)
    assert "If logarithms suit" in report.recommendation
    assert "exploratory analysis of the logarithms of a and b" in report.paragraph()


def test_counts_get_the_square_root(rng):
    report = check(rng.poisson(3 * 5 ** Y[:, None], (300, 2)))
    assert (report.transformation["function"], report.transformation["features"]) == (
        "sqrt",
        [0, 1],
    )


def test_a_log_that_leaves_most_of_the_effect_is_not_printed(rng):
    logs = 0.1 * rng.normal(size=(300, 3)) + 0.15 * Y[:, None]
    logs[200:, 1] = 0.97 * logs[200:, 0] + 0.24 * logs[200:, 1]
    report = check(np.exp(logs))
    assert report.transformation["effect_size"] > report.effect_size / 2
    assert report.transformation["pvalue"] <= 0.05
    assert not re.search("logarithm|square root", report.to_markdown() + report.paragraph())
    assert "suit your question" not in report.recommendation


def test_nothing_is_tried_where_the_spread_does_not_follow_the_mean(rng):
    X = np.exp(rng.normal(size=(300, 2)) / 4 + Y[:, None])
    for each in (X - 3, X + 50 * (2 - Y[:, None]), np.exp(rng.normal(size=(300, 2)) / 4)):
        assert check(each).transformation is None


def test_one_group(rng):
    y = labels([60] * 5)
    X = rng.normal(size=(300, 3)) * np.where(y == 3, 2, 1)[:, None]
    report, rest = check(X, y), check(X[y != 3], y[y != 3])
    assert "Group 3 accounts for most of the difference" in flat(report)
    assert not rest.rejected and "Without it no difference is found" in flat(report)
    assert "In an exploratory analysis without group 3" in report.paragraph()


@pytest.mark.parametrize(("n", "p"), [(100, 4), (20, 70)])
def test_one_feature(n, p, rng):
    y = labels([n] * 3)
    X = rng.normal(size=(3 * n, p))
    X[:, 2] *= 5.0**y
    text = flat(check(X, y, test=ch.HighDimensionalTest(method="combined") if p > n else None))
    assert (
        "Feature 2 accounts for most of the difference" in text and "no difference is found" in text
    )


def test_no_one_cause_is_named_for_a_difference_that_is_spread_out(rng):
    y = labels([200] * 5)
    text = flat(check(rng.normal(size=(1000, 4)) * 1.15 ** y[:, None], y))
    assert "Why:" not in text and text.index("How:") < text.index("Next:")


@pytest.mark.parametrize(("sign", "end"), [(1, "highest value of"), (-1, "lowest value of")])
def test_a_floor_or_ceiling_is_named_where_most_of_a_group_sits_on_it(sign, end, rng):
    X = pd.DataFrame({"score": sign * np.minimum(rng.normal(4 + 3.5 * Y, 2), 10)})
    share = np.mean(X.score[Y == 2] == sign * 10)
    report = check(X)
    assert (
        f"In group 2, {100 * share:.0f} % of the rows have the {end} 'score', {sign * 10}"
        in flat(report)
    )
    assert end in report.paragraph()
    assert "room to vary" not in flat(
        check(sign * np.minimum(rng.normal(4 + 2.5 * Y, 2), 10)[:, None])
    )


def test_a_yes_or_no_feature_has_no_floor(rng):
    report = check((rng.random((300, 1)) < np.array([0.5, 0.4, 0.04])[Y, None]).astype(float))
    assert report.rejected and "room to vary" not in flat(report)
