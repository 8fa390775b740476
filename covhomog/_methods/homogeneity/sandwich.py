"""HomogeneityTest's sandwich calibration: a scaled χ² with the mean E and variance V of T.

Each whitened row z has the vector w = (vec(z z' - r² I / p) / √u, r² / √v), and Ψ_g is the
covariance of w in group g. E needs only the traces of the Ψ_g, which are exact. V needs the
traces of their products, which a weighted sample of a large group's rows estimates well.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covhomog._calibration.reference import Calibrated, chi2_reference
from covhomog._methods.homogeneity import thresholds
from covhomog._methods.homogeneity.wald import WaldParts
from covhomog._notes import Notes
from covhomog._statistics.linalg import (
    n_constraints,
    n_entries,
    squared_lengths,
    trace,
    vech,
    vech_outer,
)
from covhomog._statistics.traces import sampling_variances, unbiased_square_trace
from covhomog._typing import Floats, Ints

_BLOCK_ROWS = 512


class RowSample(NamedTuple):
    rows: Floats  # whitened
    weights: Floats  # how many of the group's rows each stands for


def sample_size(n_features: int) -> int:
    """Groups up to this size are used whole."""
    wide = n_features > thresholds.MANY_FEATURES
    return thresholds.WIDE_SAMPLE_ROWS if wide else thresholds.SAMPLE_ROWS


def choose_rows(radii: Floats, mean_radius: float, size: int) -> tuple[Ints, Floats]:
    """At most `size` rows and their weights, chosen without regard to the rows' order.

    The choice is systematic along r², with probability growing as r⁴: the far rows make up
    most of Ψ, and a plain sample would miss them.
    """
    if len(radii) <= size:
        return np.arange(len(radii)), np.ones(len(radii))
    order = np.argsort(radii)
    importance = (radii[order] / (mean_radius or 1)) ** 2 + 1
    cumulative = np.cumsum(importance)
    step = cumulative[-1] / size
    hits = np.searchsorted(cumulative, (np.arange(size) + 0.5) * step)
    chosen, repeats = np.unique(hits, return_counts=True)
    return order[chosen], repeats * step / importance[chosen]


@dataclass(frozen=True)
class _Vectors:
    """The centred vectors w of some rows. Their inner products follow from those of z."""

    whitened: Floats  # the groups' A_g, which are the means of z z'
    shape_weight: float  # 1 / u
    scale_weight: float  # 1 / v

    def inner(self, frobenius: Floats, trace_product: Floats) -> Floats:
        """The inner product of two w, from that of their matrices and from their traces."""
        p = self.whitened.shape[-1]
        trace_weight = self.scale_weight - self.shape_weight / p
        return self.shape_weight * frobenius + trace_weight * trace_product

    def lengths(self, z: Floats, group: int) -> Floats:
        """|w - mean w|² for rows of one group."""
        mean, radii = self.whitened[group], squared_lengths(z)
        frobenius = radii**2 - 2 * np.vecdot(z @ mean, z) + np.sum(mean**2)
        return self.inner(frobenius, (radii - np.trace(mean)) ** 2)

    def square_trace(self, z: Floats, groups: Ints, weights: Floats) -> float:
        """tr Ψ² for Ψ = Σ weight (w - mean w)(w - mean w)', by the cheaper of two routes."""
        n_rows, p = z.shape
        starts = range(0, n_rows, _BLOCK_ROWS)
        pieces = [slice(start, start + _BLOCK_ROWS) for start in starts]
        used, groups = np.unique(groups, return_inverse=True)
        means = self.whitened[used]
        radii = squared_lengths(z) - trace(means)[groups]
        if n_entries(p) ** 2 < n_rows * (p + 200):
            return self._by_vectors(z, radii, vech(means), groups, weights, pieces)
        return self._by_inner_products(z, radii, means, groups, weights, pieces)

    def _by_vectors(
        self,
        z: Floats,
        radii: Floats,
        means: Floats,
        groups: Ints,
        weights: Floats,
        pieces: list[slice],
    ) -> float:
        p = z.shape[1]
        identity = vech(np.eye(p))
        psi = np.zeros((len(identity) + 1,) * 2)
        for piece in pieces:
            traceless = vech_outer(z[piece]) - means[groups[piece]]
            traceless -= np.outer(radii[piece] / p, identity)
            traceless *= np.sqrt((2 - identity) * self.shape_weight)
            w = np.column_stack([traceless, radii[piece] * np.sqrt(self.scale_weight)])
            w *= np.sqrt(weights[piece, None])
            psi += w.T @ w
        return float(np.sum(psi**2))

    def _by_inner_products(
        self,
        z: Floats,
        radii: Floats,
        means: Floats,
        groups: Ints,
        weights: Floats,
        pieces: list[slice],
    ) -> float:
        flat = means.reshape(len(means), -1)
        with_means = np.column_stack([np.vecdot(z @ mean, z) for mean in means])
        # Half of each product of two means goes with either row, to keep the blocks symmetric.
        with_means -= (flat @ flat.T)[groups] / 2
        total: Floats | float = 0.0
        for index, a in enumerate(pieces):
            for b in pieces[index:]:
                frobenius = (z[a] @ z[b].T) ** 2
                frobenius -= with_means[a][:, groups[b]] + with_means[b][:, groups[a]].T
                products = self.inner(frobenius, np.outer(radii[a], radii[b]))
                total += (1 if a is b else 2) * weights[a] @ products**2 @ weights[b]
        return float(total)


