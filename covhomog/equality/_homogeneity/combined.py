"""The combined test's two parts, scale and shape: by permutation, and by the sandwich.

The sandwich allows each group its own tails.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from covhomog._core.linalg import (
    ROUNDING,
    part_dfs,
    shape_and_scale,
    shape_gaps,
    squared_lengths,
    trace,
    whiten_groups,
)
from covhomog._core.pvalues import (
    Permuted,
    SandwichParts,
    chi2_neg2_log_p,
    combine_permuted,
    fisher_df,
    onto_chi2,
)
from covhomog._core.resampling import Resampler, resampled_pvalue
from covhomog._core.whitened import WhitenedGroups, scrambled, t_fit
from covhomog._data.grouped import inflations
from covhomog._utils.typing import Floats, Ints
from covhomog.equality._homogeneity.permutation import (
    SampleMoments,
    permute_moments,
    sample_moments,
)
from covhomog.equality._homogeneity.sandwich import sandwich_moments
from covhomog.equality._homogeneity.wald import wald_parts

# Wald's is bounded as a small group's variance falls to 0, so only Bartlett's gives such a group a
# p-value small enough for many comparisons.
ScalePart: TypeAlias = Literal["wald", "bartlett"]


def permute_groups(
    groups: list[Floats],
    resampler: Resampler,
    instead: Floats | None = None,
    *,
    scale_part: ScalePart,
) -> Permuted:
    """Permute the groups' whitened, inflated residuals, or the rows `instead`."""
    groups = sorted(groups, key=lambda z: (len(z), np.vdot(z, z)))
    sizes, rows = np.array([len(z) for z in groups]), np.concatenate(groups)
    statistic = partial(_statistics, sizes=sizes, scale_part=scale_part)
    deflated = rows / inflations(sizes)[:, None]
    observed = statistic(sample_moments(deflated[None], sizes))
    null = permute_moments(
        resampler, scrambled(rows if instead is None else instead), sizes, statistic
    )
    parts, tails = np.hsplit(np.vstack([observed, null]), [2])
    return combine_permuted(parts, rows.shape[1])._replace(tails_pvalue=_tails_pvalue(tails))


def has_singular_group(matrices: Floats, sizes: Ints) -> bool:
    """Whether a group spans fewer directions than its rows and features allow, as ties can."""
    values = np.linalg.eigvalsh(matrices)
    ranks = np.sum(values > ROUNDING * values[:, -1:], axis=1)
    return bool(np.any(ranks < np.minimum(matrices.shape[-1], sizes - 1)))


def _statistics(moments: SampleMoments, sizes: Ints, scale_part: ScalePart) -> Floats:
    """Scale, shape and then each group's weight of tails, for each sample."""
    matrices, dfs = moments.matrices, sizes - 1
    p, traces = matrices.shape[-1], np.maximum(trace(matrices), ROUNDING**2)
    parts = wald_parts(matrices, moments.radial_squares, sizes)
    shape = np.zeros(len(matrices))
    if p > 1:
        variance = np.where(parts.shape_variance > 0, parts.shape_variance, 1)
        shape = 2 * shape_gaps(matrices, dfs) @ dfs / variance
    scale = np.maximum(p * np.log(p / traces) @ dfs, 0) if scale_part == "bartlett" else parts.scale
    both = np.where(moments.regular, [scale, shape], np.inf).T
    # log(mean r⁴ / (mean r²)²)
    return np.hstack([both, np.log1p(moments.radial_squares / sizes / traces**2)])


def matrix_parts(matrices: Floats, dfs: Ints) -> Floats:
    """Scale and shape from the matrices (B, k, p, p) alone, on the scale of normal theory's χ²."""
    whitened, p = whiten_groups(matrices, dfs)[0], matrices.shape[-1]
    logs = np.log(np.maximum(trace(whitened), ROUNDING**2))
    scale = p / 2 * (logs - np.average(logs, -1, dfs, keepdims=True)) ** 2 @ dfs
    return np.column_stack([scale, shape_gaps(whitened, dfs) @ dfs if p > 1 else 0 * scale])


def _tails_pvalue(tails: Floats) -> float:
    """The p-value of equal tails, from their range over the groups in standard units."""
    deviations = tails.std(axis=0)
    standard = (tails - tails.mean(axis=0)) / np.where(deviations > ROUNDING, deviations, np.inf)
    ranges = np.ptp(standard, axis=1)
    return resampled_pvalue(ranges[0], ranges[1:])


# Reads the rows again, whitened by a further factor.
Remeasure = Callable[[Floats], WhitenedGroups]

_NO_VARIATION = 1e-12
_SCALE, _SHAPE = 0, 1


class _Chi2(NamedTuple):
    statistic: float
    df: float

    def neg2_log_p(self) -> float:
        return float(chi2_neg2_log_p(self.statistic, self.df))


# Derived: the unbiased estimates of the sandwich divide by N - 3.
SANDWICH_ROWS = 4
# Chosen: where whitening by the sample's pooled matrix moves the shape part by less than this many
# standard deviations, large data are spared the robust fit and its third pass.
HARMLESS_DISTORTION = 0.05
# Chosen (recheck with benchmarks/homogeneity_level.py): so many times that distortion covers what
# one group's outliers add to the shape part.
DISTORTION_ALLOWANCE = 1.5


