"""Run the default test for a report.

HomogeneityTest runs as it would alone, so that one seed gives one p-value. The test for wide data
runs briefly in a slow and clear case, and at length in a close one.
"""

from functools import partial

from covhomog._core.budget import Budget
from covhomog._core.stopping import STAGES, STRICT_RISK, can_stop_early, first_stage
from covhomog._data.grouped import GroupedRows
from covhomog._reading.log import ReadingLog
from covhomog._utils.notes import Notes
from covhomog.base._course import finish_test, run_test
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.base._fitted import result_of
from covhomog.base._summary import at_floor
from covhomog.equality._homogeneity.estimator import HomogeneityTest
from covhomog.report._finding.attempts import (
    resample_seconds,
    run_in_stages,
)

# Chosen: where the usual resamples would take longer than this, a few serve for a p-value that is
# clearly above alpha.
UNROUGH_BUDGET = Budget(0.05)
# Chosen: beyond this, any other p-value starts with half the usual resamples.
UNHALVED_BUDGET = Budget(0.1)
# Chosen: beyond this it starts with fewer still, and a close call gets no more than the usual.
VERDICT_BUDGET = Budget(0.3)


def decide(test: BaseCovarianceTest, data: GroupedRows, log: ReadingLog, alpha: float) -> Notes:
    if isinstance(test, HomogeneityTest):
        return run_test(test, data, log, alpha=alpha)
    notes = _resample(test, data, log, alpha)
    finish_test(test, data, log, notes)
    return notes


def _resample(test: BaseCovarianceTest, data: GroupedRows, log: ReadingLog, alpha: float) -> Notes:
    """Run the test in stages for its p-value alone, so that its tables are not made in each."""
    cost, usual = resample_seconds(test, data), test.n_resamples or STAGES[-2]
    run = partial(run_test, test, data, log, alpha=alpha, pvalue_only=True)
    few = max(first_stage(cost, VERDICT_BUDGET), STAGES[1])
    first = usual if UNHALVED_BUDGET.affordable(cost) >= usual else usual // 2
    if VERDICT_BUDGET.affordable(cost) < first:
        first = max(few, STAGES[2])
    if few < first and UNROUGH_BUDGET.affordable(cost) < usual:
        test.n_resamples = few
        notes = run()
        if _is_clearly_above(test, alpha):
            return notes
    most = VERDICT_BUDGET.resamples(cost, STAGES[-1])
    return run_in_stages(test, run, first, most if most > 2 * usual else usual, alpha, STRICT_RISK)


def _is_clearly_above(test: BaseCovarianceTest, alpha: float) -> bool:
    above = test.pvalue_ > alpha and not at_floor(test)
    return above and can_stop_early(result_of(test), alpha, STRICT_RISK)


def is_borderline(test: BaseCovarianceTest, alpha: float) -> bool:
    """Whether the p-value is within Monte Carlo error of alpha."""
    resampled = test.null_distribution_ is not None and not at_floor(test)
    return resampled and not can_stop_early(result_of(test), alpha, STRICT_RISK)
