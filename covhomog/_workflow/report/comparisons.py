"""The tests behind a report: the deciding one, its two companions, and the pairs."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from covhomog._base.base import run_test
from covhomog._base.covariance import BaseCovarianceTest
from covhomog._base.thresholds import REFIT_RESAMPLES
from covhomog._data.grouped import GroupedRows
from covhomog._data.labels import label_array
from covhomog._methods.high_dimensional.estimator import HighDimensionalTest
from covhomog._methods.homogeneity.combined import sandwich_alone_rows
from covhomog._methods.homogeneity.estimator import HomogeneityTest
from covhomog._methods.robust.estimator import RobustLRTest, rows_for_sandwich
from covhomog._notes import Notes, count
from covhomog._scatter.tbiweight.search import seconds_for_one
from covhomog._statistics.linalg import squared_lengths, whiten
from covhomog._statistics.multiplicity import holm
from covhomog._typing import Floats, Ints, Seed
from covhomog._workflow import thresholds


def is_wide(data: GroupedRows) -> bool:
    """Whether there are too few rows to estimate the pooled matrix's inverse."""
    return bool(data.dfs.sum() - data.n_slopes <= data.n_features)


def deciding_test(data: GroupedRows, random_state: Seed) -> BaseCovarianceTest:
    return (HighDimensionalTest if is_wide(data) else HomogeneityTest)(random_state=random_state)


@dataclass
class Attempt:
    """A test that ran, or the reason why it could not."""

    name: str
    test: BaseCovarianceTest | None
    notes: list[str] = field(default_factory=list)

    def rejects(self, alpha: float) -> bool | None:
        return None if self.test is None else bool(self.test.pvalue_ <= alpha)


def attempt(test: BaseCovarianceTest, data: GroupedRows, *, pvalue_only: bool = False) -> Attempt:
    try:
        notes = run_test(test, data, pvalue_only=pvalue_only)
        return Attempt(type(test).__name__, test, notes.sentences)
    except ValueError as reason:
        return Attempt(type(test).__name__, None, [str(reason)])


def tests_table(attempts: list[Attempt], alpha: float) -> pd.DataFrame:
    rows = [
        {
            "statistic": getattr(each.test, "statistic_", np.nan),
            "df": getattr(each.test, "df_", np.nan),
            "pvalue": getattr(each.test, "pvalue_", np.nan),
            "rejected": each.rejects(alpha),
            "calibration": getattr(each.test, "calibration_", "not run"),
            "note": " ".join(each.notes),
        }
        for each in attempts
    ]
    index = pd.Index([each.name for each in attempts], name="test")
    return pd.DataFrame(rows, index).astype({"rejected": "boolean"})


def _draw_rows(data: GroupedRows, most: int, rng: np.random.Generator) -> list[Ints]:
    """The positions of at most `most` rows of each group."""
    return [
        positions if len(positions) <= most else np.sort(rng.choice(positions, most, replace=False))
        for positions in data.positions
    ]


