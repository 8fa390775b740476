"""A report's figure."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._statistics.linalg import log_det
from covhomog._workflow.plots.ellipses import CovarianceEllipseDisplay, most_different
from covhomog._workflow.plots.inference import NullDistributionDisplay
from covhomog._workflow.plots.spectra import EigenvalueDisplay, LogDeterminantDisplay
from covhomog._workflow.plots.style import Display, add_legend, fold, pyplot


def plot_overview(test: BaseCovarianceTest, title: str, drivers: list[Hashable]) -> Any:
    """Those of the four panels that this test has the matrices for."""
    displays: list[Display] = []
    if test.covariances_ is not None:
        ranked = [*drivers, *(test._features_[j] for j in most_different(test))]
        pair = list(dict.fromkeys(ranked))[:2]
        displays.append(CovarianceEllipseDisplay(test, features=pair, legend=False))
        if np.isfinite(log_det(test.covariances_)).any():
            displays.append(LogDeterminantDisplay(test))
        displays.append(EigenvalueDisplay(test, legend=False))
    displays.append(NullDistributionDisplay(test))

    names = [fold(label) for label in test.groups_]
    lines = len(names) * (1 + max(name.count("\n") for name in names))
    first_height = max(3.6, 0.2 * lines + 1)
    n_columns = 4 if max(len(line) for name in names for line in name.split("\n")) < 20 else 3
    legend_height = 0.22 * lines / n_columns + 0.3
    size = (
        (11, first_height + 3.4 + legend_height)
        if len(displays) == 4
        else (4.6 * len(displays) + 1, 4.2 + legend_height)
    )
    figure = pyplot().figure(figsize=size, layout="constrained")
    if len(displays) == 4:
        axes = figure.subplots(2, 2, height_ratios=[first_height, 3.2]).ravel()
    else:
        axes = figure.subplots(1, len(displays), squeeze=False).ravel()
    for display, ax in zip(displays, axes, strict=True):
        display.plot(ax)
    if len(displays) > 1:
        add_legend(figure, test.groups_, loc="outside lower center", ncols=n_columns)
    figure.suptitle(title, fontweight="bold")
    return figure
