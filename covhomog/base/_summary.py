"""The text of a fitted test's summary."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from covhomog._core.resampling import is_at_floor, is_below_floor
from covhomog._utils.words import (
    as_typed,
    count,
    format_df,
    format_level,
    format_number,
    format_pvalue,
    format_rough_pvalue,
    join,
    wrap,
)
from covhomog.base._fitted import Fitted, Wording, sample_of, terms_of

_LISTED_FEATURES = 30


def at_floor(test: Fitted) -> bool:
    """Whether the test's resamples could give no smaller p-value."""
    null = test.null_distribution_
    return null is not None and is_at_floor(test.pvalue_, len(null))


def _below_floor(test: Fitted) -> bool:
    null = test.null_distribution_
    return null is not None and is_below_floor(test.pvalue_, len(null))


def pvalue_of(test: Fitted) -> str:
    """The test's p-value in a sentence, with no more digits than its resamples support."""
    if _below_floor(test) and test.pvalue_ < 0.001:
        return format_rough_pvalue(test.pvalue_)
    return format_pvalue(test.pvalue_, at_floor(test))


def summarise(test: Fitted, wording: Wording) -> str:
    lines = [
        wording.title,
        wrap(wording.hypothesis, "Hypothesis: "),
        wrap(describe_data(test), "Data:       "),
        wrap(describe_features(test), "Features:   "),
        *_describe_scatter(test),
        *_result(test),
        wrap(wording.reading or _reading(test), "Reading:    "),
        *wording.details,
        *(wrap(note, "Note:       ") for note in test.notes_),
    ]
    return "\n".join(lines)


def equal_matrices(test: Fitted) -> str:
    """The hypothesis of most tests."""
    shared = "variance" if test.n_features_in_ == 1 else "covariance matrix"
    return f"the {len(test.groups_)} groups share one {shared}"


def describe_data(test: Fitted) -> str:
    text = f"{count(test.n_features_in_, 'feature')}, {count(test.group_sizes_.sum(), 'row')}"
    if len(test.groups_) > 1:
        sizes = zip(test.groups_, test.group_sizes_, strict=True)
        text += f": {join((f'{as_typed(label)} ({n:,})' for label, n in sizes), 12)}"
    sampling = sample_of(test).sampling
    return text if sampling is None else f"{text}, allowing for {sampling}"


def describe_features(test: Fitted) -> str:
    features = sample_of(test).features
    if len(features) > 2 and features == list(range(len(features))):
        return f"columns 0 to {len(features) - 1:,}"
    return join(map(as_typed, features), _LISTED_FEATURES)


def _describe_scatter(test: Fitted) -> list[str]:
    scatter = getattr(test, "scatter", None)
    if scatter is None:
        return []
    name = repr(scatter) if hasattr(scatter, "get_params") else type(scatter).__name__
    return [wrap(" ".join(name.split()), "Scatter:    ")]


def name_by_distribution(statistic: float, df: Any, pvalue: float, chi_square: str) -> str:
    """Such as "F(2, 40)" if that distribution gives this p-value, and otherwise no words."""
    dfs = np.atleast_1d(df).astype(float)
    given = (special.fdtrc if len(dfs) == 2 else special.chdtrc)(*dfs, statistic)
    if not np.isclose(given, pvalue, rtol=1e-3, atol=1e-300):
        return ""
    return f"{'F' if len(dfs) == 2 else chi_square}({', '.join(map(format_df, dfs))})"


def name_statistic(test: Fitted, chi_square: str = "chi-square") -> str:
    """The statistic's name, with its degrees of freedom only where they give the p-value."""
    if test.null_distribution_ is not None or not terms_of(test).statistic:
        return terms_of(test).statistic
    found = name_by_distribution(test.statistic_, test.df_, test.pvalue_, chi_square)
    return found or terms_of(test).statistic


_RESAMPLES = {
    "permutation": "permutation",
    "studentized": "permutation",
    "bootstrap": "bootstrap sample",
}


def describe_resamples(test: Fitted) -> str:
    """How many resamples stand behind the p-value, or no words if none do."""
    if (null := test.null_distribution_) is None:
        return ""
    drawn = count(len(null), _RESAMPLES.get(test.calibration_, "simulated sample"))
    shown_without = is_below_floor(max(test.pvalue_, 0.001), len(null)) and _below_floor(test)
    return f"from a gamma distribution fitted to {drawn}" if shown_without else f"from {drawn}"


_PVALUE_SOURCES = {
    "chi2": "the chi-square approximation",
    "f": "the F approximation",
    "normal": "normal theory",
    "sandwich": "a large-sample approximation that allows for the kurtosis",
}


def _result(test: Fitted) -> list[str]:
    if np.isnan(test.pvalue_):
        return [wrap("there are too few rows to test this as a whole", "Result:     ")]
    result = pvalue_of(test)
    if name := name_statistic(test):
        result = f"{name} = {format_number(test.statistic_, 4)}, {result}"
    approximation = _PVALUE_SOURCES.get(test.calibration_, "an approximation")
    source = describe_resamples(test) or f"from {approximation}"
    if at_floor(test) and not _below_floor(test):
        source += ", which can give none smaller"
    return [
        wrap(result, "Result:     "),
        wrap(f'{source} (calibration "{test.calibration_}")', "p-value:    "),
    ]


# Chosen: the customary level, for a test that has no alpha of its own.
USUAL_LEVEL = 0.05


def _reading(test: Fitted) -> str:
    alpha = getattr(test, "alpha", USUAL_LEVEL)
    if np.isnan(test.pvalue_):
        return "see each effect below"
    if test.pvalue_ <= alpha:
        return f"the null hypothesis is rejected at the {format_level(alpha)} level"
    return (
        f"the null hypothesis is not rejected at the {format_level(alpha)} level, which does not "
        "prove it true"
    )


def describe_parts(parts: pd.DataFrame, test: Fitted) -> str:
    """Whether the groups differ in scale or in shape. No part differs unless the whole does."""
    meanings = {"scale": "overall spread", "shape": "relative variances and correlations"}
    show = format_rough_pvalue if _below_floor(test) else format_pvalue
    named = {part: f"{part} ({meanings[part]}, {show(parts.pvalue[part])})" for part in meanings}
    differ = [part for part in meanings if parts.pvalue[part] <= USUAL_LEVEL]
    both = join(named.values())
    if test.pvalue_ > USUAL_LEVEL:
        text = f"taken together, {both} show no clear difference"
    elif not differ:
        text = f"{both} differ together, though neither clearly does alone"
    else:
        rest = [f"; no clear difference in {named[part]}" for part in named if part not in differ]
        text = f"the groups differ in {join(named[part] for part in differ)}{''.join(rest)}"
    return wrap(text, "Parts:      ")
