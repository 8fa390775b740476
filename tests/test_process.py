"""A fit leaves the user's data, the warning filters and joblib's settings as they were."""

import pickle
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import ONE_SAMPLE, TESTS, each, quietly, warnings_of
from sklearn.base import clone
from sklearn.covariance import LedoitWolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits

import covhomog as ch


@pytest.mark.parametrize("globally", [False, True])
def test_set_output_leaves_the_users_columns_alone(globally, rng):
    X, y = pd.DataFrame(rng.normal(size=(90, 3)), columns=[450, 550, 650]), np.arange(90) % 3
    model = make_pipeline(ch.HomogeneityCheck(on_reject="ignore"), LinearDiscriminantAnalysis())
    with sklearn.config_context(transform_output="pandas" if globally else "default"):
        model = model if globally else model.set_output(transform="pandas")
        assert len(model.fit(X, y).predict(X)) == 90
    assert list(X.columns) == [450, 550, 650]


@pytest.mark.parametrize("scatter", [ch.TBiweightS(), LedoitWolf()])
def test_fits_in_threads_leave_the_warning_filters(scatter, frame):
    X, y = frame.drop(columns="school").to_numpy(), frame.school.to_numpy()

    def fit(n_resamples):
        return ch.BoxMTest(scatter=scatter, n_resamples=n_resamples).fit(X, y)

    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit, [5, 20, 10, 30, 5]))
    assert warnings.filters == before


def test_only_a_resamples_own_warnings_are_silenced(frame):
    calls = []

    class Noisy(LedoitWolf):
        def fit(self, X):
            calls.append(None)
            warnings.warn(f"fit {len(calls)}.", stacklevel=1)
            if len(calls) == 5:
                other = threading.Thread(target=warnings.warn, args=["another thread."])
                other.start()
                other.join()
            return super().fit(X)

    found = warnings_of(ch.BoxMTest(scatter=Noisy(), n_resamples=2).fit, frame, "school")
    assert found == "fit 1. fit 2. fit 3. another thread."


@pytest.mark.parametrize("backend", ["multiprocessing", "loky", "threading"])
def test_any_joblib_backend_gives_the_same_result(backend, frame):
    test = ch.HomogeneityTest(random_state=0)
    expected = quietly(test, frame, "school").pvalue_
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert quietly(test, frame, "school").pvalue_ == expected


OTHERS = [
    ch.RegularizedDiscriminantAnalysis(),
    ch.AdaptiveDiscriminantAnalysis(random_state=0),
    ch.HomogeneityCheck(random_state=0),
]


@each([*TESTS, *ONE_SAMPLE, *OTHERS, ch.TBiweightS(), ch.SampleCovariance()])
def test_a_fit_keeps_no_view_of_the_data(test, iris):
    X, y = iris
    fitted = quietly(test, X, y)
    before = pickle.dumps(fitted)
    X -= 3
    y[:] = 0
    assert pickle.dumps(fitted) == before


@each([*TESTS, *ONE_SAMPLE, *OTHERS])
def test_a_warning_raised_as_an_error_leaves_it_unfitted(test, iris):
    test = quietly(test, *iris)
    with warnings.catch_warnings(action="error"), pytest.raises(ch.AssumptionWarning):
        test.fit(np.where(np.arange(150)[:, None] % 60, iris[0], [-99, 3, 4, 1]), iris[1])
    assert vars(test).keys() == vars(clone(test)).keys()


def test_overlapping_fits_give_blas_its_threads_back(frame):
    def fit(n_resamples):
        return ch.HomogeneityTest(n_resamples=n_resamples).fit(frame, "school")

    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        for _ in range(4):
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(fit, [199, 999, 399, 1999]))
            assert threadpool_info() == before


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_an_interrupt_stops_a_plug_in(n_jobs, frame, request):
    # A process that was started in the background ignores Ctrl-C.
    fits, handler = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))

    class Interrupted(LedoitWolf):
        def fit(self, X):
            fits.append(time.sleep(0.005))
            if len(fits) == 10:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            return super().fit(X)

    with pytest.raises(KeyboardInterrupt):
        ch.BoxMTest(scatter=Interrupted(), n_jobs=n_jobs).fit(frame, "school")
    assert len(fits) < 100  # of 600


def test_a_spent_generator_of_splits_is_named(iris):
    model = ch.RegularizedDiscriminantAnalysis(cv=StratifiedKFold(3).split(*iris)).fit(*iris)
    with pytest.raises(ValueError, match=r"cv.*list"):
        model.fit(*iris)


def test_the_classifier_keeps_a_cluster_in_one_fold(iris, rng):
    people = np.arange(150) % 10
    listed = ch.RegularizedDiscriminantAnalysis(cv=list(GroupKFold(5).split(*iris, people)))
    named = ch.RegularizedDiscriminantAnalysis(cv=GroupKFold(5)).fit(*iris, clusters=people)
    pd.testing.assert_frame_equal(named.cv_results_, listed.fit(*iris).cv_results_)
    # Noise, in copies: only a leak between the folds could predict it.
    X, y = np.tile(rng.normal(size=(24, 12)), (5, 1)), np.arange(120) % 2
    leaky, kept = (
        quietly(ch.RegularizedDiscriminantAnalysis(), X, y, clusters=given).cv_results_.brier.min()
        for given in (None, np.arange(120) % 24)
    )
    assert leaky < 0.1 < 0.3 < kept


@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
def test_any_joblib_backend_gives_one_result_and_leaves_the_filters(backend):
    def estimate(n_jobs):
        test, matrices = ch.BoxMTest(), [np.eye(2), 2 * np.eye(2)]
        return ch.estimate_power(
            test, matrices, 30, n_simulations=60, n_jobs=n_jobs, random_state=0
        )

    expected, before = estimate(None), list(warnings.filters)
    with joblib.parallel_config(backend=backend):
        assert repr(estimate(2)) == repr(expected)
    assert warnings.filters == before
