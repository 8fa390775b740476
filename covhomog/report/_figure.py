"""A report's figure."""

import copy
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from covhomog._core.linalg import log_det
from covhomog._utils.typing import Floats, Ints
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.plot._display import (
    GREY,
    Display,
    GroupKey,
    Style,
    add_legend,
    feature_name,
    fold,
    label_rows,
    most_extreme,
    pyplot,
)
from covhomog.plot._matrices import (
    CovarianceEllipseDisplay,
    EigenvalueDisplay,
    LogDeterminantDisplay,
    most_different,
)
from covhomog.report._features import clearest_features

_DRAWN_GROUPS, _DRAWN_FEATURES = 30, 12


def plot_overview(test: BaseCovarianceTest, title: str, features: pd.DataFrame) -> Any:
    """The standard deviations, and those other panels that this test has the matrices for."""
    k, p = len(test.groups_), test.n_features_in_
    if features.empty:
        deviations, clearest = np.sqrt(np.diagonal(test.covariances_, 0, 1, 2)), np.arange(p)
    else:
        deviations = features.iloc[:, :k].to_numpy().T
        clearest = clearest_features(features)
    pooled = np.sqrt(np.average(deviations**2, axis=0, weights=test.group_sizes_ - 1))
    relative = deviations / np.where(pooled > 0, pooled, np.inf)
    ranking = most_extreme(relative)
    shown = np.sort(ranking[:_DRAWN_GROUPS])
    key = GroupKey.of(test.groups_, ranking, len(shown))
    styles = [key.styles[g] for g in shown]
    displays = _displays(_only(test, shown), np.asarray(deviations[shown].all(axis=0)))

    rows = np.sort(clearest[:_DRAWN_FEATURES])
    names = [fold(feature_name(test._features_[j]), 26) for j in rows]
    heights = [_height(names), _height([fold(test.groups_[g]) for g in shown])]
    n_rows, n_columns = (2, 2) if len(displays) == 3 else (1, len(displays) + 1)
    size = 4.6 * n_columns + 2, (sum(heights) if n_rows == 2 else max(heights)) + 1.2
    figure = pyplot().figure(figsize=size, layout="constrained")
    axes = figure.subplots(n_rows, n_columns, squeeze=False, height_ratios=heights[:n_rows]).ravel()
    _draw_deviations(axes[0], relative[np.ix_(shown, rows)], names, styles)
    if len(rows) < p:
        axes[0].set_title(f"Standard deviations: clearest {len(rows)} of {p:,} features")
    for display, ax in zip(displays, axes[1:], strict=True):
        display._given_key = key._replace(styles=styles)
        display.plot(ax)
    labels = key.labels
    columns = min(len(labels), 3 if n_columns == 1 or max(len(fold(g)) for g in labels) > 24 else 6)
    add_legend(figure, key, loc="outside lower center", ncols=columns)
    figure.suptitle(textwrap.fill(title.replace("<=", "≤"), int(9 * size[0])), fontweight="bold")
    return figure


def _only(test: BaseCovarianceTest, shown: Ints) -> BaseCovarianceTest:
    part = copy.copy(test)
    for name in ("groups_", "group_sizes_", "covariances_", "wishart_dfs_", "eigenvalues_"):
        if getattr(test, name, None) is not None:
            setattr(part, name, getattr(test, name)[shown])
    return part


def _displays(test: BaseCovarianceTest, varies_everywhere: np.ndarray) -> list[Display]:
    displays: list[Display] = []
    if test.covariances_ is None:
        return displays
    pair = [test._features_[j] for j in most_different(test) if varies_everywhere[j]][:2]
    if len(pair) == 2:
        displays.append(CovarianceEllipseDisplay(test, features=pair, legend=False))
    if np.isfinite(log_det(test.covariances_)).any():
        displays.append(LogDeterminantDisplay(test))
    if test.n_features_in_ > 1:
        displays.append(EigenvalueDisplay(test, legend=False))
    return displays


def _height(names: list[str]) -> float:
    return max(3.4, 0.2 * len(names) * (1 + max(name.count("\n") for name in names)) + 1)


def _draw_deviations(ax: Any, relative: Floats, names: list[str], styles: list[Style]) -> None:
    ax.axvline(1, color=GREY, linestyle="--", linewidth=1)
    ax.hlines(
        range(len(names)), relative.min(axis=0), relative.max(axis=0), color="#D0D0D0", zorder=1
    )
    for values, style in zip(relative, styles, strict=True):
        ax.plot(
            values, range(len(names)), **{**style, "linestyle": "", "markersize": 7}, clip_on=False
        )
    label_rows(ax, names)
    ax.set(xlabel="standard deviation over the pooled one", title="Standard deviations")
    ax.set_xlim(0, max(1.1 * relative.max(), 1.5))
