"""Read the classes' prior probabilities."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from covhomog._data.grouped import GroupedRows
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Floats
from covhomog._utils.words import quote_all

# Chosen: how far from 1 the sum of priors may be, once they are rounded to two decimals.
PRIORS_ROUNDING = 0.02


def read_priors(priors: Any, data: GroupedRows, notes: Notes) -> Floats:
    """A probability for each class, in the order of the data's labels."""
    if priors is None:
        return data.sizes / data.n_rows
    if isinstance(priors, str) and priors == "equal":
        return np.full(data.n_groups, 1 / data.n_groups)
    labelled = _by_label(priors, data.labels, notes)
    try:
        given = np.asarray(priors if labelled is None else [*labelled.values()], dtype=float)
    except (TypeError, ValueError):
        given = np.full(1, np.nan)
    shape = (data.n_groups if labelled is None else len(labelled),)
    if given.shape != shape or not ((given >= 0).all() and given[: data.n_groups].sum() > 0):
        raise ValueError(
            f"priors must hold a probability for each of the {data.n_groups} classes "
            f'({quote_all(data.labels)}), or be "equal", not {priors!r}.'
        )
    if not np.isclose(given.sum(), 1, rtol=0, atol=PRIORS_ROUNDING):
        raise ValueError(f"priors must sum to 1, and these sum to {given.sum():g}.")
    if absent := [label for label, prior in [*(labelled or {}).items()][data.n_groups :] if prior]:
        notes.add(
            "priors",
            f"No row has the class {quote_all(absent)}, so the other priors were rescaled.",
        )
    return given[: data.n_groups] / given[: data.n_groups].sum()


def _by_label(priors: Any, classes: list[Hashable], notes: Notes) -> dict[Hashable, Any] | None:
    """The classes' priors and then any others, or None where they go by position."""
    if not isinstance(priors, pd.Series | Mapping):
        return None
    # The value_counts of a frame with one column has labels of one level.
    given = {
        label[0] if isinstance(label, tuple) and len(label) == 1 else label: prior
        for label, prior in priors.items()
    }
    lacking = [label for label in classes if label not in given]
    if not lacking and len(given) == len(priors):
        return {label: given[label] for label in classes} | given
    if isinstance(priors, Mapping):
        raise ValueError(
            f"priors has no probability for the class {quote_all(lacking)}. Its labels are "
            f"{quote_all(given)}. Give one for each class."
        )
    if priors.nunique() > 1 and not priors.index.equals(pd.RangeIndex(len(priors))):
        notes.warn(
            "priors",
            f"The labels of priors ({quote_all(given)}) are not the classes "
            f"({quote_all(classes)}), so they were paired in that order.",
            "Label them by class, or pass a list.",
        )
    return None
