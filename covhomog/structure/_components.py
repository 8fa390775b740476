"""Flury's (1984) common principal components, found by pairwise rotations, and their test."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from covhomog._core.linalg import log_det, n_entries, pool, transform, vech
from covhomog._core.pvalues import Calibrated
from covhomog._data.grouped import GroupedData
from covhomog._data.relations import to_correlation
from covhomog._data.requirements import (
    require_group_ranks,
    require_more_rows_than_features,
)
from covhomog._utils.docstrings import with_shared_text
from covhomog._utils.notes import Bearing, Notes
from covhomog._utils.typing import Bools, Floats, Ints
from covhomog._utils.words import as_typed, join, quote, wrap
from covhomog.base._mixins import SummariesMixin
from covhomog.base._summary import Wording
from covhomog.exceptions import InsufficientDataError
from covhomog.structure._patterns import PatternRows, PatternTest, typical_size
from covhomog.structure._resistant_patterns import PatternFit

_TINY = 1e-100


class Axes(NamedTuple):
    vectors: Floats  # (B, p, p), in columns
    matrices: Floats  # the covariance matrices of the groups' scores, (B, k, p, p)
    converged: Bools

    @property
    def eigenvalues(self) -> Floats:
        return _diagonals(self.matrices)


def _diagonals(matrices: Floats) -> Floats:
    return np.maximum(np.diagonal(matrices, 0, -2, -1), _TINY)


@cache
def _rounds(p: int) -> list[tuple[Ints, Ints]]:
    """Every pair of axes once, in rounds of pairs that share no axis."""
    first, second = np.triu_indices(p, 1)
    odd = p - 1 + p % 2
    rounds = np.where(second < odd, first + second, 2 * first) % odd
    return [(first[rounds == r], second[rounds == r]) for r in range(odd)]


def rotate(covariances: Floats, dfs: Ints, start: Floats, tolerance: float, sweeps: int) -> Axes:
    """Minimise Σ n_g Σ_j log(b_j' S_g b_j) from each start. No rotation raises it."""
    p = covariances.shape[-1]
    vectors, matrices, active = start.copy(), transform(covariances, start), np.arange(len(start))
    for _ in range(sweeps):
        b, t, largest = vectors[active], matrices[active], np.zeros(len(active))
        for i, j in _rounds(p):
            variances = _diagonals(t)
            gaps = variances[..., i] - variances[..., j]
            weights = gaps / variances[..., i] / variances[..., j]
            angles = np.arctan2(2 * dfs @ (weights * t[..., i, j]), dfs @ (weights * gaps)) / 2
            turn, sines = np.tile(np.eye(p), (len(active), 1, 1)), np.sin(angles)
            turn[:, i, i] = turn[:, j, j] = np.cos(angles)
            turn[:, j, i], turn[:, i, j] = sines, -sines
            b, t = b @ turn, transform(t, turn)
            largest = np.maximum(largest, np.abs(angles).max(axis=1))
        vectors[active], matrices[active] = b, t
        active = active[largest > tolerance]
        if not len(active):
            break
    return Axes(vectors, matrices, ~np.isin(np.arange(len(start)), active))


# Chosen (recheck with benchmarks/pattern_level.py): a step of `rotate_together` keeps this share of
# the last, adds this share of its own angles, and caps each angle at one over this.
MOMENTUM, STEP_SHARE, ANGLE_CAP = 0.8, 0.7, 4


def rotate_together(
    covariances: Floats, dfs: Ints, start: Floats, tolerance: float, steps: int
) -> Axes:
    """Rotate all pairs of axes at once in each step, at the cost of one round of `rotate`."""
    vectors, turn, identity = start, np.zeros_like(start), np.eye(start.shape[-1])
    matrices, angles = transform(covariances, vectors), np.ones_like(start)
    for _ in range(steps):
        variances = _diagonals(matrices)
        weights = (1 / variances[..., None, :] - 1 / variances[..., None]) * dfs[:, None, None]
        slope = np.sum(weights * matrices, axis=1)
        curvature = np.sum(weights * (variances[..., None] - variances[..., None, :]), axis=1)
        angles = slope / (curvature + ANGLE_CAP * np.abs(slope) + _TINY)
        if np.abs(angles).max() <= tolerance:
            break
        downhill = np.sum(turn * slope, axis=(1, 2), keepdims=True) > 0
        turn = np.where(downhill, MOMENTUM * turn, 0) + STEP_SHARE * angles
        vectors = vectors @ np.linalg.solve(
            identity + turn / 2, identity - turn / 2
        )  # Cayley's map
        matrices = transform(covariances, vectors)
    return Axes(vectors, matrices, np.abs(angles).max(axis=(1, 2)) <= tolerance)


# Chosen (recheck with benchmarks/pattern_level.py): from this many features, "auto" turns all pairs
# at once. So many steps then fit a resample as well as RESAMPLE_SWEEPS do. The data's own fit
# changes to them after so many sweeps, by when it has nearly always found its maximum.
JOINT_ROTATION_FEATURES, RESAMPLE_STEPS, FIRST_SWEEPS = 10, 60, 200


# Chosen: the likelihood can have several maxima, so the search also starts from the axes of this
# many of the largest groups.
GROUP_STARTS = 3
# Chosen: the largest turn, in radians, at which the data's fit stops, and its most sweeps.
ROTATION_TOLERANCE, MOST_SWEEPS = 1e-9, 2000


def best_axes(covariances: Floats, dfs: Ints, joint_rotations: bool) -> Axes:
    """The best of several starts, in order of pooled variance. Largest loadings are positive."""
    largest = np.argsort(-dfs, kind="stable")[:GROUP_STARTS]
    starts = np.linalg.eigh([pool(covariances, dfs), *covariances[largest]])[1]
    copies = np.broadcast_to(covariances, (len(starts), *covariances.shape))
    found = rotate(
        copies,
        dfs,
        starts,
        ROTATION_TOLERANCE,
        min(FIRST_SWEEPS, MOST_SWEEPS) if joint_rotations else MOST_SWEEPS,
    )
    if joint_rotations and not found.converged.all():
        found = rotate_together(copies, dfs, found.vectors, ROTATION_TOLERANCE, 2 * MOST_SWEEPS)
    best = (np.log(found.eigenvalues).sum(axis=-1) @ dfs).round(6).argmin()
    vectors = found.vectors[best][:, np.argsort(-dfs @ found.eigenvalues[best])]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), range(len(vectors))])
    return Axes(vectors[None], transform(covariances, vectors)[None], found.converged[[best]])


