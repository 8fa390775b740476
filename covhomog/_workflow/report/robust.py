"""The report's robust test: within a budget, and with the doubts that it deserves."""

import numpy as np

from covhomog._base.thresholds import REFIT_RESAMPLES
from covhomog._calibration.resampling import is_far_beyond
from covhomog._data.grouped import GroupedRows
from covhomog._methods.robust.estimator import RobustLRTest, rows_for_sandwich
from covhomog._notes import quote
from covhomog._scatter.tbiweight.estimator import TBiweightS
from covhomog._scatter.tbiweight.search import seconds_for_one
from covhomog._statistics.linalg import squared_lengths, whiten
from covhomog._typing import Ints
from covhomog._workflow import thresholds
from covhomog._workflow.report.comparisons import Attempt, Work, attempt, settle


def robust_attempt(work: Work, rejected: bool) -> tuple[Attempt, Ints]:
    """The test, and the positions of the rows that it gave no weight, the farthest first."""
    data, p, none = work.data, work.data.n_features, np.empty(0, dtype=np.intp)
    large = data.sizes.min() >= rows_for_sandwich(p)
    most = max(thresholds.ROBUST_GROUP_ROWS, thresholds.ROBUST_ROWS_PER_FEATURE * p)
    if large:
        most = max(thresholds.ROBUST_ROWS // data.n_groups, rows_for_sandwich(p))
    sizes, counts = np.unique(np.minimum(data.sizes, most), return_counts=True)
    seconds = counts @ [seconds_for_one(n, p) for n in sizes.tolist()]
    enough = int(np.ceil(thresholds.RESAMPLES_PER_LEVEL / work.alpha)) - 1
    wanted = max(
        min(REFIT_RESAMPLES, int(thresholds.ROBUST_SECONDS / seconds) // 20 * 20 - 1), enough
    )
    seconds *= 1 if large else wanted * thresholds.QUICK_SHARE
    if data.sizes.min() > p and seconds > thresholds.ROBUST_MOST_SECONDS:
        reason = "It would take too long for a report. Run RobustLRTest yourself."
        return Attempt("RobustLRTest", None, [reason]), none

    chosen = work.draw_rows(most, "the robust test")
    subset = data.subset(dict(enumerate(chosen)))
    test = RobustLRTest(calibration="sandwich", random_state=work.rng, n_jobs=work.n_jobs)
    if not large:  # one quicker search serves the data and the permutations alike
        quick = TBiweightS(n_starts=0, tol=thresholds.QUICK_TOL)
        test.set_params(calibration="permutation", scatter=quick, n_resamples=wanted)
    first = max(thresholds.FIRST_ROBUST_RESAMPLES, enough)
    # Beside a verdict that finds nothing, it must be able to reach a far smaller p-value.
    hurried = rejected and not large and seconds > thresholds.SLOW_ROBUST_SECONDS
    result = _if_plain(test, subset, enough) if hurried and enough < first else None
    result = result or settle(test, subset, first, work.alpha, pvalue_only=False)
    if result.test is None or doubt_ties(result, subset):
        return result, none
    return result, np.concatenate(chosen)[ranked_outliers(test, subset)]


def _if_plain(test: RobustLRTest, data: GroupedRows, n_resamples: int) -> Attempt | None:
    """The result of only so many permutations, if more could not change its decision."""
    wanted = test.n_resamples
    result = attempt(test.set_params(n_resamples=n_resamples), data)
    null = test.null_distribution_ if result.test else None
    if null is None or is_far_beyond(test.statistic_, null):
        return result
    test.set_params(n_resamples=wanted)
    return None


def ranked_outliers(test: RobustLRTest, data: GroupedRows) -> Ints:
    distances = np.zeros(len(data.codes))
    for g, factor in enumerate(whiten(test.covariances_)[0]):
        rows = data.rows(g)
        distances[data.positions[g]] = squared_lengths((rows - np.median(rows, axis=0)) @ factor)
    order = np.argsort(-distances)
    return order[test.outliers_[order]]


def doubt_ties(result: Attempt, data: GroupedRows) -> bool:
    """On scores and sparse counts the S-estimate follows the ties, and drops ordinary rows."""
    used = data.codes >= 0
    for name, column in zip(data.features, data.values.T, strict=True):
        counts = np.unique(column[used], return_counts=True)[1]
        few = len(counts) <= min(thresholds.FEW_VALUES, data.n_rows / 2)
        if few or counts.max() >= max(thresholds.TIED_SHARE * data.n_rows, 3):
            result.doubt(
                "ties",
                f"Column {quote(name)} has many tied values, which mislead the robust test. The "
                "rows that it gives no weight may be ordinary ones.",
            )
            return True
    return False
