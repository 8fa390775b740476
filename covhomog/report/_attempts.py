"""How a report runs a test that may not suit the data, and its table of tests."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from covhomog._core.budget import LEAST_RESAMPLES, Budget
from covhomog._core.linalg import log_det
from covhomog._data.grouped import GroupedRows
from covhomog._notes import Note, Notes, join
from covhomog._typing import Ints
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.base._decision import configured
from covhomog.base._summary import at_floor
from covhomog.base._test import BaseTest, run_test
from covhomog.equality._high_dimensional.estimator import HighDimensionalTest
from covhomog.equality._homogeneity.estimator import HomogeneityTest


def is_wide(data: GroupedRows) -> bool:
    """Whether there are too few rows to estimate the pooled matrix's inverse."""
    return bool(data.dfs.sum() - data.n_slopes <= data.n_features)


def has_full_rank(data: GroupedRows) -> bool:
    return not is_wide(data) and bool(np.isfinite(log_det(data.standard_covariances.sum(axis=0))))


def default_test(data: GroupedRows) -> BaseCovarianceTest:
    return (
        HighDimensionalTest()
        if is_wide(data) and data.design.sampling is None
        else HomogeneityTest()
    )


@dataclass
class Attempt:
    """A test that ran, or the reason why it could not."""

    name: str
    test: Any
    notes: Notes = field(default_factory=Notes)
    obstacle: str = ""  # why it did not run, without the remedy

    def rejects(self, alpha: float) -> bool | None:
        return None if self.test is None else bool(self.test.pvalue_ <= alpha)

    def caveat(self, kind: str) -> Note | None:
        return next((note for note in self.notes.caveats if note.kind == kind), None)


def not_run(name: str, error: ValueError) -> Attempt:
    notes = Notes()
    notes.add(str(error))
    return Attempt(name, None, notes, getattr(error, "_cause", None) or str(error))


def attempt(test: BaseTest, data: GroupedRows, *, pvalue_only: bool = False) -> Attempt:
    try:
        notes = run_test(test, data, pvalue_only=pvalue_only)
    except ValueError as reason:
        return not_run(type(test).__name__, reason)
    return Attempt(type(test).__name__, test, notes)


# Chosen: the numbers of resamples that a part of the report tries in turn.
STAGES = 19, 39, 99, 199, 999, 1999, 9999
# Chosen: a stage decides where a p-value on the level would give so few exceedances, or so many,
# with at most this chance. The conclusion rests only on decisions of the stricter kind.
STRICT, LOOSE = 0.007, 0.05


def first_stage(each: float, budget: Budget, most: int = 199) -> int:
    """The most resamples to start with that the budget allows. `each` is the seconds of one."""
    return max(n for n in STAGES if n <= max(min(budget.affordable(each), most), STAGES[0]))


def is_undecided(test: BaseTest, level: float, chance: float) -> bool:
    """Whether more resamples might put the p-value on the other side of the level."""
    null = test.null_distribution_
    if null is None:
        return False
    n = len(null)
    exceeding = round(test.pvalue_ * (n + 1)) - 1
    if test.pvalue_ <= level:
        return bool(special.bdtr(exceeding, n, level) > chance)
    return bool(exceeding < 1 or special.bdtrc(exceeding - 1, n, level) > chance)


def in_stages(
    test: BaseTest,
    run: Callable[[], Attempt],
    first: int,
    most: int,
    level: float,
    chance: float = LOOSE,
) -> Attempt:
    """`run` the test with ever more resamples, until they decide at `level` or number `most`."""
    n = min(first, most)
    while True:
        configured(test, n_resamples=n)
        result = run()
        if result.test is None or n >= most or test.calibration == "sandwich":
            return result
        if test.null_distribution_ is None:
            # The sandwich took over at the floor, which a few permutations can reach by chance.
            if n >= LEAST_RESAMPLES or test.pvalue_ > 3 * level:
                return result
        elif len(test.null_distribution_) < n or not is_undecided(test, level, chance):
            return result  # its own budget allows no more, or no more are needed
        # A stage that cannot reach the level serves only to stop a clear non-rejection.
        least = max(2 * n, 1 / level if at_floor(test) and n >= LEAST_RESAMPLES else 0)
        n = min(next((stage for stage in STAGES if stage > least), most), most)


def attempt_in_stages(
    test: BaseTest,
    data: GroupedRows,
    first: int,
    level: float,
    chance: float = LOOSE,
    *,
    pvalue_only: bool = True,
) -> Attempt:
    """Up to the test's own ``n_resamples``."""
    run = partial(attempt, test, data, pvalue_only=pvalue_only)
    return in_stages(test, run, first, test.n_resamples or first, level, chance)


@dataclass
class Work:
    """What the parts of one report share."""

    data: GroupedRows
    alpha: float
    rng: np.random.Generator
    notes: Notes
    n_jobs: int | None = None
    verbose: bool = False
    subsets: list[str] = field(default_factory=list)

    def announce(self, part: str) -> None:
        if self.verbose:
            print(f"check_homogeneity: {part}", file=sys.stderr, flush=True)

    def draw_rows(self, most: int, part: str) -> list[Ints]:
        """The positions of at most `most` rows of each group."""
        if self.data.sizes.max() > most:
            self.subsets.append(f"{part} ({most:,})")
        return [
            each if len(each) <= most else np.sort(self.rng.choice(each, most, replace=False))
            for each in self.data.positions
        ]

    def note_subsets(self) -> None:
        if self.subsets:
            self.notes.add(
                "To bound the work, some parts use a random subset of each larger group's rows: "
                f"{join(self.subsets)}."
            )


def tests_table(attempts: list[Attempt], alpha: float) -> pd.DataFrame:
    """A note that every test has, as on covariates, stands only in the first row."""
    shared = attempts[0].notes.texts
    rows = [
        {
            "statistic": getattr(each.test, "statistic_", np.nan),
            "df": getattr(each.test, "df_", np.nan),
            "pvalue": getattr(each.test, "pvalue_", np.nan),
            "rejected": each.rejects(alpha),
            "calibration": getattr(each.test, "calibration_", "not run"),
            "note": " ".join(
                text for text in each.notes.texts if each is attempts[0] or text not in shared
            ),
        }
        for each in attempts
    ]
    index = pd.Index([each.name for each in attempts], name="test")
    return pd.DataFrame(rows, index).astype({"rejected": "boolean"})
