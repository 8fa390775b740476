"""The combined test's sandwich route, which allows each group its own tails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covhomog._calibration.combination import Outcome, chi2_evidence
from covhomog._calibration.reference import chi2_reference
from covhomog._methods.homogeneity import thresholds
from covhomog._methods.homogeneity.rows import WhitenedGroups
from covhomog._methods.homogeneity.sandwich import sandwich_moments
from covhomog._methods.homogeneity.wald import part_dfs
from covhomog._statistics.linalg import squared_lengths, trace
from covhomog._statistics.t_scatter import t_fit
from covhomog._statistics.whitened import shape_and_scale
from covhomog._typing import Floats

# Reads the rows again, whitened by a further factor.
Remeasure = Callable[[Floats], WhitenedGroups]

_ROUNDING = 1e-12
_SCALE, _SHAPE = 0, 1


class _Chi2(NamedTuple):
    statistic: float
    df: float

    def evidence(self) -> float:
        return float(chi2_evidence(self.statistic, self.df))


class SandwichParts(NamedTuple):
    """Scale, and then shape."""

    statistics: Floats  # each on the scale of its χ²
    evidence: Floats  # Fisher's terms
    df: int

    def outcome(self) -> Outcome:
        result = chi2_reference(self.evidence.sum(), self.df)
        return Outcome("sandwich", result, self.statistics, np.exp(-self.evidence / 2))


def sandwich_parts(groups: WhitenedGroups, remeasure: Remeasure) -> SandwichParts | None:
    """None where a group is too small, or the rows don't vary enough to judge their shape.

    `groups` are whitened by the pooled matrix S. One group's outliers distort S in their own
    directions, which makes the shapes look different, so a robust matrix takes its place.
    """
    if groups.sizes.min() < thresholds.SANDWICH_ROWS:
        return None
    p, distortion = groups.n_features, _distortion(groups)
    if p == 1:
        shapes = [_Chi2(0, 1)]
    elif distortion < thresholds.HARMLESS_DISTORTION and not groups.has_all_rows:
        shapes = _squares(groups, _SHAPE)
    else:
        # In the robust metric a few far rows can drown a plain difference. S tames them, so what
        # it finds beyond its own distortion counts too.
        shapes = _squares(groups, _SHAPE, thresholds.DISTORTION_ALLOWANCE * distortion)
        groups = _rewhitened(groups, remeasure)
        shapes += _squares(groups, _SHAPE)
    if not shapes:
        return None
    parts = [_scale(groups), max(shapes, key=_Chi2.evidence)]
    statistics, evidence = np.array([(part.statistic, part.evidence()) for part in parts]).T
    return SandwichParts(statistics, evidence, fisher_df(p))


def fisher_df(p: int) -> int:
    """Two for each part. One feature has no shape."""
    return 4 if p > 1 else 2


def _distortion(groups: WhitenedGroups) -> float:
    """About how many of its standard deviations the shape part can gain from whitening by S."""
    p, sizes = groups.n_features, groups.sizes
    fourths = groups.radial_squares / sizes + trace(groups.matrices) ** 2
    return float(fourths.max() / (p * sizes.sum()) * np.sqrt(part_dfs(len(sizes), p)[1] / 2))


def _rewhitened(groups: WhitenedGroups, remeasure: Remeasure) -> WhitenedGroups:
    rows, weights = (np.concatenate(arrays) for arrays in zip(*groups.samples, strict=True))
    counts = np.array([len(sample.rows) for sample in groups.samples])
    factor = t_fit(rows, counts, thresholds.T_STEPS, weights)[1]
    if groups.has_all_rows:
        return WhitenedGroups.of_rows([sample.rows @ factor for sample in groups.samples])
    return remeasure(factor)


def _scale(groups: WhitenedGroups) -> _Chi2:
    """The logarithm sees a tight group best, but its small bias adds up over many groups."""
    k, per_root = len(groups.sizes), thresholds.WELCH_ROWS_PER_ROOT_GROUP
    if k <= max(thresholds.WELCH_GROUPS, (np.median(groups.sizes) / per_root) ** 2):
        return _welch(groups)
    return next(iter(_squares(groups, _SCALE)), _Chi2(0, k - 1))


def _welch(groups: WhitenedGroups) -> _Chi2:
    """Welch's weighted sum of squares of log mean r², with each weight corrected for skew."""
    sizes, traces = groups.sizes, np.maximum(trace(groups.matrices), _ROUNDING**2)
    own = groups.radial_squares / (sizes - 1) / traces**2  # the squared coefficient of variation
    # A small group seldom shows its tails, so none is taken to be lighter than the average.
    variations = np.maximum(own, np.average(own, weights=sizes - 1))
    if variations.min() < _ROUNDING:  # every row is equally far out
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
    reach = thresholds.SKEW_REACH / np.sqrt(weights)
    gaps = np.clip(np.average(logs, weights=weights) - logs, -reach, reach)
    weights /= np.exp(powers * np.where(gaps > 0, thresholds.MISSED_SKEW * gaps, gaps))
    return _Chi2(float(weights @ (logs - np.average(logs, weights=weights)) ** 2), len(sizes) - 1)


def _squares(groups: WhitenedGroups, part: int, allowance: float = 0) -> list[_Chi2]:
    """One part's sum of squares, less `allowance` standard deviations, if it can be judged.

    It is moved onto the χ² with its variance and, where that is possible, its mean.
    """
    moments = sandwich_moments(groups, part == _SHAPE, part == _SCALE)
    if moments is None or moments.unbiased_mean <= 0:
        return []
    dfs, mean, variance = groups.sizes.astype(float) - 1, moments.unbiased_mean, moments.variance
    shape, scale = shape_and_scale(groups.matrices, dfs, dfs)
    excess = ((shape if part == _SHAPE else scale) - mean) / np.sqrt(variance) - allowance
    df = min(2 * mean**2 / variance, part_dfs(len(dfs), groups.n_features)[part])
    return [_Chi2(max(float(df + excess * np.sqrt(2 * df)), 0), df)]
