"""The cells' means, the hypotheses about them, and each method's criterion.

A hypothesis is A M T' = 0, where M has a row of means for each cell.
"""

from collections.abc import Hashable
from functools import reduce
from itertools import combinations, islice, product
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, special

from covhomog._core.linalg import pool, squared_lengths, trace, whiten
from covhomog._core.samples import split_groups
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._notes import as_typed, count, quote_all
from covhomog._typing import Floats
from covhomog.exceptions import InsufficientDataError


class Hypothesis(NamedTuple):
    between: Floats  # A, with a column for each cell
    within: Floats  # T, with a column for each feature in standard units


def contrasts(n: int) -> Floats:
    return linalg.helmert(n)


def _average(n: int) -> Floats:
    return np.full((1, n), 1 / n)


def factor_levels(data: GroupedData) -> list[list[Hashable]]:
    """Each factor's levels. Every combination of them must occur."""
    if len(data.design.factors) == 1:
        return [data.labels]
    cells: list[Any] = data.labels
    levels = [list(dict.fromkeys(column)) for column in zip(*cells, strict=True)]
    n_empty = prod(map(len, levels)) - data.n_groups
    if n_empty:
        present = set(data.labels)
        empty = islice((cell for cell in product(*levels) if cell not in present), 8)
        raise InsufficientDataError(
            f"Main effects and interactions need rows in every cell, and {count(n_empty, 'cell')} "
            f"of {quote_all(factor_names(data))} had none: {quote_all(empty)}. Merge levels, leave "
            "a factor out, or join the factors into one column to compare the cells that occur."
        )
    return levels


def factor_names(data: GroupedData) -> list[str]:
    names = data.design.factors
    unnamed = ["group"] if len(names) == 1 else [f"factor {j + 1}" for j in range(len(names))]
    return [
        blank if name is None else as_typed(name)
        for name, blank in zip(names, unnamed, strict=True)
    ]


def effects(data: GroupedData, within: bool) -> dict[str, Hypothesis]:
    """Each main effect and interaction. They compare unweighted averages of the cells' means."""
    levels, names = factor_levels(data), factor_names(data)
    cells: list[Any] = data.labels if len(levels) > 1 else [(label,) for label in data.labels]
    place = {cell: index for index, cell in enumerate(product(*levels))}
    columns = [place[cell] for cell in cells]
    varying = [j for j, each in enumerate(levels) if len(each) > 1]

    def between(chosen: tuple[int, ...]) -> Floats:
        parts: list[Any] = [
            (contrasts if j in chosen else _average)(len(each)) for j, each in enumerate(levels)
        ]
        return reduce(np.kron, parts)[:, columns]

    terms = {
        ":".join(names[j] for j in chosen): between(chosen)
        for size in range(1, len(varying) + 1)
        for chosen in combinations(varying, size)
    }
    p = data.n_features
    if not within:
        return {name: Hypothesis(a, np.eye(p)) for name, a in terms.items()}
    units = data.units / data.units.max()  # repeated measures share the user's unit
    found = {name: Hypothesis(a, _average(p) * units) for name, a in terms.items()}
    found["within"] = Hypothesis(between(()), contrasts(p) * units)
    return found | {
        f"{name}:within": Hypothesis(a, contrasts(p) * units) for name, a in terms.items()
    }


class CellMoments(NamedTuple):
    means: Floats  # (B, k, p), in standard units
    covariances: Floats  # (B, k, p, p), unbiased
    # With clusters or weights: the covariance of the model's coefficients, (B, m, p, m, p). The
    # `covariances` are then N_g times that of a group's mean.
    sandwich: Floats | None = None


