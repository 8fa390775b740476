"""The checks of assumptions that several tests share."""

import numpy as np
from scipy import special

from covhomog._core.incomplete import IncompleteRows
from covhomog._core.tails import (
    equal_kurtosis_pvalue,
    mean_kappa,
    normal_kappa_variance,
    pooled_kappa,
    pooled_skew,
)
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._diagnostics.dropout import find_selection
from covhomog._utils.notes import Notes, Severity
from covhomog._utils.typing import Bools, Floats, Ints
from covhomog._utils.words import quote
from covhomog.base._summary import USUAL_LEVEL


def group_kappas(data: GroupedData) -> Floats:
    if data.given_kappas is not None:
        return data.given_kappas
    return data.moments.kappas.copy()


# Chosen: groups are called unequal where one has over this many times another's rows.
UNEQUAL_SIZES = 1.5


def is_unbalanced(sizes: Ints) -> bool:
    return bool(sizes.max() > UNEQUAL_SIZES * sizes.min())


# Chosen: without the matrices, κ's standard error is that of this many independent features.
ASSUMED_FEATURES = 500


def _kappa_error(data: GroupedData, n_rows: int) -> float:
    """The standard error of κ from this many normal rows."""
    correlation = data.pooled_correlation if data.has_matrices else np.eye(ASSUMED_FEATURES)
    return float(np.sqrt(normal_kappa_variance(correlation, n_rows)))


# Chosen (recheck with error_rates/error_map): centring makes the residuals too dependent in this
# many groups with fewer rows than features, up to CROWDED_ROWS,
CROWDED_GROUPS, CROWDED_ROWS = 10, 50
# Chosen (recheck with error_rates/error_map): or in this many groups of under MANY_GROUPS_ROWS.
MANY_GROUPS, MANY_GROUPS_ROWS = 20, 15
# Chosen (recheck with error_rates/error_map): that harms only above this κ, which groups of under
# TINY_ROWS cannot show.
CROWDED_KAPPA, TINY_ROWS = 0.1, 8


def has_many_small_groups(data: GroupedData) -> bool:
    """Whether there are so many small groups that their residuals are far from exchangeable."""
    typical, k = np.median(data.sizes), data.n_groups
    wide = typical < min(data.n_features, CROWDED_ROWS)
    many = k >= MANY_GROUPS and typical < MANY_GROUPS_ROWS
    if not (many or (wide and k >= CROWDED_GROUPS)):
        return False
    kappa = mean_kappa(group_kappas(data), data.sizes)
    return bool(kappa > CROWDED_KAPPA or typical < TINY_ROWS)


def warn_of_few_labellings(log_labellings: float, notes: Notes) -> None:
    if log_labellings < np.log(2 / USUAL_LEVEL):
        notes.warn(
            "few_clusters",
            f"So few clusters can be permuted in only {np.exp(log_labellings):.0f} ways, "
            "which can hardly show even a gross difference.",
            "Do not read a large p-value as a sign that the matrices are equal.",
        )


def warn_of_small_groups(data: GroupedData, notes: Notes) -> None:
    if has_many_small_groups(data):
        notes.warn_if_rejected(
            "many_small_groups",
            f"With {data.n_groups:,} groups of about {np.median(data.sizes):.0f} rows, the test "
            "rejects too often unless the data are close to normal.",
            "Merge groups that belong together.",
        )


# Chosen (recheck with error_rates/error_map): κ is clearly not normal beyond these standard
# errors. Its estimate is skewed, so the two sides differ.
HEAVY_Z, LIGHT_Z = 2.9, -2.5
# Derived: kurtosis moves a χ² statistic by about κ √(df / 2) of its standard deviations, and a
# shift of this much takes a 5 % test to about 6 %.
HARMLESS_SHIFT = 0.1


# Chosen: a group with a larger κ has clearly heavy tails, whatever the others have.
HEAVY_GROUP_KAPPA = 1


def warn_of_non_normality(
    data: GroupedData, kappa: float, df: float, notes: Notes, remedy: str = "HomogeneityTest"
) -> None:
    """Warn where a normal-theory p-value meets tails that are clearly not normal."""
    z = kappa / _kappa_error(data, data.n_rows - data.n_groups)
    light = z < LIGHT_Z and not np.any(group_kappas(data) > HEAVY_GROUP_KAPPA)
    if abs(kappa) * np.sqrt(df / 2) > HARMLESS_SHIFT and (z > HEAVY_Z or light):
        tails, error = (
            ("heavier", "rejects too often") if kappa > 0 else ("lighter", "can miss a difference")
        )
        notes.warn(
            "not_normal",
            f"The data have {tails} tails than the normal distribution (excess kurtosis "
            f"{3 * kappa:.1f}, or kappa_ = {kappa:.2f}).",
            f"This p-value assumes normality, so the test {error}. Use {remedy}, which allows for "
            "kurtosis.",
            severity=Severity.LIBERAL if kappa > 0 else Severity.UNRELIABLE,
        )
    else:
        warn_of_unequal_tails(data, notes)


