"""What holds for every calibration of every test that compares the groups' matrices."""

import numpy as np
import pytest
from helpers import each, labels, quietly
from sklearn.covariance import LedoitWolf

import covhomog as ch

OPTIONS = {
    ch.HomogeneityTest: [{"method": "combined"}, {"method": "wald"}],
    ch.BoxMTest: [{}],
    ch.SchottWaldTest: [{"assume": a} for a in ("normal", "elliptical", "heterokurtic", "general")],
    ch.RobustLRTest: [{}],
    ch.ScatterRankTest: [{}, {"scores": "t6"}],
    ch.StepDownTest: [{}, {"alternative": "successive"}, {"alternative": "control", "control": 0}],
    ch.EigenvalueRankTest: [{}, {"component": "all", "method": "ansari"}],
    ch.ADFStructureTest: [{"structure": "unstructured", "shared": True}],
    ch.HighDimensionalTest: [
        {"method": m}
        for m in ("combined+welch", "combined+scale", "combined", "li_chen", "schott", "max")
    ],
}
SEEDED = {"n_resamples": 39, "random_state": 0}
CASES = [
    kind(**options, calibration=calibration, **SEEDED)
    for kind, choices in OPTIONS.items()
    for options in choices
    for calibration in kind._calibrations
    if (options.get("method"), calibration) not in [("combined", "chi2"), ("wald", "studentized")]
    if (kind, calibration) != (ch.ADFStructureTest, "bootstrap")  # that is for a known matrix
] + [
    kind(scatter=scatter, **SEEDED)
    for kind in (ch.BoxMTest, ch.SchottWaldTest)
    for scatter in (ch.TBiweightS(), LedoitWolf())
]
Y = labels([60, 45, 35])
X = np.random.default_rng(3).normal(size=(140, 3)) * [2, 1.4, 1]


def test_no_test_is_left_out():
    public = [getattr(ch, name) for name in ch.__all__ if name.endswith("Test")]
    others = {ch.BaseCovarianceTest, ch.MeansTest, ch.MardiaTest, ch.SphericityTest}
    others |= {ch.CorrelationTest, ch.ProportionalityTest, ch.CommonComponentsTest}  # test_patterns
    others |= {ch.SlopesTest}
    others |= {ch.EquivalenceTest}  # its hypotheses are the other way round
    assert set(OPTIONS) == set(public) - others


@each(CASES)
def test_moving_the_means_changes_nothing(test):
    moved = X + np.array([[0, 0, 0], [40, -7, 3], [-5, 90, 20]])[Y]
    assert quietly(test, moved, Y).pvalue_ == pytest.approx(quietly(test, X, Y).pvalue_, rel=1e-6)


@each(CASES)
@pytest.mark.parametrize("spread", [1 / 6, 6])
def test_a_gross_difference_rejects(test, spread):
    changed = X * np.where(Y == 2, spread, 1)[:, None] + 30 * Y[:, None]
    assert quietly(test, changed, Y).pvalue_ <= 0.05


@each(CASES)
def test_identical_groups_do_not_reject(test):
    y = labels([60] * 3)
    assert quietly(test, np.tile(X[:60], (3, 1)) + 8 * y[:, None], y).pvalue_ > 0.5
