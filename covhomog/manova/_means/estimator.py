"""MeansTest, with its follow-up tables: which groups, which features, and by how much."""

import numpy as np
import pandas as pd
from scipy import special, stats

from covhomog._core.budget import Budget, seconds
from covhomog._core.linalg import pool, squared_lengths, whiten
from covhomog._core.pvalues import Calibrated, holm
from covhomog._core.resampling import resampled_pvalue
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.labels import label_array
from covhomog._data.options import check_flag, check_memory, check_option
from covhomog._data.reading import ReadingLog
from covhomog._data.requirements import require_group_ranks, require_pooled_rank, require_sizes
from covhomog._docstrings import with_shared_text
from covhomog._notes import Notes, as_typed, count, format_pvalue, join, quote, wrap
from covhomog._typing import Floats, Ints, Seed
from covhomog.base._assumptions import most_skewed
from covhomog.base._mixins import DaskMixin
from covhomog.base._summary import USUAL_LEVEL, Wording
from covhomog.base._test import BaseTest
from covhomog.equality._box import box_m, corrected
from covhomog.exceptions import InsufficientDataError
from covhomog.manova._means.model import (
    CLASSICAL,
    UNPOOLED,
    FTest,
    Hypothesis,
    MeansModel,
    SignFlips,
    contrasts,
    effects,
    f_test,
    factor_levels,
    partial_eta_squared,
)


def tests_table(method: str, model: MeansModel, hypotheses: list[Hypothesis]) -> pd.DataFrame:
    tests = [f_test(method, model, model.observed, hypothesis) for hypothesis in hypotheses]
    numbers = [np.concatenate([*test[1:], test.pvalue]) for test in tests]
    return pd.DataFrame(numbers, columns=["statistic", "df1", "df2", "pvalue"], dtype=float)


