import os
import sys

# The workers of `pytest -n` inherit this. Their BLAS threads would otherwise fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from sklearn.datasets import load_iris

from covhomog._core import resampling


@pytest.fixture
def rng():
    return np.random.default_rng(20011)


@pytest.fixture
def iris():
    return load_iris(return_X_y=True)


@pytest.fixture
def uneven_iris(iris):
    """The first 20, 50 and 35 rows of the three species."""
    rows = np.r_[0:20, 50:100, 100:135]
    return iris[0][rows], iris[1][rows]


@pytest.fixture
def frame(rng):
    """Three named groups of 30 normal rows with one covariance matrix."""
    import pandas as pd

    table = pd.DataFrame(rng.normal(size=(90, 3)) * [9, 3, 1], columns=["verbal", "maths", "art"])
    return table.assign(school=np.tile(["north", "east", "west"], 30))


@pytest.fixture
def orders(monkeypatch):
    """A list that gains the order of the rows in each permutation or bootstrap sample drawn."""
    drawn = []

    def recording(draw):
        def record(*arguments):
            batch = draw(*arguments)
            drawn.extend(batch.copy())
            return batch

        return record

    modules = [module for name, module in sys.modules.items() if name.startswith("covhomog.")]
    for draw in (resampling.permutations, resampling.bootstrap_draws):
        for module in modules:
            if vars(module).get(draw.__name__) is draw:
                monkeypatch.setattr(module, draw.__name__, recording(draw))
    return drawn
