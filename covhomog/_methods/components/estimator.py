"""CommonComponentsTest."""

import numpy as np
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._base.mixins import DaskMixin, SummariesMixin
from covhomog._base.summary import Wording
from covhomog._calibration.reference import Calibrated
from covhomog._data.errors import InsufficientDataError
from covhomog._data.grouped import GroupedData
from covhomog._data.requirements import (
    require_group_ranks,
    require_sizes,
)
from covhomog._docstrings import with_shared_text
from covhomog._methods.components import thresholds
from covhomog._methods.components.rotations import (
    best_axes,
    pattern_of,
    pulls,
    rotate,
    score_correlations,
)
from covhomog._methods.patterns.fits import PatternFit, typical_size
from covhomog._methods.patterns.mixin import PatternMixin
from covhomog._notes import Notes, join, plain, quote, wrap
from covhomog._statistics.linalg import log_det, n_entries, vech
from covhomog._typing import Floats, Ints, Seed


@with_shared_text
class CommonComponentsTest(PatternMixin, DaskMixin, SummariesMixin, BaseCovarianceTest):
    """Test whether groups share their principal axes, each with its own variances along them.

    Principal axes depend on the features' units, so the features should share one. Each group
    needs more rows than features.

    Parameters
    ----------
    {pattern calibration}
    n_resamples : int, default=1999
        {resamples}
        "auto" uses fewer where they would take long, with a note.
    {test parameters}

    Attributes
    ----------
    statistic_ : float
        For "chi2", Flury's likelihood ratio. Otherwise the weighted sum of the squared
        correlations between a group's scores, adjusted for the tails.
    components_ : ndarray of shape (n_features, n_features)
        The common axes in rows, as in PCA, from the largest pooled variance down.
    eigenvalues_ : ndarray of shape (n_groups, n_features)
        Each group's variance along each axis.
    {test attributes}
    {covariance attributes}

    See Also
    --------
    ProportionalityTest : A stricter hypothesis: the eigenvalues differ by one factor.
    EigenvalueRankTest : Compares the eigenvalues, whatever the axes.

    References
    ----------
    {Flury 1984}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import CommonComponentsTest
    >>> test = CommonComponentsTest(random_state=0).fit(*load_iris(return_X_y=True))
    >>> test.components_[0].round(2).tolist()
    [0.74, 0.25, 0.6, 0.18]
    """

    def __init__(
        self,
        *,
        calibration: str = "auto",
        n_resamples: int = 1999,
        nan_policy: str = "raise",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.calibration = calibration
        self.n_resamples = n_resamples
        self.nan_policy = nan_policy
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _seconds_for_group(self, p: int) -> float:
        return 1e-9 * (5000 + 100 * p**3 + 2 * p**4)

    def _robustly_scaled(self, y: Floats) -> Floats:
        return y / typical_size(y)

    def _require(self, data: GroupedData) -> None:
        self._require_pattern(data, "one feature is its own axis")
        require_sizes(
            data,
            data.n_features + 1,
            "CommonComponentsTest",
            "Use fewer features, or merge groups.",
        )
        require_group_ranks(data)
        widest, narrowest = data.units.argmax(), data.units.argmin()
        if data.units[widest] > thresholds.MOST_UNIT_RATIO * data.units[narrowest]:
            raise InsufficientDataError(
                f"Column {quote(data.features[widest])} varies so much more than "
                f"{quote(data.features[narrowest])} that the smaller axes are lost in rounding. "
                "Put the features in one unit, or divide each by its pooled standard deviation."
            )

    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        p, dfs, units = data.n_features, data.dfs, data.units / data.units.max()
        axes = best_axes(data.standard_covariances * np.outer(units, units), dfs)
        self.components_ = axes.vectors[0].T
        self.eigenvalues_ = axes.eigenvalues[0] * data.units.max() ** 2
        if not axes.converged[0]:
            notes.doubt(
                "not converged",
                f"The common axes did not converge in {thresholds.MOST_SWEEPS:,} sweeps, so they "
                "and the p-value are approximate. Use fewer features.",
                ConvergenceWarning,
            )

        def refit(covariances: Floats, dfs: Ints) -> PatternFit:
            start = np.repeat(axes.vectors, len(covariances), axis=0)
            limits = thresholds.RESAMPLE_TOLERANCE, thresholds.RESAMPLE_SWEEPS
            return pattern_of(
                rotate(covariances * np.outer(units, units), dfs, start, *limits), dfs, units
            )

        fit, rows, constraints = pattern_of(axes, dfs, units), None, n_entries(p) - p
        if self.calibration_ == "chi2":
            fit = fit._replace(statistic=np.maximum(-log_det(score_correlations(axes)) @ dfs, 0))
        else:
            rows = self._rows(data, fit, notes)
        along = pulls(axes.eigenvalues[0], dfs)
        tails = 1.0 if rows is None else float(rows.mean_square(fit)[0] / constraints)
        _doubt_close_eigenvalues(np.sum(along**2, axis=0) / (4 * max(tails, 1)), len(dfs), notes)
        shared = vech(along) / np.maximum(np.linalg.norm(vech(along), axis=0), 1e-300)
        return self._calibrate(data, fit, rows, refit, constraints, notes, shared)

    def _wording(self) -> Wording:
        shares = self.eigenvalues_[:, 0] / self.eigenvalues_.sum(axis=1)
        found = (
            f"{100 * s:.0f} % in {plain(g)}" for g, s in zip(self.groups_, shares, strict=True)
        )
        return Wording(
            "Test of common principal components (Flury)",
            f"the {len(self.groups_)} groups share their principal axes; eigenvalues may differ",
            [wrap(f"its share of the variance is {join(found)}", "First axis: ")],
        )


def _doubt_close_eigenvalues(separations: Floats, k: int, notes: Notes) -> None:
    """Where two eigenvalues are equal in every group, their separation is about χ² on k + 1."""
    close = np.triu(separations < special.chdtri(k + 1, thresholds.SEPARATED_PVALUE), 1)
    if close.any():
        pairs = join((f"({i + 1}, {j + 1})" for i, j in np.argwhere(close)), 4)
        notes.doubt(
            "close eigenvalues",
            f"Components {pairs} have close eigenvalues in every group, so their axes are poorly "
            "defined. Interpret only the plane that such a pair spans. The test has little power "
            "within it.",
        )
