"""Threads change the time that a fit takes, and nothing else."""

import threading
import time

import numpy as np
import pytest
from helpers import quietly
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

import covhomog as ch
from covhomog._core.resampling import Resampler
from covhomog._data import moments
from covhomog._utils.threads import map_threads, small_products


def test_results_keep_their_order_when_later_ones_finish_first():
    def slow_at_first(item):
        time.sleep(0.02 * (item < 2))
        return item

    assert list(map_threads(slow_at_first, range(40), 3)) == list(range(40))


def test_an_error_stops_the_rest_and_reaches_the_caller():
    started = []

    def fail(item):
        started.append(item)
        return np.ones(1) / 0

    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(map_threads(fail, range(1000), 2))
    assert len(started) < 20


@pytest.mark.parametrize(
    "test",
    [ch.BoxMTest(), ch.HomogeneityTest(random_state=0), ch.SchottWaldTest(assume="general")],
    ids=repr,
)
def test_many_rows_give_one_result_for_any_n_jobs(test, rng, monkeypatch):
    X, y = rng.standard_t(9, (120_000, 6)), rng.integers(3, size=120_000)
    alone = quietly(clone(test), X, y)
    threads, measure = set(), moments._chunk_moments
    monkeypatch.setattr(
        moments, "_chunk_moments", lambda *a: threads.add(threading.get_ident()) or measure(*a)
    )
    shared = quietly(clone(test).set_params(n_jobs=2), X, y)
    assert threads - {threading.get_ident()}
    assert (shared.statistic_, shared.pvalue_) == (alone.statistic_, alone.pvalue_)
    np.testing.assert_allclose(shared.covariances_[2], np.cov(X[y == 2].T), atol=1e-12)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_only_small_resamples_hold_blas_to_one_thread(n_jobs):
    def draw(rng, size):
        return np.full(size, max(blas_threads(), default=1))

    resampler = Resampler(3, 0, n_jobs)
    with threadpool_limits(2, "blas"):
        allowed = max(blas_threads(), default=1)
        assert resampler.run(draw, 10**5).tolist() == [1] * 3
        assert resampler.run(draw, 10**6).tolist() == [allowed] * 3


def test_blas_gets_its_threads_back_after_overlapping_and_failed_passes():
    values = np.zeros((2**19, 1))
    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), small_products(values), small_products(values)
        first.__enter__()
        second.__enter__()
        assert blas_threads() <= {1}
        first.__exit__(None, None, None)
        second.__exit__(KeyboardInterrupt, None, None)
        assert blas_threads() == before


def test_a_missing_value_is_found_in_any_piece(rng):
    X, y = rng.normal(size=(300_000, 8)), rng.integers(2, size=300_000)
    X[[5, 299_999], 7] = np.nan
    test = ch.BoxMTest(nan_policy="omit", n_jobs=2).fit(X, y)
    assert test.group_sizes_.tolist() == np.bincount(np.delete(y, [5, 299_999])).tolist()
