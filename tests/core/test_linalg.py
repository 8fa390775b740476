import numpy as np
import pytest

from covhomog._core.linalg import whiten


@pytest.mark.parametrize(("batch", "p"), [(3, 4), (200, 4), (5, 20), (3, 70)])
def test_whiten_agrees_with_numpy_and_marks_singular_matrices(batch, p, rng):
    rows = rng.normal(size=(batch, 3 * p, p))
    rows[0, :, -1] = rows[0, :, 0] - rows[0, :, 1]
    covariances = rows.mT @ rows
    factors, log_dets = whiten(covariances)
    assert log_dets[0] == -np.inf
    np.testing.assert_allclose(log_dets[1:], np.linalg.slogdet(covariances[1:])[1])
    np.testing.assert_allclose(factors[1:] @ factors[1:].mT, np.linalg.inv(covariances[1:]))


@pytest.mark.parametrize(("batch", "p"), [(2, 3), (200, 3), (2, 70)])
@pytest.mark.parametrize("entry", [np.nan, np.inf, -1, 0])
def test_a_matrix_that_is_no_covariance_has_no_factor(batch, p, entry):
    covariances = np.tile(4 * np.eye(p), (batch, 1, 1))
    covariances[0, 1, 1] = entry
    factors, log_dets = whiten(covariances)
    assert (log_dets[0], factors[0].any()) == (-np.inf, False)
    np.testing.assert_array_equal(factors[1], np.eye(p) / 2)
