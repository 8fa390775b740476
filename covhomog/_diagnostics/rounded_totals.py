"""A column that is a linear function of others, but for rounding."""

import numpy as np

from covhomog._data.grouped import GroupedData
from covhomog._data.relations import SINGULAR, is_singular, linear_relations
from covhomog._reading.snippets import how_to_drop
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Floats
from covhomog._utils.words import quote, quote_all

# Chosen: an eigenvalue this small may be a linear relation that rounding has blurred.
NEARLY_SINGULAR = 1e-8
# Chosen: a relation holds up to rounding where it leaves at most ROUNDING_EXCESS times the variance
# of the rounding, and at most ROUNDED_SHARE of the columns' own. Coarse scores leave more.
ROUNDING_EXCESS, ROUNDED_SHARE = 2, 0.01
# Chosen: a column is called very nearly a function of others where they explain this much of it.
LEAST_R_SQUARED = 0.98
_LISTED_RELATIONS = 3


def warn_of_near_dependence(data: GroupedData, notes: Notes, *, inverted: bool) -> None:
    """Warn of the columns that are linear functions of others, but for rounding.

    `inverted` says that the test inverts the sample covariance, which an outlier also harms.
    """
    pooled = data.pooled_correlation
    spare = data.dfs.sum() - data.n_features + 1
    if spare < 2 or not pooled.diagonal().all() or not is_singular(pooled, ROUNDED_SHARE):
        return
    # What a relation may leave of the variance. In few rows, a fitted one leaves too little.
    noise = ROUNDING_EXCESS * (data.rounding_steps / data.units) ** 2 / 12
    allowed = np.minimum(noise * spare / data.dfs.sum(), ROUNDED_SHARE)
    allowed = np.maximum(allowed, NEARLY_SINGULAR if inverted else SINGULAR)
    relations = _close_relations(pooled, linear_relations(pooled, allowed))
    if not relations:
        return
    names = [data.features[column] for column in relations]
    first, *rest = (
        f"{quote(name)} {'' if i else 'is very nearly a linear function '}of "
        f"{quote_all(data.features[j] for j in others)}"
        for i, (name, others) in enumerate(zip(names, relations.values(), strict=True))
    )
    cause = f"Column {', and '.join([first, *rest][:_LISTED_RELATIONS])}."
    if further := names[_LISTED_RELATIONS:]:
        cause += f" So are {quote_all(further)}, each of other columns."
    table = data.design.table_code
    code = f", as with {how_to_drop(table, names)}" if table else ""
    notes.warn(
        "nearly_singular",
        cause,
        "One gross outlier can cause that. So can a rounded total or share, and the test then also "
        f"compares rounding errors: drop {'them' if rest else 'it'}{code}.",
        subjects=names,
    )


def _close_relations(correlation: Floats, found: dict[int, list[int]]) -> dict[int, list[int]]:
    """For each relation, the last of its columns that the rest of them all but determine.

    A column can complete a relation that earlier ones nearly have, and take no real part in it.
    """
    close: dict[int, list[int]] = {}
    for column, others in found.items():
        members = [j for j in [*others, column] if j not in close]
        matrix = correlation[np.ix_(members, members)] + SINGULAR * np.eye(len(members))
        inverse = np.linalg.inv(matrix)
        explained = np.flatnonzero(1 - 1 / inverse.diagonal() >= LEAST_R_SQUARED)
        if not len(explained):
            continue
        # A column is needed where leaving it out would double what is left unexplained.
        last = explained[-1]
        needed = np.flatnonzero(inverse[last] ** 2 > inverse[last, last] * inverse.diagonal() / 2)
        few = np.linalg.inv(matrix[np.ix_(needed, needed)]).diagonal()[needed == last]
        kept = needed if 1 - 1 / few[0] >= LEAST_R_SQUARED else range(len(members))
        close[members[last]] = [members[i] for i in kept if i != last]
    return close