# Derived: a variance's variance grows as 1 + 1.5 κ. Rounded up, since small samples understate κ.
DEFLATION = 2
# Chosen (recheck with error_rates/error_map): the standard errors of pooled kurtosis that put a
# rejection in question. Groups of KURTOSIS_SHOWS_ROWS show their own kurtosis, so it takes more
# there.
SUSPECT_Z_SMALL, SUSPECT_Z_LARGE, KURTOSIS_SHOWS_ROWS = 0.75, 2, 50


def warn_of_hidden_tails(
    data: GroupedData,
    pvalue: float,
    df: float,
    notes: Notes,
    *,
    allowed: float = 0,
    alpha: float = USUAL_LEVEL,
    n_tests: int = 1,
) -> None:
    """Warn of a rejection that the tails could explain.

    Small groups hide their kurtosis from `warn_of_non_normality`. This deflates the χ² on `df`
    behind the p-value by the pooled residuals' kurtosis, beyond what the test `allowed` for.
    """
    if pvalue > alpha or notes.doubts or not data.moments.fourth.any():
        return
    kappa = pooled_kappa(data.moments.fourth, data.moments.squares, data.sizes)
    error = _kappa_error(data, data.n_rows)
    small = data.sizes.min() < KURTOSIS_SHOWS_ROWS
    suspect = SUSPECT_Z_SMALL if small else SUSPECT_Z_LARGE
    if kappa > max(suspect * error, allowed):
        deflation = (1 + DEFLATION * kappa) / (1 + max(DEFLATION * allowed, allowed))
        cause = (
            "could come from heavy tails: the "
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
    if n_tests * special.chdtrc(df, deflated) > alpha and not _only_spreads_differ(data):
        notes.warn_if_rejected(
            "not_normal",
            f"This rejection {cause}, and the test then rejects too often.",
            "Confirm it with HomogeneityTest.",
        )


# Derived: one outlier shows in its own group's κ from this many rows on.
OUTLIER_SHOWS_ROWS = 8


def _only_spreads_differ(data: GroupedData) -> bool:
    """Whether the pooled residuals' tails come from groups of unlike spread, with no outliers."""
    moments, sizes = data.moments, data.sizes
    squared_shares = (moments.squares / moments.squares.sum(axis=0)) ** 2
    by_spread = np.mean(data.n_rows * (1 / sizes) @ squared_shares) - 1
    # The kurtosis that each group shows itself counts as much as the group does in the pool.
    weights, n = squared_shares * moments.fourth, sizes[:, None]
    own = np.average((n * moments.fourth * (n + 1) / (n - 1) - 3) / 3, weights=weights)
    return bool(
        by_spread > HEAVY_GROUP_KAPPA
        and own < HEAVY_GROUP_KAPPA / 2
        and sizes[weights.sum(axis=1).argmax()] >= OUTLIER_SHOWS_ROWS
    )


# Chosen: this share of singular resamples raises a p-value by a fifth of the usual level.
MOST_SINGULAR_SHARE = 0.01


def warn_of_singular_resamples(
    null: Floats, notes: Notes, remedy: str = "Use HomogeneityTest."
) -> None:
    """Warn where enough resamples were singular to hold the p-value up."""
    share = np.mean(np.isinf(null))
    if share > MOST_SINGULAR_SHARE:
        notes.warn(
            "singular_resamples",
            f"{share:.0%} of the resamples had a singular matrix, because the groups are small, "
            "tied or vastly different.",
            f"They count as extreme, so the p-value is too large. {remedy}",
            severity=Severity.CONSERVATIVE,
        )


# Chosen: a diagnostic warns below this p-value, so that several together stay under the 2 % of
# normal samples that may get a warning.
CLEAR_PVALUE = 0.005
# Chosen (recheck with error_rates/error_map): a smaller difference between two groups' κ does
# little harm.
MATERIAL_KAPPA_DIFFERENCE = 0.5
# Chosen: so large a κ beside so small a one needs no test.
GROSS_KAPPA, NEAR_NORMAL_KAPPA = 5, 0.25


def warn_of_unequal_tails(
    data: GroupedData,
    notes: Notes,
    harm: str = "The test then rejects too often, the more so with many features.",
) -> bool:
    """Warn where one group's tails are clearly heavier than another's, and return whether so."""
    kappas = data.moments.kappas
    heavy, light = (-kappas).argsort()[0], kappas.argsort()[0]  # NaN sorts last
    if not kappas[heavy] - kappas[light] > MATERIAL_KAPPA_DIFFERENCE:
        return False
    pvalue = equal_kurtosis_pvalue(kappas, data.sizes, _kappa_error(data, 1) ** 2)
    gross = kappas[heavy] > GROSS_KAPPA and kappas[light] < NEAR_NORMAL_KAPPA
    if unequal := bool(pvalue < CLEAR_PVALUE or gross):
        notes.warn_if_rejected(
            "unequal_tails",
            f"Group {quote(data.labels[heavy])} has much heavier tails than group "
            f"{quote(data.labels[light])} (excess kurtosis {3 * kappas[heavy]:.1f} against "
            f"{3 * kappas[light]:z.1f}).",
            f"{harm} Look for outliers in that group.",
            subjects=[data.labels[heavy]],
        )
    return unequal


# Chosen (recheck with error_rates/error_map): the clipped skewness that harms a test of symmetric
# data.
MATERIAL_SKEW = 0.4
# Chosen: the rows of a group that are searched for skew. More would change little.
SKEW_ROWS = 5000


def most_skewed(samples: list[Floats], level: float = CLEAR_PVALUE) -> int | None:
    """The most skewed feature of the groups' rows, or None if none is clearly skewed."""
    skew, pvalue = pooled_skew([rows[:: -(-len(rows) // SKEW_ROWS)] for rows in samples])
    return int(skew.argmax()) if pvalue < level and skew.max() > MATERIAL_SKEW else None


# Chosen (recheck with error_rates/means): skew misleads a test of means in groups of under
# this many rows, and is taken to show at this p-value.
SKEW_HARMLESS_ROWS, SKEW_PVALUE = 200, 0.05


def skew_that_misleads_means(data: GroupedData) -> int | None:
    """The most skewed feature, where the groups are small enough for that to matter."""
    if not isinstance(data, GroupedRows) or data.effective_sizes.min() >= SKEW_HARMLESS_ROWS:
        return None
    return most_skewed(
        data.imputed_residuals if isinstance(data, IncompleteRows) else data.group_residuals(),
        SKEW_PVALUE,
    )


def warn_of_skew(samples: list[Floats], names: list[str], notes: Notes, test: str) -> None:
    """Warn where the groups' rows are clearly skewed."""
    if (worst := most_skewed(samples)) is not None:
        notes.warn_if_rejected(
            "skewed",
            f"The data are skewed, most of all {names[worst]}, and {test} then rejects too often.",
            "Transform the features, as with a logarithm, or use HomogeneityTest.",
        )


def warn_of_selective_missingness(data: IncompleteRows, notes: Notes, *, tails_harm: bool) -> None:
    """Warn where missingness follows the observed values, and the data may not be normal.

    The estimates are then biased, however many rows there are. Skew harms both the means and the
    matrices, and heavy tails only the matrices.
    """
    kappa = mean_kappa(group_kappas(data), data.sizes)
    if (worst := most_skewed(data.imputed_residuals, USUAL_LEVEL)) is not None:
        fault = f"column {quote(data.features[worst])} is skewed"
    elif tails_harm and kappa > HEAVY_Z * _kappa_error(data, data.n_rows) + HARMLESS_SHIFT:
        fault = f"the tails are heavy (excess kurtosis {3 * kappa:.1f})"
    else:
        return
    marked, names = data.complete.codes < 0, (data.features, data.labels)
    if found := find_selection(data.values, data.codes, marked, names, USUAL_LEVEL):
        notes.warn_if_rejected(
            "selective_missingness",
            f"The rows with missing values have {found}, and {fault}.",
            "The estimates then rest on a normal model that does not fit, which can invent a "
            "difference. Transform the features, or read the result with care.",
        )


# Chosen: a smaller difference between two groups' shares of outliers hardly moves their estimates.
MATERIAL_OUTLIER_DIFFERENCE = 0.02


def warn_of_uneven_outliers(data: GroupedRows, outliers: Bools, notes: Notes) -> None:
    """Warn where some groups hold more of the outliers, which enlarge an S-estimate."""
    counts = np.bincount(data.codes[outliers], minlength=data.n_groups)
    shares = counts / data.sizes
    if (
        equal_shares_pvalue(counts, data.sizes) < CLEAR_PVALUE
        and np.ptp(shares) > MATERIAL_OUTLIER_DIFFERENCE
    ):
        most, fewest = int(shares.argmax()), int(shares.argmin())
        notes.warn_if_rejected(
            "uneven_outliers",
            f"Outliers are {shares[most]:.0%} of group {quote(data.labels[most])} but "
            f"{shares[fewest]:.0%} of group {quote(data.labels[fewest])}.",
            "They get no weight, yet still enlarge their group's estimate, so the test rejects too "
            "often. If they are errors, remove the rows in RobustLRTest's outliers_ and test "
            "again.",
            subjects=[data.labels[most]],
        )


def equal_shares_pvalue(counts: Ints, sizes: Ints) -> float:
    """Pearson's test that the same share of each group's rows is counted."""
    share = counts.sum() / sizes.sum()
    if not 0 < share < 1:
        return 1.0
    statistic = np.sum((counts - share * sizes) ** 2 / sizes) / (share * (1 - share))
    return float(special.chdtrc(len(sizes) - 1, statistic))


def check_robust_fits(data: GroupedRows, outliers: Bools, notes: Notes) -> None:
    """Warn of uneven outliers, and of skew in the other rows."""
    bulk = [data.values[positions[~outliers[positions]]] for positions in data.positions]
    warn_of_skew(
        bulk, [f"column {quote(name)}" for name in data.features], notes, "the robust test"
    )
    warn_of_uneven_outliers(data, outliers, notes)
