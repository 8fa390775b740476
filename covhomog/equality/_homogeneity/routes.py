"""The combined test: which of its two routes runs, on which rows, and whose p-value is reported."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from covhomog._core.budget import LARGE_TOTAL
from covhomog._core.linalg import whiten
from covhomog._core.pvalues import Outcome, Permuted, SandwichParts
from covhomog._core.resampling import Resampler, is_at_floor, is_far_beyond, round_resamples
from covhomog._core.whitened import WhitenedGroups, measure_rows, sample_size, sandwich_alone_rows
from covhomog._data.grouped import GroupedData
from covhomog._notes import Notes, count, format_pvalue
from covhomog._typing import Bools, Floats, Ints
from covhomog.base._assumptions import is_crowded
from covhomog.equality._homogeneity.combined import (
    SANDWICH_ROWS,
    has_singular_group,
    permute_groups,
    sandwich_parts,
)
from covhomog.equality._homogeneity.permutation import seconds_for_one
from covhomog.exceptions import InsufficientDataError


@dataclass(frozen=True)
class Plan:
    """Which groups are permuted whole. The others are large, and are left to the sandwich."""

    whole: Bools
    large: Bools
    n_resamples: int


# Measured by benchmarks/homogeneity_level.py: the sandwich keeps its level from this group size.
LARGE_GROUP = 50
# Chosen: modelled seconds for the permutations. A clock would tie the result to the machine.
PERMUTATION_BUDGET = 10
# Chosen: the fewest resamples that the budget may leave. They reach p = 0.005.
LEAST_RESAMPLES = 199


def plan_work(sizes: Ints, p: int, calibration: str, wanted: int) -> Plan:
    """A named calibration takes every group. Otherwise the work stays within the budget."""
    everyone = np.ones(len(sizes), dtype=bool)
    if calibration != "auto":
        whole = everyone if calibration == "permutation" else ~everyone
        return Plan(whole, ~whole, wanted)
    enough = sandwich_alone_rows(p)
    limits = [np.inf] if sizes.sum() <= LARGE_TOTAL else []
    least = min(wanted, LEAST_RESAMPLES)
    for limit in [*limits, enough, LARGE_GROUP, SANDWICH_ROWS]:
        whole = sizes < limit
        pooled = [] if whole.all() else [min(sizes[~whole].sum(), _pool_rows(p))]
        seconds = seconds_for_one(np.append(sizes[whole], pooled), p)
        affordable = int(PERMUTATION_BUDGET / seconds)
        if affordable >= least or not whole.any():
            fewer = max(round_resamples(affordable), least)
            return Plan(whole, ~whole, wanted if affordable >= wanted else fewer)
    # Very many groups of two or three rows: as many as the budget allows, evenly spaced.
    step = -(-least // max(affordable, 1)) if whole.sum() > least else 1
    return Plan(whole & (np.cumsum(whole) % step == 0), ~whole, least)


# Chosen: the rows of the large groups that the small ones are permuted against. They add at most
# a tenth to the variance of a small group's comparison.
POOL_ROWS, POOL_ROWS_PER_FEATURE = 2000, 20


def _pool_rows(p: int) -> int:
    return max(POOL_ROWS, POOL_ROWS_PER_FEATURE * p)


# Chosen: permutations that take more modelled seconds than this may stop at LEAST_RESAMPLES, where
# the sandwich's p-value is under PLAIN_SHARE of the smallest that they could give.
SLOW_SECONDS, PLAIN_SHARE = 0.2, 0.01
# Measured by benchmarks/homogeneity_level.py: the groups' tails differ at this p-value. A larger
# one costs power, and a smaller one lets false alarms through.
UNEQUAL_TAILS_PVALUE = 0.03
# Measured by benchmarks/homogeneity_level.py: one feature shows less of the tails, and has no shape
# to lose power on.
ONE_FEATURE_TAILS_PVALUE = 0.2
# Chosen: with fewer pooled degrees of freedom for each feature, no row can lie far out. A group's
# tails then only reflect its scale, and the sandwich is not consulted.
SANDWICH_DF_PER_FEATURE = 2
# Measured by benchmarks/homogeneity_level.py: over this many permuted groups, the small error that
# centring leaves in each adds up, and the sandwich is consulted whatever their size.
GROUPS_THAT_ADD_UP = 50


class CombinedRoutes:
    """The two routes of the combined test, on one data set. Making it reads the rows."""

    def __init__(self, data: GroupedData, factor: Floats, plan: Plan) -> None:
        self.data, self.factor, self.plan = data, factor, plan
        self.had_sandwich = not plan.whole.any()
        p, large_sizes = data.n_features, data.sizes * plan.large
        self.budgets = np.where(plan.whole, data.sizes, sample_size(p))
        even = -(-large_sizes * _pool_rows(p) // max(large_sizes.sum(), 1)) * plan.whole.any()
        self.groups, self.pool = measure_rows(data, factor, self.budgets, even)

    def run(self, resampler: Resampler, calibration: str, notes: Notes) -> Outcome:
        plan, among_large = self.plan, None
        if plan.large.sum() > 1:
            among_large = self._sandwich(plan.large)
            if among_large is None:
                raise InsufficientDataError(
                    "The rows' squares and products vary too little for the sandwich. Use "
                    'method="combined" with calibration="permutation".'
                )
            if not plan.whole.any():
                small = self.data.sizes.min() < sandwich_alone_rows(self.data.n_features)
                if small and calibration == "auto":
                    notes.add(
                        "Permuting would take too long, so the sandwich ran alone. It can miss a "
                        "variance that is far smaller in one small group."
                    )
                return among_large.outcome()

        narrow = self.data.dfs.sum() >= SANDWICH_DF_PER_FEATURE * self.data.n_features
        if calibration == "auto" and narrow and (plain := self._if_plain(resampler)):
            return plain
        self._note_work(resampler.n_resamples, notes)
        permuted = self._permute(replace(resampler, n_resamples=plan.n_resamples), among_large)
        outcome = permuted.outcome()
        if calibration == "permutation" or not narrow:
            return outcome
        pvalue = outcome.result.pvalue
        at_floor = is_at_floor(pvalue, plan.n_resamples)
        beyond_floor = at_floor and self.data.sizes.min() >= LARGE_GROUP
        trouble = self._trouble(permuted)
        if (trouble or beyond_floor) and (parts := self._sandwich_of_all):
            sandwich, self.had_sandwich = parts.outcome(), True
            if trouble and sandwich.result.pvalue > pvalue:
                notes.add(
                    f"{trouble}, which can mislead a permutation (it gave "
                    f"{format_pvalue(pvalue, at_floor)}). The sandwich allows for that, so its "
                    "larger p-value is reported."
                )
                return sandwich
            if beyond_floor and sandwich.result.pvalue < pvalue:
                return sandwich
        if at_floor and among_large and among_large.outcome().result.pvalue < pvalue:
            notes.add(
                "The permutations can give no smaller p-value, so the result is the sandwich's "
                f"for the {count(plan.large.sum(), 'large group')} alone."
            )
            return among_large.outcome()
        return outcome

    def _if_plain(self, resampler: Resampler) -> Outcome | None:
        """The sandwich's outcome, if a few slow permutations show that all would lead to it."""
        sizes, wanted, few = self.data.sizes, self.plan.n_resamples, LEAST_RESAMPLES
        slow = wanted * seconds_for_one(sizes, self.data.n_features) > SLOW_SECONDS
        if not (slow and wanted > few and self.plan.whole.all()):
            return None
        if sizes.min() < LARGE_GROUP or not self._sandwich_of_all:
            return None
        sandwich = self._sandwich_of_all.outcome()
        if sandwich.result.pvalue > PLAIN_SHARE / wanted:
            return None
        total = self._permute(replace(resampler, n_resamples=few), None).evidence.sum(axis=1)
        self.had_sandwich = is_far_beyond(total[0], total[1:])
        return sandwich if self.had_sandwich else None

    @cached_property
    def _sandwich_of_all(self) -> SandwichParts | None:
        return self._sandwich(self.plan.whole | self.plan.large)

    def _trouble(self, permuted: Permuted) -> str:
        """Why the residuals may not be exchangeable, or nothing."""
        one = self.data.n_features == 1
        level = ONE_FEATURE_TAILS_PVALUE if one else UNEQUAL_TAILS_PVALUE
        if permuted.tails_pvalue <= level:
            return "The groups' tails may differ"
        many = self.plan.whole.sum() >= GROUPS_THAT_ADD_UP
        return "There are many small groups" if many or is_crowded(self.data) else ""

    def _sandwich(self, chosen: Bools) -> SandwichParts | None:
        def remeasure(further: Floats) -> WhitenedGroups:
            return measure_rows(self.data, self.factor @ further, self.budgets)[0].only(chosen)

        return sandwich_parts(self.groups.only(chosen), remeasure)

    def _permute(self, resampler: Resampler, among_large: SandwichParts | None) -> Permuted:
        """Each group that is permuted whole, against one sample of all the large groups."""
        groups = self._gather(lambda g, rows: rows)
        versions = [permute_groups(groups, resampler)]
        whole = self.groups.only(self.plan.whole)
        if has_singular_group(whole.matrices, whole.sizes):
            # Ties can make a group singular by chance, but centring breaks them between groups.
            uncentred = self._uncentred()
            versions += [] if uncentred is None else [permute_groups(groups, resampler, uncentred)]
        if among_large is not None:
            versions = [each.joined(among_large.evidence, resampler.rng) for each in versions]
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

    def _note_work(self, wanted: int, notes: Notes) -> None:
        plan = self.plan
        if plan.large.any():
            among = " The sandwich compared all their rows." if plan.large.sum() > 1 else ""
            notes.add(
                f"The permutations dealt the {count(plan.whole.sum(), 'smaller group')} and "
                f"{sum(map(len, self.pool)):,} rows of the "
                f"{count(plan.large.sum(), 'large group')}.{among}"
            )
        if left_out := np.count_nonzero(~plan.whole & ~plan.large):
            notes.doubt(
                "groups left out",
                f"To bound the work, {count(left_out, 'group')} of under "
                f"{SANDWICH_ROWS} rows were left out of the test. Merge small groups, "
                'or use method="combined" with calibration="permutation", however long it takes.',
            )
        if plan.n_resamples < wanted:
            notes.add(
                f"To bound the work, {plan.n_resamples:,} resamples were used, not {wanted:,}."
            )
