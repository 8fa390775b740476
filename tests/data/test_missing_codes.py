"""Numbers that stand for missing values."""

import numpy as np
import pandas as pd
import pytest
from helpers import ONE_SAMPLE, TESTS, each, flat, quietly, warnings_of

import covhomog as ch

Y = np.arange(240) % 2


def said(X):
    return " ".join(note for note in quietly(ch.BoxMTest(), X, Y).notes_ if "codes" in note)


def answers(rng, points=5):
    return pd.DataFrame(rng.integers(1, points + 1, (240, 2)), columns=["trust", "worry"])


@each([*TESTS, *ONE_SAMPLE, ch.RegularizedDiscriminantAnalysis()])
def test_every_estimator_warns_whatever_its_verdict(test, rng):
    frame = answers(rng) + rng.normal(0, 0.1, (240, 2))
    frame.loc[[4, 5, 50, 51], "worry"] = 99
    assert "99 in column 'worry' (4 values)" in warnings_of(test.fit, frame, Y)


@pytest.mark.parametrize("codes", [[9, 9], [8, 9], [-9, -9], [-99], [97, 98, 99], [-9, -9, 999]])
def test_codes_on_a_scale(codes, rng):
    frame = answers(rng)
    frame.loc[: len(codes) - 1, "worry"] = codes
    assert "column 'worry'" in said(frame)
    assert "trust" not in said(frame)


def test_zeros_among_lengths_reach_the_report(rng):
    frame = pd.DataFrame(rng.normal([180, 135], 7, (240, 2)).round(), columns=["length", "breadth"])
    frame.loc[:19, "breadth"] = 0
    with pytest.warns(ch.AssumptionWarning, match="0 in column 'breadth' \\(20 values"):
        assert "codes for missing" in flat(ch.check_homogeneity(frame, Y, random_state=0))


ORDINARY = {
    "scores": lambda rng: rng.integers(0, 10, (240, 2)),
    "counts": lambda rng: rng.poisson([0.3, 6], (240, 2)),
    "counts with extra zeros": lambda rng: rng.poisson(4, (240, 2)) * (rng.random((240, 2)) < 0.6),
    "percentages": lambda rng: (100 * rng.beta(5, 1, (240, 2))).round(),
    "heavy tails": lambda rng: rng.standard_t(2, (240, 2)).round(1),
    "indicators": lambda rng: rng.random((240, 2)) < 0.2,
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_values_are_no_codes(kind, rng):
    assert sum(bool(said(ORDINARY[kind](rng))) for _ in range(50)) <= 1
