"""HomogeneityTest, the recommended test."""

import numpy as np

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._base.doubts import doubt_small_groups, doubt_unequal_tails
from covhomog._base.mixins import DaskMixin
from covhomog._base.summary import Wording, equal_matrices
from covhomog._calibration.reference import Calibrated, chi2_reference, resampled_reference
from covhomog._data.grouped import GroupedData, InsufficientDataError, Residuals
from covhomog._data.requirements import require_pooled_rank, require_sizes
from covhomog._docstrings import with_shared_text
from covhomog._methods.homogeneity import thresholds
from covhomog._methods.homogeneity.sandwich import (
    RowSample,
    choose_rows,
    sample_size,
    sandwich_reference,
)
from covhomog._methods.homogeneity.wald import (
    RelabelledWald,
    squared_radii,
    wald_parts,
    wald_statistic,
)
from covhomog._notes import Notes
from covhomog._statistics.linalg import n_constraints, squared_lengths, trace
from covhomog._statistics.whitened import whiten_groups
from covhomog._typing import Floats, Ints, Seed


@with_shared_text
class HomogeneityTest(DaskMixin, BaseCovarianceTest):
    """Test whether groups share a covariance matrix, without assuming normality.

    The null hypothesis is that all groups have one covariance matrix; their means may differ.
    The statistic is a Wald statistic with a part for shape and a part for overall scale, each
    divided by its own estimated fourth moment. It is unchanged by any invertible linear map of
    the features, and needs only the pooled covariance matrix to be nonsingular.

    Parameters
    ----------
    calibration : {"auto", "permutation", "sandwich", "chi2"}, default="auto"
        "permutation" deals the pooled residuals to the groups. "sandwich" matches a scaled χ²
        to the groups' own fourth moments. "chi2" is the limit for elliptical groups with one
        kurtosis. "auto" is "sandwich" where every group has 50 rows, or where there are over
        5,000 in all and every group has 4; otherwise "permutation". Up to 5,000 rows, one feature
        in groups of very different sizes is permuted too.
    n_resamples : int, default=1999
        {resamples}
    {test parameters}

    Attributes
    ----------
    shape_statistic_, scale_statistic_ : float
        The two parts of the statistic T. Under "sandwich", ``statistic_`` is T rescaled to
        the χ² on ``df_``; otherwise it is T.
    {test attributes}
    {covariance attributes}

    See Also
    --------
    check_homogeneity : A verdict with sizes, pairs and advice.
    HighDimensionalTest : The same hypothesis, with more features than rows.
    RobustLRTest : Compares the groups' bulk, and ignores outliers.

    References
    ----------
    {Schott 2001}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import HomogeneityTest
    >>> test = HomogeneityTest().fit(*load_iris(return_X_y=True))
    >>> print(f"{test.statistic_:.1f} on {test.df_:.1f} df, p = {test.pvalue_:.1e}")
    82.9 on 17.0 df, p = 1.2e-10
    """

    _calibrations = ("permutation", "sandwich", "chi2")

    def __init__(
        self,
        *,
        calibration: str = "auto",
        n_resamples: int = 1999,
        nan_policy: str = "raise",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.calibration = calibration
        self.n_resamples = n_resamples
        self.nan_policy = nan_policy
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _auto_calibration(self, data: GroupedData) -> str:
        if data.n_rows <= thresholds.LARGE_TOTAL and data.n_features == 1 and _is_lopsided(data):
            return "permutation"
        needed = (
            thresholds.SANDWICH_ROWS
            if data.n_rows > thresholds.LARGE_TOTAL
            else thresholds.LARGE_GROUP
        )
        return "sandwich" if data.sizes.min() >= needed else "permutation"

    def _require(self, data: GroupedData) -> None:
        require_sizes(data, 2, "HomogeneityTest")
        if self.calibration_ == "sandwich":
            advice = 'Use HomogeneityTest(calibration="permutation").'
            require_sizes(data, thresholds.SANDWICH_ROWS, "the sandwich calibration", advice)
        # Under "auto", up to 5,000 rows are a bounded sample, which Dask may hand over.
        if self.calibration == "permutation" or (
            self.calibration_ == "permutation" and data.n_rows > thresholds.LARGE_TOTAL
        ):
            data.in_memory("The permutation calibration")
        require_pooled_rank(data, "HomogeneityTest")

    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        whitened, factor, _ = whiten_groups(data.standard_covariances, data.dfs)
        budget = data.n_rows if self.calibration_ == "permutation" else sample_size(data.n_features)
        radial_squares, samples = _measure_rows(data, trace(whitened), factor, budget)
        parts = wald_parts(whitened, radial_squares, data.sizes)
        if np.isinf(parts.scale):
            raise InsufficientDataError(
                "Within each group, all rows are equally far from the group's mean, as with "
                "groups of two rows or a balanced binary feature. The spreads differ, but "
                "there is no variation to judge that by. Add rows or features."
            )
        self.shape_statistic_, self.scale_statistic_ = float(parts.shape), float(parts.scale)
        statistic = self.shape_statistic_ + self.scale_statistic_
        df = n_constraints(data.n_groups, data.n_features)
        doubt_unequal_tails(data, notes)
        doubt_small_groups(data, notes)
        self._doubt_size(data, notes)

        if self.calibration_ == "permutation":
            rows = np.concatenate([sample.rows for sample in samples])
            return resampled_reference(statistic, df, self._permute(rows, data.sizes))
        if self.calibration_ == "sandwich":
            result = sandwich_reference(parts, whitened, radial_squares, data.sizes, samples, notes)
            if (
                data.n_features <= thresholds.FEW_FEATURES
                and data.sizes.min() < thresholds.LARGE_GROUP
                and _is_lopsided(data)
            ):
                notes.add(
                    "With few features the sandwich has little power to show that a small group "
                    'differs. calibration="permutation" has more.'
                )
            if result is not None:
                return result
            notes.add("The rows' products do not vary, so the sandwich is the plain chi-square.")
        return chi2_reference(statistic, df)

    def _doubt_size(self, data: GroupedData, notes: Notes) -> None:
        """Warn where this calibration was measured to reject over a tenth of true nulls."""
        if self.calibration_ == "chi2" and (
            data.sizes.min() < thresholds.APPROXIMATION_ROWS or self.kappa_ > thresholds.CHI2_KAPPA
        ):
            notes.doubt(
                "poor approximation",
                "The plain chi-square is unreliable in small groups and with heavy tails. Use "
                'calibration="permutation", or "sandwich" in large groups.',
            )
        elif (
            self.calibration_ == "sandwich"
            and data.sizes.max() < thresholds.APPROXIMATION_ROWS
            and data.n_rows <= thresholds.LARGE_TOTAL
        ):
            notes.doubt(
                "poor approximation",
                'The sandwich is unreliable in groups this small. Use calibration="permutation".',
            )

    def _permute(self, rows: Floats, sizes: Ints) -> Floats:
        (n_rows, p), k = rows.shape, len(sizes)
        if max(p, k) <= thresholds.MOST_RELABELLED and n_rows <= thresholds.LARGE_TOTAL:
            labels = np.repeat(np.arange(k, dtype=np.int8), sizes)
            floats_each = k * max(n_rows, p * p)
            return self._resampler().permute(RelabelledWald(rows, sizes), labels, floats_each)
        return self._resampler().permute(
            lambda dealt: wald_statistic(dealt, sizes), rows, k * p * p
        )

    def _wording(self) -> Wording:
        parts = (
            f"Parts:      shape {self.shape_statistic_:,.2f}, scale {self.scale_statistic_:,.2f}"
        )
        return Wording("Homogeneity test for covariance matrices", equal_matrices(self), [parts])


def _is_lopsided(data: GroupedData) -> bool:
    return bool(data.sizes.max() > thresholds.LOPSIDED * data.sizes.min())


def _measure_rows(
    data: GroupedData, traces: Floats, factor: Floats, budget: int
) -> tuple[Floats, list[RowSample]]:
    """One pass over the rows: each group's Σ (r² - tr A_g)², and up to `budget` of its rows."""
    sizes = data.sizes

    def measure(part: Residuals) -> list[tuple[float, Floats, Floats]]:
        pieces: list[list[Floats]] = [[np.empty(0)] for _ in sizes]
        for group, block in part.blocks():
            pieces[group].append(squared_radii(block, factor, sizes[group]))
        results = []
        for group, (radii, size) in enumerate(zip(map(np.concatenate, pieces), sizes, strict=True)):
            chosen, weights = choose_rows(radii, traces[group], -(-budget * len(radii) // size))
            rows = part.take(group, chosen) @ factor * np.sqrt(size / (size - 1))
            results.append((float(squared_lengths(radii - traces[group])), rows, weights))
        return results

    radial_squares, samples = [], []
    for pieces in zip(*data.map_parts(measure, "HomogeneityTest"), strict=True):
        sums, rows, weights = zip(*pieces, strict=True)
        radial_squares.append(sum(sums))
        samples.append(RowSample(np.concatenate(rows), np.concatenate(weights)))
    return np.array(radial_squares), samples
