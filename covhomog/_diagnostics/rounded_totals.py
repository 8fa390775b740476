"""A column that is a linear function of others, but for rounding."""

import numpy as np

from covhomog._data.grouped import GroupedData
from covhomog._data.relations import SINGULAR, is_singular, linear_relations
from covhomog._utils.notes import Notes
from covhomog._utils.words import quote, quote_all

# Chosen: an eigenvalue this small may be a linear relation that rounding has blurred.
NEARLY_SINGULAR = 1e-8


# Chosen: a relation holds up to rounding where it leaves at most ROUNDING_EXCESS times the variance
# of the rounding, and at most ROUNDED_SHARE of the columns' own. Coarse scores leave more.
ROUNDING_EXCESS, ROUNDED_SHARE = 2, 0.01


def warn_of_near_dependence(data: GroupedData, notes: Notes, *, inverted: bool) -> None:
    """Warn of a column that is a linear function of others, but for rounding.

    `inverted` says that the test inverts the sample covariance, which a wild row also harms.
    """
    pooled = data.pooled_correlation
    spare = data.dfs.sum() - data.n_features + 1
    if spare < 2 or not pooled.diagonal().all() or not is_singular(pooled, ROUNDED_SHARE):
        return
    # What a relation may leave of the variance. In few rows, a fitted one leaves too little.
    noise = ROUNDING_EXCESS * (data.rounding_steps / data.units) ** 2 / 12
    allowed = np.minimum(noise * spare / data.dfs.sum(), ROUNDED_SHARE)
    allowed = np.maximum(allowed, NEARLY_SINGULAR if inverted else SINGULAR)
    for column, others in linear_relations(pooled, allowed).items():
        notes.warn(
            "nearly dependent",
            f"Column {quote(data.features[column])} is very nearly a linear function of "
            f"{quote_all(data.features[j] for j in others)}.",
            "If it is a rounded total or share, the test also compares rounding errors: drop it. A "
            "wild row can have the same effect.",
            subject=data.features[column],
        )
