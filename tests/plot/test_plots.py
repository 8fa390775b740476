import io
import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import ONE_SAMPLE, TESTS, clustered, each, flat, labels, quietly
from matplotlib.legend import Legend
from matplotlib.text import Text

import covhomog as ch

NAMES = ["_under", "<b>$x^$", "Ελληνικά"]
DISPLAYS = [
    ch.CovarianceEllipseDisplay,
    ch.EigenvalueDisplay,
    ch.LogDeterminantDisplay,
    ch.StepDownDisplay,
]


def drawn_text(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)  # "$x^$" would fail here as mathematics
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize("p", [1, 2, 4])
@pytest.mark.parametrize("display", DISPLAYS)
def test_draws_on_the_given_axes_with_labels_as_typed(display, p, iris):
    X = pd.DataFrame(iris[0][:, :p]).add_prefix("$a_$")
    test = ch.StepDownTest().fit(X, np.array(NAMES)[iris[1]])
    figure, ax = plt.subplots()
    shown = display.from_estimator(test, ax=ax)
    assert (shown.ax_, shown.figure_) == (ax, figure)
    text = drawn_text(figure)
    assert [name for name in NAMES if name not in text] == []


def test_ellipse_is_a_contour_of_the_groups_matrix(iris):
    test = ch.BoxMTest().fit(*iris)
    points = (
        ch.CovarianceEllipseDisplay.from_estimator(test, features=[3, 1]).ax_.lines[2].get_xydata()
    )
    precision = np.linalg.inv(np.cov(iris[0][100:, [3, 1]].T))
    np.testing.assert_allclose(np.vecdot(points @ precision, points), -2 * np.log(0.32))


def test_log_determinant_intervals_cover(rng):
    test = quietly(ch.BoxMTest(), rng.normal(size=(3000, 3)), labels([10] * 300))
    shown = ch.LogDeterminantDisplay.from_estimator(test)
    assert np.mean(np.abs(shown.log_dets_) < shown.half_widths_) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize(
    "test",
    [
        ch.BoxMTest(calibration="f"),
        ch.HomogeneityTest(),
        ch.StepDownTest(calibration="permutation"),
    ],
)
def test_null_distribution_marks_the_observed_value(test, frame):
    test = quietly(test, frame, "school")
    marked = ch.NullDistributionDisplay.from_estimator(test).ax_.lines[0].get_xdata()[0]
    expected = -np.log10(test.statistic_) if isinstance(test, ch.StepDownTest) else test.statistic_
    assert marked == pytest.approx(expected)


@pytest.mark.parametrize(("p", "n_panels"), [(1, 3), (3, 4), (60, 4), (600, 4)])
def test_overview(p, n_panels):
    X = np.random.default_rng(1).normal(size=(24, p))
    report = ch.check_homogeneity(X, NAMES * 8, random_state=0)
    figure = report.plot()
    assert len(figure.axes) == n_panels
    assert "No difference" in drawn_text(figure)
    assert ("too small to tell" in flat(figure.get_suptitle())) == (
        report.conclusion == "too small"
    )


def test_overview_shows_the_deviations_and_names_the_extreme_groups(rng):
    y = labels([20] * 15)
    X = rng.normal(size=(300, 2)) * np.where(y == 9, 6, 1)[:, None]
    figure = ch.check_homogeneity(X, y, test=ch.BoxMTest()).plot()
    variances = pd.DataFrame(X).groupby(y).var()
    expected = np.sqrt(variances.loc[9] / variances.drop(9).mean())
    np.testing.assert_allclose(figure.axes[1].lines[0].get_xdata(), expected)
    keys = [text.get_text() for text in figure.legends[0].get_texts()]
    assert "9" in keys and keys[4:] == ["11 less extreme groups"]


def test_errors(iris, monkeypatch):
    with pytest.raises(ValueError, match="needs a StepDownTest"):
        ch.StepDownDisplay.from_estimator(ch.BoxMTest().fit(*iris))
    with pytest.raises(ValueError, match="no single distribution"):
        ch.NullDistributionDisplay.from_estimator(ch.StepDownTest().fit(*iris))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="plot extra"):
        ch.EigenvalueDisplay.from_estimator(ch.BoxMTest().fit(*iris))


def test_eigenvalues_are_all_drawn_in_any_units(iris):
    test = ch.BoxMTest().fit(iris[0] * [1e-6, 1, 1e6, 1], iris[1])
    drawn = ch.EigenvalueDisplay.from_estimator(test).ax_.lines[0].get_ydata()
    assert np.log(drawn).sum() == pytest.approx(-13.0674, abs=1e-4)


@pytest.mark.parametrize("display", [ch.LogDeterminantDisplay, ch.CovarianceEllipseDisplay])
def test_labels_stay_text_on_shared_axes(display, iris):
    test = ch.BoxMTest().fit(iris[0][:, :1], np.array(NAMES)[iris[1]])
    figure, axes = plt.subplots(1, 2, sharey=True)
    display.from_estimator(test, ax=axes[1])
    assert "<b>$x^$" in drawn_text(figure)


@pytest.mark.parametrize("display", DISPLAYS[:3])
def test_many_groups_fit_on_a_page(display, rng):
    test = quietly(ch.BoxMTest(), rng.normal(size=(1300, 2)), np.arange(1300) % 130)
    figure = display.from_estimator(test).figure_
    figure.draw_without_rendering()
    assert figure.get_size_inches().max() < 12
    for legend in figure.findobj(Legend):
        assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())


@pytest.mark.parametrize("display", [*DISPLAYS, ch.NullDistributionDisplay])
@each(TESTS + ONE_SAMPLE)
def test_a_display_draws_a_test_or_names_one_that_it_can(display, test, frame):
    try:
        figure = display.from_estimator(quietly(test, frame, "school")).figure_
    except (TypeError, ValueError) as error:
        assert re.search(r"(StepDown|Homogeneity|BoxM)Test|calibration=", str(error))
    else:
        assert any(ax.has_data() for ax in figure.axes)


def test_the_null_distribution_of_mardias_test(rng):
    test = ch.MardiaTest(calibration="simulated", n_resamples=99).fit(rng.normal(size=(40, 2)))
    assert ch.NullDistributionDisplay.from_estimator(test).ax_.has_data()


@pytest.mark.parametrize("kind", [ch.HomogeneityTest, ch.EquivalenceTest])
def test_log_determinant_intervals_allow_for_clusters(kind, rng):
    school, ax = labels([15] * 80), plt.gca()
    shown = [
        ch.LogDeterminantDisplay.from_estimator(
            quietly(
                kind(n_resamples=1), clustered(rng, school, 2, 0.7), school % 2, clusters=school
            ),
            ax=ax,
        )
        for _ in range(40)
    ]
    spread = np.std([each.log_dets_ for each in shown])
    assert np.mean([each.half_widths_ for each in shown]) == pytest.approx(2 * spread, rel=0.2)
