import numpy as np
import pytest

from covhomog._statistics.linalg import whiten


@pytest.mark.parametrize(("batch", "p"), [(3, 4), (200, 4), (5, 20)])
def test_whiten_agrees_with_numpy_and_marks_singular_matrices(batch, p, rng):
    rows = rng.normal(size=(batch, 3 * p, p))
    rows[0, :, -1] = rows[0, :, 0] - rows[0, :, 1]
    covariances = rows.mT @ rows
    factors, log_dets = whiten(covariances)
    assert log_dets[0] == -np.inf
    np.testing.assert_allclose(log_dets[1:], np.linalg.slogdet(covariances[1:])[1])
    np.testing.assert_allclose(factors[1:] @ factors[1:].mT, np.linalg.inv(covariances[1:]))
