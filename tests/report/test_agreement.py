"""A report's headline, advice, notes, paragraph and figure tell one story."""

import re

import numpy as np
import pytest
from helpers import clustered, flat, labels, pupils, t5

import covhomog as ch

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
LAWS = [
    lambda rng, n, p: rng.normal(size=(n, p)),
    t5,
    lambda rng, n, p: rng.uniform(size=(n, p)),
    lambda rng, n, p: rng.exponential(size=(n, p)),
    lambda rng, n, p: rng.integers(1, 6, (n, p)).astype(float),
    lambda rng, n, p: rng.normal(size=(n, p)) * np.where(rng.random((n, 1)) < 0.1, 5, 1),
]
# For each conclusion: the headline, and the paragraph.
WORDS = {
    "differ": (r"differ \(", r"(matrices|variances) differed \(.*?\)(?!, but by)"),
    "trivial": ("only trivially", "by a negligible amount"),
    "no difference": (r"^No difference was found \(", "There was no evidence"),
    "too small": ("too small to tell|not ruled out", "could not be ruled out"),
    "mixed": ("evidence is mixed", "equality cannot be assumed"),
}


def check(*data, random_state=0, **options):
    return ch.check_homogeneity(*data, random_state=random_state, **options)


def headline(report):
    return flat(report).partition(")")[0] + ")"


def seeded_report(seed):
    rng = np.random.default_rng(seed)
    sizes, p = rng.choice([12, 40, 300], rng.integers(2, 6)), rng.integers(1, 4)
    laws = [LAWS[seed % 6]] * len(sizes)
    laws[0] = LAWS[rng.integers(6)] if seed % 5 == 0 else laws[0]
    groups = [law(rng, n, p) for law, n in zip(laws, sizes, strict=True)]
    groups[-1] *= rng.choice([1, 1, 1.3, 4])
    return check(np.vstack(groups), labels(sizes))


@pytest.mark.parametrize("seed", range(36))
def test_every_part_agrees(seed):
    report = seeded_report(seed)
    title, advice, paragraph = (
        headline(report),
        report.recommendation,
        report.paragraph(),
    )
    everything = flat(report) + flat(report.to_markdown()) + paragraph
    assert all(map(re.search, WORDS[report.conclusion], [title, paragraph]))
    assert flat(report.plot().get_suptitle()) == title.replace("<=", "≤")
    assert report.rejected == (report.conclusion in ("differ", "trivial"))
    close = report.equivalence is not None and report.equivalence.equivalent_
    assert close == (") showed that" in paragraph)
    if "depends on" not in advice:
        assert ("are close" in advice) == close
        assert ("not shown to be equal" in advice) == (
            report.conclusion == "no difference" and not close
        )
        assert ("against LDA" in advice) == (report.conclusion in ("no difference", "trivial"))
    answer = {
        True: "ANOVA is safe here[:,] ",
        False: "ANOVA is unsafe",
        None: "uncertain whether",
    }
    assert re.search(answer[report.manova_safe], advice)
    assert ("uncertain whether" in advice) == (report.manova_safe is None)
    assert ("pillai" in report.next_steps[0]) == bool(report.manova_safe and "power" not in advice)
    assert "Pooling is reasonable" not in advice or "pillai" in report.next_steps[0]
    assert ("required_sample_size" in advice) == ("too small to tell" in title)
    lines = str(report).splitlines()
    assert len(lines) <= 25 or "Caution" in everything
    assert max(map(len, lines)) <= 100
    assert "Box's M:" in str(report)
    assert len(set(re.findall(r"(?:have|from) (light|heav)\w* tails", everything))) < 2
    if not report.rejected:
        assert not report.pairwise.reject.any()
        assert report.by_group.pvalue.min() > 0.05 or report.conclusion == "mixed"
        assert "The groups differ" not in everything


def test_unequal_spreads_are_not_blamed_on_the_tails(rng):
    y = labels([15] * 10)
    report = check(rng.normal(size=(150, 2)) * np.where(y == 3, 5, 1)[:, None], y)
    assert not re.search("(from|have) heavy tails", flat(report.to_markdown()))


def test_a_close_call_of_another_test_does_not_turn_on_the_seed():
    X, y = np.random.default_rng(154).standard_t(5, (120, 2)), np.arange(120) % 2
    assert len({check(X, y, random_state=seed).conclusion for seed in range(4)}) == 1


def test_a_pvalue_on_the_level_is_called_borderline(rng):
    y = labels([30, 30])
    X = rng.normal(size=(60, 2)) * 1.2 ** y[:, None]
    exact = ch.HomogeneityTest(n_resamples=99_999, random_state=1).fit(X, y).pvalue_
    close, clear = (check(X, y, alpha=alpha) for alpha in (exact, 3 * exact))
    assert "borderline" in headline(close)
    assert "borderline" in close.paragraph()
    assert "borderline" not in str(clear)
    assert close.pvalue == clear.pvalue


