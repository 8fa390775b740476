"""The report's figure shows the difference that its text names, and stays on its page."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from helpers import design_options, labels
from literal.common import split
from scipy import stats

import covhomog as ch

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")


def check(*data, **options):
    return ch.check_homogeneity(*data, random_state=0, **options)


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_the_plane_holds_the_rows_with_the_ratio_that_the_text_names(iris):
    report = check(*iris)
    plane = report.plot().axes[0]
    rows = [line.get_xydata() for line in plane.lines if line.get_linestyle() == "None"]
    larger, smaller = rows[:2]
    ratios = larger.var(axis=0) / smaller.var(axis=0)
    expected = report.directions["ratio"].to_numpy()
    assert ratios == pytest.approx(
        [expected[0], expected[1:][np.abs(np.log(expected[1:])).argmax()]]
    )
    assert f"{report.variance_ratio:.3g} times" in plane.get_xlabel()
    ellipse = next(line for line in plane.lines if line.get_linestyle() != "None").get_xydata()
    assert ellipse.max(axis=0) == pytest.approx(
        np.sqrt(stats.chi2.ppf(0.95, 2)) * larger.std(0, ddof=1), 1e-3
    )
    assert "feature 2" in texts(plane)


def test_the_intervals_of_normal_rows_are_near_those_of_the_f_test(rng):
    y = labels([800, 300])
    X = rng.normal(size=(1100, 3)) * np.where(y[:, None], 1, [3, 1, 0.5])
    panel = check(X, y).plot().axes[1]
    first, second = split(X, y)
    ratios = first.std(axis=0, ddof=1) / second.std(axis=0, ddof=1)
    np.testing.assert_allclose(panel.lines[0].get_xdata(), ratios)
    ends = np.array(panel.collections[0].get_segments())[..., 0]
    expected = -np.log(stats.f.ppf([0.975, 0.025], 799, 299)) / 2
    np.testing.assert_allclose(np.log(ends / ratios[:, None]), [expected] * 3, rtol=0.2)


@pytest.mark.parametrize("p", [1, 3])
def test_an_influential_row_is_labelled(p, rng):
    frame = pd.DataFrame(rng.normal(size=(200, p)), [f"id{i}" for i in range(200)])
    frame.iloc[7, 0] = 90
    assert "row id7, off the scale" in texts(check(frame, labels([100, 100])).plot().axes[0])


@pytest.mark.parametrize(("n", "p", "k"), [(90, 1, 3), (24, 600, 2), (520, 2, 130), (200, 12, 2)])
def test_every_text_stays_on_the_page(n, p, k, rng):
    names = [f"$x$ a long name of the item numbered {j}" for j in range(p)]
    y = np.array([f"_a group with the long label {g}" for g in range(k)])[np.arange(n) % k]
    test = ch.BoxMTest() if k > 3 else None
    figure = check(pd.DataFrame(rng.normal(size=(n, p)), columns=names), y, test=test).plot()
    figure.canvas.draw()
    for artist in [*figure.axes, *figure.legends]:
        box = artist.get_tightbbox()
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert len(figure.legends[0].get_texts()) <= 6
    assert all(len(ax.get_yticklabels()) <= 15 for ax in figure.axes)


def test_groups_differ_in_more_than_colour(iris):
    handles = check(*iris).plot().legends[0].legend_handles
    assert len({h.get_marker() for h in handles}) == len({h.get_linestyle() for h in handles}) == 3


@pytest.mark.parametrize("given", ["clusters", "weights", "covariates", "gaps", "constant"])
def test_it_is_drawn_for_every_kind_of_rows(given, rng):
    X, y = rng.normal(size=(120, 3)), labels([40] * 3)
    options = design_options(given, 120, rng)
    X[:40, 0] = {"gaps": np.r_[np.nan, X[1:40, 0]], "constant": 1}.get(given, X[:40, 0])
    figure = check(X, y, **options).plot()
    figure.canvas.draw()
    assert len(figure.axes) == 4
    assert all(np.isfinite(line.get_xydata()).all() for line in figure.axes[0].lines)


def test_a_report_keeps_a_bounded_sample_and_no_view_of_the_rows(rng):
    X, y = rng.normal(size=(60_000, 2)), labels([30_000] * 2)
    report, rows = check(X, y), weakref.ref(X)
    del X
    gc.collect()
    assert rows() is None
    assert len(pickle.dumps(report._evidence.view)) < 50_000
    assert "800 of the 60,000 rows" in report.plot().axes[0].get_title("left")
