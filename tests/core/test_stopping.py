import numpy as np
import pytest
from scipy import stats

from covhomog._core.pvalues import resampled_reference
from covhomog._core.stopping import LOOSE_RISK, STRICT_RISK, resample_in_stages


def staged(rng, true_pvalue, risk, level=0.05):
    """The last result for an exponential statistic with this exact p-value."""

    def run(n):
        return resampled_reference(stats.expon.isf(true_pvalue), 1, rng.exponential(size=n))

    return resample_in_stages(run, 39, 1999, level, risk)


@pytest.mark.parametrize(
    ("true_pvalue", "risk"),
    [(0.03, STRICT_RISK), (0.08, STRICT_RISK), (0.02, LOOSE_RISK), (0.12, LOOSE_RISK)],
)
def test_stopping_seldom_ends_on_the_wrong_side(true_pvalue, risk, rng):
    wrong = [
        (staged(rng, true_pvalue, risk).pvalue <= 0.05) != (true_pvalue <= 0.05) for _ in range(300)
    ]
    assert np.mean(wrong) <= risk


@pytest.mark.parametrize(("true_pvalue", "expected"), [(0.6, 39), (1e-40, 39), (0.05, 1999)])
def test_only_a_close_case_goes_on(true_pvalue, expected, rng):
    counts = [len(staged(rng, true_pvalue, STRICT_RISK).null_distribution) for _ in range(21)]
    assert np.median(counts) == expected


def test_a_gross_statistic_goes_on_until_its_pvalue_shows_the_rejection(rng):
    assert staged(rng, 1e-40, LOOSE_RISK, level=0.002).pvalue <= 0.002
