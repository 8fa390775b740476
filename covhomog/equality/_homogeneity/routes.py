"""The routes from the rows to HomogeneityTest's p-value, and the choice between them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from covhomog._core.budget import LARGE_TOTAL, Budget, note_fewer
from covhomog._core.linalg import whiten
from covhomog._core.pvalues import Outcome, Permuted, SandwichParts
from covhomog._core.resampling import Resampler, is_at_floor
from covhomog._core.stopping import can_stop_early
from covhomog._core.whitened import (
    WhitenedGroups,
    measure_rows,
    needs_no_permutation,
    pooled_factor,
    sample_size,
    sandwich_alone_rows,
)
from covhomog._data.grouped import GroupedData
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Bools, Floats, Ints
from covhomog._utils.words import count, format_pvalue
from covhomog.base._assumptions import has_many_small_groups
from covhomog.equality._homogeneity.clustered import ClusteredRoutes
from covhomog.equality._homogeneity.combined import (
    SANDWICH_ROWS,
    ScalePart,
    has_singular_group,
    permute_groups,
    sandwich_parts,
)
from covhomog.equality._homogeneity.permutation import permutation_seconds
from covhomog.exceptions import InsufficientDataError


class Route(NamedTuple):
    outcome: Outcome
    reason: str  # a key of REASONS


# Chosen (recheck with benchmarks/homogeneity_level.py): the sandwich keeps its level from this
# group size.
LARGE_GROUP = 50
# Chosen: with fewer pooled degrees of freedom for each feature, no row can lie far out. A group's
# tails then only reflect its scale, and the sandwich is not consulted.
SANDWICH_DF_PER_FEATURE = 2


def can_estimate_kurtosis(data: GroupedData) -> bool:
    return bool(data.dfs.sum() >= SANDWICH_DF_PER_FEATURE * data.n_features)


def sandwich_keeps_level(data: GroupedData) -> bool:
    """Whether the sandwich may go on where the permutations reach their smallest p-value."""
    return bool(data.sizes.min() >= LARGE_GROUP)


def choose_route(routes: "CombinedRoutes") -> Route:
    """Permute by default, and report the sandwich where it is known to do better.

    `routes` computes each route when it is first asked for it.
    """
    data, calibration = routes.data, routes.calibration
    if calibration == "sandwich":
        return Route(routes.large_groups_alone(), "named")
    if calibration == "permutation":
        return Route(routes.permutation, "named")

    # There is nothing to permute, or no time for it.
    if not routes.plan.whole.any():
        large = data.n_rows > LARGE_TOTAL and needs_no_permutation(data)
        return Route(routes.large_groups_alone(), "large groups" if large else "too slow")
    if not can_estimate_kurtosis(data):
        return Route(routes.permutation, "usual")

    # A few permutations can show that all of them would end at their floor.
    sandwich_holds = sandwich_keeps_level(data)
    if sandwich_holds and routes.can_stop_early() and routes.sandwich:
        return Route(routes.sandwich, "beyond the floor")

    # Permuting assumes exchangeable residuals. Where they may not be, take the larger p-value.
    pvalue = routes.permutation.result.pvalue
    if (
        (reason := routes.reason_not_to_permute())
        and routes.sandwich
        and routes.sandwich.result.pvalue > pvalue
    ):
        return Route(routes.sandwich, reason)
    sufficient = pvalue <= routes.resampler.sufficient_pvalue
    if sufficient or not is_at_floor(pvalue, routes.plan.n_resamples):
        return Route(routes.permutation, "usual")

    # The permutations can give no smaller p-value. Large groups let the sandwich go on.
    if sandwich_holds and routes.sandwich and routes.sandwich.result.pvalue < pvalue:
        return Route(routes.sandwich, "beyond the floor")
    if routes.plan.large.sum() > 1 and routes.large_groups_alone().result.pvalue < pvalue:
        return Route(routes.large_groups_alone(), "large groups alone")
    return Route(routes.permutation, "usual" if sandwich_holds else "at the floor")


# Chosen (recheck with benchmarks/clusters_level.py): with this many clusters in every group, the
# sandwich needs no permutation beside it. Uneven ones count as fewer.
MANY_CLUSTERS = 500


def choose_clustered_route(routes: ClusteredRoutes) -> Route:
    """Choose the route for clusters or weights, where the clusters are the sample."""
    if routes.calibration != "auto":
        return Route(
            routes.sandwich if routes.calibration == "sandwich" else routes.permutation, "named"
        )
    smallest = routes.data.effective_sizes.min()
    if smallest >= max(MANY_CLUSTERS, sandwich_alone_rows(routes.data.n_features)):
        return Route(routes.sandwich, "large groups")
    pvalue = routes.permutation.result.pvalue
    if (
        smallest >= LARGE_GROUP
        and is_at_floor(pvalue, routes.n_resamples)
        and routes.sandwich.result.pvalue < pvalue
    ):
        return Route(routes.sandwich, "many clusters")
    return Route(routes.permutation, "fixed sizes" if routes.keeps_sizes else "clusters")


# Chosen (recheck with benchmarks/homogeneity_level.py): the sandwich loses power with at most
# FEW_FEATURES where one group is over LOPSIDED_RATIO times the size of another.
LOPSIDED_RATIO, FEW_FEATURES = 2, 2


def is_lopsided(data: GroupedData) -> bool:
    return bool(data.sizes.max() > LOPSIDED_RATIO * data.sizes.min())


def choose_wald_route(data: GroupedData) -> tuple[str, str]:
    """The calibration for method="wald" and its reason. The groups' sizes alone decide."""
    if data.n_rows > LARGE_TOTAL:
        if data.sizes.min() >= SANDWICH_ROWS:
            return "sandwich", "large groups" if data.sizes.min() >= LARGE_GROUP else "too slow"
    elif data.sizes.min() >= LARGE_GROUP and not (data.n_features == 1 and is_lopsided(data)):
        return "sandwich", "large groups"
    return "permutation", "usual"


