"""Mauchly's and Bartlett's tests of sphericity."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

from covhomog._core.linalg import ROUNDING, log_det, n_entries, pool, squared_lengths
from covhomog._core.pvalues import Calibrated, chi2_reference
from covhomog._core.tails import cross_fourths
from covhomog._data.grouped import GroupedData
from covhomog._data.inputs import Input
from covhomog._data.relations import require_independent
from covhomog._data.requirements import require_sizes, require_variation
from covhomog._utils.docstrings import with_shared_text
from covhomog._utils.notes import Notes
from covhomog._utils.options import check_option
from covhomog._utils.typing import Floats, NanPolicy, Seed
from covhomog._utils.words import count, quote
from covhomog.base._assumptions import warn_of_non_normality
from covhomog.base._covariance import BuiltInTest
from covhomog.base._summary import USUAL_LEVEL, Wording
from covhomog.exceptions import InsufficientDataError

_HYPOTHESES = {
    "repeated": (
        "Mauchly's test of sphericity",
        "all differences between two measures have one variance",
    ),
    "spherical": (
        "Mauchly's test of a spherical matrix",
        "the features have one variance and no correlation",
    ),
    "diagonal": ("Bartlett's test of sphericity", "the features are uncorrelated"),
}


# Chosen: an approximation is poor where a 5 % test would reject this share of normal true nulls.
POOR_MAUCHLY_SIZE = 0.06


@dataclass(frozen=True)
class LogW:
    """The law of -log W on normal data, for d variables and n degrees of freedom."""

    d: int
    n: float
    diagonal: bool

    @property
    def df(self) -> int:
        return n_entries(self.d) - (self.d if self.diagonal else 1)

    @property
    def multiplier(self) -> float:
        """Bartlett's, which makes -log W nearly χ²."""
        d = self.d
        return self.n - ((2 * d + 5) / 6 if self.diagonal else (2 * d * d + d + 2) / (6 * d))

    def expansion(self, statistic: float) -> float:
        """Box's (1949) second-order p-value of the corrected statistic."""
        d = self.d
        if self.diagonal:
            omega = d * (d - 1) * (2.0 * d * d - 2 * d - 13)
        else:
            omega = (d + 2) * (d - 1) * (d - 2) * (2 * d**3 + 6 * d * d + 3 * d + 2) / d**2
        first, further = special.chdtrc([self.df, self.df + 4], statistic)
        pvalue = first + omega / (288 * self.multiplier**2) * (further - first)
        return float(min(pvalue, 1) if pvalue > 0 else first)

    def saddlepoint(self, statistic: float) -> float:
        """Barndorff-Nielsen's p-value of the corrected statistic. W is a product of betas."""
        x, i = statistic / self.multiplier, np.arange(1, self.d)
        a, b = (self.n - i) / 2, i / 2 + (0 if self.diagonal else i / self.d)

        def cumulant(s: float, order: int) -> float:
            gaps = special.polygamma(order - 1, a - s) - special.polygamma(order - 1, a + b - s)
            return float((-1) ** order * gaps.sum())

        lowest, highest = -1e6 * a.min(), a.min() * (1 - 1e-12)
        if x <= cumulant(lowest, 1):
            return 1.0
        s = optimize.brentq(lambda s: cumulant(s, 1) - x, lowest, highest, xtol=1e-12)
        u = s * np.sqrt(cumulant(s, 2))
        if abs(u) < 1e-3:  # at the mean, the formula's limit
            return float(special.ndtr(-u - cumulant(0, 3) / (6 * cumulant(0, 2) ** 1.5)))
        generating = np.sum(special.betaln(a - s, b) - special.betaln(a, b))
        r = np.sign(s) * np.sqrt(2 * max(s * x - generating, ROUNDING**2))
        return float(special.ndtr(-r - np.log(u / r) / r))

    def is_poor(self, expanded: bool = False) -> bool:
        """Whether the χ², or its expansion, rejects too many true nulls on normal data."""
        if self.d < 2 or self.n > 50 * self.d**2:
            return False
        critical = special.chdtri(self.df, USUAL_LEVEL)
        if expanded:
            critical = optimize.brentq(lambda x: self.expansion(x) - USUAL_LEVEL, 0, 100 * critical)
        return self.saddlepoint(critical) > POOR_MAUCHLY_SIZE


