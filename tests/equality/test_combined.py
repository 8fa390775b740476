"""HomogeneityTest's default method. benchmarks/homogeneity_level.py has the long simulations."""

import re

import numpy as np
import pytest
from helpers import flat, labels, power, quietly, rejection_rate, t5
from literal import homogeneity as literal
from literal.common import rank_pvalue, split
from scipy import stats
from sklearn.datasets import load_breast_cancer

from covhomog import AssumptionWarning, HomogeneityCheck, HomogeneityTest, check_homogeneity
from covhomog._core.budget import Budget
from covhomog._core.pvalues import chi2_neg2_log_p
from covhomog._core.resampling import Resampler
from covhomog.equality._homogeneity.permutation import permutation_seconds
from covhomog.equality._homogeneity.routes import COMBINED_BUDGET, plan_work


@pytest.fixture
def test(rng):
    return HomogeneityTest(n_resamples=99, random_state=np.random.RandomState(0))


def fit(X, y, **options):
    return quietly(HomogeneityTest(random_state=0, **options), X, y)


def rare_outliers(rng, n, p):
    return rng.normal(size=(n, p)) * np.sqrt(np.where(rng.random((n, 1)) < 0.05, 10, 0.5 / 0.95))


@pytest.mark.parametrize("sizes", [[20, 20, 20], [100, 20]])
def test_level_and_power_on_heavy_tails(sizes, test, rng):
    draw, y = lambda: t5(rng, sum(sizes), 5), labels(sizes)
    assert 0.025 < rejection_rate(test, draw, y, 400) < 0.08
    assert min(power(test, draw, y, 40, factor) for factor in (1 / 5, 5)) > 0.75


@pytest.mark.parametrize("large", [200, 6000])
@pytest.mark.parametrize("spreads", [0.6**0.5, [0.001**0.5, *[1] * 9]], ids=["scale", "variance"])
def test_finds_a_small_group_that_varies_less(large, spreads, test, rng):
    def draw():
        return np.vstack([rng.normal(size=(large, 10)), rng.normal(size=(30, 10)) * spreads])

    assert rejection_rate(test, draw, labels([large, 30]), 20) >= 0.9


def test_outliers_in_one_group_are_no_difference(test, rng):
    draw = lambda: np.vstack([rng.normal(size=(200, 20)), rare_outliers(rng, 200, 20)])  # noqa: E731
    assert rejection_rate(test, draw, labels([200, 200]), 60) < 0.1
    assert power(test, draw, labels([200, 200]), 10, 3) > 0.8


def test_ties_that_make_a_group_singular_are_no_difference(test, rng):
    def draw():
        return np.column_stack([rng.random(100) < 0.1, rng.normal(size=(100, 4))])

    assert rejection_rate(test, draw, labels([10] * 10), 100) < 0.1
    assert power(test, draw, labels([10] * 10), 20, 8) > 0.8


def test_sandwich_holds_over_many_small_groups(rng):
    test, y = HomogeneityTest(method="combined", calibration="sandwich"), labels([10] * 100)
    assert rejection_rate(test, lambda: t5(rng, 1000, 2), y, 40) < 0.15
    spreads = np.where(y < 50, 2.5, 1)[:, None]
    assert rejection_rate(test, lambda: rng.normal(size=(1000, 2)) * spreads, y, 10) > 0.8


def test_many_small_skewed_groups_keep_the_level(test, rng):
    draw, y = lambda: rng.exponential(size=(600, 2)), labels([6] * 100)
    assert rejection_rate(test, draw, y, 40) < 0.2
    spreads = np.where(y < 50, 4, 1)[:, None]
    assert rejection_rate(test, lambda: rng.normal(size=(600, 2)) * spreads, y, 10) > 0.8


def test_far_rows_do_not_drown_a_plain_difference():
    test = fit(*load_breast_cancer(return_X_y=True), method="combined", calibration="sandwich")
    assert test.parts_.pvalue["shape"] < 1e-10


