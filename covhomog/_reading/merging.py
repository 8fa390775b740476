"""Merge the summaries of chunks of rows, for `partial_fit` and Dask."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from covhomog._data.grouped import GroupedData
from covhomog._data.inputs import Input
from covhomog._data.labels import sort_order
from covhomog._reading.log import ReadingLog
from covhomog._utils.words import quote_all

Ranks = dict[Hashable, int] | None


class RunningMoments(NamedTuple):
    """The moments and the log of some rows, which is all that is kept of them."""

    data: GroupedData
    log: ReadingLog

    @classmethod
    def of(cls, data: GroupedData, log: ReadingLog) -> "RunningMoments":
        data.check_matrix_memory()
        log.raise_problems()
        kept = GroupedData(data.labels, data.features, data.design, data.moments)
        kept.source, kept.rounding_steps = Input.CHUNKS, data.rounding_steps
        return cls(kept, log)

    def in_order(self, features: list[Hashable]) -> "RunningMoments":
        """The moments with the features in this order, if they are the same distinct names."""
        own = self.data.features
        if (
            own == features
            or set(own) != set(features)
            or len(set(own)) < max(len(own), len(features))
        ):
            return self
        return RunningMoments(
            self.data.of_features([own.index(name) for name in features]), self.log
        )

    def merge(self, other: "RunningMoments") -> "RunningMoments":
        """The summary of both. A group may be missing from either."""
        a, b, log = self.data, other.data, self.log + other.log
        if not (a.labels and b.labels):
            return RunningMoments(a if a.labels else b, log)
        if a.n_features != b.n_features:
            raise ValueError(
                f"Column {quote_all(log.empty_columns)} has no name, and values in some chunks "
                "only. Leave it out."
            )
        old, new = a.design.categories, b.design.categories
        if len(old) != len(new):
            raise ValueError(
                f"This chunk is grouped by {len(new)} keys, and earlier ones by "
                f"{len(old)}. Use the same keys each time."
            )
        categories = [_merge_ranks(*pair) for pair in zip(old, new, strict=True)]
        union = list(dict.fromkeys([*a.labels, *b.labels]))
        place = {union[was]: now for now, was in enumerate(sort_order(union, categories))}
        first, second = (
            side.moments.placed(np.array([place[label] for label in side.labels]), len(place))
            for side in (a, b)
        )
        merged = GroupedData(
            list(place), a.features, replace(a.design, categories=categories), first.merge(second)
        )
        merged.source = Input.CHUNKS
        merged.rounding_steps = np.minimum(a.rounding_steps, b.rounding_steps)
        return RunningMoments(merged, log)


def _merge_ranks(first: Ranks, second: Ranks) -> Ranks:
    """A category order holds as long as one side's categories cover the other's."""
    if first is None or second is None:
        return None
    smaller, larger = sorted([second, first], key=len)
    return larger if smaller.keys() <= larger.keys() else None
