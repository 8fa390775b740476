"""Centred covariance ellipses."""

from typing import Any

import numpy as np

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._data.choices import find_features
from covhomog._docstrings import with_shared_text
from covhomog._typing import Floats
from covhomog._workflow.plots.style import (
    GREY,
    Display,
    add_legend,
    feature_name,
    fold,
    keep_literal,
    label_rows,
    side_legend,
    split_axes,
)

_RADIUS = np.sqrt(-2 * np.log(1 - 0.68))  # holds 68 % of a normal pair
_DEFAULT_FEATURES = 4


@with_shared_text
class CovarianceEllipseDisplay(Display):
    """Each group's covariance ellipse about a common centre, over the pooled one in grey.

    An ellipse holds 68 % of normal rows. A fitted `RobustLRTest` gives robust ellipses. One
    feature gives bars of one standard deviation each way.

    Parameters
    ----------
    test : BaseCovarianceTest
        A fitted test.
    features : list of names or positions, default=None
        One panel is drawn for each pair of these. None takes up to four that differ most, and
        prefers those that vary in every group.
    legend : bool, default=True
        Name the groups beside the plot.

    Attributes
    ----------
    {display attributes}
    {panels}

    See Also
    --------
    LogDeterminantDisplay : The groups' overall sizes.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import CovarianceEllipseDisplay, HomogeneityTest
    >>> test = HomogeneityTest().fit(*load_iris(return_X_y=True))
    >>> len(CovarianceEllipseDisplay.from_estimator(test).axes_)
    6
    """

    def __init__(
        self, test: BaseCovarianceTest, *, features: Any = None, legend: bool = True
    ) -> None:
        super().__init__(test)
        self.features = features
        self.legend = legend

    def _chosen(self) -> list[int]:
        if self.features is None:
            return sorted(most_different(self.test)[:_DEFAULT_FEATURES])
        chosen = find_features(self.features, self.test._features_, "features")
        if not chosen:
            raise ValueError("features is empty. Name at least one feature, or leave it None.")
        return chosen

    def _size(self) -> tuple[float, float]:
        side = len(self._chosen()) - 1
        return (2.4 * side + 2, 2.4 * side + 0.8) if side > 1 else super()._size()

    def _draw(self, ax: Any) -> None:
        chosen, self.axes_ = self._chosen(), [ax]
        if len(chosen) == 1:
            self._bars(ax, chosen[0])
        elif len(chosen) == 2:
            self._pair(ax, *chosen)
            ax.set_title("Spread about the group means (grey: pooled)")
            if self.legend:
                side_legend(ax, self.test.groups_)
        else:
            self._grid(ax, chosen)

    def _grid(self, ax: Any, chosen: list[int]) -> None:
        side = len(chosen) - 1
        grid, self.axes_ = split_axes(ax, side, side), []
        for row, column in zip(*np.tril_indices(side), strict=True):
            panel = ax.figure.add_subplot(grid[row, column])
            self._pair(panel, chosen[column], chosen[row + 1])
            panel.set_xlabel(panel.get_xlabel() if row == side - 1 else "")
            panel.set_ylabel(panel.get_ylabel() if column == 0 else "")
            panel.tick_params(labelbottom=row == side - 1, labelleft=column == 0)
            self.axes_.append(panel)
        if self.legend:
            corner = ax.figure.add_subplot(grid[0, side - 1])
            corner.set_axis_off()
            add_legend(
                corner, self.test.groups_, loc="upper right", fontsize="small", title="grey: pooled"
            )
            corner.get_legend().set_in_layout(False)

    def _pair(self, ax: Any, first: int, second: int) -> None:
        block = np.ix_([first, second], [first, second])
        ax.fill(*_outline(self.test.pooled_covariance_[block]), color=GREY, alpha=0.2, linewidth=0)
        for g, covariance in enumerate(self.test.covariances_):
            ax.plot(*_outline(covariance[block]), **self._style(g), markevery=(7 * g % 40, 40))
        names = [fold(feature_name(self.test._features_[j]), 26) for j in (first, second)]
        keep_literal([ax.set_xlabel(names[0]), ax.set_ylabel(names[1])])

    def _bars(self, ax: Any, feature: int) -> None:
        pooled = np.sqrt(self.test.pooled_covariance_[feature, feature])
        ax.axvspan(-pooled, pooled, color=GREY, alpha=0.2, linewidth=0)
        for g, spread in enumerate(np.sqrt(self.test.covariances_[:, feature, feature])):
            ax.plot([-spread, spread], [g, g], **self._style(g))
        label_rows(ax, [fold(label) for label in self.test.groups_])
        keep_literal([ax.set_xlabel(fold(feature_name(self.test._features_[feature]), 50))])
        ax.set_title("One standard deviation (grey: pooled)")


def most_different(test: BaseCovarianceTest) -> list[int]:
    """The features, from the one whose variances and covariances differ most between groups."""
    spread = np.sqrt(np.diagonal(test.pooled_covariance_))
    spread = np.where(spread > 0, spread, 1)
    gaps = ((test.covariances_ - test.pooled_covariance_) / np.outer(spread, spread)) ** 2
    flat = ~np.diagonal(test.covariances_, 0, 1, 2).all(axis=0)  # its ellipse would be a line
    return np.lexsort([-gaps.mean(axis=0).max(axis=1), flat]).tolist()


def _outline(covariance: Floats) -> Floats:
    spread = np.sqrt(np.diagonal(covariance))
    correlation = covariance[0, 1] / spread.prod() if spread.all() else 0
    angles = np.linspace(0, 2 * np.pi, 121)
    phase = np.arccos(np.clip(correlation, -1, 1))
    return _RADIUS * spread[:, None] * np.cos([angles, angles - phase])
