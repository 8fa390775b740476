"""The report's checks of what its tests assume: one slope for all groups, and no wild row."""

import copy

from covhomog._core.budget import Budget
from covhomog._core.stopping import STAGES, first_stage
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.base._influence import Influence, examine_influence, no_influential_rows
from covhomog.equality._homogeneity.estimator import HomogeneityTest
from covhomog.manova._slopes import SlopesTest, slopes_bootstrap_seconds
from covhomog.report._attempts import ReportContext, attempt_in_stages, has_full_rank

# Chosen: a test of slopes that would take longer starts with fewer resamples, but at least 99.
REPORT_SLOPES_BUDGET = Budget(0.2)
# Chosen: the estimated seconds for the statistics alone, beyond which that test is left out.
SLOWEST_SLOPES = 3


def check_slopes(context: ReportContext) -> SlopesTest | None:
    data, alpha = context.data, context.alpha
    if data.design.adjustment is None:
        return None
    context.announce("the covariates' slopes")
    # A copy of the generator leaves the report's other random steps as they are without this one.
    test = SlopesTest(random_state=copy.deepcopy(context.rng), n_jobs=context.n_jobs)
    if (cost := slopes_bootstrap_seconds(data)) > SLOWEST_SLOPES:
        context.notes.add("To bound the work, the slopes were not compared. SlopesTest does so.")
        return None
    first = max(first_stage(cost, REPORT_SLOPES_BUDGET), STAGES[2])
    found = attempt_in_stages(test, data, first, alpha, pvalue_only=False)
    if found.test is None:
        reason = found.obstacle or found.notes.texts[0]
        context.notes.add(f"The covariates' slopes were not compared. {reason}")
    for doubt in found.notes.doubts if found.rejects(alpha) else ():
        context.notes.add(f"The test of slopes may mislead. {doubt.cause}")
    return found.test


def check_influence(context: ReportContext, test: BaseCovarianceTest) -> Influence:
    """The influential rows, and the deciding test's p-value without them."""
    if isinstance(test, HomogeneityTest):
        return Influence(test.influential_rows_, test.pvalue_without_influential_)
    if not has_full_rank(context.data):
        return Influence(no_influential_rows())
    return examine_influence(test, context.data, context.notes)
