"""How a report runs a test that may not suit the data, and its table of tests."""

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from covhomog._core.linalg import log_det
from covhomog._data.grouped import GroupedRows
from covhomog._notes import Note, Notes, join
from covhomog._typing import Ints
from covhomog.base._covariance import BaseCovarianceTest
from covhomog.base._decision import configured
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


# Chosen: a part of the report gets a few resamples first. No more would bring a p-value above
# DECIDED_PVALUE near the level.
FIRST_RESAMPLES, DECIDED_PVALUE = 199, 0.15


def attempt_in_stages(
    test: BaseTest, data: GroupedRows, first: int, level: float, *, pvalue_only: bool = True
) -> Attempt:
    """Try `first` resamples. Use all the test's own only if the decision at `level` is open."""
    wanted = test.n_resamples or first
    result = attempt(
        configured(test, n_resamples=min(first, wanted)), data, pvalue_only=pvalue_only
    )
    if result.test is None or first >= wanted or test.calibration == "sandwich":
        return result
    beyond_all = test.pvalue_ < 1 / first and test.pvalue_ <= level / 2
    if beyond_all or test.pvalue_ > max(DECIDED_PVALUE, 3 * level):
        return result
    return attempt(configured(test, n_resamples=wanted), data, pvalue_only=pvalue_only)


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
