"""The combined test's permutation route: scale, a likelihood ratio for shape, and Fisher's sum."""

from functools import partial
from typing import NamedTuple

import numpy as np

from covhomog._calibration.combination import Outcome, resampled_evidence
from covhomog._calibration.reference import resampled_reference
from covhomog._calibration.resampling import Resampler, resampled_pvalue
from covhomog._methods.homogeneity import thresholds
from covhomog._methods.homogeneity.combined_sandwich import fisher_df
from covhomog._methods.homogeneity.dealing import DealtMoments, dealt_moments, permute_moments
from covhomog._methods.homogeneity.wald import wald_parts
from covhomog._statistics.linalg import squared_lengths, trace
from covhomog._typing import Floats, Ints

_ROUNDING = 1e-9


class Permuted(NamedTuple):
    """Scale, and then shape."""

    statistics: Floats
    evidence: Floats  # Fisher's terms for the data and then each permutation, of shape (1 + B, 2)
    df: int
    tails_pvalue: float  # that the groups' tails are alike

    def outcome(self) -> Outcome:
        total = self.evidence.sum(axis=1)
        pvalues = [resampled_pvalue(part[0], part[1:]) for part in self.evidence.T]
        result = resampled_reference(total[0], self.df, total[1:])
        return Outcome("permutation", result, self.statistics, np.array(pvalues))

    def joined(self, evidence: Floats, rng: np.random.Generator) -> "Permuted":
        """With Fisher's terms from an independent test, which are χ² on 2 under the null."""
        null = rng.chisquare(2, (len(self.evidence) - 1, 2))
        null[:, self.df // 2 :] = 0
        both = self.evidence + np.vstack([evidence, null])
        return Permuted(both[0], both, 2 * self.df, self.tails_pvalue)


def permute_groups(
    groups: list[Floats], resampler: Resampler, dealt: Floats | None = None
) -> Permuted:
    """For the groups' whitened, inflated residuals. The permutations deal them, or `dealt`."""
    groups = sorted(groups, key=lambda z: (len(z), np.vdot(z, z)))
    sizes, rows = np.array([len(z) for z in groups]), np.concatenate(groups)
    statistic = partial(_statistics, sizes=sizes)
    deflated = rows * np.repeat(np.sqrt((sizes - 1) / sizes), sizes)[:, None]
    observed = statistic(dealt_moments(deflated[None], sizes))
    null = permute_moments(resampler, scrambled(rows if dealt is None else dealt), sizes, statistic)
    parts, tails = np.hsplit(np.vstack([observed, null]), [2])
    evidence = np.column_stack([resampled_evidence(part) for part in parts.T])
    return Permuted(parts[0], evidence, fisher_df(rows.shape[1]), _tails_pvalue(tails))


def has_singular_group(matrices: Floats, sizes: Ints) -> bool:
    """Whether a group spans fewer directions than its rows and features allow, as ties can."""
    values = np.linalg.eigvalsh(matrices)
    ranks = np.sum(values > _ROUNDING * values[:, -1:], axis=1)
    return bool(np.any(ranks < np.minimum(matrices.shape[-1], sizes - 1)))


def scrambled(rows: Floats) -> Floats:
    """The rows in an order that depends on neither the user's order nor the coordinates.

    A seed then gives one result. Sorting by r² itself would give every data set the same
    resampling error, so the order is that of its later digits.
    """
    return rows[np.argsort((100 * squared_lengths(rows)).round(7) % 1, kind="stable")]


def shape_gaps(matrices: Floats, dfs: Ints) -> Floats:
    """Each whitened group's p log(tr B / p) - log|B|, which grows without bound as B collapses."""
    p, traces = matrices.shape[-1], np.maximum(trace(matrices), _ROUNDING**2)
    ridges = np.where(dfs < p, thresholds.SINGULAR_RIDGE, thresholds.RIDGE)
    shapes = matrices * (p / traces)[..., None, None] + ridges[:, None, None] * np.eye(p)
    return np.maximum(p * np.log(trace(shapes) / p) - np.linalg.slogdet(shapes)[1], 0)


def _statistics(dealt: DealtMoments, sizes: Ints) -> Floats:
    """Scale, shape and then each group's weight of tails, for each sample."""
    matrices, dfs = dealt.matrices, sizes - 1
    p, traces = matrices.shape[-1], np.maximum(trace(matrices), _ROUNDING**2)
    parts = wald_parts(matrices, dealt.radial_squares, sizes)
    shape = np.zeros(len(matrices))
    if p > 1:
        variance = np.where(parts.shape_variance > 0, parts.shape_variance, 1)
        shape = 2 * shape_gaps(matrices, dfs) @ dfs / variance
    both = np.where(dealt.regular, [parts.scale, shape], np.inf).T
    # log(mean r⁴ / (mean r²)²)
    return np.hstack([both, np.log1p(dealt.radial_squares / sizes / traces**2)])


def _tails_pvalue(tails: Floats) -> float:
    """From the range of the groups' tails, each in its own standard units."""
    deviations = tails.std(axis=0)
    standard = (tails - tails.mean(axis=0)) / np.where(deviations > _ROUNDING, deviations, np.inf)
    ranges = np.ptp(standard, axis=1)
    return resampled_pvalue(ranges[0], ranges[1:])
