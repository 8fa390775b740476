import numpy as np

from covhomog._core.pvalues import holm


def test_holm_leaves_out_what_was_not_tested():
    pvalues = np.array([0.04, np.nan, 0.01, 0.03])
    np.testing.assert_allclose(holm(pvalues), [0.06, np.nan, 0.03, 0.06])
    np.testing.assert_allclose(holm(pvalues, 5), [0.12, np.nan, 0.05, 0.12])
