"""Box's M test."""

from typing import Any

import numpy as np

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._base.doubts import doubt_hidden_tails, doubt_normality, doubt_singular_resamples
from covhomog._base.mixins import ChunksMixin, DaskMixin, SummariesMixin
from covhomog._base.scatter_mixin import ScatterMixin
from covhomog._base.summary import Wording, equal_matrices
from covhomog._base.thresholds import USUAL_LEVEL
from covhomog._calibration.reference import Calibrated, resampled_reference
from covhomog._data.grouped import GroupedData
from covhomog._data.requirements import require_group_ranks, require_sizes
from covhomog._docstrings import with_shared_text
from covhomog._methods.box import thresholds
from covhomog._methods.box.approximations import APPROXIMATIONS, critical_m
from covhomog._methods.box.statistic import box_m, m_from_log_dets
from covhomog._notes import Notes
from covhomog._statistics.linalg import log_det, n_constraints, pool
from covhomog._typing import Seed


@with_shared_text
class BoxMTest(ScatterMixin, DaskMixin, SummariesMixin, ChunksMixin, BaseCovarianceTest):
    """Box's M test that normal groups share a covariance matrix.

    M = n log|S| - Σ n_g log|S_g| is the modified likelihood-ratio statistic. On heavy-tailed
    data it rejects most true hypotheses, and it warns of that: prefer `HomogeneityTest`. Each
    group needs more rows than features.

    Parameters
    ----------
    {scatter}
    calibration : str, default="auto"
        "chi2" is Box's corrected χ², which "auto" means. "f" is his F approximation and
        "expansion" the second-order series, both better in small groups. "uncorrected" refers
        M itself to χ². "permutation" and "bootstrap" (Zhang and Boos) resample the pooled
        residuals.
    n_resamples : int or None, default=None
        {resamples}
        None means 1,999, or 199 where `scatter` has to be refitted.
    {test parameters}

    Attributes
    ----------
    m_ : float
        M before any correction.
    log_dets_ : ndarray of shape (n_groups,)
        The log-determinant of each group's matrix, in the user's units.
    pooled_log_det_ : float
        That of the pooled matrix.
    {test attributes}
    {covariance attributes}

    See Also
    --------
    HomogeneityTest : The same hypothesis, without assuming normality.
    RobustLRTest : Box's M on estimates that ignore outliers.

    References
    ----------
    {Box 1949}
    {Zhang and Boos 1992}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import BoxMTest
    >>> test = BoxMTest().fit(*load_iris(return_X_y=True))
    >>> print(f"M = {test.m_:.2f}, chi2 = {test.statistic_:.2f} on {test.df_} df")
    M = 146.66, chi2 = 140.94 on 20 df
    """

    _calibrations = (*APPROXIMATIONS, "permutation", "bootstrap")

    def __init__(
        self,
        *,
        scatter: Any = None,
        calibration: str = "auto",
        n_resamples: int | None = None,
        nan_policy: str = "raise",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.scatter = scatter
        self.calibration = calibration
        self.n_resamples = n_resamples
        self.nan_policy = nan_policy
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_chunks(self) -> None:
        self._refuse_resampling()

    def _require(self, data: GroupedData) -> None:
        super()._require(data)
        if self._plug_in() is None or self.calibration_ in APPROXIMATIONS:
            require_sizes(data, data.n_features + 1, "BoxMTest")
            require_group_ranks(data)

    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        resampler = self._resampler()
        covariances, fits = self._fit_scatter(data, resampler, notes)
        both = log_det(np.concatenate([covariances, pool(covariances, data.dfs)[None]]))
        log_dets, pooled_log_det = both[:-1], both[-1]
        log_units = 2 * np.log(data.units).sum()
        self.log_dets_ = log_dets + log_units
        self.pooled_log_det_ = float(pooled_log_det + log_units)
        self.m_ = float(m_from_log_dets(log_dets, pooled_log_det, data.dfs))
        df = n_constraints(data.n_groups, data.n_features)

        if self.calibration_ in APPROXIMATIONS:
            result = APPROXIMATIONS[self.calibration_](self.m_, data.dfs, data.n_features)
            if fits is None:
                doubt_normality(data, self.kappa_, df, notes)
                self._doubt_approximation(data, notes)
                doubt_hidden_tails(data, result.pvalue, df, notes)
            else:
                self._doubt_plug_in(notes)
            return result
        null = self._resample(data, fits, resampler, lambda _, matrices: box_m(matrices, data.dfs))
        doubt_singular_resamples(null, notes)
        return resampled_reference(self.m_, df, null)

    def _doubt_approximation(self, data: GroupedData, notes: Notes) -> None:
        """Warn where this approximation would reject too many true nulls on normal data."""
        critical = critical_m(tuple(data.dfs.tolist()), data.n_features, thresholds.POOR_SIZE)

        def is_poor(name: str) -> bool:
            return APPROXIMATIONS[name](critical, data.dfs, data.n_features).pvalue < USUAL_LEVEL

        if is_poor(self.calibration_):
            better = "permutation" if is_poor("f") else "f"
            notes.doubt_rejection(
                "poor approximation",
                f"With {data.n_features} features and groups as small as {data.sizes.min()} "
                f'rows, the "{self.calibration_}" approximation rejects too often even on '
                f'normal data. Use calibration="{better}".',
            )

    def _wording(self) -> Wording:
        return Wording("Box's M test", equal_matrices(self), [f"Box's M:    {self.m_:,.2f}"])
