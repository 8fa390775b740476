"""The hypotheses A M T' = 0 of a design, where M has a row of means for each cell."""

from collections.abc import Hashable
from functools import reduce
from itertools import combinations, islice, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from covhomog._data.errors import InsufficientDataError
from covhomog._data.grouped import GroupedData
from covhomog._notes import count, plain, quote_all
from covhomog._typing import Floats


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
        blank if name is None else plain(name) for name, blank in zip(names, unnamed, strict=True)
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
