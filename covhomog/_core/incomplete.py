"""Grouped rows with missing values, whose moments are estimated from every observed value."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from covhomog._core.budget import LARGE_TOTAL
from covhomog._core.costs import seconds
from covhomog._core.em import Constraint, IncompleteSamples, NormalFit, free_matrices
from covhomog._core.linalg import whiten
from covhomog._core.resampling import Resampler
from covhomog._core.samples import split_groups
from covhomog._data.grouped import GroupedRows
from covhomog._data.inputs import Input
from covhomog._data.moments import Moments
from covhomog._data.requirements import require_group_ranks
from covhomog._utils.blocks import take_rows
from covhomog._utils.errors import insufficient, list_in
from covhomog._utils.notes import Notes, Severity
from covhomog._utils.typing import Bools, Floats, Ints
from covhomog._utils.words import count, join, quote
from covhomog.exceptions import InsufficientDataError

# Chosen: the data's own fit stops where the deviance falls by less than this for each value, which
# leaves about six digits of the estimates, or after so many steps.
DATA_TOLERANCE, MOST_DATA_STEPS = 1e-13, 5000
# Chosen: a resample's fit stops where its deviance falls by less than the first, which is under
# a hundredth of its spread. One that takes more steps than the second counts as extreme.
RESAMPLE_LIMITS = 0.005, 300
# Derived: in groups of N rows, a likelihood ratio's mean is about p² / 4N standard deviations above
# its limit. So this many rows, and this many for each squared feature, can stand for more.
SAMPLED_ROWS, SAMPLED_ROWS_PER_SQUARE = 2000, 3
# Chosen: the complete rows that such a sample keeps for each feature.
SAMPLED_COMPLETE_PER_FEATURE = 10


class IncompleteSample(NamedTuple):
    """Rows (t, x) as `IncompleteSamples` takes them, group after group, with 0 where missing."""

    rows: Floats  # (N, 1 + p)
    patterns: Ints  # (N,): each row's place in `masks`
    masks: Bools  # (patterns, p): the distinct sets of missing features
    lengths: Ints  # (k,): the rows of each group

    def as_batch(self, versions: Floats | None = None) -> IncompleteSamples:
        """These rows as a batch of one, or `versions` (B, N, 1 + p) that lack the same values."""
        rows = self.rows[None] if versions is None else versions
        patterns = np.broadcast_to(self.patterns, rows.shape[:2])
        return IncompleteSamples(rows, patterns, self.masks, self.lengths)

    @property
    def complete(self) -> Bools:
        return self.masks.sum(axis=1)[self.patterns] == 0


class IncompleteRows(GroupedRows):
    """Rows in memory in which some values are NaN, taken to be missing at random.

    `covariances` are maximum-likelihood estimates, so their divisor is N.
    """

    source = Input.MISSING
    is_rough = False  # see `roughly_fitted`

    def roughly_fitted(self) -> "IncompleteRows":
        """A copy whose further fits stop as early as a resample's, which serves for a p-value."""
        rough = copy(self)
        rough.is_rough = True
        return rough

    @cached_property
    def _patterns(self) -> tuple[Ints, Bools]:
        """The pattern of each of the user's rows, and the features that each pattern lacks."""
        missing = np.isnan(self.values)
        packed, patterns = np.packbits(missing, axis=1), np.zeros(len(missing), dtype=np.intp)
        for column in packed.T:
            patterns = pd.factorize(patterns * 256 + column)[0]
        firsts = np.zeros(patterns.max() + 1, dtype=np.intp)
        firsts[patterns] = np.arange(len(patterns))
        return patterns, missing[firsts]

    @cached_property
    def pattern_counts(self) -> tuple[Ints, Ints, Bools]:
        """For each pattern in each group: that group, its count of rows, and its mask (p,)."""
        (patterns, masks), used = self._patterns, self.codes >= 0
        keys, counts = np.unique(self.codes[used] * len(masks) + patterns[used], return_counts=True)
        return keys // len(masks), counts, masks[keys % len(masks)]

    @cached_property
    def complete(self) -> GroupedRows:
        """The rows that have no missing value. A group may have none."""
        patterns, masks = self._patterns
        codes = np.where(masks.sum(axis=1)[patterns], -1, self.codes)
        sizes = np.bincount(codes + 1, minlength=self.n_groups + 1)[1:]
        rows = GroupedRows(self.labels, self.features, self.design, self.values, codes, sizes)
        rows.n_jobs, rows.row_labels = self.n_jobs, self.row_labels
        return rows

    @property
    def n_missing(self) -> int:
        _, counts, masks = self.pattern_counts
        return int(counts @ masks.sum(axis=1))

    @cached_property
    def pair_counts(self) -> Floats:
        """The rows of each group that have both of two features, of shape (k, p, p)."""
        groups, counts, masks = self.pattern_counts
        starts = np.searchsorted(groups, np.arange(1, self.n_groups))
        by_group = zip(np.split(1.0 - masks, starts), np.split(counts, starts), strict=True)
        return np.array([(seen.T * n) @ seen for seen, n in by_group])

    def require_estimable(self) -> None:
        """Require that the likelihood has a maximum, as it does with nonsingular complete rows."""
        self.check_matrix_memory()
        complete, p = self.complete, self.n_features
        if unseen := np.argwhere(self.pair_counts == 0).tolist():
            g, i, j = min(unseen, key=lambda entry: entry[1] != entry[2])
            a, b, where = quote(self.features[i]), quote(self.features[j]), quote(self.labels[g])
            raise insufficient(
                f"Column {a} has no value in group {where}"
                if i == j
                else f"Columns {a} and {b} are never both observed in group {where}, so nothing "
                "shows their covariance",
                f"Leave {'it' if i == j else 'one of them'} out, or remove the group.",
                features=[j],
            )
        if few := np.flatnonzero(complete.sizes <= p).tolist():
            found = (
                f"{quote(self.labels[g])} has {count(complete.sizes[g], 'complete row')}"
                for g in few
            )
            emptiest = self.features[int(self.pair_counts[few].sum(axis=0).diagonal().argmin())]
            raise insufficient(
                f'Group {join(found)}, but nan_policy="fiml" needs at least {p + 1} in each group '
                f"for {count(p, 'feature')}",
                f"Merge or remove the group, or leave out features, such as {quote(emptiest)}, "
                "which has the most missing values.",
                groups=few,
            )
        try:
            require_group_ranks(complete)
        except InsufficientDataError as error:
            list_in(error, [f'Among the complete rows, on which nan_policy="fiml" rests: {error}'])
            raise

    def standardised(self, chosen: Sequence[Ints]) -> IncompleteSample:
        """The rows at these positions of each group, in the complete rows' standard units.

        Each group's rows are measured from its complete rows' mean.
        """
        (patterns, masks), order = self._patterns, np.concatenate(chosen)
        rows, lengths = np.ones((len(order), 1 + self.n_features)), np.array([*map(len, chosen)])
        centres = self.complete.moments
        for g, out in enumerate(split_groups(rows[:, 1:], lengths)):
            out[:] = take_rows(self.values, chosen[g])
            out -= centres.origins[g]
            out -= centres.offsets[g]
        rows[:, 1:] /= self.complete.units
        rows[np.isnan(rows)] = 0
        return IncompleteSample(rows, patterns[order], masks, lengths)

    def incomplete_residuals(self, chosen: Sequence[Ints]) -> IncompleteSample:
        """The standardised rows less their group's mean, inflated as `pooled_residuals` are."""
        found = self.standardised(chosen)
        for g, x in enumerate(split_groups(found.rows[:, 1:], found.lengths)):
            x -= self.free_fit.means[0, g]
            x *= np.sqrt(self.sizes[g] / self.dfs[g])
        found.rows[:, 1:][found.masks[found.patterns]] = 0
        return found

    @cached_property
    def imputed_residuals(self) -> list[Floats]:
        """A sample of each group's residuals (rows, p), with normal draws for the missing values.

        They serve the checks of skew and tails. The observed values alone would look skewed
        wherever a high or a low one makes others go missing.
        """
        rng, matrices = np.random.default_rng(self.n_rows), self.free_fit.covariances
        layout = self.incomplete_residuals(self.sample(self.bounded_sizes, rng))
        factors, log_dets = whiten(matrices)
        draws = np.concatenate(
            [
                rng.standard_normal((n, self.n_features)) @ factor.T @ matrix
                for n, factor, matrix in zip(layout.lengths, factors[0], matrices[0], strict=True)
            ]
        )
        # A free draw, moved by the conditional mean of the row less it, is a conditional draw.
        layout.rows[:, 1:] -= draws
        samples = layout.as_batch()
        samples.step(np.zeros(matrices.shape[:3]), factors @ factors.mT, log_dets)
        return split_groups(samples.rows[0, :, 1:] + draws, layout.lengths)

    @cached_property
    def positions_by_pattern(self) -> list[Ints]:
        patterns = self._patterns[0]
        return [each[np.argsort(patterns[each], kind="stable")] for each in self.positions]

    def sample(self, sizes: Ints, rng: np.random.Generator) -> list[Ints]:
        """The positions of so many rows of each group."""
        return [
            rows if n == len(rows) else rng.choice(rows, n, replace=False)
            for rows, n in zip(self.positions, sizes, strict=True)
        ]

    @property
    def bounded_sizes(self) -> Ints:
        """The rows of each group that can stand for all of it in a resample."""
        if self.n_rows <= LARGE_TOTAL:
            return self.sizes
        most = max(SAMPLED_ROWS, SAMPLED_ROWS_PER_SQUARE * self.n_features**2)
        enough = SAMPLED_COMPLETE_PER_FEATURE * self.n_features * self.sizes // self.complete.sizes
        return np.minimum(self.sizes, np.maximum(most, enough))

    @cached_property
    def condensed(self) -> IncompleteSample:
        """The standardised rows, sorted by pattern, and reduced to few with the same likelihood.

        The rows of a common pattern give way to the 1 + p rows of their QR factor, which
        have the same Σ z z'.
        """
        masks, by_group, lengths = self._patterns[1], [], []
        for g, order in enumerate(self.positions_by_pattern):
            rows, own, _, _ = self.standardised([order[:0]] * g + [order])
            ends = np.append(np.flatnonzero(np.diff(own)) + 1, len(own))
            sizes, kept = np.diff(ends, prepend=0), np.ones(len(own), dtype=bool)
            common = sizes > 2 * rows.shape[1]
            for end, size in zip(ends[common], sizes[common], strict=True):
                start, stop = end - size, end - size + rows.shape[1]
                rows[start:stop], kept[stop:end] = np.linalg.qr(rows[start:end], mode="r"), False
            by_group.append((rows[kept], own[kept]))
            lengths.append(np.count_nonzero(kept))
        rows, own = map(np.concatenate, zip(*by_group, strict=True))
        return IncompleteSample(rows, own, masks, np.array(lengths))

    def fit(self, constraint: Constraint, start: Floats) -> NormalFit:
        """Fit one model to the standardised rows, as a batch of one.

        The matrices start at `start`, which broadcasts to the shape (1, k, p, p).
        """
        exact = DATA_TOLERANCE * self.n_rows * self.n_features, MOST_DATA_STEPS
        limits = RESAMPLE_LIMITS if self.is_rough else exact
        return self.condensed.as_batch().fit(constraint, np.zeros(1), start, *limits)

    @cached_property
    def free_fit(self) -> NormalFit:
        """The fit with a matrix for each group, in the complete rows' standard units."""
        self.require_estimable()
        fit = self.fit(free_matrices, self.complete.standard_covariances)
        if not np.isfinite(fit.deviances).all():
            raise InsufficientDataError(
                "The estimates from the incomplete rows are singular in double precision. Look for "
                "wrong entries, codes for missing values, and columns that nearly repeat others."
            )
        return fit

    @cached_property
    def moments(self) -> Moments:  # type: ignore[override]
        """The estimated means and matrices, with the observed values' third and fourth moments."""
        fit, units, centres = self.free_fit, self.complete.units, self.complete.moments
        products = fit.covariances[0] * np.outer(units, units) * self.dfs[:, None, None]
        shapes = np.empty((2, self.n_groups, self.n_features))
        for g, n in enumerate(self.sizes):
            d = (self.rows(g) - centres.origins[g]) / units
            d -= np.nanmean(d, axis=0)
            d /= np.sqrt(np.nanmean(d * d, axis=0))
            cubes = d * d * d
            shapes[:, g] = np.nanmean(cubes, axis=0) / np.sqrt(n), np.nanmean(cubes * d, axis=0) / n
        offsets, squares = centres.offsets + fit.means[0] * units, products.diagonal(0, 1, 2)
        return Moments(
            self.sizes, centres.origins, offsets, squares, shapes[0], shapes[1], products
        )


