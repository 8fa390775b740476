"""Friedman's (1989) regularised discriminant analysis."""

from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv

from covhomog._core.linalg import squared_lengths
from covhomog._data.grouped import GroupedRows
from covhomog._diagnostics.spellings import find_group_spellings
from covhomog._reading.log import note_reading
from covhomog._utils.blocks import group_positions
from covhomog._utils.docstrings import with_shared_text
from covhomog._utils.notes import Notes
from covhomog._utils.options import (
    check_count,
    check_memory,
    check_seed,
    is_integer,
    make_generator,
)
from covhomog._utils.state import fresh_fit
from covhomog._utils.typing import Floats, Ints, Seed
from covhomog._utils.words import quote, quote_all
from covhomog.discriminant._training import read_fold_labels, read_new_rows, read_training_rows
from covhomog.exceptions import InsufficientDataError
from covhomog.scatter._groups import check_scatter, group_scatter, is_sample_covariance


class Spectra(NamedTuple):
    values: Floats  # (k, r), before shrinkage
    axes: Floats  # (k, r, r)


# Chosen: a smaller variance, in standard units, is rounding error, and is raised to this.
LEAST_VARIANCE = 1e-12


# From a class and its rows to their location and matrix, or None for the sample's own.
Estimate = Callable[[int, Floats], tuple[Floats, Floats] | None]


class ClassGaussians:
    """The classes' means and sums of products, in standard units. A class may have no rows.

    With more features than rows they are kept in the span of the rows, beyond which every
    matrix is a multiple of I.
    """

    def __init__(
        self, X: Floats, codes: Ints, n_classes: int, estimate: Estimate | None = None
    ) -> None:
        self.sizes = np.bincount(codes, minlength=n_classes)
        self.dfs = np.maximum(self.sizes - 1, 0)
        self.origin, spans = X[0].copy(), np.ptp(X, axis=0)
        self.varying = spans > 0
        spans, positions = spans[self.varying], group_positions(codes, n_classes)
        side = len(spans) if estimate else min(len(X), len(spans))
        check_memory(3 * n_classes * side**2, "The classes' matrices", "Use fewer features.")
        z = (X - self.origin)[:, self.varying] / spans
        groups = [z[rows] for rows in positions]
        means = np.array([group.sum(axis=0) / max(len(group), 1) for group in groups])
        # Rows whose products are each class's sums of products.
        roots = [group - mean for group, mean in zip(groups, means, strict=True)]
        for g, rows in enumerate(positions) if estimate else ():
            if estimate and (found := estimate(g, X[rows][:, self.varying])):
                means[g] = (found[0] - self.origin[self.varying]) / spans
                roots[g] = np.linalg.cholesky(found[1] / np.outer(spans, spans) * self.dfs[g]).T
        squares = sum(np.sum(d**2, axis=0) for d in roots) / max(self.dfs.sum(), 1)
        # A feature that is constant within the classes is measured by its range.
        deviations = np.sqrt(np.where(squares > 1e-28, squares, 1))
        self.units, self.p = spans * deviations, len(deviations)
        self.basis = np.linalg.qr((z / deviations).T)[0] if self.p > side else None
        self.means = self._in_span(means / deviations)
        self.products = np.array([d.T @ d for d in (self._in_span(d / deviations) for d in roots)])

    @property
    def locations(self) -> Floats:
        """The classes' centres, in the user's units."""
        centres = np.tile(self.origin, (len(self.sizes), 1))
        centres[:, self.varying] += self.units * (
            self.means if self.basis is None else self.means @ self.basis.T
        )
        return centres

    def _in_span(self, z: Floats) -> Floats:
        return z if self.basis is None else z @ self.basis

    def spectra(self, pooling: float) -> Spectra:
        """The classes' eigensystems, for every shrinkage. A class of one row gets the pooled."""
        shares = np.where(self.dfs > 0, pooling, 1.0)[: 1 if pooling == 1 else None, None, None]
        products, dfs = self.products[: len(shares)], self.dfs[: len(shares), None, None]
        mixed = (1 - shares) * products + shares * self.products.sum(axis=0)
        values, axes = np.linalg.eigh(
            mixed / np.maximum((1 - shares) * dfs + shares * self.dfs.sum(), 1e-300)
        )
        shape = self.products.shape
        return Spectra(np.broadcast_to(values, shape[:2]), np.broadcast_to(axes, shape))

    def log_densities(self, X: Floats, spectra: Spectra, shrinkages: Floats) -> Floats:
        """The log densities up to a constant, of shape (shrinkages, rows, classes)."""
        z = (X - self.origin)[:, self.varying] / self.units
        inside = self._in_span(z)
        outside, n_outside = np.zeros(len(z)), self.p - inside.shape[1]
        if self.basis is not None:
            outside = squared_lengths(z - inside @ self.basis.T)
        result = np.full((len(shrinkages), len(z), len(self.sizes)), -np.inf)
        for g in np.flatnonzero(self.sizes):
            floor = shrinkages * spectra.values[g].sum() / max(self.p, 1)
            variances = np.outer(1 - shrinkages, spectra.values[g]) + floor[:, None]
            variances, floor = (np.maximum(v, LEAST_VARIANCE) for v in (variances, floor))
            distances = (1 / variances) @ (((inside - self.means[g]) @ spectra.axes[g]) ** 2).T
            # Without shrinkage the classes share the same vast term outside, which says nothing.
            distances += np.outer(np.where(floor > LEAST_VARIANCE, 1 / floor, 0), outside)
            log_dets = np.log(variances).sum(axis=1) + n_outside * np.log(floor)
            result[:, :, g] = -(distances + log_dets[:, None]) / 2
        return result