def pattern_of(axes: Axes, dfs: Ints, units: Floats) -> PatternFit:
    """The pattern of these axes. Its statistic is Σ n_g Σ r² over the scores' correlations."""
    squares = np.sum(np.triu(to_correlation(axes.matrices), 1) ** 2, axis=(-2, -1))
    maps = units[:, None] * axes.vectors[:, None] / np.sqrt(axes.eigenvalues)[..., None, :]
    return PatternFit(squares @ dfs, maps, lambda y: y * y / np.sqrt(2))


def pulls(eigenvalues: Floats, dfs: Ints) -> Floats:
    """How far turning axes i and j moves √n_g r_gij, for each radian. Of shape (k, p, p)."""
    ratios = np.sqrt(eigenvalues[:, :, None] / eigenvalues[:, None, :])
    return np.sqrt(dfs)[:, None, None] * (ratios - 1 / ratios)


# Chosen: the same for a resample. The statistic's error is of the order of that turn.
RESAMPLE_TOLERANCE, RESAMPLE_SWEEPS = 1e-3, 30
# Derived: variances 1e16 times apart leave no digit of the smaller in a sum.
MOST_UNIT_RATIO = 1e8


@with_shared_text
class CommonComponentsTest(SummariesMixin, PatternTest):
    """Test whether groups share their principal axes, each with its own variances along them.

    Principal axes depend on the features' units, so the features should share one. Each group
    needs more rows than features.

    Parameters
    ----------
    {scatter}
    {pattern calibration}
    n_resamples : int, default=1999
        {resamples}
        "auto" uses fewer where they would take long, with a note.
    {test parameters}

    Attributes
    ----------
    statistic_ : float
        For "chi2", Flury's likelihood ratio. Otherwise the weighted sum of the squared
        correlations between a group's scores, adjusted for the tails.
    components_ : ndarray of shape (n_features, n_features)
        The common axes in rows, as in PCA, from the largest pooled variance down.
    eigenvalues_ : ndarray of shape (n_groups, n_features)
        Each group's variance along each axis.
    {test attributes}
    {covariance attributes}

    See Also
    --------
    ProportionalityTest : A stricter hypothesis: the eigenvalues differ by one factor.
    EigenvalueRankTest : Compares the eigenvalues, whatever the axes.

    References
    ----------
    {Flury 1984}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import CommonComponentsTest
    >>> test = CommonComponentsTest(random_state=0).fit(*load_iris(return_X_y=True))
    >>> test.components_[0].round(2).tolist()
    [0.74, 0.25, 0.6, 0.18]
    """

    _in_words = "a test of common principal components (after {Flury 1984})"
    _work = "common components"

    components_: Floats
    eigenvalues_: Floats
    df_: float

    def _robustly_scaled(self, y: Floats) -> Floats:
        return y / typical_size(y)

    def _require(self, data: GroupedData) -> None:
        self._require_pattern(data, "one feature is its own axis")
        require_more_rows_than_features(data, "CommonComponentsTest")
        require_group_ranks(data)
        widest, narrowest = data.units.argmax(), data.units.argmin()
        if data.units[widest] > MOST_UNIT_RATIO * data.units[narrowest]:
            raise InsufficientDataError(
                f"Column {quote(data.features[widest])} varies so much more than "
                f"{quote(data.features[narrowest])} that the smaller axes are lost in rounding. "
                "Put the features in one unit, or divide each by its pooled standard deviation."
            )

    def _test(self, data: GroupedData, notes: Notes) -> Calibrated:
        p, dfs, units = data.n_features, data.dfs, data.units / data.units.max()
        matrices, null_source = self._matrices(data, notes)
        joint_rotations = self.calibration == "auto" and p >= JOINT_ROTATION_FEATURES
        axes = best_axes(matrices * np.outer(units, units), dfs, joint_rotations)
        self.components_ = axes.vectors[0].T
        self.eigenvalues_ = axes.eigenvalues[0] * data.units.max() ** 2
        if not axes.converged[0]:
            notes.warn(
                "not_converged",
                f"The common axes did not converge in {MOST_SWEEPS:,} sweeps, so they and the "
                "p-value are approximate.",
                "Use fewer features.",
                ConvergenceWarning,
                bearing=Bearing.UNRELIABLE,
            )

        def fit_again(covariances: Floats, dfs: Ints) -> PatternFit:
            start = np.repeat(axes.vectors, len(covariances), axis=0)
            search, most = (
                (rotate_together, RESAMPLE_STEPS) if joint_rotations else (rotate, RESAMPLE_SWEEPS)
            )
            found = search(
                covariances * np.outer(units, units), dfs, start, RESAMPLE_TOLERANCE, most
            )
            return pattern_of(found, dfs, units)

        fit, rows, constraints = pattern_of(axes, dfs, units), None, n_entries(p) - p
        if self.calibration_ == "chi2":
            fit = fit._replace(
                statistic=np.maximum(-log_det(to_correlation(axes.matrices)) @ dfs, 0)
            )
        else:
            rows = null_source(fit, fit_again)
        along = pulls(axes.eigenvalues[0], dfs)
        tails = (
            float(rows.mean_square(fit)[0] / constraints) if isinstance(rows, PatternRows) else 1.0
        )
        _warn_of_close_eigenvalues(np.sum(along**2, axis=0) / (4 * max(tails, 1)), len(dfs), notes)
        shared = vech(along) / np.maximum(np.linalg.norm(vech(along), axis=0), 1e-300)
        return self._calibrate(data, fit, rows, fit_again, constraints, notes, shared)

    def _wording(self) -> Wording:
        shares = self.eigenvalues_[:, 0] / self.eigenvalues_.sum(axis=1)
        found = (
            f"{100 * s:.0f} % in {as_typed(g)}" for g, s in zip(self.groups_, shares, strict=True)
        )
        return Wording(
            "Test of common principal components (Flury)",
            f"the {len(self.groups_)} groups share their principal axes, whatever their "
            "eigenvalues",
            [wrap(f"its share of the variance is {join(found)}", "First axis: ")],
        )


# Chosen: two axes count as defined where their eigenvalues differ at this level.
SEPARATED_PVALUE = 0.05


def _warn_of_close_eigenvalues(separations: Floats, k: int, notes: Notes) -> None:
    """Warn of close eigenvalues. If two are equal, their separation is about χ² on k + 1."""
    close = np.triu(separations < special.chdtri(k + 1, SEPARATED_PVALUE), 1)
    if close.any():
        pairs = join((f"({i + 1}, {j + 1})" for i, j in np.argwhere(close)), 4)
        notes.warn(
            "close_eigenvalues",
            f"Components {pairs} have close eigenvalues in every group, so their axes are poorly "
            "defined.",
            "Interpret only the plane that such a pair spans. The test has little power within it.",
        )
