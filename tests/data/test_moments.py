import numpy as np
import pandas as pd
import pytest

from covhomog import BoxMTest
from covhomog._data.moments import group_moments


@pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
@pytest.mark.parametrize(("p", "order"), [(3, "C"), (3, "F"), (30, "C"), (30, "F")])
def test_many_blocks_agree_with_pandas(p, order, rng):
    n = 600_000 // p
    X = np.asarray(rng.exponential(size=(n, p)) + np.linspace(0, 2, n)[:, None], order=order)
    y = np.where(np.arange(n) > 0.9 * n, 2, rng.integers(2, size=n))
    test, grouped = BoxMTest().fit(X, y), pd.DataFrame(X).groupby(y)
    np.testing.assert_allclose(test.covariances_.reshape(-1, p), grouped.cov(), 1e-9, 1e-12)
    np.testing.assert_allclose(test.group_kappas_, [g.kurt().mean() / 3 for _, g in grouped], 1e-9)


def test_constant_column_stays_exactly_constant_when_merged():
    rows, codes = np.full((7, 1), 0.1), np.zeros(7, dtype=np.intp)
    merged = group_moments(rows[:3], codes[:3], 1).merge(group_moments(rows[3:], codes[3:], 1))
    assert merged.squares[0, 0] == 0
