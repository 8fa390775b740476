"""Expected values are separate literal computations of the paper's formulas."""

import numpy as np
import pytest
from helpers import labels, printed, quietly

from covhomog import AssumptionWarning, SchottWaldTest
from covhomog._calibration.resampling import permutations
from covhomog._statistics.samples import centre_groups, sample_covariances

ASSUME = ["normal", "elliptical", "heterokurtic", "general"]


@pytest.mark.parametrize(
    ("assume", "kurtosis", "whole", "uneven"),
    [
        ("normal", "schott", "111.996185", "80.037634"),
        ("elliptical", "schott", "102.422782", "89.002789"),
        ("heterokurtic", "schott", "101.317845", "86.532908"),
        ("elliptical", "mardia", "102.215836", None),
        ("heterokurtic", "mardia", "100.498172", None),
    ],
)
def test_iris(assume, kurtosis, whole, uneven, iris, uneven_iris):
    test = SchottWaldTest(assume=assume, kurtosis=kurtosis)
    assert test.fit(*iris).statistic_ == printed(whole)
    if uneven:
        assert quietly(test, *uneven_iris).statistic_ == printed(uneven)


def test_reports_the_kurtosis_it_used(iris):
    schott, mardia = (SchottWaldTest(kurtosis=k).fit(*iris) for k in ("schott", "mardia"))
    np.testing.assert_allclose(schott.group_kappas_, [0.304940, -0.110546, -0.002192], atol=5e-7)
    np.testing.assert_allclose(mardia.group_kappas_, [0.150868, -0.007782, 0.053786], atol=5e-7)
    assert schott.kappa_ == printed("0.064067")


def test_t4_and_its_fallback(iris):
    X, y = iris
    paper = quietly(SchottWaldTest(assume="general"), X[50:, :2], y[50:])
    fallback = quietly(SchottWaldTest(assume="general"), X, y)
    assert (paper.statistic_, fallback.statistic_) == (printed("3.095823"), printed("123.172855"))
    assert "positive definite" not in " ".join(paper.notes_)
    assert "positive definite" in " ".join(fallback.notes_)


@pytest.mark.parametrize("assume", ASSUME[:3])
def test_closed_forms_equal_equation_7(assume, rng):
    sizes, p = np.array([25, 40, 60]), 3
    test = quietly(SchottWaldTest(assume=assume), rng.standard_t(6, (125, p)), labels(sizes))
    kappas = {"normal": [0] * 3, "elliptical": [test.kappa_] * 3}.get(assume, test.group_kappas_)
    s, pairs = test.pooled_covariance_, list(zip(*np.triu_indices(p), strict=True))
    weights = [
        (n - 1)
        * np.linalg.inv(
            [
                [
                    (1 + k) * (s[i, a] * s[j, b] + s[i, b] * s[j, a]) + k * s[i, j] * s[a, b]
                    for a, b in pairs
                ]
                for i, j in pairs
            ]
        )
        for n, k in zip(sizes, kappas, strict=True)
    ]
    entries = [c[np.triu_indices(p)] for c in test.covariances_]
    total = sum(w @ v for w, v in zip(weights, entries, strict=True))
    first = sum(v @ w @ v for w, v in zip(weights, entries, strict=True))
    assert test.statistic_ == pytest.approx(first - total @ np.linalg.solve(sum(weights), total))


def test_light_tails_fall_back_on_mardia(rng):
    X, y = rng.random((300, 5)), labels([100] * 3)
    with pytest.warns(AssumptionWarning, match="Mardia"):
        test = SchottWaldTest().fit(X, y)
    assert test.statistic_ == SchottWaldTest(kurtosis="mardia").fit(X, y).statistic_


@pytest.mark.parametrize("assume", ASSUME)
def test_small_samples_are_never_negative(assume, rng):
    test = SchottWaldTest(assume=assume)
    values = [quietly(test, rng.random((21, 2)), labels([7] * 3)).statistic_ for _ in range(100)]
    assert min(values) >= 0
    assert np.isfinite(values).all()


@pytest.mark.parametrize("assume", ASSUME)
def test_resamples_get_the_statistic_of_a_fit(assume, rng):
    sizes, rows = np.array([8, 12, 10]), rng.normal(size=(30, 2))
    test, dealt = SchottWaldTest(assume=assume), rows[permutations(rng, 40, 30)]
    expected = [quietly(test, sample, labels(sizes)).statistic_ for sample in dealt]
    groups = centre_groups(dealt, sizes)
    resampled = test._resampled(groups, sample_covariances(groups), sizes)
    np.testing.assert_allclose(resampled, expected, rtol=1e-7)


def test_t4_refuses_binary_features(rng):
    X = np.column_stack([np.arange(80) % 2, rng.normal(size=80)])
    with pytest.raises(ValueError, match="T4 is undefined"):
        SchottWaldTest(assume="general").fit(X, labels([40, 40]))


def test_rejections_of_true_nulls_on_scores_seldom_go_unwarned(rng):
    samples = rng.binomial(4, 0.7, (150, 500, 5))
    fits = [quietly(SchottWaldTest(), X, labels([50] * 10)) for X in samples]
    assert np.mean([fit.pvalue_ <= 0.05 for fit in fits]) > 0.1
    assert np.mean([fit.pvalue_ <= 0.05 and not fit.notes_ for fit in fits]) < 0.1
