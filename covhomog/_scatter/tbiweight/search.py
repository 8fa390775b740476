"""The search for the S-estimate: many starts, a few steps each, then the best to convergence."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from covhomog._data.directions import clipped_directions
from covhomog._scatter.tbiweight import thresholds
from covhomog._scatter.tbiweight.curve import Biweight
from covhomog._scatter.tbiweight.steps import Candidates, Samples, converge, reweight, separation
from covhomog._statistics.linalg import squared_lengths, whiten
from covhomog._typing import Bools, Floats, Ints

_BATCH_FLOATS = 2**17
_FARTHEST = 1e100  # in robust units; squares of this stay finite


class SEstimates(NamedTuple):
    """One entry for each sample. `covariances` is 0 where every start collapsed."""

    locations: Floats
    covariances: Floats
    distances: Floats  # squared
    found: Bools
    exact_fit: Bools  # some start collapsed onto a hyperplane
    steps: Ints
    converged: Bools


def default_starts(p: int) -> int:
    """With many features a random subset is never clean, and only the fixed starts help."""
    return min(20 + 3 * p**2, 20_000 // p**2)


def _searched_rows(n_rows: int, p: int) -> int:
    return min(n_rows, max(thresholds.SEARCHED_ROWS, thresholds.SEARCHED_ROWS_PER_FEATURE * p))


def seconds_for_one(n_rows: int, p: int) -> float:
    """A rough model of the time that one fit in a batch takes on one core."""
    row_steps = (2 * default_starts(p) + 100) * _searched_rows(n_rows, p) + 20 * n_rows
    return 4e-4 + 1e-9 * row_steps * (
        20 + 2 * p if p <= thresholds.FEW_FEATURES else 12 * p + p * p / 6
    )


@dataclass(frozen=True)
class Search:
    curve: Biweight
    n_starts: int
    tol: float
    max_iter: int

    def run(self, rows: Floats, rng: np.random.Generator) -> SEstimates:
        """The S-estimates of samples of shape (B, n, p). All get the same search."""
        _, n, p = rows.shape
        n_searched = _searched_rows(n, p)
        subsets = rng.random((self.n_starts, n_searched)).argsort(axis=1) <= p
        each = max(
            (self.n_starts + 6)
            * max(n_searched, p * p)
            * (1 if p <= thresholds.FEW_FEATURES else p),
            n * p,
        )
        step = max(2 * _BATCH_FLOATS // each, 1)
        parts = [self._run(rows[i : i + step], subsets) for i in range(0, len(rows), step)]
        return SEstimates(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _run(self, rows: Floats, subsets: Bools) -> SEstimates:
        z, origins, to_user, boxed = _standardise(rows)
        n, b0 = z.shape[1], self.curve.b0
        # Ordering the rows by an affine invariant makes the random starts, and the subset that
        # a large sample is searched on, independent of the user's row order and coordinates.
        order = np.lexsort([boxed, _classical_distances(z)], axis=-1)
        chosen = order[:, np.linspace(0, n - 1, subsets.shape[1]).round().astype(int)]
        searched = Samples.of(np.take_along_axis(z, chosen[..., None], axis=1))

        starts = _starts(searched, np.take_along_axis(boxed, chosen, axis=1), subsets)
        fits = searched.weighted_fits(starts)
        medians = _half_point(searched.distances(fits))[..., 0]
        fits = fits.scaled(np.where(medians > 0, medians, 1) / special.chdtri(searched.p, 0.5))
        fits, exact_fit = self._narrow(searched, fits, b0)

        whole = searched if searched.n == n else Samples.of(z)
        if whole is not searched:
            fits = converge(
                whole, fits, self.curve, b0, thresholds.ROUGH_TOL, thresholds.ROUGH_STEPS
            )[0]
        fits, steps, converged = self._finish(whole, fits, b0)

        found = np.isfinite(fits.log_dets[:, 0])
        covariances = to_user.mT @ fits.covariances[:, 0] @ to_user * found[:, None, None]
        return SEstimates(
            (origins + fits.locations @ to_user)[:, 0],
            (covariances + covariances.mT) / 2,
            np.maximum(Samples(z, None).distances(fits)[:, 0], 0),
            found,
            exact_fit | ~found,
            steps,
            converged,
        )

    def _narrow(self, samples: Samples, fits: Candidates, b0: float) -> tuple[Candidates, Bools]:
        """The few best distinct fits, roughly converged, and whether any start collapsed."""
        fits = reweight(samples, fits, self.curve, b0)
        alive = np.isfinite(fits.log_dets)
        fits = reweight(samples, fits, self.curve, b0)
        exact_fit = (alive & np.isinf(fits.log_dets)).any(axis=1)

        def roughly(samples: Samples, fits: Candidates) -> Candidates:
            return converge(
                samples, fits, self.curve, b0, thresholds.ROUGH_TOL, thresholds.ROUGH_STEPS
            )[0]

        finalists = fits.best(thresholds.FINALISTS)
        best = roughly(samples, finalists)
        # Fits that are on their way to collapse rank first, and crowd out the local minima.
        collapsed = np.isfinite(finalists.log_dets) & np.isinf(best.log_dets)
        crowded = np.asarray(collapsed.any(axis=1))
        if crowded.any():
            everything = roughly(samples.select(crowded), fits.select(crowded))
            best.put(crowded, _distinct(everything).best(thresholds.FINALISTS))
        return _distinct(best).best(thresholds.WINNERS), exact_fit | crowded

    def _finish(
        self, samples: Samples, fits: Candidates, b0: float
    ) -> tuple[Candidates, Ints, Bools]:
        n_alive = max(np.isfinite(fits.log_dets).sum(axis=1).max(), 1)
        fits, steps, converged = converge(
            samples, fits.best(n_alive), self.curve, b0, self.tol, self.max_iter
        )
        return fits.best(1), steps, converged


def _standardise(rows: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Rows z whose bulk is near 0 with spread near 1, however far or correlated the rest.

    Returns z, the origins and matrices with ``rows = origin + z @ matrix``, and each row's
    largest coordinate in robust units.
    """
    directions, origins, units, boxed = clipped_directions(rows)
    spread = directions.mT @ directions / rows.shape[1]
    factors = whiten(spread)[0]
    z = np.clip((rows - origins) / units, -_FARTHEST, _FARTHEST) @ factors
    return z, origins, factors.mT @ spread * units, boxed