def robust_attempt(
    data: GroupedRows, alpha: float, rng: np.random.Generator, notes: Notes
) -> tuple[Attempt, Ints]:
    """The robust test within a budget, and its outliers' positions, the farthest first."""
    p, needed = data.n_features, rows_for_sandwich(data.n_features)
    large = data.sizes.min() >= needed
    most = (
        max(thresholds.ROBUST_ROWS // data.n_groups, needed)
        if large
        else max(thresholds.ROBUST_GROUP_ROWS, thresholds.ROBUST_ROWS_PER_FEATURE * p)
    )
    chosen = _draw_rows(data, most, rng)
    seconds = sum(seconds_for_one(len(rows), p) for rows in chosen)
    enough = int(np.ceil(thresholds.RESAMPLES_PER_LEVEL / alpha)) - 1
    n_resamples = max(
        min(REFIT_RESAMPLES, int(thresholds.ROBUST_SECONDS / seconds) // 20 * 20 - 1), enough
    )
    none = np.empty(0, dtype=np.intp)
    if (
        data.sizes.min() > p
        and seconds * (1 if large else n_resamples) > thresholds.ROBUST_MOST_SECONDS
    ):
        reason = "It would take too long for a report. Run RobustLRTest yourself."
        return Attempt("RobustLRTest", None, [reason]), none

    subset = data.subset(dict(enumerate(chosen)))
    calibration = "sandwich" if large else "permutation"
    test = RobustLRTest(calibration=calibration, n_resamples=n_resamples, random_state=rng)
    result = attempt(test, subset)
    if result.test is None:
        return result, none
    if subset.n_rows < data.n_rows:
        sentence = (
            f"The robust test and its outliers use a random subset of {subset.n_rows:,} rows."
        )
        notes.add(sentence)
        result.notes.append(sentence)
    factors = whiten(test.covariances_)[0]
    centred = (rows - np.median(rows, axis=0) for rows in map(subset.rows, range(data.n_groups)))
    distances = np.concatenate(
        [squared_lengths(d @ w) for d, w in zip(centred, factors, strict=True)]
    )
    order = np.argsort(-distances)
    return result, np.concatenate(chosen)[order[test.outliers_[order]]]


def pairwise_table(
    data: GroupedRows,
    overall: float,
    pairs: list[tuple[int, int]],
    alpha: float,
    rng: np.random.Generator,
    notes: Notes,
) -> pd.DataFrame:
    """Each pair's own test, adjusted by Holm's method and never below the overall p-value."""
    n_pairs = data.n_groups * (data.n_groups - 1) // 2
    if n_pairs > len(pairs):
        notes.add(
            f"pairwise holds the {thresholds.MOST_PAIRS} most different of the {n_pairs:,} pairs."
        )
    raw = (
        np.array([overall])
        if n_pairs == 1
        else _pair_pvalues(data, pairs, n_pairs / alpha, rng, notes)
    )
    adjusted = holm(np.nan_to_num(raw, nan=1), n_pairs)
    adjusted = np.where(np.isnan(raw), np.nan, np.maximum(adjusted, overall))
    a, b = label_array(data.labels)[np.array(pairs).T]
    return pd.DataFrame(
        {
            "group_a": a,
            "group_b": b,
            "pvalue": adjusted,
            "reject": adjusted <= alpha,
            "raw_pvalue": raw,
        }
    )


def _pair_pvalues(
    data: GroupedRows,
    pairs: list[tuple[int, int]],
    resolution: float,
    rng: np.random.Generator,
    notes: Notes,
) -> Floats:
    most = thresholds.PAIR_ROWS // (2 * len(pairs))
    chosen = _draw_rows(data, most, rng)
    if data.sizes.max() > most:
        notes.add(f"pairwise uses a random subset of {most:,} rows from each larger group.")
    n_resamples = int(
        np.clip(thresholds.RESAMPLES_PER_LEVEL * resolution, *thresholds.PAIR_RESAMPLES)
    )
    method = (
        "auto"
        if data.n_features**2 * len(pairs) <= thresholds.MOST_PAIR_ENTRIES
        else "li_chen+scale"
    )
    results = []
    for pair in pairs:
        subset = data.subset({g: chosen[g] for g in pair})
        results.append(_pair_attempt(subset, method, n_resamples, rng))
    failed = [result for result in results if result.test is None]
    if failed:
        notes.add(f"{count(len(failed), 'pair')} could not be tested. {failed[0].notes[0]}")
    return np.array([getattr(result.test, "pvalue_", np.nan) for result in results])


def _pair_attempt(
    pair: GroupedRows, wide_method: str, n_resamples: int, rng: np.random.Generator
) -> Attempt:
    """One pair's test. Only a p-value that could matter gets all the resamples."""
    test = HighDimensionalTest(method=wide_method) if is_wide(pair) else HomogeneityTest()
    if pair.sizes.min() >= sandwich_alone_rows(pair.n_features):
        test = HomogeneityTest(method="combined", calibration="sandwich")
    for resamples in (thresholds.FIRST_PAIR_RESAMPLES, n_resamples):
        test.set_params(n_resamples=resamples, random_state=rng)
        result = attempt(test, pair, pvalue_only=True)
        if result.test is None or test.pvalue_ > thresholds.SETTLED_PVALUE:
            break
        if test.calibration == "sandwich" or test.pvalue_ < 1 / n_resamples:
            break
    return result
