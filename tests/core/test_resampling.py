import sys

import numpy as np
import pytest
from helpers import each, labels, quietly
from literal.common import rank_pvalue
from scipy import stats
from sklearn.base import clone

from covhomog import BoxMTest, HomogeneityTest, SchottWaldTest
from covhomog._core.resampling import Resampler, critical_value, permutations, resampled_pvalue

RESAMPLING = [
    HomogeneityTest(),
    BoxMTest(calibration="bootstrap"),
    SchottWaldTest(calibration="permutation"),
]


@each(RESAMPLING)
def test_one_seed_one_result_for_any_n_jobs(test, rng):
    X, y = rng.normal(size=(90, 3)), labels([30] * 3)
    one, two, other = (
        quietly(clone(test).set_params(random_state=seed, n_jobs=jobs), X, y).null_distribution_
        for seed, jobs in [(3, 1), (3, 2), (4, 1)]
    )
    np.testing.assert_array_equal(one, two)
    assert not np.array_equal(one, other)


def test_every_order_is_equally_likely(rng):
    orders, counts = np.unique(permutations(rng, 24_000, 4), axis=0, return_counts=True)
    assert (np.sort(orders) == np.arange(4)).all()
    assert len(orders) == 24
    assert stats.chisquare(counts).pvalue > 0.001


def test_pvalue_counts_ties_and_the_observed_value():
    assert resampled_pvalue(0.3, np.array([0.1, 0.3 - 1e-15, np.inf, 0.2])) == 3 / 5


def test_batches_have_bounded_size(rng):
    sizes = Resampler(1000, rng).run(lambda _, size: np.full(size, size), floats_each=10_000)
    assert len(sizes) == 1000
    assert 1 < sizes.max() <= 100


@pytest.mark.parametrize("has_tqdm", [True, False])
def test_verbose_shows_progress(has_tqdm, uneven_iris, capsys, monkeypatch):
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    HomogeneityTest(verbose=True).fit(*uneven_iris)
    assert "1999/1999" in capsys.readouterr().err


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.123])
def test_critical_value_is_where_the_pvalue_reaches_alpha(alpha):
    null = np.arange(1.0, 100)
    critical = critical_value(null, alpha)
    assert rank_pvalue(critical + 0.5, null) <= alpha < rank_pvalue(critical - 0.5, null)
