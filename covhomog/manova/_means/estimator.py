"""MeansTest."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from covhomog._core.budget import Budget
from covhomog._core.cluster_scores import clusters_needed
from covhomog._core.costs import seconds
from covhomog._core.hypotheses import (
    CLASSICAL,
    UNPOOLED,
    Hypothesis,
    bootstrap_pvalues,
    contrasts,
    has_variance,
    partial_eta_squared,
    usable_method,
)
from covhomog._core.incomplete import IncompleteRows, warn_if_unconverged
from covhomog._core.pvalues import Calibrated
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.inputs import NOT_WISHART, Input, Restriction
from covhomog._data.requirements import (
    require_group_ranks,
    require_more_rows_than_features,
    require_pooled_rank,
    require_sizes,
)
from covhomog._reading.log import ReadingLog
from covhomog._utils.docstrings import with_shared_text
from covhomog._utils.errors import insufficient
from covhomog._utils.notes import Notes
from covhomog._utils.options import check_flag, check_memory, check_option
from covhomog._utils.typing import FimlPolicy, Floats, Ints, Seed
from covhomog._utils.words import count, quote, quote_all
from covhomog.base._assumptions import most_skewed, warn_of_selective_gaps
from covhomog.base._summary import USUAL_LEVEL, Wording
from covhomog.base._test import BaseTest
from covhomog.exceptions import InsufficientDataError
from covhomog.manova._classical import warn_of_pooling, warn_of_roys_bound
from covhomog.manova._means.clustered import ClusteredModel, scores_size
from covhomog.manova._means.incomplete import (
    IncompleteModel,
    incomplete_bootstrap_seconds,
    information_floats,
)
from covhomog.manova._means.model import (
    MeansModel,
    effects,
    informative_features,
    require_every_cell,
)
from covhomog.manova._means.tables import (
    differences_table,
    features_table,
    pairwise_table,
    tests_table,
)
from covhomog.manova._means.text import MeansFacts, wording, write_paragraph

# Chosen (recheck with benchmarks/means_level.py): with fewer rows for each feature, they reject too
# often.
POOR_ROWS_PER_FEATURE = 4
# Chosen (recheck with benchmarks/means_level.py): skew misleads the test in groups of under this
# many rows, and is taken to show at this p-value.
SKEW_HARMLESS_ROWS, SKEW_PVALUE = 200, 0.05
# Chosen: skew is not taken to explain a p-value this small.
BEYOND_SKEW_PVALUE = 1e-6
# Chosen (recheck with benchmarks/incomplete_level.py): eight times what drop-out adds to W for each
# row of skewed data.
BIASED_WALD_PER_ROW = 0.01
# Chosen: nobody reads the pairs of more groups, and the tables would be large.
MOST_PAIRED_GROUPS = 100


Method: TypeAlias = Literal["zhang", "johansen", "pillai", "wilks", "hotelling_lawley", "roy"]
Calibration: TypeAlias = Literal["auto", "f", "bootstrap"]


@with_shared_text
class MeansTest(BaseTest):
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
        may then be left out. Each level of a column ``MultiIndex`` is a factor with effects of its
        own. With covariates, the within effects are those at the covariates' means. An uncentred
        fit in R takes them at zero, and gives another F.
    calibration : {"auto", "f", "bootstrap"}, default="auto"
        "f" is the method's F approximation. "bootstrap" flips the residuals' signs at random.
        "auto" is "bootstrap" for "zhang" and "johansen" where a group has under 50 rows, or under
        10 for each feature, unless that would take long or the data are on Dask. Otherwise it
        is "f". With clusters or weights, it counts clusters and flips each one's signs together.
    n_resamples : int, default=1999
        {resamples}
    nan_policy : {"raise", "omit", "fiml"}, default="raise"
        {fiml}
        The classical criteria refuse "fiml". With gaps, "auto" bootstraps groups of any size,
        unless that would take long.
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
        A row for each main effect and interaction: its F `statistic`, `df1`, `df2`, `pvalue`,
        `effect_size` and `criterion`. The size is the partial eta squared of Pillai's trace, from 0
        to 1. Factors with one name are told apart by their numbers.
    pairwise_ : DataFrame or None
        The same test for each pair, `group_a` and `group_b`, by its F approximation. `pvalue` is
        adjusted by Holm's method, and `raw_pvalue` is not. `effect_size` is the Mahalanobis
        distance between the means. None with one group, or over 100. With clusters or weights, a
        bootstrap sets the degrees of freedom of this table and the next two.
    features_table_ : DataFrame or None
        The same for each feature alone: Welch's analysis of variance, or the usual one for a
        classical criterion. None with one group.
    differences_ : DataFrame or None
        For each pair and `feature`, a's mean minus b's: the `difference`, its `lower` and `upper`
        limits, `pvalue` and `raw_pvalue`. The intervals hold together with 95 % confidence, by
        Bonferroni's rule. None where ``pairwise_`` is.
    {n_clusters}
    {kappa}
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

    {Bell and McCaffrey 2002}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import MeansTest
    >>> test = MeansTest().fit(*load_iris(return_X_y=True))
    >>> print(f"F({test.df_[0]}, {test.df_[1]:.1f}) = {test.statistic_:.1f}")
    F(8, 119.0) = 725.1
    """

    _calibrations = get_args(Calibration)
    _takes = Input.CLUSTERS | Input.WEIGHTS | Input.DASK | Input.GAPS
    _compares = "means"

    criterion_: float
    means_: Floats
    n_clusters_: Ints
    effects_: pd.DataFrame
    features_table_: pd.DataFrame | None
    pairwise_: pd.DataFrame | None
    differences_: pd.DataFrame | None
    df_: tuple[float, float]

    def __init__(
        self,
        *,
        method: Method = "zhang",
        within: bool = False,
        calibration: Calibration = "auto",
        n_resamples: int = 1999,
        nan_policy: FimlPolicy = "raise",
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
        check_option("method", self.method, get_args(Method))
        check_flag("within", self.within)

    def _restrictions(self) -> Iterator[Restriction]:
        if self.method in CLASSICAL:
            option = f'method="{self.method}", a classical criterion,'
            yield Restriction(NOT_WISHART, option, 'Use method="zhang" or "johansen".')

    def _alternatives(self, names: Sequence[str]) -> Iterator[tuple[str, BaseTest]]:
        """Pooling the matrices asks less of each group, whichever tests the error names."""
        yield (
            'method="pillai", which pools the matrices',
            MeansTest(method="pillai", within=self.within),
        )

    def _auto_calibration(self, data: GroupedData) -> str:
        affordable = isinstance(data, GroupedRows) and BOOTSTRAP_BUDGET.allows(
            _bootstrap_seconds(data)
        )
        return (
            "bootstrap" if self.method in UNPOOLED and affordable and not _is_large(data) else "f"
        )

    def _require(self, data: GroupedData) -> None:
        p = data.n_features
        if self.within and p < 2:
            raise ValueError(
                "within=True needs a column for each of 2 or more measures (n_features=1)."
            )
        require_every_cell(data)
        check_memory(
            _floats_each(data),
            f"Comparing {data.n_groups:,} groups on {count(p, 'feature')}",
            "Use fewer of either.",
        )
        kept = informative_features(data, self.within) if data.dfs.sum() > p else range(p)
        tested = data if len(kept) == p else data.of_features(kept)
        if self.method in UNPOOLED:
            require_more_rows_than_features(data, f'MeansTest with method="{self.method}"')
            require_group_ranks(tested)
        if isinstance(data, IncompleteRows):
            what = f"The information matrix of {count(p, 'feature')} with gaps"
            check_memory(information_floats(p), what, 'Use fewer, or nan_policy="omit".')
        if data.design.sampling is not None:
            _require_enough_clusters(data.in_memory("MeansTest"))
        require_sizes(data, 2, "MeansTest")
        require_pooled_rank(tested, "MeansTest")

    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        model, named = _model_of(data, notes), effects(data, bool(self.within), notes)
        if fixed := [name for name, each in named.items() if not has_variance(model, each)]:
            notes.add(
                f"The measures' average is the same in every row, so {quote_all(fixed)} is left "
                "out."
            )
            named = {name: each for name, each in named.items() if name not in fixed}
        hypotheses = list(named.values())
        if len(named) > 1:  # the last one gives the test's own p-value
            overall = Hypothesis(contrasts(data.n_groups), self._informative(data))
            hypotheses.append(overall if data.n_groups > 1 else named["within"])
        self._method_ = method = usable_method(self.method, model, hypotheses, notes)
        table = tests_table(method, model, hypotheses, criteria=True)
        if table["statistic"].isna().any():
            remedy = "use fewer features" if data.inputs & NOT_WISHART else 'use method="pillai"'
            raise InsufficientDataError(
                "The groups' matrices are too nearly singular for this test. Look for extreme "
                f"values and for columns that nearly repeat others, or {remedy}."
            )
        statistic, df1, df2, _, self.criterion_ = table.iloc[-1].tolist()
        approximate, null = table["pvalue"].to_numpy(copy=True), None
        if self.calibration_ == "bootstrap":
            table["pvalue"], null = self._bootstrap(model, hypotheses, notes)
            null *= statistic
        self.means_, self.n_clusters_, self._model_ = data.means, data.n_clusters, model
        self._covariates_ = data.design.adjustment.names if data.design.adjustment else []
        self.effects_ = table[: len(named)].set_axis(pd.Index(list(named), name="effect"))
        self.effects_.insert(
            4, "effect_size", [partial_eta_squared(model, each) for each in named.values()]
        )
        rejected = table["pvalue"].to_numpy() <= USUAL_LEVEL
        self._check_assumptions(data, approximate[rejected].max() if rejected.any() else 1.0, notes)
        if isinstance(data, IncompleteRows):
            excess = table["criterion"] - special.chdtri(table["df1"], USUAL_LEVEL)
            if (excess[rejected] < BIASED_WALD_PER_ROW * data.n_rows).any():
                warn_of_selective_gaps(data, notes, tails_harm=False)
        notes.rejected = bool(rejected.any())
        return Calibrated(statistic, (int(df1), df2), float(table["pvalue"].iloc[-1]), null)

    def _informative(self, data: GroupedData) -> Floats:
        return np.eye(data.n_features)[informative_features(data, self.within)]

    def _bootstrap(
        self, model: MeansModel, hypotheses: list[Hypothesis], notes: Notes
    ) -> tuple[list[float], Floats]:
        """Each p-value, and the last hypothesis's resamples as multiples of its statistic."""
        data, resampler = model.data.in_memory("The bootstrap"), self._resampler()
        if self.calibration == "auto":
            resampler = BOOTSTRAP_BUDGET.trim(resampler, _bootstrap_seconds(data), notes)
        floats = max(_score_floats(data), _floats_each(data) // 8)
        return bootstrap_pvalues(
            self.method, model, model.flips(data), hypotheses, resampler, floats
        )

    def _finish(self, data: GroupedData, log: ReadingLog, notes: Notes) -> None:
        model, k = self._model_, data.n_groups
        del self._model_  # it holds the rows
        paired = 1 < k <= MOST_PAIRED_GROUPS
        if isinstance(model, ClusteredModel) and self.calibration_ == "bootstrap":
            model.match_to_bootstrap(self._resampler(), data.n_features + k * (k - 1) // 2)
        self.features_table_ = features_table(self._method_, model) if k > 1 else None
        self.pairwise_ = (
            pairwise_table(self._method_, model, self._informative(data)) if paired else None
        )
        self.differences_ = differences_table(self._method_, model) if paired else None
        if k > 1 and not paired:
            notes.add(f"With {k:,} groups, pairwise_ and differences_ are None.")

    def _check_assumptions(self, data: GroupedData, pvalue: float, notes: Notes) -> None:
        """Warn of what may mislead the test. `pvalue` is the weakest rejection's."""
        smallest, p = data.effective_sizes.min(), data.n_features
        if self.method == "roy" and self.calibration_ == "f" and min(p, data.n_groups - 1) > 1:
            warn_of_roys_bound(notes)
        if (
            self.method in CLASSICAL
            and self.calibration_ == "f"
            and data.n_groups > 1
            and smallest > p
        ):
            tested = data.of_features(informative_features(data, self.within))
            warn_of_pooling(tested.standard_covariances, data.dfs, notes)
        fewest = data.complete.sizes.min() if isinstance(data, IncompleteRows) else smallest
        poor = fewest < POOR_ROWS_PER_FEATURE * p
        if self.method in UNPOOLED and self.calibration_ == "f" and poor and data.n_groups > 2:
            notes.warn_if_rejected(
                "poor approximation",
                f"With {count(p, 'feature')} and groups as small as {fewest:.0f} {_unit(data)}s, "
                "the F approximation rejects too often.",
                'Use calibration="bootstrap", on rows in memory.',
            )
        harmful = smallest < SKEW_HARMLESS_ROWS and pvalue > BEYOND_SKEW_PVALUE
        if harmful and isinstance(data, GroupedRows):
            samples = (
                data.imputed_residuals
                if isinstance(data, IncompleteRows)
                else data.group_residuals()
            )
            if (worst := most_skewed(samples, SKEW_PVALUE)) is not None:
                notes.warn_if_rejected(
                    "skewed",
                    f"The data are skewed, most of all column {quote(data.features[worst])}.",
                    "In small groups of unequal size or spread, the test then rejects too often. "
                    "Transform the features, or read a marginal p-value with care.",
                )

    def _wording(self) -> Wording:
        return wording(self._facts())

    def paragraph(self) -> str:
        """The methods and results in a few sentences for a paper, and then their references."""
        self._check_result()
        return write_paragraph(self._facts())

    def _facts(self) -> MeansFacts:
        tables = self.effects_, self.features_table_, self.pairwise_
        return MeansFacts(
            self, self._method_, bool(self.within), self.criterion_, self._covariates_, *tables
        )


# Chosen (recheck with benchmarks/means_level.py): the F approximations keep their level in groups
# of this size, and of this size for each feature.
F_ROWS, F_ROWS_PER_FEATURE = 50, 10


def _model_of(data: GroupedData, notes: Notes) -> MeansModel:
    if isinstance(data, IncompleteRows):
        warn_if_unconverged([data.free_fit], notes)
        return IncompleteModel(data)
    if data.design.sampling is None:
        return MeansModel(data)
    return ClusteredModel(data.in_memory("MeansTest"))


def _unit(data: GroupedData) -> str:
    if Input.GAPS in data.inputs:
        return "complete row"
    sampling = data.design.sampling
    return (
        "row" if sampling is None else "effective row" if sampling.clusters is None else "cluster"
    )


def _score_floats(data: GroupedRows) -> int:
    if isinstance(data, IncompleteRows):
        return data.n_rows * data.n_features + information_floats(data.n_features)
    if data.design.sampling is None:
        return data.n_rows
    return math.prod(scores_size(data)) * data.n_features


def _require_enough_clusters(data: GroupedRows) -> None:
    """The sandwich's rank is less than the number of clusters."""
    (n_clusters, width), k, p = scores_size(data), data.n_groups, data.n_features
    what = f"The scores of {n_clusters:,} clusters"
    check_memory(4 * n_clusters * width * (width + p), what, "Use fewer groups or covariates.")
    constraints = (k - 1) * p if k > 1 else p - 1
    needed = clusters_needed(data, constraints)
    if n_clusters < needed:
        raise insufficient(
            f"Comparing {count(k, 'group')} on {count(p, 'feature')} needs at least {needed:,} "
            f"clusters in all, and there are {n_clusters:,}",
            "Use fewer features, or merge groups.",
        )


def _is_large(data: GroupedData) -> bool:
    needed = max(F_ROWS, F_ROWS_PER_FEATURE * data.n_features)
    return Input.GAPS not in data.inputs and bool(data.effective_sizes.min() >= needed)


def _floats_each(data: GroupedData) -> int:
    if data.design.sampling is not None:
        return 8 * ((data.n_groups + data.n_slopes) * data.n_features) ** 2
    return 8 * (1 + data.n_slopes) * (data.n_groups * data.n_features) ** 2


# Chosen: what "auto" spends on the bootstrap.
BOOTSTRAP_BUDGET = Budget(10)


def _bootstrap_seconds(data: GroupedData) -> float:
    """Estimated seconds for one resample. Each further factor doubles the hypotheses."""
    terms, p = 1 + data.n_slopes, data.n_features
    refit = incomplete_bootstrap_seconds(data) if isinstance(data, IncompleteRows) else 0
    units = {"rows": data.n_rows, "row_terms": data.n_rows * terms * p, "matrices": terms}
    if data.design.sampling is not None:
        n_clusters, width = scores_size(data.in_memory("MeansTest"))
        scores = n_clusters * width * p
        units = {
            "clusters": n_clusters,
            "scores": scores,
            "score_products": scores * width * p,
            "matrices": 6 * terms,
        }
    tests = seconds("sign flips", data.n_groups * p, **units) * 2 ** (len(data.design.factors) - 1)
    return refit + tests