# Each follows the name of the calibration, in the summary.
REASONS = {
    "named": "as you asked",
    "usual": "which needs neither normal data nor large groups",
    "large groups": "because every group is large enough for it",
    "too slow": "because permuting would take too long",
    "unequal tails": "because the groups' tails may differ, and its p-value is the larger",
    "many groups": "because there are many small groups, and its p-value is the larger",
    "beyond the floor": (
        f"because no permutation reached the data, and with {LARGE_GROUP} rows in every group the "
        "sandwich can give a smaller p-value"
    ),
    "large groups alone": "of the large groups alone, because no permutation reached the data",
    "clusters": "of whole clusters or weighted rows, with each part over its own standard error",
    "fixed sizes": (
        "with the clusters' sizes and the weights held in place, because one group's are far more "
        "uneven than another's"
    ),
    "many clusters": "because no permutation reached the data, and the groups are large",
    "gaps": "of the rows with their gaps, with two likelihood ratios as the parts",
    "scatter": "with the scatter estimator fitted again to each resample",
    "at the floor": (
        "because the sandwich, which has its own statistic and can give a smaller p-value, needs "
        f"{LARGE_GROUP} rows in every group"
    ),
}


@dataclass(frozen=True)
class Plan:
    """Which groups are permuted whole. The others are large, and are left to the sandwich."""

    whole: Bools
    large: Bools
    n_resamples: int


# Chosen: what "auto" spends on the permutations.
COMBINED_BUDGET = Budget(10)
# Chosen: the rows of the large groups that the small ones are permuted against. They add at most
# a tenth to the variance of a small group's comparison.
POOL_ROWS, POOL_ROWS_PER_FEATURE = 2000, 20


def _pool_rows(p: int) -> int:
    return max(POOL_ROWS, POOL_ROWS_PER_FEATURE * p)


