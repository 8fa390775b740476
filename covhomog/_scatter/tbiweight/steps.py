"""The reweighting step of the S-estimator, for a batch of samples with several fits each."""

from typing import NamedTuple

import numpy as np

from covhomog._scatter.tbiweight import thresholds
from covhomog._scatter.tbiweight.curve import Biweight
from covhomog._statistics.linalg import product_places, quadratic_terms, trace, vech_indices, whiten
from covhomog._typing import Bools, Floats, Ints

# The rows are standardised, so a fit this much narrower than they are has collapsed.
_COLLAPSED_PRECISION = 1e11
_ROUNDING = 1e-14  # in a covariance of standardised rows
_MOST_TERMS = 2**22


class Candidates(NamedTuple):
    """Each array starts with the axes (sample, start)."""

    locations: Floats
    covariances: Floats
    precisions: Floats
    log_dets: Floats  # +inf for a fit that is singular, so that it ranks last

    def best(self, count: int) -> "Candidates":
        order = np.argsort(self.log_dets, axis=1, kind="stable")[:, :count]
        samples = np.arange(len(order))[:, None]
        return Candidates(*(array[samples, order] for array in self))

    def select(self, samples: Ints | Bools) -> "Candidates":
        return Candidates(*(array[samples] for array in self))

    def put(self, samples: Ints | Bools, other: "Candidates") -> None:
        for array, new in zip(self, other, strict=True):
            array[samples] = new

    def scaled(self, factors: Floats) -> "Candidates":
        matrix_factors = factors[..., None, None]
        return Candidates(
            self.locations,
            self.covariances * matrix_factors,
            self.precisions / matrix_factors,
            self.log_dets + self.locations.shape[-1] * np.log(factors),
        )


class Samples:
    """Standardised samples of shape (B, n, p).

    Weighted moments and squared distances are both linear in a row's terms (1, z, z z'). With
    few features the terms are kept, and one matrix product then serves all of a sample's fits.
    """

    def __init__(self, rows: Floats, terms: Floats | None) -> None:
        self.rows, self.terms = rows, terms
        _, self.n, self.p = rows.shape
        first, second = vech_indices(self.p)
        self.entries = first * self.p + second
        self.doubled = np.where(first == second, 1.0, 2.0)
        self.term_of = product_places(self.p)

    @classmethod
    def of(cls, rows: Floats) -> "Samples":
        _, n, p = rows.shape
        if p > thresholds.FEW_FEATURES or n * p * p > _MOST_TERMS:
            return cls(rows, None)
        return cls(rows, quadratic_terms(rows))

    def select(self, samples: Ints | Bools) -> "Samples":
        return Samples(self.rows[samples], None if self.terms is None else self.terms[samples])

    def weighted_fits(self, weights: Floats) -> Candidates:
        """The weighted means and covariances, for weights of shape (B, starts, n)."""
        if self.terms is not None:
            sums = weights @ self.terms
            sums /= np.maximum(sums[..., :1], 1e-300)
            locations = sums[..., 1 : 1 + self.p]
            covariances = sums.take(self.term_of, axis=-1)
            covariances -= locations[..., :, None] * locations[..., None, :]
        else:
            shares = weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
            locations = shares @ self.rows
            centred = self.rows[:, None] - locations[:, :, None]
            centred *= np.sqrt(shares)[..., None]
            covariances = centred.mT @ centred
        factors, log_dets = whiten(covariances)
        precisions = factors @ factors.mT
        singular = np.isinf(log_dets) | (trace(precisions) > _COLLAPSED_PRECISION)
        if np.count_nonzero(singular):
            log_dets[singular], precisions[singular] = np.inf, 0
        return Candidates(locations, covariances, precisions, log_dets)

    def distances(self, fits: Candidates) -> Floats:
        """Squared distances of shape (B, starts, n). They are 0 for a singular fit."""
        if self.terms is None:
            centred = self.rows[:, None] - fits.locations[:, :, None]
            return np.einsum("...i,...i->...", centred @ fits.precisions, centred)
        pulled = np.vecdot(fits.precisions, fits.locations[..., None, :])
        constant = np.vecdot(pulled, fits.locations)
        quadratic = (
            fits.precisions.reshape(*constant.shape, -1).take(self.entries, -1) * self.doubled
        )
        return np.concatenate([constant[..., None], -2 * pulled, quadratic], -1) @ self.terms.mT


def reweight(samples: Samples, fits: Candidates, curve: Biweight, b0: float) -> Candidates:
    """One majorise-minimise step, after which mean ρ ≤ b0. Later steps lower the determinant.

    ρ is concave in d², so its tangent bounds it. Under the tangent's constraint the smallest
    determinant belongs to a multiple of the weighted covariance matrix.
    """
    squared = samples.distances(fits)
    rho, weights = curve.rho_and_weight(squared)
    used = np.vecdot(weights, squared)
    # A poor start can leave the tangent no room. Then grow the fit and try again.
    allowed = np.maximum(used + 2 * (samples.n * b0 - rho.sum(axis=-1)), used / 4)
    new = samples.weighted_fits(weights)
    total = samples.p * weights.sum(axis=-1)
    dead = np.isinf(fits.log_dets + new.log_dets) | (allowed <= 0)
    if np.count_nonzero(dead):
        new.log_dets[dead], total[dead], allowed[dead] = np.inf, 1, 1
    return new.scaled(total / allowed)


def separation(first: Candidates, second: Candidates) -> Floats:
    """How far apart two fits are, relative to the first one's spread."""
    gaps = (second.covariances - first.covariances) @ first.precisions
    shifts = second.locations - first.locations
    squared = np.einsum("...ij,...ji->...", gaps, gaps)
    squared += np.einsum("...i,...ij,...j->...", shifts, first.precisions, shifts)
    return np.sqrt(np.abs(squared))


def converge(
    samples: Samples, fits: Candidates, curve: Biweight, b0: float, tol: float, max_iter: int
) -> tuple[Candidates, Ints, Bools]:
    """Step until no fit of a sample moves by `tol`.

    Returns the fits, and for each sample the steps taken and whether it converged.
    """
    result = Candidates(*(array.copy() for array in fits))
    active = np.arange(len(fits.log_dets))
    steps, converged = np.full(len(active), max_iter), np.ones(len(active), dtype=bool)
    for step in range(1, max_iter + 1):
        before, fits = fits, reweight(samples, fits, curve, b0)
        moved = separation(before, fits) - _ROUNDING * trace(fits.precisions)
        done = np.asarray(((moved < tol) | np.isinf(fits.log_dets)).all(axis=1))
        # Setting finished samples aside costs a copy, so it waits until they are a quarter.
        if 4 * np.count_nonzero(done) >= len(active) or step == max_iter:
            result.put(active, fits)
            steps[active], converged[active] = step, done
            if done.all():
                break
            active, samples, fits = active[~done], samples.select(~done), fits.select(~done)
    return result, steps, converged
