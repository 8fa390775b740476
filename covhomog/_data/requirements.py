"""What a test may require of grouped data, and the error for each requirement."""

from collections.abc import Sequence

import numpy as np

from covhomog._data.covariates import SINGULAR
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.labels import MEASUREMENT_ROWS, describe_near_duplicates
from covhomog._data.mistakes import MEASUREMENT_SHARE
from covhomog._data.relations import (
    columns_are,
    direction_scatter,
    is_singular,
    require_independent,
    to_correlation,
)
from covhomog._notes import count, insufficient, join, quote, within
from covhomog._typing import Floats
from covhomog.exceptions import InsufficientDataError

_ALLOWS_SINGULAR = "HomogeneityTest"


def require_groups(data: GroupedData) -> None:
    if data.n_groups < 2:
        found = f"only 1 group, {quote(data.labels[0])}," if data.labels else "0 groups"
        raise InsufficientDataError(
            f"There is {found} in {count(data.n_rows, 'row')} (n_samples={data.n_rows}). "
            "Comparing groups needs at least 2 groups: check the labels."
        )


# Derived: with two clusters, a group's two residuals mirror each other and show no variation.
LEAST_GROUP_CLUSTERS = 3


def require_clusters(data: GroupedData) -> None:
    sampling, counts = data.design.sampling, data.n_clusters
    if sampling is None or not len(few := np.flatnonzero(counts < LEAST_GROUP_CLUSTERS)):
        return
    unit = "row" if sampling.clusters is None else "cluster"
    raise insufficient(
        f"Group {join(f'{quote(data.labels[g])} has {count(counts[g], unit)}' for g in few)}, "
        f"but with {sampling.given} each group needs at least {LEAST_GROUP_CLUSTERS}",
        f"The {unit}s are the sample, so merge or remove the group, or collect more {unit}s.",
        groups=few.tolist(),
    )


def require_sizes(data: GroupedData, needed: int, test: str, advice: str = "") -> None:
    """Every group has at least `needed` rows. `advice` replaces the usual choice of test."""
    small = np.flatnonzero(data.sizes < needed)
    if data.labels and not len(small):
        return
    found = join(f"{quote(data.labels[g])} has {count(data.sizes[g], 'row')}" for g in small)
    found = f"Group {found}" if found else "There are 0 rows"
    similar = [note.text for note in describe_near_duplicates(data.labels)]
    raise insufficient(
        f"{found}, but {test} needs at least {needed:,} in each group",
        " ".join([advice or _other_tests(data), *similar]),
        figures=f" (n_features={data.n_features}, n_samples={data.n_rows})",
        groups=small.tolist(),
    )


def _other_tests(data: GroupedData) -> str:
    if data.n_groups >= MEASUREMENT_ROWS and data.n_groups > MEASUREMENT_SHARE * data.n_rows:
        return "So many distinct labels look like a measurement or an ID, not like groups."
    if data.sizes.min(initial=2) < 2:
        return (
            "No test can use a group of one row, so merge or remove it. HomogeneityTest needs "
            "2 rows in each group, and HighDimensionalTest 4."
        )
    wide = "HighDimensionalTest takes any number of features, with 4 rows in each group."
    if data.dfs.sum() > data.n_features:
        return f"HomogeneityTest needs only 2 rows in each group. {wide}"
    return f"Use fewer features, or another test: {wide}"


def require_pooled_rank(data: GroupedData, test: str, advice: str = "") -> None:
    """The pooled covariance matrix is nonsingular, with a degree of freedom to spare."""
    needed = data.n_features + data.n_groups + data.n_slopes + 1
    if data.n_rows < needed:
        sizes = join(f"{quote(g)} has {n:,}" for g, n in zip(data.labels, data.sizes, strict=True))
        raise InsufficientDataError(
            f"{test} needs at least {needed:,} rows in all for {data.n_groups} groups "
            f"(n_features={data.n_features}), and there are {data.n_rows:,}: {sizes}. "
            f"{advice or _other_tests(data)}"
        )
    require_variation(data, within_each=False)
    _require_rank(data, data.standard_covariances.sum(axis=0), range(data.n_groups))


def require_group_ranks(data: GroupedData, instead: str = _ALLOWS_SINGULAR) -> None:
    """Every group's covariance matrix is nonsingular. `instead` names what allows that."""
    require_variation(data, within_each=True, instead=instead)
    covariances = data.standard_covariances
    singular = np.flatnonzero(np.linalg.eigvalsh(to_correlation(covariances))[:, 0] < SINGULAR)
    if len(singular) == data.n_groups:
        _require_rank(data, covariances.sum(axis=0), range(data.n_groups))
    for group in singular.tolist():
        _require_rank(data, covariances[group], [group])


def require_variation(
    data: GroupedData, *, within_each: bool, instead: str = _ALLOWS_SINGULAR
) -> None:
    """No column is constant in all groups, nor in any one if `within_each`."""
    constant = data.moments.squares / data.units == 0
    if not constant.any():
        return
    everywhere = np.flatnonzero(constant.all(axis=0))
    if len(everywhere):
        varies = np.ptp(data.moments.origins[:, everywhere], axis=0).any()
        raise insufficient(
            f"{columns_are([data.features[j] for j in everywhere])} "
            f"constant{' within every group' if varies else ''}, so there is no variance to "
            "compare",
            f"Drop {'it' if len(everywhere) == 1 else 'them'} from the features.",
            features=everywhere.tolist(),
        )
    if within_each:
        group = constant.any(axis=1).argmax()
        positions = np.flatnonzero(constant[group]).tolist()
        columns = [data.features[j] for j in positions]
        raise insufficient(
            f"{columns_are(columns)} constant within group {quote(data.labels[group])}, so that "
            "group's covariance matrix is singular",
            f"Drop what is constant, or use {instead}, which allows it.",
            features=positions,
        )


def _require_rank(data: GroupedData, covariance: Floats, groups: Sequence[int]) -> None:
    if not is_singular(to_correlation(covariance)):
        return
    group = data.labels[groups[0]] if len(groups) < data.n_groups else None
    if isinstance(data, GroupedRows):
        covariance = np.sum([direction_scatter(data.rows(g)) for g in groups], axis=0)
        if not is_singular(to_correlation(covariance)):
            raise insufficient(
                f"A few rows{within(group)} lie so far from the rest that the covariance matrix is "
                "singular in double precision",
                "Look for wrong entries or codes for missing values, or use RobustLRTest.",
            )
    require_independent(covariance, data.features, group)