def _classical_whitening(rows: Floats) -> Floats:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return centred @ whiten(centred.mT @ centred)[0]


def _classical_distances(rows: Floats) -> Floats:
    """Rounded, so that rows which tie keep doing so under rounding error."""
    return squared_lengths(_classical_whitening(rows)).round(11)


def _half_point(scores: Floats) -> Floats:
    middle = scores.shape[-1] // 2
    return np.partition(scores, middle, axis=-1)[..., middle, None]


def _starts(samples: Samples, boxed: Floats, subsets: Bools) -> Floats:
    """Weights of shape (B, starts, n): all rows, five central halves, and the random subsets.

    A cluster of outliers shows in the direction of skewness, or of least or greatest kurtosis.
    """
    whitened = _classical_whitening(samples.rows)
    lengths = squared_lengths(whitened)
    pulled = whitened * lengths[..., None]
    axes = np.linalg.eigh(pulled.mT @ whitened)[1]
    directions = np.stack([pulled.sum(axis=1), axes[..., 0], axes[..., -1]], axis=1)
    projections = directions @ whitened.mT
    outlying = np.abs(projections - np.median(projections, axis=-1, keepdims=True))
    scores = np.concatenate([outlying, lengths[:, None], boxed[:, None]], axis=1)
    kept = (samples.n + samples.p + 1) // 2 - 1
    halves = scores <= np.partition(scores, kept, axis=-1)[..., kept, None]
    random = np.broadcast_to(subsets, (len(scores), *subsets.shape))
    return np.concatenate([np.ones_like(halves[:, :1]), halves, random], axis=1).astype(float)


def _distinct(fits: Candidates) -> Candidates:
    """Rank last each fit that has reached the same minimum as the one before it."""
    fits = fits.best(fits.log_dets.shape[1])
    earlier, later = (
        Candidates(*(a[:, part] for a in fits)) for part in (slice(-1), slice(1, None))
    )
    later.log_dets[separation(earlier, later) < thresholds.SAME_MINIMUM] = np.inf
    return fits