def _adjusted(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(pvalue=holm(table["pvalue"].to_numpy()), raw_pvalue=table["pvalue"])


def features_table(method: str, model: MeansModel) -> pd.DataFrame:
    data = model.data
    between = contrasts(data.n_groups)
    hypotheses = [Hypothesis(between, row[None]) for row in np.eye(data.n_features)]
    # With one feature, Johansen's F is Welch's.
    table = _adjusted(tests_table(method if method in CLASSICAL else "johansen", model, hypotheses))
    table["effect_size"] = [partial_eta_squared(model, hypothesis) for hypothesis in hypotheses]
    return table.set_axis(pd.Index(data.features, name="feature", tupleize_cols=False))


def _pairs(k: int) -> tuple[Ints, Ints, Floats]:
    a, b = np.triu_indices(k, 1)
    return a, b, np.eye(k)[a] - np.eye(k)[b]


def pairwise_table(method: str, model: MeansModel) -> pd.DataFrame:
    data, (means, covariances) = model.data, (each[0] for each in model.observed)
    (a, b, rows), labels = _pairs(data.n_groups), label_array(data.labels)
    hypotheses = [Hypothesis(row[None], np.eye(data.n_features)) for row in rows]
    table = _adjusted(tests_table(method, model, hypotheses))
    pooled = pool(covariances, model.dfs)
    matrices = (
        pooled if method in CLASSICAL else (covariances[g] + covariances[h]) / 2
        for g, h in zip(a, b, strict=True)
    )
    distances = [
        np.linalg.norm(gap @ whiten(m)[0]) for gap, m in zip(rows @ means, matrices, strict=True)
    ]
    groups = pd.DataFrame({"group_a": labels[a], "group_b": labels[b]})
    return pd.concat([groups, table.assign(effect_size=distances)], axis=1)


def differences_table(method: str, model: MeansModel) -> pd.DataFrame:
    """Welch's t for each pair and feature, or Student's, with Bonferroni's intervals."""
    data, (means, covariances) = model.data, (each[0] for each in model.observed)
    (a, b, rows), labels, p = _pairs(data.n_groups), label_array(data.labels), data.n_features
    weights, variances = squared_lengths(model.roots(rows)).T, np.diagonal(covariances, 0, 1, 2)
    if method in CLASSICAL:
        squares = np.outer(weights.sum(axis=1), np.average(variances, 0, model.dfs))
        dfs = np.full(squares.shape, model.dfs.sum())
    else:
        squares = weights @ variances
        dfs = squares**2 / (weights**2 / model.dfs @ variances**2)
    gaps, errors = rows @ means * data.units, np.sqrt(squares) * data.units
    margins = -special.stdtrit(dfs, USUAL_LEVEL / (2 * gaps.size)) * errors
    raw = 2 * special.stdtr(dfs, -np.abs(gaps / errors)).ravel()
    return pd.DataFrame(
        {
            "group_a": np.repeat(labels[a], p),
            "group_b": np.repeat(labels[b], p),
            "feature": np.tile(label_array(data.features), len(a)),
            "difference": gaps.ravel(),
            "lower": (gaps - margins).ravel(),
            "upper": (gaps + margins).ravel(),
            "pvalue": np.minimum(raw * gaps.size, 1),
            "raw_pvalue": raw,
        }
    )


_TITLES = {
    "zhang": "Zhang's test",
    "johansen": "Johansen's test",
    "pillai": "Pillai's trace",
    "wilks": "Wilks's lambda",
    "hotelling_lawley": "Hotelling and Lawley's trace",
    "roy": "Roy's largest root",
}


# Measured by benchmarks/means_level.py: with fewer rows for each feature, they reject too often.
POOR_ROWS_PER_FEATURE = 4
# Measured by benchmarks/means_level.py: skew misleads the test in groups of under this many rows,
# and is taken to show at this p-value.
SKEW_HARMLESS_ROWS, SKEW_PVALUE = 200, 0.05
# Chosen: skew is not taken to explain a p-value this small.
BEYOND_SKEW_PVALUE = 1e-6
# Chosen: the classical criteria get a warning where Box's M is this significant, as is customary.
UNEQUAL_MATRICES_PVALUE = 0.001
# Chosen: nobody reads the pairs of more groups, and the tables would be large.
MOST_PAIRED_GROUPS = 100


@with_shared_text
class MeansTest(DaskMixin, BaseTest):
    """MANOVA: do the groups' mean vectors differ? By default it does not pool their matrices.

    Group by several columns to get main effects and interactions. These compare unweighted
    averages of the cells' means, as type III sums of squares do, and need rows in every cell.

    Parameters
    ----------
    method : {"zhang", "johansen", "pillai", "wilks", "hotelling_lawley", "roy"}, default="zhang"
        "zhang" and "johansen" give each group its own covariance matrix, and need more rows than
        features in each. The other four are the classical criteria, which assume one matrix.
    within : bool, default=False
        The features are repeated measures of one quantity. Each effect of the groups then
        concerns their average, and the effects include "within" and its interactions. The groups
        may then be left out.
    calibration : {"auto", "f", "bootstrap"}, default="auto"
        "f" is the method's F approximation. "bootstrap" flips the residuals' signs at random.
        "auto" is "bootstrap" for "zhang" and "johansen" where a group has under 50 rows, or under
        10 for each feature, unless that would take long or the data are on Dask. Otherwise it
        is "f".
    n_resamples : int, default=1999
        {resamples}
    {test parameters}

    Attributes
    ----------
    pvalue_ : float
        That of the hypothesis that all cells have one mean vector. Without groups, that of
        "within".
    statistic_ : float
        The F ratio.
    df_ : tuple of float
        Its two degrees of freedom.
    criterion_ : float
        The Wald statistic W, or the classical criterion.
    means_ : ndarray of shape (n_groups, n_features)
        The groups' means, adjusted for any covariates.
    effects_ : DataFrame
        A row for each main effect and interaction: its F `statistic`, `df1`, `df2`, `pvalue` and
        `effect_size`. That is the partial eta squared of Pillai's trace, from 0 to 1.
    pairwise_ : DataFrame or None
        The same test for each pair, `group_a` and `group_b`, by its F approximation. `pvalue` is
        adjusted by Holm's method, and `raw_pvalue` is not. `effect_size` is the Mahalanobis
        distance between the means. None with one group, or over 100.
    features_table_ : DataFrame or None
        The same for each feature alone: Welch's analysis of variance, or the usual one for a
        classical criterion. None with one group.
    differences_ : DataFrame or None
        For each pair and `feature`, a's mean minus b's: the `difference`, its `lower` and `upper`
        limits, `pvalue` and `raw_pvalue`. The intervals hold together with 95 % confidence, by
        Bonferroni's rule. None where ``pairwise_`` is.
    {test attributes}

    See Also
    --------
    check_homogeneity : Whether the covariance matrices differ, and whether it matters.
    MardiaTest : Whether the residuals are normal.
    SphericityTest : The assumption behind univariate repeated-measures tests.

    References
    ----------
    {Zhang 2012}
    {Johansen 1980}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import MeansTest
    >>> test = MeansTest().fit(*load_iris(return_X_y=True))
    >>> print(f"F({test.df_[0]}, {test.df_[1]:.1f}) = {test.statistic_:.1f}")
    F(8, 119.0) = 725.1
    """

    _calibrations = ("f", "bootstrap")

    def __init__(
        self,
        *,
        method: str = "zhang",
        within: bool = False,
        calibration: str = "auto",
        n_resamples: int = 1999,
        nan_policy: str = "raise",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.method = method
        self.within = within
        self.calibration = calibration
        self.n_resamples = n_resamples
        self.nan_policy = nan_policy
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def _needs_groups(self) -> bool:
        return self.within is not True

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("method", self.method, (*UNPOOLED, *CLASSICAL))
        check_flag("within", self.within)

    def _auto_calibration(self, data: GroupedData) -> str:
        affordable = isinstance(data, GroupedRows) and BUDGET.allows(_bootstrap_seconds(data))
        return (
            "bootstrap" if self.method in UNPOOLED and affordable and not _is_large(data) else "f"
        )

    def _require(self, data: GroupedData) -> None:
        p = data.n_features
        if self.within and p < 2:
            raise ValueError(
                "within=True needs a column for each of 2 or more measures (n_features=1)."
            )
        factor_levels(data)
        check_memory(
            _floats_each(data),
            f"Comparing {data.n_groups:,} groups on {count(p, 'feature')}",
            "Use fewer of either.",
        )
        if self.method in UNPOOLED:
            pooled = 'method="pillai"'
            advice = f"Use fewer features, merge groups, or use {pooled}, which pools the matrices."
            require_sizes(data, p + 1, f'MeansTest with method="{self.method}"', advice)
            require_group_ranks(data, pooled)
        require_sizes(data, 2, "MeansTest", "Merge or remove the group.")
        require_pooled_rank(data, "MeansTest", "Use fewer features.")

    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        model, named = MeansModel(data), effects(data, bool(self.within))
        hypotheses = list(named.values())
        if data.n_groups > 1 and len(named) > 1:
            hypotheses.append(Hypothesis(contrasts(data.n_groups), np.eye(data.n_features)))
        self._method_ = method = self._usable_method(model, hypotheses, notes)
        table = tests_table(method, model, hypotheses)
        if not np.isfinite(table["statistic"]).all():
            raise InsufficientDataError(
                "The groups' matrices are too nearly singular for this test. Look for extreme "
                'values and for columns that nearly repeat others, or use method="pillai".'
            )
        statistic, df1, df2, _ = table.iloc[-1].tolist()
        approximate, null = table["pvalue"].to_numpy(copy=True), None
        if self.calibration_ == "bootstrap":
            table["pvalue"], null = self._bootstrap(model, hypotheses, notes)
            null *= statistic
        self.means_ = data.means
        self.criterion_ = float(f_test(method, model, model.observed, hypotheses[-1]).criterion[0])
        self.effects_ = table[: len(named)].set_axis(pd.Index(list(named), name="effect"))
        self.effects_["effect_size"] = [partial_eta_squared(model, each) for each in named.values()]
        rejected = table["pvalue"].to_numpy() <= USUAL_LEVEL
        self._check_assumptions(data, approximate[rejected].max() if rejected.any() else 1.0, notes)
        notes.rejected = bool(rejected.any())
        return Calibrated(statistic, (int(df1), df2), float(table["pvalue"].iloc[-1]), null)

    def _usable_method(self, model: MeansModel, hypotheses: list[Hypothesis], notes: Notes) -> str:
        if self.method == "zhang" and any(
            f_test("zhang", model, model.observed, each).df2[0] <= 0 for each in hypotheses
        ):
            notes.add("The groups are too small for Zhang's F, so Johansen's was used.")
            return "johansen"
        return self.method

    def _bootstrap(
        self, model: MeansModel, hypotheses: list[Hypothesis], notes: Notes
    ) -> tuple[list[float], Floats]:
        """Each p-value, and the last hypothesis's resamples as multiples of its statistic."""
        data, resampler = model.data.in_memory("The bootstrap"), self._resampler()
        if self.calibration == "auto":
            resampler = BUDGET.trim(resampler, _bootstrap_seconds(data), notes)
        flips, method = (
            SignFlips(model, data),
            "johansen" if self.method in UNPOOLED else self.method,
        )
        observed = [f_test(method, model, model.observed, each) for each in hypotheses]

        def on_the_datas_scale(resampled: FTest, seen: FTest) -> Floats:
            """Each resample has degrees of freedom of its own, so their p-values are compared."""
            return stats.f.isf(resampled.pvalue, seen.df1, seen.df2)

        def draw(rng: np.random.Generator, size: int) -> Floats:
            moments = flips.draw(rng, size)
            tests = (f_test(method, model, moments, each) for each in hypotheses)
            return np.column_stack(list(map(on_the_datas_scale, tests, observed)))

        null = resampler.run(draw, max(data.n_rows, _floats_each(data) // 8))
        seen = [float(each.statistic[0]) for each in observed]
        pvalues = [resampled_pvalue(*pair) for pair in zip(seen, null.T, strict=True)]
        return pvalues, null[:, -1] / (seen[-1] or 1)

    def _finish(self, data: GroupedData, log: ReadingLog, notes: Notes) -> None:
        model, k = MeansModel(data), data.n_groups
        paired = 1 < k <= MOST_PAIRED_GROUPS
        self.features_table_ = features_table(self._method_, model) if k > 1 else None
        self.pairwise_ = pairwise_table(self._method_, model) if paired else None
        self.differences_ = differences_table(self._method_, model) if paired else None
        if k > 1 and not paired:
            notes.add(f"With {k:,} groups, pairwise_ and differences_ are None.")

    def _check_assumptions(self, data: GroupedData, pvalue: float, notes: Notes) -> None:
        """`pvalue` is that of the weakest rejection."""
        smallest, p = data.sizes.min(), data.n_features
        if self.method == "roy" and self.calibration_ == "f" and min(p, data.n_groups - 1) > 1:
            notes.warn_if_rejected(
                "upper bound",
                "Roy's F is an upper bound, so it rejects too often.",
                "Use another method.",
            )
        if self.method in CLASSICAL and data.n_groups > 1 and smallest > p:
            m = float(box_m(data.standard_covariances, data.dfs))
            if (
                self.calibration_ == "f"
                and corrected(m, data.dfs, p).pvalue < UNEQUAL_MATRICES_PVALUE
            ):
                notes.warn(
                    "unequal matrices",
                    "The groups' covariance matrices seem to differ, and this criterion assumes "
                    "that they don't.",
                    'In unequal groups its p-value can be far off. Use method="zhang".',
                )
        poor = smallest < POOR_ROWS_PER_FEATURE * p
        if self.method in UNPOOLED and self.calibration_ == "f" and poor and data.n_groups > 2:
            notes.warn_if_rejected(
                "poor approximation",
                f"With {count(p, 'feature')} and groups as small as {smallest} rows, the F "
                "approximation rejects too often.",
                'Use calibration="bootstrap", on rows in memory.',
            )
        harmful = smallest < SKEW_HARMLESS_ROWS and pvalue > BEYOND_SKEW_PVALUE
        if harmful and isinstance(data, GroupedRows):
            samples = data.group_residuals()
            if (worst := most_skewed(samples, SKEW_PVALUE)) is not None:
                notes.warn_if_rejected(
                    "skewed",
                    f"The data are skewed, most of all column {quote(data.features[worst])}.",
                    "In small groups of unequal size or spread, the test then rejects too often. "
                    "Transform the features, or read a marginal p-value with care.",
                )

    def _wording(self) -> Wording:
        k, details = len(self.groups_), []
        hypothesis = (
            f"the {k} groups have one mean vector" if k > 1 else "the measures have one mean"
        )
        if len(self.effects_) > 1:
            details.append(
                self.effects_.reset_index().to_string(index=False, float_format="{:.3g}".format)
            )
        else:
            details.append(
                f"Size:       partial eta squared {self.effects_['effect_size'].iloc[0]:.2g}"
            )
        if self.pvalue_ <= USUAL_LEVEL and self.features_table_ is not None:
            details.append(
                _which(self.features_table_, list(map(as_typed, self._features_)), "Differ in:  ")
            )
        if self.pvalue_ <= USUAL_LEVEL and self.pairwise_ is not None and k > 2:
            names = [
                f"{as_typed(a)} vs {as_typed(b)}"
                for a, b in self.pairwise_[["group_a", "group_b"]].to_numpy(object)
            ]
            details.append(_which(self.pairwise_, names, "Pairs:      "))
        return Wording(
            f"Test of mean vectors ({_TITLES[self._method_]})", hypothesis, details, statistic="F ="
        )


def _which(table: pd.DataFrame, names: list[str], label: str) -> str:
    pvalues = table["pvalue"].to_numpy()
    found = [
        f"{names[j]} ({format_pvalue(pvalues[j])})"
        for j in np.argsort(pvalues)
        if pvalues[j] <= USUAL_LEVEL
    ]
    return wrap(
        join(found, 6) or "no single one stands out, once their number is allowed for", label
    )


# Measured by benchmarks/means_level.py: the F approximations keep their level in groups of this
# size, and of this size for each feature.
LARGE_GROUP, LARGE_GROUP_PER_FEATURE = 50, 10


def _is_large(data: GroupedData) -> bool:
    needed = max(LARGE_GROUP, LARGE_GROUP_PER_FEATURE * data.n_features)
    return bool(data.sizes.min() >= needed)


def _floats_each(data: GroupedData) -> int:
    return 8 * (1 + data.n_slopes) * (data.n_groups * data.n_features) ** 2


# Chosen: what "auto" spends on the bootstrap.
BUDGET = Budget(10)


def _bootstrap_seconds(data: GroupedData) -> float:
    """Those of one resample. Each further factor doubles the hypotheses."""
    terms, p = 1 + data.n_slopes, data.n_features
    rows = seconds(terms * p, (data.n_rows, (10, 0.3)))
    matrices = seconds(data.n_groups * p, (terms, (0, 0, 30, 0.3)))
    return (rows + matrices) * 2 ** (len(data.design.factors) - 1)