def sandwich_reference(
    parts: WaldParts,
    whitened: Floats,
    radial_squares: Floats,
    sizes: Ints,
    samples: list[RowSample],
    notes: Notes,
) -> Calibrated | None:
    """T on the scale of its χ², or None where the vectors w don't vary."""
    vectors = _Vectors(whitened, 1 / float(parts.shape_variance), 1 / float(parts.scale_variance))
    dfs = sizes - 1
    shares = dfs / dfs.sum()
    own = np.sum(whitened**2, axis=(1, 2))
    spread = radial_squares + sizes * (trace(whitened) ** 2 - own)
    traces = vectors.inner(spread, radial_squares) / dfs
    mean = float((1 - shares) @ traces)
    if mean < 1e-9:
        return None

    plug_in, unbiased = np.zeros((2, len(sizes)))
    for g, (z, weights) in enumerate(samples):
        lengths = vectors.lengths(z, g)
        plug_in[g] = vectors.square_trace(z, np.full(len(z), g), weights / dfs[g])
        # A row that stands for many others meets itself once, not weight times.
        own_excess = (weights * (weights - 1)) @ lengths**2 / float(dfs[g]) ** 2
        unbiased[g] = unbiased_square_trace(
            plug_in[g] - own_excess, traces[g], float(weights @ lengths**2), float(sizes[g])
        )
    groups = np.repeat(np.arange(len(sizes)), [len(sample.rows) for sample in samples])
    rows, weights = (np.concatenate(arrays) for arrays in zip(*samples, strict=True))
    # Off the diagonal P_gh² = γ_g γ_h, so that sum is the square of one pooled matrix.
    across = vectors.square_trace(rows, groups, weights / dfs.sum()) - shares**2 @ plug_in
    variance = 2 * float((1 - shares) ** 2 @ np.maximum(unbiased, 0) + max(across, 0))
    if variance <= 0:
        return None

    # Centring shrinks each row's products, which leaves E a little too small. That adds up over
    # many small groups, or many heavy-tailed features, and an unbiased E then takes its place.
    fourths = (radial_squares + sizes * trace(whitened) ** 2) * (dfs / sizes) ** 2
    noise = sampling_variances(own, trace(whitened), fourths, sizes.astype(float))
    unbiased_mean = float((1 - shares) @ (dfs * vectors.inner(*noise)))
    if unbiased_mean - mean > thresholds.HARMLESS_BIAS * np.sqrt(variance):
        mean = unbiased_mean
        notes.add("The sandwich's mean was corrected for the centring within groups.")
    # The true df is at most the number of constraints. One wild row can raise it far beyond.
    df = min(
        2 * mean**2 / variance,
        thresholds.MOST_DF_RATIO * n_constraints(len(sizes), whitened.shape[-1]),
    )

    # A much smaller group makes up most of E. Where its variance happens to be low, so are its
    # fourth moments, and the p-value would collapse.
    floor = thresholds.LEAST_MEAN_SHARE * (len(sizes) - 1) * float(shares @ traces)
    if sizes.max() > thresholds.UNBALANCED * sizes.min() and mean < floor:
        mean = floor
        notes.add("The sandwich's mean was raised, since it rests on one much smaller group.")
    return chi2_reference(float(parts.shape + parts.scale) * df / mean, df)
