import numpy as np
import pytest
from literal import robust
from scipy import stats

from covhomog.scatter._tbiweight.curve import Biweight, tune


@pytest.mark.parametrize("p", [1, 2, 4, 6, 10, 20])
def test_tuning(p):
    curve = tune(p, 0.5, 0.01)
    expected = robust.normal_moments(curve.a, curve.b, p)
    np.testing.assert_allclose([curve.b0, *curve.normal_variances()], expected, rtol=1e-6)
    assert expected[0] == pytest.approx(0.5 * robust.rho(np.inf, curve.a, curve.b))
    if 4 <= p <= 10:
        assert stats.chi.sf(curve.a + curve.b, p) == pytest.approx(0.01)
    else:  # no curve has both, and the breakdown point wins
        assert (curve.a if p < 4 else curve.b) == 0


def test_rho_is_the_papers_polynomial():
    a, b = 1.3, 2.1
    d = np.linspace(a, a + b, 9)
    paper = (
        a**2 / 2
        - a**2 * (a**4 - 5 * a**2 * b**2 + 15 * b**4) / (30 * b**4)
        + d**2 * (1 / 2 + a**4 / (2 * b**4) - a**2 / b**2)
        + d**3 * (4 * a / (3 * b**2) - 4 * a**3 / (3 * b**4))
        + d**4 * (3 * a**2 / (2 * b**4) - 1 / (2 * b**2))
        - d**5 * 4 * a / (5 * b**4)
        + d**6 / (6 * b**4)
    )
    np.testing.assert_allclose(Biweight(a, b, 3).rho_and_weight(d**2)[0], paper)


@pytest.mark.parametrize("p", [2, 6, 20])
def test_variances_from_a_normal_sample_are_the_normals(p):
    curve, squared = tune(p, 0.5, 0.01), stats.chi2.ppf((np.arange(100_000) + 0.5) / 100_000, p)
    np.testing.assert_allclose(curve.sample_variances(squared), curve.normal_variances(), atol=0.01)