class MeansModel:
    """The means are a linear map L of the rows, so their covariance is Σ (L_g L_g') ⊗ S_g."""

    def __init__(self, data: GroupedData) -> None:
        self.data, self.dfs = data, data.residual_dfs
        means = data.means / data.units  # "within" needs their own origin
        self.observed = self.of_rows = CellMoments(means[None], data.standard_covariances[None])
        # Entry (g, h) is the covariance of two groups' estimated variances, on the scale of 1 / df.
        self.inverse_dfs = np.diag(1 / self.dfs)
        adjustment, k = data.design.adjustment, data.n_groups
        self.shifts = np.zeros((k, 0)) if adjustment is None else adjustment.shifts
        self.grams = np.zeros((k, 0, 0))
        if adjustment is not None:
            parts = zip(
                split_groups(adjustment.basis, data.sizes), data.in_memory("").cells, strict=True
            )
            self.grams = np.array([q.T @ (group.weights[:, None] * q) for q, group in parts])
        values, vectors = np.linalg.eigh(self.grams)
        self._gram_roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]

    def roots(self, between: Floats) -> Floats:
        """For each group, U with U U' = A L_g L_g' A', of shape (k, rows of A, 1 + slopes)."""
        own = (between / np.sqrt(self.data.sizes)).T[..., None]
        return np.concatenate([own, between @ self.shifts @ self._gram_roots], axis=-1)

    @property
    def to_means(self) -> Floats:
        """From the m coefficients, of the groups and then the slopes, to the adjusted means."""
        return np.hstack([np.diag(self.data.sizes**-0.5), -self.shifts])

    def flips(self, data: GroupedRows) -> "Flips":
        return SignFlips(self, data)


class Flips(Protocol):
    def draw(self, rng: np.random.Generator, size: int) -> CellMoments: ...


class SignFlips:
    """The wild bootstrap: each residual gets a random sign, and the model is fitted again."""

    def __init__(self, model: MeansModel, data: GroupedRows) -> None:
        self.model, self.sizes = model, data.sizes
        residuals = data.pooled_residuals()
        adjustment = data.design.adjustment
        basis = np.empty((data.n_rows, 0)) if adjustment is None else adjustment.basis
        design = np.column_stack([np.ones(data.n_rows), basis])
        terms = (design[:, :, None] * residuals[:, None]).reshape(data.n_rows, -1)
        self.terms = split_groups(terms, self.sizes)
        self.products = np.array([d.T @ d for d in split_groups(residuals, self.sizes)])

    def draw(self, rng: np.random.Generator, size: int) -> CellMoments:
        signs = rng.integers(2, size=(size, self.sizes.sum(), 1)) * 2.0 - 1
        return self.moments(signs)

    def moments(self, signs: Floats) -> CellMoments:
        model, p = self.model, self.products.shape[-1]
        pairs = zip(split_groups(signs, self.sizes), self.terms, strict=True)
        sums = np.stack([s[..., 0] @ terms for s, terms in pairs], axis=1)
        sums = sums.reshape(*sums.shape[:2], -1, p)
        totals, pulls = sums[:, :, :1], sums[:, :, 1:]
        slopes = pulls.sum(axis=1, keepdims=True)
        products = self.products - totals.mT @ totals / self.sizes[:, None, None]
        products += slopes.mT @ (model.grams @ slopes - pulls) - pulls.mT @ slopes
        means = totals[:, :, 0] / self.sizes[:, None] - model.shifts @ slopes[:, 0]
        return CellMoments(means, products / model.dfs[:, None, None])


UNPOOLED = ("zhang", "johansen")
CLASSICAL = ("pillai", "wilks", "hotelling_lawley", "roy")


class FTest(NamedTuple):
    criterion: Floats
    statistic: Floats  # infinite where a matrix is singular
    df1: Floats
    df2: Floats

    @property
    def pvalue(self) -> Floats:
        return special.fdtrc(self.df1, self.df2, self.statistic)


def f_test(method: str, model: MeansModel, moments: CellMoments, hypothesis: Hypothesis) -> FTest:
    q = len(hypothesis.between) * len(hypothesis.within)
    if method in CLASSICAL:
        roots = pooled_roots(model, moments, hypothesis)
        found = _classical(
            method, roots, len(hypothesis.between), len(hypothesis.within), model.dfs.sum()
        )
    else:
        w, a = _wald(model, moments, hypothesis)
        if method == "johansen":
            found = w, w / (q + 2 * a - 6 * a / (q + 2)), q, q * (q + 2) / (3 * a)
        else:
            d = q * (q + 1) / (2 * a)
            found = w, w * (d - q + 1) / (q * d), q, d - q + 1
    return FTest(*np.broadcast_arrays(*found))


