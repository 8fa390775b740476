"""Which pairs of groups differ."""

import numpy as np
import pandas as pd
from sklearn.base import clone

from covhomog._core.pvalues import holm
from covhomog._core.whitened import sandwich_alone_rows
from covhomog._data.grouped import GroupedRows
from covhomog._data.labels import label_array
from covhomog._data.requirements import require_pooled_rank
from covhomog._notes import count
from covhomog._typing import Floats
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.base._decision import RESAMPLES_PER_LEVEL, configured
from covhomog.equality._box import BoxMTest
from covhomog.equality._high_dimensional.estimator import HighDimensionalTest
from covhomog.equality._homogeneity.estimator import HomogeneityTest
from covhomog.equality._scatter_rank import ScatterRankTest
from covhomog.equality._schott import SchottWaldTest
from covhomog.exceptions import InsufficientDataError
from covhomog.report._attempts import (
    FIRST_RESAMPLES,
    Work,
    attempt_in_stages,
    default_test,
    is_wide,
)

# The user's test also judges the pairs where it is one of these, which are quick.
_FOR_PAIRS = BoxMTest, HighDimensionalTest, HomogeneityTest, ScatterRankTest, SchottWaldTest


def pairwise_table(
    work: Work, overall: float, pairs: list[tuple[int, int]], chosen: BaseCovarianceTest | None
) -> pd.DataFrame:
    """Each pair's own test, adjusted by Holm's method and never below the overall p-value."""
    n_pairs = work.data.n_groups * (work.data.n_groups - 1) // 2
    if n_pairs > len(pairs):
        work.notes.add(f"pairwise holds the {len(pairs)} most different of the {n_pairs:,} pairs.")
    raw = np.array([overall]) if n_pairs == 1 else _pvalues(work, pairs, n_pairs, chosen)
    untested = np.isnan(raw)
    adjusted = np.maximum(holm(raw, n_pairs), overall)
    reject = adjusted <= work.alpha
    a, b = label_array(work.data.labels)[np.array(pairs).T]
    return pd.DataFrame(
        {
            "group_a": a,
            "group_b": b,
            "pvalue": adjusted,
            "reject": pd.arrays.BooleanArray(reject, untested) if untested.any() else reject,
            "raw_pvalue": raw,
        }
    )


# Chosen: the bounds on a pair's resamples.
PAIR_RESAMPLES = 1999, 9999

# Chosen: the rows that all the pairs' tests may read.
PAIR_ROWS = 6_000_000


def _pvalues(
    work: Work, pairs: list[tuple[int, int]], n_pairs: int, chosen: BaseCovarianceTest | None
) -> Floats:
    data, notes = work.data, work.notes
    rows = work.draw_rows(PAIR_ROWS // (2 * len(pairs)), "the pairs")
    wanted = RESAMPLES_PER_LEVEL * n_pairs / work.alpha
    n_resamples = int(np.clip(wanted, *PAIR_RESAMPLES))
    if chosen and not (isinstance(chosen, _FOR_PAIRS) and getattr(chosen, "scatter", None) is None):
        notes.add(f"pairwise uses the default test, not {type(chosen).__name__}.")
        chosen = None
    results, n_reduced = [], 0
    for done, pair in enumerate(pairs):
        work.announce(f"pair {done + 1} of {len(pairs)}")
        subset = _on_varying_features(data.subset({g: rows[g] for g in pair}))
        n_reduced += subset.n_features < data.n_features
        test = _pair_test(subset, len(pairs)) if chosen is None else clone(chosen)
        configured(
            test, n_resamples=n_resamples, random_state=work.rng, n_jobs=work.n_jobs, verbose=False
        )
        results.append(attempt_in_stages(test, subset, FIRST_RESAMPLES, work.alpha / n_pairs))
    if n_reduced:
        notes.add(
            f"In {count(n_reduced, 'pair')}, the test left out features that are constant or "
            "redundant in both groups."
        )
    if failed := [result for result in results if result.test is None]:
        notes.add(f"{count(len(failed), 'pair')} could not be tested. {failed[0].notes.texts[0]}")
    return np.array([getattr(result.test, "pvalue_", np.nan) for result in results])


def _on_varying_features(pair: GroupedRows) -> GroupedRows:
    """Both groups have no variance in the directions left out, so no difference is lost."""
    constant = np.flatnonzero(~pair.moments.squares.any(axis=0)).tolist()
    if 0 < len(constant) < pair.n_features:
        pair = pair.without(constant, [])
    if not is_wide(pair):
        try:
            require_pooled_rank(pair, "the pair")
        except InsufficientDataError as error:
            if 0 < len(error._features) < pair.n_features:
                return _on_varying_features(pair.without(error._features, []))
    return pair


# Chosen: features squared times pairs, up to which wide pairs also get the slow max statistic.
MOST_PAIR_ENTRIES = 200_000


def _pair_test(pair: GroupedRows, n_pairs: int) -> BaseCovarianceTest:
    if pair.design.sampling is None and pair.sizes.min() >= sandwich_alone_rows(pair.n_features):
        return HomogeneityTest(method="combined", calibration="sandwich")
    if is_wide(pair) and pair.n_features**2 * n_pairs > MOST_PAIR_ENTRIES:
        return HighDimensionalTest(method="li_chen+welch")
    return default_test(pair)