def plan_work(sizes: Ints, p: int, calibration: str, wanted: int) -> Plan:
    """Plan which groups to permute: under "auto", as many as the budget allows."""
    if calibration != "auto":
        whole = np.full(len(sizes), calibration == "permutation")
        return Plan(whole, ~whole, wanted)
    limits = [np.inf] if sizes.sum() <= LARGE_TOTAL else []
    for limit in [*limits, sandwich_alone_rows(p), LARGE_GROUP, SANDWICH_ROWS]:
        whole = sizes < limit
        pooled = [] if whole.all() else [min(sizes[~whole].sum(), _pool_rows(p))]
        cost = permutation_seconds(np.append(sizes[whole], pooled), p)
        if COMBINED_BUDGET.allows(cost, wanted) or not whole.any():
            return Plan(whole, ~whole, COMBINED_BUDGET.resamples(cost, wanted))
    # Very many groups of two or three rows: as many as the budget allows, evenly spaced.
    least = COMBINED_BUDGET.resamples(cost, wanted)
    step = -(-least // max(COMBINED_BUDGET.affordable(cost), 1)) if whole.sum() > least else 1
    return Plan(whole & (np.cumsum(whole) % step == 0), ~whole, least)


# Chosen: permutations that pass this budget may stop at FEW_RESAMPLES, where the sandwich's
# p-value is under FAR_SHARE of the smallest that they could give.
UNSTOPPED_BUDGET, FEW_RESAMPLES, FAR_SHARE = Budget(0.2), 39, 0.01
# Chosen (recheck with benchmarks/homogeneity_level.py): the groups' tails differ at this p-value. A
# larger one costs power, and a smaller one lets false alarms through. One feature shows less of the
# tails, and has no shape to lose power on.
UNEQUAL_TAILS_PVALUE, ONE_FEATURE_TAILS_PVALUE = 0.03, 0.2
# Chosen (recheck with benchmarks/homogeneity_level.py): over this many permuted groups, the small
# error that centring leaves in each adds up, and the sandwich is consulted whatever their size.
GROUPS_THAT_ADD_UP = 50


class CombinedRoutes:
    """The combined test on one data set, by either route. It reads the rows at once."""

    def __init__(
        self,
        data: GroupedData,
        calibration: str,
        resampler: Resampler,
        scale_part: ScalePart = "wald",
    ) -> None:
        p, factor = data.n_features, pooled_factor(data)
        self.data, self.factor, self.resampler = data, factor, resampler
        self.calibration, self.scale_part = calibration, scale_part
        self.plan = plan = plan_work(data.sizes, p, calibration, resampler.n_resamples)
        self.max_rows_per_group = np.where(plan.whole, data.sizes, sample_size(p))
        large_sizes = np.where(plan.large & plan.whole.any(), data.sizes, 0)
        even = -(-large_sizes * _pool_rows(p) // max(large_sizes.sum(), 1))
        self.groups, self.pool = measure_rows(data, factor, self.max_rows_per_group, even)
        self._sandwiches: dict[bytes, SandwichParts | None] = {}  # shared with any copy

    def with_fewer(self, n_resamples: int) -> "CombinedRoutes":
        """These routes with at most so many permutations. The rows are not read again."""
        fewer = copy.copy(self)
        fewer.plan = replace(self.plan, n_resamples=min(n_resamples, self.plan.n_resamples))
        return fewer

    @cached_property
    def permutation(self) -> Outcome:
        return self._permuted.outcome()

    @cached_property
    def sandwich(self) -> Outcome | None:
        """The sandwich of all the groups, or None where it cannot be computed."""
        parts = self._sandwich(self.plan.whole | self.plan.large)
        return parts.outcome() if parts else None

    def large_groups_alone(self) -> Outcome:
        return self._among_large.outcome()

    def reason_not_to_permute(self) -> str:
        """The reason why the residuals may not be exchangeable, or nothing."""
        one = self.data.n_features == 1
        if self._permuted.tails_pvalue <= (
            ONE_FEATURE_TAILS_PVALUE if one else UNEQUAL_TAILS_PVALUE
        ):
            return "unequal tails"
        many = self.plan.whole.sum() >= GROUPS_THAT_ADD_UP
        return "many groups" if many or has_many_small_groups(self.data) else ""

    def can_stop_early(self) -> bool:
        """Whether slow permutations would end at their floor, by the sandwich and a few of them."""
        wanted = self.plan.n_resamples
        cost = permutation_seconds(self.data.sizes, self.data.n_features)
        slow = wanted > max(UNSTOPPED_BUDGET.affordable(cost), FEW_RESAMPLES)
        if not (slow and self.plan.whole.all() and self.sandwich):
            return False
        if self.sandwich.result.pvalue > FAR_SHARE / wanted:
            return False
        few = self._permute(FEW_RESAMPLES).outcome().result
        return is_at_floor(few.pvalue, FEW_RESAMPLES) and can_stop_early(few, 1 / (wanted + 1))

    def explain(self, route: Route, notes: Notes) -> None:
        """Note what the route cost the user."""
        plan, data = self.plan, self.data
        if plan.whole.any() and route.reason != "beyond the floor":
            self._note_permutations(notes)
        if route.reason == "too slow" and not needs_no_permutation(data):
            notes.add(
                "Permuting would take too long, so the sandwich ran alone. It can miss a "
                "variance that is far smaller in one small group."
            )
        elif route.reason in _AGAINST_PERMUTING:
            pvalue = self.permutation.result.pvalue
            notes.add(
                f"{_AGAINST_PERMUTING[route.reason]}, which can mislead a permutation (it gave "
                f"{format_pvalue(pvalue, is_at_floor(pvalue, plan.n_resamples))}). The sandwich "
                "allows for that, so its larger p-value is reported."
            )
        elif route.reason == "large groups alone":
            notes.add(
                "The permutations can give no smaller p-value, so the result is the sandwich's "
                f"for the {count(plan.large.sum(), 'large group')} alone."
            )

    @property
    def consults_sandwich(self) -> bool:
        """Whether the sandwich has a say where the permutations may mislead."""
        may_choose = self.calibration == "auto" and can_estimate_kurtosis(self.data)
        return not self.plan.whole.any() or (may_choose and self.sandwich is not None)

    def _note_permutations(self, notes: Notes) -> None:
        plan, wanted = self.plan, self.resampler.n_resamples
        if plan.large.any():
            among = " The sandwich compared all their rows." if plan.large.sum() > 1 else ""
            notes.add(
                f"The permutations took the {count(plan.whole.sum(), 'smaller group')} and "
                f"{sum(map(len, self.pool)):,} rows of the "
                f"{count(plan.large.sum(), 'large group')}.{among}"
            )
        if left_out := np.count_nonzero(~plan.whole & ~plan.large):
            notes.warn(
                "groups left out",
                f"To bound the work, {count(left_out, 'group')} of under {SANDWICH_ROWS} rows were "
                "left out of the test.",
                'Merge small groups, or use method="combined" with calibration="permutation", '
                "however long it takes.",
            )
        note_fewer(plan.n_resamples, wanted, notes)

    @cached_property
    def _among_large(self) -> SandwichParts:
        parts = self._sandwich(self.plan.large)
        if parts is None:
            raise InsufficientDataError(
                "The rows' squares and products vary too little for the sandwich. Use "
                'method="combined" with calibration="permutation".'
            )
        return parts

    @cached_property
    def _permuted(self) -> Permuted:
        return self._permute(self.plan.n_resamples)

    def _sandwich(self, chosen: Bools) -> SandwichParts | None:
        def remeasure(further: Floats) -> WhitenedGroups:
            return measure_rows(self.data, self.factor @ further, self.max_rows_per_group)[0].only(
                chosen
            )

        if (key := chosen.tobytes()) not in self._sandwiches:
            self._sandwiches[key] = sandwich_parts(self.groups.only(chosen), remeasure)
        return self._sandwiches[key]

    def _permute(self, n_resamples: int) -> Permuted:
        """Permute the groups that are taken whole, against one sample of all the large groups."""
        resampler = replace(self.resampler, n_resamples=n_resamples)
        groups = self._gather(lambda g, rows: rows)
        permute = partial(permute_groups, groups, resampler, scale_part=self.scale_part)
        versions = [permute()]
        whole = self.groups.only(self.plan.whole)
        if has_singular_group(whole.matrices, whole.sizes):
            # Ties can make a group singular by chance, but centring breaks them between groups.
            uncentred = self._uncentred()
            versions += [] if uncentred is None else [permute(uncentred)]
        if self.plan.large.sum() > 1:
            versions = [
                each.joined(self._among_large.neg2_log_p, resampler.rng) for each in versions
            ]
        if len(versions) == 1:
            return versions[0]
        larger = max(versions, key=lambda each: each.outcome().result.pvalue)
        return larger._replace(tails_pvalue=versions[0].tails_pvalue)

    def _gather(self, change: Callable[[int, Floats], Floats]) -> list[Floats]:
        whole, large = (
            np.flatnonzero(mask).tolist() for mask in (self.plan.whole, self.plan.large)
        )
        groups = [change(g, self.groups.samples[g].rows) for g in whole]
        return groups + (
            [np.concatenate([change(g, self.pool[g]) for g in large])] if large else []
        )

    def _uncentred(self) -> Floats | None:
        """The rows with their means put back, whitened. None if the means swamp the spread."""
        means = self.data.standard_means @ self.factor
        deflations = np.sqrt(self.data.dfs / self.data.sizes)
        rows = np.concatenate(self._gather(lambda g, rows: rows * deflations[g] + means[g]))
        rows -= rows.mean(axis=0)
        factor, log_det = whiten(rows.T @ rows / len(rows))
        return rows @ factor if np.isfinite(log_det) else None


_AGAINST_PERMUTING = {
    "unequal tails": "The groups' tails may differ",
    "many groups": "There are many small groups",
}
