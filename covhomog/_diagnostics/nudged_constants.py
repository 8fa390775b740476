"""A feature that is constant in a group but for a nudge, as users add to get past an error."""

import numpy as np

from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.relations import columns_are
from covhomog._utils.notes import Note
from covhomog._utils.typing import Bools, Ints
from covhomog._utils.words import quote

# Chosen: a group's variance under this share of the largest group's is a nudge where most of its
# values are one number, and under the second whatever they are.
NUDGED_SHARE, JITTERED_SHARE = 1e-4, 1e-10
# Chosen: fewer rows may tie by chance.
LEAST_NUDGED_ROWS = 5


def find_nudged_constants(data: GroupedData) -> list[Note]:
    if data.n_groups < 2 or data.sizes.min() < 2:
        return []
    variances = data.variances
    suspects = (variances > 0) & (variances < NUDGED_SHARE * variances.max(axis=0))
    if not suspects.any():
        return []
    for g in np.flatnonzero(suspects.any(axis=1) & (data.sizes >= LEAST_NUDGED_ROWS)).tolist():
        positions = np.flatnonzero(suspects[g])
        shares = variances[g, positions] / variances[:, positions].max(axis=0)
        nudged = _is_mostly_tied(data, g, positions)
        # Where all of several features are so narrow, the group is merely on another scale.
        if np.count_nonzero(shares < JITTERED_SHARE) < max(data.n_features, 2):
            nudged |= shares < JITTERED_SHARE
        if nudged.any():
            names = [data.features[j] for j in positions[nudged]]
            cause = (
                f"{columns_are(names)} all but constant within group {quote(data.labels[g])}, with "
                f"at most {np.sqrt(shares[nudged].max()):.1g} of another group's standard "
                "deviation."
            )
            remedy = (
                "If a constant was nudged to get past an error, the size of the nudge can decide "
                "the result. Undo it, and leave the column out or use HomogeneityTest."
            )
            return [Note("nudged constant", cause, remedy)]
    return []


def _is_mostly_tied(data: GroupedData, group: int, features: Ints) -> Bools:
    if not isinstance(data, GroupedRows) or data.design.adjustment is not None:
        return np.zeros(len(features), dtype=bool)
    values = data.values[np.ix_(data.positions[group], features)]
    return np.mean(values == np.nanmedian(values, axis=0), axis=0) > 1 / 2