def sandwich_parts(groups: WhitenedGroups, remeasure: Remeasure) -> SandwichParts | None:
    """The sandwich's two parts, or None where a group is too small or the rows hardly vary.

    `groups` are whitened by the pooled matrix S. One group's outliers distort S in their own
    directions, which makes the shapes look different, so a robust matrix takes its place.
    """
    if groups.sizes.min() < SANDWICH_ROWS:
        return None
    p, distortion = groups.n_features, _distortion(groups)
    if p == 1:
        shapes = [_Chi2(0, 1)]
    elif distortion < HARMLESS_DISTORTION and not groups.has_all_rows:
        shapes = _squares(groups, _SHAPE)
    else:
        # In the robust metric a few far rows can drown a clear difference. S tames them, so what
        # it finds beyond its own distortion counts too.
        shapes = _squares(groups, _SHAPE, DISTORTION_ALLOWANCE * distortion)
        groups = _rewhitened(groups, remeasure)
        shapes += _squares(groups, _SHAPE)
    if not shapes:
        return None
    parts = [_scale(groups), max(shapes, key=_Chi2.neg2_log_p)]
    statistics, neg2_log_p = np.array([(part.statistic, part.neg2_log_p()) for part in parts]).T
    return SandwichParts(statistics, neg2_log_p, fisher_df(p))


def _distortion(groups: WhitenedGroups) -> float:
    """About how many of its standard deviations the shape part can gain from whitening by S."""
    p, sizes = groups.n_features, groups.sizes
    fourths = groups.radial_squares / sizes + trace(groups.matrices) ** 2
    return float(fourths.max() / (p * sizes.sum()) * np.sqrt(part_dfs(len(sizes), p)[1] / 2))


# Chosen (recheck with benchmarks/homogeneity_level.py): the steps of the robust fit that the
# sandwich whitens by.
T_STEPS = 12


def _rewhitened(groups: WhitenedGroups, remeasure: Remeasure) -> WhitenedGroups:
    rows, weights = groups.stacked()
    counts = np.array([len(sample.rows) for sample in groups.samples])
    factor = t_fit(rows, counts, T_STEPS, weights)[1]
    if groups.has_all_rows:
        return WhitenedGroups.of_rows([sample.rows @ factor for sample in groups.samples])
    return remeasure(factor)


# Chosen (recheck with benchmarks/homogeneity_routes.py): Welch's test of scale keeps its level in
# this many groups, and in k groups of this many times √k rows.
WELCH_GROUPS, WELCH_ROWS_PER_ROOT_GROUP = 5, 50


def _scale(groups: WhitenedGroups) -> _Chi2:
    """The logarithm sees a tight group best, but its small bias adds up over many groups."""
    k, per_root = len(groups.sizes), WELCH_ROWS_PER_ROOT_GROUP
    if k <= max(WELCH_GROUPS, (np.median(groups.sizes) / per_root) ** 2):
        return _welch(groups)
    return next(iter(_squares(groups, _SCALE)), _Chi2(0, k - 1))


# Chosen: the standard errors over which the scale's weights are corrected for skew. The correction
# is a local one, and would hide a large difference.
SKEW_REACH = 2
# Chosen (recheck with benchmarks/homogeneity_level.py): a group that drew few of its far rows
# understates its third moment too, so its correction counts this many times.
MISSED_SKEW = 2


def _welch(groups: WhitenedGroups) -> _Chi2:
    """Welch's weighted sum of squares of log mean r², with each weight corrected for skew."""
    sizes, traces = groups.sizes, np.maximum(trace(groups.matrices), _NO_VARIATION**2)
    variations = groups.radial_variations()
    if variations.min() < _NO_VARIATION:  # every row is equally far out
        return _Chi2(0, len(sizes) - 1)
    weights, logs = sizes / variations, np.log(traces)

    # A group that drew few of its far rows has a low mean and too low a variance. The variance of
    # r² grows as its mean to the power m m3 / m2², of which the logarithm takes care of 2. As in a
    # score test, the variance is taken at the common mean.
    thirds = [
        counts @ (squared_lengths(z) / mean - 1) ** 3 / size
        for (z, counts), mean, size in zip(groups.samples, traces, sizes, strict=True)
    ]
    powers = np.maximum(np.array(thirds) / variations**2 - 2, 0)
    reach = SKEW_REACH / np.sqrt(weights)
    gaps = np.clip(np.average(logs, weights=weights) - logs, -reach, reach)
    weights /= np.exp(powers * np.where(gaps > 0, MISSED_SKEW * gaps, gaps))
    return _Chi2(float(weights @ (logs - np.average(logs, weights=weights)) ** 2), len(sizes) - 1)


def _squares(groups: WhitenedGroups, part: int, allowance: float = 0) -> list[_Chi2]:
    """One part's sum of squares, less `allowance` standard deviations, if it can be judged."""
    moments = sandwich_moments(groups, part == _SHAPE, part == _SCALE)
    if moments is None or moments.unbiased_mean <= 0:
        return []
    dfs, mean, variance = groups.sizes.astype(float) - 1, moments.unbiased_mean, moments.variance
    shape, scale = shape_and_scale(groups.matrices, dfs, dfs)
    observed = float(shape if part == _SHAPE else scale) - allowance * np.sqrt(variance)
    most = part_dfs(len(dfs), groups.n_features)[part]
    return [_Chi2(*onto_chi2(observed, mean, variance, most))]
