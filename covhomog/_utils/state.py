"""Fitted state, as every estimator in the package keeps it."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from covhomog._utils.words import quote_all


def clear_fit(estimator: Any) -> None:
    for name in [name for name in vars(estimator) if name.endswith("_") and name[-2] != "_"]:
        delattr(estimator, name)


@contextmanager
def fresh_fit(estimator: Any) -> Iterator[None]:
    """Start from an unfitted estimator, and leave it unfitted if the fit fails."""
    clear_fit(estimator)
    try:
        yield
    except BaseException:
        clear_fit(estimator)
        raise


def record_features(estimator: Any, features: Sequence[Hashable]) -> None:
    estimator.n_features_in_ = len(features)
    names = feature_names(features)
    if names is not None:
        estimator.feature_names_in_ = names


def check_same_features(
    estimator: Any, seen: Sequence[Hashable], features: Sequence[Hashable]
) -> None:
    """New data has the columns of the earlier data. The first sentences are scikit-learn's."""
    if len(features) != len(seen):
        raise ValueError(
            f"X has {len(features)} features, but {type(estimator).__name__} is expecting "
            f"{len(seen)} features as input. Pass the same columns each time."
        )
    # An array's columns have only positions, which fit any names.
    unnamed = list(range(len(seen))) in (list(seen), list(features)) and set(seen) != set(features)
    if list(seen) != list(features) and not unnamed:
        raise ValueError(
            "The feature names should match those that were passed during fit. Expected "
            f"{quote_all(seen, 20)}, in that order, but got {quote_all(features, 20)}."
        )


def feature_names(names: Sequence[Hashable]) -> np.ndarray | None:
    """scikit-learn's ``feature_names_in_``, which exists only where every name is text."""
    if all(isinstance(name, str) for name in names):
        return np.array(names, dtype=object)
    return None