def allow_missing(data: GroupedRows) -> GroupedRows:
    """The data as `IncompleteRows` if a row in use lacks a value, or else as plain rows."""
    incomplete = np.any(np.isnan(data.values).any(axis=1) & (data.codes >= 0))
    kind = IncompleteRows if incomplete else GroupedRows
    return kind(data.labels, data.features, data.design, data.values, data.codes, data.sizes)


def reweighted_covariances(data: IncompleteRows, resampler: Resampler) -> Floats:
    """The groups' matrices in standard units, of shape (B, k, p, p), by the Bayesian bootstrap.

    Each resample gives the rows Dirichlet weights. No row is ever left out, so every resample's
    likelihood has a maximum.
    """
    sizes, start = data.bounded_sizes, data.free_fit.covariances
    layout = data.incomplete_residuals(data.sample(sizes, resampler.rng))

    def draw(rng: np.random.Generator, size: int) -> Floats:
        weights = np.hstack([n * rng.dirichlet(np.ones(n), size) for n in sizes])
        samples = layout.as_batch(layout.rows * np.sqrt(weights)[..., None])
        return samples.fit(free_matrices, np.zeros(1), start, *RESAMPLE_LIMITS).covariances

    found = resampler.run(draw, layout.rows.size)
    found = start + (found - found.mean(axis=0)) * np.sqrt(sizes / data.sizes)[:, None, None]
    scale = data.complete.units / data.units
    return found * np.outer(scale, scale)