@pytest.mark.parametrize(
    ("sizes", "calibration", "df"),
    [
        ([30, 40], "permutation", 4),
        ([2500, 2500], "permutation", 4),
        ([3000, 3000], "sandwich", 4),
        ([6000, 3], "permutation", 4),
        ([3000, 3000, 20], "permutation", 8),
    ],
)
def test_routes_and_what_can_be_quoted(sizes, calibration, df, rng):
    X, y = rng.normal(size=(sum(sizes), 3)), labels(sizes)
    test = fit(X, y, n_resamples=199)
    assert (test.method_, test.calibration_, test.df_) == ("combined", calibration, df)
    if calibration == "sandwich":
        assert test.pvalue_ == pytest.approx(stats.combine_pvalues(test.parts_.pvalue).pvalue)
        assert test.pvalue_ == pytest.approx(stats.chi2.sf(test.statistic_, df))
    else:
        assert test.pvalue_ == rank_pvalue(test.statistic_, test.null_distribution_)
        assert test.null_distribution_.mean() == pytest.approx(df, rel=0.15)
    parts = test.shape_statistic_, test.scale_statistic_
    assert parts == pytest.approx(literal.wald_parts(split(X, y)))
    order = rng.permutation(len(y))
    moved = fit((X @ rng.normal(size=(3, 3)) + 5 * y[:, None])[order], y[order], n_resamples=199)
    assert (moved.statistic_, moved.pvalue_) == pytest.approx((test.statistic_, test.pvalue_))


def test_a_small_group_does_not_hide_a_difference_between_large_ones(rng):
    X, y = rng.normal(size=(6020, 5)), labels([3000, 3000, 20])
    test = fit(X * np.where(y == 0, 1.1, 1)[:, None], y)
    assert test.pvalue_ < 1e-10
    assert "2 large groups alone" in test.notes_[-1]


def test_the_larger_pvalue_is_reported_where_tails_differ(rng):
    X, y = np.vstack([rng.normal(size=(200, 20)), rare_outliers(rng, 200, 20)]), labels([200, 200])
    each = [
        fit(X, y, method="combined", calibration=c).pvalue_ for c in ("permutation", "sandwich")
    ]
    test = fit(X, y)
    assert each[0] < each[1] == test.pvalue_
    assert "tails may differ" in test.notes_[0]


def test_a_tiny_alpha_can_reject_on_iris(iris):
    assert fit(*iris).pvalue_ < 1e-6
    assert HomogeneityCheck(alpha=1e-6, on_reject="ignore").fit(*iris).rejected_


@pytest.mark.parametrize("n_resamples", [19, 199, 1999])
def test_a_gross_difference_in_one_part_reaches_the_floor(n_resamples, rng):
    y = labels([60, 45, 35])
    X = rng.normal(size=(140, 3)) * np.where(y == 2, 6, 1)[:, None]
    assert fit(X, y, n_resamples=n_resamples).pvalue_ == 1 / (n_resamples + 1)


def test_small_groups_stay_at_the_floor(uneven_iris):
    assert fit(*uneven_iris).pvalue_ == 1 / 2000


@pytest.mark.parametrize(
    ("spreads", "phrase"),
    [
        ([2, 2], "differ in scale (overall spread, p = "),
        ([2, 2], "no clear difference in shape"),
        ([1.6, 1 / 1.6], "differ in shape"),
        ([3, 1], ") and shape"),
        ([1, 1], "show no clear difference"),
    ],
)
def test_summary_says_what_differs(spreads, phrase, rng):
    X = rng.normal(size=(200, 2))
    summary = flat(fit(np.vstack([X, X * spreads]), labels([200, 200])).summary())
    assert phrase in summary
    assert "Fisher's statistic" in summary


def test_one_feature_has_only_scale(rng):
    test = fit(rng.normal(size=(60, 1)), labels([40, 20]))
    assert (test.df_, test.parts_.loc["shape"].tolist()) == (2, [0, 1])
    assert test.pvalue_ == test.parts_.pvalue["scale"]


def test_a_named_calibration_means_wald_and_says_so(iris):
    test = fit(*iris, calibration="sandwich")
    assert test.method_ == "wald"
    assert 'method="combined"' in test.notes_[0]
    assert fit(*iris, method="wald", calibration="sandwich").notes_ == []
    with pytest.raises(ValueError, match='method="wald"'):
        fit(*iris, method="combined", calibration="chi2")


@pytest.mark.parametrize(
    ("sizes", "p"),
    [([10**6, 3], 10), ([10] * 16_000, 2), ([10] * 160_000, 2), ([3] * 10**6, 2), ([900] * 2, 400)],
    ids=lambda value: str(np.size(value)),
)
def test_work_is_bounded(sizes, p):
    sizes = np.array(sizes)
    plan = plan_work(sizes, p, "auto", 1999)
    if plan.whole.any():
        assert plan.n_resamples >= 199
        seconds = plan.n_resamples * permutation_seconds(sizes[plan.whole], p)
        assert seconds <= 1.01 * COMBINED_BUDGET.limit
    assert (plan.whole | plan.large).all() or sizes.max() == 3


def test_bounded_work_is_noted(rng, monkeypatch):
    monkeypatch.setattr("covhomog.equality._homogeneity.routes.COMBINED_BUDGET", Budget(0.02))
    test = fit(rng.normal(size=(900, 3)), labels([300] * 3))
    assert f"{len(test.null_distribution_)} resamples were used, not 1,999" in test.notes_[0]


