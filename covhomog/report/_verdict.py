"""Run the default test for a report: briefly in a slow and clear case, at length in a close one."""

from functools import partial

from covhomog._core.budget import Budget
from covhomog._core.stopping import STAGES, STRICT_RISK, can_stop_early, first_stage
from covhomog._data.grouped import GroupedRows
from covhomog._data.inputs import NOT_WISHART
from covhomog._reading.log import ReadingLog
from covhomog._utils.notes import Notes
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.base._summary import at_floor
from covhomog.base._test import run_test
from covhomog.equality._homogeneity.estimator import HomogeneityTest
from covhomog.equality._homogeneity.routes import sandwich_keeps_level
from covhomog.report._attempts import CERTAIN_PVALUE, resample_seconds, run_in_stages

# Chosen: a default test that would take longer starts with fewer resamples, but at least 99.
VERDICT_BUDGET = Budget(0.3)
# Chosen: one that would take longer than this first tries a few resamples, for a plain case.
UNSCREENED_BUDGET = Budget(0.015)
# Chosen: beyond this, those few also serve for a p-value that is clearly above alpha.
EXACT_BUDGET = Budget(0.05)
# Chosen: a close call gets more than the usual resamples only within this.
CLOSE_CALL_BUDGET = Budget(0.5)


def decide(test: BaseCovarianceTest, data: GroupedRows, log: ReadingLog, alpha: float) -> Notes:
    usual, cost = test.n_resamples or STAGES[-2], resample_seconds(test, data)
    most, run = (
        CLOSE_CALL_BUDGET.resamples(cost, STAGES[-1]),
        partial(run_test, test, data, log, alpha=alpha),
    )
    most = most if most > 2 * usual else usual
    few = max(first_stage(cost, VERDICT_BUDGET), STAGES[1])
    stops_itself = (
        isinstance(test, HomogeneityTest)
        and not data.inputs & NOT_WISHART
        and sandwich_keeps_level(data)
    )
    quick = stops_itself or VERDICT_BUDGET.affordable(cost) >= usual
    first = usual if quick else max(few, STAGES[2])
    if few < first and UNSCREENED_BUDGET.affordable(cost) < usual:
        test.n_resamples = few
        notes = run()
        if test.null_distribution_ is None and test.pvalue_ < CERTAIN_PVALUE:
            return notes  # the sandwich's p-value, which more resamples would leave as it is
        if EXACT_BUDGET.affordable(cost) < usual and _is_clearly_above(test, alpha):
            return notes
    return run_in_stages(test, run, first, most, alpha, STRICT_RISK)


def _is_clearly_above(test: BaseCovarianceTest, alpha: float) -> bool:
    above = test.pvalue_ > alpha and not at_floor(test)
    return above and can_stop_early(test._result, alpha, STRICT_RISK)


def is_borderline(test: BaseCovarianceTest, alpha: float) -> bool:
    """Whether the p-value is within Monte Carlo error of alpha."""
    resampled = test.null_distribution_ is not None and not at_floor(test)
    return resampled and not can_stop_early(test._result, alpha, STRICT_RISK)
