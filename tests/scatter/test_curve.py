import numpy as np
import pytest
from scipy import stats

from covhomog._scatter.tbiweight.curve import Biweight, tune


@pytest.mark.parametrize(
    ("p", "expected"),
    [  # a, b, b0, σ1 and σ2, from a separate computation by adaptive quadrature
        (1, [0, 1.547645, 0.199600, 10.761140, -17.810564]),
        (2, [0, 2.660803, 0.589990, 2.656121, -1.332046]),
        (4, [1.380920, 2.262801, 1.736690, 1.550972, -0.210138]),
        (6, [2.522856, 1.577375, 2.859740, 1.314364, -0.081666]),
        (10, [4.019349, 0.798249, 4.947476, 1.127916, -0.020867]),
        (20, [6.321933, 0, 9.991708, 1.022038, -0.001948]),
    ],
)
def test_tuning(p, expected):
    curve = tune(p, 0.5, 0.01)
    found = [curve.a, curve.b, curve.b0, *curve.normal_variances()]
    np.testing.assert_allclose(found, expected, rtol=0, atol=5.1e-7)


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
