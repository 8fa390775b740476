"""How large the difference between covariance matrices is, and how much of it is noise."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from covhomog._statistics.linalg import n_entries, transform, whiten
from covhomog._statistics.traces import length_sums, sampling_variances
from covhomog._typing import Floats, Ints
from covhomog._workflow import thresholds


class EffectParts(NamedTuple):
    """Mean over groups of ‖Σ_g - mean Σ‖² / tr Σ², in two parts, and the noise taken off each."""

    shape: float
    scale: float
    shape_noise: float
    scale_noise: float


def effect_parts(
    own: Floats, mean_product: float, groups: list[Floats], p: int, *, whitened: bool
) -> EffectParts:
    """From tr S_g², the mean of tr S_g S_h, and residuals that are whitened or standardised."""
    sizes = np.array([len(group) for group in groups])
    k, dfs, (traces, fourths) = len(sizes), sizes - 1.0, length_sums(groups)
    n = np.maximum(sizes, 4).astype(float)
    # The sampling variances of S_g and of its trace; at the normal, below four rows.
    noise, trace_noise = sampling_variances(own, traces, fourths, n)
    noise = np.where(sizes >= 4, noise, p * (p + 1) / dfs)
    trace_noise = np.where(sizes >= 4, trace_noise, 2 * p / dfs)

    size = p if whitened else max(np.average(own - noise, weights=dfs), p)
    total, scale = own.mean() - mean_product, traces.var() / p
    total_noise, scale_noise = np.array([noise.mean(), trace_noise.mean() / p]) * (k - 1) / k
    if p == 1:
        scale_noise = total_noise
    shape, shape_noise = total - scale, total_noise - scale_noise
    parts = [shape - shape_noise, scale - scale_noise, shape_noise, scale_noise]
    return EffectParts(*(float(part / size) for part in parts))


def kind_of_difference(effect: EffectParts, n_groups: int, p: int) -> str:
    """Name the parts that are both a fair share of the whole and clear of their noise."""
    total = max(effect.shape, 0) + max(effect.scale, 0)

    def counts(part: float, noise: float, df: int) -> bool:
        if df == 0:
            return False
        by_chance = noise * (special.chdtri(df, thresholds.NAMED_LEVEL) / df - 1)
        return bool(part > max(thresholds.NAMED_SHARE * total, by_chance))

    shape = counts(effect.shape, effect.shape_noise, (n_groups - 1) * (n_entries(p) - 1))
    scale = counts(effect.scale, effect.scale_noise, n_groups - 1)
    if shape == scale:
        return "both" if shape else "shape" if p > 1 and effect.shape > effect.scale else "scale"
    return "shape" if shape else "scale"


def pair_ratios(covariances: Floats) -> Floats:
    """Entry (..., b, a) is the largest ratio, over directions, of a's variance to b's."""
    factors = whiten(covariances)[0]
    rows = [transform(covariances, factors[..., b, :, :]) for b in range(covariances.shape[-3])]
    return np.stack([np.linalg.eigvalsh(row)[..., -1] for row in rows], axis=-2)


def ratio_direction(larger: Floats, smaller: Floats) -> Floats:
    """The combination of features whose variance ratio is the largest."""
    factor = whiten(smaller)[0]
    return factor @ np.linalg.eigh(factor.T @ larger @ factor)[1][:, -1]


def doubling_power(dfs: Ints, p: int, kappa: float, alpha: float) -> float:
    """About how often a Wald test finds that the smallest group's matrix is twice the others'."""
    kappa = max(np.nan_to_num(kappa), 0)
    weight = dfs.min() * (1 - dfs.min() / dfs.sum())
    shift = weight * p * np.log(2) ** 2 / (2 + (p + 2) * kappa)
    df = (len(dfs) - 1) * n_entries(p)
    return float(stats.ncx2.sf(special.chdtri(df, alpha), df, min(shift, 100 * df)))