HypothesisName: TypeAlias = Literal["repeated", "spherical", "diagonal"]
Calibration: TypeAlias = Literal["auto", "adjusted", "saddlepoint", "chi2", "expansion"]


@with_shared_text
class SphericityTest(BuiltInTest):
    """Mauchly's test of sphericity for repeated measures, with the two epsilons.

    Each row is a subject and each feature a measure. ``fit(X)`` tests one sample. With groups it
    tests the pooled covariance matrix of the residuals.

    Parameters
    ----------
    hypothesis : {"repeated", "spherical", "diagonal"}, default="repeated"
        "repeated" is the assumption of repeated-measures ANOVA: every difference between two
        measures has the same variance. "spherical" is stricter: equal variances and no
        correlation. "diagonal" is Bartlett's test of no correlation, as before factor analysis.
    calibration : {"auto", "adjusted", "saddlepoint", "chi2", "expansion"}, default="auto"
        "chi2" is the classical χ², and "expansion" adds Box's second term, as R and SPSS do. Both
        reject far too often on heavy tails. "adjusted" divides the χ² by the tails' estimated
        weight. "saddlepoint" first corrects it for few rows. "auto" is "adjusted", or
        "saddlepoint" where the χ² would reject over 6 % of true hypotheses on normal data.
    n_resamples : int, default=1999
        Not used: no calibration resamples.
    {test parameters}

    Attributes
    ----------
    w_ : float
        Mauchly's W, or for "diagonal" the determinant of the correlation matrix. It is 1 where
        the hypothesis holds exactly.
    epsilons_ : Series
        "greenhouse_geisser" and "huynh_feldt": the factors for a repeated-measures ANOVA's degrees
        of freedom. NaN for "diagonal".
    {test attributes}
    {covariance attributes}

    See Also
    --------
    MeansTest : With ``within=True``, tests repeated measures without assuming sphericity.
    ADFStructureTest : Other patterns. Its "spherical" is the stricter hypothesis here, not
        that of repeated measures.

    References
    ----------
    {Mauchly 1940}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import SphericityTest
    >>> test = SphericityTest().fit(load_iris().data[:50])
    >>> round(test.w_, 3), test.epsilons_.round(3).tolist()
    (0.373, [0.626, 0.65])
    """

    _calibrations = get_args(Calibration)
    _takes = Input.DASK
    _needs_full_rank = False  # shares that sum to 1 have regular contrasts

    w_: float
    epsilons_: pd.Series
    df_: float

    def __init__(
        self,
        *,
        hypothesis: HypothesisName = "repeated",
        calibration: Calibration = "auto",
        n_resamples: int = 1999,
        nan_policy: NanPolicy = "raise",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.hypothesis = hypothesis
        self.calibration = calibration
        self.n_resamples = n_resamples
        self.nan_policy = nan_policy
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def _needs_groups(self) -> bool:
        return False

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("hypothesis", self.hypothesis, get_args(HypothesisName))

    def _law(self, data: GroupedData) -> LogW:
        d = data.n_features - (self.hypothesis == "repeated")
        return LogW(d, float(data.residual_dfs.sum()), self.hypothesis == "diagonal")

    def _auto_calibration(self, data: GroupedData) -> str:
        law = self._law(data)
        return "saddlepoint" if law.n > law.d - 0.5 and law.is_poor() else "adjusted"

    def _map(self, data: GroupedData) -> Floats:
        """The map from residuals in standard units to the variables whose matrix is tested."""
        if self.hypothesis == "diagonal":
            return np.diag(_pooled(data)[0].diagonal() ** -0.5)
        units = np.where(data.moments.squares.any(axis=0), data.units, 0)
        contrasts = (
            linalg.helmert(len(units)).T if self.hypothesis == "repeated" else np.eye(len(units))
        )
        return units[:, None] / units.max() * contrasts

    def _require(self, data: GroupedData) -> None:
        p = data.n_features
        if p < 2:
            raise InsufficientDataError(
                "Sphericity concerns 2 or more features (n_features=1). For long-form data, pivot "
                "to one row for each subject and a column for each measure."
            )
        require_sizes(data, 2, "SphericityTest")
        needed = p - (self.hypothesis == "repeated") + data.n_groups + data.n_slopes
        if data.n_rows < needed:
            raise InsufficientDataError(
                f"SphericityTest needs at least {needed:,} rows in all (n_features={p}), and there "
                f"are {data.n_rows:,}. Use fewer measures."
            )
        if self.hypothesis != "repeated" or not data.moments.squares.any():
            require_variation(data, within_each=False)
        pooled, to_tested = _pooled(data)[0], self._map(data)
        if np.isinf(log_det(to_tested.T @ pooled @ to_tested)):
            require_independent(pooled, data.features)
            raise InsufficientDataError(
                f"Column {quote(data.features[data.units.argmax()])} varies so much more than the "
                "others that they are lost in rounding. Repeated measures need one unit."
            )

    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        (pooled, df), to_tested = _pooled(data), self._map(data)
        matrix, d = to_tested.T @ pooled @ to_tested, to_tested.shape[1]
        mean_variance = np.trace(matrix) / d
        log_w = min(float(log_det(matrix / mean_variance)), 0.0)
        self.w_ = float(np.exp(log_w))
        self.epsilons_ = pd.Series(
            [np.nan] * 2 if self.hypothesis == "diagonal" else _epsilons(matrix, df),
            ["greenhouse_geisser", "huynh_feldt"],
        )
        if d == 1:
            notes.add("Two measures have only one difference, so sphericity always holds.")
            self.w_ = 1.0
            return Calibrated(0.0, 0, 1.0)
        law, name = self._law(data), self.calibration_
        statistic = max(-law.multiplier * log_w, 0)
        if name == "saddlepoint":
            statistic = float(special.chdtri(law.df, max(law.saddlepoint(statistic), 1e-300)))
        elif self.calibration != "auto" and law.is_poor(name == "expansion"):
            notes.warn_if_rejected(
                "poor approximation",
                f'With {count(data.n_rows, "row")} and {data.n_features} features, the "{name}" '
                "calibration rejects too often even on normal data.",
                'Use calibration="auto".',
            )
        if name in ("adjusted", "saddlepoint"):
            statistic /= max(self._tail_weight(data, to_tested / np.sqrt(mean_variance)), 1)
        elif data.moments.squares.any(axis=0).all():
            warn_of_non_normality(data, self.kappa_, law.df, notes, 'calibration="auto"')
        result = chi2_reference(statistic, law.df)
        return replace(result, pvalue=law.expansion(statistic)) if name == "expansion" else result

    def _tail_weight(self, data: GroupedData, to_standard: Floats) -> float:
        """The statistic's mean over its mean on normal data."""
        d, diagonal = to_standard.shape[1], self.hypothesis == "diagonal"

        def fourths(group: int, rows: Floats) -> Floats:
            z = rows @ to_standard * np.sqrt(data.sizes[group] / data.dfs[group])
            return (
                cross_fourths(z)
                if diagonal
                else squared_lengths(squared_lengths(z)) / (d * (d + 2))
            )

        return float(data.sum_residuals(fourths, "SphericityTest").sum() / data.n_rows)

    def _wording(self) -> Wording:
        title, hypothesis = _HYPOTHESES[self.hypothesis]
        greenhouse, huynh = self.epsilons_
        details = [f"W:          {self.w_:.3g}"]
        if self.hypothesis == "repeated":
            details.append(
                f"Epsilons:   Greenhouse-Geisser {greenhouse:.3f}, Huynh-Feldt {huynh:.3f}"
            )
            if self.pvalue_ <= USUAL_LEVEL:
                advice = "correct an ANOVA's df by an epsilon, or use MeansTest(within=True)"
                details.append(f"Next:       {advice}")
        return Wording(title, hypothesis, details, statistic="chi-square")


def _pooled(data: GroupedData) -> tuple[Floats, float]:
    return pool(data.standard_covariances, data.residual_dfs), float(data.residual_dfs.sum())


def _epsilons(matrix: Floats, df: float) -> list[float]:
    d = len(matrix)
    epsilon = float(np.trace(matrix) ** 2 / (d * np.sum(matrix**2)))
    room = d * (df - d * epsilon)
    return [epsilon, min(((df + 1) * d * epsilon - 2) / room, 1.0) if room > 0 else 1.0]
