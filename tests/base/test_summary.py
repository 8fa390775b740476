"""A summary says what the numbers say."""

import numpy as np
import pytest
from helpers import flat

from covhomog import BoxMTest, StepDownTest


@pytest.mark.parametrize(
    ("test", "ratio", "reading"),
    [  # on (30, 30) df, the two-sided F test's 5 % point is 2.07 and its 1 % point 2.63
        (BoxMTest(), 1.9, "not rejected at the 5 % level"),
        (BoxMTest(), 2.3, "rejected at the 5 % level"),
        (StepDownTest(alpha=0.01), 2.3, "not rejected at the 1 % level"),
        (StepDownTest(alpha=0.01), 2.8, "rejected at the 1 % level"),
    ],
)
def test_reading_follows_the_pvalue_and_the_level(test, ratio, reading):
    test.fit_summaries([np.eye(1), ratio * np.eye(1)], [31, 31])
    assert f"Reading: the null hypothesis is {reading}" in flat(test.summary())


def test_says_when_the_pvalue_is_a_floor(iris, frame):
    test = BoxMTest(calibration="permutation", n_resamples=99, random_state=0)
    assert "can give none smaller" in flat(test.fit(*iris).summary())
    assert "can give none smaller" not in flat(test.fit(frame, "school").summary())