def test_the_rank_test_sees_past_outliers_in_every_group(rng):
    y = labels([100, 100])
    report = check(LAWS[0](rng, 200, 4) * np.where(np.arange(200) % 20, 1.4**y, 12)[:, None], y)
    assert (report.conclusion, type(report.rank_test)) == ("mixed", ch.ScatterRankTest)
    assert "The rank test finds a difference" in flat(report)


@pytest.mark.parametrize("spread", [4, 0.4, 1 / 4])
def test_the_odd_one_of_many_groups_is_named(spread, rng):
    y = np.repeat([f"site{g}" for g in range(36)], 15)
    X = rng.normal(size=(540, 2)) * np.where(y == "site9", spread, 1)[:, None]
    report = check(X, y)
    assert list(report.by_group.index[report.by_group.pvalue <= 0.05]) == ["site9"]
    rest = sum(np.cov(X[y == site].T) for site in set(y) - {"site9"}) / 35
    ratio = np.trace(np.linalg.solve(rest, np.cov(X[y == "site9"].T))) / 2
    assert report.by_group.ratio["site9"] == pytest.approx(ratio)
    assert "1 of the 36 groups differs from the others" in flat(report)
    ratio = np.sqrt(np.linalg.det(np.cov(X[y == "site9"].T)) / np.linalg.det(rest))
    assert report.by_group.scale_ratio["site9"] == pytest.approx(ratio)
    assert f"of {float(f'{ratio:.2g}'):g} in group 'site9'" in flat(report)
    assert "stands out" not in flat(report)
    assert report.conclusion in ("differ", "mixed")


def test_box_is_not_blamed_on_tails_where_another_check_backs_it():
    rng, y = np.random.default_rng(0), labels([20] * 34)
    X = rng.normal(size=(680, 2)) * np.where(y == y[0], 0.37, 1)[:, None]
    blind = ch.HomogeneityTest(method="combined", calibration="permutation")  # to one tight group
    report = check(X, y, test=blind)
    assert (report.conclusion, report.box_m.pvalue_ < 0.01) == ("mixed", True)
    assert "Box's M rejects. It is sensitive to other kinds" in report.disagreement


def test_where_most_groups_differ_none_is_called_odd(rng):
    y = labels([60] * 4)
    report = check(rng.normal(size=(240, 4)) * (1 + 3 * np.eye(4)[y]), y)
    assert "Each of the 4 groups differs from the others" in flat(report)


def test_the_margin_reaches_the_equivalence_test(rng):
    X, y = rng.normal(size=(600, 2)), labels([300, 300])
    wide, narrow = (check(X, y, margin=margin) for margin in (2, 1.1))
    assert (wide.equivalence.equivalent_, narrow.equivalence.equivalent_) == (True, False)
    assert f"to {wide.equivalence.ratio_interval_[1]:.3g})" in flat(wide)


@pytest.mark.parametrize("given", [{"clusters": "school"}, {"weights": "w"}])
def test_each_part_allows_for_clusters_and_weights_or_is_left_out(given):
    report, role = check(pupils(), "arm", features=["a", "b"], **given), next(iter(given))
    assert np.isnan([report.manova_size, *report.tests.pvalue[1:]]).all()
    assert (report.box_m, report.normality, report.rank_test) == (None, None, None)
    assert all(role in text for text in [str(report), report.paragraph(), report.next_steps[0]])
    assert list(report.equivalence.n_clusters_) == list(report.test.n_clusters_)


def test_no_table_takes_clusters_for_a_difference(rng):
    school = labels([30] * 36)
    X = clustered(rng, school, 3, 0.8)
    named, ignored = (check(X, school % 3, clusters=given) for given in (school, None))
    assert ignored.features.pvalue.min() < 0.001
    assert named.features.pvalue.min() > 0.01
    assert ignored.pvalue < 0.001 < 0.01 < named.pvalue
    assert check(X * (1 + 2 * (school % 3))[:, None], school % 3, clusters=school).rejected


def test_large_groups_are_compared_without_permuting_their_rows(rng, orders):
    y = labels([8000] * 3)
    report = check(rng.normal(size=(24_000, 2)) * 1.1 ** (y == 2)[:, None], y)
    assert report.pairwise.reject.tolist() == [False, True, True]
    assert max(map(len, orders), default=0) < 8000


def test_groups_that_differ_only_in_shape_have_a_scale_ratio_near_one(rng):
    y = labels([400] * 3)
    table = check(rng.normal(size=(1200, 3)) * (1 + 2 * np.eye(3))[y], y).by_group
    # A group's variances over the rest's are 9, 1 / 5 and 1 / 5.
    np.testing.assert_allclose(table.ratio, (9 + 2 / 5) / 3, rtol=0.2)
    np.testing.assert_allclose(table.scale_ratio, (9 / 25) ** (1 / 3), rtol=0.15)


def test_one_outlier_in_a_tiny_group_is_no_dissent_of_its_feature(rng):
    X, y = rng.normal(size=(70, 2)), labels([67, 3])
    X[-1, 0] = 40
    report = check(X, y)
    assert report.features.pvalue[0] < 1e-4
    assert not report._evidence.dissent.features
