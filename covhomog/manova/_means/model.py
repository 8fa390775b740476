"""The cells' means, the hypotheses about them, and each method's criterion.

A hypothesis is A M T' = 0, where M has a row of means for each cell.
"""

from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import combinations, islice, product
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, special

from covhomog._core.linalg import pool, squared_lengths, trace, whiten
from covhomog._core.samples import split_groups
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.relations import SINGULAR, standard_units, to_correlation
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Floats
from covhomog._utils.words import as_typed, count, quote_all
from covhomog.exceptions import InsufficientDataError


class Hypothesis(NamedTuple):
    between: Floats  # A, with a column for each cell
    within: Floats  # T, with a column for each feature in standard units


def contrasts(n: int) -> Floats:
    return linalg.helmert(n)


def _average(n: int) -> Floats:
    return np.full((1, n), 1 / n)


def require_every_cell(data: GroupedData) -> None:
    if len(data.design.factors) == 1:
        return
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


def factor_names(data: GroupedData) -> list[str]:
    names = data.design.factors
    return _distinct(
        names, ["group"] if len(names) == 1 else _numbered("factor", names), ["within"]
    )


def _numbered(word: str, names: Sequence[Hashable]) -> list[str]:
    return [f"{word} {j + 1}" for j in range(len(names))]


def _distinct(names: Sequence[Hashable], unnamed: list[str], taken: list[str]) -> list[str]:
    """The names as text. Any that would be mistaken for another gets its number."""
    typed = [
        blank if name is None else as_typed(name)
        for name, blank in zip(names, unnamed, strict=True)
    ]
    every = [*typed, *taken]
    clash = {a for a in typed if every.count(a) > 1} | {
        a for a in typed if set(a.split(":")) < set(every) and ":" in a
    }
    return [f"{name} ({j + 1})" if name in clash else name for j, name in enumerate(typed)]


def _terms(cells: Sequence[Any], names: list[str]) -> dict[str, Floats]:
    """The contrasts of each main effect and interaction, over fully crossed cells."""
    levels = [list(dict.fromkeys(column)) for column in zip(*cells, strict=True)]
    place = {cell: index for index, cell in enumerate(product(*levels))}
    varying = [j for j, each in enumerate(levels) if len(each) > 1]

    def matrix(chosen: tuple[int, ...]) -> Floats:
        parts: list[Any] = [
            (contrasts if j in chosen else _average)(len(each)) for j, each in enumerate(levels)
        ]
        return reduce(np.kron, parts)[:, [place[cell] for cell in cells]]

    return {
        ":".join(names[j] for j in chosen): matrix(chosen)
        for size in range(1, len(varying) + 1)
        for chosen in combinations(varying, size)
    }


def _measure_terms(data: GroupedData, notes: Notes) -> dict[str, Floats]:
    """The contrasts of the within factors, which are the levels of a column MultiIndex."""
    measures: list[Any] = data.features
    if not data.design.measures:
        return {}
    if (
        not len(set(measures))
        == len(measures)
        == prod(len(set(each)) for each in zip(*measures, strict=True))
    ):
        notes.add(
            "The levels of the columns are not fully crossed, so they have no effects of their "
            'own. "within" compares all the columns.'
        )
        return {}
    names = data.design.measures
    return _terms(
        measures, _distinct(names, _numbered("within", names), ["within", *factor_names(data)])
    )


def effects(data: GroupedData, within: bool, notes: Notes) -> dict[str, Hypothesis]:
    """Each main effect and interaction. They compare unweighted averages of the cells' means."""
    cells = data.labels if len(data.design.factors) > 1 else [(label,) for label in data.labels]
    between, p = _terms(cells, factor_names(data)), data.n_features
    if not within:
        return {name: Hypothesis(a, np.eye(p)) for name, a in between.items()}
    units = data.units / data.units.max()  # repeated measures share the user's unit
    found = {name: Hypothesis(a, _average(p) * units) for name, a in between.items()}
    for measure, t in ({"within": contrasts(p)} | _measure_terms(data, notes)).items():
        found[measure] = Hypothesis(_average(data.n_groups), t * units)
        found |= {f"{name}:{measure}": Hypothesis(a, t * units) for name, a in between.items()}
    return found


def informative_features(data: GroupedData, within: bool) -> list[int]:
    """The features' positions, but for one repeated measure that the others fix.

    That is so for a constant baseline, or for shares of a total. Their contrasts still vary.
    """
    every, pooled = list(range(data.n_features)), data.standard_covariances.sum(axis=0)
    if not within or data.n_features < 2:
        return every
    values, vectors = np.linalg.eigh(to_correlation(pooled))
    relation = vectors[:, 0] / standard_units(pooled)  # this combination is constant in each group
    in_own_units = relation / data.units
    is_contrast = abs(in_own_units.sum()) < np.sqrt(SINGULAR) * np.abs(in_own_units).sum()
    groups_differ = np.ptp(data.standard_means @ relation) > np.sqrt(SINGULAR)
    if not values[0] < SINGULAR < values[1] or is_contrast or groups_differ:
        return every
    return np.delete(every, np.abs(vectors[:, 0]).argmax()).tolist()


def has_variance(model: "MeansModel", hypothesis: Hypothesis) -> bool:
    within, pooled = hypothesis.within, pool(model.of_rows.covariances[0], model.dfs)
    return bool(
        np.trace(within @ pooled @ within.T) > SINGULAR * np.sum(within**2 * pooled.diagonal())
    )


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
        self.resamples: CellMoments | None = None  # which then set the degrees of freedom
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
        """Each group's U with U U' = A L_g L_g' A', of shape (k, rows of A, 1 + slopes)."""
        own = (between / np.sqrt(self.data.sizes)).T[..., None]
        return np.concatenate([own, between @ self.shifts @ self._gram_roots], axis=-1)

    @property
    def to_means(self) -> Floats:
        """The map from the coefficients, of the groups and then the slopes, to adjusted means."""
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
        if model.resamples is not None:
            df2 = matched_df2(_wald(model, model.resamples, hypothesis)[0], q)
            found = w, w * df2 / (q * (df2 + q - 1)), q, df2
        elif method == "johansen":
            found = w, w / (q + 2 * a - 6 * a / (q + 2)), q, q * (q + 2) / (3 * a)
        else:
            d = q * (q + 1) / (2 * a)
            found = w, w * (d - q + 1) / (q * d), q, d - q + 1
    return FTest(*np.broadcast_arrays(*found))


def matched_df2(walds: Floats, q: int) -> Floats:
    """The df2 at which Zhang's F has the upper 5 % point of these resampled W, along axis 0."""
    grid = np.geomspace(1e4, 0.5, 300)
    points = q * (grid + q - 1) / grid * special.fdtri(q, grid, 0.95)
    seen = np.quantile(np.minimum(walds, points[-1]), 0.95, axis=0)
    return 1 / np.interp(np.log(np.maximum(seen, points[0])), np.log(points), 1 / grid)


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
    if not has_variance(model, hypothesis):
        return np.nan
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
