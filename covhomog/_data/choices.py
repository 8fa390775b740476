"""Resolve arguments that name the user's groups or features."""

from collections.abc import Hashable
from datetime import date
from typing import Any

from pandas.api.types import is_list_like

from covhomog._data.options import is_integer, suggest
from covhomog._notes import plain, quote, quote_all


def find_group(label: Any, labels: list[Hashable], argument: str) -> int:
    if label is None:
        raise ValueError(
            f"Pass {argument}=, the label of one group: {quote_all(labels, 20, 'or')}."
        )
    label = tuple(label) if is_list_like(label) else label
    # A date may be given as text or as another kind of date.
    alike = [known for known in labels if isinstance(known, date) and plain(known) == plain(label)]
    label = alike[0] if len(alike) == 1 else label
    if label not in labels:
        raise ValueError(f"{argument}={quote(label)} is not a group. {suggest(label, labels)}")
    return labels.index(label)


def find_features(chosen: Any, features: list[Hashable], argument: str) -> list[int]:
    """Positions from names, or from positions where they are not all names."""
    if not is_list_like(chosen, allow_sets=False) or isinstance(chosen, dict):
        raise TypeError(f"{argument} must be a list of feature names or positions, not {chosen!r}.")
    chosen = list(chosen)
    by_name = all(name in features for name in chosen)
    positions = []
    for name in chosen:
        if not by_name and is_integer(name) and 0 <= name < len(features):
            positions.append(int(name))
        elif name in features:
            positions.append(features.index(name))
        else:
            raise ValueError(
                f"{argument} holds {quote(name)}, which is neither a feature nor a position "
                f"from 0 to {len(features) - 1}. {suggest(name, features)}"
            )
    return positions


def find_order(order: Any, features: list[Hashable]) -> list[int]:
    """A full ordering of the features."""
    if order is None:
        return list(range(len(features)))
    positions = find_features(order, features, "order")
    if sorted(positions) != list(range(len(features))):
        wrong = [name for j, name in enumerate(features) if positions.count(j) != 1]
        raise ValueError(
            f"order must give every feature once, but leaves out or repeats {quote_all(wrong)}. "
            f"The features are {quote_all(features, 20)}. To leave one out, drop it from X."
        )
    return positions
