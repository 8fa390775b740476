"""The sizes in a report: how large the difference is, and what it does to MANOVA."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from covhomog._calibration.resampling import Resampler
from covhomog._data.grouped import GroupedRows
from covhomog._notes import Notes
from covhomog._statistics.linalg import log_det, squared_distances, squared_lengths
from covhomog._statistics.samples import sample_covariances, split_groups
from covhomog._statistics.traces import sample_traces
from covhomog._statistics.whitened import whiten_groups
from covhomog._typing import Floats
from covhomog._workflow import thresholds
from covhomog._workflow.report.comparisons import has_full_rank
from covhomog._workflow.report.effect import EffectParts, effect_parts, pair_ratios, ratio_direction
from covhomog._workflow.report.manova import less_noise, pillai_size, wishart_roots


class VarianceRatio(NamedTuple):
    value: float
    groups: tuple[Hashable, Hashable]  # the more variable first
    features: list[Hashable]
    by_chance: float  # its median for equal normal groups of these sizes, or NaN


def measure_effect(data: GroupedRows) -> tuple[EffectParts, list[tuple[int, int]]]:
    """The effect in the pooled matrix's own metric, and the pairs of groups that differ most."""
    residuals = data.stacked_residuals()
    p, k = int(data.moments.squares.any(axis=0).sum()), data.n_groups
    enough = data.dfs.sum() >= thresholds.WHITENING_DF_PER_FEATURE * data.n_features
    whitened = bool(enough) and has_full_rank(data)
    if whitened:
        residuals = residuals @ whiten_groups(data.standard_covariances, data.dfs)[1]
    groups, chosen = split_groups(residuals, data.sizes), np.arange(k)
    if k > thresholds.MOST_PAIRED_GROUPS and data.has_matrices:
        flat = sample_covariances(groups).reshape(k, -1)
        own, mean_product = squared_lengths(flat), squared_lengths(flat.mean(axis=0))
        farthest = np.argsort(-squared_lengths(flat - flat.mean(axis=0)), kind="stable")
        chosen = np.sort(farthest[: thresholds.MOST_PAIRED_GROUPS])
        products = flat[chosen] @ flat[chosen].T
    else:
        products = sample_traces(residuals, data.sizes).products
        own, mean_product = np.diagonal(products), products.mean()
    effect = effect_parts(own, float(mean_product), groups, p, whitened=whitened)
    a, b = np.triu_indices(len(chosen), 1)
    distances = own[chosen[a]] + own[chosen[b]] - 2 * products[a, b]
    kept = np.sort(np.argsort(-distances, kind="stable")[: thresholds.MOST_PAIRS])
    return effect, list(zip(chosen[a[kept]].tolist(), chosen[b[kept]].tolist(), strict=True))


def measure_ratio(data: GroupedRows, rng: np.random.Generator) -> VarianceRatio:
    """Over single features only, where a matrix is singular or they are very large or many."""
    k, p = data.n_groups, data.n_features
    small = (
        data.sizes.min() <= p
        or (k * p) ** 2 > thresholds.SIMULATED_ENTRIES
        or k > thresholds.MOST_SIMULATED_GROUPS
    )
    if small or np.isinf(log_det(data.standard_covariances)).any():
        return _feature_ratio(data)
    covariances = data.standard_covariances
    ratios = pair_ratios(covariances)
    np.fill_diagonal(ratios, 0)
    b, a = np.unravel_index(ratios.argmax(), ratios.shape)
    weights = np.abs(ratio_direction(covariances[a], covariances[b]))
    drivers = [
        j for j in np.argsort(-weights)[:3] if weights[j] >= thresholds.DRIVER_SHARE * weights.max()
    ]

    def by_chance(rng: np.random.Generator, size: int) -> Floats:
        roots = np.stack([wishart_roots(rng, size, df, p) / np.sqrt(df) for df in data.dfs], axis=1)
        return pair_ratios(roots.mT @ roots).max(axis=(1, 2))

    n_draws = int(np.clip(thresholds.SIMULATED_ENTRIES / 20 / (k * p) ** 2, 1, 199))
    chance = float(np.median(Resampler(n_draws, rng).run(by_chance, k * p * p)))
    groups = data.labels[a], data.labels[b]
    return VarianceRatio(float(ratios.max()), groups, [data.features[j] for j in drivers], chance)


def _feature_ratio(data: GroupedRows) -> VarianceRatio:
    variances = data.moments.squares / data.dfs[:, None]
    highest, lowest = variances.max(axis=0), variances.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(highest > 0, highest / lowest, 0)
    j = int(ratios.argmax())
    order = np.argsort(variances[:, j])
    groups = data.labels[order[-1]], data.labels[order[0]]
    return VarianceRatio(float(ratios[j]), groups, [data.features[j]], np.nan)


def measure_manova(
    data: GroupedRows, alpha: float, rng: np.random.Generator, notes: Notes
) -> float:
    """NaN where MANOVA itself cannot run, or its simulation would take too long."""
    if not has_full_rank(data):
        return np.nan
    affordable = int(thresholds.SIMULATED_ENTRIES / (data.n_groups * data.n_features**2))
    if (
        affordable < thresholds.LEAST_SIMULATIONS / 4
        or data.n_groups > thresholds.MOST_SIMULATED_GROUPS
    ):
        notes.add("manova_size was not simulated: at this size it would take too long.")
        return np.nan
    n_draws = int(np.clip(affordable, thresholds.LEAST_SIMULATIONS, thresholds.SIMULATIONS))
    if n_draws < thresholds.ROUGH_SIMULATIONS:
        notes.add(f"manova_size is rough: it rests on {n_draws:,} simulations.")
    whitened, factor, _ = whiten_groups(data.standard_covariances, data.dfs)
    fourths = data.sum_residuals(lambda _, d: squared_lengths(squared_distances(d, factor)), "")
    matrices = less_noise(whitened, fourths, data.sizes)
    return pillai_size(matrices, data.sizes, alpha, Resampler(n_draws, rng))
