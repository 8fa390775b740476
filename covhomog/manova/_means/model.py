"""The cells' means, and the hypotheses about them."""

from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import combinations, islice, product
from math import prod
from typing import Any

import numpy as np

from covhomog._core.hypotheses import (
    CellMoments,
    Flips,
    Hypothesis,
    LinearModel,
    RowFlips,
    contrasts,
)
from covhomog._core.samples import split_groups
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.relations import SINGULAR, standard_units, to_correlation
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Floats
from covhomog._utils.words import as_typed, count, quote_all
from covhomog.exceptions import InsufficientDataError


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


class MeansModel(LinearModel):
    """The cells' means, adjusted for any covariates."""

    def __init__(self, data: GroupedData) -> None:
        self.data, self.dfs = data, data.residual_dfs
        means = data.means / data.units  # "within" needs their own origin
        self.observed = self.of_rows = CellMoments(means[None], data.standard_covariances[None])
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
        """Each group's U with U U' = A L_g L_g' A', of shape (k, rows of A, 1 + slopes)."""
        own = (between / np.sqrt(self.data.sizes)).T[..., None]
        return np.concatenate([own, between @ self.shifts @ self._gram_roots], axis=-1)

    @property
    def to_means(self) -> Floats:
        """The map from the coefficients, of the groups and then the slopes, to adjusted means."""
        return np.hstack([np.diag(self.data.sizes**-0.5), -self.shifts])

    def flips(self, data: GroupedRows) -> Flips:
        return SignFlips(self, data)


class SignFlips(RowFlips):
    """The wild bootstrap of the groups' means and their common slopes."""

    def __init__(self, model: MeansModel, data: GroupedRows) -> None:
        self.model = model
        adjustment = data.design.adjustment
        basis = np.empty((data.n_rows, 0)) if adjustment is None else adjustment.basis
        design = np.column_stack([np.ones(data.n_rows), basis])
        super().__init__(design, data.pooled_residuals(), data.sizes)

    def moments(self, signs: Floats) -> CellMoments:
        model, sums = self.model, self.sums(signs)
        totals, pulls = sums[:, :, :1], sums[:, :, 1:]
        slopes = pulls.sum(axis=1, keepdims=True)
        products = self.products - totals.mT @ totals / self.sizes[:, None, None]
        products += slopes.mT @ (model.grams @ slopes - pulls) - pulls.mT @ slopes
        means = totals[:, :, 0] / self.sizes[:, None] - model.shifts @ slopes[:, 0]
        return CellMoments(means, products / model.dfs[:, None, None])