def _usual_steps(data: IncompleteRows) -> float:
    """A resample's steps. EM slows down as the share of the information that is missing grows."""
    return float(1 + 3 * (data.sizes / data.complete.sizes).max())


# Derived: EM gains digits at a steady rate, and the data's fit needs five times a resample's.
DATA_STEPS_RATIO = 5


def slowness(data: IncompleteRows, fits: Sequence[NormalFit]) -> float:
    """How many times `em_seconds` a resample will take, as the data's own fits have shown.

    An outlier in an incomplete row holds nearly all the information on some slope, and slows EM.
    """
    steps = min(max(fit.steps for fit in fits) / DATA_STEPS_RATIO, RESAMPLE_LIMITS[1])
    return max(steps / _usual_steps(data), 1)


def em_seconds(data: IncompleteRows, n_rows: int, n_models: int) -> float:
    """Estimated seconds to fit so many models to one resample of so many rows."""
    _, counts, masks = data.pattern_counts
    share, squares = n_rows / data.n_rows, masks.sum(axis=1) ** 2
    steps = n_models * _usual_steps(data)
    return seconds(
        "EM step",
        data.n_features,
        rows=steps * n_rows,
        groups=steps * data.n_groups,
        missing_pairs=steps * share * counts @ squares,
        blocks=steps * np.minimum(share * counts, 1) @ squares**1.5,
    )


def warn_if_unconverged(fits: Iterable[NormalFit], notes: Notes) -> None:
    if not all(fit.converged.all() for fit in fits):
        notes.warn(
            "not_converged",
            "The fit to the incomplete rows did not converge, so the estimates and the p-value "
            "are approximate.",
            "Correct any wrong entry in an incomplete row, or leave out the feature with the most "
            "missing values.",
            ConvergenceWarning,
            severity=Severity.UNRELIABLE,
        )
