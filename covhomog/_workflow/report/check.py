"""The whole check before LDA or MANOVA, in one call."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from covhomog._base.base import run_test
from covhomog._data.features import GROUPBYS
from covhomog._data.options import check_level, check_option, make_generator
from covhomog._data.reading import read_rows
from covhomog._docstrings import with_shared_text
from covhomog._methods.box.estimator import BoxMTest
from covhomog._typing import Ints, Seed
from covhomog._workflow import thresholds
from covhomog._workflow.pipeline import rejects, resolve_level
from covhomog._workflow.report.advice import explain_disagreement, is_trivial, recommend
from covhomog._workflow.report.comparisons import (
    Attempt,
    attempt,
    deciding_test,
    is_wide,
    pairwise_table,
    robust_attempt,
    tests_table,
)
from covhomog._workflow.report.effect import doubling_power, kind_of_difference
from covhomog._workflow.report.measures import measure_effect, measure_manova, measure_ratio
from covhomog._workflow.report.result import HomogeneityReport


@with_shared_text
def check_homogeneity(
    X: Any,
    groups: Any = None,
    *,
    covariates: Any = None,
    alpha: float = 0.05,
    nan_policy: str = "raise",
    random_state: Seed = None,
) -> HomogeneityReport:
    """May these groups be pooled, how large is the difference, and what should you do?

    One test gives the verdict, and the data's shape alone chooses it: `HomogeneityTest`, or
    `HighDimensionalTest` where the rows number no more than the features plus the groups. A part
    that would be slow on large data works on a subset, and says so.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features), DataFrame, Series or pandas groupby
        One row for each observation.
    groups : array-like of shape (n_samples,), column name or list of names, default=None
        The group of each row. A groupby brings its own.
    {covariates}
    alpha : float, default=0.05
        The level: the test rejects where its p-value is at most this.
    {nan_policy}
    {random_state}

    Returns
    -------
    HomogeneityReport
        The verdict, the sizes and the advice. Print it, or call its ``plot``.

    See Also
    --------
    HomogeneityTest : The p-value alone.
    StepDownTest : Which groups and which features differ.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from covhomog import check_homogeneity
    >>> frame = load_wine(as_frame=True).frame
    >>> report = check_homogeneity(frame[["alcohol", "hue", "target"]], "target", random_state=0)
    >>> report.pairwise.columns.tolist()
    ['group_a', 'group_b', 'pvalue', 'reject', 'raw_pvalue']
    """
    check_level(alpha)
    check_option("nan_policy", nan_policy, ("raise", "omit"))
    rng = make_generator(random_state)
    data, log = read_rows(X, groups, nan_policy, covariates=covariates)
    test = deciding_test(data, random_state)
    resolve_level(test, alpha)
    notes = run_test(test, data, log, alpha=alpha)
    rejected = rejects(test, alpha, notes)
    deciding = Attempt(type(test).__name__, test, list(notes.sentences))

    robust, outlier_positions = robust_attempt(data, alpha, rng, notes)
    attempts = [deciding, attempt(BoxMTest(), data), robust]
    outliers = _row_labels(X, outlier_positions)
    effect, pairs = measure_effect(data)
    effect_size = max(effect.shape + effect.scale, effect.scale, 0.0)
    difference = kind_of_difference(effect, data.n_groups, data.n_features) if rejected else "none"
    ratio = measure_ratio(data, rng, notes)
    manova_size = measure_manova(data, alpha, rng, notes)
    power = doubling_power(data.dfs, data.n_features, test.kappa_, alpha)
    too_small = is_wide(data) or power < thresholds.LEAST_POWER

    report = HomogeneityReport(
        pvalue=test.pvalue_,
        rejected=rejected,
        alpha=alpha,
        test=test,
        tests=tests_table(attempts, alpha),
        disagreement=explain_disagreement(attempts, alpha, test.kappa_, outliers),
        outliers=outliers,
        effect_size=effect_size,
        difference=difference,
        variance_ratio=ratio.value,
        variance_ratio_by_chance=ratio.by_chance,
        variance_ratio_groups=ratio.groups,
        variance_ratio_features=ratio.features,
        pairwise=pairwise_table(data, test.pvalue_, pairs, alpha, rng, notes),
        manova_size=manova_size,
        recommendation=recommend(
            rejected=rejected,
            alpha=alpha,
            trivial=is_trivial(effect_size, ratio.value),
            difference=difference,
            manova_size=manova_size,
            too_small=too_small,
            wide=is_wide(data),
            outliers_matter=bool(outliers) and robust.rejects(alpha) != rejected,
        ),
        notes=notes.sentences,
    )
    notes.warn()
    return report


def _row_labels(X: Any, positions: Ints) -> list[Hashable]:
    table = X.obj if isinstance(X, GROUPBYS) else X
    labelled = isinstance(table, pd.DataFrame | pd.Series)
    return (table.index[positions] if labelled else positions).tolist()
