"""Each group's overall size and its eigenvalues."""

from typing import Any

import numpy as np
from scipy import special

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._docstrings import with_shared_text
from covhomog._statistics.linalg import log_det
from covhomog._typing import Floats
from covhomog._workflow.plots.style import GREY, Display, fold, label_rows, side_legend


@with_shared_text
class LogDeterminantDisplay(Display):
    """Each group's log-determinant with a 95 % interval, and the pooled one.

    The values are corrected for their small-sample bias at the normal. The intervals are widened
    for kurtosis, or for a `RobustLRTest` use its Wishart degrees of freedom. They hold one at a
    time, and approximately.

    Parameters
    ----------
    test : BaseCovarianceTest
        A fitted test.

    Attributes
    ----------
    {display attributes}
    log_dets_, half_widths_ : ndarray of shape (n_groups,)
        What is drawn. NaN for a singular matrix.

    See Also
    --------
    EigenvalueDisplay : The variances that make up each determinant.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import BoxMTest, LogDeterminantDisplay
    >>> test = BoxMTest().fit(*load_iris(return_X_y=True))
    >>> LogDeterminantDisplay.from_estimator(test).log_dets_.round(1)
    array([-12.9, -10.7,  -8.7])
    """

    def _draw(self, ax: Any) -> None:
        test, p = self.test, self.test.n_features_in_
        robust = hasattr(test, "wishart_dfs_")
        dfs = getattr(test, "wishart_dfs_", test.group_sizes_ - 1)
        dfs = np.append(dfs, dfs.sum())
        values = log_det(np.concatenate([test.covariances_, test.pooled_covariance_[None]]))
        dfs = np.where(np.isfinite(values) & (dfs > p - 1), dfs, np.nan)
        halves = (dfs[:, None] - np.arange(p)) / 2
        values = values - special.digamma(halves).sum(axis=1) + p * np.log(dfs / 2)
        kappa = 0 if robust else max(np.nan_to_num(test.kappa_), 0)
        variances = special.polygamma(1, halves).sum(axis=1) + kappa * p * (p + 2) / dfs
        self.log_dets_, self.half_widths_ = values[:-1], 1.96 * np.sqrt(variances[:-1])

        if np.isfinite(values[-1]):
            ax.axvline(values[-1], color=GREY, linestyle="--", linewidth=1)
        for g, (value, half) in enumerate(zip(self.log_dets_, self.half_widths_, strict=True)):
            if np.isnan(value):
                ax.text(0.02, g, "singular", transform=ax.get_yaxis_transform(), va="center")
            else:
                ax.errorbar(value, g, xerr=half, capsize=3, **{**self._style(g), "linestyle": ""})
        label_rows(ax, [fold(label) for label in test.groups_])
        ax.set_xlabel("log-determinant, with 95 % interval")
        ax.set_title("Overall size (dashed: pooled)")


@with_shared_text
class EigenvalueDisplay(Display):
    """Each group's eigenvalues on a log scale. Parallel lines mean a difference in scale.

    Parameters
    ----------
    test : BaseCovarianceTest
        A fitted test. An `EigenvalueRankTest` gives the eigenvalues that it tested.
    legend : bool, default=True
        Name the groups beside the plot.

    Attributes
    ----------
    {display attributes}

    See Also
    --------
    EigenvalueRankTest : Tests whether an eigenvalue differs.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import EigenvalueDisplay, HomogeneityTest
    >>> test = HomogeneityTest().fit(*load_iris(return_X_y=True))
    >>> len(EigenvalueDisplay.from_estimator(test).ax_.lines)
    3
    """

    def __init__(self, test: BaseCovarianceTest, *, legend: bool = True) -> None:
        super().__init__(test)
        self.legend = legend

    def _draw(self, ax: Any) -> None:
        from matplotlib.ticker import MaxNLocator

        values = getattr(self.test, "eigenvalues_", None)
        if values is None:
            values = map(_positive_eigenvalues, self.test.covariances_)
        for g, shown in enumerate(values):
            every = 1 + len(shown) // 12
            ax.plot(
                np.arange(len(shown)) + 1, shown, **self._style(g), markevery=(g % every, every)
            )
        ax.set(yscale="log", xlabel="principal component", ylabel="variance", title="Eigenvalues")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if self.legend:
            side_legend(ax, self.test.groups_)


def _positive_eigenvalues(covariance: Floats) -> Floats:
    """From the largest down. The correlations give the rank, whatever the features' units."""
    spreads = np.sqrt(np.diagonal(covariance))
    units = np.where(spreads > 0, spreads, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    kept = values > 1e-13 * len(values)
    root = (vectors[:, kept] * np.sqrt(values[kept]) * spreads[:, None])[np.argsort(-spreads)]
    return np.linalg.svd(root, compute_uv=False) ** 2
