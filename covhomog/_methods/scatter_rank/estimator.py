"""ScatterRankTest."""

import numpy as np

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._base.doubts import doubt_small_groups, most_skewed
from covhomog._base.summary import Wording, describe_parts
from covhomog._calibration.combination import chi2_evidence, resampled_evidence
from covhomog._calibration.reference import Calibrated
from covhomog._calibration.resampling import Resampler
from covhomog._data.errors import InsufficientDataError
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.options import check_option
from covhomog._data.requirements import (
    require_pooled_rank,
    require_sizes,
)
from covhomog._docstrings import with_shared_text
from covhomog._methods.homogeneity.combined_permutation import Permuted, scrambled
from covhomog._methods.homogeneity.combined_sandwich import SandwichParts, fisher_df
from covhomog._methods.homogeneity.wald import part_dfs
from covhomog._methods.patterns.budget import dealt_sizes, require_affordable, within_budget
from covhomog._methods.patterns.thresholds import DEALT_ROWS
from covhomog._methods.scatter_rank import thresholds
from covhomog._methods.scatter_rank.scores import (
    RankedGroups,
    rank_parts,
    rank_scores,
    recentre,
    robust_residuals,
)
from covhomog._notes import Notes
from covhomog._typing import Floats, Ints, Seed


@with_shared_text
class ScatterRankTest(BaseCovarianceTest):
    """Test equal scatter from signs and ranks. It needs no moments, so any tails will do.

    The null hypothesis is that the groups have one law, up to their centres. Groups with equal
    covariance matrices and different tails do differ in that sense. On normal data the test has
    nearly the power of `HomogeneityTest`, and with outliers far more. It is unchanged by any
    invertible linear map of the features.

    Parameters
    ----------
    scores : {"normal", "t6"}, default="normal"
        The law whose quantiles replace the rows' ranked distances. "t6" gives the farthest rows
        less weight, which suits heavy tails.
    calibration : {"auto", "permutation", "chi2"}, default="auto"
        "chi2" takes the parts' p-values from their limits, which assume symmetric data in large
        groups. It can miss a small group in which one variance collapses. "auto" is
        "permutation", with a bound on the work.
    n_resamples : int, default=999
        {resamples}
        "auto" uses fewer where they would take long, with a note.
    {test parameters}

    Attributes
    ----------
    statistic_ : float
        Fisher's -2 (log p_scale + log p_shape).
    df_ : float
        4, or 2 with one feature.
    parts_ : DataFrame
        The `statistic` and `pvalue` of "scale" and of "shape". With one feature, shape has 0
        and 1.
    {test attributes}
    {covariance attributes}

    See Also
    --------
    HomogeneityTest : Compares the covariance matrices themselves.
    RobustLRTest : Ignores outliers altogether, and names them.

    References
    ----------
    This is our form of the test of:

    {Hallin and Paindaveine 2008}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import ScatterRankTest
    >>> ScatterRankTest(random_state=0).fit(*load_iris(return_X_y=True)).pvalue_
    0.001
    """

    _calibrations = ("permutation", "chi2")

    def __init__(
        self,
        *,
        scores: str = "normal",
        calibration: str = "auto",
        n_resamples: int = 999,
        nan_policy: str = "raise",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.scores = scores
        self.calibration = calibration
        self.n_resamples = n_resamples
        self.nan_policy = nan_policy
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("scores", self.scores, ("normal", "t6"))

    def _require(self, data: GroupedData) -> None:
        require_sizes(data, 3, "ScatterRankTest")
        if self.calibration == "auto":
            require_affordable(data, _seconds_for_group(data.n_features))
        require_pooled_rank(data, "ScatterRankTest")
        _require_distinct_rows(data.in_memory("ScatterRankTest"))

    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        p, resampler, permuted = data.n_features, self._resampler(), self.calibration_ != "chi2"
        if self.calibration == "auto":
            resampler = within_budget(resampler, data, _seconds_for_group(p), notes)
        most = dealt_sizes(data, self.calibration if permuted else "auto")
        groups, dealt = robust_residuals(data.in_memory("ScatterRankTest"), most)
        rows, offsets, sizes = RankedGroups.of(groups)
        scores = rank_scores(data.n_rows, p, self.scores)
        parts = rank_parts(rows[None], offsets, sizes, scores, wald=not permuted)
        if permuted:
            parts = np.vstack([parts, self._permute(dealt, resampler)])
            evidence = np.column_stack([resampled_evidence(part) for part in parts.T])
            outcome = Permuted(parts[0], evidence, fisher_df(p), 1).outcome()
            doubt_small_groups(data, notes)
        else:
            dfs = np.maximum(part_dfs(data.n_groups, p), 1)
            evidence = np.array([*map(chi2_evidence, parts[0], dfs)])
            outcome = SandwichParts(parts[0], evidence, fisher_df(p)).outcome()
            _doubt_limits(data, notes)
        self.parts_ = outcome.parts_table(["scale", "shape"])
        return outcome.result

    def _permute(self, groups: list[Floats], resampler: Resampler) -> Floats:
        groups = sorted(map(scrambled, groups), key=lambda z: np.vdot(z, z))  # in no user's order
        rows, offsets, sizes = RankedGroups.of(groups)
        p, n_rows = rows.shape
        scores = rank_scores(n_rows, p, self.scores)

        def statistic(orders: Ints) -> Floats:
            dealt = recentre(rows.take(orders, axis=1).swapaxes(0, 1), sizes)
            return rank_parts(dealt, offsets[orders], sizes, scores)

        return resampler.permute(statistic, np.arange(n_rows), rows.size)

    def _wording(self) -> Wording:
        return Wording(
            f"Rank test of equal scatter ({self.scores} scores)",
            f"the {len(self.groups_)} groups have one scatter, and one law up to their centres",
            [describe_parts(self.parts_, self.pvalue_)] if self.n_features_in_ > 1 else [],
            statistic="Fisher's statistic",
        )


def _require_distinct_rows(data: GroupedRows) -> None:
    some = (data.values[rows[:: -(-len(rows) // DEALT_ROWS)]] for rows in data.positions)
    shares = [np.all(rows == np.median(rows, axis=0), axis=1).mean() for rows in some]
    if (share := np.average(shares, weights=data.sizes)) > thresholds.MOST_AT_ONE_POINT:
        raise InsufficientDataError(
            f"{share:.0%} of the rows are tied at their group's commonest row, which leaves ranks "
            "too little to go on. Use HomogeneityTest, which allows ties."
        )


def _seconds_for_group(p: int) -> float:
    return 1e-9 * (5000 + 60 * p**2 + p**3)


def _doubt_limits(data: GroupedData, notes: Notes) -> None:
    residuals = data.in_memory("ScatterRankTest").residuals
    skewed = most_skewed([residuals.take(g) for g in range(data.n_groups)]) is not None
    if skewed or data.sizes.min() < thresholds.CHI2_ROWS:
        where = "on skewed data" if skewed else "in small groups"
        notes.doubt(
            "poor approximation",
            f'The "chi2" calibration can be far off {where}. Use calibration="auto".',
        )
