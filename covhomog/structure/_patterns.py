"""A pattern fitted to the groups' matrices, and the calibrations that need only that fit.

The fit maps each group's residuals to rows y, whose covariance matrix is I if the pattern holds.
The statistic is then close to a sum of squares of the groups' means of y y' / √2, less what each
group's own parameters absorb of y y'. Call what is left of a row w. The formulas are under
"Without normality" in docs/methods/patterns.md.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from covhomog._core.budget import (
    LARGE_TOTAL,
    SUBSET_BUDGET,
    needs_no_permutation,
    permuted_sizes,
    require_affordable,
    sandwich_alone_rows,
    within_budget,
)
from covhomog._core.centres import has_dragging_row, t_weights
from covhomog._core.costs import Work, seconds
from covhomog._core.linalg import n_entries, squared_lengths, vech, vech_outer
from covhomog._core.pvalues import (
    Calibrated,
    chi2_reference,
    resampled_reference,
    satterthwaite_chi2,
)
from covhomog._core.random_blocks import blocks_seconds, plan_blocks
from covhomog._core.resampling import Resampler
from covhomog._core.samples import centre_runs
from covhomog._core.stopping import CHECKED_PVALUE, note_refuted, refutes
from covhomog._core.whitened import SAMPLE_ROWS, RowSample, WhitenedGroups, measure_rows
from covhomog._data.grouped import GroupedData
from covhomog._data.inputs import Input
from covhomog._utils.blocks import blocks
from covhomog._utils.notes import Notes
from covhomog._utils.options import check_memory
from covhomog._utils.typing import Floats, NanPolicy, Seed
from covhomog._utils.words import count
from covhomog.base._assumptions import (
    warn_of_non_normality,
    warn_of_small_groups,
    warn_of_unequal_tails,
)
from covhomog.base._covariance import BuiltInTest
from covhomog.base._refits import Refits, refit, require_affordable_refits, require_permutation
from covhomog.exceptions import InsufficientDataError
from covhomog.structure._resistant_patterns import (
    LEAST_SQUARE,
    Fitter,
    PatternFit,
    permute_blocks,
    resistant_fit,
    w_squares,
)

_PATTERN_BLOCK_ROWS, _ROBUST_CENTRE_STEPS = 1000, 3


def robust_spread(values: Floats) -> Floats:
    """(mean √|x|)² over the first axis of `values`: a spread that a few outliers hardly raise."""
    return np.mean(np.sqrt(np.abs(values)), axis=0) ** 2


def robustly_centred(y: Floats) -> Floats:
    """One group's rows y (N, p), less a centre that has the weights of a multivariate t.

    An outlier drags its group's mean, which spreads it over all the group's residuals.
    """
    for _ in range(_ROBUST_CENTRE_STEPS):
        squares = squared_lengths(y)
        weights = t_weights(
            y.shape[1] * squares / max(np.median(squares), LEAST_SQUARE), y.shape[1]
        )
        y = y - weights @ y / weights.sum()
    return y


def studentise(fit: PatternFit, mean_square: Floats, constraints: float) -> Floats:
    """The fit's statistic (B,) over the weight of the tails, which is 1 on normal data.

    That weight is `mean_square` (B,), the mean of |w|², over the `constraints` on one group.
    """
    return fit.statistic * constraints / np.maximum(mean_square, LEAST_SQUARE)


def permute_pattern(rows: "PatternRows", fitter: Fitter, constraints: float) -> Floats:
    """The studentised statistic in each permutation, of shape (B,).

    Each permutes the y, gives each group its fitted matrix back, and fits the pattern again.
    """
    groups = rows.permuted
    order = np.argsort([len(y) for y in groups], kind="stable")
    sizes, back = np.array([len(groups[g]) for g in order]), np.linalg.inv(rows.maps[order])

    def statistic(shuffled: Floats) -> Floats:
        runs = [d * np.sqrt(d.shape[2] / (d.shape[2] - 1)) for d in centre_runs(shuffled, sizes)]
        matrices = np.concatenate([d.mT @ d / d.shape[2] for d in runs], axis=1)
        again = fitter(back.mT @ matrices @ back, sizes - 1)
        maps = np.split(back @ again.maps, np.cumsum([d.shape[1] for d in runs])[:-1], axis=1)
        y = [(d @ m).reshape(len(d), -1, d.shape[3]) for d, m in zip(runs, maps, strict=True)]
        squares = w_squares(again, np.concatenate(y, axis=1))
        return studentise(again, squares.mean(axis=1), constraints)

    return rows.resampler.permute(statistic, np.concatenate([groups[g] for g in order]))


def sandwich(fit: PatternFit, samples: list[RowSample], shared: Floats, df: int) -> Calibrated:
    """Refer the statistic to a χ² with its mean E and variance V (Satterthwaite's approximation).

    With Ψ_g for group g's covariance matrix of w, and P = I - shared shared', E = Σ P_gg tr Ψ_g and
    V = 2 Σ P_gh² tr(Ψ_g Ψ_h), entry by entry. The absorbed coordinates count negatively.

    Parameters
    ----------
    fit : PatternFit
        The data's fit, as a batch of one.
    samples : list of k RowSample
        Each group's rows y (N_g, p), and how many rows each stands for (N_g,).
    shared : ndarray of shape (k, p (p + 1) / 2)
        For each entry of vech(y y'), the unit vector over the groups along which the common
        parameters move it.
    df : int
        The classical degrees of freedom, which the matched χ² does not exceed.

    Returns
    -------
    Calibrated
        The statistic on the scale of that χ², with its df and p-value.
    """
    p = samples[0].rows.shape[1]
    halves = np.sqrt(1 - vech(np.eye(p)) / 2)

    def vectors(y: Floats) -> Floats:
        return np.hstack([vech_outer(y) * halves, fit.absorbed(y[None])[0]])

    n_absorbed = fit.absorbed(np.zeros((1, 1, p))).shape[-1]
    signs = np.r_[np.ones(len(halves)), -np.ones(n_absorbed)]
    shared = np.hstack([shared, np.repeat(shared[:, :1], n_absorbed, axis=1)])
    mean, variance, pooled = 0.0, 0.0, np.zeros((len(signs),) * 2)
    for (y, counts), along in zip(samples, shared, strict=True):
        own, shares = signs * (1 - along**2), (counts / counts.sum())[:, None]
        pieces = list(
            zip(blocks(y, _PATTERN_BLOCK_ROWS), blocks(shares, _PATTERN_BLOCK_ROWS), strict=True)
        )
        centre = sum(share[:, 0] @ vectors(rows) for rows, share in pieces)
        psi, with_itself = np.zeros_like(pooled), 0.0
        for rows, share in pieces:
            w = (vectors(rows) - centre) * np.sqrt(share)
            psi += w.T @ w
            with_itself += float(squared_lengths(w**2 @ own))
        mean += own @ psi.diagonal()
        pooled += psi * np.outer(along, along)
        psi **= 2
        variance += own @ psi @ own - with_itself - (signs * along**2) @ psi @ (signs * along**2)
    variance = 2 * (variance + signs @ pooled**2 @ signs)
    if min(mean, variance) < LEAST_SQUARE:  # the rows' products do not vary
        return chi2_reference(float(fit.statistic[0]), df)
    return chi2_reference(*satterthwaite_chi2(fit.statistic[0], mean, variance, df))


class PatternRows(NamedTuple):
    """The rows y of a fit."""

    groups: WhitenedGroups  # with a weighted sample of each large group
    permuted: list[Floats]  # those that are permuted: (N_g, p) for each group, or none
    maps: Floats  # (k, p, p), from residuals in standard units to the `permuted` rows
    resampler: Resampler

    def mean_square(self, fit: PatternFit) -> Floats:
        """The mean of |w|² over all the groups' rows, of shape (1,)."""
        y, counts = self.groups.stacked()
        return np.average(w_squares(fit, y[None]), axis=1, weights=counts)


# Chosen (recheck with error_rates/patterns): with fewer rows for each feature in the
# smallest group, the classical χ² rejects up to 15 % of true nulls on normal data.
CHI2_ROWS_PER_FEATURE = 5
# Chosen: the permutations that check a p-value of large data, where they are quick enough.
CHECKING_RESAMPLES = 1999

NullSource = Callable[[PatternFit, Fitter], PatternRows | Refits | None]
Calibration: TypeAlias = Literal["auto", "permutation", "sandwich", "chi2"]


class PatternTest(BuiltInTest):
    """A test that the groups' matrices share some of their parameters."""

    _calibrations = get_args(Calibration)
    _takes = Input.DASK
    _work: ClassVar[Work] = "pattern"  # what one resample costs
    # Whether "auto" permutes the rows of the resistant fit even where none drags its group's mean.
    _is_resistant_by_default: ClassVar[bool] = False

    def __init__(
        self,
        *,
        scatter: Any = None,
        calibration: Calibration = "auto",
        n_resamples: int = 1999,
        nan_policy: NanPolicy = "raise",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.scatter = scatter
        self.calibration = calibration
        self.n_resamples = n_resamples
        self.nan_policy = nan_policy
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def _tests_equal_matrices(self) -> bool:
        return False

    @abstractmethod
    def _robustly_scaled(self, y: Floats) -> Floats:
        """One group's y over robust estimates of its own spreads, short of the resistant fit."""

    def _aligner(self, fitter: Fitter) -> Fitter:
        """The fitter whose maps take out each group's own parameters, for the resistant fit."""
        return fitter

    def _check_parameters(self) -> None:
        super()._check_parameters()
        require_permutation(self)

    def _auto_calibration(self, data: GroupedData) -> str:
        if self._plug_in() is not None:
            return "permutation"
        if not data.has_means:
            return "chi2"
        large = needs_no_permutation(data) and data.n_rows > LARGE_TOTAL
        return "sandwich" if large else "permutation"

    def _require_pattern(self, data: GroupedData, with_one_feature: str) -> None:
        p = data.n_features
        if p < 2:
            raise InsufficientDataError(
                f"{type(self).__name__} needs 2 or more features (n_features=1): "
                f"{with_one_feature}. To compare one feature's variances, use HomogeneityTest."
            )
        if self.calibration == "permutation" or (
            self.calibration_ != "chi2" and not data.has_means
        ):
            data.in_memory(f"The {self.calibration_} calibration")
        self._require_for_plug_in(data)
        if (self.calibration, self.calibration_) == ("auto", "permutation"):
            if (plug_in := self._plug_in()) is not None:
                require_affordable_refits(data, plug_in)
            require_affordable(data, self._work)
        if self.calibration_ == "sandwich":
            what = f"The fourth moments of {p:,} features"
            check_memory(4 * n_entries(p) ** 2, what, 'Use fewer, or calibration="permutation".')

    def _matrices(self, data: GroupedData, notes: Notes) -> tuple[Floats, NullSource]:
        """The groups' matrices in standard units, and what gives a fit its null distribution."""
        resampler = self._resampler()
        covariances, fits = self._fit_scatter(data, resampler, notes)
        if fits is None:
            return covariances, lambda fit, fitter: self._rows(data, fit, fitter, notes)
        return covariances, lambda fit, _: refit(self, data, fits, resampler, notes, fit.maps[0])

    def _rows(
        self, data: GroupedData, fit: PatternFit, fitter: Fitter, notes: Notes
    ) -> PatternRows | None:
        """The rows y of this fit, or None for summaries."""
        if not data.has_means:
            return None
        resampler, permuted = self._resampler(), self.calibration_ == "permutation"
        sizes = permuted_sizes(data, self.calibration) if permuted else np.zeros_like(data.sizes)
        if permuted and self.calibration == "auto":
            resampler = within_budget(resampler, data, self._work, notes)
        cut = sizes < data.sizes
        groups, even = measure_rows(data, fit.maps[0], np.maximum(sizes, SAMPLE_ROWS), sizes * cut)
        if not permuted:
            return PatternRows(groups, [], fit.maps[0], resampler)
        taken = [even[g] if cut[g] else groups.samples[g].rows for g in range(data.n_groups)]
        residuals = [y @ back for y, back in zip(taken, np.linalg.inv(fit.maps[0]), strict=True)]
        always = self._is_resistant_by_default and self.calibration == "auto"
        if not (always or has_dragging_row(residuals)):
            return PatternRows(groups, [*map(self._robustly_scaled, taken)], fit.maps[0], resampler)
        found = resistant_fit(residuals, fit.maps[0], self._aligner(fitter))
        aligned = [found.rows(*each) for each in enumerate(residuals)]
        return PatternRows(groups, aligned, found.maps, resampler)

    def _calibrate(
        self,
        data: GroupedData,
        fit: PatternFit,
        rows: PatternRows | Refits | None,
        fitter: Fitter,
        constraints: int,
        notes: Notes,
        shared: Floats | None = None,
    ) -> Calibrated:
        """The p-value, for so many `constraints` on one group. `shared` is as in `sandwich`."""
        df, p, smallest = (data.n_groups - 1) * constraints, data.n_features, data.sizes.min()
        if isinstance(rows, Refits):
            null = rows.null(fitter(rows.matrices, rows.dfs).statistic, notes)
            return resampled_reference(fit.statistic[0], df, null)
        if self.calibration_ == "permutation" and rows is not None:
            warn_of_unequal_tails(data, notes)
            warn_of_small_groups(data, notes)
            observed = studentise(fit, rows.mean_square(fit), constraints)[0]
            result = resampled_reference(observed, df, permute_pattern(rows, fitter, constraints))
            return self._checked(data, fit, fitter, result, df, notes)
        classical = self.calibration_ == "chi2"
        if smallest < (CHI2_ROWS_PER_FEATURE * p if classical else sandwich_alone_rows(p)):
            notes.warn_if_rejected(
                "poor_approximation",
                f"With {count(p, 'feature')} and groups as small as {smallest} rows, the "
                f'"{self.calibration_}" calibration can reject too often.',
                'Use calibration="permutation", which needs the rows.',
            )
        if classical or rows is None:
            warn_of_non_normality(data, self.kappa_, df, notes, 'calibration="auto" on the rows')
            return chi2_reference(float(fit.statistic[0]), df)
        if shared is None:
            shared = np.outer(np.sqrt(data.dfs / data.dfs.sum()), np.ones(n_entries(p)))
        result = sandwich(fit, rows.groups.samples, shared, df)
        return self._checked(data, fit, fitter, result, df, notes)

    def _checked(
        self,
        data: GroupedData,
        fit: PatternFit,
        fitter: Fitter,
        result: Calibrated,
        df: int,
        notes: Notes,
    ) -> Calibrated:
        """The result, unless it is "auto"'s on large data and permuting all the rows refutes it.

        Where a few rows carry a column's variance, as where it is mostly 0, neither a large-sample
        distribution nor a sample of the rows shows what chance can do.
        """
        large = self.calibration == "auto" and data.n_rows > LARGE_TOTAL
        if not large or result.pvalue > CHECKED_PVALUE:
            return result
        resampler, k, p = self._resampler(), data.n_groups, data.n_features
        cost = seconds(self._work, p, groups=k) + blocks_seconds(plan_blocks(data.sizes, p + 2), p)
        resampler = resampler.further(SUBSET_BUDGET.resamples(cost, CHECKING_RESAMPLES))
        null, tail_weights = permute_blocks(data, fit, fitter, self._aligner(fitter), resampler)
        if self.calibration_ == "sandwich":
            # It allows for each group's own tails, so its check must too. Otherwise the
            # permutations that hand an extreme row to a small group would hide a real difference.
            null = null / tail_weights
        if not refutes(permuted := resampled_reference(fit.statistic[0], df, null), result.pvalue):
            return result
        self.calibration_ = "permutation"
        note_refuted(permuted, notes)
        return permuted
