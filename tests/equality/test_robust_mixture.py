import pytest
from scipy import integrate, stats

from covhomog.equality._robust import two_chi2_pvalue


@pytest.mark.parametrize("x", [5, 40, 400])
def test_agrees_with_quadrature(x):
    def integrand(y):
        return stats.chi2.sf((x - 2.5 * y) / 1.2, 18) * stats.chi2.pdf(y, 2)

    expected = integrate.quad(integrand, 0, x / 2.5, epsabs=0)[0] + stats.chi2.sf(x / 2.5, 2)
    assert two_chi2_pvalue(x, (1.2, 18), (2.5, 2)) == pytest.approx(expected, rel=1e-6, abs=0)


def test_one_part_may_be_absent():
    assert two_chi2_pvalue(6, (9, 0), (2, 1)) == pytest.approx(stats.chi2.sf(3, 1))
    assert two_chi2_pvalue(6, (1, 0), (2, 1)) == pytest.approx(stats.chi2.sf(3, 1))