# Chosen (recheck with benchmarks/discriminant.py): the values that "auto" tries. Ties go to the
# earlier, which is the simpler model. With many classes, a little pooling already counts for much.
POOLINGS = 1.0, 0.65, 0.35, 0.15, 0.05, 0.0
SHRINKAGES = 0.9, 0.6, 0.3, 0.1, 0.02, 0.0
# Chosen: what "auto" takes where the classes are too small to cross-validate.
UNTRIED_POOLING, UNTRIED_SHRINKAGE = 1.0, 0.6


@with_shared_text
class RegularizedDiscriminantAnalysis(ClassifierMixin, BaseEstimator):
    """Friedman's classifier between LDA and QDA, which pools as much as the data ask for.

    Each class's covariance matrix is drawn towards the pooled one, and then towards a multiple of
    the identity. The features are first divided by their pooled standard deviations, so their
    units don't matter. It fits where QDA cannot: a tiny or singular class, constant columns, or
    more features than rows.

    Parameters
    ----------
    pooling : float in [0, 1] or "auto", default="auto"
        1 gives every class the pooled matrix, as LDA does. 0 gives each its own, as QDA does.
    shrinkage : float in [0, 1] or "auto", default="auto"
        The weight of the identity. "auto", for either parameter, tries six values and takes those
        with the best cross-validated Brier score.
    priors : array-like of shape (n_classes,) or None, default=None
        The classes' probabilities, in the order of ``classes_``. None means their shares of the
        rows.
    scatter : estimator or None, default=None
        What estimates each class's centre and matrix: anything whose ``fit`` sets ``location_`` and
        ``covariance_``, such as `TBiweightS`. None means the sample's own, which a class also gets,
        with a warning, where the estimator fails on it.
    cv : int, splitter or iterable of splits, default=5
        A number means so many stratified folds. A class with fewer rows is always trained on.
    random_state : int, Generator, RandomState or None, default=None
        Shuffles the rows before they are split into a number of folds. None keeps their order.
        It also seeds `scatter`, unless that has a seed of its own.

    Attributes
    ----------
    pooling_, shrinkage_ : float
        The values that were used.
    cv_results_ : DataFrame or None
        Each `pooling` and `shrinkage` that was tried, with its `brier` score (smaller is better)
        and `accuracy`. None where nothing was chosen.
    classes_ : ndarray of shape (n_classes,)
        The class labels.
    priors_ : ndarray of shape (n_classes,)
        The classes' probabilities.
    means_ : ndarray of shape (n_classes, n_features)
        The classes' means, or the scatter estimator's locations.
    {notes}
    {features}

    See Also
    --------
    AdaptiveDiscriminantAnalysis : Chooses between LDA and QDA by a test.
    check_homogeneity : How the classes' matrices differ.

    References
    ----------
    {Friedman 1989}

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn.model_selection import train_test_split
    >>> from covhomog import RegularizedDiscriminantAnalysis
    >>> X, new_X, y, new_y = train_test_split(*load_digits(return_X_y=True), random_state=0)
    >>> RegularizedDiscriminantAnalysis().fit(X, y).score(new_X, new_y) > 0.97
    True
    """

    __metadata_request__fit: ClassVar = {"clusters": False}

    feature_names_in_: np.ndarray
    n_features_in_: int
    classes_: np.ndarray
    priors_: Floats
    pooling_: float
    shrinkage_: float
    cv_results_: pd.DataFrame | None
    means_: Floats
    notes_: list[str]

    def __init__(
        self,
        *,
        pooling: float | Literal["auto"] = "auto",
        shrinkage: float | Literal["auto"] = "auto",
        priors: Any = None,
        scatter: Any = None,
        cv: Any = 5,
        random_state: Seed = None,
    ) -> None:
        self.pooling = pooling
        self.shrinkage = shrinkage
        self.priors = priors
        self.scatter = scatter
        self.cv = cv
        self.random_state = random_state

    def fit(self, X: Any, y: Any, *, clusters: Any = None) -> Self:
        """Choose the two parameters where they are "auto", and fit the classes.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,)
            The class of each row.
        clusters : array-like of shape (n_samples,), default=None
            Rows with one label stay in one fold, so that none is judged by its own kin. A
            splitter gets them as its ``groups``.

        Returns
        -------
        self
            The fitted classifier.
        """
        notes = Notes()
        with fresh_fit(self):
            poolings = _candidates("pooling", self.pooling, POOLINGS)
            shrinkages = _candidates("shrinkage", self.shrinkage, SHRINKAGES)
            check_seed(self.random_state)
            check_scatter(self.scatter)
            clusters = None if clusters is None else read_fold_labels(X, clusters)
            X, y, data, log = read_training_rows(self, X, y)
            note_reading(data, log, notes)
            notes.entries += find_group_spellings(data.labels)
            if data.n_groups < 2:
                raise ValueError(f"y has only 1 class, {quote(data.labels[0])}. Pass at least 2.")
            self.classes_, self.priors_ = np.unique(y), self._read_priors(data.sizes)
            estimate = self._estimator(data, notes)
            self._choose(data, y, clusters, poolings, shrinkages, estimate, notes)
            self._gaussians_ = ClassGaussians(X, data.codes, data.n_groups, estimate)
            self.means_ = self._gaussians_.locations if estimate else data.without_matrices().means
            self._spectra_ = self._gaussians_.spectra(self.pooling_)
            if not self._gaussians_.varying.all():
                constant = (data.features[j] for j in np.flatnonzero(~self._gaussians_.varying))
                notes.add(f"Constant columns have no say in the result: {quote_all(constant)}.")
            self.notes_ = notes.texts
            notes.emit()
        return self

    def _estimator(self, data: GroupedRows, notes: Notes) -> Estimate | None:
        if is_sample_covariance(self.scatter):
            return None
        plug_in, rng = group_scatter(self.scatter), make_generator(self.random_state)

        def estimate(g: int, rows: Floats) -> tuple[Floats, Floats] | None:
            if len(rows) < 2 or not rows.size:
                return None
            p, label = rows.shape[1], data.labels[g]
            names: list[Any] = data.features if p == data.n_features else list(range(p))
            one = GroupedRows.of(
                [label], names, data.design, rows, np.zeros(len(rows), dtype=np.intp)
            )
            try:
                plug_in.require(one)
                fits = plug_in.fit_groups(one, rng, Notes())
            except InsufficientDataError as error:
                notes.warn(
                    "scatter failed",
                    f"{plug_in.name} could not be fitted to class {quote(label)}, or to a fold of "
                    "it, so its sample mean and covariance were used.",
                    error._cause or str(error),
                    subject=label,
                )
                return None
            return rows[0] - fits.residuals[0], fits.covariances[0]

        return estimate

    def _read_priors(self, sizes: Ints) -> Floats:
        priors = np.asarray(sizes if self.priors is None else self.priors, dtype=float)
        if priors.shape != sizes.shape or not ((priors >= 0).all() and 0 < priors.sum() < np.inf):
            raise ValueError(
                f"priors must hold a probability for each of the {len(sizes)} classes, not "
                f"{self.priors!r}."
            )
        if self.priors is not None and not np.isclose(priors.sum(), 1, rtol=0, atol=0.02):
            raise ValueError(f"priors must sum to 1, and these sum to {priors.sum():g}.")
        return priors / priors.sum()

    def _splits(self, data: GroupedRows, y: np.ndarray, clusters: Any) -> list[tuple[Ints, Ints]]:
        if not is_integer(self.cv):
            return _given_splits(self.cv, data.values, y, clusters)
        check_count("cv", self.cv, 2)
        n_folds = min(self.cv, np.sort(data.sizes)[-2])
        if clusters is not None:
            n_folds = min(n_folds, len(pd.unique(clusters)))
        if n_folds < 2:
            return []
        seed = (
            None
            if self.random_state is None
            else int(make_generator(self.random_state).integers(2**31))
        )
        options = {"n_splits": n_folds, "shuffle": seed is not None, "random_state": seed}
        large, every = data.sizes[data.codes] >= n_folds, np.arange(len(y))
        if clusters is not None:  # a small class goes wherever its clusters go
            strata = np.where(large, data.codes, data.sizes.argmax())
            splits = StratifiedGroupKFold(**options).split(every, strata, pd.factorize(clusters)[0])
            return [(train, held) for train, held in splits if len(train) and len(held)]
        rows = every[large]
        splits = StratifiedKFold(**options).split(rows, data.codes[rows])
        return [(np.delete(every, rows[held]), rows[held]) for _, held in splits]

    def _choose(
        self,
        data: GroupedRows,
        y: np.ndarray,
        clusters: Any,
        poolings: Floats,
        shrinkages: Floats,
        estimate: Estimate | None,
        notes: Notes,
    ) -> None:
        self.pooling_ = float(poolings[0] if len(poolings) == 1 else UNTRIED_POOLING)
        self.shrinkage_ = float(shrinkages[0] if len(shrinkages) == 1 else UNTRIED_SHRINKAGE)
        self.cv_results_: pd.DataFrame | None = None
        if len(poolings) * len(shrinkages) == 1:
            return
        splits = self._splits(data, y, clusters)
        if not splits:
            notes.add("The classes are too small to cross-validate, so cautious values were used.")
            return
        totals = np.zeros((2, len(poolings), len(shrinkages)))
        for train, held in splits:
            gaussians = ClassGaussians(
                data.values[train], data.codes[train], data.n_groups, estimate
            )
            rows, codes = data.values[held], data.codes[held]
            for i, pooling in enumerate(poolings):
                densities = gaussians.log_densities(rows, gaussians.spectra(pooling), shrinkages)
                chances = special.softmax(densities + self._log_priors(), axis=-1)
                totals[1, i] += np.sum(chances.argmax(axis=-1) == codes, axis=-1)
                chances[:, np.arange(len(held)), codes] -= 1
                totals[0, i] += np.sum(chances**2, axis=(1, 2))
        brier, accuracy = totals.reshape(2, -1) / sum(len(held) for _, held in splits)
        grid = {
            "pooling": np.repeat(poolings, len(shrinkages)),
            "shrinkage": np.tile(shrinkages, len(poolings)),
        }
        self.cv_results_ = pd.DataFrame({**grid, "brier": brier, "accuracy": accuracy})
        self.pooling_, self.shrinkage_ = (
            float(values[brier.round(10).argmin()]) for values in grid.values()
        )

    def _log_priors(self) -> Floats:
        return np.log(np.maximum(self.priors_, 1e-300))

    def _scores(self, X: Any) -> Floats:
        rows = read_new_rows(self, X)
        densities = self._gaussians_.log_densities(
            rows, self._spectra_, np.array([self.shrinkage_])
        )
        return np.where(self.priors_ > 0, densities[0] + self._log_priors(), -np.inf)

    @with_shared_text
    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row.

        Parameters
        ----------
        {new rows}
        """
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    @with_shared_text
    def predict_proba(self, X: Any) -> Floats:
        """Each row's probability of each class, in the order of ``classes_``.

        Parameters
        ----------
        {new rows}
        """
        return special.softmax(self._scores(X), axis=1)

    @with_shared_text
    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithm of `predict_proba`.

        Parameters
        ----------
        {new rows}
        """
        return special.log_softmax(self._scores(X), axis=1)

    @with_shared_text
    def decision_function(self, X: Any) -> Floats:
        """Each class's log posterior up to a constant, or the log odds for two classes.

        Parameters
        ----------
        {new rows}
        """
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores


def _candidates(name: str, value: object, grid: tuple[float, ...]) -> Floats:
    if isinstance(value, str) and value == "auto":
        return np.array(grid)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f'{name} must be a number from 0 to 1, or "auto", not {value!r}.')
    return np.array([float(value)])


def _given_splits(cv: Any, X: Floats, y: np.ndarray, clusters: Any) -> list[tuple[Ints, Ints]]:
    splitter = check_cv(cv, y, classifier=True)
    splits = list(splitter.split(X, y) if clusters is None else splitter.split(X, y, clusters))
    if not splits:
        raise ValueError(
            "cv gave no splits. A generator is spent after one fit, so pass the splitter itself, "
            "or a list of its splits."
        )
    codes = np.arange(len(y)) if clusters is None else pd.factorize(clusters)[0]
    if clusters is not None and any(
        np.isin(codes[held], codes[train]).any() for train, held in splits
    ):
        raise ValueError(
            "cv puts rows of one cluster on both sides of a split. Pass a number of folds, or a "
            "splitter that takes groups, such as GroupKFold."
        )
    return splits