def _wald(model: MeansModel, moments: CellMoments, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
    """W, and the A that measures how uncertain its weights are."""
    (between, within), roots = hypothesis, model.roots(hypothesis.between)
    used = np.flatnonzero(roots.any(axis=(1, 2)))
    roots, covariances = roots[used], within @ moments.covariances[:, used] @ within.T
    (batch, k, t, _), (_, a, r) = covariances.shape, roots.shape
    spread_out = (roots[None, :, :, :, None] * covariances.reshape(batch, k, 1, 1, t * t)).swapaxes(
        2, 3
    )
    variance = roots.swapaxes(0, 1).reshape(a, k * r) @ spread_out.reshape(batch, k * r, -1)
    variance = variance.reshape(batch, a, a, t, t).swapaxes(2, 3)
    factor, log_dets = whiten(variance.reshape(batch, a * t, a * t))
    gaps = (between @ moments.means @ within.T).reshape(batch, 1, a * t)
    root = factor
    if moments.sandwich is not None:
        root, log_dets = whiten(
            _contrast_variance(moments.sandwich, between @ model.to_means, within)
        )
    w = np.where(np.isfinite(log_dets), squared_lengths((gaps @ root)[:, 0]), np.inf)
    # Ω_g has the nonzero eigenvalues of (U ⊗ I)' V⁻¹ (U ⊗ I) (I ⊗ S_g).
    half = roots.mT.reshape(k * r, a) @ factor.reshape(batch, a, -1)
    half = half.reshape(batch, k, r * t, a * t)
    omega = ((half @ half.mT).reshape(batch, k, r * t * r, t) @ covariances).reshape(
        batch, k, r * t, -1
    )
    squares, traces = np.einsum("bgij,bgji->bg", omega, omega), trace(omega)
    inverses = model.inverse_dfs[np.ix_(used, used)]
    total = squares @ inverses.diagonal() + np.vecdot(traces @ inverses, traces)
    # The Ω_g sum to I, which gives Σ tr Ω_g Ω_h over the pairs of groups that may share clusters.
    shared = np.vecdot(traces @ (inverses - np.diag(inverses.diagonal())), traces)
    pairs = np.maximum(traces.sum(axis=1) ** 2 - squared_lengths(traces), 1e-300)
    total += shared / pairs * (a * t - squares.sum(axis=1))
    return w, np.maximum(total / 2, 1e-300)


def _contrast_variance(sandwich: Floats, between: Floats, within: Floats) -> Floats:
    """(A ⊗ T) V (A ⊗ T)', for V of shape (B, m, p, m, p)."""
    used = np.flatnonzero(between.any(axis=0))
    both = np.kron(between[:, used], within)
    part = sandwich[:, used[:, None], :, used].transpose(2, 0, 3, 1, 4)
    return both @ part.reshape(len(sandwich), both.shape[1], -1) @ both.T


def pooled_roots(model: MeansModel, moments: CellMoments, hypothesis: Hypothesis) -> Floats:
    """The eigenvalues of E⁻¹ H that can be positive, from the largest down."""
    (between, within), roots = hypothesis, model.roots(hypothesis.between)
    flat = roots.swapaxes(0, 1).reshape(len(between), -1)
    error = within @ pool(moments.covariances, model.dfs) @ within.T * model.dfs.sum()
    gaps = whiten(flat @ flat.T)[0].T @ between @ moments.means @ within.T @ whiten(error)[0]
    return np.linalg.svd(gaps, compute_uv=False) ** 2


def partial_eta_squared(model: MeansModel, hypothesis: Hypothesis) -> float:
    """Pillai's trace over its largest possible value."""
    roots = pooled_roots(model, model.of_rows, hypothesis)
    return float(np.mean(roots / (1 + roots)))


def _classical(method: str, roots: Floats, a: int, t: int, df: float) -> tuple[Any, ...]:
    """The criterion, its F and that F's degrees of freedom, for a contrasts of t variables."""
    s, wider = min(a, t), max(a, t)
    if method == "pillai":
        criterion, df1, df2 = np.sum(roots / (1 + roots), axis=-1), a * t, s * (df - t + s)
        ratio = criterion / np.sum(1 / (1 + roots), axis=-1)
    elif method == "wilks":  # Rao's approximation
        power = np.sqrt(((a * t) ** 2 - 4) / (a * a + t * t - 5)) if a * a + t * t > 5 else 1.0
        logs = np.log1p(roots).sum(axis=-1)
        criterion, df1, df2 = np.exp(-logs), a * t, (df - (t - a + 1) / 2) * power - a * t / 2 + 1
        ratio = np.expm1(logs / power)
    elif method == "hotelling_lawley":
        criterion, df1, df2 = roots.sum(axis=-1), a * t, s * (df - t - 1) + 2
        ratio = criterion / s
    else:
        criterion, df1, df2 = roots[..., 0], wider, df - wider + a
        ratio = criterion
    return criterion, ratio * df2 / df1, df1, df2