def test_unequal_tails_are_blamed_only_where_they_could_explain_a_rejection(rng):
    bulk, y = rng.normal(size=(100, 2)), labels([100, 100])
    heavy = bulk * np.where(np.arange(100) < 5, 5, 1)[:, None]
    heavy /= heavy.std(axis=0)
    fits = [fit(np.vstack([bulk, heavy * spread]), y) for spread in (1, 1.5, 30)]
    assert fits[0].pvalue_ > 0.05 > fits[1].pvalue_ > 0.001 > fits[2].pvalue_
    assert ["can still reject" in " ".join(each.notes_) for each in fits] == [False, True, False]
    with pytest.warns(AssumptionWarning, match="Permuting then rejects too often"):
        HomogeneityTest(method="combined", calibration="permutation").fit(
            np.vstack([bulk, 9 * heavy]), y
        )


def test_report_does_not_pool_a_collapsed_variance(rng):
    X = rng.normal(size=(230, 3))
    X[200:, 0] /= 30
    report = check_homogeneity(X, labels([200, 30]))
    assert report.conclusion == "differ" and "loses power" in report.recommendation
    assert report.next_steps[0].startswith("MeansTest().fit")


@pytest.mark.parametrize("df", [1, 4.5, 300])
def test_evidence_stays_finite_and_ordered_where_the_pvalue_underflows(df):
    statistics = np.geomspace(df, 1e7, 400)
    evidence = chi2_neg2_log_p(statistics, df)
    assert np.isfinite(evidence).all()
    assert (np.diff(evidence) > 0).all()
    shown = stats.chi2.sf(statistics, df) > 1e-305
    np.testing.assert_allclose(evidence[shown], -2 * stats.chi2.logsf(statistics[shown], df), 1e-6)
    assert chi2_neg2_log_p(1e4, 2) == pytest.approx(1e4)


@pytest.mark.parametrize(("spread", "counts"), [(1, [1999]), (1.07, [1999]), (2, [39])])
def test_slow_permutations_stop_early_only_where_the_result_is_the_same(
    spread, counts, monkeypatch
):
    X, y = np.random.default_rng(0).normal(size=(200, 20)), labels([100, 100])
    X[100:] *= spread
    asked, run = [], Resampler.run
    monkeypatch.setattr(
        Resampler, "run", lambda self, *a: asked.append(self.n_resamples) or run(self, *a)
    )
    monkeypatch.setattr("covhomog.equality._homogeneity.routes.UNSTOPPED_BUDGET", Budget(0))
    early = quietly(HomogeneityTest(random_state=0), X, y)
    assert asked == counts
    monkeypatch.setattr("covhomog.equality._homogeneity.routes.UNSTOPPED_BUDGET", Budget(1e9))
    assert early.summary() == quietly(HomogeneityTest(random_state=0), X, y).summary()


def heavy_in_one_group():
    """The first group has Laplace's tails, and the second is uniform."""
    rng = np.random.default_rng(2)
    return np.vstack([rng.laplace(size=(60, 2)), rng.uniform(-2, 2, (60, 2))]), labels([60, 60])


def normal_groups(sizes, spreads):
    y = labels(sizes)
    return np.random.default_rng(0).normal(size=(len(y), 2)) * np.array(spreads)[y, None], y


@pytest.mark.parametrize(
    ("data", "options", "route"),
    [
        (normal_groups([50, 50], [1, 1]), {}, "permutation, which needs neither"),
        (normal_groups([50, 50], [1, 3]), {}, "sandwich, because no permutation reached"),
        (normal_groups([49, 50], [1, 3]), {}, "permutation, because .* needs 50 rows in every"),
        (normal_groups([3000, 3000], [1, 1]), {}, "sandwich, because every group is large"),
        (normal_groups([9, 3000, 3000], [1, 1, 2]), {}, "sandwich, of the large groups alone"),
        (heavy_in_one_group(), {}, "sandwich, because the groups' tails may differ"),
        (normal_groups([50, 50], [1, 1]), {"method": "wald"}, "sandwich, because every group"),
        (normal_groups([49, 50], [1, 1]), {"method": "wald"}, "permutation, which needs"),
        (normal_groups([50, 50], [1, 1]), {"calibration": "chi2"}, "chi2, as you asked"),
    ],
)
def test_the_summary_gives_the_route_and_its_reason(data, options, route):
    test = quietly(HomogeneityTest(random_state=0, **options), *data)
    assert re.search(f"Route: {route}", " ".join(test.summary().split()))
    assert route.startswith(test.calibration_)
