"""A scatter estimator is known by what it can do, never by its exact type."""

import numpy as np
import pytest
from helpers import quietly

import covhomog as ch

KINDS = [ch.BoxMTest, ch.SchottWaldTest, ch.RobustLRTest]


@pytest.mark.parametrize("parent", [ch.TBiweightS, ch.SampleCovariance])
@pytest.mark.parametrize("kind", KINDS)
def test_a_subclass_that_changes_nothing_gives_its_parents_numbers(kind, parent, iris):
    ours, theirs = (
        quietly(kind(scatter=scatter(), n_resamples=9, random_state=0), *iris)
        for scatter in (parent, type("Mine", (parent,), {}))
    )
    assert (ours.statistic_, ours.pvalue_) == (theirs.statistic_, theirs.pvalue_)
    assert (ours.calibration_, ours.notes_) == (theirs.calibration_, theirs.notes_)


@pytest.mark.parametrize("parent", [ch.TBiweightS, ch.SampleCovariance])
@pytest.mark.parametrize("kind", KINDS)
def test_a_subclass_has_its_own_fit_called(kind, parent, iris):
    calls = []

    class Doubled(parent):
        def fit(self, X, y=None):
            calls.append(len(X))
            super().fit(X)
            self.covariance_ *= 2
            return self

    ours, theirs = (
        quietly(kind(scatter=scatter(), n_resamples=4, random_state=0), *iris)
        for scatter in (parent, Doubled)
    )
    assert calls == [50] * 15
    np.testing.assert_allclose(theirs.covariances_, 2 * ours.covariances_, rtol=1e-6)
    assert getattr(theirs, "m_", 0) == pytest.approx(getattr(ours, "m_", 0), rel=1e-6)


def test_a_subclass_keeps_its_parents_rule_on_ddof(iris):
    with pytest.raises(ValueError, match="ddof=1"):
        ch.BoxMTest(scatter=type("Mine", (ch.SampleCovariance,), {})(ddof=0)).fit(*iris)
