"""A fit leaves the user's data, the warning filters and joblib's settings as they were."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import quietly, warnings_of
from sklearn.covariance import LedoitWolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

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
