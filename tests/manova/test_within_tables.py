"""The marginal means of within factors, their differences, and simple effects."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from scipy import stats

from covhomog import MeansDisplay, MeansTest

ROW, COLUMN = np.arange(18)[:, None], np.arange(1, 7)
LEVELS = pd.MultiIndex.from_product([["placebo", "active"], [1, 2, 3]], names=["drug", "time"])
Y = pd.DataFrame(np.sin(ROW * COLUMN + COLUMN**2) + COLUMN / 4 * (ROW % 3 == 0), columns=LEVELS)
ARM, VISITS = pd.Series(np.arange(18) % 3, name="arm"), Y["active"]
PILLAI = quietly(MeansTest(method="pillai", within=True), Y, ARM, covariates=np.cos(range(18)))
WELCH = MeansTest(within=True, calibration="f")


def test_a_classical_criterion_matches_emmeans():
    # R: emmeans(lm(Y ~ arm + cos(row)), mult.levs = ...), and pairs() with Bonferroni's over all.
    means = PILLAI.marginal_means("time")
    np.testing.assert_allclose(means["mean"], [0.214488167, 0.231469681, 0.466923539])
    np.testing.assert_allclose(means["upper"], [0.416010921, 0.428750912, 0.757326090])
    times = PILLAI.compare("time", by="arm")
    assert times.iloc[6, :3].tolist() == [2, 1, 2]
    np.testing.assert_allclose(times["upper"][[0, 4, 6]], [0.721878072, 0.804415139, 0.083816309])
    np.testing.assert_allclose(times["pvalue"][[3, 5, 6]], [0.6009, 0.5810, 0.1211], atol=5e-5)
    arms = PILLAI.compare("arm", by="drug")
    assert arms.columns[0] == "drug"
    np.testing.assert_allclose(arms["lower"][[0, 2, 3]], [0.072544040, -1.130965985, 0.710151288])


def test_by_default_simple_effects_are_paired_and_welchs_t_tests():
    test = quietly(WELCH, VISITS, ARM)
    for row in test.compare("time", by="arm").itertuples():
        own = VISITS[row.arm == ARM]
        assert row.raw_pvalue == pytest.approx(
            stats.ttest_rel(own[row.group_a], own[row.group_b])[1]
        )
    for row in test.compare("arm", by="time").itertuples():
        a, b = (VISITS.loc[each == ARM, row.time] for each in (row.group_a, row.group_b))
        assert row.raw_pvalue == pytest.approx(stats.ttest_ind(a, b, equal_var=False)[1])


def test_fiml_gives_the_regression_estimate_of_a_visit_with_drop_out(rng):
    rows = pd.DataFrame(rng.normal(size=(80, 1)) + rng.normal(size=(80, 2)))
    rows.loc[rows[0] > 1, 1] = np.nan
    line = stats.linregress(*rows.dropna().to_numpy().T)
    table = quietly(MeansTest(within=True, nan_policy="fiml"), rows).compare("within")
    expected = rows[0].mean() - line.intercept - line.slope * rows[0].mean()
    assert table["difference"].item() == pytest.approx(expected, rel=1e-4)


def test_clusters_give_the_t_test_of_their_means():
    pairs = np.arange(18) // 2
    row = quietly(WELCH, VISITS, clusters=pairs).compare("time").iloc[0]
    means = VISITS.groupby(pairs).mean()
    assert row.raw_pvalue == pytest.approx(stats.ttest_rel(means[1], means[2])[1])


def test_errors_name_the_factors():
    with pytest.raises(ValueError, match=r"'arm', 'drug', 'time' and 'within', not 'visit'"):
        PILLAI.compare("visit")
    with pytest.raises(ValueError, match="both the factor and by"):
        PILLAI.compare("time", by="time")
    with pytest.raises(ValueError, match="within=True"):
        quietly(MeansTest(calibration="f"), VISITS, ARM).marginal_means("time")


@pytest.mark.parametrize(
    ("factor", "n_panels", "n_lines"),
    [("time", 1, 1), (["arm", "time"], 1, 3), (["drug", "time"], 2, 1)],
)
def test_the_display_puts_a_within_factor_along_its_axis(factor, n_panels, n_lines):
    axes = MeansDisplay.from_estimator(PILLAI, factor).axes_
    drawn = [bars[0].get_ydata() for ax in axes for bars in ax.containers]
    assert (len(axes), len(axes[0].containers), axes[0].get_xlabel()) == (n_panels, n_lines, "time")
    np.testing.assert_allclose(np.ravel(drawn).astype(float), PILLAI.marginal_means(factor)["mean"])


def test_the_columns_of_a_named_index_are_shown_as_they_are():
    ax = MeansDisplay.from_estimator(quietly(WELCH, VISITS, ARM)).ax_
    assert (ax.get_xlabel(), ax.get_xticklabels()[0].get_text()) == ("time", "1")
