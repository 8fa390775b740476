"""Doubts that several tests share."""

import numpy as np
from scipy import special

from covhomog._base import thresholds
from covhomog._data.grouped import GroupedData
from covhomog._notes import Notes, quote
from covhomog._statistics.diagnostics import equal_kurtosis_pvalue, pooled_skew
from covhomog._statistics.kurtosis import (
    marginal_kappas,
    mean_kappa,
    normal_kappa_variance,
    pooled_kappa,
)
from covhomog._statistics.linalg import pool
from covhomog._typing import Floats


def _kappa_error(data: GroupedData, n_rows: int) -> float:
    """The standard error of κ from this many normal rows."""
    correlation = (
        pool(data.standard_covariances, data.dfs)
        if data.has_matrices
        else np.eye(thresholds.ASSUMED_FEATURES)
    )
    return float(np.sqrt(normal_kappa_variance(correlation, n_rows)))


def is_crowded(data: GroupedData) -> bool:
    """Whether there are so many small groups that their residuals are far from exchangeable."""
    typical, k = np.median(data.sizes), data.n_groups
    wide = typical < min(data.n_features, thresholds.CROWDED_ROWS)
    many = k >= thresholds.MANY_GROUPS and typical < thresholds.MANY_GROUPS_ROWS
    if not (many or (wide and k >= thresholds.CROWDED_GROUPS)):
        return False
    kappa = mean_kappa(marginal_kappas(data.moments.fourth, data.sizes), data.sizes)
    return bool(kappa > thresholds.CROWDED_KAPPA or typical < thresholds.TINY_ROWS)


def doubt_small_groups(data: GroupedData, notes: Notes) -> None:
    if is_crowded(data):
        notes.doubt_rejection(
            "many small groups",
            f"With {data.n_groups:,} groups of about {np.median(data.sizes):.0f} rows, the test "
            "rejects too often unless the data are close to normal. Merge groups that belong "
            "together.",
        )


def doubt_normality(
    data: GroupedData, kappa: float, df: float, notes: Notes, remedy: str = "HomogeneityTest"
) -> None:
    """Warn where a normal-theory p-value meets tails that are clearly not normal."""
    z = kappa / _kappa_error(data, data.n_rows - data.n_groups)
    if abs(kappa) * np.sqrt(df / 2) > thresholds.HARMLESS_SHIFT and (
        z > thresholds.HEAVY_Z or z < thresholds.LIGHT_Z
    ):
        tails, error = (
            ("heavier", "rejects too often (it is liberal: the p-value is too small)")
            if kappa > 0
            else ("lighter", "rejects too seldom (it is conservative: the p-value is too large)")
        )
        doubt = notes.doubt_rejection if kappa > 0 else notes.doubt
        doubt(
            ("not normal", tails),
            f"The data have {tails} tails than the normal (excess kurtosis {3 * kappa:.1f}, or "
            f"kappa_ = {kappa:.2f}). This calibration assumes normality, so it {error}. Use "
            f"{remedy}, which allows for kurtosis.",
        )
    else:
        doubt_unequal_tails(data, notes)


def doubt_hidden_tails(
    data: GroupedData,
    pvalue: float,
    df: float,
    notes: Notes,
    *,
    allowed: float = 0,
    alpha: float = thresholds.USUAL_LEVEL,
    n_tests: int = 1,
) -> None:
    """Warn of a rejection that the tails could explain.

    Small groups hide their kurtosis from `doubt_normality`. This deflates the χ² on `df` behind
    the p-value by the pooled residuals' kurtosis, beyond the `allowed` that the test assumed.
    """
    if pvalue > alpha or notes.against_rejection or not data.moments.fourth.any():
        return
    kappa = pooled_kappa(data.moments.fourth, data.moments.squares, data.sizes)
    error = _kappa_error(data, data.n_rows)
    small = data.sizes.min() < thresholds.KURTOSIS_SHOWS_ROWS
    suspect = thresholds.SUSPECT_Z_SMALL if small else thresholds.SUSPECT_Z_LARGE
    if kappa > max(suspect * error, allowed):
        deflation = (1 + thresholds.DEFLATION * kappa) / (
            1 + max(thresholds.DEFLATION * allowed, allowed)
        )
        cause = (
            "could come from heavy tails, which are hard to see in groups of this size: the "
            f"pooled residuals have excess kurtosis {3 * kappa:.1f}, against {3 * allowed:z.1f} "
            "that the test allowed for"
        )
    elif allowed < -error:
        deflation = 1 / (1 + allowed)
        cause = (
            f"rests on the negative excess kurtosis {3 * allowed:.1f}, which holds for the "
            "covariances only if the data are elliptical. Scores and independent features are not"
        )
    else:
        return
    deflated = special.chdtri(df, max(pvalue / n_tests, 1e-300)) / deflation
    if n_tests * special.chdtrc(df, deflated) > alpha:
        notes.doubt_rejection(
            "rejection by tails",
            f"This rejection {cause}, and the test then rejects too often. Confirm it with "
            "HomogeneityTest.",
        )


def doubt_singular_resamples(null: Floats, notes: Notes) -> None:
    """Warn where enough resamples were singular to hold the p-value up."""
    share = np.mean(np.isinf(null))
    if share > thresholds.MOST_SINGULAR_SHARE:
        notes.doubt(
            "singular resamples",
            f"{share:.0%} of the resamples had a singular matrix, because the groups are small, "
            "tied or vastly different. They count as extreme, so the p-value is too large. Use "
            "HomogeneityTest.",
        )


def doubt_unequal_tails(
    data: GroupedData,
    notes: Notes,
    harm: str = "The test then rejects too often, the more so with many features.",
) -> None:
    """Warn where one group's tails are clearly heavier than another's."""
    kappas = marginal_kappas(data.moments.fourth, data.sizes)
    heavy, light = np.argsort(-kappas)[0], np.argsort(kappas)[0]  # NaN sorts last
    if not kappas[heavy] - kappas[light] > thresholds.MATERIAL_KAPPA_GAP:
        return
    pvalue = equal_kurtosis_pvalue(kappas, data.sizes, _kappa_error(data, 1) ** 2)
    gross = kappas[heavy] > thresholds.GROSS_KAPPA and kappas[light] < thresholds.NEAR_NORMAL_KAPPA
    if pvalue < thresholds.CLEAR_PVALUE or gross:
        notes.doubt_rejection(
            ("unequal tails", data.labels[heavy]),
            f"Group {quote(data.labels[heavy])} has much heavier tails than group "
            f"{quote(data.labels[light])} (excess kurtosis {3 * kappas[heavy]:.1f} against "
            f"{3 * kappas[light]:z.1f}). {harm} Look for outliers in that group.",
        )


def most_skewed(samples: list[Floats], level: float = thresholds.CLEAR_PVALUE) -> int | None:
    """The most skewed feature of the groups' rows, or None if none is clearly skewed."""
    skew, pvalue = pooled_skew([rows[:: -(-len(rows) // thresholds.SKEW_ROWS)] for rows in samples])
    return int(skew.argmax()) if pvalue < level and skew.max() > thresholds.MATERIAL_SKEW else None


def doubt_skew(samples: list[Floats], names: list[str], notes: Notes, test: str) -> None:
    """Warn where the groups' rows are clearly skewed, for the tests that assume symmetry."""
    worst = most_skewed(samples)
    if worst is not None:
        notes.doubt_rejection(
            "skewed",
            f"The data are skewed, most of all {names[worst]}, and {test} then "
            "rejects too often. Transform the features, as with a logarithm, or use "
            "HomogeneityTest.",
        )
